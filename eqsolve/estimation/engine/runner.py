"""Running a kernel over all the markets of a block, on every core or device."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from eqsolve.estimation.engine.devices import Shards, is_remote
from eqsolve.estimation.engine.kernels import BuildProblem, Solve
from eqsolve.estimation.engine.markets import Block
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.batching import Slices, map_devices
from eqsolve.runtime.compilation.compiled import Compiled, Executable, Signature
from eqsolve.runtime.compilation.inline import inline_device
from eqsolve.runtime.compilation.native import natively
from eqsolve.runtime.compilation.options import Effort
from eqsolve.runtime.policy import Job, can_copy, chunk_size, effort_for, is_small
from eqsolve.runtime.threads import in_threads


def _over_markets(kernel: Any, chunk: int, shared: tuple[Any, ...], *mapped: Any) -> Any:
    def one(own: tuple[Any, ...], market: tuple[Any, ...]) -> Any:
        return natively(kernel, *own, *market) if kernel.is_a_solver else kernel(*own, *market)

    return map_devices(one, mapped, chunk, shared)


_compiled = Compiled(_over_markets, "the model")


class Runner:
    """Keeps a block's data on the devices, or on a CPU in slices that the threads take in turn.

    A CPU reads the slices of a huge block from its arrays at each call, and so holds no copy.
    """

    def __init__(self, block: Block) -> None:
        self.block, count = block, len(block.ids)
        numbers = count * block.work
        self.is_small = is_small(numbers)
        self._effort = effort_for(numbers, Job.FIT)
        self._effort = min(self._effort, Effort.BRISK) if block.is_long else self._effort
        self._executables: dict[Hashable, Executable] = {}
        self._stages: dict[Solve, tuple[Executable, ...]] = {}
        self.shards = Shards(count) if is_remote() else None
        self._streams = self.shards is None and not can_copy(numbers)
        # Apart from the model, the solver is compiled once for each shape of market. A padded
        # model needs no such parting, since it is shared too.
        is_sliced = self.shards is None and not self._streams
        self._is_staged = is_sliced and self.is_small and block.model.entries_in_use() is None
        if self.shards is not None:
            self._slices = Slices(count, count)
            self._model = self.shards.shared(block.model)
            self._markets = [self.shards.sent(block.markets)]
        else:
            divided = Slices.by_chunk if self.is_small else Slices.by_thread
            self._slices = divided(count, block.work if self.is_small else numbers)
            self._slices = Slices.streamed(count, block.work) if self._streams else self._slices
            starts = self._slices.starts[: 1 if self._streams else None]
            parts = [self._part(block.markets, start) for start in starts]
            self._model, self._markets = jax.device_put(cast((block.model, parts)), inline_device())
        self._data = [Signature.of((self._model, part))[1] for part in self._markets]

    @property
    def is_idle(self) -> bool:
        """Whether it has yet to be given any work."""
        return not self._executables

    def _part(self, tree: Any, start: int) -> Any:
        if self.shards is not None:
            return self.shards.sent(tree)
        return jax.tree.map(functools.partial(self._slices.part, start=start), tree)

    def prepare(self, kernel: Any, *arrays: Any) -> Executable:
        """Start to compile the kernel for arguments like these."""
        arrays = arrays if self.shards is None else self.shards.sent(arrays)
        signature, _ = Signature.of(arrays)
        if (kernel, signature) not in self._executables:
            self._executables[kernel, signature] = self._executable(kernel, self._part(arrays, 0))
        return self._executables[kernel, signature]

    def _executable(self, kernel: Any, parts: Any) -> Executable:
        data = ((self._model,), self._markets[0]) if kernel.reads_data else ((),)
        is_one_chunk = self.is_small and self.shards is None
        chunk = self._slices.size if is_one_chunk else chunk_size(self.block.work)
        is_hasty = kernel.runs_once and (self.is_small or self.block.is_long)
        call = Signature.of((kernel, chunk, *data, *parts))
        return _compiled.executable(*call, Effort.HASTY if is_hasty else self._effort)

    def prepare_solve(self, solve: Solve, theta: Any, *warm: Any) -> None:
        if not self._is_staged:
            self.prepare(solve, theta, *warm)
        elif solve not in self._stages:
            build, parts = self.prepare(BuildProblem(), theta), self._part((theta, *warm), 0)
            problem = build.structured(build.example([*self._data[0], parts[0]]))
            solver = self._executable(solve.solve, (problem, *parts[1:]))
            self._stages[solve] = build, solver, self.prepare(solve.measure, theta, warm[0])

    def __call__(self, kernel: Any, *arrays: Any) -> Any:
        """`kernel(model, market, *arrays)` for each market, stacked in NumPy."""
        found = self.kept(kernel, *arrays)
        return found if self.shards is None else self.shards.fetched(found)

    def kept(self, kernel: Any, *arrays: Any) -> Any:
        """Likewise, but left on the devices if there are any."""
        arrays = arrays if self.shards is None else self.shards.sent(arrays)
        executable, leaves = self.prepare(kernel, *arrays), Signature.of(arrays)[1]
        if self.shards is not None:
            return executable.structured(executable(self._data[0] + leaves))
        executable.wait()
        if self._streams:
            return executable.structured(self._streamed(executable, leaves))
        found = self._by_slice(lambda data, own: executable(data + own), leaves)
        return executable.structured(found)

    def solved(self, solve: Solve, theta: Any, *warm: Any) -> Any:
        """`kept(solve, ...)`, in a small block from its three parts."""
        if not self._is_staged:
            return self.kept(solve, theta, *warm)
        self.prepare_solve(solve, theta, *warm)
        build, solver, measure = self._stages[solve]
        for executable in self._stages[solve]:
            executable.wait()

        def all_three(data: list[Any], own: list[Any]) -> list[Any]:
            found = solver(build(data + own[:1]) + own[1:])
            return found + measure([*data, own[0], found[0]])

        p, status, violation, *measured = self._by_slice(all_three, [theta, *warm])
        return p, status, violation, *measure.structured(measured)

    def _by_slice(self, run: Callable[..., list[Any]], leaves: list[Any]) -> list[Any]:
        """`run` gets a slice's data, and its part of each of the `leaves`."""
        slices = self._slices
        calls = [
            (data, [slices.part(leaf, start) for leaf in leaves])
            for data, start in zip(self._data, slices.starts)
        ]
        results = in_threads(lambda call: list(map(np.asarray, run(*call))), calls)
        return [slices.joined(parts, np.concatenate) for parts in zip(*results)]

    def _streamed(self, executable: Executable, leaves: list[Any]) -> list[Any]:
        model, slices, lock = Signature.of(self._model)[1], self._slices, threading.Lock()
        mapped = jax.tree.leaves(self.block.markets) + leaves
        results: list[np.ndarray] = []

        def run(start: int) -> None:
            found = executable(model + cast(self._part(mapped, start)))
            with lock:
                results[:] = results or [
                    np.empty((slices.markets, *own.shape[1:]), own.dtype) for own in found
                ]
            for whole, own in zip(results, found):
                whole[start : start + slices.size] = own

        in_threads(run, slices.starts)
        return results

"""Running a kernel over all the markets of a block, on every core or device."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from eqsolve.estimation.engine.markets import Block
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.batching import Slices, chunk_size, is_small, is_tiny, map_devices
from eqsolve.runtime.compilation.compiled import Compiled, Executable, Signature
from eqsolve.runtime.threads import in_threads


def _over_markets(kernel: Any, chunk: int, shared: tuple[Any, ...], *mapped: Any) -> Any:
    return map_devices(lambda market: kernel(*shared, *market), mapped, chunk)


_compiled = Compiled(_over_markets, "the model")


class Runner:
    """Keeps a block's data on the device, in slices that the threads take in turn."""

    def __init__(self, block: Block) -> None:
        self.block, count = block, len(block.ids)
        self.is_small, self._hasty = is_small(count * block.work), is_tiny(count * block.work)
        self._slices = (
            Slices.by_chunk(count, block.work)
            if self.is_small
            else Slices.by_thread(count, count * block.work)
        )
        parts = [self._part(block.markets, start) for start in self._slices.starts]
        self._model, self._markets = jax.device_put(cast((block.model, parts)))
        self._data = [Signature.of((self._model, part))[1] for part in self._markets]
        self._executables: dict[Hashable, Executable] = {}

    @property
    def is_idle(self) -> bool:
        """Whether it has yet to be given any work."""
        return not self._executables

    def _part(self, tree: Any, start: int) -> Any:
        return jax.tree.map(functools.partial(self._slices.part, start=start), tree)

    def prepare(self, kernel: Any, *arrays: Any) -> Executable:
        """Start to compile the kernel for arguments like these."""
        signature, _ = Signature.of(arrays)
        if (kernel, signature) not in self._executables:
            data = ((self._model,), self._markets[0]) if kernel.reads_data else ((),)
            chunk = self._slices.size if self.is_small else chunk_size(self.block.work)
            call = Signature.of((kernel, chunk, *data, *self._part(arrays, 0)))
            self._executables[kernel, signature] = _compiled.executable(*call, self._hasty)
        return self._executables[kernel, signature]

    def __call__(self, kernel: Any, *arrays: Any) -> Any:
        """`kernel(model, market, *arrays)` for each market, stacked in NumPy."""
        executable, slices = self.prepare(kernel, *arrays), self._slices
        leaves = Signature.of(arrays)[1]
        calls = [
            data * kernel.reads_data + [slices.part(leaf, start) for leaf in leaves]
            for data, start in zip(self._data, slices.starts)
        ]
        executable.wait()
        results = in_threads(lambda call: list(map(np.asarray, executable(call))), calls)
        return executable.structured(
            [slices.joined(parts, np.concatenate) for parts in zip(*results)]
        )

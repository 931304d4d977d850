"""Running the same computation on every market of a block, on every core or device."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.estimation.engine.kernels import Kernel, Phase, Sums
from eqsolve.estimation.engine.markets import Block
from eqsolve.estimation.engine.placement import BundleIndex, Bundles, ByMarket, Placement, fetched
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.batching import map_chunks, map_needed, on_devices
from eqsolve.runtime.compilation.compiled import Compiled, Executable, Signature
from eqsolve.runtime.compilation.native import natively
from eqsolve.runtime.compilation.options import Effort
from eqsolve.runtime.policy import Job, chunk_size, effort_for, is_small
from eqsolve.runtime.threads import in_threads

_FEWEST_CHUNKS = 4  # where markets may be left out; a single chunk would always be needed


class Call(NamedTuple):
    """A phase, and the arrays by group that it is given."""

    phase: Phase
    given: Any = ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """Named arrays side by side in one matrix, so that they are summed and fetched together."""

    matrix: Float[Array, "rows W"]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, arrays: Sums) -> "_Packed":
        columns = [own.reshape(len(own), math.prod(own.shape[1:])) for own in arrays.values()]
        shapes = tuple((name, own.shape[1:]) for name, own in arrays.items())
        return cls(jnp.concatenate(columns, axis=1, dtype=float), shapes)

    def unpacked(self, matrix: np.ndarray) -> dict[str, np.ndarray]:
        """The named arrays, from a matrix with the same columns."""
        arrays, start = {}, 0
        for name, shape in self.shapes:
            arrays[name] = matrix[:, start : start + math.prod(shape)].reshape(len(matrix), *shape)
            start += math.prod(shape)
        return arrays


def _over_markets(phase: Phase, chunk: int, model: Any, *by_slice: Any) -> Any:
    """The program for one slice. It gives the results by market, and the sums by bundle."""

    def one_market(model: Any, arguments: tuple[Any, ...]) -> Any:
        return natively(phase, model, *arguments) if phase.is_a_solver else phase(model, *arguments)

    def one_device(model: Any, share: tuple[Any, BundleIndex | None, Any, Any]) -> Any:
        markets, index, given, carried = share
        needed, given = given if index is None else jax.tree.map(index.spread, given)
        each, arguments = functools.partial(one_market, model), (markets, given, carried)
        if needed is None:
            results, sums = map_chunks(each, arguments, chunk)
        else:
            results, sums = _where_needed(each, arguments, needed, chunk)
        packed = _Packed.of(sums) if sums else None
        # NumPy's arrays are never weakly typed, and a program must serve for them as for these.
        results = jax.tree.map(lambda own: own.astype(own.dtype) if own.weak_type else own, results)
        return results, packed if index is None else jax.tree.map(index.total, packed)

    return on_devices(one_device, by_slice, model)


def _where_needed(each: Any, arguments: Any, needed: Array, chunk: int) -> Any:
    """`each` of the markets that are needed, and zeros for the others."""
    once = jax.jit(each)  # so that it is traced once

    def of_row(row: Any) -> Any:
        return once(jax.tree.map(lambda leaf: leaf[row], arguments))

    shapes = jax.eval_shape(of_row, 0)
    zeros = jax.tree.map(lambda own: jnp.zeros((len(needed), *own.shape), own.dtype), shapes)
    return map_needed(of_row, needed, zeros, min(chunk, math.ceil(len(needed) / _FEWEST_CHUNKS)))


_compiled = Compiled(_over_markets, "the model")


@dataclasses.dataclass(frozen=True)
class _Alone(Phase):
    """A kernel whose arguments and results are all by market."""

    kernel: Kernel

    @property
    def runs_once(self) -> bool:  # type: ignore[override]
        return self.kernel.runs_once

    def __call__(self, model: Any, market: Any, given: Any, arrays: Any) -> tuple[Any, Sums]:
        return self.kernel(model, market, *arrays), {}  # type: ignore[operator]


class Runner:
    """Holds a block's data where they are computed, with the programs that read them.

    Args:
        groups: The group of each market, for phases that take or give values by group.
        size: The number of groups.

    Attributes:
        needed: The groups whose markets the model's phases compute. The others give zeros. It is
            None where leaving some out could save no time.
    """

    def __init__(self, block: Block, groups: np.ndarray | None = None, size: int = 1) -> None:
        self.block, self._groups, self._size = block, groups, size
        numbers = len(block.ids) * block.work
        self.is_small = is_small(numbers)
        self.needed = None if self.is_small or size == 1 else np.ones(size, bool)
        self._effort = effort_for(numbers, Job.FIT)
        self._effort = min(self._effort, Effort.BRISK) if block.is_long else self._effort
        self._programs: dict[Hashable, list[Executable]] = {}
        self._placement = placement = Placement(len(block.ids), block.work)
        self._model = placement.shared(block.model)
        resident = range(1 if placement.is_streamed else len(placement.starts))
        self._markets = [placement.divided(self._read(index)) for index in resident]
        self._data = [jax.tree.leaves((self._model, own)) for own in self._markets]

    def _read(self, index: int) -> Any:
        return jax.tree.map(lambda leaf: self._placement.part(leaf, index), self.block.markets)

    @functools.cached_property
    def _bundles(self) -> Bundles:
        assert self._groups is not None
        return Bundles(self._placement, self._groups)

    @property
    def is_idle(self) -> bool:
        """Whether it has yet to be given any work."""
        return not self._programs

    def prepare(self, kernel: Any, *arrays: Any) -> None:
        """Start to compile a kernel, for arrays by market of these shapes."""
        self.programs([Call(_Alone(kernel))], arrays)

    def __call__(self, kernel: Any, *arrays: Any) -> Any:
        """`kernel(model, market, *arrays)` for each market, stacked in NumPy."""
        return fetched(self.run([Call(_Alone(kernel))], arrays)[0])

    def programs(self, calls: Sequence[Call], carried: Any) -> list[Executable]:
        """One program for each call. They may still be compiling, in the background."""
        leaves, structure = jax.tree.flatten(([call.given for call in calls], carried))
        shapes = tuple((leaf.shape[1:], np.dtype(leaf.dtype).kind) for leaf in leaves)
        key = tuple(call.phase for call in calls), structure, shapes
        if key not in self._programs:
            programs: list[Executable] = []
            for call in calls:
                carried = programs[-1].result_shapes()[0] if programs else carried
                programs.append(self._program(call, carried))
            self._programs[key] = programs
        return self._programs[key]

    def _program(self, call: Call, carried: Any) -> Executable:
        placement, phase, size = self._placement, call.phase, self._placement.slices.size
        given = jax.tree.map(
            lambda leaf: placement.like(leaf, self._bundles.owners.shape[1]), self._given(call)
        )
        carried = jax.tree.map(lambda leaf: placement.like(leaf, size), carried)
        model, markets = (self._model, self._markets[0]) if phase.reads_data else (None, None)
        chunk = size if self.is_small else chunk_size(self.block.work)
        is_hasty = phase.runs_once and (self.is_small or self.block.is_long)
        arguments = phase, chunk, model, markets, self._index(call, 0), given, carried
        return _compiled.executable(
            *Signature.of(arguments), Effort.HASTY if is_hasty else self._effort
        )

    def _given(self, call: Call) -> tuple[np.ndarray | None, Any]:
        is_costly = call.phase.reads_data and not isinstance(call.phase, _Alone)
        return self.needed if is_costly else None, call.given

    def _index(self, call: Call, index: int) -> BundleIndex | None:
        return None if isinstance(call.phase, _Alone) else self._bundles.indexes[index]

    def run(self, calls: Sequence[Call], carried: Any) -> tuple[Any, dict[str, np.ndarray]]:
        """Pass each market's `carried` values through the phases in turn.

        Returns:
            The last phase's results by market, which stay where they were computed; and its sums
            by group, which are all that is fetched.
        """
        placement, programs = self._placement, self.programs(calls, carried)
        given = [
            [leaf[self._bundles.owners] for leaf in jax.tree.leaves(self._given(call))]
            for call in calls
        ]
        indexes = range(len(placement.starts))
        parts = [[placement.part(leaf, k) for leaf in jax.tree.leaves(carried)] for k in indexes]
        for program in programs:
            program.wait()

        def on_slice(k: int) -> tuple[list[jax.Array], _Packed | None]:
            data, values = self._data[0 if placement.is_streamed else k], parts[k]
            if placement.is_streamed:
                data = jax.tree.leaves((self._model, cast(self._read(k))))
            for call, program, by_bundle in zip(calls, programs, given):
                # JAX does not divide an empty result among the devices, as a program expects.
                values = [own if own.size else np.empty(own.shape, own.dtype) for own in values]
                own = [*(self._index(call, k) or ()), *(leaf[k] for leaf in by_bundle), *values]
                results, sums = program.structured(program(data * call.phase.reads_data + own))
                values = jax.tree.leaves(results)
            # The thread waits here, so that no more slices are in memory than there are threads.
            return (results, fetched(sums)) if sums else (jax.block_until_ready(results), None)

        results, sums = zip(*in_threads(on_slice, indexes))
        kept = jax.tree.map(lambda *own: ByMarket(list(own), placement.slices), *results)
        if sums[0] is None:
            return kept, {}
        return kept, sums[0].unpacked(self._bundles.total([own.matrix for own in sums], self._size))

"""Running a kernel over all the markets of a block, on every core or device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eqsolve.core.arrays import cast
from eqsolve.core.batching import Shares, chunk_size, in_threads, map_devices
from eqsolve.core.compiling import quickly_compiled
from eqsolve.estimation.study import Block, Program


@quickly_compiled(functools.partial(jax.jit, static_argnums=(0, 1)))
def _compiled(kernel: Callable[..., Any], chunk: int, program: Program, *arrays: Any) -> Any:
    return map_devices(lambda market: kernel(program, *market), arrays, chunk)


class Runner:
    """Keeps a block's data on the device, divided among the threads that work on it."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self._shares = Shares(len(block.ids), len(block.ids) * block.work)
        parts = {start: self._shares.part(block.markets, start) for start in self._shares.starts}
        self._program, self._markets = jax.device_put(cast((block.program, parts)))

    def _arguments(self, kernel: Callable[..., Any], start: int, arrays: Any) -> tuple[Any, ...]:
        chunk = chunk_size(self.block.work)
        return kernel, chunk, self._program, self._markets[start], *self._shares.part(arrays, start)

    def __call__(self, kernel: Callable[..., Any], *arrays: Any) -> Any:
        """`kernel(program, market, *arrays)` for each market, stacked in NumPy."""

        def run(start: int) -> Any:
            return jax.tree.map(np.asarray, _compiled(*self._arguments(kernel, start, arrays)))

        return self._shares.join(in_threads(run, self._shares.starts), np.concatenate)

    def lowered(self, kernel: Callable[..., Any], *arrays: Any) -> jax.stages.Lowered:
        """The kernel for arguments like these. Once it is compiled, a later call need not be."""
        return _compiled.outermost().lower(*self._arguments(kernel, 0, arrays))

"""Running a kernel over all the markets of a block, on every core or device."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eqsolve.core.arrays import cast
from eqsolve.core.batching import chunk_size, in_threads, map_devices, workers
from eqsolve.estimation.study import Block, Program

_WORTH_A_THREAD = 4000  # numbers; less work than this is done before a thread has woken


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(kernel: Callable[..., Any], chunk: int, program: Program, *arrays: Any) -> Any:
    return map_devices(lambda market: kernel(program, *market), arrays, chunk)


class Runner:
    """Keeps a block's data on the device, in equal parts that share one compilation."""

    def __init__(self, block: Block) -> None:
        self.block = block
        count = len(block.ids)
        parts = int(np.clip(count * block.work // _WORTH_A_THREAD, 1, min(workers(), count)))
        self._size = math.ceil(count / parts)
        # The last part overlaps the one before it, rather than being shorter.
        self._starts = sorted({min(k * self._size, count - self._size) for k in range(parts)})
        self._program = jax.device_put(cast(block.program))
        self._markets = [jax.device_put(cast(self._part(block.markets, k))) for k in self._starts]
        self._compiled: set[Any] = set()

    def _part(self, arrays: Any, start: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[start : start + self._size], arrays)

    def _call(self, kernel: Callable[..., Any], part: int, arrays: Any) -> tuple[Any, ...]:
        own = self._part(arrays, self._starts[part])
        return kernel, chunk_size(self.block.work), self._program, self._markets[part], *own

    def __call__(self, kernel: Callable[..., Any], *arrays: Any) -> Any:
        """`kernel(program, market, *arrays)` for each market, stacked in NumPy."""

        def run(part: int) -> Any:
            return jax.tree.map(np.asarray, _compiled(*self._call(kernel, part, arrays)))

        # The first call goes alone, or every thread would compile the kernel.
        alone = kernel not in self._compiled and len(self._starts) > 1
        self._compiled.add(kernel)
        results = [run(0)] * alone if alone else []
        results += in_threads(run, range(len(results), len(self._starts)))
        if len(results) == 1:
            return results[0]
        overlap = self._size * len(results) - len(self.block.ids)
        return jax.tree.map(
            lambda *parts: np.concatenate([*parts[:-1], parts[-1][overlap:]]), *results
        )

"""Using every core of a CPU.

XLA runs a small operation on one core. So the library divides the markets into slices, and runs
the program for each slice in a thread of its own.
"""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import threadpoolctl

from eqsolve.runtime.arrays import working_dtype
from eqsolve.runtime.compilation.options import is_debugging
from eqsolve.runtime.machine.cgroups import usable_cores

Item = TypeVar("Item")
Output = TypeVar("Output")


def workers() -> int:
    """How many threads to use. On a GPU or on several devices, XLA divides the work itself."""
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return 1
    return min(usable_cores(), 16)


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    # Keyed by process, since a forked child does not inherit the threads.
    return concurrent.futures.ThreadPoolExecutor(workers(), thread_name_prefix="eqsolve")


def in_threads(function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """`[function(item) for item in items]`, computed in several threads at once.

    `function` may run compiled programs. It must trace nothing, because the caller's settings of
    JAX do not reach the other threads.
    """
    threads = min(len(items), workers())
    if threads <= 1 or is_debugging():
        return [function(item) for item in items]
    x64 = working_dtype() == np.float64
    waiting = iter(range(len(items)))
    results: list[Any] = [None] * len(items)

    def work() -> None:
        with jax.enable_x64(x64):
            for index in waiting:
                results[index] = function(items[index])

    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for _ in waiting:  # after Ctrl-C, leave the other threads nothing more to start
            pass
    for other in others:
        other.result()
    return results


class _Blas:
    """The limit on BLAS's threads, which is lifted when its last user is done."""

    lock, users = threading.Lock(), 0
    limit: Any = None

    @staticmethod
    @functools.cache
    def libraries() -> threadpoolctl.ThreadpoolController:
        import scipy.linalg  # noqa: F401 - loads the LAPACK that JAX calls

        return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread inside this context, which may be nested or shared by threads.

    Idle threads of BLAS keep spinning, which takes cores from the solvers and from the compiler.
    """
    with _Blas.lock:
        if not _Blas.users:
            _Blas.limit = _Blas.libraries().limit(limits=1)
        _Blas.users += 1
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _Blas.limit.restore_original_limits()

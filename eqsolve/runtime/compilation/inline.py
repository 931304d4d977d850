"""A CPU device whose programs run in the thread that calls them.

JAX's own hands each one to another thread. For a program of under a millisecond, the waking and
waiting add a quarter, and two such threads often end up on one core. JAX's setting for this is
global, so the library has a client of its own. Its arrays return to NumPy before a user sees them.
"""

import functools
import os
import threading
from typing import Any

import jax

from eqsolve.runtime.compilation.options import is_debugging

_made: set[Any] = set()
# A program runs only on the client that compiled it, so threads must not each make their own.
# There is one lock for each process, since a forked child may inherit a lock that is held.
_locks: dict[int, threading.Lock] = {}


def inline_device() -> Any:
    """None unless JAX has just one CPU device, and its unstable interface for clients works."""
    is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    if not is_alone or is_debugging():
        return None
    with _locks.setdefault(os.getpid(), threading.Lock()):
        return _device(os.getpid())


def is_inline(sharding: Any) -> bool:
    return not _made.isdisjoint(sharding.device_set)


@functools.cache
def _device(process: int) -> Any:
    # Keyed by process, since a forked child does not inherit the client's threads.
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        (device,) = client.devices()
    except Exception:
        return None
    _made.add(device)
    return device

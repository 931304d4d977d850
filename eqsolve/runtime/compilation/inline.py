"""A CPU device whose programs run in the thread that calls them.

JAX's own hands each one to another thread. For a program of under a millisecond, the waking and
waiting add a quarter, and two such threads often end up on one core. JAX's setting for this is
global, so the library has a client of its own. Its arrays return to NumPy before a user sees them.
"""

import functools
import os
from typing import Any

import jax

from eqsolve.runtime.compilation.options import is_debugging

_made: set[Any] = set()


def inline_device() -> Any:
    """None unless JAX has just one CPU device, and its unstable interface for clients works."""
    is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return _device(os.getpid()) if is_alone and not is_debugging() else None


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

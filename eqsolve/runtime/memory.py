"""Refusing a problem that cannot fit, before any of it is allocated."""

import functools
import os
import pathlib

import jax

from eqsolve.runtime.errors import InputError


@functools.cache
def memory_limit() -> float:
    """The bytes that this process could have: the machine's, or its container's if fewer."""
    found = [float("inf")]
    if hasattr(os, "sysconf"):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = pathlib.Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (limit := container.read_text().strip()).isdigit():
        found.append(int(limit))
    return min(found)


def device_memory() -> float:
    """The bytes that JAX may use on each device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or memory_limit()


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise unless `numbers` double-precision values fit in memory."""
    if 8 * numbers > memory_limit():
        raise InputError(
            f"{what} would need about {8 * numbers / 1e9:,.0f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.0f} GB. {remedy}"
        )


def maps_are_crowded() -> bool:
    """Whether half of the memory maps that Linux allows are in use. At the limit it crashes."""
    try:
        most = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") > most / 2
    except (OSError, ValueError):
        return False

"""Refusing a problem that cannot fit, before any of it is allocated."""

import os
import pathlib

import jax

from eqsolve.runtime.errors import InputError
from eqsolve.runtime.machine.cgroups import memory_quota


def memory_limit() -> float:
    """The bytes that this process could have: the machine's, or its job's or container's limit."""
    if not hasattr(os, "sysconf"):
        return memory_quota()
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), memory_quota())


def device_memory() -> float:
    """The bytes that JAX may use on each device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or memory_limit()


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise an `InputError` unless `numbers` double-precision values fit in the host's memory."""
    if 8 * numbers > memory_limit():
        raise InputError(
            f"{what} would need about {8 * numbers / 1e9:,.1f} GB of memory, and this process may "
            f"use {memory_limit() / 1e9:,.1f} GB. {remedy}"
        )


def maps_are_crowded() -> bool:
    """Whether this process holds over half of the memory maps that Linux allows it.

    Each compiled program holds some, and XLA crashes the process when it cannot get another.
    """
    try:
        most = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") > most / 2
    except (OSError, ValueError):
        return False

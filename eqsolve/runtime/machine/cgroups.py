"""The limits on memory and cores that Linux sets through control groups (cgroups).

Containers and schedulers such as SLURM put a process in a group, which is a folder in a tree of
folders. A limit on any folder from the root down to that group binds the process, so the smallest
one counts. Version 1 of cgroups has one tree for each resource, and version 2 has one for all.
A machine can have both. Where there is no limit, or none can be read, the result is infinite.
"""

import functools
import math
import os
import pathlib
import re
from collections.abc import Iterator

_ROOT = pathlib.Path("/")


@functools.cache
def memory_quota(root: pathlib.Path = _ROOT) -> float:
    """The most bytes that this process's groups allow."""
    files = "memory.max", "memory.limit_in_bytes"
    limits = (_numbers(folder / name) for folder in _folders("memory", root) for name in files)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@functools.cache
def cpu_quota(root: pathlib.Path = _ROOT) -> float:
    """The seconds of processor time that this process's groups allow in each second."""
    pairs = (
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu", root)
    )
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its quota could not keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


def _folders(resource: str, root: pathlib.Path) -> Iterator[pathlib.Path]:
    """The folders of this process's group and of the groups above it, in each mounted tree."""
    groups = {}
    for resources, path in re.findall(
        r"(?m)^\d+:([^:\n]*):(.*)$", _text(root / "proc/self/cgroup")
    ):
        if not resources or resource in resources.split(","):
            groups["cgroup" if resources else "cgroup2"] = pathlib.PurePosixPath(path)
    mounts = r"(?m)^\S+ \S+ \S+ (\S+) /(\S*) .* - (cgroup2?) \S* (\S+)$"
    for top, mount_point, kind, options in re.findall(mounts, _text(root / "proc/self/mountinfo")):
        if kind not in groups or (kind == "cgroup" and resource not in options.split(",")):
            continue
        # A container may be shown only the part of the tree that lies below `top`.
        if groups[kind].is_relative_to(_unescaped(top)) and ".." not in groups[kind].parts:
            own = groups[kind].relative_to(_unescaped(top))
            yield from (root / _unescaped(mount_point) / group for group in (own, *own.parents))


def _numbers(path: pathlib.Path) -> list[int]:
    """The positive integers in a file. There are none if it says "max" or -1, for no limit."""
    words = _text(path).split()
    return list(map(int, words)) if all(word.isdecimal() and int(word) for word in words) else []


def _text(path: pathlib.Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    """A path from the table of mounts, which writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)

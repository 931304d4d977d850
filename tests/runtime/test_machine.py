"""The limits on memory and cores, read from made-up copies of /proc and /sys."""

import math
import os

import pytest

import eqsolve as eq
from eqsolve.runtime import memory, threads
from eqsolve.runtime.compilation import options
from eqsolve.runtime.machine import cgroups

V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = """\
36 27 0:32 / /sys/fs/cgroup rw,relatime - tmpfs tmpfs rw,mode=755
37 36 0:33 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct
38 36 0:35 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
40 36 0:36 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
46 36 0:42 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw
"""
UNLIMITED = 9223372036854771712  # what version 1 shows for no limit on memory
# The process's groups, the mounts, the files below /sys/fs/cgroup, and its bytes and cores.
MACHINES = {
    "version 2, with the smallest limits in the middle of the path": (
        "0::/slurm/job/step/task\n",
        V2,
        {
            "slurm/memory.max": 9000,
            "slurm/job/memory.max": 4000,
            "slurm/job/step/memory.max": 6000,
            "slurm/job/step/task/memory.max": "max",
            "slurm/other/memory.max": 1,
            "slurm/job/cpu.max": "400000 100000",
            "slurm/job/step/cpu.max": "125000 50000",
            "slurm/job/step/task/cpu.max": "max 100000",
        },
        (4000, 2.5),
    ),
    "version 2, in a container": (
        "0::/\n",
        V2,
        {"memory.max": 2000, "cpu.max": "50000 100000"},
        (2000, 0.5),
    ),
    "version 1, with another path for each resource": (
        "4:memory:/slurm/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/batch/job\n0::/\n",
        V1.format(top="/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job/memory.limit_in_bytes": 3000,
            "memory/slurm/job/step/memory.limit_in_bytes": UNLIMITED,
            "memory/batch/job/memory.limit_in_bytes": 1,
            "cpu,cpuacct/batch/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/batch/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/batch/job/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/batch/job/cpu.cfs_period_us": 100000,
        },
        (3000, 3),
    ),
    "version 1, in a container that sees only its own part of the tree": (
        "4:memory:/pod\\x2d1/box\n2:cpu,cpuacct:/pod\\x2d1/box\n",
        V1.format(top="/pod\\134x2d1"),
        {"memory/memory.limit_in_bytes": 7000, "memory/box/memory.limit_in_bytes": 5000},
        (5000, math.inf),
    ),
    "a group outside the tree that is shown": ("0::/../job\n", V2, {"memory.max": 1}, None),
    "files that make no sense": ("0::/\n?", V2 + "?", {"memory.max": "", "cpu.max": "1 0"}, None),
    "no cgroups": ("", "", {}, None),
}


def made_up(root, name):
    groups, mounts, files, quotas = MACHINES[name]
    files = {f"sys/fs/cgroup/{path}": f"{text}\n" for path, text in files.items()}
    for path, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(text)
    return quotas or (math.inf, math.inf)


@pytest.mark.parametrize("name", MACHINES)
def test_the_smallest_limit_on_the_processs_own_path_counts(name, tmp_path):
    wanted = made_up(tmp_path, name)
    assert (cgroups.memory_quota(tmp_path), cgroups.cpu_quota(tmp_path)) == wanted


def test_a_system_without_proc_has_no_limits(tmp_path):
    assert cgroups.memory_quota(tmp_path) == cgroups.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(
    ("affinity", "quota", "cores"), [(8, 2.5, 3), (2, 2.5, 2), (8, 0.1, 1), (8, math.inf, 8)]
)
def test_threads_follow_the_affinity_and_the_quota(affinity, quota, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(affinity), raising=False)
    monkeypatch.setattr(cgroups, "cpu_quota", lambda: quota)
    monkeypatch.setattr("jax.default_backend", lambda: "cpu")
    monkeypatch.setattr("jax.local_device_count", lambda: 1)
    monkeypatch.setenv("XLA_FLAGS", "")
    assert threads.workers() == cores
    chosen = options.compiler_options(options.Effort.BRISK)
    assert chosen["xla_cpu_parallel_codegen_split_count"] == 2 * cores


def test_a_problem_beyond_the_jobs_limit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_quota", lambda: 0.5e9)
    memory.require_memory(0.5e9 / 8, "This", "")
    with pytest.raises(eq.InputError, match=r"about 0\.8 GB .* may use 0\.5 GB"):
        memory.require_memory(1e8, "This", "")

"""Executables as bytes, and what they depend on besides their program.

This uses an unstable interface of JAX. Where that fails, the answer is None, and the caller
compiles as usual.
"""

import contextlib
import functools
import hashlib
import os
import pathlib
import pickle
import platform
import sys
import zlib
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np


def _sources() -> list[str]:
    walk = os.walk(pathlib.Path(__file__).parents[2])
    return sorted(os.path.join(at, n) for at, _, names in walk for n in names if n.endswith(".py"))


def _stamps() -> list[tuple[int, int]] | None:
    try:
        return [(own.st_mtime_ns, own.st_size) for own in map(os.stat, _SOURCES)] or None
    except OSError:
        return None


# If a file is edited after this, there is no telling which version of it the process runs.
_SOURCES = _sources()
_AT_IMPORT = _stamps()


def _library_digest() -> str:
    digest = hashlib.sha256()
    for path in _SOURCES:
        with open(path, "rb") as source:
            digest.update(os.path.basename(path).encode() + source.read())
    return digest.hexdigest()


def _processor() -> str:
    """The model and the instructions that the code may use, which differ across a cluster."""
    with contextlib.suppress(OSError):
        first_core = pathlib.Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        kept = ("model", "cpu family", "vendor", "flags", "Features", "CPU ")
        return "\n".join(line for line in first_core.splitlines() if line.startswith(kept))
    return f"{platform.node()} {platform.processor()}"


@functools.cache
def _machine() -> str:
    import scipy

    device = jax.local_devices()[0]
    versions = [package.__version__ for package in (jax, jaxlib, eqx, np, scipy)]
    backend = device.platform, device.device_kind, device.client.platform_version
    return repr(
        (_library_digest(), sys.version, versions, platform.machine(), _processor(), backend)
    )


def environment() -> str | None:
    """What an executable depends on besides its program, or None if it should not be stored."""
    if _AT_IMPORT is None or _stamps() != _AT_IMPORT or jax.device_count() > 1:
        return None
    try:
        return f"{_machine()} {os.environ.get('XLA_FLAGS', '')}"
    except OSError:  # the sources cannot be read
        return None


def to_bytes(executable: jax.stages.Compiled, results: Any) -> bytes | None:
    """The executable, with the structure of its `results` unless that is None."""
    try:
        from jax.experimental import serialize_executable

        serialized = serialize_executable.serialize(executable)
        skeleton = results and jax.tree.unflatten(results, range(results.num_leaves))
        return zlib.compress(pickle.dumps((serialized, skeleton)), level=1)
    except Exception:
        return None


def from_bytes(contents: bytes) -> tuple[jax.stages.Compiled, Any] | None:
    """The inverse of `to_bytes`."""
    try:
        from jax.experimental import serialize_executable

        _initialise_linear_algebra()
        (code, inputs, outputs), skeleton = pickle.loads(zlib.decompress(contents))
        with _no_false_alarms():
            executable = serialize_executable.deserialize_and_load(code, inputs, outputs)
        return executable, jax.tree.structure(skeleton)
    except Exception:
        return None


@contextlib.contextmanager
def _no_false_alarms() -> Iterator[None]:
    """XLA complains at each load about versions and processors, which the entry's key has checked.

    With AVX-512 it takes its own tuning hints for missing instructions, and logs that as an error.
    """
    level = int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1"))
    unchosen = level == 1 and jax.config.values.get("jax_logging_level") in (None, "NOTSET")
    set_level = getattr(sys.modules.get("jaxlib.utils"), "absl_set_min_log_level", None)
    if set_level is None or not unchosen:
        yield
        return
    set_level(3)  # fatal errors alone
    try:
        yield
    finally:
        set_level(level)


@functools.cache
def _initialise_linear_algebra() -> None:
    """JAX finds LAPACK while lowering; without it a loaded program crashes (jax-ml/jax#28908)."""
    import jaxlib.cpu._lapack as lapack

    lapack.initialize()

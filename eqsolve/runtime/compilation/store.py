"""The folder in which compiled programs are kept between runs.

Each program is one file, called an entry, which holds a checksum and then the contents. A fault of
the disk costs only the time to compile again, so none is raised.
"""

import contextlib
import hashlib
import os
import pathlib
import tempfile
import time

import platformdirs

VARIABLE = "EQSOLVE_CACHE"
_SUFFIX, _UNFINISHED = ".program", ".partial"
_MOST_BYTES = 2**29  # some thousands of programs
_ABANDONED = 3600  # seconds, after which an unfinished entry's writer is taken for dead


def folder() -> pathlib.Path | None:
    """This user's folder of programs, which is made if it is missing.

    The result is None if caching is off, or the folder cannot be made, or others can write to it.
    """
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in ("off", "0", "false", "no", "none"):
        return None
    try:
        root = (
            pathlib.Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("eqsolve")
        )
        if not chosen and not root.is_absolute():  # there is no home
            return None
        # The root may be shared, as a cluster's scratch disk is; each user has a folder in it.
        own = root / f"programs-{os.getuid() if hasattr(os, 'getuid') else 'user'}"
        own.mkdir(mode=0o700, parents=True, exist_ok=True)
        return own if _is_private(own.stat()) else None
    except (OSError, RuntimeError, KeyError):
        return None


def _is_private(status: os.stat_result) -> bool:
    """Whether this user alone can write to it. An entry is machine code, and will be run."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _checksum(key: str, contents: bytes) -> bytes:
    # With the key in it, an entry that was copied to another's name fails too.
    return hashlib.sha256(key.encode() + contents).digest()


def read(key: str) -> bytes | None:
    """The contents stored under this key, or None if they are missing, damaged or not private."""
    if (place := folder()) is None:
        return None
    path = place / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, contents = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as recently used, for `_trim`
    return contents if checksum == _checksum(key, contents) else None


def write(key: str, contents: bytes) -> None:
    """Store an entry atomically, so that other processes see all of it or none."""
    if (place := folder()) is None or len(contents) > _MOST_BYTES // 8:
        return
    with contextlib.suppress(OSError):
        descriptor, unfinished = tempfile.mkstemp(_UNFINISHED, dir=place)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, contents) + contents)
            os.replace(unfinished, place / f"{key}{_SUFFIX}")
        finally:
            pathlib.Path(unfinished).unlink(missing_ok=True)
        _trim(place)


def _trim(place: pathlib.Path) -> None:
    """Delete abandoned files, and the least recently used entries beyond the limit on size."""
    entries = []
    for entry in os.scandir(place):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = entry.stat()
            if entry.name.endswith(_SUFFIX):
                entries.append((status.st_mtime, status.st_size, entry.path))
            elif entry.name.endswith(_UNFINISHED) and status.st_mtime < time.time() - _ABANDONED:
                os.unlink(entry.path)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            pathlib.Path(path).unlink(missing_ok=True)

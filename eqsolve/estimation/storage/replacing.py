"""Replacing a file in one step, so that a crash leaves either the old file or the whole new one.

The new contents go to a hidden `.partial` file in the same folder, which is then renamed. Its
writer holds a lock on it, which the system releases if the writer is killed. That is how a later
writer tells an abandoned file from one that is still being written.
"""

import contextlib
import os
import pathlib
import platform
import re
import secrets
import stat
import sys
import time
import zlib
from collections.abc import Iterator
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_UNFINISHED = re.compile(r"\.[0-9a-f]{16}\.partial")
# A lock may not be visible from another machine. An unfinished file that may be another machine's
# is therefore removed only when nobody has written to it for this many seconds.
_ABANDONED_AFTER = 3600


@contextlib.contextmanager
def replacing(target: pathlib.Path) -> Iterator[BinaryIO]:
    """An open file that takes the target's place, and its permissions, if the block succeeds."""
    _remove_abandoned(target.parent)
    old = target.stat() if target.exists() else None
    unfinished, file = _created(target.parent, 0o666 if old is None else 0o600)
    try:
        with file:
            yield file
            file.flush()
            if old is not None:
                _give_permissions(unfinished, old)
            os.fsync(file.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            os.replace(unfinished, target)
    finally:
        unfinished.unlink(missing_ok=True)


def _this_machine() -> str:
    """The beginning of the names of the unfinished files that this machine writes."""
    return f".{zlib.crc32(platform.node().encode()):08x}"


def _created(folder: pathlib.Path, mode: int) -> tuple[pathlib.Path, BinaryIO]:
    """A new unfinished file, open and locked."""
    while True:
        path = folder / f"{_this_machine()}{secrets.token_hex(4)}.partial"
        file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
        if sys.platform != "win32":
            with contextlib.suppress(OSError):  # some file systems have no locks
                fcntl.flock(file, fcntl.LOCK_EX)
        if path.exists():  # another writer may have removed it just before it was locked
            return path, file
        file.close()


def _give_permissions(path: pathlib.Path, old: os.stat_result) -> None:
    if sys.platform != "win32":
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):  # few users may give a file away
                os.chown(path, owner, group)
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.chmod(path, stat.S_IMODE(old.st_mode))


def _remove_abandoned(folder: pathlib.Path) -> None:
    names: list[str] = []
    with contextlib.suppress(OSError):  # a folder may be writable and yet not readable
        names = list(filter(_UNFINISHED.fullmatch, os.listdir(folder)))
    for name in names:
        with contextlib.suppress(OSError):  # it is in use, gone, or another user's
            _remove_if_abandoned(folder / name)


def _remove_if_abandoned(path: pathlib.Path) -> None:
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode):
        return
    is_old = status.st_mtime < time.time() - _ABANDONED_AFTER
    if sys.platform != "win32" and (is_old or path.name.startswith(_this_machine())):
        with path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return
            except OSError:  # this file system has no locks, so the age decides
                pass
            else:
                path.unlink()
                return
    if is_old:
        path.unlink()

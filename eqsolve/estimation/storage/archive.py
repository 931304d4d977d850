"""The file: a zip of one manifest and some arrays, written atomically."""

import contextlib
import io
import json
import os
import pathlib
import re
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from eqsolve.estimation.storage.replacing import replacing
from eqsolve.estimation.storage.values import decoded, encoded
from eqsolve.estimation.storage.versions import VERSION, upgraded
from eqsolve.runtime.errors import InputError

_FORMAT, _MANIFEST = "eqsolve", "manifest.json"
# A zip archive begins with a header of 30 bytes, which is followed by its first member's name.
_FIRST_BYTES = re.compile(rb"PK\x03\x04.{26}(manifest\.json|\d+\.npy)", re.DOTALL)
_LONGEST_UNNAMED = 2**20  # bytes; a longer manifest must have named its format by then

Path = str | os.PathLike[str]


def checked_path(path: Any) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, such as 'fit.eqsolve', not {path!r:.60}.")
    return pathlib.Path(path).expanduser()


def write(path: Path, kind: str, contents: dict[str, Any]) -> None:
    """Whatever happens, the path holds either its old file or the whole new one."""
    arrays: list[np.ndarray] = []
    manifest = {"format": _FORMAT, "version": VERSION, "kind": kind}
    text = json.dumps(manifest | {"contents": encoded(contents, arrays)}, allow_nan=False)
    target = checked_path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {path}. Name a file, in a folder that exists.")
    with (
        replacing(target) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """A file can be wrong in any way, so any fault in reading it is put down to the file."""
    try:
        yield
    except Exception as error:
        raise InputError(
            f"{path} was not saved by eqsolve, or has been cut or changed since "
            f"({type(error).__name__}: {error!s:.80}). Copy it again from where it was saved."
        ) from None


def read(path: Path) -> tuple[str, dict[str, Any]]:
    """The kind of thing that the file holds, and its contents."""
    if not (source := checked_path(path)).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    with source.open("rb") as file:
        with reading(path):
            archive, manifest = _opened(file)
        if manifest["version"] > VERSION:
            raise InputError(
                f"{path} has format version {manifest['version']}, and this eqsolve reads up to "
                f"{VERSION}. Install a newer eqsolve."
            )

        def array(number: int) -> np.ndarray:
            return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)

        with reading(path):
            contents = dict(decoded(manifest["contents"], array))
            return manifest["kind"], upgraded(contents, manifest["version"])


def _opened(file: BinaryIO) -> tuple[zipfile.ZipFile, dict[str, Any]]:
    """The archive and its manifest. A foreign file may be huge, so little of one is read."""
    if not _FIRST_BYTES.match(file.read(64)):
        raise ValueError("it does not begin as eqsolve's files do")
    archive = zipfile.ZipFile(file)
    with archive.open(_MANIFEST) as member:
        beginning = member.read(_LONGEST_UNNAMED)
        if len(beginning) == _LONGEST_UNNAMED and f'"{_FORMAT}"'.encode() not in beginning:
            raise ValueError("another format")
        manifest = json.loads(beginning + member.read())
    if manifest["format"] != _FORMAT or manifest["version"] < 1:
        raise ValueError("another format")
    return archive, manifest

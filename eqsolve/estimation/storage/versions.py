"""The versions of the file format, and how an older file's contents become the current ones."""

from typing import Any

VERSION = 2


def _from_version_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Version 1 did not keep the choices that the library had made for a fit."""
    if contents.get("record") is None:
        return contents
    return contents | {"record": contents["record"] | {"settings": {}}}


_UPGRADES = {1: _from_version_1}


def upgraded(contents: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents of a file of this version, as the current version would hold them."""
    for older in range(version, VERSION):
        contents = _UPGRADES[older](contents)
    return contents

"""The versions of the file format, and how an older file's contents become the current ones."""

from typing import Any

VERSION = 2


def _from_version_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept no settings, and knew the data only by the sums of their columns."""

    def upgrade(old: dict[str, Any]) -> dict[str, Any]:
        sums = {"columns": old["sums"] or {}, "roles": {}, "probes": None, "stretched": None}
        return old | {"settings": {}, "sums": sums}

    if "legs" in contents:
        return upgrade(contents)
    return contents | {"record": contents["record"] and upgrade(contents["record"])}


_UPGRADES = {1: _from_version_1}


def upgraded(contents: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents of a file of this version, as the current version would hold them."""
    for older in range(version, VERSION):
        contents = _UPGRADES[older](contents)
    return contents

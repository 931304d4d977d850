"""Telling the user's own code from installed libraries, and finding the names that it reads."""

import dis
import functools
import os
import pathlib
import sys
import sysconfig
import types
from typing import Any, NamedTuple

# These count as installed wherever they lie, as in a checkout that was installed as editable.
NUMERICAL_PACKAGES = frozenset(
    {"eqsolve", "jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "formulaic", "math"}
)


def package_of(value: Any) -> str:
    """The top-level package that defines a function, a class, or an object's class."""
    return str(getattr(value, "__module__", "")).partition(".")[0]


def is_installed(module: Any) -> bool:
    """Whether the module of this name is part of Python or of an installed package."""
    if not isinstance(module, str) or module == "__main__":
        return False
    package = module.partition(".")[0]
    if package in NUMERICAL_PACKAGES or package in sys.builtin_module_names:
        return True
    found = getattr(sys.modules.get(module), "__dict__", {})
    place = found.get("__file__") or next(iter(found.get("__path__", ())), None)
    return _is_library_file(str(place)) if place else package in sys.stdlib_module_names


@functools.lru_cache(maxsize=1024)
def _is_library_file(path: str) -> bool:
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(pathlib.Path(path).parts)
    return in_packages or path.startswith(sysconfig.get_path("stdlib") + os.sep)


def is_library_definition(function: Any) -> bool:
    """Whether a function is one of an installed library's own, and not a closure or a lambda."""
    name = getattr(function, "__qualname__", "<")
    return "<" not in name and is_installed(getattr(function, "__module__", None))


class Names(NamedTuple):
    """The names in a function's code, and in the code of the functions that it defines."""

    globals: frozenset[str]
    mentioned: frozenset[str]  # also attributes, and any text that could name one


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> Names:
    read = {
        instruction.argval
        for instruction in dis.get_instructions(code)
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    }
    mentioned = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = names_in(constant)
            read |= inner.globals
            mentioned |= inner.mentioned
        elif isinstance(constant, str):
            mentioned.add(constant)
    return Names(frozenset(read), frozenset(mentioned))

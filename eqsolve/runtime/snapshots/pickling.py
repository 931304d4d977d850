"""Pickling a model's copy by value, so that it arrives in another process as it was fitted.

`pickle` stores a function by its name, which stands for the original and its present globals. A
copied function is stored here as its code, with its own cells and globals.
"""

import importlib
import importlib.util
import io
import marshal
import pickle
import pkgutil
import sys
import types
from typing import Any

from eqsolve.runtime.snapshots.held import Held, unwrapped
from eqsolve.runtime.snapshots.stand_ins import (
    CopiedClass,
    CopiedModule,
    Globals,
    Jitted,
    blank_class,
    jit_options,
    jitted_again,
)

_FUNCTION_STATE = (
    *("__name__", "__qualname__", "__module__"),
    *("__defaults__", "__kwdefaults__", "__dict__"),
)


def pickled(value: Any) -> bytes | None:
    """The value as bytes, or None if some part of it cannot be pickled."""
    stream = io.BytesIO()
    stream.write(importlib.util.MAGIC_NUMBER)
    try:
        _ByValue(stream).dump(value)
    except Exception:
        return None
    return stream.getvalue()


def unpickled(contents: bytes | None) -> Any:
    """The value that was pickled, or None if it needs another Python or a missing class."""
    if contents is None or not contents.startswith(importlib.util.MAGIC_NUMBER):
        return None
    try:
        return pickle.loads(contents.removeprefix(importlib.util.MAGIC_NUMBER))
    except Exception:
        return None


class _ByValue(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is Held:
            return unwrapped, (unwrapped(value),)
        if kind in (types.FunctionType, Jitted) and (name := _importable_name(value)):
            return NotImplemented if kind is types.FunctionType else (pkgutil.resolve_name, (name,))
        if kind is types.FunctionType:
            scope = value.__globals__
            scope = scope if isinstance(scope, Globals) else scope["__name__"]
            parts = marshal.dumps(value.__code__), scope, value.__closure__
            return _filled(_function, parts, {key: getattr(value, key) for key in _FUNCTION_STATE})
        if kind is Jitted:
            return jitted_again, (value.__wrapped__, jit_options(value))
        if kind is types.MethodType:
            return _method, (value.__func__, value.__self__)
        if kind is types.CellType:
            is_empty = value == types.CellType()
            return _filled(_cell, (), {} if is_empty else {"cell_contents": value.cell_contents})
        if kind is Globals:
            items = [(key, item) for key, item in value.items() if key not in Globals(value.live)]
            return _globals, (value["__name__"],), None, None, iter(items)
        if kind is CopiedModule:
            return CopiedModule, (vars(value),)
        if kind is CopiedClass:
            own = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
            del own["_abc_impl"]
            return _filled(blank_class, (value.__bases__[0], value.__bases__[1:]), own)
        if kind in (staticmethod, classmethod):
            return kind, (value.__func__,)
        if kind is property:
            return property, (value.fget, value.fset, value.fdel)
        if issubclass(kind, types.ModuleType):
            return importlib.import_module, (value.__name__,)
        if issubclass(kind, tuple) and hasattr(kind, "_make"):  # whatever its own `__reduce__` does
            return kind, tuple(value)
        return NotImplemented


def _importable_name(function: Any) -> str | None:
    found: Any = sys.modules.get(function.__module__)
    for part in function.__qualname__.split("."):
        found = getattr(found, part, None)
    return f"{function.__module__}:{function.__qualname__}" if found is function else None


def _filled(make: Any, arguments: tuple[Any, ...], attributes: dict[str, Any]) -> tuple[Any, ...]:
    """A recipe for `pickle` that sets the attributes last, since they may refer to the object."""
    return make, arguments, attributes, None, None, _set_attributes


def _set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


def _cell() -> types.CellType:
    return types.CellType()


def _method(function: Any, owner: Any) -> types.MethodType:
    return types.MethodType(function, owner)


def _globals(module: str) -> Globals:
    return Globals(getattr(sys.modules.get(module), "__dict__", {"__name__": module}))


def _function(code: bytes, scope: Globals | str, cells: Any) -> types.FunctionType:
    names = vars(importlib.import_module(scope)) if isinstance(scope, str) else scope
    return types.FunctionType(marshal.loads(code), names, closure=cells)

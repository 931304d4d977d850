"""A copy of a Python value together with everything that its functions can read.

`copy.deepcopy` treats functions, classes and modules as constants. Here they are copied too,
unless they belong to an installed library. A copied function has the same code as the original,
but its own closure cells, defaults and globals.

Only what the code can reach is copied: the globals that it names, and those attributes of modules
and objects whose names it mentions. Files, random generators, caches and most other objects of
installed libraries are shared with the original. `held.py` notices if those change the model.
"""

import abc
import argparse
import builtins
import collections
import contextlib
import copy
import dataclasses
import enum
import functools
import inspect
import sys
import types
import typing
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from eqsolve.runtime.snapshots.sources import (
    is_installed,
    is_library_definition,
    names_in,
    package_of,
)
from eqsolve.runtime.snapshots.stand_ins import (
    CopiedClass,
    CopiedModule,
    Globals,
    Jitted,
    blank_class,
    jit_options,
    jitted_again,
)

_CONSTANTS = (str, bytes, int, float, complex, type(None), np.number, enum.Enum, jax.Array)
# Objects of installed libraries that do nothing but hold the user's values or functions.
_HOLDERS = (
    eqx.Module,
    types.SimpleNamespace,
    argparse.Namespace,
    collections.UserDict,
    collections.UserList,
    collections.ChainMap,
    jax.custom_jvp,
    jax.custom_vjp,
    np.vectorize,
)


def copied_data(value: Any) -> Any:
    """A copy of an array or a table, and anything else as it is."""
    if isinstance(value, np.ndarray) and not isinstance(value, np.memmap):
        return value.copy(order="K")
    pandas = sys.modules.get("pandas")  # a script that only solves need not import it
    if pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series):
        copies_on_write = int(pandas.__version__.partition(".")[0]) >= 3
        return value.copy(deep=not copies_on_write)
    if package_of(type(value)) == "polars" and hasattr(value, "clone"):
        return value.clone()
    return value


def _is_dunder(name: Any) -> bool:
    return str(name).startswith("__") and str(name).endswith("__")


def _is_pytree(kind: type) -> bool:
    try:
        return not jax.tree_util.all_leaves([object.__new__(kind)])
    except Exception:  # a pytree may fail to flatten a blank instance
        return not inspect.isabstract(kind)


def is_plain_class(kind: type) -> bool:
    """Whether a class is the user's own, and a subclass can replace it with no side effect."""
    if type(kind) not in (type, abc.ABCMeta) or is_installed(kind.__module__):
        return False
    if "__init_subclass__" in vars(kind) or hasattr(kind, "__del__") or _is_pytree(kind):
        return False
    for method in vars(kind).values():
        # With `super(Name, self)`, a copied method would go on to call its own original.
        code = getattr(getattr(method, "__func__", method), "__code__", None)
        if isinstance(code, types.CodeType) and {"super", kind.__name__} <= names_in(code).globals:
            return False
    neutral = object, abc.ABC, typing.Generic
    return all(base in neutral or is_plain_class(base) for base in kind.__bases__)


class Copier:
    """A callable that copies values. Whatever the originals share, their copies share too."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # by id: the original, and its copy
        self._mentioned: set[str] = set()
        # Attributes that no code has mentioned yet, each with the action that copies it.
        self._waiting: list[tuple[str, Callable[[], None]]] = []

    def mention(self, names: Iterable[str]) -> None:
        """Have attributes of these names copied, as when a formula may read them."""
        self._mentioned.update(names)

    def __call__(self, value: Any) -> Any:
        """A copy of the value, or the value itself if copying fails, as on very deep nesting."""
        try:
            found = self.copy(value)
            while due := [action for name, action in self._waiting if name in self._mentioned]:
                self._waiting = [own for own in self._waiting if own[0] not in self._mentioned]
                for action in due:
                    action()
        except Exception:  # the user's objects can do anything when they are looked into
            self._copies, self._waiting = {}, []  # some copies are only half filled
            return value
        return found

    def copy(self, value: Any) -> Any:
        if issubclass(type(value), _CONSTANTS):
            return value
        if id(value) not in self._copies:
            self._noted(value, self._new_copy(value))
        return self._copies[id(value)][1]

    def _noted(self, value: Any, new: Any) -> Any:
        """Register `new` as the copy of `value`, before the parts that refer back to it."""
        return self._copies.setdefault(id(value), (value, new))[1]

    def _new_copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is types.FunctionType:
            return value if is_library_definition(value) else self._function(value)
        if kind is Jitted:
            if is_library_definition(value):
                return value
            return jitted_again(self.copy(value.__wrapped__), jit_options(value))
        if kind is types.MethodType:
            return types.MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is types.BuiltinMethodType and isinstance(value.__self__, dict | list | np.ndarray):
            return getattr(self.copy(value.__self__), value.__name__)
        if kind in (functools.partial, jax.tree_util.Partial):
            # JAX wraps a partial that it is given, and the wrapper holds it as `fun`.
            is_wrapped = type(value.func).__name__ == "_HashableCallableShim"
            function = self.copy(value.func.fun if is_wrapped else value.func)
            return kind(function, *self.copy(value.args), **self.copy(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(*map(self.copy, (value.fget, value.fset, value.fdel)))
        if issubclass(kind, types.ModuleType):
            return value if is_installed(value.__name__) else self._module(value)
        if issubclass(kind, type):
            return self._class(value) if is_plain_class(value) else value
        if kind in (tuple, frozenset):
            return kind(map(self.copy, value))
        if issubclass(kind, tuple) and hasattr(kind, "_make"):
            return kind._make(map(self.copy, value))
        if issubclass(kind, dict | list | set | collections.deque):
            return self._container(value)
        is_library_record = package_of(kind) == "eqsolve" and dataclasses.is_dataclass(kind)
        if is_library_record or issubclass(kind, _HOLDERS) or not is_installed(kind.__module__):
            return self._object(value)
        return copied_data(value)

    def _container(self, value: Any) -> Any:
        if isinstance(value, dict) and "__builtins__" in value:  # all of some module's globals
            return value
        try:
            new = copy.copy(value)
            new.clear()
        except Exception:  # a subclass that cannot be changed needs no copy
            return value
        self._noted(value, new)
        if isinstance(value, dict):
            for key, own in list(value.items()):
                new[self.copy(key)] = self.copy(own)
        else:
            (new.update if isinstance(new, set) else new.extend)(map(self.copy, list(value)))
        if (attributes := getattr(value, "__dict__", None)) is value:
            new.__dict__ = new
        elif attributes:
            vars(new).update(self.copy(attributes))
        return new

    def _function(self, function: Any) -> Any:
        code, live = function.__code__, function.__globals__
        is_users = not is_installed(live.get("__name__"))
        cells = [
            # `super()` must start from the original class, which is a base of its copy.
            (cell, cell if name == "__class__" else self._noted(cell, types.CellType()))
            for name, cell in zip(code.co_freevars, function.__closure__ or ())
        ]
        scope = self._globals(live) if is_users else live
        new = types.FunctionType(code, scope, closure=tuple(own for _, own in cells))
        self._noted(function, new)
        for name in ("__name__", "__qualname__", "__module__", "__doc__"):
            setattr(new, name, getattr(function, name))
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(new, name, self.copy(getattr(function, name)))
        for cell, own in cells:
            if own is not cell:
                with contextlib.suppress(ValueError):  # the variable has not been assigned
                    own.cell_contents = self.copy(cell.cell_contents)
        if is_users:
            self.mention(names_in(code).mentioned)
            for name in names_in(code).globals:
                if name in live:
                    scope[name] = self.copy(live[name])
                elif hasattr(builtins, name):  # the user may later hide it with a global
                    scope[name] = getattr(builtins, name)
        return new

    def _globals(self, live: dict[str, Any]) -> Globals:
        # The key is not the dict's own id, under which `_container` leaves it as it is.
        return self._copies.setdefault(-id(live), (live, Globals(live)))[1]

    def _module(self, module: types.ModuleType) -> CopiedModule:
        scope = self._globals(vars(module))
        for name, value in list(vars(module).items()):
            if not _is_dunder(name):
                self._copy_when_mentioned(name, value, scope.__setitem__)
        return CopiedModule(scope)

    def _class(self, kind: type) -> type:
        bases = [self.copy(base) for base in kind.__bases__]
        new = self._noted(kind, blank_class(kind, tuple(filter(_is_copied_class, bases))))
        assign = functools.partial(setattr, new)
        for name, value in list(vars(kind).items()):
            if _is_dunder(name):
                if isinstance(value, types.FunctionType):
                    assign(name, self.copy(value))
            elif name != "_abc_impl" and not isinstance(value, types.MemberDescriptorType):
                assign(name, value)
                self._copy_when_mentioned(name, value, assign)
        return new

    def _object(self, value: Any) -> Any:
        if hasattr(type(value), "__del__"):  # a copy might close what the original has open
            return value
        kind = self.copy(type(value))
        try:
            new = kind.__new__(kind) if kind is types.SimpleNamespace else object.__new__(kind)
        except TypeError:  # its state is not all in attributes
            return copied_data(value)
        self._noted(value, new)
        attributes = _attributes_of(value, new)
        for name, own, assign in attributes:
            assign(name, own)
        for name, own, assign in attributes:
            if _is_copied_class(kind):
                self._copy_when_mentioned(name, own, assign)
            else:  # a library may read it, and its code is not looked into
                assign(name, self.copy(own))
        return new

    def _copy_when_mentioned(
        self, name: str, value: Any, assign: Callable[[str, Any], None]
    ) -> None:
        self._waiting.append((name, lambda: assign(name, self.copy(value))))


def _is_copied_class(kind: type) -> bool:
    return type(kind) is CopiedClass


def _attributes_of(value: Any, new: Any) -> list[tuple[str, Any, Callable[[str, Any], None]]]:
    """Each attribute's name and value, and the function that sets it on `new`."""
    found: list[tuple[str, Any, Callable[[str, Any], None]]] = []
    with contextlib.suppress(AttributeError):
        old, own = (object.__getattribute__(each, "__dict__") for each in (value, new))
        found += [(name, attribute, own.__setitem__) for name, attribute in old.items()]
    set_slot = functools.partial(object.__setattr__, new)
    for base in type(value).__mro__:
        for name, slot in vars(base).items():
            if isinstance(slot, types.MemberDescriptorType) and not _is_dunder(name):
                with contextlib.suppress(AttributeError):  # the slot is empty
                    found.append((name, slot.__get__(value), set_slot))
    return found

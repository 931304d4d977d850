"""`Snapshot`: takes the copy of a model that a fit keeps."""

import contextlib
import functools
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from eqsolve.runtime.snapshots.copies import Copier, copied_data, is_plain_class
from eqsolve.runtime.snapshots.held import Held, finish
from eqsolve.runtime.snapshots.sources import NUMERICAL_PACKAGES, package_of


def _is_users_function(value: Any) -> bool:
    if not callable(value) or isinstance(value, type | np.ufunc | jax.tree_util.Partial):
        return False
    if any(package_of(kind) == "eqsolve" for kind in type(value).__mro__):
        return False
    is_closure = isinstance(value, functools.partial) or "<" in getattr(value, "__qualname__", "")
    return is_closure or package_of(value) not in NUMERICAL_PACKAGES | {"builtins"}


class Snapshot(Copier):
    """A callable that copies a model's arguments, and wraps the user's functions in `Held`."""

    def __init__(self) -> None:
        super().__init__()
        self._held: list[Held] = []
        # Modules and objects are copied at once, but functions only after their first call.
        self._of_objects, self._of_functions = Copier(), Copier()

    def mention(self, names: Iterable[str]) -> None:
        self._of_objects.mention(names)

    def _new_copy(self, value: Any) -> Any:
        if _is_users_function(value):
            self._held.append(Held(value, self._of_functions))
            return self._held[-1]
        if isinstance(value, type):
            return value
        if isinstance(value, types.ModuleType) or is_plain_class(type(value)):
            return self._of_objects(value)
        return super()._new_copy(value)

    @property
    def holds_functions(self) -> bool:
        return bool(self._held)

    def arrays_in(self, theta: Any) -> Any:
        """θ with copies of its arrays. Functions in it are kept, so its structure is unchanged."""
        return jax.tree.map(copied_data, theta)

    def recorder(self) -> Callable[[], contextlib.AbstractContextManager[None]]:
        """A maker of the context in which the fit runs, and records calls of the user's functions.

        Once that context has ended, the functions must give what they gave inside it.
        """
        return functools.partial(_recording, self._held)


@contextlib.contextmanager
def _recording(functions: list[Held]) -> Iterator[None]:
    try:
        yield
    finally:
        for function in functions:
            finish(function)

"""Attributes of a result that the user may edit without changing the result."""

from typing import Any, Generic, TypeVar

import jax

from eqsolve.runtime.snapshots.copies import copied_data

Value = TypeVar("Value")


def _copied(value: Any) -> Any:
    if type(value) is dict:  # JAX would sort its keys
        return {key: _copied(own) for key, own in value.items()}
    return jax.tree.map(copied_data, value)


class Copied(Generic[Value]):
    """An attribute that is set once, and that gives a new copy of its arrays at each reading."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type | None = None) -> Value:
        if result is None:  # read from the class, as by tools that list its members
            return self  # type: ignore[return-value]
        return _copied(vars(result)[self._name])

    def __set__(self, result: Any, value: Value) -> None:
        if self._name in vars(result):
            raise AttributeError(
                f"A result's {self._name} cannot be changed. For outputs at other parameter "
                "values, fit with init=... and method=eq.Nested(max_steps=0)."
            )
        vars(result)[self._name] = value

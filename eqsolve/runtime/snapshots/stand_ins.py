"""What takes the place of a module, its globals, a class or a jitted function in a copy."""

import abc
import builtins
from collections.abc import Callable
from typing import Any

import jax

Jitted: Any = type(jax.jit(abs))


class Globals(dict[str, Any]):
    """The copied globals of one module. A name that was not copied is read from the module."""

    def __init__(self, live: dict[str, Any]) -> None:
        super().__init__(__builtins__=vars(builtins), __name__=live.get("__name__"))
        self.update({name: live[name] for name in ("__package__", "__spec__") if name in live})
        self.live = live

    def __missing__(self, name: str) -> Any:
        return self.live[name]


class CopiedModule:
    """One of the user's modules, whose attributes are its copied globals."""

    def __init__(self, copied: Globals) -> None:
        self.__dict__ = copied

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__[name]
        except KeyError:
            raise AttributeError(name) from None


class CopiedClass(abc.ABCMeta):
    """A subclass of one of the user's classes, with copies of its methods and attributes.

    Its first base is the original, for which it stands in `isinstance` and `issubclass`.
    """

    def __instancecheck__(cls, instance: Any) -> bool:
        return cls.__subclasscheck__(type(instance))

    def __subclasscheck__(cls, subclass: type) -> bool:
        return cls.__bases__[0] in subclass.__mro__


def blank_class(original: type, copied_bases: tuple[type, ...]) -> type:
    """An empty `CopiedClass` for the original, to be filled with copies of its attributes."""
    names = {"__module__": original.__module__, "__qualname__": original.__qualname__}
    return CopiedClass(original.__name__, (original, *copied_bases), names | {"__slots__": ()})


def jit_options(jitted: Any) -> dict[str, Any]:
    """Which arguments of a jitted function are static.

    This reads private state of JAX's. If it fails, `Copier` keeps the original function.
    """
    state = jitted.__getstate__()
    return {name: state[name] for name in ("static_argnums", "static_argnames")}


def jitted_again(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return jax.jit(function, **options)

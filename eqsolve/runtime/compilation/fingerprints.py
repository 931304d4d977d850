"""Fingerprints: keys that two values share only if they compute the same thing.

A user's function is known by its jaxpr, including its literals and its custom derivative rules, and
never by its name or its place in a file. An object that this file does not recognise, such as one
that a later JAX puts in a jaxpr, is *opaque*: it is compared by identity. That can cost a
compilation, but cannot confuse two programs.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from eqsolve.runtime.compilation.programs import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Primitive,
    Program,
    body_of,
)

# Packages whose versions are part of every stored key, so that a name stands for their code.
_VERSIONED = ("eqsolve", "jax", "jaxlib", "equinox", "numpy", "builtins")
# Objects of those packages that their `repr` describes in full.
_DESCRIBED = ("UnspecifiedValue", "ShapedArray", "_Missing", "Missing")
# Rules call functions that have rules of their own. Following more of them costs tracing time;
# giving up costs a compilation at every call.
_MOST_RULES = 200


class Fingerprint(NamedTuple):
    digest: bytes
    # The parts that only their identity describes. With any, the key holds in this process alone.
    opaque: tuple[Hashable, ...]


@dataclasses.dataclass(frozen=True)
class Fingerprinted:
    """A value that compares by its fingerprint, for use as a static field."""

    value: Any = dataclasses.field(compare=False, repr=False)
    key: Fingerprint


def fingerprint(value: Any, differentiable: bool = True) -> Fingerprint:
    """The key of a value, which may be any nest of arrays, jaxprs and the library's objects.

    Args:
        differentiable: Whether the key covers the custom derivative rules. A long chain of them
            can take a minute to trace, so leave them out for what is never differentiated.
    """
    return _Walk(differentiable, is_outermost=True).of(value)


def digest_of_values(value: Any) -> bytes:
    """A digest of what `value` computes, which leaves out its derivative rules.

    Unlike a fingerprint, it does not depend on what has been compiled or fingerprinted before.
    """
    return _Walk(follows_rules=False, trusts_keys=False).of(value).digest


_known: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def known_as(program: Program, key: Fingerprint) -> None:
    """Record the key of this program, so that it need not be read again.

    The key belongs to this one object. A program that JAX derives from it is read as usual.
    """
    _known[body_of(program)] = key


@functools.cache
def _versioned_primitives() -> frozenset[Primitive]:
    """The primitives that JAX and the library define, whose names therefore identify them."""
    packages = "jax._src", "eqsolve.runtime"
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(packages)]
    members = (member for module in modules for member in list(vars(module).values()))
    return frozenset(member for member in members if issubclass(type(member), Primitive))


def _is_versioned(definition: Any) -> bool:
    """Whether a class or function is one that its name and its package's version identify."""
    package = (getattr(definition, "__module__", None) or "").partition(".")[0]
    return package in _VERSIONED and "<" not in definition.__qualname__


class _Walk:
    """One pass over a value and all its parts, which hashes what it meets.

    Args:
        follows_rules: Whether custom derivative rules are traced and hashed too.
        is_outermost: Whether the keys of jaxprs may be remembered and reused.
        trusts_keys: Whether a `Fingerprinted` value is represented by the key that it holds.
    """

    def __init__(
        self, follows_rules: bool, is_outermost: bool = False, trusts_keys: bool = True
    ) -> None:
        self._trusts_keys = trusts_keys
        self._follows_rules, self._is_outermost = follows_rules, is_outermost
        self._open_rules: list[Fingerprint] = []
        self._rules_traced = 0

    def of(self, value: Any) -> Fingerprint:
        words: list[str] = []
        opaque: list[Hashable] = []
        pending = [value]
        while pending:
            item = pending.pop()
            if item is None or type(item) in (bool, int, float, complex, str, bytes):
                words.append(repr(item))
            elif isinstance(item, Fingerprint):
                words.append(item.digest.hex())
                opaque += item.opaque
            elif (parts := self._parts(item)) is not None:
                words.append(f"{type(item).__name__}/{len(parts)}")
                pending += parts
            else:
                words.append("opaque")
                opaque.append(_identity(item))
        return Fingerprint(hashlib.sha256("\0".join(words).encode()).digest(), tuple(opaque))

    def _parts(self, item: Any) -> list[Any] | None:
        """Simpler values that determine `item`, or None if there is no telling."""
        kind = type(item)
        if kind in (tuple, list):
            return list(item)
        if isinstance(item, Fingerprinted):
            return [item.key if self._trusts_keys else item.value]
        if isinstance(item, Jaxpr):
            return [self._jaxpr(item), tuple(getattr(item, "consts", ()))]
        if isinstance(item, ClosedJaxpr):
            return [item.jaxpr, tuple(item.consts)]
        if isinstance(item, Primitive):
            return [item.name] if item in _versioned_primitives() else None
        if isinstance(item, jax.tree_util.PyTreeDef):
            return [item.node_data(), *item.children()]
        if isinstance(item, np.dtype):
            return [str(item)]
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            return _contents(item)
        if isinstance(item, type | types.FunctionType):
            return [item.__module__, item.__qualname__] if _is_versioned(item) else None
        if not _is_versioned(kind):
            return None
        if isinstance(item, enum.Enum):
            return [kind, item.name]
        if isinstance(item, tuple):
            return [kind, *item]
        if isinstance(item, Mapping):
            return list(item.items())
        if isinstance(item, frozenset) and not item:
            return []
        if kind.__name__ in _DESCRIBED or (kind.__name__.endswith("Mesh") and item.empty):
            return [repr(item)]
        if dataclasses.is_dataclass(item) and kind.__module__.startswith("eqsolve"):
            return [kind, *(getattr(item, field.name) for field in dataclasses.fields(item))]
        return None

    def _jaxpr(self, jaxpr: Jaxpr) -> Fingerprint:
        # Inside a rule, the key depends on where the chain of rules is cut.
        reusable = self._is_outermost and not self._open_rules
        if reusable and jaxpr in _known:
            return _known[jaxpr]
        numbering: dict[Any, int] = {}

        def atoms(group: Any) -> list[Any]:
            return [
                (repr(atom.aval), np.asarray(atom.val))
                if isinstance(atom, Literal)
                else f"{atom.aval!r} {numbering.setdefault(atom, len(numbering))}"
                for atom in group
            ]

        inputs = atoms(jaxpr.constvars), atoms(jaxpr.invars)
        equations = [
            (eqn.primitive, atoms(eqn.invars), atoms(eqn.outvars), self._parameters(eqn))
            for eqn in jaxpr.eqns
        ]
        found = self.of((inputs, equations, atoms(jaxpr.outvars)))
        if reusable and self._follows_rules:
            _known[jaxpr] = found
        return found

    def _parameters(self, eqn: Any) -> list[Any]:
        return [
            (name, self._rule(eqn) if name == "jvp_jaxpr_fun" else value)
            for name, value in eqn.params.items()
        ]

    def _rule(self, eqn: Any) -> Any:
        """A `custom_jvp`'s rule, and the rules of whatever it calls, until they repeat."""
        if not self._follows_rules:
            return None
        self._rules_traced += 1
        if self._rules_traced > _MOST_RULES:
            return object()
        try:
            zeros = [
                eqn.params["symbolic_zeros"] and atom.aval.dtype.kind in "biu"
                for atom in eqn.invars[eqn.params["num_consts"] :]
            ]
            body, rule = eqn.params["call_jaxpr"], eqn.params["jvp_jaxpr_fun"].call_wrapped(*zeros)
        except Exception:  # the rule cannot be traced, or JAX now keeps it in another form
            return object()
        alone = _Walk(follows_rules=False).of((body, rule))
        if self._open_rules.count(alone) >= 2:
            return alone
        self._open_rules.append(alone)
        found = self.of(rule)
        self._open_rules.pop()
        return found


def _contents(array: Any) -> list[Any] | None:
    """An array's type, shape and the hash of its values, or None if those are not at hand."""
    if isinstance(array, jax.core.Tracer):
        return None
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return [str(array.dtype), jax.random.key_data(array)]
    values = np.asarray(array)
    if values.dtype.hasobject:
        return None
    return [str(values.dtype), values.shape, hashlib.sha256(values.tobytes()).digest()]


def _identity(item: Any) -> Hashable:
    """`item` itself if it can serve as a key, and otherwise something that equals nothing."""
    try:
        hash(item)
    except TypeError:
        return object()
    return object() if isinstance(item, jax.core.Tracer) else item

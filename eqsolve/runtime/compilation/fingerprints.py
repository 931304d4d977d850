"""Keys that two values share only if they compute the same thing.

A function is known by its jaxpr, literals and custom derivative rules included, and never by its
name or its place in a file.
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
from jax.extend import core as jex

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
    """What will never be differentiated needs no rules, whose chains can take a minute to trace."""
    return _Walk(differentiable, is_outermost=True).of(value)


def digest_of_values(value: Any) -> bytes:
    """A digest of what `value` computes, which leaves out its derivative rules.

    Unlike a fingerprint, it does not depend on what has been compiled or fingerprinted before.
    """
    return _Walk(follows_rules=False, trusts_keys=False).of(value).digest


_known: weakref.WeakKeyDictionary[jex.Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def known_as(program: jex.ClosedJaxpr, key: Fingerprint) -> None:
    """Give this very object a key. Whatever JAX derives from it is another, and is walked."""
    _known[program.jaxpr] = key


@functools.cache
def _versioned_primitives() -> frozenset[jex.Primitive]:
    packages = "jax._src", "eqsolve.runtime"
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(packages)]
    members = (member for module in modules for member in list(vars(module).values()))
    return frozenset(member for member in members if issubclass(type(member), jex.Primitive))


def _is_versioned(definition: Any) -> bool:
    package = (getattr(definition, "__module__", None) or "").partition(".")[0]
    return package in _VERSIONED and "<" not in definition.__qualname__


class _Walk:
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
        if isinstance(item, jex.Jaxpr):
            return [self._jaxpr(item), tuple(getattr(item, "consts", ()))]
        if isinstance(item, jex.ClosedJaxpr):
            return [item.jaxpr, tuple(item.consts)]
        if isinstance(item, jex.Primitive):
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

    def _jaxpr(self, jaxpr: jex.Jaxpr) -> Fingerprint:
        # Inside a rule, the key depends on where the chain of rules is cut.
        reusable = self._is_outermost and not self._open_rules
        if reusable and jaxpr in _known:
            return _known[jaxpr]
        numbering: dict[Any, int] = {}

        def atoms(group: Any) -> list[Any]:
            return [
                (repr(atom.aval), np.asarray(atom.val))
                if isinstance(atom, jex.Literal)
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
        zeros = [
            eqn.params["symbolic_zeros"] and atom.aval.dtype.kind in "biu"
            for atom in eqn.invars[eqn.params["num_consts"] :]
        ]
        try:
            rule = eqn.params["jvp_jaxpr_fun"].call_wrapped(*zeros)
        except Exception:  # a rule that cannot be traced matters only if it is used
            return object()
        alone = _Walk(follows_rules=False).of((eqn.params["call_jaxpr"], rule))
        if self._open_rules.count(alone) >= 2:
            return alone
        self._open_rules.append(alone)
        found = self.of(rule)
        self._open_rules.pop()
        return found


def _contents(array: Any) -> list[Any] | None:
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

"""A user's function, computed one entry at a time.

The function `f(x, draw)` gives a vector of the same length as `x`, such as the utilities of all
goods at one shock. If it has been traced, its program shows whether it works entry by entry. The
same program can then be run for a single entry. This file interprets such programs.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eqsolve.runtime.arrays import entry
from eqsolve.runtime.compilation.programs import (
    ENTRYWISE,
    Jaxpr,
    Literal,
    Var,
    body_of,
    eval_jaxpr,
    inputs_of,
)
from eqsolve.runtime.tracing import Traced

Scalar = Float[Array, ""]
Vector = Float[Array, "J"]


class Entries(eqx.Module):
    """Single entries of `function(x, draw)`, for a scalar draw.

    If the function works entry by entry, an entry costs a few scalar operations, and the terms that
    depend on neither argument are computed once. Otherwise each entry runs the whole function.
    """

    function: Callable[[Vector, Scalar], Vector]
    terms: tuple[Array, ...] | None  # None if the whole function must run for each entry

    @classmethod
    def of(cls, function: Callable[[Vector, Scalar], Vector]) -> Self:
        if not isinstance(function, Traced):
            return cls(function, None)
        jaxpr = function.program.value[0]
        fixed, moving, terms = _split(jaxpr, inputs_of(jaxpr)[-2:])
        *constants, x, _ = inputs_of(jaxpr)
        if not _are_entrywise(moving, x.aval.shape):
            return cls(function, None)
        prelude = jaxpr.replace(constvars=[], invars=constants, outvars=terms, eqns=fixed)
        found = eval_jaxpr(prelude, [], *function.constants)
        return cls(function, tuple(map(jnp.asarray, found)))

    @eqx.filter_jit  # so that it is traced and differentiated once for all its uses
    def at(self, index: Int[Array, ""], own: Scalar, draw: Scalar, x: Vector) -> Scalar:
        """Entry `index` of `function(x, draw)`, with entry `index` of `x` replaced by `own`."""
        if self.terms is None or not isinstance(self.function, Traced):
            return self.function(jnp.where(jnp.arange(len(x)) == index, own, x), draw)[index]
        jaxpr = self.function.program.value[0]
        _, moving, terms = _split(jaxpr, inputs_of(jaxpr)[-2:])
        known = [entry(term, index) if term.size > 1 else term.reshape(()) for term in self.terms]
        values = dict(zip([*terms, *inputs_of(jaxpr)[-2:]], [*known, own, draw]))
        return _on_scalars(moving, values, jaxpr.outvars)[0]


def is_entrywise(function: Callable[..., Vector]) -> bool:
    """Whether the program of `function(x, draw)` proves that entry j reads only entry j of `x`."""
    if not isinstance(function, Traced):
        return False
    jaxpr = function.program.value[0]
    x = inputs_of(jaxpr)[-2]
    return _are_entrywise(_split(jaxpr, [x])[1], x.aval.shape)


def _split(jaxpr: Jaxpr, arguments: list[Any]) -> tuple[list[Any], list[Any], list[Var]]:
    """The equations free of `arguments`, the other equations, and the values passed between."""
    varying = set(arguments)
    fixed, moving = [], []
    for eqn in jaxpr.eqns:
        if varying.isdisjoint(_variables(eqn.invars)):
            fixed.append(eqn)
        else:
            moving.append(eqn)
            varying.update(eqn.outvars)
    read = _variables([*(atom for eqn in moving for atom in eqn.invars), *jaxpr.outvars])
    return fixed, moving, [var for var in dict.fromkeys(read) if var not in varying]


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _are_entrywise(equations: Sequence[Any], shape: tuple[int, ...]) -> bool:
    """Whether every equation acts entry by entry on scalars, or on vectors of this shape."""

    def suits(eqn: Any) -> bool:
        if any(atom.aval.shape not in ((), (1,), shape) for atom in [*eqn.invars, *eqn.outvars]):
            return False
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            return not inner.consts and _are_entrywise(body_of(inner).eqns, shape)
        return eqn.primitive.name in ENTRYWISE or eqn.primitive.name == "broadcast_in_dim"

    return all(map(suits, equations))


def _on_scalars(equations: Sequence[Any], values: dict[Any, Any], results: Sequence[Any]) -> Any:
    """The `results` of entrywise equations, given one entry of each input in `values`."""

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in equations:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            inner = body_of(eqn.params["jaxpr"])
            found = _on_scalars(inner.eqns, dict(zip(inner.invars, operands)), inner.outvars)
        elif eqn.primitive.name == "broadcast_in_dim":
            found = operands
        else:
            found = [eqn.primitive.bind(*operands, **eqn.params)]
        values.update(zip(eqn.outvars, found))
    return list(map(read, results))

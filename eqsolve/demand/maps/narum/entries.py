"""A user's utility, computed in other shapes than the one that it was written for.

The function gives the utilities of all goods at one shock. Most such functions work entry by entry,
and their traced program then tells how to compute a single entry, or a whole table.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core as jex
from jaxtyping import Array, Float, Int

from eqsolve.core.normalizations import Scalar
from eqsolve.demand.maps.base import Goods
from eqsolve.runtime.arrays import entry
from eqsolve.runtime.compilation.programs import ENTRYWISE, inputs_of
from eqsolve.runtime.special.powers import any_log, any_power
from eqsolve.runtime.tracing import Traced

_QUICKER: dict[str, Callable[..., Array]] = {"log": any_log, "pow": any_power}


class Entries(eqx.Module):
    """`utility(delta, shock)` for a scalar shock. What depends on neither is computed once."""

    utility: Callable[[Goods, Scalar], Goods]
    terms: tuple[Array, ...] | None  # None if the whole function must run for each entry

    @classmethod
    def of(cls, utility: Callable[[Goods, Scalar], Goods]) -> Self:
        if not isinstance(utility, Traced):
            return cls(utility, None)
        jaxpr = utility.program.value[0]
        fixed, moving, terms = _split(jaxpr, inputs_of(jaxpr)[-2:])
        *constants, delta, _ = inputs_of(jaxpr)
        if not _is_entrywise(moving, delta.aval.shape):
            return cls(utility, None)
        prelude = jaxpr.replace(constvars=[], invars=constants, outvars=terms, eqns=fixed)
        found = jax.core.eval_jaxpr(prelude, [], *utility.constants)
        return cls(utility, tuple(map(jnp.asarray, found)))

    @eqx.filter_jit  # so that it is traced and differentiated once for all its uses
    def at(self, good: Int[Array, ""], own: Scalar, shock: Scalar, delta: Goods) -> Scalar:
        """The utility of `good` when its entry of `delta` is `own`."""
        if self.terms is None or not isinstance(self.utility, Traced):
            return self.utility(jnp.where(jnp.arange(len(delta)) == good, own, delta), shock)[good]
        jaxpr = self.utility.program.value[0]
        _, moving, terms = _split(jaxpr, inputs_of(jaxpr)[-2:])
        known = [entry(term, good) if term.size > 1 else term.reshape(()) for term in self.terms]
        values = dict(zip([*terms, *inputs_of(jaxpr)[-2:]], [*known, own, shock]))
        return _on_scalars(moving, values, jaxpr.outvars)[0]


def reads_own_delta(utility: Callable[..., Goods]) -> bool:
    """Whether the program of `utility(delta, shock)` shows that no good reads another's delta."""
    if not isinstance(utility, Traced):
        return False
    jaxpr = utility.program.value[0]
    delta = inputs_of(jaxpr)[-2]
    return _is_entrywise(_split(jaxpr, [delta])[1], delta.aval.shape)


def by_good(
    utility: Callable[..., Goods], delta: Goods, shocks: Float[Array, "I ..."]
) -> Float[Array, "J I"]:
    """The utilities at each shock. Under `vmap`, some terms would be laid out the other way."""
    if not isinstance(utility, Traced):
        return jax.vmap(utility, (None, 0), 1)(delta, shocks)
    jaxpr = utility.program.value[0]
    inputs = inputs_of(jaxpr)
    values = dict(zip(inputs, [*utility.constants, delta, jnp.moveaxis(shocks, 0, -1)]))
    varying = {inputs[-1]}  # these values have a last axis, for the shocks

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, jex.Literal) else values[atom]

    def as_table(atom: Any, rank: int) -> Array:
        own = jnp.asarray(read(atom), atom.aval.dtype)
        own = own if own.ndim > atom.aval.ndim else own[..., None]
        return own.reshape((1,) * (rank + 1 - own.ndim) + own.shape)

    for eqn in jaxpr.eqns:
        operands = list(dict.fromkeys(_variables(eqn.invars)))
        axes = [-1 if var in varying else None for var in operands]
        alone = jaxpr.replace(constvars=[], invars=operands, outvars=eqn.outvars, eqns=[eqn])
        run = functools.partial(jax.core.eval_jaxpr, alone, [])
        if not any(axes):
            found = run(*map(read, operands))
        elif eqn.primitive.name in ENTRYWISE and eqn.outvars[0].aval.ndim:
            tables = [as_table(atom, eqn.outvars[0].aval.ndim) for atom in eqn.invars]
            if (quicker := _QUICKER.get(eqn.primitive.name)) is not None:
                found = [quicker(*tables)]
            else:
                found = [eqn.primitive.bind(*jnp.broadcast_arrays(*tables), **eqn.params)]
        else:
            found = jax.vmap(run, axes, -1)(*map(read, operands))
        values.update(zip(eqn.outvars, found))
        varying.update(eqn.outvars * any(axes))
    return jnp.broadcast_to(as_table(jaxpr.outvars[0], 1), (len(delta), len(shocks)))


def _split(jaxpr: jex.Jaxpr, arguments: list[Any]) -> tuple[list[Any], list[Any], list[jex.Var]]:
    """The equations that read none of these, the others, and what those take from the first."""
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


def _variables(atoms: Sequence[Any]) -> list[jex.Var]:
    return [atom for atom in atoms if not isinstance(atom, jex.Literal)]


def _is_entrywise(equations: Sequence[Any], shape: tuple[int, ...]) -> bool:
    def suits(eqn: Any) -> bool:
        if any(atom.aval.shape not in ((), (1,), shape) for atom in [*eqn.invars, *eqn.outvars]):
            return False
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            return not inner.consts and _is_entrywise(inner.jaxpr.eqns, shape)
        return eqn.primitive.name in ENTRYWISE or eqn.primitive.name == "broadcast_in_dim"

    return all(map(suits, equations))


def _on_scalars(equations: Sequence[Any], values: dict[Any, Any], results: Sequence[Any]) -> Any:
    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, jex.Literal) else values[atom]

    for eqn in equations:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"].jaxpr
            found = _on_scalars(inner.eqns, dict(zip(inner.invars, operands)), inner.outvars)
        elif eqn.primitive.name == "broadcast_in_dim":
            found = operands
        else:
            found = [eqn.primitive.bind(*operands, **eqn.params)]
        values.update(zip(eqn.outvars, found))
    return list(map(read, results))

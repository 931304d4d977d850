"""A user's function with series in place of its logarithms, for a solver's steps.

On a CPU, XLA takes logarithms one number at a time, and so all that it fuses with them. The series
lose the relative accuracy of tiny results, so a solution is judged by the function as written.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core as jex
from jaxtyping import Array

from eqsolve.runtime.special.exponential import log_mean_exp, prefers_series
from eqsolve.runtime.special.powers import any_log


def _log_add_exp(u: Array, v: Array) -> Array:
    return log_mean_exp(*jnp.broadcast_arrays(u, v)) + math.log(2)


# Series for `exp` and `pow` as well would make most functions slower.
_SERIES: dict[str, Callable[..., Array]] = {
    "log": any_log,
    "log1p": lambda x: any_log(1 + x),
    "logaddexp": _log_add_exp,
}


def with_series(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def rewritten(x: Array) -> Array:
        if not prefers_series(x):
            return function(x)
        return jex.jaxpr_as_fun(_rewritten(jax.make_jaxpr(function)(x)))(x)[0]

    return rewritten


def _rewritten(closed: jex.ClosedJaxpr) -> jex.ClosedJaxpr:
    eqns = [_replaced(eqn) for eqn in closed.jaxpr.eqns]
    return jex.ClosedJaxpr(closed.jaxpr.replace(eqns=eqns), closed.consts)


def _replaced(eqn: Any) -> Any:
    if eqn.primitive.name == "jit":
        return eqn.replace(params=eqn.params | {"jaxpr": _rewritten(eqn.params["jaxpr"])})
    series = _SERIES.get(_operation(eqn))
    if series is None or not prefers_series(eqn.outvars[0].aval):
        return eqn
    (call,) = jax.make_jaxpr(jax.jit(series))(*(atom.aval for atom in eqn.invars)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _operation(eqn: Any) -> str:
    """The name of a primitive, or of one of JAX's own functions that has a derivative rule."""
    if eqn.primitive.name == "custom_jvp_call":
        source = eqn.params["call_jaxpr"].jaxpr.debug_info
        if (source.func_filename or "").startswith(jax.__path__[0]):
            return source.func_name
    return eqn.primitive.name

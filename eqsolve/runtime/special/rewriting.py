"""A user's function with series in place of its logarithms, for a solver's steps.

On a CPU, XLA computes a logarithm one number at a time, and with it every operation that it fuses
into the same loop. A series is vectorised. It loses the relative accuracy of tiny results, so the
solver takes its steps with the series and judges its solution by the function as it was written.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.runtime.compilation.programs import (
    INTERFACE_ERRORS,
    Program,
    body_of,
    run_program,
    with_constants,
)
from eqsolve.runtime.special.exponential import log_mean_exp, prefers_series, series_log
from eqsolve.runtime.special.rules import LastingRule


@LastingRule
@jax.jit
def any_log(x: Array) -> Array:
    """`jnp.log(x)` by a series, for any x: zero, a negative number, an infinity and NaN too."""
    # A very large or very small x is scaled first, or the series would overflow or underflow.
    is_huge, is_tiny = x > 2.0**900, x < 2.0**-900
    found = series_log(x * jnp.where(is_huge, 2.0**-128, jnp.where(is_tiny, 2.0**128, 1)))
    found += jnp.where(is_huge, 128.0, jnp.where(is_tiny, -128.0, 0)) * math.log(2)
    special = jnp.where(x == 0, -1.0, jnp.where(x > 0, 1.0, jnp.nan))
    is_ordinary = (x > 0) & (x < jnp.inf)
    return jnp.where(is_ordinary, found, special) / is_ordinary


@any_log.defjvp
def _any_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return any_log(*primals), tangents[0] / primals[0]


def _log_add_exp(u: Array, v: Array) -> Array:
    return log_mean_exp(*jnp.broadcast_arrays(u, v)) + math.log(2)


# Series for `exp` and `pow` as well would make most functions slower.
_SERIES: dict[str, Callable[..., Array]] = {
    "log": any_log,
    "log1p": lambda x: any_log(1 + x),
    "logaddexp": _log_add_exp,
}


def with_series(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The function with series for its logarithms, wherever that is faster and JAX allows it."""

    def rewritten(x: Array) -> Array:
        if not prefers_series(x):
            return function(x)
        try:
            return run_program(_rewritten(jax.make_jaxpr(function)(x)), x)[0]
        except INTERFACE_ERRORS:  # if the fault is the function's own, this raises it again
            return function(x)

    return rewritten


def _rewritten(program: Program) -> Program:
    jaxpr = body_of(program)
    return with_constants(jaxpr.replace(eqns=list(map(_replaced, jaxpr.eqns))), program.consts)


def _replaced(eqn: Any) -> Any:
    """The equation as a call of its series, if it has one. Nested `jit`s are searched too."""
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
        source = body_of(eqn.params["call_jaxpr"]).debug_info
        if (source.func_filename or "").startswith(jax.__path__[0]):
            return source.func_name
    return eqn.primitive.name

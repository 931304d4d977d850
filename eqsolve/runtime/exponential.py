"""Exponentials for the arrays of cells on which the solvers spend their time."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.runtime.arrays import log_range

_WORTH_COMPILING = 600  # entries of one market
# log(2) in two parts; the first ends in enough zero bits that its multiples are exact.
_LOG_2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_TAIL = 1.9082149292705877e-10
_DEGREE = 13  # the series' next term is below rounding for |x| <= log(2) / 2
_UNDERFLOW = -709.0


def prefers_series(x: Array) -> bool:
    """Whether a series, which the CPU vectorises, is worth compiling for this array."""
    return x.dtype == jnp.float64 and x.size >= _WORTH_COMPILING and jax.default_backend() == "cpu"


def bulk_exp(x: Array) -> Array:
    """`exp(x)` for `x < 709`, to rounding. In float64 on a CPU it is twice as fast as XLA's."""
    return _series_exp(x) if prefers_series(x) else jnp.exp(x)


@jax.custom_jvp
@jax.jit
def _series_exp(x: Array) -> Array:
    x = jnp.where(x < _UNDERFLOW, _UNDERFLOW, x)
    doublings = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LOG_2_HEAD - doublings * _LOG_2_TAIL
    series = jnp.full_like(x, 1 / math.factorial(_DEGREE))
    for power in reversed(range(_DEGREE)):
        series = series * rest + 1 / math.factorial(power)
    # Adding 2**52 leaves the biased exponent in the lowest bits. At the underflow it is zero.
    bits = jax.lax.bitcast_convert_type(doublings + (2.0**52 + 1023), jnp.int64)
    return series * jax.lax.bitcast_convert_type(bits << 52, jnp.float64)


@_series_exp.defjvp
def _series_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _series_exp(*primals)
    return value, value * tangents[0]


@jax.custom_jvp
def log_mean_exp(u: Array, v: Array) -> Array:
    """`log((exp(u) + exp(v)) / 2)`. Its derivatives of all orders take one exponential in all."""
    return jnp.where(u < v, v, u) + jnp.log((1 + jnp.exp(-jnp.abs(u - v))) / 2)


@log_mean_exp.defjvp
def _log_mean_exp_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    first, second = _weights(primals[0] - primals[1])
    return log_mean_exp(*primals), first * tangents[0] + second * tangents[1]


@jax.custom_jvp
def _weights(gap: Array) -> tuple[Array, Array]:
    """The logistic function at `gap` and at `-gap`, each to full relative precision."""
    odds = bulk_exp(jnp.minimum(-gap, 0.95 * log_range()))
    first = 1 / (1 + odds)
    return first, odds * first


@_weights.defjvp
def _weights_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    first, second = _weights(*primals)
    change = first * second * tangents[0]
    return (first, second), (change, -change)

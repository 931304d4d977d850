"""Exponentials and logarithms of large arrays, on which the solvers spend most of their time.

In float64 on a CPU, these are computed by series that the processor vectorises, and are right to
rounding. For small arrays, other types and other devices, they are JAX's own functions.

Where it can, a series ends in a division. XLA regards a division as costly and stores its result,
whereas it would compute a chain of products again for each use.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_WORTH_COMPILING = 600  # the fewest entries for which a series repays its compilation
# log(2) in two parts; the first ends in enough zero bits that its multiples are exact.
_LOG_2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_TAIL = 1.9082149292705877e-10
# The coefficients of P in Padé's approximant of order six, exp(r) ≈ P(r) / P(−r).
_PADE = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
SHORTEST = 32  # the same, for a vector that a solver's loop computes at every step
_UNDERFLOW = -709.0  # at or below this, the series gives zero


def prefers_series(x: Array, least: int = _WORTH_COMPILING) -> bool:
    """Whether a series, which the CPU vectorises, is worth compiling for this array."""
    return x.dtype == jnp.float64 and x.size >= least and jax.default_backend() == "cpu"


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """c₀ + c₁ x + c₂ x² + …, for the coefficients c.

    Estrin's scheme writes it as (c₀ + c₁ x) + (c₂ + c₃ x) x² + …, and repeats that in x². Unlike
    those of Horner's scheme, its products do not wait for each other.
    """
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2])]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def bulk_exp(x: Array, least: int = _WORTH_COMPILING) -> Array:
    """`exp(x)` for `x < 709`, to rounding. In float64 on a CPU it is twice as fast as XLA's."""
    return _series_exp(x) if prefers_series(x, least) else jnp.exp(x)


@jax.custom_jvp
@jax.jit
def _series_exp(x: Array) -> Array:
    """exp(x) = 2ᵏ exp(r), where k is the integer nearest to x / log 2, and r = x − k log 2.

    Then |r| <= log(2) / 2, where Padé's approximant is right to rounding.
    """
    x = jnp.where(x < _UNDERFLOW, _UNDERFLOW, x)
    doublings = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LOG_2_HEAD - doublings * _LOG_2_TAIL
    even, odd = polynomial(rest * rest, _PADE[::2]), rest * polynomial(rest * rest, _PADE[1::2])
    # Adding 2**52 leaves the biased exponent in the lowest bits. At the underflow it is zero.
    bits = jax.lax.bitcast_convert_type(doublings + (2.0**52 + 1023), jnp.int64)
    return (even + odd) * jax.lax.bitcast_convert_type(bits << 52, jnp.float64) / (even - odd)


@_series_exp.defjvp
def _series_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _series_exp(*primals)
    return value, value * tangents[0]


def bulk_log(x: Array, least: int = SHORTEST) -> Array:
    """`log(x)` for x from 1e-290 to 1e290, where no derivative will be taken.

    On a CPU, XLA's own logarithm is not vectorised.
    """
    return series_log(x) if prefers_series(x, least) else jnp.log(x)


def series_log(x: Array) -> Array:
    """log(x) = k log 2 + 2 (z + z³/3 + z⁵/5 + …), where z = (x − 2ᵏ) / (x + 2ᵏ).

    The integer k is read from the bits of x√2, so that |z| < 0.172 and ten terms are enough.
    """
    bits = jax.lax.bitcast_convert_type(x * math.sqrt(2), jnp.int64) >> 52
    doublings = jax.lax.bitcast_convert_type(bits | (0x433 << 52), jnp.float64) - (2.0**52 + 1023)
    power = jax.lax.bitcast_convert_type(bits << 52, jnp.float64)
    ratio = (x - power) / (x + power)
    series = polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(10)])
    return doublings * math.log(2) + ratio * series


@jax.custom_jvp
def log_mean_exp(u: Array, v: Array) -> Array:
    """log((exp(u) + exp(v)) / 2) = max(u, v) + log((1 + w) / 2), where w = exp(−|u − v|).

    The series is log((1 + w) / 2) = 2 (z + z³/3 + …), with z = (w − 1) / (w + 3). The derivatives
    of every order are functions of the same w, so they need no further exponential.
    """
    odds = bulk_exp(-jnp.abs(u - v))
    if not prefers_series(odds):
        return jnp.where(u < v, v, u) + jnp.log((1 + odds) / 2)
    ratio = (odds - 1) / (odds + 3)
    series = polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(16)])
    return jnp.where(u < v, v, u) + (odds - 1) * series / (odds + 3)


@log_mean_exp.defjvp
def _log_mean_exp_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    first, second = logistic_pair(primals[0] - primals[1])
    return log_mean_exp(*primals), first * tangents[0] + second * tangents[1]


@jax.custom_jvp
def logistic_pair(gap: Array) -> tuple[Array, Array]:
    """1 / (1 + exp(−gap)) and 1 / (1 + exp(gap)), each to full relative precision."""
    odds = bulk_exp(-jnp.abs(gap))
    larger = 1 / (1 + odds)
    return jnp.where(gap < 0, odds, 1) * larger, jnp.where(gap < 0, 1, odds) * larger


@logistic_pair.defjvp
def _logistic_pair_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    first, second = logistic_pair(*primals)
    change = first * second * tangents[0]
    return (first, second), (change, -change)

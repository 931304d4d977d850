"""Vectorised logarithms and powers that can stand in for JAX's inside a user's function.

On a CPU, XLA computes its own one number at a time. Unlike the series in `exponential.py`, these
accept any argument, including zero, a negative number, an infinity and NaN.
"""

import math

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from eqsolve.runtime.special.exponential import prefers_series, series_log
from eqsolve.runtime.special.rules import LastingRule


def any_log(x: Array) -> Array:
    """`jnp.log(x)`, by a series where that is faster."""
    return _any_log(x) if prefers_series(x) else jnp.log(x)


@LastingRule
@jax.jit
def _any_log(x: Array) -> Array:
    # A very large or very small x is scaled first, or the series would overflow or underflow.
    is_huge, is_tiny = x > 2.0**900, x < 2.0**-900
    found = series_log(x * jnp.where(is_huge, 2.0**-128, jnp.where(is_tiny, 2.0**128, 1)))
    found += jnp.where(is_huge, 128.0, jnp.where(is_tiny, -128.0, 0)) * math.log(2)
    special = jnp.where(x == 0, -1.0, jnp.where(x > 0, 1.0, jnp.nan))
    is_ordinary = (x > 0) & (x < jnp.inf)
    return jnp.where(is_ordinary, found, special) / is_ordinary


@_any_log.defjvp
def _any_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _any_log(*primals), tangents[0] / primals[0]


def any_power(x: Array, y: Array) -> Array:
    """`x ** y`, computed as ±exp(y log|x|) where that is faster.

    The relative error is then about the machine's epsilon times |y log|x||.
    """
    cells = jnp.broadcast_arrays(x, y)[0]
    if x.dtype != y.dtype or not prefers_series(cells):
        return jax.lax.pow(x, y)
    return _any_power(x, y)


@LastingRule
@jax.jit
def _any_power(x: Array, y: Array) -> Array:
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1, jnp.exp(y * any_log(jnp.abs(x))))
    sign = jnp.where(jnp.floor(y / 2) == y / 2, 1, jnp.where(jnp.floor(y) == y, -1, jnp.nan))
    return jnp.where(x < 0, sign * size, size)


def _any_power_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, y), (by_x, by_y), value = primals, tangents, any_power(*primals)
    # A term that does not move is left out, since its slope may not exist.
    change = jnp.zeros_like(value)
    if not isinstance(by_x, SymbolicZero):
        change += y * any_power(x, jnp.where(y == 0, 1, y - 1)) * by_x
    if not isinstance(by_y, SymbolicZero):
        change += value * any_log(jnp.where(x == 0, 1, x)) * by_y
    return value, change


_any_power.defjvp(_any_power_jvp, symbolic_zeros=True)

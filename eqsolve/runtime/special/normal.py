"""The standard normal distribution on large arrays, with short derivatives of every order."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from eqsolve.runtime.special.exponential import bulk_exp, polynomial, prefers_series

_PIVOT = 5.0
_DEGREE = 21
_MIDDLE, _HALF_WIDTH = 0.566, 0.356


@functools.cache
def _mills_series() -> np.ndarray:
    """(1 + x) × tail / density, in powers of (x − pivot) / (x + pivot).

    In that variable it is nearly a polynomial for all x >= 0 (Shepherd and Laframboise 1981).
    """

    def ratio(t: Any) -> Any:
        x = _PIVOT * (1 + t) / (1 - t)
        return (1 + x) * math.sqrt(math.pi / 2) * scipy.special.erfcx(x / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE))


@jax.custom_jvp
@jax.jit
def normal(x: Array) -> tuple[Array, Array, Array]:
    """The lower tail, the upper tail and the density, each to full relative precision."""
    size = jnp.minimum(jnp.abs(x), 40)
    density = bulk_exp(size * size / -2) * (2 * math.pi) ** -0.5
    if prefers_series(x):  # one exponential then serves all three
        series = polynomial((size - _PIVOT) / (size + _PIVOT), _mills_series().tolist())
        tail = density * series / (1 + size)
    else:
        tail = jax.lax.erfc(size * 0.5**0.5) / 2
    return jnp.where(x < 0, tail, 1 - tail), jnp.where(x < 0, 1 - tail, tail), density


@normal.defjvp
def _normal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values = normal(*primals)
    change = values[2] * tangents[0]
    return values, (change, -change, -jnp.clip(primals[0], -40, 40) * change)


def _depth(tail: Array) -> tuple[Any, Any]:
    """t = sqrt(−2 log tail), and t^(−1/2) scaled to [−1, 1] for tails from 1e-110 to one half."""
    t = jnp.sqrt(-2 * jnp.log(tail))
    return t, (1 / jnp.sqrt(t) - _MIDDLE) / _HALF_WIDTH


@functools.cache
def _quantile_series() -> np.ndarray:
    def ratio(scaled: Any) -> Any:
        t = (_MIDDLE + _HALF_WIDTH * scaled) ** -2
        return scipy.special.ndtri_exp(-t * t / 2) / t

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE + 2))


@jax.custom_jvp
def normal_quantile(level: Array) -> Array:
    """For levels of at least 1e-110. One series does the work of JAX's three."""
    t, scaled = _depth(jnp.minimum(level, 1 - level))
    series = polynomial(scaled, _quantile_series().tolist())
    return t * series / jnp.where(level < 0.5, 1, -1)  # XLA stores the result of a division


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX would differentiate its long polynomials, whose third derivatives take minutes to compile.
    x = normal_quantile(*primals)
    return x, tangents[0] * ((2 * math.pi) ** 0.5 * jnp.exp(x * x / 2))

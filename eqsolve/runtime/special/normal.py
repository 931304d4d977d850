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
    if prefers_series(x):
        # One exponential then serves all three, and one division both fractions.
        inverse = 1 / ((size + _PIVOT) * (1 + size))
        series = polynomial((size - _PIVOT) * (1 + size) * inverse, _mills_series().tolist())
        tail = density * series * (size + _PIVOT) * inverse
    else:
        tail = jax.lax.erfc(size * 0.5**0.5) / 2
    return jnp.where(x < 0, tail, 1 - tail), jnp.where(x < 0, 1 - tail, tail), density


@normal.defjvp
def _normal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values = normal(*primals)
    change = values[2] * tangents[0]
    return values, (change, -change, -jnp.clip(primals[0], -40, 40) * change)


@jax.custom_jvp
def normal_quantile(level: Array) -> Array:
    return jax.scipy.special.ndtri(level)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX would differentiate its long polynomials, whose third derivatives take minutes to compile.
    x = normal_quantile(*primals)
    return x, tangents[0] * ((2 * math.pi) ** 0.5 * jnp.exp(x * x / 2))

"""The standard normal distribution on large arrays.

Φ is its distribution function and φ its density. Each derivative is written in terms of the values,
through Φ′ = φ and φ′(x) = −x φ(x), so that derivatives of any order make short programs.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from eqsolve.runtime.special.exponential import bulk_exp, bulk_log, polynomial, prefers_series
from eqsolve.runtime.special.rules import LastingRule

_WORTH_COMPILING = 128  # entries; fewer than for `exp`, since XLA's own erfc is long too
_PIVOT = 5.0
_DEGREE = 21
_MIDDLE, _HALF_WIDTH = 5.15, 0.628


@functools.cache
def _mills_series() -> np.ndarray:
    """The coefficients of (1 + x) Φ(−x) / φ(x), in powers of t = (x − pivot) / (x + pivot).

    Φ(−x) / φ(x) is Mills's ratio. The product is nearly a polynomial in t for all x >= 0 (Shepherd
    and Laframboise 1981), which is found by interpolation at Chebyshev's points.
    """

    def ratio(t: Any) -> Any:
        x = _PIVOT * (1 + t) / (1 - t)
        return (1 + x) * math.sqrt(math.pi / 2) * scipy.special.erfcx(x / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE))


@LastingRule
@jax.jit
def normal(x: Array) -> tuple[Array, Array, Array]:
    """Φ(x), 1 − Φ(x) and φ(x), each to full relative precision."""
    size = jnp.minimum(jnp.abs(x), 40)
    density = bulk_exp(size * size / -2, _WORTH_COMPILING) * (2 * math.pi) ** -0.5
    if prefers_series(x, _WORTH_COMPILING):  # one exponential then serves all three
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


@functools.cache
def _quantile_series() -> np.ndarray:
    """The coefficients of Φ⁻¹(p) / t, where t = √(−2 log p), for p from 1e-110 to one half.

    They are those of the powers of (t − middle) / (half_width (t + middle)), which lies in [−1, 1],
    and are found by interpolation at Chebyshev's points.
    """

    def ratio(scaled: Any) -> Any:
        t = _MIDDLE * (1 + _HALF_WIDTH * scaled) / (1 - _HALF_WIDTH * scaled)
        return scipy.special.ndtri_exp(-t * t / 2) / t

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE + 9))


@LastingRule
@jax.jit
def normal_quantile(level: Array) -> Array:
    """Φ⁻¹(level), for levels from 1e-110 to just below 1. Its derivative is 1 / φ(Φ⁻¹(level)).

    One series covers the whole range, where JAX's `ndtri` computes three and picks one.
    """
    tail = jnp.where(level < 0.5, level, 1 - level)
    t = jnp.sqrt(-2 * bulk_log(tail, _WORTH_COMPILING))
    scaled = (t - _MIDDLE) / (_HALF_WIDTH * (t + _MIDDLE))
    series = polynomial(scaled, _quantile_series().tolist())
    return t * series / jnp.where(level < 0.5, 1, -1)  # XLA stores the result of a division


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX would differentiate its long polynomials, whose third derivatives take minutes to compile.
    x = normal_quantile(*primals)
    return x, tangents[0] * (2 * math.pi) ** 0.5 * bulk_exp(x * x / 2, _WORTH_COMPILING)

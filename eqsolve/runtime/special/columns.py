"""Reductions in forms that XLA compiles well."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.runtime.arrays import item
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.special.rules import LastingRule

_MOST_ROWS = 32  # beyond, XLA's CPU backend reduces by windows, several times as slowly
_MOST_BANDS = 8


def _in_bands(values: Array, reduce: Callable[..., Array], join: Callable[..., Array]) -> Array:
    bands = -(-len(values) // _MOST_ROWS)
    if not 1 < bands <= _MOST_BANDS:
        return reduce(values, 0)
    return functools.reduce(join, (reduce(band, 0) for band in jnp.array_split(values, bands)))


def column_sums(values: Array) -> Array:
    return _in_bands(values, jnp.sum, jnp.add)


def column_maxima(values: Array) -> Array:
    """As `quick_max`."""
    if len(values) <= _MOST_ROWS or not runs_natively():
        return _in_bands(values, quick_max, jnp.maximum)

    def by_rows(values: Array) -> Array:
        def larger(row: Array, best: Array) -> Array:
            return jnp.where(item(values, row) > best, item(values, row), best)

        return jax.lax.fori_loop(0, len(values), larger, jnp.full_like(values[0], -jnp.inf))

    return natively(by_rows, jax.lax.stop_gradient(values))


@LastingRule
def column_products(values: Array) -> Array:
    """Of positive numbers."""
    return _in_bands(values, jnp.prod, jnp.multiply)


@column_products.defjvp
def _products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule allows for zeros, and is many times as long.
    product = column_products(*primals)
    return product, product * column_sums(tangents[0] / primals[0])


def quick_max(values: Array, axis: int) -> Array:
    """With no derivative, and no care for NaN, which costs `max` five instructions in six."""
    lowest, values = np.array(-np.inf, values.dtype), jax.lax.stop_gradient(values)
    return jax.lax.reduce(values, lowest, lambda a, b: jax.lax.select(a > b, a, b), (axis,))


def ones_like(positive: Array) -> Array:
    """Ones to sum with. On a CPU a product is faster than `sum`, unless XLA sees a constant."""
    return jnp.sign(positive)

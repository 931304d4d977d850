"""Sums, products and maxima down the columns of an array, in forms that XLA compiles well."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.runtime.arrays import item
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.special.rules import LastingRule

_MOST_ROWS = 32  # on a CPU, XLA reduces a longer axis by windows, several times as slowly
_MOST_BANDS = 8


def _in_bands(values: Array, reduce: Callable[..., Array], join: Callable[..., Array]) -> Array:
    """`reduce(values, 0)`, taken over a few short bands of rows whose results are then joined."""
    bands = -(-len(values) // _MOST_ROWS)
    if not 1 < bands <= _MOST_BANDS:
        return reduce(values, 0)
    return functools.reduce(join, (reduce(band, 0) for band in jnp.array_split(values, bands)))


def column_sums(values: Array) -> Array:
    """`values.sum(0)`."""
    return _in_bands(values, jnp.sum, jnp.add)


def column_maxima(values: Array) -> Array:
    """`values.max(0)`, with no derivative. A NaN among the values may be passed over."""
    if len(values) <= _MOST_ROWS or not runs_natively():
        return _in_bands(values, quick_max, jnp.maximum)

    def by_rows(values: Array) -> Array:
        def larger(row: Array, best: Array) -> Array:
            return jnp.where(item(values, row) > best, item(values, row), best)

        return jax.lax.fori_loop(0, len(values), larger, jnp.full_like(values[0], -jnp.inf))

    return natively(by_rows, jax.lax.stop_gradient(values))


@LastingRule
def column_products(values: Array) -> Array:
    """`values.prod(0)` for positive values. Its derivative is d(∏ x) = ∏ x · Σ dx / x."""
    return _in_bands(values, jnp.prod, jnp.multiply)


@column_products.defjvp
def _products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule allows for zeros, and is many times as long.
    product = column_products(*primals)
    return product, product * column_sums(tangents[0] / primals[0])


def quick_max(values: Array, axis: int) -> Array:
    """`values.max(axis)`, with no derivative. A NaN among the values may be passed over.

    JAX's own maximum spends five instructions in six on propagating NaN.
    """
    lowest, values = np.array(-np.inf, values.dtype), jax.lax.stop_gradient(values)
    return jax.lax.reduce(values, lowest, lambda a, b: jax.lax.select(a > b, a, b), (axis,))


def ones_like(positive: Array) -> Array:
    """Ones in the shape of a positive array, for summing a matrix by multiplying it with them.

    On a CPU that product is faster than `sum`, but only if XLA cannot see that the ones are
    constant. So they are computed as the signs of the array.
    """
    return jnp.sign(positive)

"""Sums, products and maxima of an array, in forms that XLA compiles well."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.runtime.arrays import item
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.special.rules import LastingRule

_MOST_ROWS = 32  # on a CPU, XLA reduces a longer axis by windows, several times as slowly


def column_maxima(values: Array) -> Array:
    """`values.max(0)`, with no derivative. A NaN among the values may be passed over."""
    if len(values) <= _MOST_ROWS or not runs_natively():
        return quick_max(values, 0)

    def by_rows(values: Array) -> Array:
        def larger(row: Array, best: Array) -> Array:
            return jnp.where(item(values, row) > best, item(values, row), best)

        return jax.lax.fori_loop(0, len(values), larger, jnp.full_like(values[0], -jnp.inf))

    return natively(by_rows, jax.lax.stop_gradient(values))


@LastingRule
def column_products(values: Array) -> Array:
    """`values.prod(0)` for positive values. Its derivative is d(∏ x) = ∏ x · Σ dx / x."""
    return values.prod(0)


@column_products.defjvp
def _products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule allows for zeros, and is many times as long.
    product = column_products(*primals)
    return product, product * (tangents[0] / primals[0]).sum(0)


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

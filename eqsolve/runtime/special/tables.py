"""The odds of a softmax and thin products of matrices, in forms that XLA compiles well."""

import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.runtime.special.columns import column_maxima, ones_like, quick_max
from eqsolve.runtime.special.exponential import bulk_exp

_WORTH_A_SERIES = 400  # entries; short rows leave XLA's own exponential partly unvectorised
# A few terms take less time one by one than the matrix routine does, and in a small table more do.
_FEW_TERMS, _FEW_TERMS_IF_SMALL, _SMALL = 5, 8, 4000


def odds_in_rows(
    values: Float[Array, "m n"], counted: Bool[Array, "..."]
) -> tuple[Float[Array, "m n"], Float[Array, "m"]]:
    """`exp(values − top)` and `top`, each row's largest value. Entries not `counted` give zero."""
    values = jnp.where(counted, values, -jnp.inf)
    top = quick_max(values, 1)
    return bulk_exp(values - top[:, None], _WORTH_A_SERIES), top


def odds_in_columns(
    values: Float[Array, "m n"], counted: Bool[Array, "m"]
) -> tuple[Float[Array, "m n"], Float[Array, "n"]]:
    """`exp(values − top)` for `top` each column's largest value, and one over each column's sum.

    Rows that are not `counted` give zero. A CPU vectorises along the last axis only, so this is
    quicker than `odds_in_rows` for many softmaxes of a few entries each.
    """
    values = jnp.where(counted[:, None], values, -jnp.inf)
    odds = bulk_exp(values - column_maxima(values))
    return odds, 1 / (ones_like(1.0 + counted).astype(odds.dtype) @ odds)


def thin_product(left: Float[Array, "m k"], right: Float[Array, "n k"]) -> Float[Array, "m n"]:
    """`left @ right.T`, for a `k` that is often small."""
    is_small = len(left) * len(right) <= _SMALL
    if right.shape[1] > (_FEW_TERMS_IF_SMALL if is_small else _FEW_TERMS):
        return left @ right.T
    return functools.reduce(operator.add, (a[:, None] * b for a, b in zip(left.T, right.T)))

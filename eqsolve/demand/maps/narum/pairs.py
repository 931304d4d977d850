"""Which good leads which, along a grid of one scalar shock."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.demand.maps.base import Available
from eqsolve.demand.maps.narum.base import Table
from eqsolve.runtime.arrays import item, limits
from eqsolve.runtime.control import small_fori

Pairs = Bool[Array, "J J"]
BODY = slice(4, 13)  # of the grid. Overflow in the far tails does no harm, but a NaN here does


def distinct_pairs(available: Available) -> Bool[Array, "J J"]:
    return available[:, None] & available & ~jnp.eye(len(available), dtype=bool)


def rounding(utilities: Array) -> Array:
    return 8 * limits().eps * jnp.abs(utilities)


def bits_ahead(table: Table) -> Int[Array, "J J"]:
    """A bit for each point of the grid at which a good leads another by more than rounding."""
    floors = table - jnp.where(jnp.isinf(table), 0, rounding(table))

    def with_point(point: Array, ahead: Array) -> Array:
        return 2 * ahead + (item(floors[::-1], point)[:, None] > item(table[::-1], point))

    none = jnp.zeros((table.shape[1],) * 2, jnp.int32)
    return small_fori(0, len(table), with_point, none)


def precedes(first: Array, second: Array) -> Array:
    """Whether every bit of `first` is below the lowest of `second`."""
    return first < (second & -second)


def recrosses(ahead: Int[Array, "J J"]) -> Pairs:
    """The pairs in which the lead changes hands more than once."""
    behind = ahead.T
    return (ahead > 0) & (behind > 0) & ~precedes(behind, ahead) & ~precedes(ahead, behind)


def is_unclear(table: Table, ahead: Int[Array, "J J"], available: Available) -> Bool[Array, ""]:
    is_undefined = jnp.any(available & jnp.isnan(table[BODY])) & (available.sum() > 1)
    return is_undefined | jnp.any(distinct_pairs(available) & recrosses(ahead))


def neighbours(ranks: Int[Array, "J"], wins: Available) -> tuple[Array, Array]:
    """The winners of the next lower and the next higher rank; the good itself if there is none."""
    size = len(ranks)
    goods = jnp.arange(size, dtype=ranks.dtype)
    holders = jnp.full_like(goods, size).at[jnp.where(wins, ranks, size)].min(goods, mode="drop")
    lower = jnp.append(-1, jax.lax.cummax(jnp.where(holders < size, goods, -1))[:-1])[ranks]
    higher = jax.lax.cummin(jnp.where(holders < size, goods, size), reverse=True)
    higher = jnp.append(higher[1:], size)[ranks]
    return (
        jnp.where(wins & (lower >= 0), holders[lower], goods),
        jnp.where(wins & (higher < size), holders[higher], goods),
    )

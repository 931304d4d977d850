"""Which good leads which, along a grid of one scalar shock.

For each ordered pair of goods, an integer has a bit for each point of the grid, with the lowest bit
for the lowest shock. The bit is set if the first good leads the second there. Two utilities cross
once if all the bits of one order lie below all those of the other.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.demand.maps.base import Available
from eqsolve.demand.maps.narum.base import GridUtilities
from eqsolve.runtime.arrays import item, limits
from eqsolve.runtime.control import small_fori

Pairs = Bool[Array, "J J"]
CENTRAL = slice(4, 13)  # of the grid. A NaN in the far tails does no harm, but one here does


def distinct_pairs(available: Available) -> Bool[Array, "J J"]:
    """Which pairs are of two different goods that are both available."""
    return available[:, None] & available & ~jnp.eye(len(available), dtype=bool)


def rounding(utilities: Array) -> Array:
    """The gap between utilities of this size that could be rounding alone."""
    return 8 * limits().eps * jnp.abs(utilities)


def lead_bits(table: GridUtilities) -> Int[Array, "J J"]:
    """For goods j and k, a bit for each point at which j leads k by more than rounding."""
    floors = table - jnp.where(jnp.isinf(table), 0, rounding(table))

    def with_point(point: Array, ahead: Array) -> Array:
        return 2 * ahead + (item(floors[::-1], point)[:, None] > item(table[::-1], point))

    none = jnp.zeros((table.shape[1],) * 2, jnp.int32)
    return small_fori(0, len(table), with_point, none)


def precedes(first: Array, second: Array) -> Array:
    """Whether every bit of `first` is below the lowest of `second`."""
    return first < (second & -second)


def crosses_twice(ahead: Int[Array, "J J"]) -> Pairs:
    """The pairs in which the lead changes hands more than once, given their `lead_bits`."""
    behind = ahead.T
    return (ahead > 0) & (behind > 0) & ~precedes(behind, ahead) & ~precedes(ahead, behind)


def is_ill_defined(
    table: GridUtilities, ahead: Int[Array, "J J"], available: Available
) -> Bool[Array, ""]:
    """Whether a utility is NaN at a central shock, or two utilities cross more than once."""
    is_undefined = jnp.any(available & jnp.isnan(table[CENTRAL])) & (available.sum() > 1)
    return is_undefined | jnp.any(distinct_pairs(available) & crosses_twice(ahead))


def neighbours(ranks: Int[Array, "J"], wins: Available) -> tuple[Array, Array]:
    """For each good that `wins`, the winners of the next lower and the next higher rank.

    Where there is no such winner, and for a good that does not win, the good itself is given.
    """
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

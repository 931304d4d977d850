"""Where to cut the axis of utility into panels, so that they suit goods of any scale.

The table holds each good's utility at a grid of its quantiles. The best utility is never below the
*floor*, which is the highest of the goods' lowest entries. The entries above the floor are pooled
and sorted, and the edges are evenly spaced in their ranks. A few entries are added as edges of
their own.

So each edge lies between two entries of the table. Those are chosen without derivatives, which then
pass through one look-up and no sorting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqsolve.demand.maps.base import Available
from eqsolve.demand.maps.narum.base import GridUtilities

Edges = Float[Array, "P+1"]
Places = Int[Array, "P+1"]  # in the flattened table
_FEW = 12  # goods; among more, the best goods' own quantiles could fall in too few panels


class _Cuts(NamedTuple):
    """Each edge, as an interpolation between two entries of the flattened table."""

    low: Places
    high: Places
    part: Edges  # of the way from the entry `low` to the entry `high`
    part_slope: Edges  # the derivative of `part` in the number of entries under the floor


def edges_of(table: GridUtilities, available: Available, panels: int, may_jump: bool) -> Edges:
    """The increasing edges of at least `panels` panels. Each column of `table` must rise."""
    fixed, goods = jax.lax.stop_gradient(table), table.shape[1]
    floor = jnp.where(available, fixed[0], -jnp.inf).argmax()
    rows_under = jnp.sum(fixed[1:-1] <= fixed[0, floor], 0)
    under = rows_under * goods + np.arange(goods)

    def skipped(floor: Array, below: Array, above: Array) -> Array:
        """The number of entries under the floor, with fractions so that it is continuous."""
        is_inside = available & (above > floor)
        part = jnp.where(is_inside, floor - below, 1) / jnp.where(is_inside, above - below, 1)
        return jnp.where(available, rows_under + part, len(table)).sum()

    count = skipped(*(fixed.ravel()[own] for own in (floor, under, under + goods)))
    places = jnp.arange(table.size).reshape(table.shape)
    places = jnp.where(available & (fixed > fixed[0, floor]), places, floor)
    cuts = _cuts(fixed.ravel(), places, count, panels, may_jump)
    wanted = cuts.low, cuts.high, floor[None], under, under + goods
    found = table.ravel().at[jnp.concatenate(wanted)].get(mode="promise_in_bounds")
    low, high, *around = jnp.split(found, np.cumsum([len(own) for own in wanted[:-1]]))
    return low + (cuts.part + cuts.part_slope * (skipped(*around) - count)) * (high - low)


def _cuts(flat: Array, places: Array, skipped: Array, panels: int, may_jump: bool) -> _Cuts:
    """The edges, given the `flat` table and the number of its entries that are `skipped`.

    `places` numbers the entries, with the floor's number in place of each entry that does not
    count.
    """
    raised, goods = flat[places], places.shape[1]
    ordered = jax.lax.sort((raised.ravel(), places.ravel()), num_keys=1)[1]
    shares = np.linspace(0, 1, panels + 1, dtype=flat.dtype)[1:]
    position = skipped + shares * (len(flat) - 1 - skipped)
    index = jnp.minimum(jnp.floor(position).astype(int), len(flat) - 2)
    entries = [ordered[:1]]
    if goods > _FEW:
        best = raised.argmax(1, keepdims=True)
        second = jnp.where(jnp.arange(goods) == best, -jnp.inf, raised).argmax(1, keepdims=True)
        entries += [jnp.take_along_axis(places, own, 1)[:, 0] for own in (best, second)]
    if may_jump or goods <= _FEW:
        entries.append(places[-1])  # a jump in a density must be an edge
    low, high = (jnp.concatenate([ordered[index + step], *entries]) for step in (0, 1))
    part, part_slope = (
        jnp.pad(own, (0, len(low) - panels)) for own in (position - index, 1 - shares)
    )
    levels = flat[low] + part * (flat[high] - flat[low])
    return _Cuts(*jax.lax.sort((levels, low, high, part, part_slope), num_keys=1)[1:])

"""Where to cut the utility axis into panels: at the goods' own quantiles, so at every scale.

Each edge lies between two entries of the table of quantiles. These are chosen without derivatives,
which then pass through one look-up and no sorting.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqsolve.demand.maps.base import Available
from eqsolve.demand.maps.narum.base import Table

Edges = Float[Array, "P+1"]
Places = Int[Array, "P+1"]  # in the flattened table
_FEW = 12  # goods; among more, the leaders' own quantiles could fall in too few panels


class _Cuts(NamedTuple):
    low: Places
    high: Places
    part: Edges  # of the way from one to the other
    drift: Edges  # how that moves with the number of entries under the floor


def edges_of(table: Table, available: Available, panels: int, may_jump: bool) -> Edges:
    """`table` rises along the grid."""
    fixed, goods = jax.lax.stop_gradient(table), table.shape[1]
    # No winner lies below the highest of the goods' lowest utilities.
    floor = jnp.where(available, fixed[0], -jnp.inf).argmax()
    sunk = jnp.sum(fixed[1:-1] <= fixed[0, floor], 0)
    under = sunk * goods + np.arange(goods)

    def skipped(floor: Array, below: Array, above: Array) -> Array:
        """The entries under the floor, in fractions, so that the edges move continuously."""
        is_inside = available & (above > floor)
        part = jnp.where(is_inside, floor - below, 1) / jnp.where(is_inside, above - below, 1)
        return jnp.where(available, sunk + part, len(table)).sum()

    count = skipped(*(fixed.ravel()[own] for own in (floor, under, under + goods)))
    places = jnp.arange(table.size).reshape(table.shape)
    places = jnp.where(available & (fixed > fixed[0, floor]), places, floor)
    cuts = _cuts(fixed.ravel(), places, count, panels, may_jump)
    wanted = cuts.low, cuts.high, floor[None], under, under + goods
    found = table.ravel().at[jnp.concatenate(wanted)].get(mode="promise_in_bounds")
    low, high, *around = jnp.split(found, np.cumsum([len(own) for own in wanted[:-1]]))
    return low + (cuts.part + cuts.drift * (skipped(*around) - count)) * (high - low)


def _cuts(flat: Array, places: Array, skipped: Array, panels: int, may_jump: bool) -> _Cuts:
    """`places` has the floor's in place of each entry that does not count."""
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
    part, drift = (jnp.pad(own, (0, len(low) - panels)) for own in (position - index, 1 - shares))
    levels = flat[low] + part * (flat[high] - flat[low])
    return _Cuts(*jax.lax.sort((levels, low, high, part, drift), num_keys=1)[1:])

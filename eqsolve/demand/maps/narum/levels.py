"""The levels of utility over which independent shocks are integrated, and the shocks there.

The goods come first in every array, so that a few of them still leave long rows to vectorise.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.core.roots import Separable, bracketed_roots
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.narum.base import Table, Utility

Edges = Float[Array, "P+1"]
_FEW = 12  # goods; among more, the leaders' own quantiles could fall in too few panels


def panel_edges(table: Table, available: Available, panels: int, may_jump: bool) -> Edges:
    """`table` rises along the grid."""
    # No winner lies below the highest of the goods' lowest utilities.
    floor = jnp.max(jnp.where(available, table[0], -jnp.inf))
    # The entries under the floor are counted in fractions, so that the edges move continuously.
    steps = jnp.diff(table, axis=0)
    sunk = jnp.clip((floor - table[:-1]) / jnp.where(steps > 0, steps, 1), 0, 1)
    skipped = jnp.sum(jnp.where(available, sunk.sum(0), len(table)))
    table = jnp.where(available & (table > floor), table, floor)
    ordered = jnp.sort(table.ravel())
    position = skipped + np.linspace(0, 1, panels + 1, dtype=table.dtype) * (
        table.size - 1 - skipped
    )
    index = jnp.minimum(jnp.floor(position).astype(int), table.size - 2)
    edges = ordered[index] + (position - index) * (ordered[index + 1] - ordered[index])
    parts = [floor[None], edges[1:]]
    if table.shape[1] > _FEW:
        is_best = jnp.arange(table.shape[1]) == table.argmax(1)[:, None]
        parts += [table.max(1), jnp.where(is_best, floor, table).max(1)]
    if may_jump or table.shape[1] <= _FEW:
        parts.append(table[-1])  # a jump in a density must be an edge
    return jnp.sort(jnp.concatenate(parts))


class Reaches(Separable):
    """The shocks at which each good's utility equals each level.

    A utility that falls in its shock is solved for the negative of the shock.
    """

    utility: Utility
    delta: Goods
    sign: Float[Array, "J 1"]
    levels: Float[Array, "L"]

    def utilities(self, delta: Goods, x: Float[Array, "J L"]) -> Float[Array, "J L"]:
        return jax.vmap(self.utility, (None, 1), 1)(delta, self.sign * x)

    def equations(self, x: Float[Array, "J L"]) -> Float[Array, "J L"]:
        return self.utilities(self.delta, x) - self.levels


class Ladder(NamedTuple):
    """Known points of each good's utility, which rises along them. They need no derivatives."""

    shocks: Float[Array, "J K"]
    utilities: Float[Array, "J K"]

    def covers(self, levels: Float[Array, "L"], available: Available) -> Bool[Array, "J L"]:
        return available[:, None] & (levels < self.utilities[:, -1:])

    def roots(self, reaches: Reaches, inside: Bool[Array, "J L"]) -> Float[Array, "J L"]:
        """At any levels, between the two points that a search finds for each."""
        levels = jax.lax.stop_gradient(reaches.levels)
        cell = jnp.sum(self.utilities.T[1:-1, :, None] <= levels, 0, dtype=jnp.int32)
        low, high, below, above = (
            jnp.take_along_axis(own, cell + step, 1, mode="promise_in_bounds")
            for own in self
            for step in (0, 1)
        )
        guess = low + (high - low) * (levels - below) / (above - below)
        return self._between(reaches, inside, (low, high, guess))

    def _between(self, reaches: Reaches, inside: Array, points: tuple[Array, ...]) -> Array:
        median = self.shocks[:, 8, None]  # where a utility and its derivatives are surely finite
        return bracketed_roots(reaches, *(jnp.where(inside, own, median) for own in points))

    def at(self, reaches: Reaches, shocks: Float[Array, "J L"], inside: Array) -> Self:
        """The ladder whose points are these roots."""
        found = type(self)(
            jnp.where(inside, shocks, self.shocks[:, -1:]),
            jnp.where(inside, reaches.levels, self.utilities[:, -1:]),
        )
        return jax.lax.stop_gradient(found)

    def roots_in_panels(
        self, reaches: Reaches, inside: Bool[Array, "J L"], safe: "Ladder"
    ) -> Float[Array, "J L"]:
        """At levels that run through this ladder's steps in turn, from Hermite's cubic on each."""
        fixed, size = jax.lax.stop_gradient(reaches), len(self.shocks)
        slopes = jax.jvp(
            lambda x: fixed.utilities(fixed.delta, x), (self.shocks,), (jnp.ones_like(self.shocks),)
        )[1][:, None]
        shocks, utilities = self.shocks[:, None], self.utilities[:, None]
        width, rise = jnp.diff(shocks), jnp.diff(utilities)
        first, last = (rise / own - width for own in (slopes[..., :-1], slopes[..., 1:]))
        part = (fixed.levels.reshape(-1, width.shape[-1]) - utilities[..., :-1]) * (1 / rise)
        guess = shocks[..., :-1] + part * (width + (1 - part) * (first - part * (first + last)))
        points = jnp.broadcast_arrays(shocks[..., :-1], shocks[..., 1:], guess)
        return safe._between(reaches, inside, tuple(own.reshape(size, -1) for own in points))


def legendre(order: int, edges: Edges) -> tuple[Float[Array, "order P"], Float[Array, "order 1"]]:
    """Gauss and Legendre's levels in each panel, and their relative weights."""
    points, weights = (
        part.astype(edges.dtype)[:, None] for part in np.polynomial.legendre.leggauss(order)
    )
    return edges[:-1] + jnp.diff(edges) * ((points + 1) / 2), jnp.asarray(weights)

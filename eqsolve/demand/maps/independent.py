"""Shares under one independent shock per good.

With G_k the distribution of good k's utility and H their product, good j's share is the integral
of H d(log G_j). The utility axis is cut into panels at the goods' own quantiles, which adapts it
to every scale. A panel's total mass is known exactly from H; quadrature only divides it.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.core.roots import Separable, bracketed_roots
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.distributions import Distribution, as_distribution
from eqsolve.demand.maps.narum import Shocks, Utility
from eqsolve.runtime.arrays import limits, working_dtype
from eqsolve.runtime.errors import check_count, listing

_ORDER = 6  # Gauss–Legendre nodes in a panel
Table = Float[Array, "grid J"]


class _Reaches(Separable):
    """The shocks at which each good's utility equals each level."""

    utility: Utility
    delta: Goods
    levels: Float[Array, "L"]

    def equations(self, x: Float[Array, "L J"]) -> Float[Array, "L J"]:
        return jax.vmap(self.utility, (None, 0))(self.delta, x) - self.levels[:, None]


class Independent(Shocks):
    """One shock per good, independent, each with distribution `dist`, and no logit error.

    `utility` receives a vector of shocks, and each good's utility is strictly monotone in its
    own. `dist` is "normal", "gumbel", "logistic", "laplace", "lognormal", "exponential" or
    "uniform", or an object with JAX functions `cdf` and `icdf`. More `panels` are more accurate.
    """

    dist: Distribution
    panels: int = eqx.field(static=True)

    def __init__(self, dist: Any = "normal", *, panels: int = 48) -> None:
        check_count("panels", panels, least=4)
        self.dist, self.panels = as_distribution(dist), panels

    def typical(self, size: int) -> Array:
        return jnp.repeat(self.dist.grid()[6:11, None], size, axis=1)

    def nodes_per_good(self) -> int:
        return 10 * self.panels * _ORDER

    def checked(self) -> Self:
        return type(self)(self.dist.checked(), panels=self.panels)

    def refined(self) -> Self:
        return type(self)(self.dist, panels=2 * self.panels)

    def _table(self, utility: Utility, delta: Goods) -> Table:
        return jax.vmap(lambda shock: utility(delta, jnp.full_like(delta, shock)))(self.dist.grid())

    def _edges(self, table: Table, available: Available) -> Float[Array, "edges"]:
        # No winner lies below the highest of the goods' lowest utilities.
        floor = jnp.max(jnp.where(available, table[0], -jnp.inf))
        table = jnp.where(available & (table > floor), table, floor)
        ordered = jnp.sort(table.ravel())
        # The ranks depend on the choice set alone, so that the edges move continuously.
        skipped = jnp.sum(~available) * len(table) + jnp.sum(available) - 1
        position = skipped + jnp.linspace(0, 1, self.panels + 1) * (table.size - 1 - skipped)
        index = jnp.minimum(jnp.floor(position).astype(int), table.size - 2)
        edges = ordered[index] + (position - index) * (ordered[index + 1] - ordered[index])
        # A bounded shock's density jumps at the top of its range, so that must be an edge.
        return jnp.sort(jnp.concatenate([edges, table[-1]]))

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        grid, table = self.dist.grid(), self._table(utility, delta)
        rising = table[-1] > table[0]
        table = jnp.where(rising, table, table[::-1])
        edges = self._edges(table, available)
        points, weights = (
            part.astype(delta.dtype) for part in np.polynomial.legendre.leggauss(_ORDER)
        )
        inner = edges[:-1, None] + jnp.diff(edges)[:, None] * (points + 1) / 2
        levels = jnp.concatenate([edges, inner.ravel()])

        fixed_table, fixed_levels = jax.lax.stop_gradient((table, levels[:, None]))
        inside = available & (fixed_levels < fixed_table[-1])
        cell = jnp.clip(jnp.sum(fixed_table[:, None] <= fixed_levels, 0) - 1, 0, len(grid) - 2)
        below, above = (jnp.take_along_axis(fixed_table, cell + step, 0) for step in (0, 1))
        # A utility that falls in its shock is solved for the negative of the shock.
        sign = jnp.where(rising, 1, -1).astype(delta.dtype)
        low, high = (jnp.where(rising, grid[cell + k], -grid[::-1][cell + k]) for k in (0, 1))
        guess = low + (high - low) * (fixed_levels - below) / (above - below)
        reaches = _Reaches(jax.tree_util.Partial(_signed, utility, sign), delta, levels)
        middle = sign * grid[8]
        shocks = bracketed_roots(
            reaches, jnp.where(inside, low, middle), jnp.where(inside, high, middle), guess
        )

        def log_cdf(x: Array) -> Array:
            return jnp.where(inside, self.dist.log_cdf(sign * x, rising), 0)

        logs, density = jax.jvp(log_cdf, (shocks,), (jnp.ones_like(shocks),))
        hazards = reaches.solve_linearized(shocks, density)[len(edges) :].reshape(*inner.shape, -1)
        at_edges, at_nodes = jnp.split(logs.sum(1), [len(edges)])
        masses = -jnp.exp(at_edges[1:]) * jnp.expm1(at_edges[:-1] - at_edges[1:])
        heights = weights * jnp.exp(at_nodes.reshape(inner.shape) - at_edges[1:, None])
        parts = jnp.einsum("pn,pnj->pj", heights, hazards)
        totals = parts.sum(1)
        usable = totals > limits().tiny ** 0.25
        shares = jnp.where(usable, masses / jnp.where(usable, totals, 1), 0) @ parts
        return shares / jnp.where(jnp.all(_monotone(table) | ~available), shares.sum(), jnp.nan)

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        tables = [
            self._table(utility, jnp.full(len(available), level, working_dtype()))
            for level in (0.0, 0.5)
        ]
        bad = available & ~np.asarray(_monotone(tables[0]) | _monotone(tables[1]))
        if not bad.any():
            return []
        return [
            f"With Independent shocks, each utility must be finite and strictly monotone in its "
            f"own shock, and that fails for goods {listing(np.flatnonzero(bad))}. Use eq.Draws "
            "for other utilities."
        ]


def _signed(utility: Utility, sign: Goods, delta: Goods, shock: Goods) -> Goods:
    return utility(delta, sign * shock)


def _monotone(table: Table) -> Bool[Array, "J"]:
    steps = jnp.diff(table, axis=0) * jnp.sign(table[-1] - table[0])
    return jnp.all(steps >= 0, 0) & jnp.any(steps > 0, 0) & jnp.all(jnp.isfinite(table), 0)

"""Shares under one independent shock per good.

With G_k the distribution of good k's utility and H their product, good j's share is the integral
of H d(log G_j). The utility axis is cut into panels at the goods' own quantiles, which adapts it
to every scale. A panel's total mass is known exactly from H; quadrature only divides it.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.demand.maps.base import (
    Available,
    Choices,
    Consumers,
    Goods,
    Slopes,
    as_weights,
    from_links,
    in_pieces,
    weight_faults,
    weights_in_range,
)
from eqsolve.demand.maps.distributions import Distribution, as_distribution
from eqsolve.demand.maps.narum.base import Shocks, Table, Utility, in_words, undefined_faults
from eqsolve.demand.maps.narum.levels import Ladder, Reaches, legendre, panel_edges
from eqsolve.runtime.arrays import as_array, limits, working_dtype
from eqsolve.runtime.errors import InputError, check_count, listing
from eqsolve.runtime.special.columns import column_products, column_sums

_ORDER = 6  # Gauss–Legendre nodes in a panel


class _Panels(NamedTuple):
    """The shares are `hazards @ weights`, over the nodes of all the panels."""

    weights: Float[Array, "L"]
    hazards: Float[Array, "J L"]  # the derivative of log G in the level
    pulls: Float[Array, "J L"]  # minus that in the good's delta


class Independent(Shocks):
    """One shock per good, independent, each with distribution `dist`, and no logit error.

    `utility` receives a vector of shocks, and each good's utility is strictly monotone in its
    own. `dist` is "normal", "gumbel", "logistic", "laplace", "lognormal", "exponential" or
    "uniform", or an object with JAX functions `cdf` and `icdf`. More `panels` are more accurate.

    For random tastes as well, give `nodes` and `weights` as in `Draws`. The function is then
    `utility(delta, shock, taste)`, where `taste` is one row of `nodes`.
    """

    dist: Distribution
    nodes: Float[Array, "I ..."] | None
    weights: Consumers | None
    panels: int = eqx.field(static=True)
    has_rough_slopes: ClassVar[bool] = True

    def __init__(
        self,
        dist: Any = "normal",
        nodes: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        panels: int = 48,
    ) -> None:
        check_count("panels", panels, least=4)
        self.dist, self.panels = as_distribution(dist), panels
        self.nodes = None if nodes is None else as_array(nodes, "nodes")
        if self.nodes is None and weights is not None:
            raise InputError("weights go with nodes=; pass both or neither.")
        if self.nodes is not None and not (self.nodes.ndim and len(self.nodes)):
            raise InputError("nodes must have one row for each consumer's tastes.")
        self.weights = None if self.nodes is None else as_weights(weights, len(self.nodes))

    @property
    def matrices(self) -> int:  # type: ignore[override]
        return 40 * _ORDER * self.dist.may_jump

    def typical(self, size: int) -> tuple[Array, ...]:
        shocks = jnp.repeat(self.dist.grid()[6:11, None], size, axis=1)
        if self.nodes is None:
            return (shocks,)
        return shocks, self.nodes[np.linspace(0, len(self.nodes) - 1, len(shocks)).astype(int)]

    def consumers(self) -> Consumers | None:
        return self.weights

    def kept(self) -> Float[Array, "I ..."] | None:
        return self.nodes

    def by_consumer(self, utility: Utility, delta: Goods, available: Available) -> Choices:
        if self.nodes is None:
            return super().by_consumer(utility, delta, available)

        def given(taste: Array) -> Goods:
            own = jax.tree_util.Partial(_with_taste, utility, taste)
            panels = self._panels(own, delta, available)
            return panels.hazards @ panels.weights

        return jax.lax.map(jax.checkpoint(given, prevent_cse=False), self.nodes)

    def nodes_per_good(self) -> int:
        return 10 * self.panels * _ORDER

    def checked(self) -> Self:
        return type(self)(self.dist.checked(), self.nodes, self.weights, panels=self.panels)

    def refined(self) -> Self:
        return type(self)(self.dist, self.nodes, self.weights, panels=2 * self.panels)

    def _table(self, utility: Utility, delta: Goods) -> Table:
        return jax.vmap(lambda shock: utility(delta, jnp.full_like(delta, shock)))(self.dist.grid())

    def _over_tastes(self, of: Callable[[Utility], Any], utility: Utility) -> Any:
        """The mean of `of(utility)`, given each taste in turn."""
        if self.nodes is None or self.weights is None:
            return of(utility)

        def one(row: tuple[Array, Array]) -> Any:
            found = of(jax.tree_util.Partial(_with_taste, utility, row[0][0]))
            return jax.tree.map(lambda leaf: row[1][0] * leaf, found)

        return in_pieces(one, (self.nodes, self.weights / self.weights.sum()), 1)

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        def shares(utility: Utility) -> Goods:
            panels = self._panels(utility, delta, available)
            return panels.hazards @ panels.weights

        return self._over_tastes(shares, utility)

    def with_slopes(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, Slopes]:
        def with_links(utility: Utility) -> tuple[Goods, Slopes]:
            weights, hazards, pulls = self._panels(utility, delta, available)
            return hazards @ weights, (weights * hazards) @ pulls.T

        shares, links = self._over_tastes(with_links, utility)
        return shares, from_links(links)

    @eqx.filter_jit  # so that it is traced and differentiated once for all its uses
    def _panels(self, utility: Utility, delta: Goods, available: Available) -> _Panels:
        grid, table = self.dist.grid(), self._table(utility, delta)
        rising = table[-1] > table[0]
        table = jnp.where(rising, table, table[::-1])
        edges = panel_edges(table, available, self.panels, self.dist.may_jump)
        rising = rising[:, None]
        sign = jnp.where(rising, 1, -1).astype(delta.dtype)
        ladder = jax.lax.stop_gradient(Ladder(jnp.where(rising, grid, -grid[::-1]), table.T))

        reaches, inside = Reaches(utility, delta, sign, edges), ladder.covers(edges, available)
        shocks = ladder.roots(reaches, inside)
        logs = column_sums(jnp.where(inside, self.dist.log_cdf(sign * shocks, rising), 0))
        masses = -jnp.exp(logs[1:]) * jnp.expm1(logs[:-1] - logs[1:])
        steps = ladder.at(reaches, shocks, inside)

        levels, weights = legendre(_ORDER, edges)
        reaches = Reaches(utility, delta, sign, levels.ravel())
        inside = ladder.covers(levels.ravel(), available)
        shocks = steps.roots_in_panels(reaches, inside, ladder)
        below = jnp.where(rising, *self.dist.tails(sign * shocks))
        below = jnp.where(inside, jnp.maximum(below, limits().tiny ** 0.3), 1)
        density = jnp.where(inside, self.dist.density(sign * shocks), 0)
        hazards = reaches.solve_linearized(shocks, density / below)
        rises = jax.jvp(lambda d: reaches.utilities(d, shocks), (delta,), (jnp.ones_like(delta),))

        # Only their ratios within a panel count, so any scale that keeps them in range will do.
        scale = jax.lax.stop_gradient(jnp.minimum(jnp.exp(-logs[1:]), limits().tiny ** -0.6))
        heights = weights * scale * column_products(below).reshape(levels.shape)
        totals = (heights * column_sums(hazards).reshape(levels.shape)).sum(0)
        usable = totals > limits().tiny ** 0.25
        whole = jnp.where(jnp.all(_monotone(table) | ~available), masses @ usable, jnp.nan)
        heights *= jnp.where(usable, masses / jnp.where(usable, totals, 1), 0) / whole
        return _Panels(heights.ravel(), hazards, hazards * jnp.where(inside, rises[1], 0))

    def _tables(self, utility: Utility, delta: Goods) -> Float[Array, "I grid J"]:
        if self.nodes is None:
            return self._table(utility, delta)[None]
        return jax.vmap(lambda taste: self._table(lambda *at: utility(*at, taste), delta))(
            self.nodes
        )

    def undefined(self, utility: Utility, delta: Goods) -> tuple[np.ndarray, Callable[[int], str]]:
        grid = self.dist.grid()
        inward = np.argsort(np.abs(np.arange(len(grid)) - 8))

        def named(row: int) -> str:
            node, step = divmod(row, len(grid))
            taste = "" if self.nodes is None else f" and the taste {in_words(self.nodes[node])}"
            return f"the shock {in_words(grid[inward[step]])}{taste}"

        bad = ~np.isfinite(self._tables(utility, delta))[:, inward]
        return bad.reshape(-1, len(delta)), named

    def in_range(self, utility: Utility, available: Available) -> Bool[Array, ""]:
        return jnp.array(True) if self.weights is None else weights_in_range(self.weights)

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        faults = [] if self.weights is None else weight_faults(np.asarray(self.weights))
        deltas = [jnp.full(len(available), level, working_dtype()) for level in (0.0, 0.5)]
        sound = [jax.vmap(_monotone)(self._tables(utility, delta)).all(0) for delta in deltas]
        if not (bad := available & ~np.asarray(sound[0] | sound[1])).any():
            return faults
        return faults + (
            undefined_faults(self, utility, np.asarray(deltas[1]), available)
            or [
                "With Independent shocks, each utility must be strictly monotone in its own "
                f"shock, and that fails for goods {listing(np.flatnonzero(bad))}. Use eq.Draws "
                "for other utilities."
            ]
        )


def _with_taste(utility: Utility, taste: Array, delta: Goods, shock: Goods) -> Goods:
    return utility(delta, shock, taste)


def _monotone(table: Table) -> Bool[Array, "J"]:
    steps = jnp.diff(table, axis=0) * jnp.sign(table[-1] - table[0])
    return jnp.all(steps >= 0, 0) & jnp.any(steps > 0, 0) & jnp.all(jnp.isfinite(table), 0)

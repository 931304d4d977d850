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

from eqsolve.core.roots import Separable, bracketed_roots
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
from eqsolve.demand.maps.narum.base import Shocks, Utility, in_words, undefined_faults
from eqsolve.runtime.arrays import as_array, limits, working_dtype
from eqsolve.runtime.errors import InputError, check_count, listing

_ORDER = 6  # Gauss–Legendre nodes in a panel
_FEW = 12  # goods; among more, the leaders' own quantiles could fall in too few panels
Table = Float[Array, "grid J"]


class _Panels(NamedTuple):
    """The shares are `weights @ hazards`, over the nodes of all the panels."""

    weights: Float[Array, "L"]
    hazards: Float[Array, "L J"]  # the derivative of log G in the level
    pulls: Float[Array, "L J"]  # minus that in the good's delta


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
            return panels.weights @ panels.hazards

        return jax.lax.map(jax.checkpoint(given, prevent_cse=False), self.nodes)

    def nodes_per_good(self) -> int:
        return 10 * self.panels * _ORDER

    def checked(self) -> Self:
        return type(self)(self.dist.checked(), self.nodes, self.weights, panels=self.panels)

    def refined(self) -> Self:
        return type(self)(self.dist, self.nodes, self.weights, panels=2 * self.panels)

    def _table(self, utility: Utility, delta: Goods) -> Table:
        return jax.vmap(lambda shock: utility(delta, jnp.full_like(delta, shock)))(self.dist.grid())

    def _edges(self, table: Table, available: Available) -> Float[Array, "edges"]:
        # No winner lies below the highest of the goods' lowest utilities.
        floor = jnp.max(jnp.where(available, table[0], -jnp.inf))
        # The entries under the floor are counted in fractions, so that the edges move continuously.
        steps = jnp.diff(table, axis=0)
        sunk = jnp.clip((floor - table[:-1]) / jnp.where(steps > 0, steps, 1), 0, 1)
        skipped = jnp.sum(jnp.where(available, sunk.sum(0), len(table)))
        table = jnp.where(available & (table > floor), table, floor)
        ordered = jnp.sort(table.ravel())
        position = skipped + jnp.linspace(0, 1, self.panels + 1) * (table.size - 1 - skipped)
        index = jnp.minimum(jnp.floor(position).astype(int), table.size - 2)
        edges = ordered[index] + (position - index) * (ordered[index + 1] - ordered[index])
        parts = [floor[None], edges[1:]]
        if table.shape[1] > _FEW:
            parts.append(jax.lax.top_k(table, 2)[0].ravel())
        if self.dist.may_jump or table.shape[1] <= _FEW:
            parts.append(table[-1])  # a jump in a density must be an edge
        return jnp.sort(jnp.concatenate(parts))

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
            return panels.weights @ panels.hazards

        return self._over_tastes(shares, utility)

    def with_slopes(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, Slopes]:
        def with_links(utility: Utility) -> tuple[Goods, Slopes]:
            weights, hazards, pulls = self._panels(utility, delta, available)
            return weights @ hazards, (weights[:, None] * hazards).T @ pulls

        shares, links = self._over_tastes(with_links, utility)
        return shares, from_links(links)

    def _panels(self, utility: Utility, delta: Goods, available: Available) -> _Panels:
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
        hazards = reaches.solve_linearized(shocks, density)[len(edges) :]
        rises = jax.jvp(
            lambda d: jax.vmap(reaches.utility, (None, 0))(d, shocks[len(edges) :]),
            (delta,),
            (jnp.ones_like(delta),),
        )[1]
        at_edges, at_nodes = jnp.split(logs.sum(1), [len(edges)])
        masses = -jnp.exp(at_edges[1:]) * jnp.expm1(at_edges[:-1] - at_edges[1:])
        heights = weights * jnp.exp(at_nodes.reshape(inner.shape) - at_edges[1:, None])
        totals = (heights * hazards.sum(1).reshape(inner.shape)).sum(1)
        usable = totals > limits().tiny ** 0.25
        whole = jnp.where(jnp.all(_monotone(table) | ~available), masses @ usable, jnp.nan)
        heights *= (jnp.where(usable, masses / jnp.where(usable, totals, 1), 0) / whole)[:, None]
        return _Panels(heights.ravel(), hazards, hazards * jnp.where(available, rises, 0))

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


def _signed(utility: Utility, sign: Goods, delta: Goods, shock: Goods) -> Goods:
    return utility(delta, sign * shock)


def _monotone(table: Table) -> Bool[Array, "J"]:
    steps = jnp.diff(table, axis=0) * jnp.sign(table[-1] - table[0])
    return jnp.all(steps >= 0, 0) & jnp.any(steps > 0, 0) & jnp.all(jnp.isfinite(table), 0)

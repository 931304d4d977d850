"""`Independent`: one shock for each good, and no logit error.

The shares are one integral over the level of the best utility (see `levels.py`). Under an analytic
distribution, the trapezoid rule of `trapezoid.py` is tried first, and kept if it passes its own
check. Otherwise the Gauss–Legendre panels of `panels.py` serve. Any random tastes are integrated
outside, a few nodes at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.core.linear.low_rank import from_links
from eqsolve.demand.maps.base import Available, Choices, Consumers, Goods
from eqsolve.demand.maps.distributions import MEDIAN, Distribution, as_distribution
from eqsolve.demand.maps.narum.base import Shocks, Utility, in_words, undefined_faults
from eqsolve.demand.maps.narum.levels import Integral, RandomUtilities, is_monotone, tabulated
from eqsolve.demand.maps.narum.panels import ORDER, by_panels
from eqsolve.demand.maps.narum.trapezoid import by_trapezoid
from eqsolve.demand.maps.slopes import AnySlopes, SlopeMatrix
from eqsolve.demand.maps.weights import (
    as_weights,
    typical_consumers,
    weight_faults,
    weights_in_range,
)
from eqsolve.runtime.arrays import as_array, working_dtype
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.control import in_pieces, when
from eqsolve.runtime.errors import InputError, check_count, listing
from eqsolve.runtime.policy import long_items_at_once

_FURTHEST = 4.0  # the largest size of a starting delta
Reading = Callable[[Integral], Any]  # takes the shares, or also their slopes, from an integral

_PANELS = 48  # by default


class Independent(Shocks):
    """One independent shock for each good of a `NARUM`, with no logit error.

    The `shock` in `utility(delta, shock)` is then a vector. A good's utility must be strictly
    monotone in its own shock. The shares are one integral over the level of the best utility.

    Args:
        dist: The distribution of each shock: "normal", "gumbel", "logistic", "laplace",
            "lognormal", "exponential" or "uniform"; or an object with JAX functions `cdf` and
            `icdf`.
        nodes: For random tastes as well, one row for each consumer. The utility is then
            `utility(delta, shock, taste)`, where `taste` is her row.
        weights: One for each row of `nodes`, as in `MixedLogit`.
        panels: The number of intervals in the composite Gauss–Legendre rule. More are slower and
            more accurate. Outside a fit, normal, Gumbel and logistic shocks first try the trapezoid
            rule on 1.5 times as many points, and keep it if it is accurate.
    """

    dist: Distribution
    nodes: Float[Array, "I ..."] | None
    weights: Consumers | None
    panels: int = eqx.field(static=True)
    has_rough_slopes: ClassVar[bool] = True
    is_long: ClassVar[bool] = True

    def __init__(
        self,
        dist: Any = "normal",
        nodes: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        panels: int = _PANELS,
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
        return 40 * ORDER * self.dist.may_jump

    def typical(self, size: int) -> tuple[Array, ...]:
        shocks = jnp.repeat(self.dist.grid()[6:11, None], size, axis=1)
        if self.nodes is None:
            return (shocks,)
        return shocks, self.nodes[np.linspace(0, len(self.nodes) - 1, len(shocks)).astype(int)]

    def of_some_consumers(self, size: int) -> tuple[Array, ...]:
        if self.nodes is None or self.weights is None:
            return super().of_some_consumers(size)
        tastes = jnp.asarray(self.nodes)[typical_consumers(self.weights, 5)]
        return self.typical(size)[0][: len(tastes)], tastes

    def consumer_weights(self) -> Consumers | None:
        return self.weights

    def personal_tastes(self) -> Float[Array, "I ..."] | None:
        return self.nodes

    def by_consumer(self, utility: Utility, delta: Goods, available: Available) -> Choices:
        if self.nodes is None:
            return super().by_consumer(utility, delta, available)

        def given(taste: Array) -> Goods:
            own = jax.tree_util.Partial(_with_taste, utility, taste)
            return self._integrated(
                Integral.shares, RandomUtilities.of(own, self.dist, delta, available)
            )

        return map_chunks(given, self.nodes, self._tastes_at_once(delta))

    def nodes_per_good(self) -> int:
        return 10 * self.panels * ORDER

    def checked(self) -> Self:
        return type(self)(self.dist.checked(), self.nodes, self.weights, panels=self.panels)

    @property
    def own_rule(self) -> str | None:
        """Only fewer panels than the default can have an error that matters to a fit."""
        return f"{self.panels} panels" if self.panels < _PANELS else None

    def refined(self) -> Self:
        return type(self)(self.dist, self.nodes, self.weights, panels=2 * self.panels)

    def first_try(self, target: Goods) -> "Independent | None":
        if not self._tries_trapezoid:
            return None
        return _TrapezoidOnly(self.dist, self.nodes, self.weights, panels=self.panels)

    def with_general_rule(self) -> "Independent":
        return _PanelsOnly(self.dist, self.nodes, self.weights, panels=self.panels)

    @property
    def _tries_trapezoid(self) -> bool:
        return self.dist.is_analytic

    @property
    def _trapezoid_levels(self) -> int:
        return 3 * self.panels // 2

    def _integrated(self, read: Reading, utilities: RandomUtilities) -> Any:
        """What `read` takes from the integral, by the first rule that is accurate."""
        if not self._tries_trapezoid:
            return read(by_panels(utilities, self.panels))

        # Without the checkpoint, a gradient would store the panels' arrays even if they are unused.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def in_panels(_: Any) -> Any:
            return read(by_panels(utilities, self.panels))

        found, is_accurate = by_trapezoid(utilities, self._trapezoid_levels)
        return when(~is_accurate, in_panels, read(found))

    def _over_tastes(
        self, read: Reading, utility: Utility, delta: Goods, available: Available
    ) -> Any:
        """The weighted mean over the tastes of what `read` takes from each one's integral."""

        def given(utility: Utility) -> Any:
            return self._integrated(read, RandomUtilities.of(utility, self.dist, delta, available))

        if self.nodes is None or self.weights is None:
            return given(utility)

        def with_taste(taste: Array) -> Any:
            return given(jax.tree_util.Partial(_with_taste, utility, taste))

        def piece(rows: tuple[Array, Array]) -> Any:
            found = map_chunks(with_taste, rows[0], len(rows[0]))
            return jax.tree.map(lambda leaf: jnp.tensordot(rows[1], leaf, 1), found)

        rows = self.nodes, self.weights / self.weights.sum()
        return in_pieces(piece, rows, self._tastes_at_once(delta))

    def _tastes_at_once(self, delta: Goods) -> int:
        return long_items_at_once(len(delta) * self.nodes_per_good())

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        return self._over_tastes(Integral.shares, utility, delta, available)

    def with_slopes(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, SlopeMatrix]:
        shares, links = self._over_tastes(
            lambda found: (found.shares(), found.links().matrix()), utility, delta, available
        )
        return shares, from_links(links)

    def _tables(self, utility: Utility, delta: Goods) -> Float[Array, "I grid J"]:
        """For each taste, each good's utility at the grid of its shock's quantiles."""
        if self.nodes is None:
            return tabulated(utility, self.dist, delta)[None]
        return jax.vmap(lambda taste: tabulated(lambda *at: utility(*at, taste), self.dist, delta))(
            self.nodes
        )

    def undefined(self, utility: Utility, delta: Goods) -> tuple[np.ndarray, Callable[[int], str]]:
        grid = self.dist.grid()
        inward = np.argsort(np.abs(np.arange(len(grid)) - MEDIAN))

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
        sound = [jax.vmap(is_monotone)(self._tables(utility, delta)).all(0) for delta in deltas]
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


class _PanelsOnly(Independent):
    """The same shocks, always integrated by Gauss–Legendre panels."""

    @property
    def _tries_trapezoid(self) -> bool:
        return False


class _TrapezoidOnly(Independent):
    """The same shocks, integrated by the trapezoid rule. Where it fails its check, all is NaN."""

    has_rough_slopes: ClassVar[bool] = False  # its levels do not move with delta

    def _integrated(self, read: Reading, utilities: RandomUtilities) -> Any:
        found, is_accurate = by_trapezoid(utilities, self._trapezoid_levels)
        return read(found._replace(weights=jnp.where(is_accurate, found.weights, jnp.nan)))

    def start(self, utility: Utility, log_shares: Goods, available: Available) -> Goods:
        """One Newton step from zero on U_j(δ_j, e_j) = U_first(0, e_first).

        Here e_j is the shock whose utility good j exceeds with probability s_j, and `first` is the
        first available good. The step may leave the utility's domain, and so suits only a try that
        has a fallback.
        """
        zeros, (_, *tastes) = jnp.zeros_like(log_shares), self.typical(len(log_shares))

        def typical(delta: Goods, shock: Goods) -> Goods:
            return utility(delta, shock, *(own.mean(0).astype(own.dtype) for own in tastes))

        shares = jnp.exp(jnp.clip(log_shares, -30, -1e-6))
        rising = typical(zeros, zeros + 1) > typical(zeros, zeros)
        above = jnp.where(rising, shares, 1 - shares)
        shocks = self.dist.quantile(1 - above, above)
        levels, rises = jax.jvp(lambda delta: typical(delta, shocks), (zeros,), (zeros + 1,))
        return jnp.clip((levels[jnp.argmax(available)] - levels) / rises, -_FURTHEST, _FURTHEST)

    def with_slopes_for_step(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, AnySlopes]:
        if self.nodes is not None:
            return self.with_slopes(utility, delta, available)
        return self._over_tastes(lambda own: (own.shares(), own.links()), utility, delta, available)


def _with_taste(utility: Utility, taste: Array, delta: Goods, shock: Goods) -> Goods:
    return utility(delta, shock, taste)

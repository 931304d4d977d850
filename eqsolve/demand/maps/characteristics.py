"""The pure characteristics model of Berry and Pakes (2007), which has no logit error.

Utility is U_j = δ_j + x_j · ν. Split the tastes ν into one, t, with distribution F and density f,
and the others, which take the nodes ν_i. At each node the utilities are lines in t with slopes b_j,
and good j is best on an interval from low_ji to high_ji (see `envelope.py`). So

    s_j = Σ_i w_i (F(high_ji) − F(low_ji)).

Consumers pass only between goods whose lines meet on the envelope. If j and k meet at t_i, then

    ∂s_j / ∂δ_k = −Σ_i w_i f(t_i) / |b_j − b_k|,

where the sum is over the nodes at which they meet.
"""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqsolve.core.linear.low_rank import from_links
from eqsolve.demand.maps.base import Available, Choices, Consumers, Goods
from eqsolve.demand.maps.distributions import MEDIAN, Distribution, Named, as_distribution
from eqsolve.demand.maps.envelope import FAR, ByLine, Envelope, differentiable_starts, walked
from eqsolve.demand.maps.faults import nonfinite_faults, tie_faults
from eqsolve.demand.maps.probit.base import gaussian_welfare
from eqsolve.demand.maps.quadrature import Lattice, Rule, Trapezoid, shared_rule
from eqsolve.demand.maps.slopes import MapWithSlopes, SlopeMatrix
from eqsolve.demand.maps.weights import as_weights
from eqsolve.runtime.arrays import as_array, limits
from eqsolve.runtime.control import serially_or_at_once, small_map
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.labels import labels_of, with_axes
from eqsolve.runtime.special.columns import column_maxima

_FEW = 40  # goods; most of them show at each node, and whole tables are then the faster


class PureCharacteristics(MapWithSlopes):
    """The pure characteristics model: utility is `delta + x @ taste`, with no other error.

    One direction of the tastes is integrated exactly, and the others by quadrature. The tastes are
    independent standard normals, unless you give `dist` or `nodes`. If you do, the first trait
    must differ between all the goods.

    Args:
        x: The traits, as goods × traits, with a row of zeros for an outside good. Multiply a column
            by the standard deviation of its taste.
        nodes: Your own draws of the tastes for all traits but the first, as consumers × traits.
        weights: One for each row of `nodes`, and equal by default. They are rescaled to sum to one.
        dist: The distribution of the taste for the first trait, as in `Independent`.
        rule: The quadrature rule for the other tastes, if there are no `nodes`. The default is the
            trapezoid rule on 2,048 points for two traits, and a lattice rule on 4,096 for more.
    """

    x: Float[Array, "J traits"]
    nodes: Float[Array, "I others"] | None
    weights: Consumers | None
    dist: Distribution
    rule: Rule = eqx.field(static=True)
    invariant: ClassVar[bool] = True
    has_cutoffs: ClassVar[bool] = True

    def __init__(
        self,
        x: ArrayLike,
        nodes: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        dist: Any = "normal",
        rule: Rule | None = None,
    ) -> None:
        traits = as_array(x, "x")
        self.x = with_axes(traits[:, None] if traits.ndim == 1 else traits, labels_of(traits))
        if self.x.ndim != 2 or not self.x.size:
            raise InputError(f"x must be a matrix, goods × traits, not of shape {traits.shape}.")
        others = self.x.shape[1] - 1
        self.nodes = None if nodes is None else as_array(nodes, "nodes")
        if self.nodes is not None and self.nodes.shape[1:] != (others,):
            raise InputError(
                f"nodes must be consumers × {others}, one column for each trait after the first, "
                f"but its shape is {self.nodes.shape}."
            )
        if self.nodes is None and weights is not None:
            raise InputError("weights go with nodes=; pass both or neither.")
        self.weights = None if self.nodes is None else as_weights(weights, len(self.nodes))
        self.dist = as_distribution(dist)
        self.rule = shared_rule(rule, Trapezoid(2048) if others == 1 else Lattice(4096))

    @property
    def _has_normal_tastes(self) -> bool:
        return self.nodes is None and isinstance(self.dist, Named) and self.dist.name == "normal"

    def _traits(self, available: Available) -> Float[Array, "J traits"]:
        """The traits, with the direction that is integrated exactly in the first column."""
        x = jnp.where(available[:, None], self.x, 0)
        if not self._has_normal_tastes:
            return x
        # Standard normal tastes stay so under any rotation. After a rotation by irrational angles,
        # goods that share some trait (a dummy, say) still get lines of different slopes.
        direction = np.pi ** (-np.arange(x.shape[1]) / (x.shape[1] + 1))
        return x @ np.linalg.qr(direction[:, None], mode="complete")[0].astype(x.dtype)

    def _nodes(self, dtype: Any) -> tuple[Float[Array, "I others"], Consumers]:
        """The nodes of the tastes that are not integrated exactly, and their weights."""
        if self.nodes is not None and self.weights is not None:
            return self.nodes, self.weights / self.weights.sum()
        nodes, weights = self.rule.nodes(self.x.shape[1] - 1)
        return jnp.asarray(nodes, dtype), jnp.asarray(weights, dtype)

    def _by_slope(self, available: Available) -> tuple[Float[Array, "J traits"], Int[Array, "J"]]:
        """The traits in order of slope, and that order. Goods that are not available are last."""
        x = self._traits(available)
        order = jnp.argsort(jnp.where(available, jax.lax.stop_gradient(x[:, 0]), jnp.inf))
        return x[order], order

    def _envelope(self, delta: Goods, available: Available) -> tuple[Envelope, Int[Array, "J"]]:
        """The envelope of the utilities at every node, and each good's place among its lines."""
        x, order = self._by_slope(available)
        heights = delta[order, None] + x[:, 1:] @ self._nodes(delta.dtype)[0].T
        return Envelope.of(heights, x[:, 0], available[order]), jnp.argsort(order)

    def _masses(self, envelope: Envelope) -> tuple[ByLine, ByLine]:
        """For each line and node, F(high) − F(low), and the density f(low)."""
        starts, visible = jnp.minimum(differentiable_starts(envelope), FAR), envelope.visible
        below, above = self.dist.tails(starts)
        # The smaller tail is the accurate one. A lower tail is stored with a minus sign.
        first = jnp.where(below < 0.5, -below, above)
        last = envelope.nearest(first, 0, steeper=True)
        masses = first - last + (jnp.signbit(first) & ~jnp.signbit(last))
        return jnp.where(visible, masses, 0), self.dist.density(starts)

    def _nan_unless_finite(self, shares: Goods, delta: Goods, available: Available) -> Goods:
        """The shares, or NaN if an input is not finite.

        A line that is NaN is never visible, and would otherwise pass for a good that wins nothing.
        """
        sound = jnp.isfinite(delta.sum() + self._traits(available).sum())
        return shares * jnp.where(sound, 1, jnp.nan)

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        envelope, place = self._envelope(delta, available)
        shares = self._masses(envelope)[0] @ self._nodes(delta.dtype)[1]
        return self._nan_unless_finite(shares[place], delta, available)

    def prefers_slopes(self, size: int) -> bool:
        return True

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        return self.x.shape[-1] > 1

    @property
    def may_lack_nodes(self) -> bool:
        return self.nodes is None and self.x.shape[-1] > 1

    def effective_nodes(self, delta: Goods, available: Available) -> Goods:
        """For each good, 1 / Σ_i p_i², where p_i is the part of its share won at node i."""
        envelope, place = self._envelope(delta, available)
        masses = self._masses(envelope)[0] * self._nodes(delta.dtype)[1]
        parts = masses / masses.sum(1, keepdims=True)
        return jnp.where(available, 1 / (parts**2).sum(1)[place], jnp.inf)

    def with_slopes(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        """The shares and their slopes, from the densities where visible lines meet."""
        envelope, place = self._envelope(delta, available)
        (masses, densities), size = self._masses(envelope), len(delta)
        flatter = envelope.beneath()
        crossings = jnp.where(envelope.visible & (flatter >= 0), densities, 0)
        pairs = jnp.arange(size, dtype=jnp.int32)[:, None] * size + jnp.maximum(flatter, 0)
        links = jnp.zeros(size * size, delta.dtype)
        links = links.at[pairs].add(
            crossings * self._nodes(delta.dtype)[1],
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )
        shares = self._nan_unless_finite(
            (masses @ self._nodes(delta.dtype)[1])[place], delta, available
        )
        return shares, _slopes(links.reshape(size, size), envelope.slopes, place)

    def with_slopes_for_step(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        if len(delta) <= _FEW or not isinstance(self.dist, Named):
            return self.with_slopes(delta, available)
        return serially_or_at_once(self._along_envelope, self.with_slopes)(delta, available)

    def _along_envelope(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        """The values of `with_slopes`, from a visit to only the goods that win at each node."""
        assert isinstance(self.dist, Named)
        x, order = self._by_slope(available)
        level, others, place = delta[order], list(x.T[1:]), jnp.argsort(order)

        def heights(node: Array) -> Goods:
            return sum((taste * trait for taste, trait in zip(node, others)), level)

        rule = self._nodes(delta.dtype)
        shares, crossings = walked(heights, x[:, 0], available[order], self.dist, rule)
        return self._nan_unless_finite(shares[place], delta, available), _slopes(
            crossings, x[:, 0], place
        )

    def rises_to_win(self, delta: Goods, wanted: Goods, available: Available) -> Goods:
        """For each good, a rise in its delta alone that would win it about the `wanted` share.

        At each node a hidden good is some way `behind` the envelope where it comes closest. Once it
        has made that up, its interval widens at the rate 1 / (b − b_flatter) + 1 / (b_steeper − b),
        for b its slope, and the others those of its visible neighbours. Only tastes within four
        normal scores of the median count.
        """
        envelope, place = self._envelope(delta, available)
        least, median, most = (self.dist.grid()[k] for k in (MEDIAN - 4, MEDIAN, MEDIAN + 4))
        taste = jnp.clip(jnp.clip(median, *envelope.intervals()), least, most)
        heights, slopes = envelope.heights, envelope.slopes[:, None]
        height, flatter = envelope.nearest(envelope[:2], (-jnp.inf, -jnp.inf), steeper=False)
        steeper = envelope.nearest(envelope.slopes, jnp.inf, steeper=True)
        best = jnp.where(envelope.visible, -jnp.inf, height + taste * flatter)
        present = jnp.arange(len(delta))[:, None] < available.sum()
        for end in (least, most):
            at_end = column_maxima(jnp.where(present, heights + end * slopes, -jnp.inf))
            best = jnp.where(taste == end, at_end, best)
        behind = jnp.maximum(best - heights - taste * slopes, 0)
        widening = 1 / (slopes - flatter) + 1 / (steeper - slopes)
        rate = self._nodes(delta.dtype)[1] * self.dist.density(taste) * widening
        wanted = jnp.zeros_like(wanted).at[place].set(wanted)

        return small_map(_rise_to_win, behind, rate, wanted)[place]

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        x = self._traits(available)
        return (
            gaussian_welfare(self, x @ x.T, delta, available) if self._has_normal_tastes else None
        )

    def consumer_utilities(self, delta: Goods) -> Choices | None:
        return delta[None] if self._has_normal_tastes else None

    def mean_utilities(self, delta: Goods) -> Goods | None:
        return delta if self._has_normal_tastes else None

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """Deltas at which every good is best for some tastes.

        If δ_j = −g(x_j) for a strictly convex g, good j is best near the taste ∇g(x_j).
        """
        x = self._traits(available)
        centred = jnp.where(available[:, None], x - jnp.mean(x, 0, where=available[:, None]), 0)
        variances, axes = jnp.linalg.eigh(centred.T @ centred / available.sum())
        spreads = jnp.sqrt(jnp.maximum(variances, 1e-12 * variances[-1] + limits().tiny))
        # This g spreads those tastes along every axis as the true ones are spread. Its gradient is
        # bounded, so that even a good with outlying traits wins within reach of the nodes.
        squares, reach = ((centred @ axes) ** 2 / spreads).sum(1), 8 * spreads.mean()
        return -reach * jnp.sqrt(1 + squares / reach) - self.dist.grid()[MEDIAN] * x[:, 0]

    @property
    def nodes_per_good(self) -> int:
        own = self.rule.nodes(self.x.shape[1] - 1)[1] if self.weights is None else self.weights
        return 8 * len(own)

    @property
    def own_rule(self) -> str | None:
        others = self.x.shape[-1] - 1
        return self.rule.in_words(others) if others and self.nodes is None else None

    def refined(self) -> Self:
        return dataclasses.replace(self, rule=self.rule.refined())

    def checked(self, size: int) -> Self:
        if len(self.x) != size:
            raise InputError(
                f"x must be goods × traits, with {size} rows (zeros for an outside good), but "
                f"its shape is {self.x.shape}."
            )
        return eqx.tree_at(lambda demand: demand.dist, self, self.dist.checked())

    def _tied(self, available: Available) -> tuple[Int[Array, "J-1 2"], Bool[Array, "J-1"]]:
        """The pairs of goods that are next in order of slope, and which pairs have one slope."""
        slopes = jnp.where(available, self._traits(available)[:, 0], jnp.nan)
        order = jnp.argsort(slopes)
        return jnp.column_stack([order[:-1], order[1:]]), jnp.diff(slopes[order]) == 0

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return ~self._tied(available)[1].any()

    def faults(self, available: np.ndarray) -> list[str]:
        remedy = "add a trait in which they differ"
        if not self._has_normal_tastes:
            remedy = "put first a trait in which all goods differ"
        pairs, same = map(np.asarray, self._tied(jnp.asarray(available)))
        tied = tie_faults(pairs[same], remedy)
        return nonfinite_faults("x", np.asarray(self.x), available) + tied


def _slopes(crossings: SlopeMatrix, slopes: Goods, place: Int[Array, "J"]) -> SlopeMatrix:
    """The slopes of the shares, given Σ_i w_i f(t_i) for each line and each flatter one.

    `slopes` holds the lines' own slopes b, and `place` each good's line.
    """
    gains = slopes[:, None] - slopes
    links = (crossings / jnp.where(gains > 0, gains, 1))[place][:, place]
    return from_links(links + links.T)


def _rise_to_win(behind: Consumers, rate: Consumers, wanted: Array) -> Array:
    """The r with Σ_i rate_i max(r − behind_i, 0) = wanted, by eight Newton steps from above."""

    def refine(_: Array, rise: Array) -> Array:
        reached = jnp.where(behind <= rise, rate, 0)
        return (wanted + reached @ behind) / reached.sum()

    alone = jnp.min(behind + jnp.where(rate > 0, wanted / rate, jnp.inf))
    return jax.lax.fori_loop(0, 8, refine, alone)

"""The pure characteristics model: no logit error, and one taste integrated exactly."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.demand.maps.base import (
    Available,
    Consumers,
    DemandMap,
    Goods,
    as_weights,
    distinct_pairs,
    nonfinite_faults,
    tie_faults,
)
from eqsolve.demand.maps.distributions import Distribution, Named, as_distribution
from eqsolve.demand.maps.probit import gaussian_welfare
from eqsolve.demand.maps.quadrature import Rule, Sobol, Trapezoid
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError

_FAR = 1e15


class PureCharacteristics(DemandMap):
    """Utility `delta + x @ taste`, with `x` goods × traits and no other error.

    Along one direction of tastes the utilities are lines, and shares are read exactly off their
    upper envelope; the other directions are integrated by nodes. Tastes are standard normal,
    with nodes from `rule` (by default 2,048 for two traits, and `Sobol(4096)` for more).

    For other tastes, `dist` is the distribution of the taste for the first trait, which must then
    differ between all goods, and `nodes` (consumers × other traits) and `weights` give the rest.
    """

    x: Float[Array, "J traits"]
    nodes: Float[Array, "I others"] | None
    weights: Consumers | None
    dist: Distribution
    rule: Rule = eqx.field(static=True)
    invariant: ClassVar[bool] = True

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
        self.x = traits[:, None] if traits.ndim == 1 else traits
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
        self.rule = rule or (Trapezoid(2048) if others == 1 else Sobol(4096))

    @property
    def _spherical(self) -> bool:
        return self.nodes is None and isinstance(self.dist, Named) and self.dist.name == "normal"

    def _traits(self, available: Available) -> Float[Array, "J traits"]:
        """The traits, with the direction that is integrated exactly in the first column."""
        x = jnp.where(available[:, None], self.x, 0)
        if not self._spherical:
            return x
        # Normal tastes look alike in every basis. In one at irrational angles, goods that share
        # some trait (a dummy, say) still get lines of different slopes.
        direction = np.pi ** (-np.arange(x.shape[1]) / (x.shape[1] + 1))
        return x @ np.linalg.qr(direction[:, None], mode="complete")[0].astype(x.dtype)

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        x = self._traits(available)
        nodes, weights = self.nodes, self.weights
        if nodes is None or weights is None:
            rule = self.rule.nodes(x.shape[1] - 1)
            nodes, weights = (jnp.asarray(part, delta.dtype) for part in rule)
        heights, slopes = delta + nodes @ x[:, 1:].T, x[:, 0]
        low = _nearest_crossing(heights, slopes, available)
        high = -_nearest_crossing(heights, -slopes, available)
        shares = jnp.where(available, weights @ self.dist.between(low, high), 0)
        return shares / shares.sum()

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        x = self._traits(available)
        return gaussian_welfare(self, x @ x.T, delta, available) if self._spherical else None

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """Utilities at which each good wins a Voronoi cell of tastes, so that none is empty."""
        x = self._traits(available)
        squares = jnp.sum((x - jnp.mean(x, 0, where=available[:, None])) ** 2, 1)
        spread = jnp.sqrt(jnp.mean(squares, where=available) / x.shape[1])
        typical = self.dist.grid()[8] * x[:, 0]
        return -squares / (2 * jnp.where(spread > 0, spread, 1)) - typical

    @property
    def nodes_per_good(self) -> int:
        own = self.rule.nodes(self.x.shape[1] - 1)[1] if self.weights is None else self.weights
        return len(self.x) * len(own)

    def refined(self) -> Self:
        return dataclasses.replace(self, rule=self.rule.refined())

    def checked(self, size: int) -> Self:
        if len(self.x) != size:
            raise InputError(
                f"x must be goods × traits, with {size} rows (zeros for an outside good), but "
                f"its shape is {self.x.shape}."
            )
        return eqx.tree_at(lambda demand: demand.dist, self, self.dist.checked())

    def _tied(self, available: Available) -> Bool[Array, "J J"]:
        slopes = self._traits(available)[:, 0]
        return distinct_pairs(available) & (slopes[:, None] == slopes)

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return ~self._tied(available).any()

    def faults(self, available: np.ndarray) -> list[str]:
        remedy = "add a trait in which they differ"
        if not self._spherical:
            remedy = "put first a trait in which all goods differ"
        tied = tie_faults(self._tied(jnp.asarray(available)), remedy)
        return nonfinite_faults("x", np.asarray(self.x), available) + tied


def _nearest_crossing(
    heights: Float[Array, "I J"], slopes: Goods, available: Available
) -> Float[Array, "I J"]:
    """The taste above which each line has overtaken all the flatter ones."""
    fixed_heights, fixed_slopes = jax.lax.stop_gradient((heights, slopes))

    def meet(carry: tuple[Array, Array], rival: Array) -> tuple[tuple[Array, Array], None]:
        last, partner = carry
        gain = fixed_slopes - fixed_slopes[rival]
        flatter = (gain > 0) & available[rival]
        taste = (fixed_heights[:, rival, None] - fixed_heights) * (1 / jnp.where(flatter, gain, 1))
        later = flatter & (taste > last)
        return (jnp.where(later, taste, last), jnp.where(later, rival, partner)), None

    # Only the binding rival matters to derivatives, so the search for it carries none.
    start = jnp.full_like(heights, -_FAR), jnp.full(heights.shape, -1, jnp.int32)
    (_, partner), _ = jax.lax.scan(meet, start, jnp.arange(len(slopes), dtype=jnp.int32))
    lead = jnp.take_along_axis(heights, jnp.maximum(partner, 0), 1) - heights
    gain = jnp.where(partner >= 0, slopes - slopes[partner], 1)
    return jnp.where(partner >= 0, lead / gain, -_FAR)

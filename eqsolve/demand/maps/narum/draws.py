"""`Draws`: shocks as a list of consumers, each of whom chooses by a logit.

Consumer i has the utilities V_ij = U_j(δ_j, ε_i) / smoothing, and the logit probabilities P_ij.
Then

    s_j = Σ_i w_i P_ij,        ∂s_j / ∂δ_k = −Σ_i w_i P_ij P_ik ∂V_ik / ∂δ_k  for k ≠ j.

The second formula needs each utility to depend on its own delta alone. If one does not, the slopes
come from automatic differentiation instead.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.core.linear.low_rank import Links, from_links
from eqsolve.demand.maps.base import Available, Choices, Consumers, Goods
from eqsolve.demand.maps.logit import logit
from eqsolve.demand.maps.narum.base import Shocks, Utility, in_words
from eqsolve.demand.maps.slopes import AnySlopes, SlopeMatrix
from eqsolve.demand.maps.weights import (
    as_weights,
    typical_consumers,
    weight_faults,
    weights_in_range,
)
from eqsolve.runtime.arrays import as_array, limits
from eqsolve.runtime.control import when
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.special.entries import is_entrywise
from eqsolve.runtime.special.tables import odds_in_columns


class Draws(Shocks):
    """The shocks of a `NARUM` as a list of consumers, each of whom also has a logit error.

    Consumer i gets `utility(delta, nodes[i])` from the goods, plus `smoothing` times independent
    standard Gumbel errors. The shares are the weighted sum of the consumers' logit probabilities.

    Args:
        nodes: One row for each consumer, of any shape, such as her income or her tastes. In a panel
            she keeps it on all her occasions.
        weights: One for each consumer, as in `MixedLogit`.
        smoothing: The scale of the logit error, which must be positive.
    """

    nodes: Float[Array, "I ..."]
    weights: Consumers
    smoothing: Float[Array, ""]
    is_smooth: ClassVar[bool] = True

    def __init__(
        self, nodes: ArrayLike, weights: ArrayLike | None = None, smoothing: ArrayLike = 1.0
    ) -> None:
        self.nodes, self.smoothing = as_array(nodes, "nodes"), as_array(smoothing, "smoothing")
        if not self.nodes.ndim or not len(self.nodes) or self.smoothing.ndim:
            raise InputError("nodes must have one row per consumer, and smoothing be one number.")
        self.weights = as_weights(weights, len(self.nodes))

    def utilities(self, utility: Utility, delta: Goods) -> Choices:
        """The utilities V, in units of the logit error, as consumers × goods."""
        return jax.vmap(utility, (None, 0))(delta, self.nodes) / self.smoothing

    def logit_utilities(self, utility: Utility, delta: Goods) -> tuple[Choices, Consumers]:
        return self.utilities(utility, delta), self.weights

    def welfare(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Consumers, Consumers]:
        return logit(self.utilities(utility, delta), available)[1] * self.smoothing, self.weights

    def consumer_utilities(self, utility: Utility, delta: Goods) -> Choices:
        return jax.vmap(utility, (None, 0))(delta, self.nodes)

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        odds, scales = odds_in_columns(self._by_good(utility, delta), available)
        return odds @ (self.weights / self.weights.sum() * scales)

    def _by_good(self, utility: Utility, delta: Goods) -> Float[Array, "J I"]:
        """The same utilities as goods × consumers."""
        return jax.vmap(utility, (None, 0), 1)(delta, self.nodes) * (1 / self.smoothing)

    def _with_links(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, Links]:
        """The shares, and their cross slopes as two factors with a column for each consumer."""
        utilities, responses = jax.jvp(
            lambda d: self._by_good(utility, d), (delta,), (jnp.ones_like(delta),)
        )
        odds, scales = odds_in_columns(utilities, available)
        weights = self.weights / self.weights.sum() * scales
        return odds @ weights, Links(
            odds, odds * jnp.where(odds > 0, responses, 0) * (weights * scales)
        )

    def with_slopes_for_step(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, AnySlopes]:
        method = self._with_links if is_entrywise(utility) else self.with_slopes
        return method(utility, delta, available)

    def with_slopes(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, SlopeMatrix]:
        shares, links = self._with_links(utility, delta, available)
        slopes = from_links(links.matrix())
        if is_entrywise(utility):
            return shares, slopes

        @jax.checkpoint
        def column(change: Goods) -> Goods:
            return jax.jvp(
                lambda d: self.probabilities(utility, d, available), (delta,), (change,)
            )[1]

        def one_by_one(_: SlopeMatrix) -> SlopeMatrix:
            return jax.lax.map(column, jnp.eye(len(delta), dtype=delta.dtype)).T

        return shares, when(self._reads_other_deltas(utility, delta), one_by_one, slopes)

    def _reads_other_deltas(self, utility: Utility, delta: Goods) -> Bool[Array, ""]:
        """Whether some utility moves with another good's delta, at a few typical shocks.

        If none does, its change along an uneven direction is proportional to its own entry of that
        direction.
        """

        def responses(change: Goods) -> Choices:
            def utilities(delta: Goods) -> Choices:
                return jax.vmap(utility, (None, 0))(delta, *self.typical(len(delta)))

            return jax.jvp(utilities, (delta,), (change,))[1]

        uneven = 2 + jnp.sin(jnp.arange(len(delta), dtype=delta.dtype))
        alone, found = uneven * responses(jnp.ones_like(delta)), responses(uneven)
        return jnp.any(jnp.abs(found - alone) > limits().eps ** 0.5 * jnp.abs(alone))

    def typical(self, size: int) -> tuple[Array, ...]:
        return (self.nodes[:: max(len(self.nodes) // 16, 1)],)

    def of_some_consumers(self, size: int) -> tuple[Array, ...]:
        return (jnp.asarray(self.nodes)[typical_consumers(self.weights, 4)],)

    def undefined(self, utility: Utility, delta: Goods) -> tuple[np.ndarray, Callable[[int], str]]:
        # -inf takes a good out of one consumer's choice set, which is allowed.
        bad = ~(np.asarray(self.utilities(utility, delta)) < np.inf)
        return bad, lambda row: f"the shock {in_words(self.nodes[row])} (row {row} of the nodes)"

    def consumer_weights(self) -> Consumers:
        return self.weights

    def personal_tastes(self) -> Float[Array, "I ..."]:
        return self.nodes

    def by_consumer(self, utility: Utility, delta: Goods, available: Available) -> Choices:
        return logit(self.utilities(utility, delta), available)[0]

    def nodes_per_good(self) -> int:
        return self.nodes.shape[0]

    def in_range(self, utility: Utility, available: Available) -> Bool[Array, ""]:
        return weights_in_range(self.weights) & (self.smoothing > 0)

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        faults = weight_faults(np.asarray(self.weights))
        if not self.smoothing > 0:
            faults.append(
                "smoothing must be positive, since simulated shares without it are steps with no "
                "gradient. For no logit error, use eq.Shared, eq.Independent or "
                "eq.PureCharacteristics."
            )
        return faults

"""`with_mistakes`: on each occasion, a consumer chooses at random with some chance.

Let consumer i have the weight w_i and the chance ε_i of a mistake. Let P_ij be her probability of
good j when she chooses deliberately, and R_ij be uniform over her choice set. Then

    Pr(i chooses j) = (1 − ε_i) P_ij + ε_i R_ij.

This is the "tremble" of experimental economics. With ε̄ = Σ_i w_i ε_i, the shares are

    s(δ) = (1 − ε̄) d(δ) + f,        f = Σ_i w_i ε_i R_i.

Here d is the *deliberate* demand: the inner map with the weights w_i (1 − ε_i) / (1 − ε̄). The
*floor* f does not depend on δ, so inverting s is inverting d at the shares (s − f) / (1 − ε̄).
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, Choices, Consumers, DemandMap, Goods
from eqsolve.demand.maps.slopes import MapWithSlopes, SlopeMatrix, gives_slopes, has_rough_slopes
from eqsolve.runtime.arrays import as_array, limits, working_dtype
from eqsolve.runtime.errors import InputError

_USUAL_DELTA, _HIGH_DELTA = 0.5, 30.0  # at which a utility of -inf is looked for
_LEAST_DELIBERATE = 0.01  # the part of a share that a start takes as deliberate, at the least


def with_mistakes(demand: DemandMap, chance: ArrayLike) -> "WithMistakes":
    """A demand map whose consumers choose at random with probability `chance`, and else as before.

    With J goods available, the outside good included, the share of good j becomes

        (1 − chance) · s_j(delta) + chance / J.

    Every available good then has some probability, even a dominated one. In a panel a person keeps
    her tastes, and makes or avoids a mistake anew on each occasion. Surplus counts the utility of
    the goods that are chosen by mistake. No delta gives a share of `chance / J` or less, and there
    is no equilibrium of prices, since such a share is sold at any price.

    Args:
        demand: Any demand map. A good whose utility is `-inf` to a consumer is outside her choice
            set, and she does not choose it by mistake either.
        chance: A number in [0, 1). It may be a function of θ and of a person's columns. If the map
            lists its consumers, as `MixedLogit` and `Draws` do, there may be one chance for each.
    """
    if not isinstance(demand, DemandMap):
        raise InputError(
            "with_mistakes needs a demand map such as eq.Logit() or eq.NARUM(utility, shocks), but "
            f"got {demand!r:.60}. For a model, call it inside build."
        )
    if isinstance(demand, WithMistakes):
        raise InputError("This map already has mistakes. Give one chance, 1 - (1 - a) * (1 - b).")
    return WithMistakes(demand, as_array(chance, "chance"))


class WithMistakes(MapWithSlopes):
    """The mixture of an `inner` map with a uniform choice."""

    inner: DemandMap
    # One number, one for each consumer, or a person's column, which repeats one number by good.
    chance: Float[Array, "..."]

    @property
    def _is_by_consumer(self) -> bool:
        weights = optional.consumer_weights(self.inner)
        return weights is not None and self.chance.shape == weights.shape

    @property
    def _chances(self) -> Consumers:
        """Each consumer's chance, or one entry for all. Padding, which has no weight, gets zero."""
        if not self._is_by_consumer:
            return jnp.ravel(self.chance)[:1]
        return jnp.where(self._fractions != 0, self.chance, 0)

    @property
    def _fractions(self) -> Consumers:
        weights = optional.consumer_weights(self.inner)
        return jnp.ones(1, self.chance.dtype) if weights is None else weights / weights.sum()

    @property
    def mean_chance(self) -> Float[Array, ""]:
        return self._fractions @ self._chances if self._is_by_consumer else self._chances[0]

    def deliberate(self) -> DemandMap:
        """The demand of the consumers who make no mistake."""
        if not self._is_by_consumer:
            return self.inner
        return optional.reweighted(self.inner, (1 - self._chances) / (1 - self.mean_chance))

    def _at_random(self, available: Available) -> Choices:
        """The probabilities R, in one row for each consumer or in one for all.

        A good is outside a consumer's choice set if its utility is -inf however high its delta is.
        """
        inner, open_to = jax.lax.stop_gradient(self.inner), available[None]
        usual, high = (
            optional.consumer_utilities(inner, jnp.full(len(available), level, working_dtype()))
            for level in (_USUAL_DELTA, _HIGH_DELTA)
        )
        if usual is not None and high is not None:
            open_to = open_to & ((usual != -jnp.inf) | (high > -jnp.inf))
        return (open_to / jnp.maximum(open_to.sum(1, keepdims=True), 1)).astype(working_dtype())

    def floor(self, available: Available) -> Goods:
        """The probability that each good is chosen by mistake."""
        by_consumer = self._chances[:, None] * self._at_random(available)
        return by_consumer[0] if len(by_consumer) == 1 else self._fractions @ by_consumer

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        deliberate = optional.allowing_dominance(self.deliberate())
        shares = deliberate.probabilities(delta, available)
        return (1 - self.mean_chance) * shares + self.floor(available)

    def with_slopes(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        deliberate, kept = optional.allowing_dominance(self.deliberate()), 1 - self.mean_chance
        assert isinstance(deliberate, MapWithSlopes)
        shares, slopes = deliberate.with_slopes(delta, available)
        return kept * shares + self.floor(available), kept * slopes

    def by_consumer(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        inner, chances = optional.allowing_dominance(self.inner), self._chances[:, None]
        choices, fractions = optional.by_consumer(inner, delta, available)
        return (1 - chances) * choices + chances * self._at_random(available), fractions

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        """The expected utility of the good chosen, (1 − ε_i) E[max_j U_ij] + ε_i Σ_j R_ij E[U_ij].

        Its derivative in a good's utility is the probability of that good, so Roy's identity holds.
        """
        best = optional.welfare(self.inner, delta, available)
        if best is None or (utilities := optional.consumer_utilities(self.inner, delta)) is None:
            return None
        at_random = self._at_random(available)
        mistaken = (at_random * jnp.where(at_random > 0, utilities, 0)).sum(1)
        return (1 - self._chances) * best[0] + self._chances * mistaken, best[1]

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """The inner map's start, or its direct inverse, at the shares net of the floor."""
        shares, deliberate = jnp.exp(log_shares), self.deliberate()
        net = jnp.maximum(shares - self.floor(available), _LEAST_DELIBERATE * shares)
        net = jnp.where(available, net / jnp.sum(net, where=available), 1)
        delta = deliberate.start(jnp.log(net), available)
        inverse = optional.direct_inverse(deliberate)
        return delta if inverse is None else inverse(net, delta, available)

    def checked(self, size: int) -> Self:
        inner = self.inner.checked(size)
        if not (self._is_by_consumer or self.chance.shape in ((), (1,), (size,))):
            weights = optional.consumer_weights(inner)
            wanted = f", since {inner.name} lists no consumers"
            if weights is not None:
                wanted = f", or one for each of the map's {len(weights)} consumers"
            raise InputError(
                f"chance must be one number{wanted}, but its shape is {self.chance.shape}."
            )
        return type(self)(inner, self.chance)

    def _is_common_to_goods(self) -> Bool[Array, ""]:
        if self._is_by_consumer:
            return jnp.array(True)
        return ~(jnp.ptp(self.chance) > 100 * limits().eps)

    def _is_a_probability(self) -> Bool[Array, ""]:
        return jnp.all((self._chances >= 0) & (self._chances <= 1)) & (self.mean_chance < 1)

    def in_range(self, available: Available) -> Bool[Array, ""]:
        is_sound = optional.allowing_dominance(self.inner).in_range(available)
        return is_sound & self._is_a_probability() & self._is_common_to_goods()

    def faults(self, available: np.ndarray) -> list[str]:
        found = optional.allowing_dominance(self.inner).faults(available)
        shown = np.array2string(np.asarray(self.chance), precision=4, threshold=6)
        if not self._is_common_to_goods():
            found.append(
                f"The chance of a mistake differs between the goods: {shown}. It may vary by "
                "person or by occasion, but not by good. For a column of the products that "
                'describes the market, read market["column"][-1].'
            )
        elif not self._is_a_probability():
            found.append(
                f"The chance of a mistake must be in [0, 1), but it is {shown}. To estimate it, "
                "pass jax.nn.sigmoid of a parameter, or give that parameter bounds."
            )
        return found

    @property
    def name(self) -> str:
        return f"{self.inner.name}, with mistakes"

    # The rest is the inner map's own, since a mistake changes no utility and no integral.

    def faults_at(self, delta: np.ndarray, available: np.ndarray) -> list[str]:
        return optional.allowing_dominance(self.inner).faults_at(delta, available)

    def mass(self) -> Float[Array, ""] | None:
        return self.inner.mass()

    def personal_tastes(self) -> Float[Array, "I K"] | None:
        return optional.personal_tastes(self.inner)

    def mean_utilities(self, delta: Goods) -> Goods | None:
        return optional.mean_utilities(self.inner, delta)

    def some_utilities(self, delta: Goods) -> Choices | None:
        return optional.some_utilities(self.inner, delta)

    def scalable_mu(self) -> Choices | None:
        return optional.scalable_mu(self.inner)

    def first_try(self, target: Goods) -> Self | None:
        """The `target` is that of the deliberate demand."""
        inner = optional.first_try(self.inner, target)
        return None if inner is None else type(self)(inner, self.chance)

    def with_general_rule(self) -> Self:
        return type(self)(optional.with_general_rule(self.inner), self.chance)

    def refined(self) -> Self:
        return type(self)(self.inner.refined(), self.chance)

    def effective_nodes(self, delta: Goods, available: Available) -> Goods:
        return optional.effective_nodes(self.inner, delta, available)

    def prefers_slopes(self, size: int) -> bool:
        return gives_slopes(self.inner, size)

    def numbers_held(self, size: int, solving: bool) -> float:
        return self.inner.numbers_held(size, solving)

    @property
    def own_rule(self) -> str | None:
        return self.inner.own_rule

    @property
    def nodes_per_good(self) -> int:
        return self.inner.nodes_per_good

    @property
    def may_lack_nodes(self) -> bool:
        return optional.may_lack_nodes(self.inner)

    @property
    def has_rough_slopes(self) -> bool:  # type: ignore[override]
        return has_rough_slopes(self.inner)

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return self.inner.invariant

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return self.inner.is_smooth

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        return self.inner.has_kinks

    @property
    def is_long(self) -> bool:  # type: ignore[override]
        return self.inner.is_long

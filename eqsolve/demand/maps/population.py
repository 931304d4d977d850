"""The demand map of a sample of people, and the likelihood of one person's choices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import (
    Available,
    Choices,
    Consumers,
    DemandMap,
    Goods,
    in_whole_market,
)
from eqsolve.demand.maps.slopes import MapWithSlopes, SlopeMatrix, gives_slopes, has_rough_slopes
from eqsolve.runtime.arrays import safe_log, vanishing
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.control import in_pieces
from eqsolve.runtime.policy import long_items_at_once

AT_A_TIME = 2**19  # numbers held by all the occasions' maps that exist at once


class Population(MapWithSlopes):
    """The average demand over occasions of choice, each with its own map and choice set.

    With s_n the shares on occasion n, the market's shares are s(δ) = Σ_n w_n s_n(δ) / Σ_n w_n. The
    maps are built a few at a time, so that memory does not grow with the occasions times the nodes.
    """

    build: Callable[[Any], DemandMap]  # a pytree, from one row of `columns` to that map
    columns: Any  # every leaf has a leading axis of P occasions
    open_to: Bool[Array, "P J"]  # the choice sets
    weights: Consumers  # of the occasions

    @property
    def _example(self) -> DemandMap:
        """One occasion's map, with shapes in place of its arrays."""
        return jax.eval_shape(
            lambda build, columns: build(jax.tree.map(lambda leaf: leaf[0], columns)),
            self.build,
            self.columns,
        )

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return self._example.invariant

    def _chunk(self, goods: int) -> int:
        """How many occasions' maps to build at once."""
        work = goods * (own := self._example).nodes_per_good
        return long_items_at_once(work) if own.is_long else max(AT_A_TIME // work, 1)

    def each(self, of: Callable[..., Any], available: Available, *more: Any) -> Any:
        """The results of `of(map, choice set, *more)` on each occasion, stacked."""
        rows, chunk = (self.columns, self.open_to & available, *more), self._chunk(len(available))
        return map_chunks(lambda row: of(self.build(row[0]), *row[1:]), rows, chunk)

    def by_occasion(self, delta: Goods, available: Available) -> Float[Array, "P J"]:
        """The probability of each good on each occasion."""
        return self.each(lambda own, open_to: own.market_shares(delta, open_to), available)

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        return self.mean(self.by_occasion(delta, available))

    def mean(self, by_occasion: Float[Array, "P J"]) -> Goods:
        """The weighted mean over the occasions."""
        return self.weights @ by_occasion / self.weights.sum()

    def prefers_slopes(self, size: int) -> bool:
        return gives_slopes(self._example, size)

    @property
    def has_rough_slopes(self) -> bool:  # type: ignore[override]
        return has_rough_slopes(self._example)

    def with_slopes(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        def one(row: tuple[Any, Available]) -> tuple[Goods, SlopeMatrix]:
            own = self.build(row[0])
            assert isinstance(own, MapWithSlopes)
            shares, slopes = own.with_slopes(delta, row[1])
            mass = own.mass()
            return in_whole_market(shares, mass), slopes if mass is None else mass * slopes

        def piece(rows: tuple[Any, ...]) -> tuple[Goods, SlopeMatrix]:
            found = map_chunks(one, rows[:2], len(rows[2]))
            return jax.tree.map(lambda own: jnp.tensordot(rows[2], own, 1), found)

        rows = self.columns, self.open_to & available, self.weights / self.weights.sum()
        size = min(self._chunk(len(delta)), AT_A_TIME // len(delta) ** 2)
        return in_pieces(piece, rows, size)

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        found = self.each(lambda own, open_to: optional.welfare(own, delta, open_to), available)
        if found is None:
            return None
        return found[0].ravel(), (found[1] * (self.weights / self.weights.sum())[:, None]).ravel()

    def floor(self, available: Available) -> Goods | None:
        def of(own: DemandMap, open_to: Available) -> Goods | None:
            floor = optional.floor(own, open_to)
            return None if floor is None else in_whole_market(floor, own.mass())

        return self.mean(self.each(of, available)) if hasattr(self._example, "floor") else None

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """The mean over the occasions of each map's own start, or of its direct inverse."""

        def start(own: DemandMap, _: Available) -> Goods:
            delta, inverse = own.start(log_shares, available), optional.direct_inverse(own)
            return delta if inverse is None else inverse(jnp.exp(log_shares), delta, available)

        return self.mean(self.each(start, available))

    def some_utilities(self, delta: Goods) -> Choices | None:
        everything = jnp.ones(len(delta), bool)
        found = self.each(lambda own, _: optional.some_utilities(own, delta), everything)
        if found is None:
            return None
        return jnp.where(self.open_to[:, None], found, 0).reshape(-1, len(delta))

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return self._example.is_smooth

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return jnp.all(self.each(lambda own, open_to: own.in_range(open_to), available))

    @property
    def nodes_per_good(self) -> int:
        return len(self.weights) * self._example.nodes_per_good


def keeps_tastes(demand: DemandMap, goods: int) -> bool:
    """Whether a person has tastes that persist, so that her choices are not independent."""
    shapes = jax.eval_shape(
        lambda own: optional.by_consumer(own, jnp.ones(goods), jnp.ones(goods, bool)), demand
    )
    return shapes[1].size > 1


def log_chances(
    demand: DemandMap, by_consumer: tuple[Choices, Consumers], chosen: Goods
) -> tuple[Consumers, Consumers, Array]:
    """The log probability of the `chosen` good given each taste, the tastes' fractions and mass.

    `chosen` is one for the good that was chosen, and zero for the others. If it is zero throughout,
    as on an occasion that only pads a panel, the logs are zero.
    """
    (choices, fractions), mass = by_consumer, demand.mass()
    logs = safe_log(jnp.where(chosen.any(), choices @ chosen, 1))
    return logs, fractions, jnp.ones_like(logs[0]) if mass is None else mass


def are_impossible(logs: Array, totals: Array, mass: Array, stays_out: Array) -> Array:
    """Whether each choice has no probability, even at the taste that suits its person best.

    Tastes run along the last axis of `logs`, and of `totals`, which sums the logs over all her
    choices.
    """
    best = jnp.argmax(jnp.broadcast_to(totals, logs.shape), -1, keepdims=True)
    at_best = jnp.take_along_axis(jax.lax.stop_gradient(logs), best, -1)[..., 0]
    return has_vanished(at_best) & ~(stays_out & (mass < 1))


def has_vanished(logs: Array) -> Array:
    """Whether `safe_log` has put its floor in the place of each log probability."""
    return logs < np.log(vanishing()) + 1e-3


def log_likelihood(logs: Consumers, fractions: Consumers, mass: Array, stays_out: Array) -> Array:
    """The log-likelihood of one person's choices, given their log probability at each taste.

    The likelihood is mass · Σ_i fractions_i exp(logs_i). Consumers outside the `mass` always take
    good 0, so a person who always chose it (`stays_out`) has 1 − mass added to her likelihood.
    """
    top = jax.lax.stop_gradient(logs.max())
    total = top + jnp.log(mass * (fractions @ jnp.exp(logs - top)))
    # With no missing mass, the reciprocal of a tiny likelihood must not overflow.
    stays_out &= (mass != 1) | (total > np.log(vanishing()))
    rest = jnp.where(stays_out, 1 - mass, 0) * jnp.exp(jnp.where(stays_out, -total, 0))
    return total + jnp.log1p(rest)

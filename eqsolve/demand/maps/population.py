"""The demand map of a sample of people, for individual choices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.demand.maps.base import Available, Choices, Consumers, DemandMap, Goods


class Population(DemandMap):
    """People who each have their own demand map and choice set."""

    members: DemandMap  # every leaf has a leading axis of people
    open_to: Bool[Array, "P J"]
    weights: Consumers

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return self.members.invariant

    def _each(self, method: str, *args: Any, available: Available) -> Any:
        def of(member: DemandMap, own: Available) -> Any:
            return getattr(member, method)(*args, own & available)

        return jax.vmap(of)(self.members, self.open_to)

    def by_person(self, delta: Goods, available: Available) -> Float[Array, "P J"]:
        return self._each("market_shares", delta, available=available)

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        return self.weights @ self.by_person(delta, available) / self.weights.sum()

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        if (found := self._each("welfare", delta, available=available)) is None:
            return None
        return found[0].ravel(), (found[1] * (self.weights / self.weights.sum())[:, None]).ravel()

    def start(self, log_shares: Goods, available: Available) -> Goods:
        starts = jax.vmap(lambda member: member.start(log_shares, available))(self.members)
        return self.weights @ starts / self.weights.sum()

    def some_utilities(self, delta: Goods) -> Choices | None:
        found = jax.vmap(lambda member: member.some_utilities(delta))(self.members)
        if found is None:
            return None
        return jnp.where(self.open_to[:, None], found, 0).reshape(-1, len(delta))

    @property
    def is_smooth(self) -> bool:
        return self.members.is_smooth

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return jnp.all(self._each("in_range", available=available))

    @property
    def nodes_per_good(self) -> int:
        first = jax.tree.map(lambda leaf: np.empty(leaf.shape[1:], bool), self.members)
        return len(self.weights) * first.nodes_per_good

    def refined(self) -> "Population":
        return Population(jax.vmap(lambda m: m.refined())(self.members), self.open_to, self.weights)

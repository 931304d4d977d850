"""The log-likelihood of a bundle of people, under any demand map.

Nothing is inverted: δ is Xβ + offset, or the link of that. Here θ is β followed by the parameters
of the map.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import Vector
from eqsolve.demand.estimators.equations import DemandEquations, lowest_rho
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import DemandMap, Goods
from eqsolve.demand.maps.population import are_impossible, has_vanished, log_chances, log_likelihood
from eqsolve.estimation.engine.direct import DirectModel
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Outputs, Theta
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.batching import map_chunks


class Occasion(NamedTuple):
    """One occasion of choice. In padding it copies a real occasion, and has nothing chosen."""

    columns: dict[int, Array]
    terms: Float[Array, "J B"]  # of the mean
    offset: Goods
    inside: Bool[Array, "J"]
    open_to: Bool[Array, "J"]
    chosen: Goods


class Bundle(NamedTuple):
    """People who share their nodes. For counts, a market stands in each person's place."""

    occasions: Occasion  # people × occasions
    weights: Float[Array, "P"]
    owner: Int[Array, ""]  # the row of `PeopleModel.tables` that holds their nodes


class PeopleModel(DirectModel):
    """One term for each person: the log probability of all her choices.

    She keeps her tastes from one occasion t to the next. With fᵢ for the weight of node i, her term
    is log Σᵢ fᵢ Πₜ P(choiceₜ | i).
    """

    equations: DemandEquations
    tables: dict[int, Array]  # the columns about nodes, by owner

    def state(self, theta: Theta, owner: Array, occasion: Occasion) -> tuple[DemandMap, Goods]:
        """The demand map and δ on one occasion."""
        beta, theta = jnp.split(theta, [occasion.terms.shape[-1]])
        model, columns = self.equations, {k: own[owner] for k, own in self.tables.items()}
        columns |= occasion.columns
        index = occasion.terms @ beta + occasion.offset
        if model.link is not None:
            index = model.link(jnp.where(occasion.inside, index, 1), theta, columns)
        demand = model.map_at(theta, columns | {k: columns[k][0] for k in model.personal})
        return demand, jnp.where(occasion.inside, index, model.normalization.value)

    def on_each(self, of: Callable[..., Any], theta: Theta, bundle: Bundle) -> Any:
        """`of(map, delta, occasion)`, by person and occasion."""

        def one(occasion: Occasion) -> Any:
            return of(*self.state(theta, bundle.owner, occasion), occasion)

        def together(function: Callable[[Any], Any], rows: Occasion) -> Any:
            return map_chunks(function, rows, len(rows.chosen))

        return together(functools.partial(together, one), bundle.occasions)

    def counts(self, market: Bundle) -> Array:
        """The weight of each term in the log-likelihood."""
        return market.weights[..., None]

    def terms(self, theta: Theta, market: Bundle) -> Array:
        return self.terms_and_faults(theta, market)[0]

    def outputs(self, theta: Theta, p: Vector, market: Bundle) -> Outputs:
        """The bundle's loss. The rows flag the observations that the model calls impossible."""
        terms, faults = self.terms_and_faults(theta, market)
        loss = -jnp.sum(self.counts(market) * terms)
        return Outputs(loss[None], faults.astype(loss.dtype))

    def terms_and_faults(self, theta: Theta, market: Bundle) -> tuple[Array, Bool[Array, "P T"]]:
        """The terms, and for each person and occasion whether her choice is impossible."""

        def chances(demand: DemandMap, delta: Goods, own: Occasion) -> tuple[Array, ...]:
            by_consumer = optional.by_consumer(demand, delta, own.open_to)
            logs, fractions, mass = log_chances(demand, by_consumer, own.chosen)
            return logs, fractions, mass * _nan_unless(demand.in_range(own.open_to))

        logs, fractions, mass = self.on_each(chances, theta, market)
        stays_out = ~market.occasions.chosen[..., 1:].any((1, 2))
        found = jax.vmap(log_likelihood)(logs.sum(1), fractions[:, 0], mass[:, 0], stays_out)
        totals = logs.sum(1, keepdims=True) + safe_log(jnp.abs(fractions[:, :1]))
        faults = are_impossible(logs, totals, mass, stays_out[:, None])
        return (found + 0 * mass.sum(1))[:, None], faults

    def some_utilities(self, theta: Theta, market: Bundle) -> Float[Array, "I J"]:
        first = jax.tree.map(lambda leaf: leaf[0, 0], market.occasions)
        demand, delta = self.state(theta, market.owner, first)
        found = optional.some_utilities(demand, delta)
        found = delta[None] if found is None else jnp.vstack([delta, found])
        return jnp.where(first.open_to & jnp.isfinite(found), found, 0)


class CountsModel(PeopleModel):
    """One term for each market and good: the log of its share, weighted by its count."""

    def counts(self, market: Bundle) -> Array:
        return market.weights[..., None] * market.occasions.chosen[..., 0, :]

    def terms_and_faults(self, theta: Theta, market: Bundle) -> tuple[Array, Bool[Array, "P J"]]:
        def logs(demand: DemandMap, delta: Goods, own: Occasion) -> Goods:
            shares = demand.market_shares(delta, own.open_to)
            return safe_log(shares * _nan_unless(demand.in_range(own.open_to)))

        terms = self.on_each(logs, theta, market)[:, 0]
        return terms, has_vanished(terms) & (self.counts(market) > 0)


class LowestRhoOfPeople(Kernel):
    """The `lowest_rho` on any occasion in a bundle."""

    runs_once: ClassVar[bool] = True

    def __call__(self, model: PeopleModel, market: Bundle, theta: Theta, p: Vector) -> Array:
        return model.on_each(lambda own, _, at: lowest_rho(own, at.open_to), theta, market).min()


def _nan_unless(valid: Array) -> Array:
    return jnp.where(valid, 1, jnp.nan)

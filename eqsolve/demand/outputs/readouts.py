"""What a fitted demand model implies for one market, as functions of the reported parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.solvers.general import jacobian_of
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.estimators.responses import Response
from eqsolve.demand.maps.base import DemandMap, Goods
from eqsolve.demand.supply.bertrand import Demand
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Theta

Params = Float[Array, "R"]  # beta, θ, any other parameters, and any local columns of `Errors`


class Position(NamedTuple):
    """Where a market's index stands at the estimate, and how it moves with the parameters."""

    estimate: Params
    level: Goods
    by_theta: Float[Array, "J K"]  # through the inversion, since the observed shares are given
    by_beta: Float[Array, "J B"]  # the change in X from the fitted data
    by_rest: Float[Array, "J W"]  # the errors of absorbed effects and of sampled shares
    others: Goods  # the deltas of goods with no xi

    def at(self, params: Params) -> tuple[Theta, Array, Goods]:
        """θ, beta and the index."""
        ends = [self.by_beta.shape[1], self.by_beta.shape[1] + self.by_theta.shape[1]]
        (beta, theta, _), change = jnp.split(params, ends), jnp.split(params - self.estimate, ends)
        moves = self.by_beta @ change[0] + self.by_theta @ change[1] + self.by_rest @ change[2]
        return theta, beta, self.level + moves


def state(
    model: DemandEquations, market: Observed, params: Params, position: Position
) -> tuple[DemandMap, Goods]:
    theta, _, index = position.at(params)
    return model.demand(theta, market), model.delta(theta, index, market, position.others)


def demand_of(
    model: DemandEquations, market: Observed, params: Params, position: Position, response: Response
) -> Demand:
    return Demand(model, market, response, *position.at(params), position.others)


class Shares(Kernel):
    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Goods, Goods]:
        demand, delta = state(model, market, *at)
        validity = jnp.where(demand.in_range(market.available), 1, jnp.nan)
        return demand.market_shares(delta, market.available) * validity, delta


class Elasticities(Kernel):
    """The response is that to the log of the variable."""

    def __call__(self, *at: Any) -> tuple[Array]:
        demand = demand_of(*at)
        shares, derivatives = jacobian_of(demand.shares, jnp.zeros_like(demand.index), demand.work)
        return (derivatives / shares[:, None],)


class Diversions(Kernel):
    def __call__(self, *at: Any) -> tuple[Array]:
        demand = demand_of(*at)
        _, derivatives = jacobian_of(demand.shares, jnp.zeros_like(demand.index), demand.work)
        ratios = -derivatives.T / jnp.diag(derivatives)[:, None]
        inside = jnp.sum(jnp.where(demand.response.inside != 0, ratios, 0), 1)
        return (jnp.where(jnp.eye(len(ratios), dtype=bool), -inside[:, None], ratios),)

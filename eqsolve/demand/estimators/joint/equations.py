"""What one market computes under joint GMM."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Problem
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.estimators.joint.costs import CostEquation, Firms
from eqsolve.demand.estimators.joint.surveys import Questions, Respondents
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.supply.bertrand import Demand
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import MarketModel, Outputs, Theta


class JointData(NamedTuple):
    """What one market holds for the cost equation and for each survey."""

    firms: Firms | None
    respondents: list[Respondents]


class JointEquations(MarketModel):
    """A market's statistics: those of demand, then of the costs, then of each survey.

    The mean's coefficients on prices enter the markups, so with a supply side they cannot be
    concentrated out. They then come first in θ. The outputs' rows are the indices, followed by the
    implied costs.
    """

    inner: DemandEquations
    costs: CostEquation | None
    surveys: list[Questions]
    priced: tuple[int, ...] = eqx.field(static=True)  # those coefficients' places in the mean

    def demand(self, theta: Theta, market: Observed) -> DemandMap:
        return self.inner.demand(theta[len(self.priced) :], market)

    def problem(self, theta: Theta, market: Observed) -> Problem:
        return self.inner.problem(theta[len(self.priced) :], market)

    def utilities(self, theta: Theta, p: Vector, market: Observed) -> tuple[Array, Array] | None:
        return self.inner.utilities(theta[len(self.priced) :], p, market)

    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        alpha, own = jnp.split(theta, [len(self.priced)])
        (statistics, rows), (firms, respondents) = self.inner.outputs(own, p, market), market.extra
        if self.costs is not None:
            beta = jnp.zeros(firms.response.mean.first.shape[1])
            beta = beta.at[np.array(self.priced, int)].set(alpha)
            demand = Demand(self.inner, market, firms.response, own, beta, rows + market.offset, p)
            costs = self.costs.implied(demand, firms)
            statistics = statistics.at[2:].add(-(firms.priced @ alpha) @ market.basis)
            statistics, rows = jnp.append(statistics, costs @ firms.basis), jnp.append(rows, costs)
        at = self.demand(theta, market), p, market.available
        totals = [survey.totals(*at, own) for survey, own in zip(self.surveys, respondents)]
        return Outputs(jnp.concatenate([statistics, *totals]), rows)


class SurveySquares(Kernel):
    """For each survey, one market's result of `Questions.squares`."""

    def __call__(self, model: JointEquations, market: Observed, theta: Theta, p: Vector) -> list:
        at = model.demand(theta, market), p, market.available
        return [one.squares(*at, own) for one, own in zip(model.surveys, market.extra.respondents)]

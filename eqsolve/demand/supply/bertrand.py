"""One market's first-order conditions under multi-product Bertrand competition."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.core.solvers.general import jacobian_of
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.estimators.responses import Response
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Choices, Consumers, DemandMap, Goods
from eqsolve.demand.maps.logit import logit
from eqsolve.demand.supply.ownership import Owners
from eqsolve.estimation.engine.markets import Theta
from eqsolve.runtime.arrays import cast, limits
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.compilation.compiled import compiled


class Demand(eqx.Module):
    """Demand as a function of a `step` in each good's own value of one variable."""

    model: DemandEquations
    market: Observed
    response: Response
    theta: Theta
    beta: Float[Array, "B"]
    index: Goods
    others: Goods  # the deltas of goods with no xi

    def at(self, step: Goods) -> tuple[DemandMap, Goods]:
        market = self.response.moved(self.market, step)
        index = self.index + self.response.index_change(self.beta, step)
        delta = self.model.delta(self.theta, index, market, self.others)
        return self.model.demand(self.theta, market), delta

    def shares(self, step: Goods) -> Goods:
        demand, delta = self.at(step)
        return demand.market_shares(delta, self.market.available)

    @property
    def work(self) -> int:
        return len(self.index) * jax.eval_shape(Demand.at, self, self.index)[0].nodes_per_good

    def logit_utilities(self, step: Goods) -> tuple[Choices, Choices, Consumers]:
        """Each consumer's utilities, their slopes in the goods' own prices, and her weight."""

        def utilities(step: Goods) -> Any:
            demand, delta = self.at(step)
            return optional.logit_utilities(demand, delta)

        (levels, weights), (rises, _) = jax.jvp(utilities, (step,), (self.response.inside,))
        return levels, rises, weights

    def logit_parts(self, step: Goods) -> tuple[Goods, Choices, Choices]:
        """The inside shares, each consumer's choices, and her weighted pull towards each good.

        They hold if each consumer is a logit in which a price moves its own good's utility alone.
        """
        levels, rises, weights = self.logit_utilities(step)
        choices = logit(levels, self.market.available)[0]
        return (
            weights @ choices,
            choices,
            weights[:, None] * choices * jnp.where(choices > 0, rises, 0),
        )


class Bertrand(eqx.Module):
    demand: Demand
    owners: Owners
    is_logit: bool = eqx.field(static=True)  # whether `Demand.logit_parts` holds

    @property
    def inside(self) -> Bool[Array, "J"]:
        return self.demand.response.inside > 0

    def margins(self) -> Goods:
        """The prices less costs at which the present prices are an equilibrium."""
        zero = jnp.zeros_like(self.demand.index)
        if self.is_logit:
            shares, choices, pulls = self.demand.logit_parts(zero)
            slopes = jnp.diag(pulls.sum(0)) - choices.T @ pulls
        else:
            shares, slopes = jacobian_of(self.demand.shares, zero, self.demand.work)
        shares = jnp.where(self.inside, shares, 1)
        matrix = self.owners.matrix * slopes.T / shares[:, None] + jnp.diag(~self.inside)
        return -jnp.linalg.solve(matrix, self.demand.response.inside)

    def conditions(self, step: Goods, margins: Goods) -> tuple[Goods, Goods]:
        """The slope of each firm's profit in each of its prices, and the shares."""
        if self.is_logit:
            return self._logit_conditions(step, margins)[:2]
        shares, pull = jax.vjp(self.demand.shares, step)
        chunk = max(2**19 // self.demand.work, 1)
        (by_firm,) = map_chunks(pull, self.owners.weighs * margins, chunk)
        return shares + (self.owners.sets * by_firm.T).sum(1), shares

    def _logit_conditions(self, step: Goods, margins: Goods) -> tuple[Goods, Goods, Goods]:
        shares, choices, pulls = self.demand.logit_parts(step)
        by_firm = pulls.T @ (choices @ (self.owners.weighs * margins).T)
        own = pulls.sum(0)
        return shares + own * margins - (self.owners.sets * by_firm).sum(1), shares, own

    def logit_curvature(self, step: Goods, margins: Goods) -> Float[Array, "J J"]:
        """The Jacobian of `conditions`, as margins move with prices, in two matrix products."""
        (levels, rises, weights), (_, bends, _) = jax.jvp(
            self.demand.logit_utilities, (step,), (self.demand.response.inside,)
        )
        choices = logit(levels, self.demand.market.available)[0]
        rises, bends = (jnp.where(choices > 0, own, 0) for own in (rises, bends))
        buyers, moving = weights[:, None] * choices, choices * rises
        pulls = buyers * rises
        # What the good's own firm expects to earn from each consumer.
        expected = choices @ (self.owners.weighs * margins).T @ self.owners.sets.T
        parts = buyers + pulls * (margins - expected)
        own = (parts * rises + buyers * bends * (margins - expected) + pulls).sum(0)
        within = self.owners.matrix * (pulls.T @ (choices + moving * margins))
        return jnp.diag(own) - (parts - pulls * expected).T @ moving - within

    def sweep(self, step: Goods, margins: Goods) -> tuple[Goods, Goods]:
        """The next step of Morrow and Skerlos (2011), and the conditions relative to the shares."""
        slopes, shares, own = self._logit_conditions(step, margins)
        return step - self.per(slopes, own), self.per(slopes, shares)

    def per(self, values: Goods, scale: Goods) -> Goods:
        return jnp.where(self.inside, values, 0) / jnp.where(self.inside, scale, 1)


def is_logit(block: DemandBlock, response: Response, start: np.ndarray, is_custom: bool) -> bool:
    """A user's utility may involve rivals' prices, so it is probed near the `start` of θ."""
    if block.layout.data.choices is not None:
        return False
    delta = jax.ShapeDtypeStruct((block.goods,), float)
    if jax.eval_shape(optional.logit_utilities, block.demand, delta) is None:
        return False
    if not is_custom:
        return True
    assert isinstance(block.model, DemandEquations)
    theta = start + 0.05 * (1 + np.abs(start)) * np.cos(np.arange(len(start))) ** 2
    own, ones = jax.tree.map(lambda leaf: leaf[0], response), np.ones(block.goods)
    arrays: Any = theta, np.zeros(own.mean.first.shape[1]), ones, 0 * ones
    return bool(_is_separable(cast(Demand(block.model, block.market(0), own, *arrays))))


@compiled("a check of the utility", runs_once=True)
def _is_separable(demand: Demand) -> Bool[Array, ""]:
    def utilities(step: Goods) -> Any:
        found, delta = demand.at(step)
        return optional.logit_utilities(found, delta)

    inside = demand.response.inside
    (levels, _), linear = jax.linearize(utilities, 0 * inside)
    uneven = inside * (2 + jnp.sin(jnp.arange(len(inside))))
    alone, (found, reweighted) = uneven * linear(inside)[0], linear(uneven)
    same = jnp.abs(found - alone) <= limits().eps ** 0.6 * jnp.abs(alone)
    return jnp.all(same | ~demand.market.available | (levels == -jnp.inf)) & ~reweighted.any()

"""One market's first-order conditions under multi-product Bertrand competition.

Let m = p − c be the margins, and O[j, k] the weight that the firm which prices good j puts on the
profit from good k. At an equilibrium, for every inside good j,

    F_j = s_j + Σ_k O[j, k] m_k ∂s_k / ∂p_j = 0.

In general the derivatives of the shares come from automatic differentiation. They have a closed
form if each consumer i is a logit, with probabilities P_ij, whose utility for good j moves with p_j
alone, at the rate α_ij. With the *responses* R_ij = w_i P_ij α_ij, and Λ_j = Σ_i R_ij,

    ∂s_k / ∂p_j = 1[k = j] Λ_j − Σ_i P_ik R_ij.

Under taxes the same equations hold, as `taxes.py` shows. The margin is then measured from the price
at which the firm breaks even, and O[j, k] is multiplied by (1 + t_j) / (1 + t_k) for the ad valorem
rates t. A good whose price is held has no equation of its own, but its margin stays in the others.
"""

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
from eqsolve.demand.maps.mistakes.floor import refuse_price_setting
from eqsolve.demand.supply.ownership import Owners
from eqsolve.estimation.engine.markets import Theta
from eqsolve.runtime.arrays import cast, limits
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.compilation.compiled import compiled


class Demand(eqx.Module):
    """One market's demand, as a function of a `step` in each good's value of one variable.

    The variable is usually the price. The unobserved qualities ξ stay as they are.
    """

    model: DemandEquations
    market: Observed
    response: Response
    theta: Theta
    beta: Float[Array, "B"]
    index: Goods  # x @ beta + xi, at the present values
    others: Goods  # the deltas of goods with no xi

    def at(self, step: Goods) -> tuple[DemandMap, Goods]:
        """The demand map and the deltas after the step."""
        market = self.response.moved(self.market, step)
        index = self.index + self.response.index_change(self.beta, step)
        delta = self.model.delta(self.theta, index, market, self.others)
        return self.model.demand(self.theta, market), delta

    def shares(self, step: Goods) -> Goods:
        demand, delta = self.at(step)
        return demand.market_shares(delta, self.market.available)

    @property
    def work(self) -> int:
        """Roughly how many numbers one evaluation of the shares holds."""
        return len(self.index) * jax.eval_shape(Demand.at, self, self.index)[0].nodes_per_good

    def logit_utilities(self, step: Goods) -> tuple[Choices, Choices, Consumers]:
        """Each consumer's utilities, their slopes α in the goods' own prices, and her weight."""

        def utilities(step: Goods) -> Any:
            demand, delta = self.at(step)
            return optional.logit_utilities(demand, delta)

        (levels, weights), (alphas, _) = jax.jvp(utilities, (step,), (self.response.inside,))
        return levels, alphas, weights

    def logit_parts(self, step: Goods) -> tuple[Goods, Choices, Choices]:
        """The inside goods' shares, the probabilities P, and the responses R.

        They are right only if `is_logit` holds. The outside good's share lacks any missing weight.
        """
        levels, alphas, weights = self.logit_utilities(step)
        choices = logit(levels, self.market.available)[0]
        return (
            weights @ choices,
            choices,
            weights[:, None] * choices * jnp.where(choices > 0, alphas, 0),
        )


class Bertrand(eqx.Module):
    """The pricing game of one market."""

    demand: Demand
    owners: Owners
    tax_rates: Goods  # ad valorem
    is_logit: bool = eqx.field(static=True)  # whether every consumer is a logit, as above
    held: Bool[Array, "J"] | None = None  # the goods whose prices their firms cannot change

    @property
    def inside(self) -> Bool[Array, "J"]:
        """Which goods have a price."""
        return self.demand.response.inside > 0

    @property
    def free(self) -> Bool[Array, "J"]:
        """Which goods have a price that their firm chooses."""
        return self.inside if self.held is None else self.inside & ~self.held

    @property
    def weights(self) -> Owners:
        """The two factors of O, with the ad valorem taxes in them."""
        gross = 1 + self.tax_rates
        return Owners(self.owners.controls * gross[:, None], self.owners.stakes / gross)

    def margins(self) -> Goods:
        """The margins m at which the present prices are an equilibrium. F is linear in m."""
        zero = jnp.zeros_like(self.demand.index)
        if self.is_logit:
            shares, choices, responses = self.demand.logit_parts(zero)
            slopes = jnp.diag(responses.sum(0)) - choices.T @ responses
        else:
            shares, slopes = jacobian_of(self.demand.shares, zero, self.demand.work)
        shares = jnp.where(self.inside, shares, 1)
        matrix = self.weights.matrix * slopes.T / shares[:, None] + jnp.diag(~self.inside)
        return -jnp.linalg.solve(matrix, self.demand.response.inside)

    def conditions(self, step: Goods, margins: Goods) -> tuple[Goods, Goods]:
        """F and the shares, when prices have moved by `step` and the margins are `margins`."""
        if self.is_logit:
            return self._logit_conditions(step, margins)[:2]
        shares, pull = jax.vjp(self.demand.shares, step)
        chunk = max(2**19 // self.demand.work, 1)
        (by_firm,) = map_chunks(pull, self.weights.stakes * margins, chunk)
        return shares + (self.weights.controls * by_firm.T).sum(1), shares

    def _logit_conditions(self, step: Goods, margins: Goods) -> tuple[Goods, Goods, Goods]:
        """F, the shares and Λ, in closed form."""
        shares, choices, responses = self.demand.logit_parts(step)
        by_firm = responses.T @ (choices @ (self.weights.stakes * margins).T)
        own = responses.sum(0)
        return shares + own * margins - (self.weights.controls * by_firm).sum(1), shares, own

    def logit_curvature(self, step: Goods, margins: Goods) -> Float[Array, "J J"]:
        """The Jacobian ∂F_j / ∂p_k at fixed costs, in closed form.

        With β_ij = ∂α_ij / ∂p_j, and E_ij = Σ_k O[j, k] m_k P_ik, let A_ij = w_i P_ij + R_ij
        (m_j − E_ij), so that F_j = Σ_i A_ij. Then

            ∂F_j / ∂p_k = 1[k = j] Σ_i (A_ij α_ij + w_i P_ij β_ij (m_j − E_ij) + R_ij)
                          − Σ_i (A_ij − R_ij E_ij) P_ik α_ik − O[j, k] Σ_i R_ij P_ik (1 + α_ik m_k).
        """
        (levels, alphas, weights), (_, curvatures, _) = jax.jvp(
            self.demand.logit_utilities, (step,), (self.demand.response.inside,)
        )
        choices = logit(levels, self.demand.market.available)[0]
        alphas, curvatures = (jnp.where(choices > 0, own, 0) for own in (alphas, curvatures))
        buyers, choice_slopes = weights[:, None] * choices, choices * alphas
        responses = buyers * alphas
        # E, what the good's own firm expects to earn from each consumer.
        expected = choices @ (self.weights.stakes * margins).T @ self.weights.controls.T
        parts = buyers + responses * (margins - expected)
        own = (parts * alphas + buyers * curvatures * (margins - expected) + responses).sum(0)
        within = self.weights.matrix * (responses.T @ (choices + choice_slopes * margins))
        return jnp.diag(own) - (parts - responses * expected).T @ choice_slopes - within

    def sweep(self, step: Goods, margins: Goods) -> tuple[Goods, Goods]:
        """The next `step` in Morrow and Skerlos's (2011) iteration p ← p − F / Λ, and F / s."""
        slopes, shares, own = self._logit_conditions(step, margins)
        return step - self.free_ratio(slopes, own), self.free_ratio(slopes, shares)

    def free_ratio(self, values: Goods, scale: Goods) -> Goods:
        """`values / scale` for the goods whose price is free, and zero for the others."""
        return jnp.where(self.free, values, 0) / jnp.where(self.free, scale, 1)


def is_logit(block: DemandBlock, response: Response, start: np.ndarray, is_custom: bool) -> bool:
    """Whether every consumer is a logit whose utility for each good reads its own price alone.

    A user's utility may involve rivals' prices, so it is probed at a θ near the `start`.
    """
    refuse_price_setting(block.demand)  # every route to a pricing game comes through here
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
    """Whether each utility moves with its own good's price alone, and no weight moves.

    If so, its change along an uneven direction is proportional to its own entry of that direction.
    """

    def utilities(step: Goods) -> Any:
        found, delta = demand.at(step)
        return optional.logit_utilities(found, delta)

    inside = demand.response.inside
    (levels, _), linear = jax.linearize(utilities, 0 * inside)
    uneven = inside * (2 + jnp.sin(jnp.arange(len(inside))))
    alone, (found, reweighted) = uneven * linear(inside)[0], linear(uneven)
    same = jnp.abs(found - alone) <= limits().eps ** 0.6 * jnp.abs(alone)
    return jnp.all(same | ~demand.market.available | (levels == -jnp.inf)) & ~reweighted.any()

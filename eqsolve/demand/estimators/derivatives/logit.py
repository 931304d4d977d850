"""The first derivatives of a mixed logit whose coefficients are linear in θ, all at once.

They are those of `Slopes`. Written out, they take about half the time to trace and to run, and
most of a small fit by GMM goes to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqsolve.core.jacobians import DENSE_AT_MOST, Vector
from eqsolve.demand.design import Tastes
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import DemandEquations, output_jacobians
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.factored import FactoredLogit
from eqsolve.demand.maps.logit import MixedLogit
from eqsolve.estimation.engine.derivatives import Slopes
from eqsolve.estimation.engine.markets import MarketModel, Theta
from eqsolve.runtime.arrays import entry, limits
from eqsolve.runtime.control import small_call
from eqsolve.runtime.policy import can_copy
from eqsolve.runtime.special.matrices import product, times_inverse


class Loadings(NamedTuple):
    """For each entry of θ, the random term that it moves, and how far for each consumer."""

    terms: Int[Array, "P"]
    values: Float[Array, "P I"]


def with_loadings(block: DemandBlock, tastes: Tastes) -> DemandBlock:
    """With them among its data, if `LogitSlopes` suits it."""
    model: Any = block.model
    is_plain = type(model) is DemandEquations and model.link is None
    is_plain &= isinstance(block.demand, FactoredLogit) and block.layout.data.choices is None
    if not (tastes.loadings and is_plain) or block.goods > DENSE_AT_MOST:
        return block
    if not can_copy(len(block.ids) * len(tastes.loadings) * block.demand.nodes_per_good):
        return block
    ordered = [tastes.loadings[label] for label in tastes.parameters.labels]
    columns = {key: block.markets.columns[k] for k, key in enumerate(block.keys)}
    values: Any = np.stack([columns[own.key][..., own.column] for own in ordered], 1)
    terms: Any = np.tile([own.term for own in ordered], (len(values), 1))
    return block.with_data(extra=Loadings(terms, values))


class LogitSlopes(Slopes):
    def __call__(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> Any:
        if self.relaxed:
            return super().__call__(model, market, theta, p)
        problem: Any = model.problem(theta, market)
        available, level = market.available, jax.grad(problem.gap)(p)
        demand = problem.system.demand
        moves = small_call(_share_preserving_moves, demand, p, available, market.extra)
        moves = (moves - available * (moves @ level)[:, None] / jnp.sum(available * level)).T
        return output_jacobians(model.outputs(theta, p, market), moves, market), moves


def _share_preserving_moves(
    demand: FactoredLogit, delta: Goods, available: Available, loadings: Loadings
) -> Float[Array, "P J"]:
    """For each entry of θ, the change in delta that keeps the shares, up to a constant.

    Consumer i has weight wᵢ and choice probabilities sᵢⱼ. A parameter with loading vᵢ on the trait
    x changes share j by Σᵢ wᵢ vᵢ sᵢⱼ (xⱼ − Σₖ sᵢₖ xₖ). Delta must undo that through the shares'
    Jacobian, diag(s) − Σᵢ wᵢ sᵢ sᵢᵀ (Nevo 2000, appendix).
    """
    # From `mu`, whose rows lie in one piece as those of the factors do not.
    choices, weights = MixedLogit.logit_choices(demand, delta, available)
    shares, traits = weights @ choices, jnp.where(available, demand.factors.traits.T, 0)
    mean_traits = jax.lax.map(lambda trait: choices @ trait, traits)
    weighted, terms = loadings.values * weights, loadings.terms
    lost = product(weighted * entry(mean_traits, terms), choices)
    lost -= entry(traits, terms) * product(weighted, choices)
    # The Jacobian says nothing of a common move, which the last term here rules out.
    own = jnp.where(available, shares, 1)
    matrix = jnp.diag(own) - product(weights * choices.T, choices) + shares[:, None] * shares
    moves = times_inverse(lost, matrix)
    # Only a matrix that is singular, to rounding, magnifies so much.
    is_sound = jnp.abs(moves).sum() * limits().eps ** 0.65 <= jnp.abs(lost / own).sum()
    return jnp.where(is_sound, moves, jnp.nan)

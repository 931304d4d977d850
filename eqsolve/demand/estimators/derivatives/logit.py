"""A mixed logit's first derivatives in θ, for all its entries at once.

They are those of `Slopes`. Written for the logit's factors, they take half the time to compile and
to run, and most of a small fit by GMM goes to them.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector, dense_limit
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import DemandEquations, changes_in
from eqsolve.demand.maps.base import Available, Choices, Consumers
from eqsolve.demand.maps.factored import FactoredLogit
from eqsolve.demand.maps.logit import MixedLogit
from eqsolve.estimation.engine.derivatives import Slopes
from eqsolve.estimation.engine.markets import MarketModel, Theta
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.compilation.native import natively
from eqsolve.runtime.special.matrices import product, times_inverse

_MOST_CELLS = 2**15  # of a market; it holds as many for each random term


class LogitSlopes(Slopes):
    """For a `FactoredLogit` in which θ moves the tastes alone."""

    is_cheap: ClassVar[bool] = True

    @staticmethod
    def suits(block: DemandBlock) -> bool:
        model: Any = block.model
        is_plain = type(model) is DemandEquations and model.link is None
        is_small = block.work <= _MOST_CELLS and block.goods <= dense_limit()
        by_shares = block.layout.data.choices is None
        return isinstance(block.demand, FactoredLogit) and by_shares and is_plain and is_small

    def __call__(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> Any:
        if self.relaxed:
            return super().__call__(model, market, theta, p)

        def tastes(theta: Theta) -> tuple[Array, Any]:
            problem: Any = model.problem(theta, market)
            return problem.system.demand.factors.tastes.T, problem

        def along(direction: Theta) -> tuple[Array, Any]:
            return jax.jvp(tastes, (theta,), (direction,), has_aux=True)[1:]

        changes, problem = jax.vmap(along, out_axes=(0, None))(np.eye(len(theta), dtype=p.dtype))
        demand, available = problem.system.demand, problem.system.available
        traits = jnp.where(available, demand.factors.traits.T, 0)
        level = jax.grad(problem.gap)(p)

        def normalized() -> Array:
            choices = MixedLogit.logit_choices(demand, p, available)
            moves = _moves(choices, traits, available, changes)
            return (moves - available * (moves @ level)[:, None] / jnp.sum(available * level)).T

        moves = natively(normalized)
        return changes_in(model.outputs(theta, p, market), moves, market), moves


def _moves(
    consumers: tuple[Choices, Consumers],
    traits: Float[Array, "K J"],
    available: Available,
    changes: Float[Array, "P K I"],
) -> Float[Array, "P J"]:
    """For each change in the tastes, one in delta that keeps the shares, up to a constant."""
    choices, weights = consumers
    shares, weighted = weights @ choices, weights[:, None] * choices
    expected = jax.lax.map(lambda trait: choices @ trait, traits)
    by_taste = (weighted * (expected[..., None] - traits[:, None])).reshape(-1, len(shares))
    lost = product(changes.reshape(len(changes), -1), by_taste)
    # The Jacobian says nothing of a common move, which the last term here rules out.
    own = jnp.where(available, shares, 1)
    matrix = jnp.diag(own) - product(weighted.T, choices) + shares[:, None] * shares
    moves = times_inverse(lost, matrix)
    # Only a matrix that is singular, to rounding, magnifies so much.
    is_sound = jnp.abs(moves).sum() * limits().eps ** 0.65 <= jnp.abs(lost / own).sum()
    return jnp.where(is_sound, moves, jnp.nan)

"""The derivatives of the loss in closed form, for TU and NTU under full assignment.

There the loss is Σ (μ − n log μ), for the masses μ and the counts n. The equilibrium's effects
minimise it, as a Poisson regression's fixed effects do. Let R = d log μ / dθ, with the effects
moving to keep the margins. Then

    gradient = Rᵀ(μ − n),    Hessian = Rᵀ diag(μ) R + Σ (μ − n) ∂² log μ / ∂θ∂θᵀ,

and the gradient's derivative in a count is minus that cell's row of R. These formulas need no
multipliers, and give a program a third as long as the general `Curvature` does.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.implicit import Equilibrium
from eqsolve.estimation.engine.derivatives import Curvature, SecondOrder
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Theta
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import Cells
from eqsolve.runtime.batching import jacobian_columns


@dataclasses.dataclass(frozen=True)
class PoissonCurvature(Curvature):
    """The gradient and Hessian of one market's loss, one column of R at a time."""

    can_relax: ClassVar[bool] = False

    def __call__(self, model: Any, market: Any, theta: Theta, *at: Array) -> SecondOrder:
        p, weights = at
        problem, weight = model.problem(theta, market), weights[0] * model.people_per_couple
        system: Market = problem.system
        _, solve = Equilibrium(problem).linearized(p)
        margins, pairs, exponent = system.margins, system.pairs, system.function.exponent
        mass, counts = system.mass(p), model.households(market.sample.counts).couples

        @jax.jit  # so that it is traced once
        def log_mass(theta: Theta) -> Cells:
            return model.system(theta, market).log_mass(p)

        def weighted_gradient(theta: Theta, by: Cells) -> Theta:
            return jax.vjp(log_mass, theta)[1](by)[0]

        _, second = jax.linearize(weighted_gradient, theta, mass - counts)
        _, by_theta = jax.linearize(log_mass, theta)
        cell_weights = jnp.abs(counts) + mass

        def column(direction: Theta) -> tuple[Any, ...]:
            change = by_theta(direction)
            totals = jnp.concatenate([(mass * change).sum(1), (mass * change).sum(0)])
            move = solve(jnp.append(-margins.signs * totals / margins.safe, 0), False)[:-1]
            net = jnp.where(pairs, change + (exponent or 0) * jnp.add(*system.effects(move)), 0)
            # With R in place of `change`, the solver's error in the margins does not enter.
            slope = jnp.sum((mass - counts) * net)
            return slope, second(direction, mass * net), move, jnp.sum(cell_weights * change**2)

        gradient, hessian, moves, exposure = self.columns(column, model, theta)
        exposure /= cell_weights.sum()
        return SecondOrder(weight * gradient, weight * hessian, moves, exposure, None)


class PoissonInfluence(Kernel):
    """The derivative of the loss's gradient in each observation's count, which is −R.

    `moves` is the Jacobian of the equilibrium in θ. The caller divides by the number of households.
    """

    runs_once: ClassVar[bool] = True

    def __call__(self, model: Any, market: Any, theta: Theta, *at: Array) -> Float[Array, "N K"]:
        p, moves = at
        _, linear = jax.linearize(lambda t, p: model.system(t, market).log_mass(p), theta, p)
        cells = model.shape[0] * model.shape[1]

        def column(direction: Theta) -> Array:
            return -linear(direction, moves @ direction).ravel()[market.units]

        influence = jacobian_columns(column, len(theta), cells, model.entries_in_use())
        return model.people_per_couple * influence

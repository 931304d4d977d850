"""The derivatives in closed form, for TU and NTU under full assignment.

There the loss is Σ (mass − count · log mass), and the equilibrium's effects minimise it, so it has
no multipliers. With R the change in log masses net of the effects, the Hessian is R' diag(mass) R
and a count's influence is −R, as in any Poisson regression. The program is a third as long.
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

        def weighed(theta: Theta, by: Cells) -> Theta:
            return jax.vjp(log_mass, theta)[1](by)[0]

        _, bend = jax.linearize(weighed, theta, mass - counts)
        _, by_theta = jax.linearize(log_mass, theta)
        exposed = jnp.abs(counts) + mass

        def column(direction: Theta) -> tuple[Any, ...]:
            change = by_theta(direction)
            totals = jnp.concatenate([(mass * change).sum(1), (mass * change).sum(0)])
            move = solve(jnp.append(-margins.signs * totals / margins.safe, 0), False)[:-1]
            net = jnp.where(pairs, change + (exponent or 0) * jnp.add(*system.effects(move)), 0)
            # Net of the effects, the gradient is blind to what the solver left in the margins.
            slope = jnp.sum((mass - counts) * net)
            return slope, bend(direction, mass * net), move, jnp.sum(exposed * change**2)

        gradient, hessian, moves, exposure = self.columns(column, model, theta)
        exposure /= exposed.sum()
        return SecondOrder(weight * gradient, weight * hessian, moves, exposure, None)


class PoissonInfluence(Kernel):
    """−R for each observation, given the equilibrium's `moves`. It lacks the loss's weight."""

    runs_once: ClassVar[bool] = True

    def __call__(self, model: Any, market: Any, theta: Theta, *at: Array) -> Float[Array, "N K"]:
        p, moves = at
        _, linear = jax.linearize(lambda t, p: model.system(t, market).log_mass(p), theta, p)
        cells = model.shape[0] * model.shape[1]

        def column(direction: Theta) -> Array:
            return -linear(direction, moves @ direction).ravel()[market.units]

        influence = jacobian_columns(column, len(theta), cells, model.entries_in_use())
        return model.people_per_couple * influence

"""One market's costs, and its prices in a new equilibrium.

Pricing is no substitutes system, so nothing guarantees that an equilibrium exists, is unique or is
found. The first- and second-order conditions are therefore checked at the end.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.implicit import Implicit, attach
from eqsolve.core.problem import largest
from eqsolve.core.solvers.general import damped_newton, fixed_point, jacobian_of
from eqsolve.demand.maps.base import Goods
from eqsolve.demand.outputs.money.consumers import summed, valuations
from eqsolve.demand.outputs.readouts import demand_of
from eqsolve.demand.supply.bertrand import Bertrand
from eqsolve.estimation.engine.kernels import Kernel

TOLERANCE = 1e-10  # for the slope of a firm's profit in a price, relative to the good's share


class Outcome(NamedTuple):
    margins: Goods
    shares: Goods
    surplus: Float[Array, ""]  # in these prices' own money; NaN if that has no one value
    hhi: Float[Array, ""]


def _outcome(game: Bertrand, step: Goods, margins: Goods) -> tuple[Outcome, Array]:
    """With the share of consumers who like a higher price."""
    shares = jnp.where(game.inside, game.demand.shares(step), 0)
    nothing, people = jnp.zeros((), step.dtype), valuations(game.demand, step)
    total, is_defined, perverse = (nothing, False, nothing) if people is None else summed(people)
    hhi = 1e4 * (shares @ game.owners.controls) @ (game.owners.stakes @ shares) / shares.sum() ** 2
    return Outcome(margins, shares, jnp.where(is_defined, total, jnp.nan), hhi), perverse


@dataclasses.dataclass(frozen=True)
class Implied(Kernel):
    """The outcome if the present prices are an equilibrium."""

    is_logit: bool

    def __call__(self, *at: Any) -> tuple[Outcome, Array]:
        game = Bertrand(demand_of(*at[:-1]), at[-1], self.is_logit)
        return _outcome(game, jnp.zeros_like(game.demand.index), game.margins())


class _Conditions(Implicit):
    """In the step from the present prices, at which the margins are `margins`."""

    game: Bertrand
    margins: Goods

    def equations(self, step: Goods) -> Goods:
        slopes, shares = self.game.conditions(step, self.margins + step)
        return jnp.where(self.game.inside, self.game.inside_ratio(slopes, shares), step)

    def jacobian(self, step: Goods) -> Float[Array, "J J"]:
        """It holds at a root."""
        game = self.game
        if not game.is_logit:
            return jacobian_of(self.equations, step, game.demand.work)[1]
        shares = jnp.where(game.inside, game.demand.logit_parts(step)[0], 1)
        curvature = game.logit_curvature(step, self.margins + step) / shares[:, None]
        return jnp.where(game.inside[:, None], curvature, jnp.eye(len(step), dtype=step.dtype))

    def solve_linearized(self, step: Goods, rhs: Goods) -> Goods:
        return jnp.linalg.solve(self.jacobian(step), rhs)

    def checked(self, step: Goods) -> tuple[Array, Array]:
        """The largest error, and whether every firm's profit is concave in its own prices."""
        game, identity = self.game, jnp.eye(len(step), dtype=step.dtype)
        residual, jacobian = self.equations(step), self.jacobian(step)
        # At a root, the Hessian is this Jacobian with its rows times the shares.
        root = jnp.sqrt(jnp.where(game.inside, game.demand.shares(step), 1))
        hessian = root[:, None] * jacobian / root * (game.owners.controls @ game.owners.controls.T)
        factor = jnp.linalg.cholesky(jnp.where(game.inside, -hessian, identity))
        return largest(residual), jnp.isfinite(factor).all()


@dataclasses.dataclass(frozen=True)
class Equilibrium(Kernel):
    """Its last arguments are the owners, the present margins, and those margins' Jacobian."""

    is_logit: bool
    by_newton: bool

    def __call__(self, *at: Any) -> tuple[Outcome, Array, Array, Array]:
        (_, _, params, position, _), (owners, margins, by_params) = at[:5], at[5:]
        game = Bertrand(demand_of(*at[:5]), owners, self.is_logit)
        conditions = _Conditions(game, margins + by_params @ (params - position.estimate))
        fixed, step = jax.lax.stop_gradient(conditions), jnp.zeros_like(margins)
        if self.by_newton:
            step = damped_newton(fixed.equations, step, game.demand.work)
        else:
            step = fixed_point(lambda step: fixed.game.sweep(step, fixed.margins + step), step)
        checks, step = fixed.checked(step), attach(conditions, step)
        return *_outcome(game, step, conditions.margins + step), *checks

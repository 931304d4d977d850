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
from eqsolve.demand.supply.bertrand import Bertrand, Demand
from eqsolve.demand.supply.ownership import Owners
from eqsolve.estimation.engine.kernels import Kernel

TOLERANCE = 1e-10  # for the slope of a firm's profit in a price, relative to the good's share


class Outcome(NamedTuple):
    margins: Goods
    shares: Goods
    surplus: Float[Array, ""]  # in these prices' own money; NaN if that has no one value
    hhi: Float[Array, ""]


def _outcome(
    demand: Demand, owners: Owners | None, step: Goods, margins: Goods
) -> tuple[Outcome, Array]:
    """The outcome after a `step` in prices, and the share of consumers who like a higher price."""
    shares = jnp.where(demand.response.inside > 0, demand.shares(step), 0)
    nothing, people = jnp.zeros((), step.dtype), valuations(demand, step)
    total, is_defined, perverse = (nothing, False, nothing) if people is None else summed(people)
    hhi = jnp.full_like(nothing, jnp.nan)
    if owners is not None:
        hhi = 1e4 * (shares @ owners.controls) @ (owners.stakes @ shares) / shares.sum() ** 2
    return Outcome(margins, shares, jnp.where(is_defined, total, jnp.nan), hhi), perverse


@dataclasses.dataclass(frozen=True)
class Implied(Kernel):
    """The outcome if the present prices are an equilibrium.

    Its last arguments are the owners and the ad valorem tax rates.
    """

    is_logit: bool

    def __call__(self, *at: Any) -> tuple[Outcome, Array]:
        demand, (owners, tax_rates) = demand_of(*at[:5]), at[5:]
        margins = Bertrand(demand, owners, tax_rates, self.is_logit).margins()
        return _outcome(demand, owners, jnp.zeros_like(margins), margins)


class Unowned(Kernel):
    """The outcome at the present prices when the owners are unknown: no margins, and no HHI."""

    def __call__(self, *at: Any) -> tuple[Outcome, Array]:
        demand = demand_of(*at)
        step = jnp.zeros_like(demand.index)
        return _outcome(demand, None, step, jnp.full_like(step, jnp.nan))


class _Conditions(Implicit):
    """The firms' conditions F / s = 0, as equations in the step from the present prices.

    At the present prices the margins are `margins`. A price that is not free has the equation
    step = 0.
    """

    game: Bertrand
    margins: Goods

    def equations(self, step: Goods) -> Goods:
        slopes, shares = self.game.conditions(step, self.margins + step)
        return jnp.where(self.game.free, self.game.free_ratio(slopes, shares), step)

    def jacobian(self, step: Goods) -> Float[Array, "J J"]:
        """The Jacobian of `equations`. Its closed form for logits holds only at a root."""
        game = self.game
        if not game.is_logit:
            return jacobian_of(self.equations, step, game.demand.work)[1]
        shares = jnp.where(game.free, game.demand.logit_parts(step)[0], 1)
        curvature = game.logit_curvature(step, self.margins + step) / shares[:, None]
        return jnp.where(game.free[:, None], curvature, jnp.eye(len(step), dtype=step.dtype))

    def solve_linearized(self, step: Goods, rhs: Goods) -> Goods:
        return jnp.linalg.solve(self.jacobian(step), rhs)

    def checked(self, step: Goods) -> tuple[Array, Array]:
        """The largest error, and whether every firm's profit is concave in its free prices."""
        game, identity = self.game, jnp.eye(len(step), dtype=step.dtype)
        residual, jacobian = self.equations(step), self.jacobian(step)
        # At a root, the Hessian is this Jacobian with its rows times s / (1 + t).
        root = jnp.sqrt(jnp.where(game.free, game.demand.shares(step) / (1 + game.tax_rates), 1))
        hessian = root[:, None] * jacobian / root * (game.owners.controls @ game.owners.controls.T)
        factor = jnp.linalg.cholesky(jnp.where(game.free[:, None] & game.free, -hessian, identity))
        return largest(residual), jnp.isfinite(factor).all()


@dataclasses.dataclass(frozen=True)
class Equilibrium(Kernel):
    """The outcome at the equilibrium, the largest error in it, and whether profits are concave.

    Its last arguments are the owners, the ad valorem tax rates, which prices are held, the present
    margins, and those margins' Jacobian.
    """

    is_logit: bool
    by_newton: bool

    def __call__(self, *at: Any) -> tuple[Outcome, Array, Array, Array]:
        (_, _, params, position, _), (owners, rates, held, margins, by_params) = at[:5], at[5:]
        game = Bertrand(demand_of(*at[:5]), owners, rates, self.is_logit, held)
        conditions = _Conditions(game, margins + by_params @ (params - position.estimate))
        fixed, step = jax.lax.stop_gradient(conditions), jnp.zeros_like(margins)
        if self.by_newton:
            step = damped_newton(fixed.equations, step, game.demand.work)
        else:
            step = fixed_point(lambda step: fixed.game.sweep(step, fixed.margins + step), step)
        checks, step = fixed.checked(step), attach(conditions, step)
        return *_outcome(game.demand, owners, step, conditions.margins + step), *checks

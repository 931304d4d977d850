"""Trade in general equilibrium, by exact hat algebra (Dekle, Eaton and Kortum 2008).

Country i has the output Yᵢ = Σⱼ Xᵢⱼ and country j spends Eⱼ = Σᵢ Xᵢⱼ, in the baseline flows X. A
hat is new over old. When the cost term of each flow is multiplied by Bᵢⱼ, wages ŵ solve

    Yᵢ ŵᵢ = Σⱼ X′ᵢⱼ,    X′ᵢⱼ = Xᵢⱼ Bᵢⱼ (ŵᵢ / P̂ⱼ)^−ε Êⱼ,    P̂ⱼ^−ε = Σᵢ (Xᵢⱼ / Eⱼ) Bᵢⱼ ŵᵢ^−ε,

where ε is the trade elasticity. World output is the numeraire. With proportional deficits,
Êⱼ = κ ŵⱼ, and κ makes the world spend its output. With fixed ones, Eⱼ Êⱼ = Yⱼ ŵⱼ + Eⱼ − Yⱼ.

The prices p are log wages, and each residual is log(output / sales), which has no unit.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.equilibrium import Explanations, Options, Report, solve_or_raise
from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Mean
from eqsolve.core.problem import Problem
from eqsolve.core.solve import Solution
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.system import System
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.compilation.compiled import compiled

Flows = Float[Array, "N N"]


class Trade(System):
    log_flows: Flows  # log X, in shares of the world's output; −inf for no trade
    log_change: Flows  # log B
    elasticity: Float[Array, ""]
    has_fixed_deficits: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.log_flows)

    @property
    def active(self) -> Bool[Array, "n"]:
        return jnp.ones(self.size, bool)

    @property
    def invariant(self) -> bool:
        return True

    @property
    def is_smooth(self) -> bool:
        return True

    def start(self) -> Vector:
        return jnp.zeros(self.size)

    def _at(self, p: Vector) -> tuple[Vector, Vector, Vector, Flows]:
        """The changes ŵ, P̂ and Ê, and the new shares of each country's spending."""
        flows = jnp.exp(self.log_flows)
        output, spending = flows.sum(1), flows.sum(0)
        log_wage = p - jax.nn.logsumexp(p, b=output / output.sum())
        wage, terms = jnp.exp(log_wage), self.log_flows + self.log_change
        terms -= self.elasticity * log_wage[:, None]
        total = jax.nn.logsumexp(terms, 0)
        if self.has_fixed_deficits:
            spent = 1 + output * (wage - 1) / spending
        else:
            spent = wage * output.sum() / (spending @ wage)
        price = jnp.exp((jnp.log(spending) - total) / self.elasticity)
        return wage, price, spent, jnp.exp(terms - total)

    def hats(self, p: Vector) -> Float[Array, "3 N"]:
        """ŵ, P̂ and Ê."""
        return jnp.stack(self._at(p)[:3])

    def residual(self, p: Vector) -> Vector:
        (wage, _, spent, shares), flows = self._at(p), jnp.exp(self.log_flows)
        # A fixed surplus can exceed a country's income. Its negative purchases count as supply.
        bought, returned = (shares @ jnp.maximum(s * spent * flows.sum(0), 0) for s in (1, -1))
        return safe_log(flows.sum(1) * wage + returned) - safe_log(bought)


def _problem(system: Trade) -> Problem:
    return Problem(system, Mean())


def _finish(system: Trade, p: Vector, report: Report) -> Solution:
    return Solution(report, p)


def log_wages(system: Trade) -> Vector:
    """The equilibrium, up to a constant. It raises if none is found."""
    unexplained = Explanations(lambda problem: None, lambda problem, end: None)
    return solve_or_raise(_problem(system), None, Options(Auto()), _finish, unexplained).p


@compiled("the changes in trade", runs_once=True)
def hats_at(system: Trade, p: Vector) -> Float[Array, "3 N"]:
    return system.hats(p)


@compiled("the derivatives of trade")
def log_hat_slopes(system: Trade, p: Vector) -> tuple[Array, Array]:
    """The Jacobians of log ŵ, log P̂ and log Ê in log X and in log B, at the equilibrium `p`."""

    def log_hats(log_flows: Flows, log_change: Flows) -> Vector:
        moved = Trade(log_flows, log_change, system.elasticity, system.has_fixed_deficits)
        return jnp.log(moved.hats(attach(Equilibrium(_problem(moved)), p))).ravel()

    return jax.jacrev(log_hats, (0, 1))(system.log_flows, system.log_change)

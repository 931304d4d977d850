"""One market's derivatives in θ: the implicit function theorem, with one factorization for all.

With equations G(θ, p) = 0, the equilibrium moves by Z = −G_p⁻¹ G_θ. For a loss f, the multipliers
λ = G_p⁻ᵀ f_p make L = f − λ·G stationary in p. Then the gradient is L_θ, and the Hessian is
[I; Z]ᵀ L'' [I; Z] (Nocedal and Wright 2006, section 18.1). Differentiating `attach` twice gives the
same numbers, in a program several times as long.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.implicit import Equilibrium
from eqsolve.core.jacobians import Bordered, Vector
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import MarketModel, Outputs, Theta
from eqsolve.runtime.batching import jacobian_columns


@dataclasses.dataclass(frozen=True)
class _Derivative(Kernel):
    """With `relaxed`, `p` need not be an equilibrium, and θ gains a first coordinate τ.

    The equations are then G(θ, p) = (1 − τ)·G(θ₀, p₀), which p₀ solves at τ = 0. Eliminating p
    and the multipliers from the KKT system leaves exactly this function's gradient and Hessian.
    """

    work: int
    relaxed: bool = False

    def linearized(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> Any:
        """G, the adjoint solve, and the map from a direction to the changes in θ and in p."""
        _, solve = Equilibrium(model.problem(theta, market)).linearized(p)
        violation, by_theta = jax.linearize(lambda t: model.problem(t, market).equations(p), theta)

        def along(direction: Array) -> tuple[Theta, Vector]:
            change = direction[int(self.relaxed) :]
            push = by_theta(change) + direction[0] * violation if self.relaxed else by_theta(change)
            return change, solve(-push, False)[:-1]

        return violation, lambda by_p: solve(jnp.append(by_p, 0), True), along

    def columns(self, linear: Callable[[Array], Any], model: MarketModel, theta: Theta) -> Any:
        used = model.entries_in_use()
        wanted = None if used is None else used + self.relaxed
        return jacobian_columns(linear, len(theta) + self.relaxed, self.work, wanted)


class Slopes(_Derivative):
    """The Jacobians of the outputs and of the equilibrium."""

    def __call__(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> Any:
        _, _, along = self.linearized(model, market, theta, p)
        _, linear = jax.linearize(lambda t, p: model.outputs(t, p, market), theta, p)

        def column(direction: Array) -> tuple[Outputs, Vector]:
            change, move = along(direction)
            return linear(change, move), move

        return self.columns(column, model, theta)


class SecondOrder(NamedTuple):
    """Every field's last axis is θ's."""

    gradient: Float[Array, "K"]
    hessian: Float[Array, "K K"]
    moves: Float[Array, "n K"]  # of the equilibrium
    exposure: Float[Array, "K"]  # the mean square of the change in utilities, with prices held
    influence: Any  # of each observation on the gradient
    outputs: Outputs | None = None  # their Jacobians


def exposure_of(
    model: MarketModel, market: Any, theta: Theta, p: Vector
) -> Callable[[Theta], Array]:
    """For a change in θ."""
    shown, exposed = jax.linearize(lambda t: model.utilities(t, p, market), theta)

    def exposure(change: Theta) -> Array:
        if shown is None:
            return jnp.zeros((), p.dtype)
        squares = jnp.where(shown[1] > 0, exposed(change)[0], 0) ** 2
        return jnp.sum(shown[1] * squares) / jnp.sum(shown[1])

    return exposure


@dataclasses.dataclass(frozen=True)
class Curvature(_Derivative):
    """The derivatives of `weights @ statistics`.

    In an observation's `influence` the margins move with it, which inverse information leaves out.
    With `slopes`, the same passes give what `Slopes` does, which then needs no program.
    """

    influence: bool = False
    slopes: bool = False
    # Whether it takes so long to compile that every step had better compute any influence.
    is_long: ClassVar[bool] = False
    can_relax: ClassVar[bool] = True

    def __call__(self, model: MarketModel, market: Any, theta: Theta, *at: Array) -> SecondOrder:
        p, weights = at
        violation, adjoint, along = self.linearized(model, market, theta, p)
        sample = market.sample if self.influence else None

        def data(sample: Any) -> Any:
            return market._replace(sample=sample) if self.influence else market

        @jax.jit  # so that it is traced once
        def both(theta: Theta, p: Vector, sample: Any) -> tuple[Array, tuple[Outputs, Bordered]]:
            outputs, equations = model.with_equations(theta, p, data(sample))
            return weights @ outputs.statistics, (outputs, equations)

        def lagrangian(*at: Any) -> tuple[Array, Outputs | None]:
            loss, (outputs, equations) = both(*at)
            return loss - multipliers @ equations, outputs if self.slopes else None

        multipliers = adjoint(jax.grad(both, 1, has_aux=True)(theta, p, sample)[0])
        first = jax.grad(lagrangian, (0, 1, 2), has_aux=True)
        ((gradient, _, _), _), bend = jax.linearize(lambda t, p: first(t, p, sample), theta, p)
        exposed = exposure_of(model, market, theta, p)

        def column(direction: Array) -> tuple[Any, ...]:
            change, move = along(direction)
            (by_theta, by_p, by_sample), outputs = bend(change, move)
            exposure = exposed(change)
            if not self.influence:
                return by_theta, by_p, move, exposure, None, outputs
            # The multipliers move too, and they weigh the equations' own response to the sample.
            _, pull = jax.vjp(lambda s: model.problem(theta, data(s)).equations(p), sample)
            (indirect,) = pull(adjoint(by_p))
            influence = jax.tree.map(jnp.subtract, by_sample, indirect)
            return by_theta, by_p, move, exposure, model.by_observation(market, influence), outputs

        by_theta, by_p, moves, *others = self.columns(column, model, theta)
        hessian = jnp.pad(by_theta, ((int(self.relaxed), 0), (0, 0))) + moves.T @ by_p
        if self.relaxed:
            gradient = jnp.append(-multipliers @ violation, gradient)
        return SecondOrder(gradient, hessian, moves, *others)

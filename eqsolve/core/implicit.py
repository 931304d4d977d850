"""The one derivative rule: the implicit function theorem at a solution.

Let p solve F(p, θ) = 0, where θ stands for every array that the equations hold. Then

    dp = −(∂F/∂p)⁻¹ (∂F/∂θ) dθ.

`attach` takes a solution that was found without derivatives, and gives it this one. JAX transposes
the rule for reverse mode, which is the adjoint method: it solves (∂F/∂p)ᵀ λ = p̄ once, and returns
θ̄ = −(∂F/∂θ)ᵀ λ. The rule itself calls `attach`, so derivatives of every order are exact. None of
them depends on the solver's steps.
"""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqsolve.core.jacobians import Bordered, Inverse, Jacobian, Vector
from eqsolve.core.problem import Problem
from eqsolve.runtime.arrays import full_precision
from eqsolve.runtime.special.rules import sealed
from eqsolve.runtime.tracing import Module


class Implicit(Module):
    """Equations F(p, θ) = 0 that define p. The parameters θ are the leaves of this pytree."""

    @abc.abstractmethod
    def equations(self, p: Array) -> Array:
        """F(p, θ)."""

    @abc.abstractmethod
    def solve_linearized(self, p: Array, rhs: Array) -> Array:
        """`(∂F/∂p)⁻¹ rhs`. It must be linear in `rhs`, so that JAX can transpose it."""

    def response(self, p: Array, change: Self) -> Array:
        """The change dp in the solution `p`. `change` holds dθ, in a pytree like this one."""
        _, direct = eqx.filter_jvp(lambda moved: moved.equations(p), (self,), (change,))
        return jnp.zeros_like(p) if direct is None else self.solve_linearized(p, -direct)


def attach(equations: Implicit, p: Array) -> Array:
    """`p` itself, with the derivatives of the solution of `equations`."""
    return sealed(_attached, equations, p)


@eqx.filter_custom_jvp
def _attached(equations: Implicit, p: Array) -> Array:
    return p


@_attached.def_jvp
def _attach_jvp(primals: tuple[Implicit, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (equations, p), (change, _) = primals, tangents
    p = attach(equations, p)
    with full_precision():
        return p, equations.response(p, change)


class Equilibrium(Implicit):
    """F(p) = (residuals, ψ(p) − K), which has one more equation than there are prices.

    One of the residuals is redundant, so the linear solve uses the bordered matrix of
    `core/jacobians.py`. If the market was not `solved`, or that solve fails, the derivative is NaN.
    """

    problem: Problem
    solved: Bool[Array, ""] | bool = True

    def equations(self, p: Vector) -> Bordered:
        return self.problem.equations(p)

    def response(self, p: Vector, change: Self) -> Vector:
        def with_jacobian(moved: Self) -> tuple[Bordered, Jacobian | None]:
            residual, jacobian = moved.problem.system.at_solution(p)
            return jnp.append(residual, moved.problem.gap(p)), jacobian

        (_, known), (direct, _) = eqx.filter_jvp(with_jacobian, (self,), (change,))
        return jnp.zeros_like(p) if direct is None else self.solve_linearized(p, -direct, known)

    def solve_linearized(self, p: Vector, rhs: Bordered, known: Jacobian | None = None) -> Vector:
        multiply, solve = self.linearized(p, known)
        return jax.lax.custom_linear_solve(
            multiply,
            rhs,
            solve=lambda _, rhs: solve(rhs, False),
            transpose_solve=lambda _, rhs: solve(rhs, True),
        )[:-1]

    def linearized(
        self, p: Vector, known: Jacobian | None = None
    ) -> tuple[Callable[[Bordered], Bordered], Inverse]:
        """The product with the bordered Jacobian at `p`, and its `solve(rhs, transposed)`.

        The product is differentiable, and the solver is not. If the Jacobian's value is already
        `known`, the solver uses it. The Jacobian is then computed again only for derivatives of
        higher order.
        """
        _, jacobian = self.problem.system.linearize(p)
        border = self.problem.border(p, 0.0)
        fixed, fixed_border = jax.lax.stop_gradient((known or jacobian, border))
        inverse = fixed.checked_inverse(fixed_border)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            solution, sound = inverse(rhs, transposed)
            # A market that the caller has masked out must not spoil a sum over markets.
            return jnp.where(
                sound & self.solved, solution, jnp.where(jnp.all(rhs == 0), 0, jnp.nan)
            )

        return jacobian.multiplier(border, False), solve

"""The one derivative rule: the implicit function theorem at a solution.

`attach` is the identity on a point that was found without derivatives, and gives it those of the
solution. Its rule calls `attach` again, so derivatives of every order are exact; JAX transposes
the rule into the adjoint method; and nothing depends on how many steps the solver took.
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
    """Equations that define `p`. Their parameters are the leaves of the pytree."""

    @abc.abstractmethod
    def equations(self, p: Array) -> Array: ...

    @abc.abstractmethod
    def solve_linearized(self, p: Array, rhs: Array) -> Array:
        """The change in `p` that changes the equations by `rhs`; linear in `rhs`."""

    def response(self, p: Array, change: Self) -> Array:
        """The change in the solution `p` when the parameters change so."""
        _, push = eqx.filter_jvp(lambda moved: moved.equations(p), (self,), (change,))
        return jnp.zeros_like(p) if push is None else self.solve_linearized(p, -push)


def attach(equations: Implicit, p: Array) -> Array:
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
    """A problem's equations, less an `offset`, with the bordered solve of their Jacobian."""

    problem: Problem
    solved: Bool[Array, ""] | bool = True
    offset: Bordered | float = 0.0

    def equations(self, p: Vector) -> Bordered:
        return self.problem.equations(p) - self.offset

    def response(self, p: Vector, change: Self) -> Vector:
        def with_jacobian(moved: Self) -> tuple[Bordered, Jacobian | None]:
            residual, jacobian = moved.problem.system.at_solution(p)
            return jnp.append(residual, moved.problem.gap(p)) - moved.offset, jacobian

        (_, known), (push, _) = eqx.filter_jvp(with_jacobian, (self,), (change,))
        return jnp.zeros_like(p) if push is None else self.solve_linearized(p, -push, known)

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
        """Products with the bordered Jacobian at `p`, and solves of it or its transpose.

        If its value is `known`, only higher derivatives compute it again, for the products.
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

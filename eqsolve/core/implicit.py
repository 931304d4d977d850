"""The one derivative rule: the implicit function theorem at a solution.

`attach` is the identity on a point that was found without derivatives, and gives it those of the
solution. Its rule calls `attach` again, so derivatives of every order are exact; JAX transposes
the rule into the adjoint method; and nothing depends on how many steps the solver took.
"""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqsolve.core.jacobians import Bordered, Inverse, Vector
from eqsolve.core.problem import Problem
from eqsolve.runtime.arrays import full_precision


class Implicit(Protocol):
    """Equations that define `p`. Their parameters are the leaves of the pytree."""

    def equations(self, p: Array) -> Array: ...

    def solve_linearized(self, p: Array, rhs: Array) -> Array:
        """The change in `p` that changes the equations by `rhs`; linear in `rhs`."""


@eqx.filter_custom_jvp
def attach(equations: Implicit, p: Array) -> Array:
    return p


@attach.def_jvp
def _attach_jvp(primals: tuple[Implicit, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (equations, p), (change, _) = primals, tangents
    p = attach(equations, p)
    with full_precision():
        _, push = eqx.filter_jvp(lambda moved: moved.equations(p), (equations,), (change,))
        return p, jnp.zeros_like(p) if push is None else equations.solve_linearized(p, -push)


class Equilibrium(eqx.Module):
    """A problem's equations, less an `offset`, with the bordered solve of their Jacobian."""

    problem: Problem
    solved: Bool[Array, ""] | bool = True
    offset: Bordered | float = 0.0

    def equations(self, p: Vector) -> Bordered:
        return self.problem.equations(p) - self.offset

    def solve_linearized(self, p: Vector, rhs: Bordered) -> Vector:
        multiply, solve = self.linearized(p)
        return jax.lax.custom_linear_solve(
            multiply,
            rhs,
            solve=lambda _, rhs: solve(rhs, False),
            transpose_solve=lambda _, rhs: solve(rhs, True),
        )[:-1]

    def linearized(self, p: Vector) -> tuple[Callable[[Bordered], Bordered], Inverse]:
        """Products with the bordered Jacobian at `p`, and solves of it or its transpose."""
        _, jacobian = self.problem.system.linearize(p)
        border = self.problem.border(p, 0.0)
        fixed, fixed_border = jax.lax.stop_gradient((jacobian, border))
        inverse = fixed.checked_inverse(fixed_border)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            solution, sound = inverse(rhs, transposed)
            # A market that the caller has masked out must not spoil a sum over markets.
            return jnp.where(
                sound & self.solved, solution, jnp.where(jnp.all(rhs == 0), 0, jnp.nan)
            )

        return jacobian.multiplier(border, False), solve

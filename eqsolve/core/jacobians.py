"""What a Jacobian provides, and the bordered linear system that it enters.

The quantities Q(p) have a constant sum, so one equation of Q(p) = q is redundant, and the Jacobian
J of the residuals is singular. Newton's step and the implicit derivative therefore solve

    [ J + diag(shift)   column ] [ change in p ]
    [       row         corner ] [    slack    ]  =  rhs.

The `row` is the gradient of the normalization ψ. The `column` holds ones, so the slack absorbs
whatever part of `rhs` no change in prices could bring about. This bordered matrix is regular.

Each structure of J has a class in `core/linear/`. The size of the system alone decides whether it
is factorized or solved by iteration.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.linear.krylov import gmres
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import when
from eqsolve.runtime.tracing import Module

Vector = Float[Array, "n"]
Bordered = Float[Array, "n+1"]
Linear = Callable[[Bordered], Bordered]
# inverse(rhs, transposed) solves the bordered system, or its transpose.
Inverse = Callable[[Bordered, bool], Bordered]
# A checked inverse also says whether its solution can be trusted.
CheckedInverse = Callable[[Bordered, bool], tuple[Bordered, Array | bool]]

DENSE_AT_MOST = 300  # unknowns; a larger system is first tried by iteration
STEP_ACCURACY = 1e-4  # the relative error that an iteration may leave in a Newton step
_NEVER_DENSE_BEYOND = 8000  # unknowns; a larger dense matrix is not worth its memory


def ridge() -> float:
    """A number to add to J's diagonal, in case the links between groups of goods underflow."""
    return 1e-13 if limits().bits == 64 else 1e-6


def is_negligible(miss: Bordered, rhs: Bordered) -> Array:
    """Whether a solution x with `rhs − A x = miss` can be trusted. It is false for a NaN."""
    return jnp.all(jnp.abs(miss) <= limits().eps ** 0.35 * jnp.abs(rhs).max())


def transpose_of(linear: Linear) -> Linear:
    return lambda v: jax.linear_transpose(linear, v)(v)[0]


class Border(NamedTuple):
    """The parts of the matrix `[[J + diag(shift), column], [row, corner]]` other than J."""

    shift: Vector  # Newton's damping; one for a good that is not active
    column: Vector  # one for each active good, or zeros if there is no normalization
    row: Vector  # the gradient of ψ, or zeros
    corner: float  # zero, or one if there is no normalization


class Jacobian(Module):
    """A square matrix J with a nonnegative diagonal and no positive entry elsewhere.

    A structure gives `order`, `apply` and `factor`. Solvers call `step`, and derivatives call
    `checked_inverse`.
    """

    # The largest `order` that is factorized without trying `iterate` first.
    factors_at_most: ClassVar[float] = DENSE_AT_MOST

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The size of the dense matrix that a direct solve factorizes."""

    @abc.abstractmethod
    def apply(self, v: Vector) -> Vector:
        """The product J v."""

    @abc.abstractmethod
    def factor(self, border: Border) -> Inverse:
        """The direct solver of the bordered system."""

    def diagonal(self) -> Vector | float:
        """J's diagonal, or an estimate of it, which preconditions `iterate`."""
        return 1.0

    def apply_bordered(self, border: Border, v: Bordered) -> Bordered:
        step, slack = v[:-1], v[-1]
        top = self.apply(step) + border.shift * step + border.column * slack
        return jnp.append(top, jnp.sum(border.row * step) + border.corner * slack)

    def multiplier(self, border: Border, transposed: bool) -> Linear:
        """The function that multiplies by the bordered matrix, or by its transpose."""

        def forward(v: Bordered) -> Bordered:
            return self.apply_bordered(border, v)

        return transpose_of(forward) if transposed else forward

    def step(self, border: Border, rhs: Bordered, must_solve: bool = True) -> Vector:
        """The change in p that solves the bordered system, as exactly as a Newton step needs.

        Without `must_solve`, a structure may return wherever its iteration ends, and so leave the
        factorization out of the compiled program.
        """
        return self.inverse(border, STEP_ACCURACY)(rhs, False)[:-1]

    def inverse(self, border: Border, accuracy: float) -> Inverse:
        """A factorization if J is small, and otherwise an iteration to this relative accuracy.

        If the iteration fails, J is factorized after all. If it is too large, the result is NaN.
        """
        if self.order <= self.factors_at_most:
            return self.factor(border)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            solution, solved = self.iterate(border, rhs, transposed, accuracy)
            if self.order > _NEVER_DENSE_BEYOND:
                return jnp.where(solved, solution, jnp.nan)
            return when(~solved, lambda _: self.factor(border)(rhs, transposed), solution)

        return solve

    def checked_inverse(self, border: Border) -> CheckedInverse:
        """A solver to full accuracy, which checks each solution by multiplying it back."""
        inverse = self.inverse(border, limits().eps ** 0.75)

        def solve(rhs: Bordered, transposed: bool) -> tuple[Bordered, Array]:
            solution = inverse(rhs, transposed)
            multiply = self.multiplier(border, transposed)
            return solution, is_negligible(rhs - multiply(solution), rhs)

        return solve

    def iterate(
        self, border: Border, rhs: Bordered, transposed: bool, accuracy: float
    ) -> tuple[Bordered, Array]:
        """A solution from products with J alone, and whether it has that relative accuracy."""
        # Scaling the border to unit norm keeps it from dominating the spectrum.
        slack = jax.lax.rsqrt(jnp.maximum(jnp.sum(border.column**2), 1))
        level = jax.lax.rsqrt(jnp.sum(border.row**2) + border.corner**2)
        columns = jnp.append(1 / jnp.maximum(self.diagonal() + border.shift, 1e-3), slack)
        rows = jnp.append(jnp.ones_like(border.row), level)
        scales = (columns, rows) if transposed else (rows, columns)
        restarts = 2 if self.order <= _NEVER_DENSE_BEYOND else 50
        return gmres(self.multiplier(border, transposed), rhs, scales, accuracy, restarts)

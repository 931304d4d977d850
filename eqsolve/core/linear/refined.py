"""A Jacobian with exact products, and a matrix that is nearly the same."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.jacobians import (
    Border,
    Bordered,
    CheckedInverse,
    Inverse,
    Jacobian,
    Vector,
    is_negligible,
)
from eqsolve.runtime.arrays import limits

_MOST_REFINEMENTS = 50


class Refined(Jacobian):
    """A Jacobian whose systems are solved by iterative refinement.

    Let A be the bordered matrix of the exact `product`, and B that of the `rough` Jacobian. B is
    factorized once, and `x ← x + B⁻¹(rhs − A x)` is repeated until `A x = rhs`. A solution that
    does not settle is NaN. This suits a map whose slopes are an integral of their own, and so
    differ from the derivatives of its shares by an integration error.
    """

    product: Callable[[Vector], Vector]
    rough: Jacobian
    factors_at_most: ClassVar[float] = math.inf

    @property
    def order(self) -> int:
        return self.rough.order

    def apply(self, v: Vector) -> Vector:
        return self.product(v)

    def checked_inverse(self, border: Border) -> CheckedInverse:
        inverse = self.factor(border)

        def solve(rhs: Bordered, transposed: bool) -> tuple[Bordered, Array]:
            solution = inverse(rhs, transposed)  # the refinement has checked it already
            return solution, jnp.isfinite(solution).all()

        return solve

    def factor(self, border: Border) -> Inverse:
        inverse = self.rough.factor(border)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                solution, _, count = carry
                miss = rhs - self.multiplier(border, transposed)(solution)
                change = inverse(miss, transposed)
                # The error left is about the square of this relative change.
                settled = jnp.abs(change).max() <= limits().eps ** 0.4 * jnp.abs(solution).max()
                return solution + change, settled & is_negligible(miss, rhs), count + 1

            def going(carry: tuple[Array, ...]) -> Array:
                return ~carry[1] & (carry[2] < _MOST_REFINEMENTS) & ~jnp.isnan(carry[0]).any()

            start: tuple[Array, ...] = inverse(rhs, transposed), jnp.array(False), jnp.array(0)
            solution, settled, _ = jax.lax.while_loop(going, refine, start)
            return jnp.where(settled, solution, jnp.nan)

        return solve

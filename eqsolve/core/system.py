"""What a model tells the core about its equations Q(p) = q.

A `System` must give four things: `size`, `active`, `start` and `residual`. Every solver and every
derivative works from those alone. All its other methods are optional, and have a safe default.
"""

import abc
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import DENSE_AT_MOST, Jacobian, Vector
from eqsolve.core.linear.dense import Dense, MatrixFree
from eqsolve.core.status import UNSOLVED
from eqsolve.runtime.tracing import Module

# An iterative sweep approaches the solution, and a direct one computes it.
SweepKind = Literal["iterative", "direct"]


class Sweep(NamedTuple):
    """An update of all the prices that needs no factorization, such as Sinkhorn's."""

    # `run(p, level)` gives the next point and an estimate of its error. `level` is the gradient of
    # the normalization, scaled to sum to one, or zeros if there is no normalization.
    run: Callable[[Vector, Vector], tuple[Vector, Float[Array, ""]]]
    grace: int = 0  # the number of sweeps before slow progress may end them
    unread: int = 0  # the number of leading goods whose prices it sets without reading them


class Transport(NamedTuple):
    """Quantities that are the gradient of a convex function, and can be zero on open sets."""

    target: Vector
    # `rises(p, amounts)` is the rise in each price alone that would win that good about so much.
    rises: Callable[[Vector, Vector], Vector]


class Equations(Module):
    """Residuals, with their Jacobian. This is all that a solver's inner loop sees."""

    @abc.abstractmethod
    def residual(self, p: Vector) -> Vector:
        """The relative excess supply of each good, as log(Q(p) / q) where that is possible.

        It rises with the good's own price and falls with the others. A good that is not active
        has a residual of zero and affects nothing.
        """

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        """The residuals and their exact Jacobian. The default uses automatic differentiation."""
        residual, product = jax.linearize(self.residual, p)
        if len(p) > DENSE_AT_MOST:
            return residual, MatrixFree(product, len(p))
        return residual, Dense(jax.vmap(product, out_axes=1)(jnp.eye(len(p), dtype=p.dtype)))

    def linearize_roughly(self, p: Vector) -> tuple[Vector, Jacobian]:
        """The residuals, and a Jacobian that need only be good enough for a Newton step."""
        return self.linearize(p)

    @property
    def has_costly_residuals(self) -> bool:
        """Whether `residual` costs nearly as much as `linearize_roughly`, which gives both."""
        return False

    def sweep(self) -> Sweep | None:
        """The model's own update of the prices, if it has one."""
        return None


class System(Equations):
    """One market's Q(p) = q."""

    # Required, with `residual`.

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of goods."""

    @property
    @abc.abstractmethod
    def active(self) -> Bool[Array, "n"]:
        """The goods that take part. The others are padding, empty or unavailable."""

    @abc.abstractmethod
    def start(self) -> Vector:
        """The default first iterate."""

    # Optional: the prices that a normalization sees.

    @property
    def first_side(self) -> Bool[Array, "n"]:
        """The goods on the first side of a two-sided market."""
        return jnp.zeros_like(self.active)

    @property
    def bounded(self) -> bool:
        """Whether the prices have bounds, so that `prices` is not the identity."""
        return False

    def prices(self, p: Vector) -> Vector:
        """The prices at a point of the unbounded coordinates in which the solvers work."""
        return p

    def coordinates(self, prices: Vector) -> Vector:
        """The inverse of `prices`."""
        return prices

    # Optional: quicker ways to the same solution and the same derivatives.

    @property
    def cells(self) -> int:
        """Roughly how many numbers one call of `residual` passes over."""
        return self.size**2

    def near(self, p: Vector) -> Equations:
        """The same equations, with their exponentials taken once at `p`.

        They need only hold within `newton.reach()` of `p`, where nothing overflows.
        """
        return self

    @property
    def sweep_kind(self) -> SweepKind | None:
        """The kind of sweep that `near(p).sweep()` is known to give."""
        return None

    def residual_for_step(self, residual: Vector) -> Vector:
        """What a linear step should aim to remove, if the model knows how its residuals curve."""
        return residual

    def without_fallback(self) -> Self | None:
        """If the model computes Q by a quick method with a fallback, the system with no fallback.

        It compiles sooner. Its residuals are the same where the quick method serves, and NaN
        elsewhere.
        """
        return None

    def at_solution(self, p: Vector) -> tuple[Vector, Jacobian | None]:
        """The residuals, and their Jacobian if the same pass gives it.

        That Jacobian is only ever solved with, so it need not be differentiable.
        """
        return self.residual(p), None

    # Optional: why a market has no solution. `UNSOLVED` means that no reason is known.

    def status_of_inputs(self) -> Int[Array, ""]:
        """The failure that the inputs alone prove, such as `INVALID_INPUT` for a negative mass."""
        return jnp.array(UNSOLVED)

    def status_of_failure(self, p: Vector) -> Int[Array, ""]:
        """The failure that is proved by an iterate `p` at which a solver has not converged."""
        return jnp.array(UNSOLVED)

    @property
    def may_have_free_level(self) -> bool:
        """Whether, with no normalization, a solution must be checked for being the only one."""
        return False

    # Optional: help for Newton's method in hard markets.

    @property
    def is_smooth(self) -> bool:
        """Whether Q is known to have no flat region, where Newton's method could stop."""
        return False

    def transport(self) -> Transport | None:
        """The system as a `Transport`, if it is one. Its residuals must then be log(Q(p) / q)."""
        return None

    def sharpness(self) -> Float[Array, ""] | None:
        """The largest utility in units of the shocks, if `softened` can lower it."""
        return None

    def softened(self, factor: Float[Array, ""]) -> Self:
        """The system with its utilities multiplied by `factor`, as if the shocks were larger."""
        return self

    def horizon(self) -> Float[Array, ""] | None:
        """If Q tends to a finite limit as a price grows, a price at which it has got there."""
        return None

    # Optional: help for the methods that clear one good at a time, by bisection.

    @property
    def suits_bisection(self) -> bool:
        """Whether those methods could end in useful time, and so may serve as a last resort."""
        return True

    @property
    def invariant(self) -> bool:
        """Whether Q(p + t) = Q(p) is known to hold for every number t."""
        return False

    def own_residual(self, p: Vector, own: Vector) -> Vector:
        """Each good's residual when it alone moves from `p` to its entry of `own`."""

        def moved(good: Int[Array, ""]) -> Float[Array, ""]:
            return self.residual(jnp.where(jnp.arange(len(p)) == good, own, p))[good]

        return jax.lax.map(moved, jnp.arange(len(p)), batch_size=len(p) if len(p) <= 64 else 8)

    @property
    def own_residual_cost(self) -> int:
        """Roughly the operations in one call of `own_residual`, which limit the last resort."""
        return self.size**3

    def groups(self) -> tuple[Int[Array, "n"], int]:
        """Labels such that goods with one label do not interact, and the number of labels."""
        return jnp.arange(self.size), self.size

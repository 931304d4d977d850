"""What a model tells the core about its equations."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import DENSE_AT_MOST, Jacobian, Vector
from eqsolve.core.linear.dense import Dense, MatrixFree
from eqsolve.core.probes.scales import Scales
from eqsolve.core.status import UNSOLVED
from eqsolve.runtime.tracing import Module


class Sweep(NamedTuple):
    """One cheap pass over the goods."""

    # From a point and the normalization's gradient (scaled to sum to one, or zeros if there is
    # none) to the next point and an estimate of its error.
    run: Callable[[Vector, Vector], tuple[Vector, Float[Array, ""]]]
    grace: int = 0  # sweeps before its progress is judged
    unread: int = 0  # the first goods, whose prices it sets without reading them


class Transport(NamedTuple):
    """Quantities that are the gradient of a convex function, and can be zero on open sets."""

    target: Vector
    # Given prices and amounts, the rise in each price alone that would win about that much more.
    rises: Callable[[Vector, Vector], Vector]


class Equations(Module):
    """Residuals, with their Jacobian."""

    @abc.abstractmethod
    def residual(self, p: Vector) -> Vector:
        """The relative excess supply of each good, in logs where that is possible.

        It rises with the good's own price and falls with the others. A good that is not active
        has a residual of zero and affects nothing.
        """

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        residual, product = jax.linearize(self.residual, p)
        if len(p) > DENSE_AT_MOST:
            return residual, MatrixFree(product, len(p))
        return residual, Dense(jax.vmap(product, out_axes=1)(jnp.eye(len(p), dtype=p.dtype)))

    def linearize_roughly(self, p: Vector) -> tuple[Vector, Jacobian]:
        """With a Jacobian that need only be good enough for a step."""
        return self.linearize(p)

    @property
    def has_costly_residuals(self) -> bool:
        """Whether they cost so much of a rough Jacobian that each trial should compute both."""
        return False

    def sweep(self) -> Sweep | None:
        """A closed-form coordinate update, if the model has one."""
        return None


class System(Equations):
    """One market's Q(p) = q. Subclasses override whatever their structure makes cheaper."""

    @property
    @abc.abstractmethod
    def active(self) -> Bool[Array, "n"]:
        """The goods that take part; the others are padding, empty or unavailable."""

    @abc.abstractmethod
    def start(self) -> Vector: ...

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of goods."""

    @property
    def has_sweeps(self) -> bool:
        """Whether `near(p).sweep()` is known to exist."""
        return False

    @property
    def invariant(self) -> bool:
        """Whether Q(p + t) = Q(p) is known to hold for every number t."""
        return False

    @property
    def bounded(self) -> bool:
        """Whether `prices` is anything but the identity."""
        return False

    @property
    def cells(self) -> int:
        """Roughly the numbers that one call of `residual` passes over."""
        return self.size**2

    @property
    def cost(self) -> int:
        """Roughly the arithmetic in one call of `own_residual`; it caps the last resort."""
        return self.size**3

    @property
    def suits_bracketing(self) -> bool:
        """Whether the last resort, which moves one good at a time, could end in useful time."""
        return True

    def transport(self) -> Transport | None:
        """If it is one. The residuals are then logs, and none vanishes at `start`, as a rule."""
        return None

    @property
    def first_side(self) -> Bool[Array, "n"]:
        """The goods on the first side of a two-sided market."""
        return jnp.zeros_like(self.active)

    def prices(self, p: Vector) -> Vector:
        """The prices at a point of the unbounded coordinates in which the solvers work."""
        return p

    def coordinates(self, prices: Vector) -> Vector:
        """The inverse of `prices`."""
        return prices

    @property
    def lacks_sizes(self) -> bool:
        """Whether some target may be zero, so that its equation's size has to be measured."""
        return False

    def scales_near(self, p: Vector) -> Scales:
        """The measurements of a system that lacks sizes."""
        raise NotImplementedError

    def with_sizes(self, sizes: Vector) -> Self:
        """The system in which the residuals of zero targets are relative to these sizes."""
        raise NotImplementedError

    def straightened(self, residual: Vector) -> Vector:
        """What a linear step should remove, if the model knows how its residuals bend."""
        return residual

    def at_solution(self, p: Vector) -> tuple[Vector, Jacobian | None]:
        """The residuals; and if the same pass gives it, their Jacobian, without its derivatives."""
        return self.residual(p), None

    @property
    def has_inverse(self) -> bool:
        """Whether its sweep is a direct way to the solution."""
        return False

    def cheapened(self) -> Self | None:
        """If the model has a quick method and a fallback, the system without the fallback.

        Its residuals are the same wherever the quick method serves, and NaN elsewhere.
        """
        return None

    def near(self, p: Vector) -> Equations:
        """The same equations, with their exponentials taken once at `p`.

        They need only hold within `newton.reach()` of `p`, where nothing overflows.
        """
        return self

    def own_residual(self, p: Vector, own: Vector) -> Vector:
        """Each good's residual when it alone moves from `p` to its entry of `own`."""

        def moved(good: Int[Array, ""]) -> Float[Array, ""]:
            return self.residual(jnp.where(jnp.arange(len(p)) == good, own, p))[good]

        return jax.lax.map(moved, jnp.arange(len(p)), batch_size=len(p) if len(p) <= 64 else 8)

    def groups(self) -> tuple[Int[Array, "n"], int]:
        """Labels such that goods with one label do not interact, and the number of labels."""
        return jnp.arange(self.size), self.size

    def screen(self) -> Int[Array, ""]:
        """The status that the inputs alone decide; `UNSOLVED` if they are fit to solve."""
        return jnp.array(UNSOLVED)

    def refute(self, p: Vector) -> Int[Array, ""]:
        """The status that a failing iterate proves; `UNSOLVED` if it proves nothing."""
        return jnp.array(UNSOLVED)

    @property
    def is_smooth(self) -> bool:
        """Whether Q is known to have no flat region, where Newton's method could stop."""
        return False

    def sharpness(self) -> Float[Array, ""] | None:
        """The range of the utilities in units of the shocks, if `softened` can lower it."""
        return None

    def softened(self, factor: Float[Array, ""]) -> Self:
        """The system with its utilities multiplied by `factor`, as if the shocks were larger."""
        return self

    def horizon(self) -> Float[Array, ""] | None:
        """For a Q that saturates, a price that is as good as infinite."""
        return None

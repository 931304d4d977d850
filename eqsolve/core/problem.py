"""A system together with its normalization, and a solver's progress on it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import Border, Bordered, Vector
from eqsolve.core.normalizations import AbstractNormalization, Pin, Scalar
from eqsolve.core.status import CONVERGED, INVALID_INPUT, STALLED, UNSOLVED
from eqsolve.core.system import System
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import when
from eqsolve.runtime.tracing import Module


class Iterate(NamedTuple):
    """A solver's state. `error` is the largest relative error at `p`, or inf until measured."""

    p: Vector
    error: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]
    history: Float[Array, "recorded"]  # of length 0 unless it was asked for

    @property
    def open(self) -> Bool[Array, ""]:
        """Whether another method might still solve this market."""
        return (self.status == UNSOLVED) | (self.status == STALLED)

    def counted(self, error: Scalar, steps: int | Array = 1) -> "Iterate":
        """This state with `steps` more steps counted, and `error` written in the history."""
        after = self._replace(steps=self.steps + steps)
        if not len(self.history):
            return after
        return after._replace(history=self.history.at[after.steps].set(error, mode="drop"))

    def marked(self, condition: Bool[Array, ""] | bool, status: int | Array) -> "Iterate":
        """This state with that `status`, if `condition` holds."""
        return self._replace(status=jnp.where(condition, status, self.status).astype(jnp.int32))

    def judged(self, tol: float) -> "Iterate":
        """This state marked as converged, if it is open and its error is within `tol`."""
        return self.marked(self.open & (self.error <= tol), CONVERGED)


class Problem(Module):
    """The equations Q(p) = q and ψ(p) = K."""

    system: System
    # None for a system with an outside option, whose solution is unique as it stands.
    normalization: AbstractNormalization | None

    @property
    def may_saturate(self) -> bool:
        """Whether the normalization's value could be beyond the reach of a saturating Q."""
        rule = self.normalization
        return rule is not None and not rule.unbounded and self.system.horizon() is not None

    def softened(self, factor: Scalar) -> "Problem":
        """The problem with its utilities and K multiplied by `factor`."""
        rule = self.normalization
        if rule is not None:
            rule = eqx.tree_at(lambda own: own.value, rule, factor * rule.value)
        return Problem(self.system.softened(factor), rule)

    def level(self, p: Vector) -> Scalar:
        """ψ(p)."""
        assert self.normalization is not None
        return self.normalization.level(self.system.prices(p), self.system)

    def gap(self, p: Vector) -> Scalar:
        """ψ(p) − K."""
        if self.normalization is None:
            return jnp.zeros((), p.dtype)
        return self.level(p) - self.normalization.value

    def equations(self, p: Vector) -> Bordered:
        """The residuals, followed by ψ(p) − K."""
        return jnp.append(self.system.residual(p), self.gap(p))

    def error(self, p: Vector, residual: Vector) -> Scalar:
        """The largest relative error in any equation, the normalization included."""
        value = 0.0 if self.normalization is None else self.normalization.value
        errors = jnp.append(residual, self.gap(p) / jnp.maximum(jnp.abs(value), 1))
        return largest(errors)

    def border(self, p: Vector, shift: Vector | float) -> Border:
        """The border of the Jacobian at `p`, with `shift` on the diagonal for the active goods."""
        active = self.system.active
        shift = jnp.where(active, shift, 1).astype(p.dtype)
        if self.normalization is None:
            return Border(shift, jnp.zeros_like(p), jnp.zeros_like(p), 1.0)
        return Border(shift, active.astype(p.dtype), jax.grad(self.gap)(p), 0.0)

    def shifted(self, p: Vector) -> Vector:
        """`p + t`, for the number t that meets the normalization. Inactive goods do not move."""
        if self.normalization is None:
            return p
        direction = self.system.active.astype(p.dtype)
        if self.normalization.shifts_linearly and not self.system.bounded:
            gap, slope = jax.jvp(self.gap, (p,), (direction,))
            return p - direction * gap / slope

        def improve(round_: Array, p: Vector) -> Vector:
            gap, slope = jax.jvp(self.gap, (p,), (direction,))
            moved = p - direction * jnp.clip(gap / slope, -(2.0**round_), 2.0**round_)
            return jnp.where(jnp.abs(self.gap(moved)) < jnp.abs(gap), moved, p)

        return jax.lax.fori_loop(0, 10, improve, p)

    def tidied(self, p: Vector) -> Vector:
        """`p` with the pinned price set to exactly K, if it is within rounding of K."""
        pin = self.normalization
        if not isinstance(pin, Pin) or self.system.bounded:
            return p
        near = jnp.abs(p - pin.value) <= 16 * limits().eps
        return jnp.where(pin.mask(len(p)) & near, pin.value, p)

    def begin(self, init: Vector | None, recorded: int = 0) -> Iterate:
        """The first iterate, which meets the normalization and has the status of the inputs.

        Entries of `init` that are not finite take the system's own start. `recorded` is the length
        of the history of errors to keep.
        """

        def completed(given: Vector) -> Vector:
            return jnp.where(jnp.isfinite(given), given, self.system.start())

        if init is None:
            p = self.system.start()
        else:
            p = jnp.asarray(self.system.coordinates(init))
            p = when(jnp.any(self.system.active & ~jnp.isfinite(p)), completed, p)
        p = self.shifted(jnp.where(self.system.active, p, 0))
        state = Iterate(
            p=p,
            error=jnp.full((), jnp.inf, p.dtype),
            steps=jnp.zeros((), jnp.int32),
            status=self.system.status_of_inputs().astype(jnp.int32),
            history=jnp.full(recorded, jnp.nan, p.dtype),
        )
        if recorded:
            state = state.counted(self.error(p, self.system.residual(p)), 0)
        if isinstance(self.normalization, Pin):
            pinned = self.normalization.mask(len(p)) & self.system.active
            state = state.marked(~pinned.any(), INVALID_INPUT)
        return state


def largest(values: Float[Array, "n"]) -> Scalar:
    """The largest absolute value, or NaN if there is one; a vectorised `max` can lose a NaN."""
    worst = jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)))
    return jnp.where(worst == jnp.inf, jnp.nan, worst)

"""Newton's method on the bordered system, with pseudo-transient damping when it is needed."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from eqsolve.core.jacobians import Jacobian, Vector, ridge
from eqsolve.core.normalizations import Scalar
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.positive import Goal, keep_positive
from eqsolve.core.solvers.sweeps import run_sweeps
from eqsolve.core.status import INVALID_INPUT, STALLED, UNSOLVED
from eqsolve.core.system import Equations
from eqsolve.runtime.arrays import limits, log_range, vanishing
from eqsolve.runtime.control import select, when, while_any

_RADIUS = 2.0  # the first bound on each coordinate of a step
_DAMPING = 0.6  # more is safer far from the solution, and slower
_COMMON = 2e-3  # the share of the largest residual that damps every good
_NUDGE = 1e-3  # the length of a step away from a start that has no slopes
_PATIENCE = 200  # steps without real progress before giving up
_PATIENCE_AT_ROUNDING = 12  # likewise, where rounding is the likely cause


def reach() -> float:
    """How far from `p` the equations `system.near(p)` are trusted."""
    return log_range() / 7


def lacked_slopes(status: Any, steps: Any) -> Any:
    """Whether Newton's method stalled sooner than its patience allows, as NaN slopes make it."""
    return (status == STALLED) & (steps < _PATIENCE_AT_ROUNDING)


class _Carry(NamedTuple):
    state: Iterate
    radius: Vector
    cautious: Bool[Array, ""]
    fraction: Scalar
    last_step: Vector
    damped: Bool[Array, ""]
    best: Scalar
    idle: Int[Array, ""]
    done: Bool[Array, ""]
    limit: Int[Array, ""]


class _Walk(NamedTuple):
    carry: _Carry
    direction: Vector
    is_first: Bool[Array, ""]  # the first trial is the starting point itself
    going: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Newton(Solver):
    """Newton's method on the log residuals, for any normalization.

    Steps are bounded coordinate by coordinate. Once a step fails to lower the error, the
    Jacobian's diagonal is raised in proportion to the residuals, which keeps its substitutes
    structure and moves even a good with no supply. Large systems take matrix-free steps. For
    pure characteristics, the steps keep every share positive instead.

    `tol` bounds the relative error of every equation; the default is 1e-10, or 2e-5 in float32.
    """

    _one_round: ClassVar[bool] = False
    _serves_a_fit: ClassVar[bool] = False  # which needs the prices, and not the quantities

    def run(
        self,
        problem: Problem,
        state: Iterate,
        cautious: Array | bool = False,
        limit: Array | None = None,
    ) -> Iterate:
        """Alternate between taking exponentials at the current point and stepping near it.

        A `cautious` run is damped from its first step, and never narrows its bounds. `limit` ends
        it at fewer steps than `max_steps`.
        """
        most = jnp.asarray(self.max_steps if limit is None else limit, state.steps.dtype)
        if (transport := problem.system.transport()) is not None:
            goal = Goal(self.tolerance, self._aim, most, self._serves_a_fit)
            return keep_positive(problem, transport, state, goal)

        def anchor(carry: _Carry) -> _Carry:
            centre = carry.state.p
            local = problem.system.near(centre)
            carry = carry._replace(state=self._approach(problem, local, carry.state))
            carry = self._descend(problem, local, carry, centre)
            exact = local is problem.system
            state = carry.state
            # Where rounding could hide an error, the next anchor checks the exact equations.
            rounding = 4 * limits().eps * largest(state.p)
            sure = exact | jnp.all(state.p == centre) | (state.error + rounding <= self.tolerance)
            return carry._replace(state=state, done=sure & (state.error <= self.tolerance))

        zero = jnp.zeros_like(state.p)
        start = _Carry(
            state=state,
            radius=zero + _RADIUS,
            cautious=jnp.asarray(cautious),
            fraction=jnp.ones_like(state.error),
            last_step=zero,
            damped=jnp.asarray(cautious),
            best=jnp.full_like(state.error, jnp.inf),
            idle=jnp.zeros_like(state.steps),
            done=jnp.array(False),
            limit=most,
        )
        carry = anchor(start) if self._one_round else self._rounds(problem, anchor, start)
        state = carry.state
        state = state.marked(state.open & self._stalled(carry), STALLED)
        return select(carry.done, state.judged(self.tolerance), state)

    @property
    def _aim(self) -> float:
        """An error this small ends the solve at once."""
        return self.tolerance

    def _approach(self, problem: Problem, local: Equations, state: Iterate) -> Iterate:
        return state

    def _rounds(
        self, problem: Problem, anchor: Callable[[_Carry], _Carry], start: _Carry
    ) -> _Carry:
        def round_(carry: _Carry) -> _Carry:
            carry = anchor(carry)
            failing = ~carry.done & (carry.state.status == UNSOLVED)
            state = when(failing, lambda s: s.marked(True, problem.system.refute(s.p)), carry.state)
            return carry._replace(state=state)

        def going(carry: _Carry) -> Bool[Array, ""]:
            # The first round runs even with no steps left, so that the error is always measured.
            return self._unfinished(carry) | (carry.state.open & jnp.isinf(carry.state.error))

        return while_any(going, lambda carry: select(going(carry), round_(carry), carry), start)

    def _descend(self, problem: Problem, local: Equations, carry: _Carry, centre: Vector) -> _Carry:
        """Every trial is evaluated in this one place, so that the model is compiled once."""
        bound = jnp.inf if local is problem.system else reach()

        def try_next(walk: _Walk) -> _Walk:
            last = walk.carry
            step = last.fraction * jnp.clip(walk.direction, -last.radius, last.radius)
            p = last.state.p + step
            at = local.linearize_roughly(p) if local.has_costly_residuals else None
            error = problem.error(p, local.residual(p) if at is None else at[0])
            # Where supply vanishes the Jacobian says nothing, so no step may lead back there.
            lost = -math.log(vanishing()) - 1
            usable = jnp.isfinite(error) & ((error < lost) | (last.state.error >= lost))
            stepped = self._stepped(last, step, (error, usable), bound)
            carry = select(walk.is_first, self._begun(last, error), stepped)
            carry = select(walk.going, carry, last)
            going = self._unfinished(carry) & jnp.all(jnp.abs(carry.state.p - centre) < bound)
            direction = when(
                going & (usable | walk.is_first),
                lambda _: self._direction(problem, carry, at or local.linearize_roughly(p)),
                walk.direction,
            )
            # No shorter step could mend a direction that is NaN, as it is where the slopes are.
            # They may be so at the start alone, as a root's are at zero, so that is left once.
            is_nan, is_start = jnp.isnan(direction).any(), jnp.isinf(carry.best)
            nudge = _NUDGE * np.cos(2.4 * np.arange(len(p))).astype(p.dtype) * problem.system.active
            direction, is_blind = jnp.where(is_nan, nudge, direction), going & is_nan & ~is_start
            carry = carry._replace(idle=jnp.where(is_blind, _PATIENCE, carry.idle))
            return _Walk(carry, direction, jnp.array(False), going & ~is_blind)

        start = _Walk(carry, jnp.zeros_like(centre), jnp.array(True), jnp.array(True))
        return while_any(lambda walk: walk.going, try_next, start).carry

    def _begun(self, carry: _Carry, error: Scalar) -> _Carry:
        state = carry.state._replace(error=error)
        state = state.marked(state.open & jnp.isnan(error), INVALID_INPUT)
        return carry._replace(state=state, done=error <= self._aim)

    def _stalled(self, carry: _Carry) -> Bool[Array, ""]:
        at_rounding = carry.best < 50 * limits().eps * jnp.maximum(largest(carry.state.p), 1)
        return carry.idle >= jnp.where(at_rounding, _PATIENCE_AT_ROUNDING, _PATIENCE)

    def _unfinished(self, carry: _Carry) -> Bool[Array, ""]:
        state = carry.state
        in_time = (state.steps < carry.limit) & ~self._stalled(carry)
        return ~carry.done & (state.status == UNSOLVED) & in_time

    def _direction(self, problem: Problem, carry: _Carry, at: tuple[Vector, Jacobian]) -> Vector:
        (residual, jacobian), p = at, carry.state.p
        # The common part keeps a weakly linked block of goods from drifting off as a whole.
        size = jnp.abs(residual) + _COMMON * largest(residual)
        damping = jnp.where(carry.damped, _DAMPING, 1e-4) * size / carry.radius
        rhs = -jnp.append(problem.system.straightened(residual), problem.gap(p))
        return jacobian.step(problem.border(p, damping + ridge()), rhs, not self._serves_a_fit)

    def _stepped(
        self, carry: _Carry, step: Vector, outcome: tuple[Scalar, Array], bound: float
    ) -> _Carry:
        """After a trial of `step`, whose `outcome` is the error there and whether it is usable."""
        state, radius, (error, usable) = carry.state, carry.radius, outcome
        # A coordinate that keeps pressing one way may go faster; one that turns back, slower.
        pressing = jnp.abs(step) > radius / 2
        turn = step * carry.last_step
        pressed = radius * jnp.where(turn > 0, 1.5, jnp.where(turn < 0, 0.5, 1))
        relaxed = jnp.maximum(radius / 2, jnp.minimum(radius, _RADIUS))
        adapted = jnp.clip(jnp.where(pressing, pressed, relaxed), carry.cautious * _RADIUS, bound)
        progress = error < 0.9 * carry.best
        moved = select(usable, state._replace(p=state.p + step, error=error), state)
        return _Carry(
            state=moved.counted(moved.error),
            radius=jnp.where(usable, adapted, radius),
            cautious=carry.cautious,
            fraction=jnp.where(usable, jnp.minimum(2 * carry.fraction, 1), carry.fraction / 4),
            last_step=jnp.where(usable, step, 0),
            damped=carry.damped | (usable & (error >= state.error)),
            best=jnp.where(progress, error, carry.best),
            idle=jnp.where(progress, 0, carry.idle + 1),
            done=(error <= self._aim) | (jnp.maximum(error, state.error) <= self.tolerance),
            limit=carry.limit,
        )


@dataclasses.dataclass(frozen=True)
class SweepsThenNewton(Newton):
    """The model's closed-form sweeps first, then Newton's method for whatever they leave."""

    def _approach(self, problem: Problem, local: Equations, state: Iterate) -> Iterate:
        sweep = local.sweep()
        if sweep is None:
            return state
        max_steps: Array | int = jnp.where(jnp.isinf(state.error), self.max_steps, 0)
        bound = jnp.inf if local is problem.system else reach()
        return run_sweeps(problem, sweep, state, (self.tolerance, max_steps), bound)


@dataclasses.dataclass(frozen=True)
class SweepsAlone(SweepsThenNewton):
    """The sweeps and a check of their result: a small program, with little memory to touch."""

    _one_round: ClassVar[bool] = True

    def _descend(self, problem: Problem, local: Equations, carry: _Carry, centre: Vector) -> _Carry:
        return self._begun(carry, problem.error(carry.state.p, local.residual(carry.state.p)))


@dataclasses.dataclass(frozen=True)
class PolishedNewton(Newton):
    """Newton's method with one step beyond `tol`, so that an optimiser sees no solver noise."""

    @property
    def _aim(self) -> float:
        return self.tolerance * 1e-3


@dataclasses.dataclass(frozen=True)
class WarmNewton(PolishedNewton):
    """For a start that is close: one round, no diagnosis of failure, and so a small program."""

    _one_round: ClassVar[bool] = True
    _serves_a_fit: ClassVar[bool] = True

    def _approach(self, problem: Problem, local: Equations, state: Iterate) -> Iterate:
        # A direct inverse is needed where supply can vanish.
        if not problem.system.has_inverse or (sweep := local.sweep()) is None:
            return state
        return run_sweeps(problem, sweep, state, (self.tolerance, self.max_steps), jnp.inf)

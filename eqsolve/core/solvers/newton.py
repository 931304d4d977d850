"""Newton's method on the bordered system, with damping when it is needed.

Let r(p) be the residuals and J their Jacobian. The direction d solves

    (J + diag(damping)) d + slack = −r(p)    and    ∇ψ(p)·d = K − ψ(p),

where the one number `slack` is added to every equation (see `core/jacobians.py`). Each coordinate
of d is then clipped to a radius of its own, which grows while that price keeps moving one way.

The damping of good j is proportional to |r[j]| / radius[j]. It vanishes at the solution, so the
last steps converge quadratically. It is tiny until a step fails to lower the error. From then on
it is large, and each step resembles an implicit Euler step of the tâtonnement dp/dt = −r(p). This
is pseudo-transient continuation (Kelley and Keyes 1998), and it does not need the error to fall.

There are two loops. A *round* takes the model's exponentials once, at the current point. Its
*trials* then step within `reach()` of that point, where rescaling is enough (see `System.near`).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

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
from eqsolve.runtime.control import select, when, while_any, while_uneven

_RADIUS = 2.0  # the first bound on each coordinate of a step
_DAMPING = 0.6  # more is safer far from the solution, and slower
_COMMON = 2e-3  # the share of the largest residual that damps every good
_NUDGE = 1e-3  # the length of a step away from a start at which the Jacobian is NaN
_PATIENCE = 200  # steps without progress, after which the solve has stalled
_PATIENCE_AT_ROUNDING = 12  # the same, once the error is so small that rounding may be the cause


def reach() -> float:
    """How far from `p` the equations `system.near(p)` are trusted."""
    return log_range() / 7


def lacked_slopes(status: Any, steps: Any) -> Any:
    """Whether a solve stalled before its patience ran out, which only a NaN Jacobian causes."""
    return (status == STALLED) & (steps < _PATIENCE_AT_ROUNDING)


class _Progress(NamedTuple):
    state: Iterate  # the last point that was accepted
    radius: Vector
    cautious: Bool[Array, ""]
    fraction: Scalar  # of the clipped direction, which the next trial takes
    last_step: Vector
    damped: Bool[Array, ""]
    best: Scalar  # the error at the last step that lowered it by a tenth
    idle: Int[Array, ""]  # the steps since then
    done: Bool[Array, ""]
    limit: Int[Array, ""]  # on the steps


class _Trial(NamedTuple):
    progress: _Progress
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

    def run(self, problem: Problem, state: Iterate) -> Iterate:
        return NewtonMethod(tol=self.tol, max_steps=self.max_steps).run(problem, state)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NewtonMethod(Solver):
    """The method behind `Newton`, with the options that the library's own callers need.

    Attributes:
        sweeps: With "first", the model's sweeps run before Newton's steps, which finish whatever
            they leave. With "only", their result is checked and no step is taken, so the program
            is short.
        polishes: Take one more step once the error is within `tol`, unless it is already within
            `tol / 1000`. An optimiser then sees no noise from the solver.
        is_warm: The start is near the solution, as it is within a fit. There is one round, no
            diagnosis of a failure, and no factorization to back up conjugate gradients, so the
            program is short. Only a direct sweep is run.
    """

    sweeps: Literal["never", "first", "only"] = "never"
    polishes: bool = False
    is_warm: bool = False

    def run(
        self,
        problem: Problem,
        state: Iterate,
        cautious: Array | bool = False,
        limit: Array | None = None,
    ) -> Iterate:
        """Run rounds until the market is solved or has stalled.

        A `cautious` run is damped from its first step, and never narrows its radii. `limit` ends
        the run at fewer steps than `max_steps`.
        """
        most = jnp.asarray(self.max_steps if limit is None else limit, state.steps.dtype)
        if (transport := problem.system.transport()) is not None:
            goal = Goal(self.tolerance, self._aim, most, self.is_warm)
            return keep_positive(problem, transport, state, goal)

        def one_round(progress: _Progress) -> _Progress:
            centre = progress.state.p
            local = problem.system.near(centre)
            progress = progress._replace(state=self._swept(problem, local, progress.state))
            if self.sweeps == "only":
                p = progress.state.p
                progress = self._at_start(progress, problem.error(p, local.residual(p)))
            else:
                progress = self._trials(problem, local, progress, centre)
            exact = local is problem.system
            state = progress.state
            # If the rescaled equations' rounding could hide an error, one more round checks it.
            rounding = 4 * limits().eps * largest(state.p)
            sure = exact | jnp.all(state.p == centre) | (state.error + rounding <= self.tolerance)
            return progress._replace(done=sure & (state.error <= self.tolerance))

        zero = jnp.zeros_like(state.p)
        start = _Progress(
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
        is_short = self.is_warm or self.sweeps == "only"
        end = one_round(start) if is_short else _rounds(problem, one_round, start)
        state = end.state.marked(end.state.open & _has_stalled(end), STALLED)
        return select(end.done, state.judged(self.tolerance), state)

    @property
    def _aim(self) -> float:
        """An error this small ends the solve at once."""
        return self.tolerance * 1e-3 if self.polishes else self.tolerance

    def _swept(self, problem: Problem, local: Equations, state: Iterate) -> Iterate:
        """The state after whichever of the model's sweeps these options call for."""
        # A model has a direct sweep where its supply can vanish, and even a warm start needs it.
        is_wanted = (
            problem.system.sweep_kind == "direct" if self.is_warm else self.sweeps != "never"
        )
        if not is_wanted or (sweep := local.sweep()) is None:
            return state
        # The error is infinite until it is first measured, so only the first round sweeps.
        is_first = jnp.isinf(state.error)
        most = self.max_steps if self.is_warm else jnp.where(is_first, self.max_steps, 0)
        return run_sweeps(problem, sweep, state, (self.tolerance, most), _bound(problem, local))

    def _trials(
        self, problem: Problem, local: Equations, progress: _Progress, centre: Vector
    ) -> _Progress:
        """Newton's steps, for as long as they stay within reach of `centre`.

        The loop evaluates the model in one place only, so that it is compiled once.
        """
        bound = _bound(problem, local)

        def try_next(trial: _Trial) -> _Trial:
            last = trial.progress
            step = last.fraction * jnp.clip(trial.direction, -last.radius, last.radius)
            p = last.state.p + step
            at = local.linearize_roughly(p) if local.has_costly_residuals else None
            error = problem.error(p, local.residual(p) if at is None else at[0])
            # Where supply vanishes the Jacobian says nothing, so no step may lead back there.
            lost = -math.log(vanishing()) - 1
            usable = jnp.isfinite(error) & ((error < lost) | (last.state.error >= lost))
            stepped = self._after_step(last, step, (error, usable), bound)
            now = select(trial.is_first, self._at_start(last, error), stepped)
            now = select(trial.going, now, last)
            going = _is_unfinished(now) & jnp.all(jnp.abs(now.state.p - centre) < bound)
            direction = when(
                going & (usable | trial.is_first),
                lambda _: self._direction(problem, now, at or local.linearize_roughly(p)),
                trial.direction,
            )
            # A NaN Jacobian gives a NaN direction, which no shorter step can mend. It may be NaN at
            # the start alone, as a square root's slope is at zero, so the start is left by a nudge.
            is_nan, is_start = jnp.isnan(direction).any(), jnp.isinf(now.best)
            nudge = _NUDGE * np.cos(2.4 * np.arange(len(p))).astype(p.dtype) * problem.system.active
            direction, is_stuck = jnp.where(is_nan, nudge, direction), going & is_nan & ~is_start
            now = now._replace(idle=jnp.where(is_stuck, _PATIENCE, now.idle))
            return _Trial(now, direction, jnp.array(False), going & ~is_stuck)

        start = _Trial(progress, jnp.zeros_like(centre), jnp.array(True), jnp.array(True))
        # From a warm start, all markets take about the same few steps.
        loop = while_any if self.is_warm else while_uneven
        return loop(lambda trial: trial.going, try_next, start).progress

    def _direction(self, problem: Problem, now: _Progress, at: tuple[Vector, Jacobian]) -> Vector:
        (residual, jacobian), p = at, now.state.p
        # The common part keeps a weakly linked block of goods from drifting off as a whole.
        size = jnp.abs(residual) + _COMMON * largest(residual)
        damping = jnp.where(now.damped, _DAMPING, 1e-4) * size / now.radius
        rhs = -jnp.append(problem.system.residual_for_step(residual), problem.gap(p))
        return jacobian.step(problem.border(p, damping + ridge()), rhs, must_solve=not self.is_warm)

    def _at_start(self, progress: _Progress, error: Scalar) -> _Progress:
        """The progress once the error at a round's first point has been measured."""
        state = progress.state._replace(error=error)
        state = state.marked(state.open & jnp.isnan(error), INVALID_INPUT)
        return progress._replace(state=state, done=error <= self._aim)

    def _after_step(
        self, last: _Progress, step: Vector, outcome: tuple[Scalar, Array], bound: float
    ) -> _Progress:
        """The progress after a trial of `step`.

        `outcome` is the error at the trial point, and whether that point is usable. A usable point
        is accepted even if its error is larger. Otherwise the next trial is a quarter as long.
        """
        state, radius, (error, usable) = last.state, last.radius, outcome
        # A price's radius grows if it keeps taking long steps one way, and shrinks if it turns.
        is_far = jnp.abs(step) > radius / 2
        turn = step * last.last_step
        after_long = radius * jnp.where(turn > 0, 1.5, jnp.where(turn < 0, 0.5, 1))
        after_short = jnp.maximum(radius / 2, jnp.minimum(radius, _RADIUS))
        adapted = jnp.where(is_far, after_long, after_short)
        adapted = jnp.clip(adapted, last.cautious * _RADIUS, bound)
        improved = error < 0.9 * last.best
        moved = select(usable, state._replace(p=state.p + step, error=error), state)
        return last._replace(
            state=moved.counted(moved.error),
            radius=jnp.where(usable, adapted, radius),
            fraction=jnp.where(usable, jnp.minimum(2 * last.fraction, 1), last.fraction / 4),
            last_step=jnp.where(usable, step, 0),
            damped=last.damped | (usable & (error >= state.error)),
            best=jnp.where(improved, error, last.best),
            idle=jnp.where(improved, 0, last.idle + 1),
            done=(error <= self._aim) | (jnp.maximum(error, state.error) <= self.tolerance),
        )


# The solver that a fit tries first, from each market's last equilibrium.
WarmNewton = functools.partial(NewtonMethod, polishes=True, is_warm=True)


def _rounds(
    problem: Problem, one_round: Callable[[_Progress], _Progress], start: _Progress
) -> _Progress:
    """Repeat `one_round`. After each that fails, ask the model whether it can prove a failure."""

    def proved(state: Iterate) -> Iterate:
        return state.marked(True, problem.system.status_of_failure(state.p))

    def checked_round(progress: _Progress) -> _Progress:
        progress = one_round(progress)
        failing = ~progress.done & (progress.state.status == UNSOLVED)
        return progress._replace(state=when(failing, proved, progress.state))

    def going(progress: _Progress) -> Bool[Array, ""]:
        # The first round runs even with no steps left, so that the error is always measured.
        return _is_unfinished(progress) | (progress.state.open & jnp.isinf(progress.state.error))

    return while_any(going, lambda last: select(going(last), checked_round(last), last), start)


def _bound(problem: Problem, local: Equations) -> float:
    """How far from a round's first point its equations hold."""
    return math.inf if local is problem.system else reach()


def _has_stalled(progress: _Progress) -> Bool[Array, ""]:
    at_rounding = progress.best < 50 * limits().eps * jnp.maximum(largest(progress.state.p), 1)
    return progress.idle >= jnp.where(at_rounding, _PATIENCE_AT_ROUNDING, _PATIENCE)


def _is_unfinished(progress: _Progress) -> Bool[Array, ""]:
    in_time = (progress.state.steps < progress.limit) & ~_has_stalled(progress)
    return ~progress.done & (progress.state.status == UNSOLVED) & in_time

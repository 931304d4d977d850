"""The default solver: the fastest route first, and each fallback only where it is needed."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Pin
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.jacobi import Jacobi
from eqsolve.core.solvers.newton import NewtonMethod, lacked_slopes
from eqsolve.core.solvers.saturation import follow_curve
from eqsolve.core.status import INVALID_INPUT, UNSOLVED
from eqsolve.core.system import System
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.compilation.attempts import Stage
from eqsolve.runtime.control import rarely, select, when

_NEWTON_STEPS = 2000  # for one try
_MILD = 30.0  # the largest utility, in units of the shocks, that Newton's method copes with
_SHARPENING = 3.0  # from stage to stage; more makes fewer stages, but worse starts
_LAST_RESORT_WORK = 3e8  # sweeps times their cost, so that a hopeless market ends in seconds
# With NaN slopes the user has a function to mend and should hear of it soon. So the last resort
# gets less work, and is tried only if that pays for the sweeps that it usually needs.
_WORK_WITHOUT_SLOPES = 3e7
_USUAL_SWEEPS, _USUAL_SWEEPS_IN_A_DICHOTOMY = 100, 10_000


def is_quick_without_slopes(problem: Problem) -> bool:
    """Whether the last resort is cheap enough to try on a problem whose Jacobian is NaN."""
    is_direct = problem.normalization is None or isinstance(problem.normalization, Pin)
    sweeps = _USUAL_SWEEPS if is_direct else _USUAL_SWEEPS_IN_A_DICHOTOMY
    return sweeps * problem.system.own_residual_cost <= _WORK_WITHOUT_SLOPES


@dataclasses.dataclass(frozen=True)
class Auto(Solver):
    """The default solver. Each market goes only as far down this list as it needs:

    1. the model's closed-form sweeps, if it has any, with Anderson acceleration when large;
    2. `Newton`;
    3. for very sharp preferences, `Newton` again while the shocks' scale is lowered in stages;
    4. for a saturating model such as ETU, a walk along the curve of solutions;
    5. the paper's `Jacobi`, inside its dichotomy, unless one sweep of it would take minutes.

    `tol` bounds the relative error of every equation; the default is 1e-10, or 2e-5 in float32.
    `max_steps` counts the steps of all stages together.
    """

    max_steps: int = dataclasses.field(default=20_000, kw_only=True)

    def first_stage(self) -> NewtonMethod:
        """The sweeps and then Newton's method, which solve nearly every market."""
        return NewtonMethod(
            sweeps="first", tol=self.tol, max_steps=min(self.max_steps, _NEWTON_STEPS)
        )

    def shortcut(self, system: System, stage: Stage) -> Solver:
        first = self.first_stage()
        if stage is Stage.SWEEPS and system.sweep_kind is not None:
            return dataclasses.replace(first, sweeps="only")
        return first

    def _by_newton(self, problem: Problem, state: Iterate) -> Iterate:
        """Up to three kinds of try by Newton's method, in one loop so that it is compiled once.

        Try 0 starts from `state`. Try 1 starts from the model's own start, and is damped
        throughout. The later tries are a continuation in the size of the shocks. The first divides
        the utilities by the power of `_SHARPENING` that makes them mild. Each of the others
        multiplies the utilities and the last solution by `_SHARPENING`, until the real problem is
        reached.
        """
        newton = NewtonMethod(sweeps="first", tol=self.tol, max_steps=self.max_steps)
        may_restart, sharpness = problem.begin(None).open, problem.system.sharpness()
        stages = jnp.zeros((), jnp.int32)
        if sharpness is not None:
            stages = jnp.ceil(jnp.log(sharpness / _MILD) / math.log(_SHARPENING))
            stages = jnp.where(stages > 0, jnp.minimum(stages, 40) + 1, 0).astype(jnp.int32)

        def attempt(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
            last, number, _ = carry
            # Tries 0 and 1 are of the problem itself, and so is the last stage.
            left = jnp.where(number < 2, 0, stages + 1 - number).astype(last.p.dtype)
            own = problem if sharpness is None else problem.softened(_SHARPENING**-left)

            def restarted(last: Iterate) -> Iterate:
                warm = jnp.where(number > 2, _SHARPENING * last.p, jnp.nan)
                return own.begin(warm)._replace(steps=last.steps, history=last.history)

            limit = jnp.minimum(_NEWTON_STEPS + last.steps * (number > 1), self.max_steps)
            found = newton.run(own, when(number > 0, restarted, last), number == 1, limit)
            # What holds for a softened problem says nothing of the real one.
            found = found.marked(left > 0, UNSOLVED)
            invalid = (found.status == INVALID_INPUT) & may_restart & (number == 0)
            staged = (left > 0) | ((number == 1) & (stages > 0) & self._may_go_on(found))
            again = ((found.open | invalid) & (number == 0)) | staged
            return found, number + 1, again & (found.steps < self.max_steps)

        start = state, jnp.zeros((), jnp.int32), jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[2], attempt, start)[0]

    def run(self, problem: Problem, state: Iterate) -> Iterate:
        start = state.p
        state = self._by_newton(problem, state)
        if not problem.system.suits_bisection:
            return state
        going = self._may_go_on(state)
        if not is_quick_without_slopes(problem):
            going &= ~lacked_slopes(state.status, state.steps)
        return rarely(going, self._fall_back, (problem, start), state)

    def _may_go_on(self, state: Iterate) -> Array:
        """Whether a further method has steps left, and an error that it could lower."""
        # No method gets below the rounding error of the residuals.
        at_rounding = state.error < 50 * limits().eps * jnp.clip(largest(state.p), 1, 1e8)
        return state.open & ~at_rounding & (state.steps < self.max_steps)

    def _fall_back(self, operand: tuple[Problem, Vector], state: Iterate) -> Iterate:
        problem, start = operand
        if problem.may_saturate:
            state = follow_curve(problem, state, self.tolerance)
        return when(self._may_go_on(state), lambda s: self._last_resort(problem, start, s), state)

    def _last_resort(self, problem: Problem, start: Vector, state: Iterate) -> Iterate:
        """Jacobi's method from `start`, which counts only if it settles or halves the error."""
        sweeps = min(
            self.max_steps, max(int(_LAST_RESORT_WORK / problem.system.own_residual_cost), 20)
        )
        allowed = jnp.minimum(sweeps, self.max_steps - state.steps)
        fewer = min(sweeps, int(_WORK_WITHOUT_SLOPES / problem.system.own_residual_cost))
        allowed = jnp.where(
            lacked_slopes(state.status, state.steps), jnp.minimum(allowed, fewer), allowed
        )
        # Jacobi stops at a fixed count, so its counter starts with only `allowed` left.
        fresh = Iterate(start, state.error, sweeps - allowed, state.status, state.history[:0])
        found = Jacobi(tol=self.tol, max_steps=sweeps).run(problem, fresh.marked(True, UNSOLVED))
        no_better = found.open & ~(found.error < state.error / 2)
        ended = select(no_better, state, found._replace(steps=state.steps, history=state.history))
        return ended.counted(ended.error, found.steps - fresh.steps)


@dataclasses.dataclass(frozen=True)
class AutoIfRough(Auto):
    """`Auto`, without compiling the fallbacks that a smooth system has no use for."""

    def run(self, problem: Problem, state: Iterate) -> Iterate:
        if problem.system.is_smooth and not problem.may_saturate:
            return self._by_newton(problem, state)
        return super().run(problem, state)

"""The default solver: the fastest route first, and each fallback only where it is needed."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.jacobi import Jacobi
from eqsolve.core.solvers.newton import SweepsAlone, SweepsThenNewton
from eqsolve.core.solvers.saturation import follow_curve
from eqsolve.core.solvers.sweeps import LARGE
from eqsolve.core.status import INVALID_INPUT, UNSOLVED
from eqsolve.core.system import System
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import one_by_one, select, when

_NEWTON_STEPS = 2000
_LAST_RESORT_WORK = 3e8  # sweeps times their cost, so that a hopeless market ends in seconds


@dataclasses.dataclass(frozen=True)
class Auto(Solver):
    """The default solver. Each market goes only as far down this list as it needs:

    1. the model's closed-form sweeps, if it has any, with Anderson acceleration when large;
    2. `Newton`;
    3. for a saturating model such as ETU, a walk along the curve of solutions;
    4. the paper's `Jacobi`, inside its dichotomy.

    `tol` bounds the relative error of every equation; the default is 1e-10, or 2e-5 in float32.
    `max_steps` counts the steps of all stages together.
    """

    max_steps: int = dataclasses.field(default=20_000, kw_only=True)

    def first_stage(self) -> SweepsThenNewton:
        """The part that solves nearly every market."""
        return SweepsThenNewton(tol=self.tol, max_steps=min(self.max_steps, _NEWTON_STEPS))

    def shortcuts(self, system: System) -> list[Solver]:
        first = self.first_stage()
        alone = SweepsAlone(tol=first.tol, max_steps=first.max_steps)
        return [alone, first] if system.has_sweeps and system.size >= LARGE else [first]

    def _from_two_starts(self, problem: Problem, state: Iterate) -> Iterate:
        """The first stage; if that fails, once more, cautiously and from the model's own start."""

        def restarted(last: Iterate) -> Iterate:
            return problem.begin(None)._replace(steps=last.steps, history=last.history)

        may_restart = problem.begin(None).open

        def attempt(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
            last, again, _ = carry
            found = self.first_stage().run(problem, when(again, restarted, last), cautious=again)
            failed = found.open | ((found.status == INVALID_INPUT) & may_restart)
            retry = failed & ~again & (found.steps < self.first_stage().max_steps)
            return found, retry, retry

        start = state, jnp.array(False), jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[2], attempt, start)[0]

    def run(self, problem: Problem, state: Iterate) -> Iterate:
        start = state.p
        state = self._from_two_starts(problem, state)
        return one_by_one(self._may_go_on(state), self._fall_back, (problem, start), state)

    def _may_go_on(self, state: Iterate) -> Array:
        # No method gets below the rounding error of the residuals.
        at_rounding = state.error < 50 * limits().eps * jnp.clip(largest(state.p), 1, 1e8)
        return state.open & ~at_rounding & (state.steps < self.max_steps)

    def _fall_back(self, operand: tuple[Problem, Vector], state: Iterate) -> Iterate:
        problem, start = operand
        rule = problem.normalization
        if rule is not None and not rule.unbounded and problem.system.horizon() is not None:
            state = follow_curve(problem, state, self.tolerance)
        return when(self._may_go_on(state), lambda s: self._last_resort(problem, start, s), state)

    def _last_resort(self, problem: Problem, start: Vector, state: Iterate) -> Iterate:
        sweeps = min(self.max_steps, max(int(_LAST_RESORT_WORK / problem.system.cost), 20))
        allowed = jnp.minimum(sweeps, self.max_steps - state.steps)
        # Jacobi stops at a fixed count, so its counter starts with only `allowed` left.
        fresh = Iterate(start, state.error, sweeps - allowed, state.status, state.history[:0])
        found = Jacobi(tol=self.tol, max_steps=sweeps).run(problem, fresh.marked(True, UNSOLVED))
        no_better = found.open & ~(found.error < state.error / 2)
        ended = select(no_better, state, found._replace(steps=state.steps, history=state.history))
        return ended.counted(ended.error, found.steps - fresh.steps)

"""The default solver: the fastest route first, and each fallback only where it is needed."""

import dataclasses

import jax.numpy as jnp

from eqsolve.core.arrays import limits
from eqsolve.core.control import select, when
from eqsolve.core.jacobi import Jacobi
from eqsolve.core.newton import SweepsThenNewton
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.saturation import follow_curve
from eqsolve.core.solver import Solver
from eqsolve.core.status import UNSOLVED

_NEWTON_STEPS = 1500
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

    def first_stage(self) -> Solver:
        return SweepsThenNewton(tol=self.tol, max_steps=min(self.max_steps, _NEWTON_STEPS))

    def run(self, problem: Problem, state: Iterate) -> Iterate:
        start = state.p
        state = self.first_stage().run(problem, state)
        rule = problem.normalization
        if rule is not None and not rule.unbounded and problem.system.horizon() is not None:
            state = when(
                state.open & (state.steps < self.max_steps),
                lambda state: follow_curve(problem, state, self.tolerance),
                state,
            )

        def last_resort(state: Iterate) -> Iterate:
            sweeps = min(self.max_steps, max(int(_LAST_RESORT_WORK / problem.system.cost), 20))
            allowed = jnp.minimum(sweeps, self.max_steps - state.steps)
            # Jacobi stops at a fixed count, so its counter starts with only `allowed` left.
            fresh = Iterate(start, state.error, sweeps - allowed, state.status, state.history[:0])
            jacobi = Jacobi(tol=self.tol, max_steps=sweeps)
            found = jacobi.run(problem, fresh.marked(True, UNSOLVED))
            keep = found.open & ~(found.error < state.error)
            ended = select(keep, state, state._replace(p=found.p, error=found.error))
            return ended.marked(True, found.status).counted(ended.error, found.steps - fresh.steps)

        # No method gets below the rounding error of the residuals.
        at_rounding = state.error < 50 * limits().eps * jnp.clip(largest(state.p), 1, 1e8)
        return when(state.open & ~at_rounding & (state.steps < self.max_steps), last_resort, state)

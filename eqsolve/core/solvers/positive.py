"""Newton's method for semi-discrete optimal transport, in steps that keep every quantity positive.

The direction d solves Q'(p) d = q − Q(p), in levels and not in logs. Where a quantity is zero, Q'
is singular. So a step is halved until no quantity falls far, which is the damped Newton method of
Kitagawa, Mérigot and Thibert (2019). Here a quantity has *fallen* if it is below a tenth of the
lesser of its last value and its target.

Under quadrature, one good with a thin region of buyers could hold all the others to tiny steps. So
if only a few goods have fallen, their own prices are raised, and the trial is repeated.

The given start may have quantities of zero. The first trials then move towards the system's own
start, until they reach a point at which all are positive.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.core.jacobians import Vector, ridge
from eqsolve.core.normalizations import Scalar
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.status import CONVERGED, INVALID_INPUT, STALLED, UNSOLVED
from eqsolve.core.system import Transport
from eqsolve.runtime.arrays import limits, vanishing
from eqsolve.runtime.control import select, when, while_any

_FLOOR = math.log(0.1)  # how far a quantity may fall below the lesser of its value and its target
_RAISES, _RAISES_AT_START = 2, 40  # the most times that prices are raised for one trial
_FEW = 0.2  # if a larger part of the goods fall, the step is simply too long
_SHORTEST = 1e-9
# Trials without real progress. A fit does better to try a nearer θ than to wait.
_PATIENCE, _PATIENCE_IN_A_FIT, _PATIENCE_AT_ROUNDING = 300, 80, 8


class Goal(NamedTuple):
    """When to stop."""

    tol: float
    aim: float  # an error this small ends the solve at once, and one within `tol` a step later
    steps: Array
    # Whether to pass prices that are right to their last digits, if rounding keeps `tol` out of
    # reach. A fit does, since it needs the prices and not the quantities.
    accepts_rounding: bool


class _Search(NamedTuple):
    state: Iterate  # the last point that was accepted
    residual: Vector
    direction: Vector
    length: Scalar
    trial: Vector
    raises: Int[Array, ""]
    started: Bool[Array, ""]  # until then, the direction leads to the system's own start
    best: Scalar
    idle: Int[Array, ""]
    going: Bool[Array, ""]


def keep_positive(problem: Problem, transport: Transport, state: Iterate, goal: Goal) -> Iterate:
    """Run the method from `state`, and return the last point that it accepted."""

    def step(search: _Search) -> _Search:
        return select(search.going, _tried(problem, transport, search, goal), search)

    count = jnp.zeros_like(state.steps)
    start = _Search(
        state=state,
        residual=jnp.full_like(state.p, math.log(vanishing()) + 1 - _FLOOR),
        direction=problem.begin(None).p - state.p,
        length=jnp.zeros_like(state.error),
        trial=state.p,
        raises=count,
        started=jnp.array(False),
        best=jnp.full_like(state.error, jnp.inf),
        idle=count,
        going=state.open,
    )
    return while_any(lambda search: search.going, step, start).state


def _tried(problem: Problem, transport: Transport, search: _Search, goal: Goal) -> _Search:
    """Evaluate the trial point. Then accept it, raise a few of its prices, or shorten the step."""
    state, trial, started, length = search.state, search.trial, search.started, search.length
    residual, jacobian = problem.system.linearize_roughly(trial)
    error = problem.error(trial, residual)
    fallen = residual < _FLOOR + jnp.minimum(search.residual, 0)

    # q − Q(p) is the gradient of a concave function. These are its slopes along the step, at both
    # ends. The step must not end far past the peak.
    before, after = (
        -(transport.target * jnp.expm1(own)) @ (trial - state.p)
        for own in (search.residual, residual)
    )
    uphill = (after >= -before / 2) | (error < state.error / 2)
    accepted = ~fallen.any() & jnp.isfinite(error) & (uphill | ~started)
    at_own_start = ~started & ((length == 1) | jnp.all(search.direction == 0))
    few = fallen.sum() <= jnp.maximum(_FEW * problem.system.active.sum(), 1)
    may_raise = jnp.where(
        at_own_start, search.raises < _RAISES_AT_START, few & (search.raises < _RAISES)
    )
    raising = fallen.any() & may_raise

    def raised(p: Vector) -> Vector:
        ratio = jnp.where(started, (1 - length) * jnp.exp(search.residual) + length, 0.5)
        wanted = transport.target * (jnp.minimum(ratio, 1) - jnp.exp(residual))
        rises = transport.rises(p, jnp.where(fallen, wanted, transport.target))
        return p + jnp.where(fallen & jnp.isfinite(rises), rises, 0)

    inverse = jacobian.factor(problem.border(trial, ridge()))
    newton = inverse(jnp.append(jnp.expm1(-residual), -problem.gap(trial)), False)[:-1]
    direction = jnp.where(accepted, newton, search.direction)
    longer = jnp.where(started, jnp.minimum(2 * length, 1), 1)
    retreat = jnp.where(started, length / 2, jnp.clip(4 * length, 1 / 64, 1))
    next_length = jnp.where(accepted, longer, jnp.where(raising, length, retreat))

    reached = state._replace(p=trial, error=error).counted(error, started.astype(jnp.int32))
    state = select(accepted | (at_own_start & ~raising), reached, state)
    progress = accepted & (error < 0.9 * search.best)
    idle = jnp.where(progress, 0, search.idle + 1)
    at_rounding = largest(direction) <= 64 * limits().eps * jnp.maximum(largest(state.p), 1)
    patience = _PATIENCE_IN_A_FIT if goal.accepts_rounding else _PATIENCE
    stalled = idle >= jnp.where(started & at_rounding, _PATIENCE_AT_ROUNDING, patience)
    stalled |= ~accepted & ~raising & (at_own_start | ~(next_length > _SHORTEST))
    exact = goal.accepts_rounding & accepted & at_rounding & (error < limits().eps ** 0.35)
    done = (state.error <= goal.aim) | (search.state.error <= goal.tol) & started | exact
    done &= (state.error <= goal.tol) | exact
    going = ~done & ~stalled & ((state.steps < goal.steps) | ~(started | accepted))

    state = state.marked(True, UNSOLVED).marked(stalled, STALLED)
    state = state.marked(stalled & jnp.isnan(state.error), INVALID_INPUT)
    return _Search(
        state=state.marked(done | (~going & (state.error <= goal.tol)), CONVERGED),
        residual=jnp.where(accepted, residual, search.residual),
        direction=direction,
        length=next_length,
        trial=problem.shifted(
            when(raising, raised, jnp.where(raising, trial, state.p + next_length * direction))
        ),
        raises=jnp.where(raising, search.raises + 1, 0),
        started=started | accepted,
        best=jnp.where(progress, error, search.best),
        idle=idle,
        going=going,
    )

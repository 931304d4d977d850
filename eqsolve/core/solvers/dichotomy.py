"""The paper's Algorithms 1 to 3: bisect on one pinned price until ψ(p) = K.

Let P(π) solve Q(p) = q with one price pinned at π. Every entry of P is nondecreasing in π (the
paper's Lemma 1), and therefore so is ψ(P(π)). Bisection on π finds where that equals K.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Pin, Scalar
from eqsolve.core.problem import Iterate, Problem
from eqsolve.core.solvers.base import Solver, checked_solver
from eqsolve.core.status import CONVERGED, INVALID_INPUT, NO_EQUILIBRIUM, STALLED, UNSOLVED
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import select

_FAR = 1e15
_MOST_ROUNDS = 200


class Budget(NamedTuple):
    """The tolerance, and the limit on steps. A step is an inner solve, or one of its own steps."""

    tol: float
    max_steps: int
    counts_inner_steps: bool


class _End(NamedTuple):
    """One end of the bracket. It holds a solution of Q(p) = q only if `status` is CONVERGED."""

    pin: Scalar
    p: Vector
    gap: Scalar
    status: Int[Array, ""]


class _Search(NamedTuple):
    state: Iterate
    low: _End
    high: _End
    pin: Scalar
    rounds: Int[Array, ""]


def dichotomy(
    problem: Problem, state: Iterate, inner: Callable[[Problem, Iterate], Iterate], budget: Budget
) -> Iterate:
    """Solve pinned problems with `inner`, widening and then halving a bracket on the pin."""
    system, start = problem.system, state.p
    if isinstance(problem.normalization, Pin):
        index = jnp.argmax(problem.normalization.mask(len(start)))
    else:
        # The good with the highest price is as a rule a large one, and pins the others firmly.
        index = jnp.argmax(jnp.where(system.active & ~system.first_side, start, -jnp.inf))
        index = jnp.where(system.active[index], index, jnp.argmax(system.active))

    def solve_at(search: _Search) -> tuple[_End, Bool[Array, ""], Array]:
        low, high = search.low, search.high
        # From the lower end, a higher pin leaves a subsolution, as the monotone methods want.
        warm = jnp.where(
            low.status == CONVERGED, low.p, jnp.where(high.status == CONVERGED, high.p, start)
        )
        moved = system.active if system.invariant else jnp.arange(len(start)) == index
        warm = warm + jnp.where(moved, search.pin - warm[index], 0)
        spent = search.state.steps * budget.counts_inner_steps
        fresh = Iterate(warm, state.error + jnp.inf, spent, spent * 0 + UNSOLVED, state.history[:0])
        found = inner(Problem(system, Pin(index, system.prices(warm)[index])), fresh)
        gap = problem.gap(found.p)
        # The pins that have a solution form an interval. A failure lies beyond the solutions seen
        # so far; before any, the pinned good's own excess says on which side.
        beyond = jnp.where(
            (low.status == CONVERGED) ^ (high.status == CONVERGED),
            low.status == CONVERGED,
            system.residual(found.p)[index] > 0,
        )
        above = jnp.where(found.status == CONVERGED, gap > 0, beyond)
        steps = found.steps - spent if budget.counts_inner_steps else jnp.ones_like(spent)
        return _End(search.pin, found.p, gap, found.status), above, steps

    def round_(search: _Search) -> _Search:
        end, above, steps = solve_at(search)
        low, high = select(above, search.low, end), select(above, end, search.high)
        # Between two close solutions, the point that meets ψ = K is a solution to second order.
        weight = low.gap / (low.gap - high.gap)
        both = (low.status == CONVERGED) & (high.status == CONVERGED)
        p = jnp.where(both, low.p + weight * (high.p - low.p), end.p)
        if system.invariant:
            p = problem.shifted(p)
        error = problem.error(p, system.residual(p))
        state = search.state._replace(p=p, error=error).counted(error, steps)

        stride = 2.0 ** jnp.minimum(search.rounds, 60).astype(p.dtype)
        pin = jnp.where(
            jnp.isinf(high.pin),
            low.pin + stride,
            jnp.where(jnp.isinf(low.pin), high.pin - stride, (low.pin + high.pin) / 2),
        )
        closed = high.pin - low.pin <= 4 * limits().eps * jnp.maximum(jnp.abs(pin), 1)
        state = state.marked(closed | (jnp.abs(pin) > _FAR), STALLED)
        escaped = (jnp.abs(pin) > _FAR) & jnp.isin(
            end.status, jnp.array([CONVERGED, NO_EQUILIBRIUM])
        )
        state = state.marked(escaped, NO_EQUILIBRIUM)
        if isinstance(problem.normalization, Pin):
            state = state.marked(end.status != CONVERGED, end.status)
        state = state.marked((end.status == INVALID_INPUT) & (search.rounds == 0), INVALID_INPUT)
        verdict = system.status_of_failure(end.p)
        state = state.marked((end.status != CONVERGED) & (verdict != UNSOLVED), verdict)
        return _Search(state.judged(budget.tol), low, high, pin, search.rounds + 1)

    def going(search: _Search) -> Bool[Array, ""]:
        in_time = (search.state.steps < budget.max_steps) & (search.rounds < _MOST_ROUNDS)
        return (search.state.status == UNSOLVED) & (in_time | (search.rounds == 0))

    far = jnp.full((), jnp.inf, start.dtype)
    unknown = jnp.full((), UNSOLVED, jnp.int32)
    ends = _End(-far, start, -far, unknown), _End(far, start, far, unknown)
    return jax.lax.while_loop(going, round_, _Search(state, *ends, start[index], unknown * 0)).state


@dataclasses.dataclass(frozen=True)
class Dichotomy(Solver):
    """The paper's dichotomy: bisect on one pinned price, solving each pinned system by `inner`.

    It finds its own bracket, starts each inner solve from an earlier one, and steps back from
    pinned values that have no solution. `max_steps` counts the inner solves.
    """

    inner: Solver
    max_steps: int = dataclasses.field(default=_MOST_ROUNDS, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_solver(self.inner)

    @property
    def uses_slopes(self) -> bool:
        return self.inner.uses_slopes

    def run(self, problem: Problem, state: Iterate) -> Iterate:
        # The ends need room to spare, since the answer is a mix of two of them.
        inner = dataclasses.replace(self.inner, tol=min(self.inner.tolerance, self.tolerance / 4))
        if problem.normalization is None:
            return inner.run(problem, state)
        budget = Budget(self.tolerance, self.max_steps, counts_inner_steps=False)
        return dichotomy(problem, state, inner.run, budget)

"""The paper's coordinate methods: find a subsolution, then climb to the equilibrium.

One sweep replaces each price p[z] by the t that clears its own market at the others' prices:

    Q[z](t, p[−z]) = q[z].

A *subsolution* has Q[z](p) ≤ q[z] for every good but the pinned one. The goods are substitutes, so
a sweep raises the prices of a subsolution and leaves it a subsolution. The iterates therefore rise
to the equilibrium. From a *supersolution*, where the inequalities are reversed, they fall to it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Pin
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.dichotomy import Budget, dichotomy
from eqsolve.core.status import INVALID_INPUT, NO_EQUILIBRIUM, STALLED, UNSOLVED
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import select

Mask = Bool[Array, "n"]

_FAR = 1e15  # a price that must move further than this has no bracket
_PRECISION = 2.0**-12  # of a bisection, relative to the move

# The tries at a one-sided start: its side (1 for a subsolution, -1 for a supersolution), the
# margin that each good leaves, and the sweeps allowed. Where Q saturates, a wide margin is
# infeasible, and a pin that is too low leaves only supersolutions.
_SIDES = (1, 1, 1, 1, -1, -1, -1, -1)
_MARGINS = (0.5, 0.05, 5e-3, 5e-4) * 2
_SWEEPS = (40, 100, 400, 1600) * 2


def bracketed_search(
    excess: Callable[[Vector], Vector], p: Vector, direction: Vector, width: Vector
) -> tuple[Vector, Mask]:
    """Move each price along its `direction` (±1, or 0 to stay) up to the root of its `excess`.

    Every bracket is first widened and then bisected, all at once. The near end comes back, so
    that a subsolution stays one, with a mask of the prices that found no bracket.
    """
    floor = limits().eps * jnp.maximum(jnp.abs(p), 1e-3)

    def searching(ends: tuple[Vector, Vector]) -> Mask:
        near, far = ends
        wide = jnp.where(jnp.isinf(far), near < _FAR, far - near > _PRECISION * far + floor)
        return (direction != 0) & wide

    def narrow(ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        near, far = ends
        live = searching(ends)
        trial = jnp.where(jnp.isinf(far), 4 * near + width + floor, (near + far) / 2)
        # A NaN counts as having gone too far.
        short = direction * excess(p + direction * jnp.where(live, trial, 0)) < 0
        return jnp.where(live & short, trial, near), jnp.where(live & ~short, trial, far)

    zero = jnp.zeros_like(p)
    near, far = jax.lax.while_loop(lambda e: searching(e).any(), narrow, (zero, zero + jnp.inf))
    lost = (direction != 0) & jnp.isinf(far)
    return p + direction * jnp.where(lost, 1, near), lost


class _Start(NamedTuple):
    p: Vector
    residual: Vector
    attempt: Int[Array, ""]
    sweeps: Int[Array, ""]
    spent: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Jacobi(Solver):
    """The paper's algorithm: every good clears its own market, given the others' last prices.

    It first lowers prices to a subsolution, from which the iterates rise monotonically. It needs
    no derivative and copes with flat regions, but it is slow. A normalization other than `Pin` is
    met by the dichotomy. `max_steps` counts the sweeps of the climb.
    """

    max_steps: int = dataclasses.field(default=200_000, kw_only=True)

    @property
    def uses_slopes(self) -> bool:
        return False

    def run(self, problem: Problem, state: Iterate) -> Iterate:
        if problem.normalization is None or isinstance(problem.normalization, Pin):
            return self._pinned(problem, state)
        inner = dataclasses.replace(self, tol=self.tolerance / 4)
        budget = Budget(self.tolerance, self.max_steps, counts_inner_steps=True)
        # Each pin needs a new subsolution, and that work too must count towards the limit.
        return dichotomy(problem, state, functools.partial(inner._pinned, count_all=True), budget)

    def _sweep(
        self, problem: Problem, p: Vector, direction: Vector, width: Vector
    ) -> tuple[Vector, Mask]:
        """Each price moved along its `direction` to its own root, and a mask of those with none."""
        return bracketed_search(lambda t: problem.system.own_residual(p, t), p, direction, width)

    def _pinned(self, problem: Problem, state: Iterate, count_all: bool = False) -> Iterate:
        """Solve with one price pinned. With `count_all`, the search for a start counts as steps."""
        system, tol, pin = problem.system, self.tolerance, problem.normalization
        free, p = system.active, state.p
        if isinstance(pin, Pin):
            free &= ~pin.mask(len(p))
            p = jnp.where(pin.mask(len(p)), system.coordinates(jnp.full_like(p, pin.value)), p)
        allowed = self.max_steps - state.steps if count_all else sum(_SWEEPS) + 8
        p, residual, spent = self._one_sided_start(problem, p, free, allowed * state.open)
        error = problem.error(p, residual)
        state = state._replace(p=p, error=error).counted(error, spent * count_all)
        state = state.marked(jnp.isnan(error), INVALID_INPUT)

        def climb(carry: tuple[Iterate, Vector, Vector]) -> tuple[Iterate, Vector, Vector]:
            state, residual, width = carry
            residual = jnp.where(free, residual, 0)
            p, lost = self._sweep(problem, state.p, -jnp.sign(residual), width)
            # Every equilibrium lies above a subsolution, where the other prices are higher. So a
            # good that cannot reach its target from here never will; likewise from above.
            too_low = jnp.all(residual <= tol) & jnp.any(lost & (residual < -tol))
            too_high = jnp.all(residual >= -tol) & jnp.any(lost & (residual > tol))
            residual = system.residual(p)
            error = problem.error(p, residual)
            after = select(jnp.isnan(error), state, state._replace(p=p, error=error))
            after = after.counted(error).marked(jnp.all(after.p == state.p), STALLED)
            after = after.marked(too_low | too_high, NO_EQUILIBRIUM)
            return after, residual, jnp.where(p == state.p, width, jnp.abs(p - state.p))

        def going(carry: tuple[Iterate, Vector, Vector]) -> Bool[Array, ""]:
            state = carry[0]
            return (state.status == UNSOLVED) & (state.error > tol) & (state.steps < self.max_steps)

        state = jax.lax.while_loop(going, climb, (state, residual, jnp.ones_like(p)))[0].judged(tol)
        verdict = system.status_of_failure(state.p)
        return state.marked((state.error > tol) & (verdict != UNSOLVED), verdict)

    def _one_sided_start(
        self, problem: Problem, start: Vector, free: Mask, allowed: Int[Array, ""]
    ) -> tuple[Vector, Vector, Array]:
        """A subsolution if one is found, else a supersolution, else `start`.

        Each try sweeps towards the point at which every free good misses its target by a small
        margin, on the same side. The results are the point, its residuals, and the sweeps spent of
        those `allowed`.
        """
        system, tries = problem.system, len(_SIDES)
        first = system.residual(start)
        scale = jnp.minimum(largest(first), 1)  # a warm start is spoilt as little as possible

        def settings(seek: _Start) -> tuple[Array, ...]:
            attempt = jnp.minimum(seek.attempt, tries - 1)
            return tuple(jnp.asarray(table)[attempt] for table in (_SIDES, _MARGINS, _SWEEPS))

        def going(seek: _Start) -> Bool[Array, ""]:
            wrong = free & (settings(seek)[0] * seek.residual > self.tolerance)
            return (seek.spent < allowed) & (seek.attempt < tries) & wrong.any()

        def retreat(seek: _Start) -> _Start:
            side, margin, sweeps = settings(seek)
            margin = margin * scale
            # The first try only retreats. Where Q saturates, some goods must also come forward.
            off = seek.residual + side * margin
            moving = jnp.where(seek.attempt == 0, side * off > margin / 2, True)
            direction = jnp.where(free & moving, -jnp.sign(off), 0)
            p, lost = bracketed_search(
                lambda t: system.own_residual(seek.p, t) + side * margin,
                seek.p,
                direction.astype(start.dtype),
                jnp.full_like(start, margin),
            )
            residual = system.residual(p)
            hopeless = lost.any() & ((seek.attempt == 0) | (seek.sweeps >= sweeps // 2))
            failed = hopeless | (seek.sweeps >= sweeps) | jnp.isnan(residual).any()
            return select(
                failed,
                _Start(start, first, seek.attempt + 1, seek.sweeps * 0, seek.spent + 1),
                _Start(p, residual, seek.attempt, seek.sweeps + 1, seek.spent + 1),
            )

        zero = jnp.zeros((), jnp.int32)
        seek = jax.lax.while_loop(going, retreat, _Start(start, first, zero, zero, zero))
        return seek.p, seek.residual, seek.spent


@dataclasses.dataclass(frozen=True)
class GaussSeidel(Jacobi):
    """As `Jacobi`, but each good sees the prices already updated in the same sweep.

    In matching, each side moves as a block, as in iterative proportional fitting.
    """

    def _sweep(
        self, problem: Problem, p: Vector, direction: Vector, width: Vector
    ) -> tuple[Vector, Mask]:
        system = problem.system
        labels, count = system.groups()
        free = system.active
        if isinstance(problem.normalization, Pin):
            free &= ~problem.normalization.mask(len(p))

        def update(group: Array, carry: tuple[Vector, Mask]) -> tuple[Vector, Mask]:
            p, lost = carry
            direction = jnp.where(free & (labels == group), -jnp.sign(system.residual(p)), 0)
            p, newly_lost = bracketed_search(system.residual, p, direction, width)
            return p, lost | newly_lost

        return jax.lax.fori_loop(0, count, update, (p, jnp.zeros_like(free)))

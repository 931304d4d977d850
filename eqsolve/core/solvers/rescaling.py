"""Solving equations whose sizes are known only near the solution.

The sizes at the start may be wrong by many orders of magnitude. So the solver runs in rounds, and
a point has converged only if it meets the tolerance under the sizes measured at that very point.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.core.jacobians import Vector
from eqsolve.core.probes.scales import Scales
from eqsolve.core.problem import Iterate, Problem, largest
from eqsolve.core.solvers.base import Solver
from eqsolve.core.status import CONVERGED, STALLED, UNSOLVED
from eqsolve.core.system import System

_MOST_ROUNDS = 12
_NARROWING = 1e-6  # by round, of the distance over which prices near zero are taken to vary
_FURTHEST = 1e12  # that prices are ever expected to move
_MISJUDGED = 100.0  # sizes that were wrong by this factor may be why a solver failed
_RUNAWAY = 1e6  # a failure with prices beyond this is not blamed on the sizes


class Rescalable(System):
    """A system in which a target may be zero. That equation's residual is `Q(p) / size`."""

    sizes: Vector | None  # None if no target is zero

    @abc.abstractmethod
    def scales_near(self, p: Vector) -> Scales:
        """Measure how much each quantity responds to the prices near `p`."""

    def with_sizes(self, sizes: Vector) -> Self:
        return dataclasses.replace(self, sizes=sizes)


class _Round(NamedTuple):
    state: Iterate
    scales: Scales
    number: Int[Array, ""]
    may_retry: Bool[Array, ""]  # after a failure, which is allowed once
    going: Bool[Array, ""]


def needs_rescaling(system: System) -> bool:
    """Whether some target may be zero, so that the solver must go through `run_rescaling`."""
    return isinstance(system, Rescalable) and system.sizes is not None


def run_rescaling(
    solver: Solver, problem: Problem, first: Iterate, recorded: int = 0
) -> tuple[Iterate, Vector]:
    """Solve in rounds. Return the last iterate, and sizes that scale the Jacobian there well."""
    system = problem.system
    assert isinstance(system, Rescalable)

    def error_at(p: Vector, size: Vector) -> Array:
        return problem.error(p, system.with_sizes(size).residual(p))

    def run(last: _Round) -> _Round:
        # Far from the solution, an equation that holds must have room to be disturbed on the way.
        least = _NARROWING ** last.number.astype(first.p.dtype)
        distance = jnp.clip(largest(last.state.p), least, 1)
        distance = jnp.maximum(distance, jnp.minimum(last.scales.remaining, _FURTHEST))
        # Half the size leaves room for the sizes to differ a little at the end.
        used = last.scales.over(distance) / 2
        fresh = last.state._replace(error=first.error).marked(last.number > 0, UNSOLVED)
        found = solver.run(Problem(system.with_sizes(used), problem.normalization), fresh)
        scales = system.scales_near(found.p)
        # Prices are taken to vary by one, or by the largest of them if that is less.
        size = scales.over(jnp.minimum(largest(found.p), 1))
        error = error_at(found.p, size)
        claimed = found.status == CONVERGED
        premature = claimed & ~(error <= solver.tolerance)
        misjudged = jnp.any(jnp.maximum(size / used, used / size) > _MISJUDGED)
        retry = ~claimed & misjudged & last.may_retry & (largest(found.p) < _RUNAWAY)
        in_time = found.steps < solver.max_steps
        state = found._replace(error=error).counted(error, 0)
        state = state.marked(premature, jnp.where(in_time, STALLED, UNSOLVED))
        going = (premature | retry) & in_time & first.open & (last.number + 1 < _MOST_ROUNDS)
        return _Round(state, scales, last.number + 1, last.may_retry & claimed, going)

    scales = system.scales_near(first.p)
    if recorded:
        first = first._replace(history=jnp.full(recorded, jnp.nan, first.p.dtype))
        first = first.counted(error_at(first.p, scales.over(1.0)), 0)
    start = _Round(first, scales, jnp.zeros((), jnp.int32), jnp.array(True), jnp.array(True))
    end = jax.lax.while_loop(lambda last: last.going, run, start)
    return end.state, end.scales.over(1.0)

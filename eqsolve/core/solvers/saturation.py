"""Systems whose Q saturates, which means that it tends to a finite limit as a price grows.

The solutions of Q(p) = q form a curve. If Q saturates, some prices stay bounded along that curve,
so a normalization ψ that reads only those has a limited range. The mean price always ranges over
the whole line. It therefore serves as the curve's parameter, and ψ = K is found by bisection on it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Mean, Scalar
from eqsolve.core.problem import Iterate, Problem
from eqsolve.core.solvers.newton import NewtonMethod
from eqsolve.core.status import CONVERGED, NO_EQUILIBRIUM
from eqsolve.runtime.arrays import default_tolerance
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.control import select

_MOST_ROUNDS = 100


class _Point(NamedTuple):
    mean: Scalar
    p: Vector
    gap: Scalar


class _Walk(NamedTuple):
    state: Iterate
    low: _Point
    high: _Point
    mean: Scalar
    rounds: Array
    going: Bool[Array, ""]


def follow_curve(problem: Problem, state: Iterate, tol: float) -> Iterate:
    """Bisect on the mean price until ψ(p) = K, or until ψ has reached its limit short of K."""
    system, horizon = problem.system, problem.system.horizon()
    assert horizon is not None

    def advance(walk: _Walk) -> _Walk:
        along = Problem(system, Mean(walk.mean))
        warm = jnp.where(jnp.isfinite(walk.low.mean), walk.low.p, walk.high.p)
        found = NewtonMethod(tol=tol, polishes=True).run(along, along.begin(warm))
        point = _Point(walk.mean, found.p, problem.gap(found.p))
        above = point.gap > 0
        low, high = select(above, walk.low, point), select(above, point, walk.high)
        bracketed = jnp.isfinite(high.mean - low.mean)
        mixed = low.p + (high.p - low.p) * low.gap / (low.gap - high.gap)
        p = jnp.where(bracketed, mixed, point.p)
        error = problem.error(p, system.residual(p))
        state = walk.state._replace(p=p, error=error).counted(error, found.steps).judged(tol)

        # Once a price is past the horizon, the others are at their limits; so is ψ, unless it
        # moves with that price.
        sign = jnp.where(above, -1, 1)
        gone = sign * p > horizon
        ended = gone.any() & (problem.gap(jnp.where(gone, 2 * p, p)) == point.gap) & ~bracketed
        solved = found.status == CONVERGED
        state = state.marked(state.open & solved & ended, NO_EQUILIBRIUM)
        mean = jnp.where(bracketed, (low.mean + high.mean) / 2, 2 * walk.mean + sign / 4)
        going = state.open & solved & (walk.rounds < _MOST_ROUNDS)
        return _Walk(state, low, high, mean, walk.rounds + 1, going)

    far, unknown = jnp.full_like(horizon, jnp.inf), jnp.full_like(state.p, jnp.nan)
    ends = _Point(-far, unknown, -far), _Point(far, unknown, far)
    start = _Walk(state, *ends, jnp.zeros_like(far), state.steps * 0, jnp.array(True))
    return jax.lax.while_loop(lambda walk: walk.going, advance, start).state


@compiled("the search for the normalization's range")
def level_range(problem: Problem) -> Float[Array, "2"]:
    """The open interval of the values K that have an equilibrium; NaN for an unknown end."""
    horizon, rule = problem.system.horizon(), problem.normalization
    assert horizon is not None and rule is not None

    def end(sign: Scalar) -> Scalar:
        target = sign * 4 * horizon
        far = Problem(problem.system, eqx.tree_at(lambda r: r.value, rule, target))
        found = follow_curve(far, far.begin(None), default_tolerance())
        level = jnp.where(found.status == NO_EQUILIBRIUM, far.level(found.p), jnp.nan)
        return jnp.where(found.status == CONVERGED, sign * jnp.inf, level)

    return jax.lax.map(end, jnp.array([-1.0, 1.0], horizon.dtype))

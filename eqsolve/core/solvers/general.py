"""Roots of equations that are no substitutes system, and so have none of its guarantees."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import largest
from eqsolve.runtime.batching import jacobian_columns
from eqsolve.runtime.control import select, while_any

AIM = 1e-13
_MOST_SWEEPS, _MOST_STEPS, _SHORTEST = 2000, 100, 2.0**-20


def fixed_point(sweep: Callable[[Vector], tuple[Vector, Vector]], start: Vector) -> Vector:
    """`sweep` gives the next point, and the residuals of the one that it was given."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, last, count, going = carry
        moved, residual = sweep(x)
        error = largest(residual)
        at_rounding = (error < 1e3 * AIM) & (error >= last)
        going &= (error > AIM) & ~at_rounding & (count < _MOST_SWEEPS)
        return jnp.where(going, moved, x), error, count + 1, going

    first: tuple[Array, ...] = (
        start,
        jnp.full((), jnp.inf, start.dtype),
        jnp.array(0),
        jnp.array(True),
    )
    return while_any(lambda carry: carry[3], step, first)[0]


def jacobian_of(
    equations: Callable[[Vector], Vector], x: Vector, work: int
) -> tuple[Vector, Array]:
    residual, linear = jax.linearize(equations, x)
    return residual, jacobian_columns(linear, len(x), work)


class _Newton(NamedTuple):
    x: Vector
    steps: Array
    going: Array


def damped_newton(equations: Callable[[Vector], Vector], start: Vector, work: int) -> Vector:
    """Each step is halved until the residuals shrink. It ends where none does."""

    def step(state: _Newton) -> _Newton:
        residual, jacobian = jacobian_of(equations, state.x, work)
        direction, size = -jnp.linalg.solve(jacobian, residual), jnp.linalg.norm(residual)
        wanted = state.going & (largest(residual) > AIM)

        def halved(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            length = carry[0] / 2
            trial = jnp.linalg.norm(equations(state.x + length * direction))
            failed = ~(trial < (1 - length / 100) * size) & (length >= _SHORTEST)
            return select(carry[1], (length, failed), carry)

        length, _ = while_any(lambda carry: carry[1], halved, (jnp.full_like(size, 2), wanted))
        moved = wanted & (length >= _SHORTEST)
        x = jnp.where(moved, state.x + length * direction, state.x)
        return _Newton(x, state.steps + 1, moved & (state.steps < _MOST_STEPS))

    return while_any(
        lambda state: state.going, step, _Newton(start, jnp.array(0), jnp.array(True))
    ).x

"""Roots of general equations, such as firms' first-order conditions.

These equations need not have the substitutes property, so a root may not exist or be unique. The
functions here return their last iterate, and the caller must check it.
"""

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
_NEAR, _LONGEST = 0.05, 10.0


class _Sweeps(NamedTuple):
    x: Vector
    error: Array
    change: Vector
    length: Array
    steps: Array
    going: Array


def fixed_point(sweep: Callable[[Vector], tuple[Vector, Vector]], start: Vector) -> Vector:
    """Iterate x ← G(x). `sweep(x)` returns G(x), and the residuals at x.

    Near the end the iteration is linear, and the rule of Barzilai and Borwein (1988) lengthens its
    steps. With c = G(x) − x, and with primes for the step before,

        x ← x + L·c,    L = L'·⟨c', c' − c⟩ / ⟨c' − c, c' − c⟩.
    """

    def step(state: _Sweeps) -> _Sweeps:
        moved, residual = sweep(state.x)
        error, change = largest(residual), moved - state.x
        at_rounding = (error < 1e2 * AIM) & (error >= state.error)
        going = state.going & (error > AIM) & ~at_rounding & (state.steps < _MOST_SWEEPS)
        gap = state.change - change
        length = state.length * (state.change @ gap) / (gap @ gap)
        is_linear = (error < _NEAR) & (error < state.error) & (length > 1)
        length = jnp.where(is_linear, jnp.minimum(length, _LONGEST), 1)
        x = jnp.where(going, state.x + length * change, state.x)
        return _Sweeps(x, error, change, length, state.steps + 1, going)

    one = jnp.ones((), start.dtype)
    first = _Sweeps(start, jnp.inf * one, 0 * start, one, jnp.array(0), jnp.array(True))
    return while_any(lambda state: state.going, step, first).x


def jacobian_of(
    equations: Callable[[Vector], Vector], x: Vector, work: int
) -> tuple[Vector, Array]:
    """The equations at `x`, and their Jacobian. `work` is the size of their largest array."""
    residual, linear = jax.linearize(equations, x)
    return residual, jacobian_columns(linear, len(x), work)


class _Newton(NamedTuple):
    x: Vector
    steps: Array
    going: Array


def damped_newton(equations: Callable[[Vector], Vector], start: Vector, work: int) -> Vector:
    """Newton's method with a backtracking line search: x ← x − t·J(x)⁻¹ F(x).

    The length t is halved from one until |F| falls by the fraction t / 100. The method ends where
    no length does that, or where F is within `AIM` of zero.
    """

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

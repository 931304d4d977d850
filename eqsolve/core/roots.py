"""Many scalar equations f(x) = 0 at once, with differentiable roots.

Each equation keeps a bracket around its root. It takes Newton's step x ← x − f / f' if that stays
in the bracket and is at most half as long as the step before, and it bisects otherwise. The roots
get their derivatives from the implicit function theorem.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqsolve.core.implicit import Implicit, attach
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import when, while_any

_MOST_STEPS = 200
_PLAIN_STEPS = 7
_MANY = 1000  # equations; for fewer, a second loop takes longer to compile than it saves


class Separable(Implicit):
    """Equations in which each entry depends on its own unknown alone, and rises through zero."""

    def with_slope(self, x: Array) -> tuple[Array, Array]:
        """f(x) and f'(x), entry by entry."""
        return jax.jvp(self.equations, (x,), (jnp.ones_like(x),))

    def solve_linearized(self, x: Array, rhs: Array) -> Array:
        slope = self.with_slope(x)[1]
        return rhs / jnp.where(slope == 0, jnp.inf, slope)


def last_newton_step(x: Array) -> Array:
    """The length of a Newton step from `x` that is so short as to leave only rounding error."""
    return limits().eps ** 0.55 * (1 + jnp.abs(x))


def plain_steps(
    equations: Separable, low: Array, high: Array, guess: Array
) -> tuple[Array, Bool[Array, ""]]:
    """A few of Halley's steps, x ← x − f·f' / (f'² − f·f'' / 2), clipped to the bracket.

    They are not sure to converge, so the second result says whether every entry has settled.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, count = carry
        (value, slope), (_, curvature) = jax.jvp(equations.with_slope, (x,), (jnp.ones_like(x),))
        # Far from the root, the curvature may at most double or halve Newton's step.
        divisor = jnp.clip(
            slope * slope - value * curvature / 2, slope * slope / 2, 2 * slope * slope
        )
        moved = x - value * slope / jnp.where((slope > 0) & (divisor < jnp.inf), divisor, jnp.nan)
        moved = jnp.where(moved < low, low, jnp.where(moved > high, high, moved))
        moved = jnp.where(high > low, moved, low)
        # The error left is about the cube of the step, in units that a narrow bracket makes small.
        short = limits().eps ** 0.35 * jnp.minimum(1 + jnp.abs(x), high - low)
        is_last = jnp.abs(moved - x) <= jnp.maximum(short, last_newton_step(x))
        return moved, is_last.all(), count + 1

    start: tuple[Array, ...] = guess, jnp.array(False), jnp.array(0)
    x, settled, _ = while_any(lambda carry: ~carry[1] & (carry[2] < _PLAIN_STEPS), step, start)
    return jnp.where(jnp.isnan(x), guess, x), settled


def bracketed_roots(
    equations: Separable, low: Array, high: Array, guess: Array, hurried: bool = True
) -> Array:
    """The roots between `low` and `high`. An entry with `low == high` stays there.

    If `hurried`, a large set of equations first tries `plain_steps`, which is quicker where it
    settles.
    """
    fixed, low, high, guess = jax.lax.stop_gradient((equations, low, high, guess))
    guess, live = jnp.where((guess >= low) & (guess <= high), guess, (low + high) / 2), high > low
    if guess.size < _MANY or not hurried:
        return attach(equations, _guarded(fixed, low, high, guess, live))
    guess, settled = plain_steps(fixed, low, high, guess)
    return attach(equations, when(~settled, lambda x: _guarded(fixed, low, high, x, live), guess))


def _guarded(equations: Separable, low: Array, high: Array, guess: Array, live: Array) -> Array:
    """Newton's method with bisection as its safeguard, for the entries that are `live`."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, last, live, count = carry
        value, slope = equations.with_slope(x)
        low, high = jnp.where(value <= 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        # Bisect whenever Newton leaves the bracket or stops halving its step.
        good = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= last / 2)
        good &= slope < jnp.inf  # which would pass for a root
        moved = jnp.where(live, jnp.where(good, newton, (low + high) / 2), x)
        last = jnp.abs(moved - x)
        enough = jnp.where(good, last_newton_step(x), 4 * limits().eps * (1 + jnp.abs(x)))
        return moved, low, high, last, live & (last > enough), count + 1

    def going(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        return carry[4].any() & (carry[5] < _MOST_STEPS)

    start: tuple[Array, ...] = (guess, low, high, 2 * (high - low), live, jnp.array(0))
    return jax.lax.while_loop(going, step, start)[0]


def unbracketed_roots(equations: Separable, guess: Array) -> Array:
    """The roots, searched for outwards from `guess`. An entry that has none is NaN."""
    fixed, guess = jax.lax.stop_gradient((equations, guess))
    direction = jnp.where(fixed.equations(guess) > 0, -1.0, 1.0)

    def widen(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        near, width, found, count = carry
        value = direction * fixed.equations(near + direction * width)
        found |= value >= 0
        near = jnp.where(~found & (value < 0), near + direction * width, near)
        # A NaN marks the edge of the function's domain, which is approached by halves.
        width = jnp.where(found, width, jnp.where(jnp.isnan(value), width / 2, 2 * width))
        return near, width, found, count + 1

    start: tuple[Array, ...] = (
        guess,
        jnp.ones_like(guess),
        jnp.zeros(guess.shape, bool),
        jnp.array(0),
    )
    near, width, found, _ = jax.lax.while_loop(
        lambda carry: ~carry[2].all() & (carry[3] < _MOST_STEPS / 2), widen, start
    )
    far = jnp.where(found, near + direction * width, near)
    roots = bracketed_roots(equations, jnp.minimum(near, far), jnp.maximum(near, far), near)
    return roots * jnp.where(found, 1, jnp.nan)

"""A frontier's sweep: a Newton step whose linear system is solved by a few passes over the cells.

With skewed margins some type is often near saturation, and its effect alone then meets the
normalization. Passes would never find that, so each one also moves all the partners' effects by
the common amount that, with the response to it, keeps the normalization.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.jacobians import Vector, ridge
from eqsolve.core.problem import largest
from eqsolve.matching.equilibrium.margins import Margins
from eqsolve.matching.functions.base import Cells
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.special.columns import ones_like
from eqsolve.runtime.special.exponential import bulk_log

_PASSES = 5
_LONGEST_STEP = 8.0
_DAMPING = 0.03


class Step(NamedTuple):
    fall: Vector  # in a and in b
    size: Array
    unsettled: Array  # about what further passes would change


def newton_by_passes(
    margins: Margins, slopes: tuple[Cells, Cells], singles: Vector, level: Vector
) -> Step:
    """`slopes` are the masses' derivatives in a and in b, whose sum is the masses themselves."""
    (by_a, by_b), active = slopes, margins.active
    rows, columns = margins.split(ones_like(margins.safe))
    own = jnp.concatenate([by_a @ columns, rows @ by_b]) + singles
    cross = jnp.concatenate([by_b @ columns, rows @ by_a])
    totals = own + cross
    ratio = jnp.where(active, totals / margins.safe, 1)
    excess = safe_log(ratio, bulk_log)
    # Lowering every effect by one amount is an exact step, and so needs no bound.
    common = excess @ margins.masses / margins.masses.sum()
    need = (excess - common) * totals
    ease = jnp.where(active, 1 / (own + _DAMPING * jnp.abs(need) + ridge() * totals), 0)

    gap: Array | float = 0.0
    if margins.singles:  # the difference between the sides' singles stands for a normalization
        level = singles / singles.sum()
        gap = jnp.clip(margins.signs @ (singles - margins.masses) / singles.sum(), -1, 1)
    gap -= common * (margins.signs @ level)
    (x_need, y_need), (x_ease, y_ease) = margins.split(need), margins.split(ease)
    (x_level, y_level), (x_lift, y_lift) = margins.split(level), margins.split(cross * ease)
    x_lift /= x_level @ x_lift + y_level.sum()
    y_lift /= y_level @ y_lift + x_level.sum()

    def one_pass(_: Array, falls: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before = falls[1]
        a = (x_need - by_b @ before) * x_ease
        a -= x_lift * (jnp.sum(a * x_level) - jnp.sum(before * y_level) + gap)
        b = (y_need - a @ by_a) * y_ease
        return a, b + y_lift * (jnp.sum(a * x_level) - jnp.sum(b * y_level) + gap), before

    a, b, before = jax.lax.fori_loop(0, _PASSES, one_pass, (0 * rows, 0 * columns, 0 * columns))
    fall = jnp.clip(jnp.concatenate([a, b]), -_LONGEST_STEP, _LONGEST_STEP)
    fall = jnp.where(active, common + fall, 0)
    return Step(fall, largest(fall), largest(b - before) / 3)

"""The size of an equation whose target is zero.

A relative error needs a size to be relative to. A target of zero gives none, and no other equation
can lend one, because each may have units of its own. So the size is read off the equation itself:
it is how much the quantity changes when the prices do. Every number here is proportional to the
equation's units, so the relative errors do not depend on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector
from eqsolve.runtime.arrays import default_tolerance, limits

Supply = Callable[[Vector], Vector]

# Rounding error is what a parabola through these unevenly spaced points leaves unexplained.
_SAMPLES = np.array([0.11, 0.19, 0.37, 0.43, 0.61, 0.73, 0.89, 1.0]) ** 1.1
_PARABOLAS = np.vander(_SAMPLES, 3)
_UNEXPLAINED = np.eye(len(_SAMPLES)) - _PARABOLAS @ np.linalg.pinv(_PARABOLAS)
_ROUNDING_MARGIN = 64  # an equation holds if it is within this many times its rounding error
_WIDENING, _WIDEST = 16.0, 1e15  # of the search for the edge of a flat region


class Scales(NamedTuple):
    """What is known of each equation's size near one point."""

    response: Vector  # the change in the quantity for a change of one in the prices
    least: Vector  # the quantity itself, or the size at which the tolerance would be rounding
    remaining: Float[Array, ""]  # roughly how far the prices have yet to move

    def over(self, distance: Float[Array, ""] | float) -> Vector:
        """The sizes, if prices are taken to vary by `distance`. They are never zero."""
        size = jnp.maximum(self.response * distance, self.least)
        return jnp.where(size > 0, size, jnp.where(self.response > 0, self.response, 1))


def scales_near(supply: Supply, p: Vector, target: Vector) -> Scales:
    """Measure the equations' sizes near `p`, from values alone, since Q may have no derivative.

    An equation whose target is not zero needs no measured size, and is given a size of 1.
    """
    wanted = target == 0
    # A huge price has too few digits left for a change of one to mean much.
    unit = jnp.maximum(jnp.abs(p) * limits().eps ** (1 / 3), 1)
    short = limits().eps ** 0.25
    groups = _groups(len(p)).astype(p.dtype) * unit
    lines = _lines(len(p)).astype(p.dtype) * unit

    def changes(steps: Array) -> tuple[Vector, Array]:
        values = jax.lax.map(supply, p + jnp.vstack([jnp.zeros_like(p), steps]))
        moved = values[1:] - values[0]
        return values[0], jnp.where(jnp.isfinite(moved), moved, 0)

    value, moved = changes(jnp.vstack([short * groups, lines]))
    rounding = _rounding(moved[len(groups) :].reshape(-1, len(_SAMPLES), len(p)))
    least = jnp.fmax(jnp.abs(value), rounding / default_tolerance())

    def unknown(response: Vector) -> Array:
        return wanted & (response == 0) & (least == 0)

    def widen(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        response, distance = carry
        further = _response(changes(distance * groups)[1]) / distance
        return jnp.where(unknown(response), further, response), _WIDENING * distance

    response, _ = jax.lax.while_loop(
        lambda carry: unknown(carry[0]).any() & (carry[1] < _WIDEST),
        widen,
        (_response(moved[: len(groups)]) / float(short), jnp.ones((), p.dtype)),
    )
    gaps = jnp.abs(value - target)
    distances = jnp.where((response > 0) & (gaps > rounding), gaps / response, jnp.nan)
    remaining = jnp.nan_to_num(jnp.nanmedian(distances))
    return Scales(jnp.where(wanted, response, 0), jnp.where(wanted, least, 1), remaining)


def _groups(size: int) -> np.ndarray:
    """Steps that raise, and then lower, a few groups of prices. Some group parts any two goods."""
    bits = (np.arange(1, size + 1) >> np.arange(size.bit_length())[:, None]) & 1
    return np.vstack([bits, -bits])


def _response(changes: Float[Array, "groups n"]) -> Vector:
    """The lesser of the changes up and down, since an exponential would overstate the other."""
    up, down = jnp.split(jnp.abs(changes), 2)
    lesser = jnp.minimum(up, down)
    return jnp.where(lesser > 0, lesser, up + down).max(0)


def _lines(size: int) -> np.ndarray:
    """Steps to the sample points on four lines, of lengths from 1e-6 to 1e-15 in float64."""
    lengths = float(limits().eps) ** np.linspace(0.375, 0.94, 4)
    return np.outer(np.outer(lengths, _SAMPLES), np.cos(2.4 * np.arange(size)))


def _rounding(changes: Float[Array, "lines samples n"]) -> Vector:
    """The error in each quantity that no solver could remove.

    A long line can cross a kink or a bend, and a short one may not change the quantity at all, so
    the least error that is seen counts. It never excuses more than the longest line changes.
    """
    errors = jnp.abs(_UNEXPLAINED.astype(changes.dtype) @ (changes - changes[:, :1])).max(1)
    seen = jnp.where(errors > 0, errors, jnp.inf).min(0)
    return jnp.minimum(_ROUNDING_MARGIN * seen, jnp.abs(changes[0]).max(0))

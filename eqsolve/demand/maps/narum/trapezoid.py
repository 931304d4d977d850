"""The trapezoid rule over the levels of utility, with a check of its own error.

The integral of `levels.py` is taken at the levels v = c + a sinh(t), for evenly spaced t. The
centre c is about the median of the best utility, and the levels spread out in its long upper tail.

For an analytic integrand, halving the trapezoid rule's step squares its error (Trefethen and
Weideman 2014). So smooth utilities of similar spreads need only a few dozen levels, and the same
rule on every other level shows whether they were enough.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool

from eqsolve.core.implicit import attach
from eqsolve.core.roots import plain_steps
from eqsolve.demand.maps.base import Available
from eqsolve.demand.maps.distributions import grid_scores
from eqsolve.demand.maps.narum.base import GridUtilities
from eqsolve.demand.maps.narum.levels import Cells, Integral, Knots, Levels, RandomUtilities
from eqsolve.runtime.arrays import limits

_MINUS_LOG_H = np.array([50, np.log(2)])  # at the lowest level, and at the centre c
_EVEN = 0.6  # the scale a, as a part of the distance between those two levels


@eqx.filter_jit  # so that it is traced and differentiated once for all its uses
def by_trapezoid(own: RandomUtilities, count: int) -> tuple[Integral, Bool[Array, ""]]:
    """The integral at `count` levels, and whether every share is right to about nine digits."""
    knots = own.knots
    # The grid reaches further one way, which for a falling utility is downwards.
    table, size = knots.utilities.T, len(grid_scores())
    table = jnp.where(own.rising[:, 0], table[:size], table[-size:])
    levels, widths = _levels(table, own.available, count)
    equations, inside = own.at_levels(levels)
    brackets = knots.shocks[:, :1], knots.shocks[:, -1:], _interpolated(knots, levels)
    shocks, settled = plain_steps(
        jax.lax.stop_gradient(equations), *own.bracketed(inside, brackets)
    )
    found = own.integrand(equations, inside, attach(equations, shocks))
    found = found._replace(weights=found.weights * widths)
    total = found.shares().sum()
    is_accurate = (
        settled & own.are_sound & _is_accurate(jax.lax.stop_gradient(found), own.available)
    )
    return found._replace(weights=found.weights / jnp.where(is_accurate, total, 1)), is_accurate


def _is_accurate(found: Integral, available: Available) -> Bool[Array, ""]:
    """Whether the rule passes three checks.

    Every share changes little when every other level is dropped. The integrand is negligible at
    both ends. The shares sum to one.
    """
    shares, small = found.shares(), limits().eps ** 0.62
    signs = np.resize([1, -1], len(found.weights)).astype(shares.dtype)
    coarse_error = jnp.abs(found.hazards @ (signs * found.weights))
    ends = sum(found.hazards[:, end] * found.weights[end] for end in (0, -1))
    coarse = min(limits().eps ** 0.29, 2e-3)  # whose square is within a default `tol`, or near it
    is_resolved = (coarse_error < coarse * shares) & (ends < small * shares)
    # A kink keeps the error from being squared, and then the shares do not sum to one.
    return jnp.all(is_resolved | ~available) & (jnp.abs(shares.sum() - 1) < small)


def _levels(table: GridUtilities, available: Available, count: int) -> tuple[Levels, Levels]:
    """The levels and their quadrature weights.

    They run from where H is about exp(−50) to the highest utility in the table. H is approximated
    by interpolating each log G_j linearly in the table.
    """
    best = jnp.where(available, table, -jnp.inf).max(1)
    logs = scipy.special.log_ndtr(grid_scores()).tolist()
    by_good = sum(
        _ramp(-best, -table[k + 1, :, None], -table[k, :, None]) * (logs[k + 1] - logs[k])
        for k in range(len(table) - 1)
    )
    minus_log_h = jnp.where(available[:, None], by_good, 0).sum(0)
    # log(−log H) is nearly linear in the level, and exactly so for a logit.
    heights, aims = (
        -jnp.log(minus_log_h + limits().tiny),
        -np.log(_MINUS_LOG_H).astype(table.dtype)[:, None],
    )
    low, middle = best[0] + _ramp(aims, heights[:-1], heights[1:]) @ jnp.diff(best)
    # Even levels that will be rejected must be finite, or they would spoil a gradient.
    scale = jnp.maximum(_EVEN * (middle - low), limits().eps * (best[-1] - low))
    first, last = jnp.arcsinh((jnp.stack([low, best[-1]]) - middle) / scale)
    step = (last - first) / (count - 1)
    growth = jnp.exp(first + step * np.arange(count, dtype=table.dtype))
    return middle + scale / 2 * (growth - 1 / growth), step * scale / 2 * (growth + 1 / growth)


def _ramp(x: Array, start: Array, end: Array) -> Array:
    """(x − start) / (end − start), clipped to [0, 1]. It is zero where that is NaN."""
    part = (x - start) * (1 / (end - start))
    return jnp.where(part > 0, jnp.where(part < 1, part, 1), 0)


def _interpolated(knots: Knots, levels: Levels) -> Cells:
    """A guess of each root, by linear interpolation between every other knot."""
    shocks, utilities = (own.T[::2, :, None] for own in knots)
    return shocks[0] + sum(
        _ramp(levels, utilities[k], utilities[k + 1]) * (shocks[k + 1] - shocks[k])
        for k in range(len(shocks) - 1)
    )

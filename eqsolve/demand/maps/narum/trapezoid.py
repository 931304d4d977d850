"""A short rule for independent shocks, which checks its own error.

For an analytic integrand, halving the trapezoid rule's step squares its error (Trefethen and
Weideman 2014). So smooth utilities of similar spreads need a few dozen levels, and the rule on
every other level shows whether these were enough.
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
from eqsolve.demand.maps.narum.base import Table
from eqsolve.demand.maps.narum.levels import Cells, Integral, Ladder, Levels, Utilities
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.special.columns import column_sums

_DEPTHS = np.array([50, np.log(2)])  # −log H at the lowest level, and where they are closest
_EVEN = 0.6  # the levels are about evenly spaced for this part of the way between those two


@eqx.filter_jit  # so that it is traced and differentiated once for all its uses
def by_trapezoid(own: Utilities, count: int) -> tuple[Integral, Bool[Array, ""]]:
    """The integral, and whether every share is right to about nine digits."""
    ladder = own.ladder
    # The grid reaches further one way, which for a falling utility is downwards.
    table, size = ladder.utilities.T, len(grid_scores())
    table = jnp.where(own.rising[:, 0], table[:size], table[-size:])
    levels, widths = _levels(table, own.available, count)
    reaches, inside = own.reaching(levels)
    brackets = ladder.shocks[:, :1], ladder.shocks[:, -1:], _interpolated(ladder, levels)
    shocks, settled = plain_steps(jax.lax.stop_gradient(reaches), *own.bracketed(inside, brackets))
    found = own.integrand(reaches, inside, attach(reaches, shocks))
    found = found._replace(weights=found.weights * widths)
    total = found.shares().sum()
    is_right = settled & own.are_sound & _is_accurate(jax.lax.stop_gradient(found), own.available)
    return found._replace(weights=found.weights / jnp.where(is_right, total, 1)), is_right


def _is_accurate(found: Integral, available: Available) -> Bool[Array, ""]:
    shares, small = found.shares(), limits().eps ** 0.62
    signs = np.resize([1, -1], len(found.weights)).astype(shares.dtype)
    coarse_error = jnp.abs(found.hazards @ (signs * found.weights))
    ends = sum(found.hazards[:, end] * found.weights[end] for end in (0, -1))
    coarse = min(limits().eps ** 0.29, 2e-3)  # whose square is within a default `tol`, or near it
    is_resolved = (coarse_error < coarse * shares) & (ends < small * shares)
    # After a kink the error is not squared, and that shows in the total, which is known.
    return jnp.all(is_resolved | ~available) & (jnp.abs(shares.sum() - 1) < small)


def _levels(table: Table, available: Available, count: int) -> tuple[Levels, Levels]:
    """With their widths. They follow the best utility, and spread out in its long upper tail."""
    best = jnp.where(available, table, -jnp.inf).max(1)
    logs = scipy.special.log_ndtr(grid_scores()).tolist()
    by_good = sum(
        _passed(-best, -table[k + 1, :, None], -table[k, :, None]) * (logs[k + 1] - logs[k])
        for k in range(len(table) - 1)
    )
    depths = column_sums(jnp.where(available[:, None], by_good, 0))
    # The log of the depth is nearly linear in the level, and exactly so for a logit.
    heights, aims = -jnp.log(depths + limits().tiny), -np.log(_DEPTHS).astype(table.dtype)[:, None]
    low, middle = best[0] + _passed(aims, heights[:-1], heights[1:]) @ jnp.diff(best)
    # Even levels that will be rejected must be finite, or they would spoil a gradient.
    scale = jnp.maximum(_EVEN * (middle - low), limits().eps * (best[-1] - low))
    first, last = jnp.arcsinh((jnp.stack([low, best[-1]]) - middle) / scale)
    step = (last - first) / (count - 1)
    growth = jnp.exp(first + step * np.arange(count, dtype=table.dtype))
    return middle + scale / 2 * (growth - 1 / growth), step * scale / 2 * (growth + 1 / growth)


def _passed(x: Array, start: Array, end: Array) -> Array:
    """How much of the way from `start` up to `end` lies below `x`."""
    part = (x - start) * (1 / (end - start))
    return jnp.where(part > 0, jnp.where(part < 1, part, 1), 0)


def _interpolated(ladder: Ladder, levels: Levels) -> Cells:
    """A sum of ramps, which takes less time than a search."""
    shocks, utilities = (own.T[::2, :, None] for own in ladder)
    return shocks[0] + sum(
        _passed(levels, utilities[k], utilities[k + 1]) * (shocks[k + 1] - shocks[k])
        for k in range(len(shocks) - 1)
    )

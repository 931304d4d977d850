"""The composite Gauss–Legendre rule over the levels of utility, for any independent shocks.

The axis of levels is cut into panels (see `edges.py`). The best utility falls in the panel from a
to b with probability H(b) − H(a), which is known exactly. Quadrature only divides that mass among
the goods:

    s_j = Σ_panels (H(b) − H(a)) · Q[H h_j] / Σ_k Q[H h_k],

where Q is the Gauss–Legendre rule on the panel. H and h are defined in `levels.py`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.roots import bracketed_roots
from eqsolve.demand.maps.narum.edges import Edges, edges_of
from eqsolve.demand.maps.narum.levels import (
    Brackets,
    Integral,
    Knots,
    LevelEquations,
    RandomUtilities,
)
from eqsolve.runtime.arrays import limits

ORDER = 6  # Gauss–Legendre nodes in a panel


@eqx.filter_jit  # so that it is traced and differentiated once for all its uses
def by_panels(own: RandomUtilities, panels: int) -> Integral:
    """The integral on at least `panels` panels. It is NaN if a utility is not monotone."""
    edges, knots = edges_of(own.table, own.available, panels, own.dist.may_jump), own.knots

    equations, inside = own.at_levels(edges)
    brackets = own.bracketed(inside, _linear_brackets(knots, jax.lax.stop_gradient(edges)))
    shocks = bracketed_roots(equations, *brackets, hurried=False)  # these roots are few
    logs = jnp.where(inside, own.dist.log_cdf(equations.sign * shocks, own.rising), 0).sum(0)
    masses = -jnp.exp(logs[1:]) * jnp.expm1(logs[:-1] - logs[1:])
    at_edges = Knots(
        *(jnp.where(inside, at, top[:, -1:]) for at, top in zip((shocks, edges), knots))
    )

    levels, weights = legendre_levels(edges)
    equations, inside = own.at_levels(levels.ravel())
    brackets = own.bracketed(
        inside, _hermite_brackets(*jax.lax.stop_gradient((at_edges, equations)))
    )
    shocks = bracketed_roots(equations, *brackets)
    found = own.integrand(equations, inside, shocks)

    # Only the weights' ratios within a panel count, so they are scaled to stay in range.
    scale = jax.lax.stop_gradient(jnp.minimum(jnp.exp(-logs[1:]), limits().tiny ** -0.6))
    heights = weights * scale * found.weights.reshape(levels.shape)
    totals = (heights * found.hazards.sum(0).reshape(levels.shape)).sum(0)
    usable = totals > limits().tiny ** 0.25
    whole = jnp.where(own.are_sound, masses @ usable, jnp.nan)
    heights *= jnp.where(usable, masses / jnp.where(usable, totals, 1), 0) / whole
    return found._replace(weights=heights.ravel())


def _linear_brackets(knots: Knots, levels: Edges) -> Brackets:
    """For any levels, the two knots around each root, and a linear guess between them."""
    cell = jnp.sum(knots.utilities.T[1:-1, :, None] <= levels, 0, dtype=jnp.int32)
    low, high, below, above = (
        jnp.take_along_axis(own, cell + step, 1, mode="promise_in_bounds")
        for own in knots
        for step in (0, 1)
    )
    return low, high, low + (high - low) * (levels - below) / (above - below)


def _hermite_brackets(knots: Knots, equations: LevelEquations) -> Brackets:
    """For the nodes of each panel, the roots at its edges, and a cubic Hermite guess between.

    `knots` holds the roots at the edges. The levels are ordered by node, and then by panel.
    """
    ones = jnp.ones_like(knots.shocks)
    slopes = jax.jvp(lambda x: equations.utilities(equations.delta, x), (knots.shocks,), (ones,))[1]
    shocks, utilities, slopes = (own[:, None] for own in (*knots, slopes))
    width, rise = jnp.diff(shocks), jnp.diff(utilities)
    first, last = (rise / own - width for own in (slopes[..., :-1], slopes[..., 1:]))
    part = (equations.levels.reshape(-1, width.shape[-1]) - utilities[..., :-1]) * (1 / rise)
    guess = shocks[..., :-1] + part * (width + (1 - part) * (first - part * (first + last)))
    points = jnp.broadcast_arrays(shocks[..., :-1], shocks[..., 1:], guess)
    low, high, guess = (own.reshape(len(ones), -1) for own in points)
    return low, high, guess


def legendre_levels(edges: Edges) -> tuple[Float[Array, "order P"], Float[Array, "order 1"]]:
    """The Gauss–Legendre levels in each panel, and their relative weights."""
    points, weights = (
        part.astype(edges.dtype)[:, None] for part in np.polynomial.legendre.leggauss(ORDER)
    )
    return edges[:-1] + jnp.diff(edges) * ((points + 1) / 2), jnp.asarray(weights)

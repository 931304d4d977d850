"""A rule for any independent shocks: Gauss and Legendre's, in panels.

A panel's total mass is known exactly from H; quadrature only divides it.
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
    Ladder,
    Reaches,
    Utilities,
)
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.special.columns import column_sums

ORDER = 6  # nodes in a panel


@eqx.filter_jit  # so that it is traced and differentiated once for all its uses
def by_panels(own: Utilities, panels: int) -> Integral:
    edges, ladder = edges_of(own.table, own.available, panels, own.dist.may_jump), own.ladder

    reaches, inside = own.reaching(edges)
    brackets = own.bracketed(inside, _searched(ladder, jax.lax.stop_gradient(edges)))
    shocks = bracketed_roots(reaches, *brackets, hurried=False)  # a small part of all the roots
    logs = column_sums(jnp.where(inside, own.dist.log_cdf(reaches.sign * shocks, own.rising), 0))
    masses = -jnp.exp(logs[1:]) * jnp.expm1(logs[:-1] - logs[1:])
    steps = Ladder(
        *(jnp.where(inside, at, top[:, -1:]) for at, top in zip((shocks, edges), ladder))
    )

    levels, weights = _legendre(edges)
    reaches, inside = own.reaching(levels.ravel())
    brackets = own.bracketed(inside, _in_steps(*jax.lax.stop_gradient((steps, reaches))))
    shocks = bracketed_roots(reaches, *brackets)
    found = own.integrand(reaches, inside, shocks)

    # Only their ratios within a panel count, so any scale that keeps them in range will do.
    scale = jax.lax.stop_gradient(jnp.minimum(jnp.exp(-logs[1:]), limits().tiny ** -0.6))
    heights = weights * scale * found.weights.reshape(levels.shape)
    totals = (heights * column_sums(found.hazards).reshape(levels.shape)).sum(0)
    usable = totals > limits().tiny ** 0.25
    whole = jnp.where(own.are_sound, masses @ usable, jnp.nan)
    heights *= jnp.where(usable, masses / jnp.where(usable, totals, 1), 0) / whole
    return found._replace(weights=heights.ravel())


def _searched(ladder: Ladder, levels: Edges) -> Brackets:
    """At any levels, between the two points that a search finds for each."""
    cell = jnp.sum(ladder.utilities.T[1:-1, :, None] <= levels, 0, dtype=jnp.int32)
    low, high, below, above = (
        jnp.take_along_axis(own, cell + step, 1, mode="promise_in_bounds")
        for own in ladder
        for step in (0, 1)
    )
    return low, high, low + (high - low) * (levels - below) / (above - below)


def _in_steps(ladder: Ladder, reaches: Reaches) -> Brackets:
    """At levels that run through the ladder's steps in turn, from Hermite's cubic on each."""
    ones = jnp.ones_like(ladder.shocks)
    slopes = jax.jvp(lambda x: reaches.utilities(reaches.delta, x), (ladder.shocks,), (ones,))[1]
    shocks, utilities, slopes = (own[:, None] for own in (*ladder, slopes))
    width, rise = jnp.diff(shocks), jnp.diff(utilities)
    first, last = (rise / own - width for own in (slopes[..., :-1], slopes[..., 1:]))
    part = (reaches.levels.reshape(-1, width.shape[-1]) - utilities[..., :-1]) * (1 / rise)
    guess = shocks[..., :-1] + part * (width + (1 - part) * (first - part * (first + last)))
    points = jnp.broadcast_arrays(shocks[..., :-1], shocks[..., 1:], guess)
    low, high, guess = (own.reshape(len(ones), -1) for own in points)
    return low, high, guess


def _legendre(edges: Edges) -> tuple[Float[Array, "order P"], Float[Array, "order 1"]]:
    """Gauss and Legendre's levels in each panel, and their relative weights."""
    points, weights = (
        part.astype(edges.dtype)[:, None] for part in np.polynomial.legendre.leggauss(ORDER)
    )
    return edges[:-1] + jnp.diff(edges) * ((points + 1) / 2), jnp.asarray(weights)

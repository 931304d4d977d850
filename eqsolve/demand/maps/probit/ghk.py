"""Probit shares for any covariance, by the simulator of Geweke, Hajivassiliou and Keane (GHK).

Each good has its own recursion over its J − 1 rivals (see `recursion.py`), averaged over the nodes
of a rule in J − 2 dimensions. The shares are then divided by their sum, which differs from one by
the integration error.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from eqsolve.demand.maps.base import Available, Consumers, Goods
from eqsolve.demand.maps.probit.recursion import (
    TILE,
    ByRival,
    Comparison,
    Covariance,
    padding,
    recursion,
)
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.demand.maps.slopes import SlopeMatrix, normalized
from eqsolve.runtime.arrays import full_precision
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.control import small_map
from eqsolve.runtime.policy import piece_size
from eqsolve.runtime.special.rules import LastingRule

Rivals = Float[Array, "R"]
_PIECE = 2**17  # numbers held for the goods that are taken together


def _tiles(rule: Rule, goods: int, comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """The uniform draws and their weights, as tiles × rivals × nodes and tiles × nodes."""
    (nodes, weights), dtype = rule.nodes(goods - 2), comparison.cholesky.dtype
    # Nodes further out weigh under 1e-30, and would overflow the slopes in single precision.
    nodes, tiles = np.clip(nodes, -12, 12), -(-len(weights) // TILE)
    # The last difference is integrated exactly, so its draws are never used.
    extra = (0, -len(weights) % tiles), (0, 1 + padding(goods - 1))
    draws = scipy.special.ndtr(np.pad(nodes, extra)).astype(dtype)
    weights = np.pad(weights, extra[0]).astype(dtype).reshape(tiles, -1)
    return draws.reshape(*weights.shape, -1).transpose(0, 2, 1), weights


def _share_with_gradient(rule: Rule, goods: int, comparison: Comparison) -> tuple[Array, Rivals]:
    """One good's share, and its gradient in the leads. Both can be differentiated."""
    probability, gradient, _ = recursion(comparison, *_tiles(rule, goods, comparison))
    return probability.sum(), (gradient * probability[:, None]).sum((0, 2))


def _share_with_fixed_gradient(
    rule: Rule, goods: int, comparison: Comparison, dtype: Any = None
) -> tuple[Array, Rivals]:
    """One good's share, and its gradient in the leads, where neither is differentiated.

    Each tile is summed at once, so nothing is stored by node. The backward recursion runs in
    `dtype`.
    """

    def tile(draws: ByRival, weights: Consumers) -> tuple[Array, Array]:
        found = comparison.forward_and_back(draws, weights, dtype)
        return found.probability.sum(), found.gradient.astype(draws.dtype) @ found.probability

    shares, gradient = small_map(tile, *_tiles(rule, goods, comparison))
    return shares.sum(), gradient.sum(0)


@functools.partial(LastingRule, nondiff_argnums=(0, 1, 3))
def _share(
    rule: Rule, goods: int, comparison: Comparison, with_gradient: bool
) -> tuple[Array, Rivals | None]:
    """One good's share and, if asked, its gradient in the leads. Only the share has derivatives.

    With p each node's part of the share, its change is Σ_nodes p g · (dm − dB e).
    """
    if with_gradient:
        return _share_with_fixed_gradient(rule, goods, comparison)

    def tile(draws: ByRival, weights: Consumers) -> Array:
        return comparison.forward(draws, weights)[0][1].sum()

    return small_map(tile, *_tiles(rule, goods, comparison)).sum(), None


@_share.defjvp
def _share_jvp(rule: Rule, goods: int, with_gradient: bool, primals: Any, tangents: Any) -> Any:
    # The recursion does not depend on the tangent, and so serves any number of them.
    (comparison,), (change,) = primals, tangents
    probability, gradient, shocks = recursion(comparison, *_tiles(rule, goods, comparison))
    gradient *= probability[:, None]
    with full_precision():
        by_lead, by_cholesky = gradient.sum((0, 2)), jnp.einsum("tri,tsi->rs", gradient, shocks)
        moved = by_lead @ change.leads - jnp.sum(jnp.tril(by_cholesky, -1) * change.cholesky)
    if not with_gradient:
        return (probability.sum(), None), (moved, None)
    return (probability.sum(), jax.lax.stop_gradient(by_lead)), (moved, jnp.zeros_like(by_lead))


def _by_good(function: Callable[[Array], Any], size: int, rule: Rule) -> Any:
    """`function` of each good, for a few goods at a time to bound the memory."""
    chunk = max(piece_size(_PIECE) // (size * len(rule.nodes(size - 2)[1])), 1)
    return map_chunks(function, jnp.arange(size), chunk)


def probabilities(cov: Covariance, rule: Rule, delta: Goods, available: Available) -> Goods:
    """The choice probabilities at utilities `delta` plus normal shocks of covariance `cov`."""

    def share(good: Array) -> Array:
        comparison = Comparison.of(cov, delta, available, good)
        return available[good] * _share(rule, len(delta), comparison, False)[0]

    shares = _by_good(share, len(delta), rule)
    return shares / shares.sum()


def _with_slopes(
    method: Callable[..., Any], cov: Covariance, rule: Rule, delta: Goods, available: Available
) -> tuple[Goods, SlopeMatrix]:
    """The shares and their slopes, given a `method` for one share and its gradient in the leads.

    The lead over rival r is (δ_good − δ_r) / L_rr, and the chain rule gives the good's row of
    slopes.
    """
    goods = jnp.arange(len(delta))

    def row(good: Array) -> tuple[Array, Goods]:
        comparison = Comparison.of(cov, delta, available, good)
        share, slopes = (available[good] * own for own in method(rule, len(delta), comparison))
        slopes = (comparison.scales * slopes)[: len(delta) - 1]
        losses = jnp.where(goods < good, jnp.pad(slopes, (0, 1)), jnp.pad(slopes, (1, 0)))
        return share, jnp.where(goods == good, slopes.sum(), -losses)

    return normalized(*_by_good(row, len(delta), rule))


# The three kinds of slopes of `MapWithSlopes`. Single precision is enough for a step.
with_slopes = functools.partial(_with_slopes, _share_with_gradient)
with_slopes_for_step = functools.partial(
    _with_slopes, functools.partial(_share_with_fixed_gradient, dtype=jnp.float32)
)
with_slopes_at_solution = functools.partial(_with_slopes, lambda *at: _share(*at, True))

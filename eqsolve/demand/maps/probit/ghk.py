"""Probit shares for any covariance, by Geweke, Hajivassiliou and Keane's recursion."""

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
    Contest,
    Covariance,
    padding,
    passes,
)
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.demand.maps.slopes import SlopeMatrix, normalized
from eqsolve.runtime.arrays import full_precision
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.control import small_map
from eqsolve.runtime.policy import piece_size
from eqsolve.runtime.special.rules import LastingRule

Rivals = Float[Array, "R"]
_PIECE = 2**17  # numbers in the goods that are taken together


def _tiles(rule: Rule, goods: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The uniform draws and their weights, as tiles × rivals × nodes and tiles × nodes."""
    nodes, weights = rule.nodes(goods - 2)
    tiles = -(-len(weights) // TILE)
    # The last difference is integrated exactly, so its draws are never used.
    extra = (0, -len(weights) % tiles), (0, 1 + padding(goods - 1))
    draws = scipy.special.ndtr(np.pad(nodes, extra)).astype(dtype)
    weights = np.pad(weights, extra[0]).astype(dtype).reshape(tiles, -1)
    return draws.reshape(*weights.shape, -1).transpose(0, 2, 1), weights


def _with_pulls(rule: Rule, goods: int, contest: Contest) -> tuple[Array, Rivals]:
    """The share, and its slopes in the margins."""
    chance, pulls, _ = passes(contest, *_tiles(rule, goods, contest.root.dtype))
    return chance.sum(), (pulls * chance[:, None]).sum((0, 2))


def _with_fixed_pulls(
    rule: Rule, goods: int, contest: Contest, dtype: Any = None
) -> tuple[Array, Rivals]:
    """Likewise without derivatives, in cache. The way back may take another `dtype`."""

    def tile(draws: ByRival, weights: Consumers) -> tuple[Array, Array]:
        found = contest.both_ways(draws, weights, dtype)
        return found.chance.sum(), found.pulls.astype(draws.dtype) @ found.chance

    shares, pulls = small_map(tile, *_tiles(rule, goods, contest.root.dtype))
    return shares.sum(), pulls.sum(0)


@functools.partial(LastingRule, nondiff_argnums=(0, 1, 3))
def _share(rule: Rule, goods: int, contest: Contest, pulled: bool) -> tuple[Array, Rivals | None]:
    """If `pulled`, with its slopes in the margins, which then have no derivatives."""
    if pulled:
        return _with_fixed_pulls(rule, goods, contest)

    def tile(draws: ByRival, weights: Consumers) -> Array:
        return contest.forward(draws, weights)[0][1].sum()

    return small_map(tile, *_tiles(rule, goods, contest.root.dtype)).sum(), None


@_share.defjvp
def _share_jvp(
    rule: Rule, goods: int, pulled: bool, primals: tuple[Contest], tangents: tuple[Contest]
) -> tuple[Any, Any]:
    # One pass back serves any number of tangents.
    (contest,), (change,) = primals, tangents
    chance, pulls, shocks = passes(contest, *_tiles(rule, goods, contest.root.dtype))
    pulls *= chance[:, None]
    with full_precision():
        by_margin, by_root = pulls.sum((0, 2)), jnp.einsum("tri,tsi->rs", pulls, shocks)
        moved = by_margin @ change.margins - jnp.sum(jnp.tril(by_root, -1) * change.root)
    if not pulled:
        return (chance.sum(), None), (moved, None)
    return (chance.sum(), jax.lax.stop_gradient(by_margin)), (moved, jnp.zeros_like(by_margin))


def _by_good(function: Callable[[Array], Any], size: int, rule: Rule) -> Any:
    """A few goods at a time, which bounds the memory of the value and of its derivatives."""
    chunk = max(piece_size(_PIECE) // (size * len(rule.nodes(size - 2)[1])), 1)
    return map_chunks(function, jnp.arange(size), chunk)


def probabilities(cov: Covariance, rule: Rule, delta: Goods, available: Available) -> Goods:
    def share(good: Array) -> Array:
        contest = Contest.of(cov, delta, available, good)
        return available[good] * _share(rule, len(delta), contest, False)[0]

    shares = _by_good(share, len(delta), rule)
    return shares / shares.sum()


def _by_contest(
    method: Callable[..., Any], cov: Covariance, rule: Rule, delta: Goods, available: Available
) -> tuple[Goods, SlopeMatrix]:
    goods = jnp.arange(len(delta))

    def row(good: Array) -> tuple[Array, Goods]:
        contest = Contest.of(cov, delta, available, good)
        share, slopes = (available[good] * own for own in method(rule, len(delta), contest))
        slopes = (contest.scales * slopes)[: len(delta) - 1]
        losses = jnp.where(goods < good, jnp.pad(slopes, (0, 1)), jnp.pad(slopes, (1, 0)))
        return share, jnp.where(goods == good, slopes.sum(), -losses)

    return normalized(*_by_good(row, len(delta), rule))


with_slopes = functools.partial(_by_contest, _with_pulls)
with_slopes_for_step = functools.partial(
    _by_contest, functools.partial(_with_fixed_pulls, dtype=jnp.float32)
)
with_slopes_at_solution = functools.partial(_by_contest, lambda *contest: _share(*contest, True))

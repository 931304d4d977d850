"""Probit shares for any covariance, by Geweke, Hajivassiliou and Keane's recursion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from eqsolve.demand.maps.base import Available, Consumers, Goods, Slopes, normalized
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.runtime.arrays import full_precision, item, limits, with_item
from eqsolve.runtime.batching import map_chunks, piece_size
from eqsolve.runtime.compilation.native import natively
from eqsolve.runtime.special.exponential import bulk_exp
from eqsolve.runtime.special.normal import normal, normal_quantile

Covariance = Float[Array, "J J"]
ByRival = Float[Array, "R I"]
Rivals = Float[Array, "R"]
_SURE = 40.0  # a score at which the normal tail and density are zero
_BLOCK = 10  # at most this many rivals' draws are added up in one pass
_TILE = 128  # nodes, so that a good's recursion stays in cache
_PIECE = 2**17  # numbers in the goods that are taken together


def _blocks(rivals: int) -> int:
    return -(-rivals // _BLOCK)


def _padding(rivals: int) -> int:
    return -rivals % _blocks(rivals)


def _substituted(
    matrix: Float[Array, "R R"], solve: Callable[..., Any], rows: Any, kept: Any, reverse: bool
) -> tuple[tuple[ByRival, Any], Any]:
    """Substitution in a triangular system whose unknowns are not linear in what is left.

    From the sum of the known terms, `solve(known, row, kept)` gives an unknown, what it keeps for
    the next row, and anything else.
    """
    blocks = _blocks(len(matrix))
    size, empty = len(matrix) // blocks, jnp.zeros_like(rows[0])

    def one(carry: tuple[ByRival, Any], row: tuple[Any, ...]) -> tuple[Any, Any]:
        (unknowns, kept), (index, coefficients, row) = carry, row

        def added(first: Array, known: Array) -> Array:
            own = (first + k for k in range(size))
            return sum((item(coefficients, k) * item(unknowns, k) for k in own), known)

        def block(number: Array, known: Array) -> Array:
            first = number * size
            is_known = first + size > index + 1 if reverse else first < index
            return jax.lax.cond(is_known, added, lambda _, known: known, first, known)

        if blocks == 1:
            known = coefficients @ unknowns
        else:
            known = jax.lax.fori_loop(0, blocks, block, empty[0])
        unknown, kept, more = solve(known, row, kept)
        return (with_item(unknowns, index, unknown), kept), more

    numbered = jnp.arange(len(matrix)), matrix.astype(empty.dtype), rows
    return jax.lax.scan(one, (empty, kept), numbered, reverse=reverse)


class _Contest(NamedTuple):
    """One good against its rivals, each difference in units of its own new shock."""

    margins: Float[Array, "R"]
    root: Float[Array, "R R"]
    scales: Float[Array, "R"]
    rivals: Float[Array, "R"]  # 0 for padding, and for a good that is not available

    @classmethod
    def of(cls, cov: Covariance, delta: Goods, available: Available, good: Int[Array, ""]) -> Self:
        size = len(cov)
        extra = _padding(size - 1)

        def others(rows: Array) -> Array:
            return jnp.where(jnp.arange(size - 1) < good, rows[..., :-1], rows[..., 1:])

        def differences(rows: Array) -> Array:
            own = jnp.where(jnp.arange(size) == good, rows, 0).sum(-1, keepdims=True)
            return others(rows) - own

        cov = jnp.where(available[:, None] & available, cov, jnp.eye(size))
        root = jnp.pad(jnp.linalg.cholesky(differences(differences(cov).T)), (0, extra))
        scales = 1 / (jnp.diag(root) + (jnp.arange(len(root)) >= size - 1))
        margins, rivals = (jnp.pad(v, (0, extra)) for v in (-differences(delta), others(available)))
        return cls(scales * margins, scales[:, None] * root, scales, rivals.astype(delta.dtype))

    def forward(self, draws: ByRival, weights: Consumers, dtype: Any = None) -> Any:
        """The shocks, each node's part of the share and, in a `dtype`, what the way back needs."""

        def beat(known: Array, row: tuple[Array, ...], chance: Array) -> tuple[Array, Array, Any]:
            draw, margin, rival = row
            score = jnp.where(rival > 0, margin - known, _SURE)
            step, _, density = normal(score)
            step = jnp.maximum(step, limits().tiny ** 0.3)
            level = jnp.minimum(jnp.maximum(draw * step, limits().tiny ** 0.3), 1 - limits().eps)
            shock = normal_quantile(level)
            if dtype is None:
                return shock, chance * step, None
            # The slopes, in the score, of the step's log and of the shock. Neither can be large.
            ratio = bulk_exp(((shock * shock - score * score) / 2).astype(dtype), _TILE)
            return (
                shock,
                chance * step,
                ((density / step).astype(dtype), draw.astype(dtype) * ratio),
            )

        return _substituted(self.root, beat, (draws, self.margins, self.rivals), weights, False)

    def both_ways(self, draws: ByRival, weights: Consumers, dtype: Any) -> tuple[Array, ...]:
        """Each node's part of the share, the slopes of its log in the margins, and the shocks."""
        (shocks, chance), slopes = self.forward(draws, weights, dtype)

        def pull(later: Array, row: tuple[Array, Array], _: None) -> tuple[Array, None, None]:
            return row[0] - later * row[1], None, None

        (pulls, _), _ = _substituted(self.root.T, pull, slopes, None, True)
        return chance, pulls, shocks


def _over_tiles(function: Callable[[ByRival, Consumers], Any], tiles: tuple[Any, Any]) -> Any:
    return jax.vmap(functools.partial(natively, function))(*tiles)


def _tiles(rule: Rule, goods: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The uniform draws and their weights, as tiles × rivals × nodes and tiles × nodes."""
    nodes, weights = rule.nodes(goods - 2)
    tiles = -(-len(weights) // _TILE)
    # The last difference is integrated exactly, so its draws are never used.
    extra = (0, -len(weights) % tiles), (0, 1 + _padding(goods - 1))
    draws = scipy.special.ndtr(np.pad(nodes, extra)).astype(dtype)
    weights = np.pad(weights, extra[0]).astype(dtype).reshape(tiles, -1)
    return draws.reshape(*weights.shape, -1).transpose(0, 2, 1), weights


def _with_pulls(
    rule: Rule, goods: int, contest: _Contest, dtype: Any = None
) -> tuple[Array, Rivals]:
    """The share, and its slopes in the margins, for which the way back may take another `dtype`."""

    def tile(draws: ByRival, weights: Consumers) -> tuple[Array, Array]:
        chance, pulls, _ = contest.both_ways(draws, weights, dtype or draws.dtype)
        return chance.sum(), pulls.astype(chance.dtype) @ chance

    shares, pulls = _over_tiles(tile, _tiles(rule, goods, contest.root.dtype))
    return shares.sum(), pulls.sum(0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 3))
def _share(rule: Rule, goods: int, contest: _Contest, pulled: bool) -> tuple[Array, Rivals | None]:
    """If `pulled`, with its slopes in the margins, which then have no derivatives."""
    if pulled:
        return _with_pulls(rule, goods, contest)

    def tile(draws: ByRival, weights: Consumers) -> Array:
        return contest.forward(draws, weights)[0][1].sum()

    return _over_tiles(tile, _tiles(rule, goods, contest.root.dtype)).sum(), None


@_share.defjvp
def _share_jvp(
    rule: Rule, goods: int, pulled: bool, primals: tuple[_Contest], tangents: tuple[_Contest]
) -> tuple[Any, Any]:
    # One pass back serves any number of tangents.
    (contest,), (change,), dtype = primals, tangents, primals[0].root.dtype
    both_ways = functools.partial(contest.both_ways, dtype=dtype)
    chance, pulls, shocks = _over_tiles(both_ways, _tiles(rule, goods, dtype))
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
        contest = _Contest.of(cov, delta, available, good)
        return available[good] * _share(rule, len(delta), contest, False)[0]

    shares = _by_good(share, len(delta), rule)
    return shares / shares.sum()


def _by_contest(
    method: Callable[..., Any], cov: Covariance, rule: Rule, delta: Goods, available: Available
) -> tuple[Goods, Slopes]:
    goods = jnp.arange(len(delta))

    def row(good: Array) -> tuple[Array, Goods]:
        contest = _Contest.of(cov, delta, available, good)
        share, slopes = (available[good] * own for own in method(rule, len(delta), contest))
        slopes = (contest.scales * slopes)[: len(delta) - 1]
        losses = jnp.where(goods < good, jnp.pad(slopes, (0, 1)), jnp.pad(slopes, (1, 0)))
        return share, jnp.where(goods == good, slopes.sum(), -losses)

    return normalized(*_by_good(row, len(delta), rule))


with_slopes = functools.partial(_by_contest, _with_pulls)
with_quick_slopes = functools.partial(
    _by_contest, functools.partial(_with_pulls, dtype=jnp.float32)
)
with_fixed_slopes = functools.partial(_by_contest, lambda *contest: _share(*contest, True))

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
from eqsolve.runtime.special.normal import inverse_density, normal, normal_quantile

Covariance = Float[Array, "J J"]
ByRival = Float[Array, "R I"]
_BLOCK = 10  # at most this many rivals' draws are added up in one pass
_TILE = 128  # nodes, so that a good's recursion stays in cache
_PIECE = 2**17  # numbers in the goods that are taken together


def _blocks(rivals: int) -> int:
    return -(-rivals // _BLOCK)


def _substituted(
    matrix: Float[Array, "R R"], solve: Callable[..., Any], rows: Any, reverse: bool
) -> tuple[ByRival, Any]:
    """Substitution in a triangular system whose unknowns are not linear in what is left.

    `solve(known, row)` gives an unknown and anything else, from the sum of the known terms.
    """
    blocks = _blocks(len(matrix))
    size, empty = len(matrix) // blocks, jnp.zeros_like(rows[0])

    def one(unknowns: ByRival, row: tuple[Any, ...]) -> tuple[ByRival, Any]:
        index, coefficients, row = row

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
        unknown, more = solve(known, row)
        return with_item(unknowns, index, unknown), more

    return jax.lax.scan(one, empty, (jnp.arange(len(matrix)), matrix, rows), reverse=reverse)


class _Contest(NamedTuple):
    """One good against its rivals, each difference in units of its own new shock."""

    margins: Float[Array, "R"]
    root: Float[Array, "R R"]
    scales: Float[Array, "R"]
    rivals: Float[Array, "R"]  # 0 for padding, and for a good that is not available

    @classmethod
    def of(cls, cov: Covariance, delta: Goods, available: Available, good: Int[Array, ""]) -> Self:
        size = len(cov)
        extra = -(size - 1) % _blocks(size - 1)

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

    def forward(self, draws: ByRival) -> tuple[ByRival, tuple[ByRival, ByRival]]:
        """The shocks; and each rival's chance of being beaten, with its slope."""

        def beat(known: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            draw, margin, rival = row
            step, _, density = normal(margin - known)
            step = jnp.where(rival > 0, jnp.maximum(step, limits().tiny ** 0.3), 1)
            level = jnp.minimum(jnp.maximum(draw * step, limits().tiny ** 0.3), 1 - limits().eps)
            return normal_quantile(level), (step, jnp.where(rival > 0, density, 0))

        return _substituted(self.root, beat, (draws, self.margins, self.rivals), False)

    def both_ways(self, draws: ByRival, weights: Consumers) -> tuple[Array, ByRival, ByRival]:
        """The share; its slope in each margin at each node, from a pass back; and the shocks."""
        shocks, (steps, densities) = self.forward(draws)
        chance = _products(steps) * weights

        def pull(later: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            shock, step, density, draw = row
            return density * (chance / step - later * draw * inverse_density(shock)), None

        pulls, _ = _substituted(self.root.T, pull, (shocks, steps, densities, draws), True)
        return chance.sum(), pulls, shocks


def _products(steps: ByRival) -> Consumers:
    return jax.lax.fori_loop(1, len(steps), lambda k, product: product * item(steps, k), steps[0])


def _over_tiles(function: Callable[[ByRival, Consumers], Any], tiles: tuple[Any, Any]) -> Any:
    return jax.vmap(functools.partial(natively, function))(*tiles)


def _tiles(rule: Rule, goods: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The uniform draws and their weights, as tiles × rivals × nodes and tiles × nodes."""
    nodes, weights = rule.nodes(goods - 2)
    tiles = -(-len(weights) // _TILE)
    # The last difference is integrated exactly, so its draws are never used.
    extra = (0, -len(weights) % tiles), (0, 1 + -(goods - 1) % _blocks(goods - 1))
    draws = scipy.special.ndtr(np.pad(nodes, extra)).astype(dtype)
    weights = np.pad(weights, extra[0]).astype(dtype).reshape(tiles, -1)
    return draws.reshape(*weights.shape, -1).transpose(0, 2, 1), weights


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _share(rule: Rule, goods: int, contest: _Contest) -> Float[Array, ""]:
    def tile(draws: ByRival, weights: Consumers) -> Array:
        return _products(contest.forward(draws)[1][0]) @ weights

    return _over_tiles(tile, _tiles(rule, goods, contest.root.dtype)).sum()


@_share.defjvp
def _share_jvp(
    rule: Rule, goods: int, primals: tuple[_Contest], tangents: tuple[_Contest]
) -> tuple[Array, Array]:
    # One pass back serves any number of tangents.
    (contest,), (change,) = primals, tangents
    shares, pulls, shocks = _over_tiles(contest.both_ways, _tiles(rule, goods, contest.root.dtype))
    with full_precision():
        by_root = jnp.tril(jnp.einsum("tri,tsi->rs", pulls, shocks), -1)
        return shares.sum(), pulls.sum((0, 2)) @ change.margins - jnp.sum(by_root * change.root)


def _by_good(function: Callable[[Array], Any], size: int, rule: Rule) -> Any:
    """A few goods at a time, which bounds the memory of the value and of its derivatives."""
    chunk = max(piece_size(_PIECE) // (size * len(rule.nodes(size - 2)[1])), 1)
    return map_chunks(function, jnp.arange(size), chunk)


def probabilities(cov: Covariance, rule: Rule, delta: Goods, available: Available) -> Goods:
    def share(good: Array) -> Array:
        return available[good] * _share(rule, len(delta), _Contest.of(cov, delta, available, good))

    shares = _by_good(share, len(delta), rule)
    return shares / shares.sum()


def with_slopes(
    cov: Covariance, rule: Rule, delta: Goods, available: Available
) -> tuple[Goods, Slopes]:
    goods = jnp.arange(len(delta))

    def row(good: Array) -> tuple[Array, Goods]:
        contest = _Contest.of(cov, delta, available, good)

        def tile(draws: ByRival, weights: Consumers) -> tuple[Array, Array]:
            share, pulls, _ = contest.both_ways(draws, weights)
            return share, pulls @ jnp.sign(draws[0])  # a product with ones is faster than `sum`

        found = _over_tiles(tile, _tiles(rule, len(delta), delta.dtype))
        share, slopes = (available[good] * own.sum(0) for own in found)
        slopes = (contest.scales * slopes)[: len(delta) - 1]
        losses = jnp.where(goods < good, jnp.pad(slopes, (0, 1)), jnp.pad(slopes, (1, 0)))
        return share, jnp.where(goods == good, slopes.sum(), -losses)

    return normalized(*_by_good(row, len(delta), rule))

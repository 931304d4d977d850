"""One good's chance of beating its rivals in turn, at each node, and its derivatives.

The shocks solve a triangular system. So each derivative, of any order, is one linear solve with
that system's Jacobian or its transpose, and no loop is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqsolve.demand.maps.base import Available, Consumers, Goods
from eqsolve.runtime.arrays import full_precision, item, limits, with_item
from eqsolve.runtime.control import small_map, small_scan
from eqsolve.runtime.special.exponential import bulk_exp
from eqsolve.runtime.special.normal import normal, normal_quantile
from eqsolve.runtime.special.rules import LastingRule

Covariance = Float[Array, "J J"]
ByRival = Float[Array, "R I"]
Tiles = Float[Array, "T R I"] | np.ndarray  # the uniform draws, in T tiles of I nodes
TileWeights = Float[Array, "T I"] | np.ndarray
Scan = Callable[..., Any]  # `jax.lax.scan`, or `small_scan` where no `small_map` is around it
TILE = 128  # nodes, so that a good's recursion stays in cache
_SURE = 40.0  # a score at which the normal tail and density are zero
_BLOCK = 10  # at most this many rivals' draws are added up in one pass


def _blocks(rivals: int) -> int:
    return -(-rivals // _BLOCK)


def padding(rivals: int) -> int:
    return -rivals % _blocks(rivals)


def _substituted(
    matrix: Float[Array, "R R"],
    solve: Callable[..., Any],
    rows: Any,
    kept: Any,
    reverse: bool,
    scan: Scan = jax.lax.scan,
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
    return scan(one, (empty, kept), numbered, reverse=reverse)


class Passes(NamedTuple):
    chance: Consumers  # each node's part of the share
    pulls: ByRival  # the slopes of its log in the margins
    shocks: ByRival
    hazards: ByRival  # the slope of the log of each step's chance, in its score
    ratios: ByRival  # and that of each shock


class Contest(NamedTuple):
    """One good against its rivals, each difference in units of its own new shock."""

    margins: Float[Array, "R"]
    root: Float[Array, "R R"]
    scales: Float[Array, "R"]
    rivals: Float[Array, "R"]  # 0 for padding, and for a good that is not available

    @classmethod
    def of(cls, cov: Covariance, delta: Goods, available: Available, good: Int[Array, ""]) -> Self:
        size = len(cov)
        extra = padding(size - 1)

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
            # Neither slope can be large, so single precision has the range for them.
            ratio = bulk_exp(((shock * shock - score * score) / 2).astype(dtype), TILE)
            return (
                shock,
                chance * step,
                ((density / step).astype(dtype), draw.astype(dtype) * ratio),
            )

        return _substituted(self.root, beat, (draws, self.margins, self.rivals), weights, False)

    def both_ways(self, draws: ByRival, weights: Consumers, dtype: Any = None) -> Passes:
        (shocks, chance), (hazards, ratios) = self.forward(draws, weights, dtype or draws.dtype)
        return Passes(
            chance, _backward(self.root, ratios, hazards, jax.lax.scan), shocks, hazards, ratios
        )


@LastingRule
def passes(contest: Contest, draws: Tiles, weights: TileWeights) -> tuple[Array, ...]:
    """The chances, pulls and shocks of `both_ways`. Only its derivatives write out the rest."""
    return small_map(lambda *tile: contest.both_ways(*tile)[:3], draws, weights)


@passes.defjvp
def _passes_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return jax.jvp(lambda *at: _whole(*at)[:3], primals, tangents)


@LastingRule
def _whole(contest: Contest, draws: Tiles, weights: TileWeights) -> Passes:
    return small_map(contest.both_ways, draws, weights)


@_whole.defjvp
@jax.jit  # so that it is traced once
def _whole_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Passes, Passes]:
    at = _whole(*primals)
    return at, jax.vmap(_tangent, (None, None, 0))(primals[0], tangents[0], at)


def _tangent(contest: Contest, change: Contest, at: Passes) -> Passes:
    below, moved_below = jnp.tril(contest.root, -1), jnp.tril(change.root, -1)
    with full_precision():
        scores = contest.margins[:, None] - below @ at.shocks
        pushes = change.margins[:, None] - moved_below @ at.shocks
        moves = _solved(below, at.ratios, pushes, False)
        hazards = -at.hazards * (scores + at.hazards) * moves
        ratios = at.ratios * (at.shocks * at.ratios - scores) * moves
        left = hazards - ratios * (below.T @ at.pulls) - at.ratios * (moved_below.T @ at.pulls)
        pulls = _solved(below, at.ratios, left, True)
    chance = at.chance * (at.pulls * pushes).sum(0)
    return Passes(chance, pulls, at.ratios * moves, hazards, ratios)


def _onward(below: Float[Array, "R R"], ratios: ByRival, rhs: ByRival, scan: Scan) -> ByRival:
    def step(known: Array, row: tuple[Array, Array], _: None) -> tuple[Array, None, Array]:
        return (row[0] - known) * row[1], None, row[0] - known

    return _substituted(below, step, (rhs, ratios), None, False, scan)[1]


def _backward(below: Float[Array, "R R"], ratios: ByRival, rhs: ByRival, scan: Scan) -> ByRival:
    def step(later: Array, row: tuple[Array, Array], _: None) -> tuple[Array, None, None]:
        return row[0] - later * row[1], None, None

    return _substituted(below.T, step, (rhs, ratios), None, True, scan)[0][0]


def _solved(below: Float[Array, "R R"], ratios: ByRival, rhs: ByRival, transposed: bool) -> ByRival:
    """At each node, with the matrix `I + below @ diag(ratios)` or its transpose."""

    def multiply(x: ByRival) -> ByRival:
        return x + (ratios * (below.T @ x) if transposed else below @ (ratios * x))

    ways = (_backward, _onward) if transposed else (_onward, _backward)
    solvers = (lambda _, rhs, way=way: way(below, ratios, rhs, small_scan) for way in ways)
    return jax.lax.custom_linear_solve(multiply, rhs, *solvers)

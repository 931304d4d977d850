"""Probit shares for any covariance, by Geweke, Hajivassiliou and Keane's recursion."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from eqsolve.demand.maps.base import Available, Consumers, Goods, Slopes, normalized
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.special.columns import column_products
from eqsolve.runtime.special.normal import inverse_density, normal, normal_quantile

Covariance = Float[Array, "J J"]
ByRival = Float[Array, "R I"]
_BLOCK = 10  # at most this many rivals, whose draws reach the later ones in one matrix product
_PIECE = 2**17  # numbers, so that the goods that are taken together stay in cache


def _blocks(rivals: int) -> int:
    return -(-rivals // _BLOCK)


def _substituted(
    matrix: Float[Array, "R R"], start: ByRival, solve: Callable[..., Any], rows: Any, reverse: bool
) -> Any:
    """Substitution in a triangular system whose unknowns are not linear in what is left.

    `solve(left, row)` gives an unknown and anything else; both come back stacked.
    """
    blocks = _blocks(len(matrix))
    size = len(matrix) // blocks

    def in_block(own: Array, left: Array, rows: Any) -> Any:
        def one(left: Array, row: tuple[Any, ...]) -> tuple[Array, Any]:
            index, column, row = row
            found = solve(jax.lax.dynamic_index_in_dim(left, index, keepdims=False), row)
            return left - column[:, None] * found[0], found

        return jax.lax.scan(one, left, (jnp.arange(size), own.T, rows), reverse=reverse)[1]

    def block(left: Array, part: tuple[Any, ...]) -> tuple[Array, Any]:
        first, columns, rows = part
        own, near = (jax.lax.dynamic_slice_in_dim(x, first, size) for x in (columns.T, left))
        found = in_block(own, near, rows)
        return left - columns.T @ found[0], found

    if blocks == 1:
        return in_block(matrix, start, rows)
    parts = jax.tree.map(lambda x: x.reshape(blocks, size, *x.shape[1:]), (matrix.T, rows))
    found = jax.lax.scan(block, start, (size * jnp.arange(blocks), *parts), reverse=reverse)[1]
    return jax.tree.map(lambda x: x.reshape(len(matrix), *x.shape[2:]), found)


class _Contest(NamedTuple):
    """One good against its rivals, each difference in units of its own new shock."""

    margins: Float[Array, "R"]
    root: Float[Array, "R R"]
    scales: Float[Array, "R"]
    rivals: Bool[Array, "R"]  # the others are padding, or not available
    draws: ByRival
    weights: Consumers

    @classmethod
    def of(
        cls, cov: Covariance, rule: Rule, delta: Goods, available: Available, good: Int[Array, ""]
    ) -> Self:
        size = len(cov)
        nodes, weights = rule.nodes(size - 2)
        extra = -(size - 1) % _blocks(size - 1)
        # The last difference is integrated exactly, so its draws are never used.
        draws = np.vstack([scipy.special.ndtr(nodes.T), np.full((1 + extra, len(nodes)), 0.5)])

        def others(rows: Array) -> Array:
            return jnp.where(jnp.arange(size - 1) < good, rows[..., :-1], rows[..., 1:])

        def differences(rows: Array) -> Array:
            own = jnp.where(jnp.arange(size) == good, rows, 0).sum(-1, keepdims=True)
            return others(rows) - own

        cov = jnp.where(available[:, None] & available, cov, jnp.eye(size))
        root = jnp.pad(jnp.linalg.cholesky(differences(differences(cov).T)), (0, extra))
        scales = 1 / (jnp.diag(root) + (jnp.arange(len(root)) >= size - 1))
        margins, rivals = (jnp.pad(v, (0, extra)) for v in (-differences(delta), others(available)))
        given = jnp.asarray(draws, delta.dtype), available[good] * weights.astype(delta.dtype)
        return cls(scales * margins, scales[:, None] * root, scales, rivals, *given)

    def forward(self) -> tuple[ByRival, tuple[ByRival, ByRival]]:
        """The shocks; and each rival's chance of being beaten, with its slope."""

        def beat(score: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            (draw, rival), (step, _, density) = row, normal(score)
            step = jnp.where(rival, jnp.maximum(step, limits().tiny ** 0.3), 1)
            level = jnp.minimum(jnp.maximum(draw * step, limits().tiny ** 0.3), 1 - limits().eps)
            return normal_quantile(level), (step, jnp.where(rival, density, 0))

        start = jnp.broadcast_to(self.margins[:, None], self.draws.shape)
        return _substituted(self.root, start, beat, (self.draws, self.rivals), False)

    def share(self) -> Float[Array, ""]:
        return column_products(self.forward()[1][0]) @ self.weights

    def with_slopes(self) -> tuple[Float[Array, ""], Float[Array, "R"]]:
        """With its slope in each margin, from one pass back through the recursion."""
        shocks, (steps, densities) = self.forward()
        chance = column_products(steps) * self.weights

        def pull(later: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            shock, step, density, draw = row
            return density * (chance / step + later * draw * inverse_density(shock)), None

        rows = shocks, steps, densities, self.draws
        pulls = _substituted(self.root.T, jnp.zeros_like(shocks), pull, rows, True)[0]
        return chance.sum(), self.scales * (pulls @ jnp.ones_like(chance))


def _by_good(function: Callable[[Array], Any], size: int, rule: Rule) -> Any:
    """A few goods at a time, which bounds the memory of the value and of its derivatives."""
    numbers = _PIECE * (1 if jax.default_backend() == "cpu" else 256)
    chunk = max(numbers // (size * len(rule.nodes(size - 2)[1])), 1)
    return map_chunks(function, jnp.arange(size), chunk)


def probabilities(cov: Covariance, rule: Rule, delta: Goods, available: Available) -> Goods:
    def share(good: Array) -> Array:
        return _Contest.of(cov, rule, delta, available, good).share()

    shares = _by_good(share, len(delta), rule)
    return shares / shares.sum()


def with_slopes(
    cov: Covariance, rule: Rule, delta: Goods, available: Available
) -> tuple[Goods, Slopes]:
    goods = jnp.arange(len(delta))

    def row(good: Array) -> tuple[Array, Goods]:
        share, slopes = _Contest.of(cov, rule, delta, available, good).with_slopes()
        slopes = slopes[: len(delta) - 1]
        losses = jnp.where(goods < good, jnp.pad(slopes, (0, 1)), jnp.pad(slopes, (1, 0)))
        return share, jnp.where(goods == good, slopes.sum(), -losses)

    return normalized(*_by_good(row, len(delta), rule))

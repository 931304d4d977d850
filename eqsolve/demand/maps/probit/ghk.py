"""Probit shares for any covariance, by Geweke, Hajivassiliou and Keane's recursion."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from eqsolve.demand.maps.base import Available, Goods, Slopes, normalized
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.special.normal import normal, normal_quantile

Covariance = Float[Array, "J J"]
_BLOCK = 8  # rivals whose draws reach the later ones together, in one matrix product


def _chance(margins: Array, root: Array, rivals: Array, draws: Array) -> Float[Array, "I"]:
    """At each node, the chance that normal differences with this root stay below the margins."""
    blocks = len(margins) // _BLOCK if len(margins) >= 2 * _BLOCK else 1
    size = len(margins) // blocks

    def beat(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, Array]:
        (chance, room), (index, column, draw, rival) = carry, row
        step = jnp.where(rival, normal(room[index] / column[index])[0], 1)
        shock = normal_quantile(jnp.clip(draw * step, limits().tiny ** 0.3, 1 - limits().eps))
        return (chance * step, room - column[:, None] * shock), shock

    def beat_block(carry: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[tuple, None]:
        (chance, room), (first, columns, *rest) = carry, block
        own, near = (jax.lax.dynamic_slice_in_dim(m, first, size) for m in (room, columns.T))
        (chance, _), shocks = jax.lax.scan(beat, (chance, own), (jnp.arange(size), near.T, *rest))
        return (chance, room - columns.T @ shocks), None

    start = jnp.ones_like(draws[0]), jnp.broadcast_to(margins[:, None], draws.shape)
    if blocks == 1:
        return jax.lax.scan(beat, start, (jnp.arange(size), root.T, draws, rivals))[0][0]
    rows = (own.reshape(blocks, size, *own.shape[1:]) for own in (root.T, draws, rivals))
    return jax.lax.scan(beat_block, start, (size * jnp.arange(blocks), *rows))[0][0]


def _wins(cov: Covariance, rule: Rule, available: Available) -> Callable[[Goods, Array], Array]:
    """One good's share, as a function of delta and the good."""
    size = len(cov)
    nodes, weights = rule.nodes(size - 2)
    extra = -(size - 1) % _BLOCK if size > 2 * _BLOCK else 0
    # The last difference is integrated exactly, so its draws are never used.
    draws = np.vstack([scipy.special.ndtr(nodes.T), np.full((1 + extra, len(nodes)), 0.5)])
    cov = jnp.where(available[:, None] & available, cov, jnp.eye(size))

    def wins(delta: Goods, good: Array) -> Float[Array, ""]:
        others = jnp.arange(size - 1) + (jnp.arange(size - 1) >= good)
        contrast = jax.nn.one_hot(others, size, dtype=delta.dtype) - (jnp.arange(size) == good)
        root = jax.scipy.linalg.block_diag(
            jnp.linalg.cholesky(contrast @ cov @ contrast.T), jnp.eye(extra, dtype=delta.dtype)
        )
        margins, rivals = (jnp.pad(v, (0, extra)) for v in (-contrast @ delta, available[others]))
        chance = _chance(margins, root, rivals, jnp.asarray(draws, delta.dtype))
        return jnp.where(available[good], chance @ weights.astype(delta.dtype), 0)

    return wins


def _by_good(function: Callable[[Goods, Array], Any], delta: Goods) -> Any:
    """One good at a time, which bounds the memory of the value and of its derivatives."""
    one = jax.checkpoint(lambda good: function(delta, good), prevent_cse=False)
    return jax.lax.map(one, jnp.arange(len(delta)))


def probabilities(cov: Covariance, rule: Rule, delta: Goods, available: Available) -> Goods:
    shares = _by_good(_wins(cov, rule, available), delta)
    return shares / shares.sum()


def with_slopes(
    cov: Covariance, rule: Rule, delta: Goods, available: Available
) -> tuple[Goods, Slopes]:
    """Each share has a recursion of its own, so one backward pass gives its whole row."""
    return normalized(*_by_good(jax.value_and_grad(_wins(cov, rule, available)), delta))

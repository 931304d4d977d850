"""Probit shares under a few factors, in time linear in the goods.

Given the factors the utilities are independent. With H the distribution of the best utility, and
h a good's density over its own distribution, that good's share is the integral of H·h. The
integrand is smooth and decays fast, so a few dozen levels around the best utility suffice.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.linear.low_rank import from_links
from eqsolve.demand.maps.base import Available, Choices, Consumers, Goods
from eqsolve.demand.maps.logit import logit
from eqsolve.demand.maps.slopes import SlopeMatrix, normalized
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import in_pieces
from eqsolve.runtime.policy import piece_size
from eqsolve.runtime.special.columns import column_products, column_sums
from eqsolve.runtime.special.normal import normal
from eqsolve.runtime.special.rules import LastingRule

_PIECE = 2**16  # numbers, so that a piece stays in cache
_SHARPNESS = 2.0  # of the soft maximum that the levels follow; it then tracks the median


def level_count(goods: int) -> int:
    """The best of more utilities has a narrower distribution. Shares are then right to 1e-6."""
    return 32 if goods <= 128 else 48 if goods <= 2048 else 64


def _levels(goods: int) -> tuple[np.ndarray, np.ndarray]:
    """Their offsets from the best utility, and their widths."""
    even = np.linspace(np.arcsinh(-8.5 / 2.5), np.arcsinh(6.5 / 2.5), level_count(goods))
    return 2.5 * np.sinh(even), 2.5 * np.cosh(even) * (even[1] - even[0])


class Factors(NamedTuple):
    """In units of the independent shocks."""

    loadings: Float[Array, "J K"]
    nodes: Float[Array, "I K"]
    weights: Consumers


class _Integrand(NamedTuple):
    """The goods come first, so that a few of them still leave long rows to vectorise."""

    scores: Float[Array, "J I L"]
    hazards: Float[Array, "J I L"]
    heights: Float[Array, "I L"]  # H, times the weights of the node and the level
    pulls: Choices  # the derivative of the levels in each delta


def nodes_in_a_piece(goods: int) -> int:
    return max(piece_size(_PIECE) // (level_count(goods) * goods), 8)


@LastingRule
def _hazards(scores: Float[Array, "J I L"]) -> tuple[Float[Array, "J I L"], Float[Array, "I L"]]:
    """Each good's h, and H."""
    below, _, density = normal(scores)
    below = jnp.maximum(below, limits().tiny ** 0.2)
    return density / below, column_products(below)


@_hazards.defjvp
def _hazards_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    hazards, product = _hazards(*primals)
    change = hazards * tangents[0]
    return (hazards, product), (-(primals[0] + hazards) * change, product * column_sums(change))


def _integrand(factors: Factors, delta: Goods, available: Available) -> _Integrand:
    means = delta + factors.nodes @ factors.loadings.T
    pulls, best = logit(_SHARPNESS * means, available)
    offsets, widths = (own.astype(delta.dtype) for own in _levels(len(delta)))
    levels = best[:, None] / _SHARPNESS + offsets
    scores = levels - jnp.where(available, means, -1e4 + best[:, None]).T[..., None]
    hazards, best_below = _hazards(scores)
    return _Integrand(scores, hazards, factors.weights[:, None] * widths * best_below, pulls)


def probabilities(factors: Factors, delta: Goods, available: Available) -> Goods:
    def piece(rows: tuple[Array, Array]) -> Goods:
        own = _integrand(Factors(factors.loadings, *rows), delta, available)
        return own.hazards.reshape(len(delta), -1) @ own.heights.ravel()

    shares = in_pieces(piece, factors[1:], nodes_in_a_piece(len(delta)))
    return shares / shares.sum()


def with_slopes(factors: Factors, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
    size = len(delta)

    def piece(rows: tuple[Array, Array]) -> tuple[Goods, SlopeMatrix]:
        scores, hazards, heights, pulls = _integrand(
            Factors(factors.loadings, *rows), delta, available
        )
        parts = heights * hazards
        links = parts.reshape(size, -1) @ hazards.reshape(size, -1).T
        # The levels move with delta too. That changes the shares by an integration error only,
        # but with it the slopes are exactly those of the shares as computed.
        drift = (parts * (column_sums(hazards) - hazards - scores)).sum(2)
        return hazards.reshape(size, -1) @ heights.ravel(), drift @ pulls - links

    shares, slopes = in_pieces(piece, factors[1:], nodes_in_a_piece(size))
    slopes = jnp.where(jnp.eye(size, dtype=bool), 0, slopes)
    return normalized(shares, slopes - jnp.diag(slopes.sum(1)))  # a common shift changes nothing


def with_slopes_for_step(
    factors: Factors, delta: Goods, available: Available
) -> tuple[Goods, SlopeMatrix]:
    """The links are a Gram matrix, which single precision gives well enough in half the time."""
    size = len(delta)

    def piece(rows: tuple[Array, Array]) -> tuple[Goods, SlopeMatrix]:
        own = _integrand(Factors(factors.loadings, *rows), delta, available)
        hazards, heights = own.hazards.reshape(size, -1), own.heights.ravel()
        shares = hazards @ heights
        # The scales keep a tiny share's links in range.
        scales = jnp.sqrt(shares) + limits().tiny ** 0.5
        roots = (hazards * jnp.sqrt(heights) * (1 / scales)[:, None]).astype(jnp.float32)
        return shares, scales[:, None] * (roots @ roots.T) * scales

    shares, links = in_pieces(piece, factors[1:], nodes_in_a_piece(size))
    return normalized(shares, from_links(links))

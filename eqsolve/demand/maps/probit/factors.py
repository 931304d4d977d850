"""Probit shares under a few factors, in time linear in the goods.

Given the factors ν, the utilities are independent normals with means V_j = δ_j + x_j · ν and unit
variance. The best of them has the distribution H(v) = Π_k Φ(v − V_k). With
h_j(v) = φ(v − V_j) / Φ(v − V_j),

    s_j = E ∫ H(v) h_j(v) dv,        ∂s_j / ∂δ_k = −E ∫ H(v) h_j(v) h_k(v) dv  for k ≠ j.

The expectation over ν is taken by the map's rule. The integral over the *levels* v is taken by the
trapezoid rule in t, for v = c + 2.5 sinh(t), where c = log(Σ_k exp(2 V_k)) / 2 is a soft maximum of
the means. The integrand is smooth and decays fast, so a few dozen levels suffice.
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
from eqsolve.runtime.special.columns import column_products
from eqsolve.runtime.special.normal import normal
from eqsolve.runtime.special.rules import LastingRule

_PIECE = 2**16  # numbers in the integrand of the nodes that are taken together
_SHARPNESS = 2.0  # of the soft maximum; with this value it tracks the median best utility


def level_count(goods: int) -> int:
    """The number of levels at which the shares are right to about 1e-6.

    The best of more utilities has a narrower distribution, and needs more.
    """
    return 32 if goods <= 128 else 48 if goods <= 2048 else 64


def _levels(goods: int) -> tuple[np.ndarray, np.ndarray]:
    """The levels' offsets from the soft maximum, from −8.5 to 6.5, and their weights."""
    even = np.linspace(np.arcsinh(-8.5 / 2.5), np.arcsinh(6.5 / 2.5), level_count(goods))
    return 2.5 * np.sinh(even), 2.5 * np.cosh(even) * (even[1] - even[0])


class FactorModel(NamedTuple):
    """The loadings, in units of the goods' own shocks, and a rule for the factors."""

    loadings: Float[Array, "J K"]
    nodes: Float[Array, "I K"]
    weights: Consumers


class _Integrand(NamedTuple):
    """The parts of the integrand, by good, node and level."""

    scores: Float[Array, "J I L"]  # v − V_j
    hazards: Float[Array, "J I L"]  # h_j(v)
    weights: Float[Array, "I L"]  # H, times the weights of the node and the level
    level_slopes: Choices  # the derivative of the levels in each delta


def nodes_in_a_piece(goods: int) -> int:
    """How many of the factors' nodes to take together."""
    return max(piece_size(_PIECE) // (level_count(goods) * goods), 8)


@LastingRule
def _hazards(scores: Float[Array, "J I L"]) -> tuple[Float[Array, "J I L"], Float[Array, "I L"]]:
    """Each good's h, and H, at the scores v − V_j."""
    below, _, density = normal(scores)
    below = jnp.maximum(below, limits().tiny ** 0.2)
    return density / below, column_products(below)


@_hazards.defjvp
def _hazards_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    hazards, product = _hazards(*primals)
    change = hazards * tangents[0]
    return (hazards, product), (-(primals[0] + hazards) * change, product * change.sum(0))


def _integrand(factors: FactorModel, delta: Goods, available: Available) -> _Integrand:
    means = delta + factors.nodes @ factors.loadings.T
    level_slopes, best = logit(_SHARPNESS * means, available)
    offsets, widths = (own.astype(delta.dtype) for own in _levels(len(delta)))
    levels = best[:, None] / _SHARPNESS + offsets
    scores = levels - jnp.where(available, means, -1e4 + best[:, None]).T[..., None]
    hazards, best_below = _hazards(scores)
    return _Integrand(scores, hazards, factors.weights[:, None] * widths * best_below, level_slopes)


def probabilities(factors: FactorModel, delta: Goods, available: Available) -> Goods:
    """The choice probabilities, for `delta` in units of the goods' own shocks."""

    def piece(rows: tuple[Array, Array]) -> Goods:
        own = _integrand(FactorModel(factors.loadings, *rows), delta, available)
        return own.hazards.reshape(len(delta), -1) @ own.weights.ravel()

    shares = in_pieces(piece, factors[1:], nodes_in_a_piece(len(delta)))
    return shares / shares.sum()


def with_slopes(
    factors: FactorModel, delta: Goods, available: Available
) -> tuple[Goods, SlopeMatrix]:
    """The choice probabilities, and the exact Jacobian of their quadrature."""
    size = len(delta)

    def piece(rows: tuple[Array, Array]) -> tuple[Goods, SlopeMatrix]:
        scores, hazards, weights, level_slopes = _integrand(
            FactorModel(factors.loadings, *rows), delta, available
        )
        parts = weights * hazards
        links = parts.reshape(size, -1) @ hazards.reshape(size, -1).T
        # The levels move with delta too. That changes the shares by an integration error only,
        # but with it the slopes are exactly those of the shares as computed.
        through_levels = (parts * (hazards.sum(0) - hazards - scores)).sum(2)
        return hazards.reshape(size, -1) @ weights.ravel(), through_levels @ level_slopes - links

    shares, slopes = in_pieces(piece, factors[1:], nodes_in_a_piece(size))
    slopes = jnp.where(jnp.eye(size, dtype=bool), 0, slopes)
    return normalized(shares, slopes - jnp.diag(slopes.sum(1)))  # a common shift changes nothing


def with_slopes_for_step(
    factors: FactorModel, delta: Goods, available: Available
) -> tuple[Goods, SlopeMatrix]:
    """The choice probabilities, and slopes in single precision with the levels held fixed.

    The cross slopes are minus the Gram matrix of the functions h_j √H.
    """
    size = len(delta)

    def piece(rows: tuple[Array, Array]) -> tuple[Goods, SlopeMatrix]:
        own = _integrand(FactorModel(factors.loadings, *rows), delta, available)
        hazards, weights = own.hazards.reshape(size, -1), own.weights.ravel()
        shares = hazards @ weights
        # The scales keep a tiny share's links in range.
        scales = jnp.sqrt(shares) + limits().tiny ** 0.5
        roots = (hazards * jnp.sqrt(weights) * (1 / scales)[:, None]).astype(jnp.float32)
        return shares, scales[:, None] * (roots @ roots.T) * scales

    shares, links = in_pieces(piece, factors[1:], nodes_in_a_piece(size))
    return normalized(shares, from_links(links))

"""The likelihood of observed households at an equilibrium."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import Cells


class Households(NamedTuple):
    couples: Cells
    singles: Vector  # x side first; ignored under full assignment


def log_likelihood(market: Market, p: Vector, seen: Households) -> Float[Array, ""]:
    """Σ count · log(mass / predicted number of households); -inf if the impossible was seen."""
    impossible = jnp.where(market.pairs | (seen.couples == 0), 0, -jnp.inf)
    total = jnp.sum(seen.couples * market.log_mass(p) + impossible)
    count, households = seen.couples.sum(), market.mass(p).sum()
    if market.singles:
        margins = market.margins
        effects = jnp.where(
            market.active, margins.signs * p, jnp.where(seen.singles > 0, -jnp.inf, 0)
        )
        total += jnp.sum(seen.singles * effects)
        count += seen.singles.sum()
        households += margins.unmatched(p).sum()
    return total - count * jnp.log(households)

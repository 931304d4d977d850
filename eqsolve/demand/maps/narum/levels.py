"""The shares under independent shocks, as an integral over the levels v of utility.

Let G_k(v) be the distribution of good k's utility, and H(v) = Π_k G_k(v) that of the best utility.
With h_j = ∂ log G_j / ∂v and r_k = −∂ log G_k / ∂δ_k,

    s_j = ∫ H(v) h_j(v) dv,        ∂s_j / ∂δ_k = −∫ H(v) h_j(v) r_k(v) dv  for k ≠ j.

G_k(v) is a tail of the shock's distribution, at the shock that solves U_k(δ_k, ε) = v. So each good
and level takes one root. This file gives the integrand; `trapezoid.py` and `panels.py` choose the
levels.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.linear.low_rank import Links
from eqsolve.core.roots import Separable
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.distributions import MEDIAN, Distribution
from eqsolve.demand.maps.narum.base import GridUtilities, Utility
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.special.columns import column_products

Levels = Float[Array, "L"]
Cells = Float[Array, "J L"]
Inside = Bool[Array, "J L"]  # whether a good is available, and its utility can exceed the level
Brackets = tuple[Cells, Cells, Cells]  # for each root its two bounds, and a guess


class Integral(NamedTuple):
    """The integrand at the L levels of a quadrature rule."""

    weights: Levels  # H(v), times the quadrature weight of the level v
    hazards: Cells  # h_j(v)
    responses: Cells  # r_j(v)

    def shares(self) -> Goods:
        return self.hazards @ self.weights

    def links(self) -> Links:
        """The cross slopes, as two factors with a column for each level."""
        return Links(self.weights * self.hazards, self.responses)


class LevelEquations(Separable):
    """The equations U_j(δ_j, sign_j · x) = v, for each good j and level v.

    The sign is −1 for a utility that falls in its shock, so that every equation rises in x.
    """

    utility: Utility
    delta: Goods
    sign: Float[Array, "J 1"]
    levels: Levels

    def utilities(self, delta: Goods, x: Cells) -> Cells:
        return jax.vmap(self.utility, (None, 1), 1)(delta, self.sign * x)

    def equations(self, x: Cells) -> Cells:
        return self.utilities(self.delta, x) - self.levels


class Knots(NamedTuple):
    """Known points (x, U_j) on each good's rising curve. They bracket the roots."""

    shocks: Float[Array, "J K"]
    utilities: Float[Array, "J K"]


class RandomUtilities(NamedTuple):
    """The goods' random utilities at one delta."""

    utility: Utility
    dist: Distribution
    delta: Goods
    available: Available
    rising: Bool[Array, "J 1"]  # whether the utility rises in its shock
    table: GridUtilities  # reversed for a good that is not `rising`, so that every column rises

    @classmethod
    def of(cls, utility: Utility, dist: Distribution, delta: Goods, available: Available) -> Self:
        table = tabulated(utility, dist, delta)
        rising = table[-1] > table[0]
        table = jnp.where(rising, table, table[::-1])
        return cls(utility, dist, delta, available, rising[:, None], table)

    @property
    def are_sound(self) -> Bool[Array, ""]:
        """Whether every available good's utility is finite and monotone in its shock."""
        return jnp.all(is_monotone(self.table) | ~self.available)

    @property
    def knots(self) -> Knots:
        """The knots at the grid of the shock's quantiles, with no derivatives."""
        grid = self.dist.grid()
        shocks = jnp.where(self.rising, grid, -grid[::-1])
        return jax.lax.stop_gradient(Knots(shocks, self.table.T))

    def at_levels(self, levels: Levels) -> tuple[LevelEquations, Inside]:
        """The equations for the shocks at these levels, and which of them have a root."""
        sign = jnp.where(self.rising, 1, -1).astype(self.delta.dtype)
        inside = self.available[:, None] & (levels < self.table[-1, :, None])
        return LevelEquations(self.utility, self.delta, sign, levels), inside

    def bracketed(self, inside: Inside, brackets: Brackets) -> Brackets:
        """The brackets, closed on the median shock wherever there is no root to find.

        At the median, a utility and its derivatives are surely finite.
        """
        median = self.knots.shocks[:, MEDIAN, None]
        low, high, guess = (jnp.where(inside, part, median) for part in brackets)
        return low, high, guess

    def integrand(self, equations: LevelEquations, inside: Inside, shocks: Cells) -> Integral:
        """The integrand, given the `shocks` that solve the equations. Its weights are H alone."""
        below = jnp.where(self.rising, *self.dist.tails(equations.sign * shocks))
        below = jnp.where(inside, jnp.maximum(below, limits().tiny ** 0.3), 1)
        density = jnp.where(inside, self.dist.density(equations.sign * shocks), 0)
        hazards = equations.solve_linearized(shocks, density / below)
        ones = jnp.ones_like(self.delta)
        rises = jax.jvp(lambda d: equations.utilities(d, shocks), (self.delta,), (ones,))[1]
        return Integral(column_products(below), hazards, hazards * jnp.where(inside, rises, 0))


def tabulated(utility: Utility, dist: Distribution, delta: Goods) -> GridUtilities:
    """Each good's utility at each point of the grid of its shock's quantiles."""
    return jax.vmap(lambda shock: utility(delta, jnp.full_like(delta, shock)))(dist.grid())


def is_monotone(table: GridUtilities) -> Bool[Array, "J"]:
    """Whether each column is finite, monotone and not constant."""
    steps = jnp.diff(table, axis=0) * jnp.sign(table[-1] - table[0])
    return jnp.all(steps >= 0, 0) & jnp.any(steps > 0, 0) & jnp.all(jnp.isfinite(table), 0)

"""Independent shocks as an integral over the levels of utility.

With G_k the distribution of good k's utility and H their product, good j's share is the integral
of H d(log G_j). The goods come first in every array, so that a few of them still leave long rows
to vectorise.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.linear.low_rank import Links
from eqsolve.core.roots import Separable
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.distributions import Distribution
from eqsolve.demand.maps.narum.base import Table, Utility
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.special.columns import column_products

Levels = Float[Array, "L"]
Cells = Float[Array, "J L"]
Inside = Bool[Array, "J L"]  # whether a good is available, and its utility can pass a level
Brackets = tuple[Cells, Cells, Cells]  # for each root its two bounds, and a guess
MEDIAN = 8  # of the grid; there a utility and its derivatives are surely finite


class Integral(NamedTuple):
    weights: Levels  # H, times the rule's own
    hazards: Cells  # the derivative of log G in the level
    pulls: Cells  # minus that in the good's delta

    def shares(self) -> Goods:
        return self.hazards @ self.weights

    def links(self) -> Links:
        return Links(self.weights * self.hazards, self.pulls)


class Reaches(Separable):
    """The shocks at which each good's utility equals each level.

    A utility that falls in its shock is solved for the negative of the shock.
    """

    utility: Utility
    delta: Goods
    sign: Float[Array, "J 1"]
    levels: Levels

    def utilities(self, delta: Goods, x: Cells) -> Cells:
        return jax.vmap(self.utility, (None, 1), 1)(delta, self.sign * x)

    def equations(self, x: Cells) -> Cells:
        return self.utilities(self.delta, x) - self.levels


class Ladder(NamedTuple):
    """Known points of each good's utility, which rises along them. They need no derivatives."""

    shocks: Float[Array, "J K"]
    utilities: Float[Array, "J K"]


class Utilities(NamedTuple):
    """The goods' random utilities at one delta."""

    utility: Utility
    dist: Distribution
    delta: Goods
    available: Available
    rising: Bool[Array, "J 1"]
    table: Table  # turned, for a good that is not `rising`

    @classmethod
    def of(cls, utility: Utility, dist: Distribution, delta: Goods, available: Available) -> Self:
        table = tabulated(utility, dist, delta)
        rising = table[-1] > table[0]
        table = jnp.where(rising, table, table[::-1])
        return cls(utility, dist, delta, available, rising[:, None], table)

    @property
    def are_sound(self) -> Bool[Array, ""]:
        return jnp.all(is_monotone(self.table) | ~self.available)

    @property
    def ladder(self) -> Ladder:
        grid = self.dist.grid()
        shocks = jnp.where(self.rising, grid, -grid[::-1])
        return jax.lax.stop_gradient(Ladder(shocks, self.table.T))

    def reaching(self, levels: Levels) -> tuple[Reaches, Inside]:
        sign = jnp.where(self.rising, 1, -1).astype(self.delta.dtype)
        inside = self.available[:, None] & (levels < self.table[-1, :, None])
        return Reaches(self.utility, self.delta, sign, levels), inside

    def bracketed(self, inside: Inside, brackets: Brackets) -> Brackets:
        """Where there is no root to find, they close on the median."""
        median = self.ladder.shocks[:, MEDIAN, None]
        low, high, guess = (jnp.where(inside, part, median) for part in brackets)
        return low, high, guess

    def integrand(self, reaches: Reaches, inside: Inside, shocks: Cells) -> Integral:
        """From the roots of `reaches`. The weights are H alone."""
        below = jnp.where(self.rising, *self.dist.tails(reaches.sign * shocks))
        below = jnp.where(inside, jnp.maximum(below, limits().tiny ** 0.3), 1)
        density = jnp.where(inside, self.dist.density(reaches.sign * shocks), 0)
        hazards = reaches.solve_linearized(shocks, density / below)
        ones = jnp.ones_like(self.delta)
        rises = jax.jvp(lambda d: reaches.utilities(d, shocks), (self.delta,), (ones,))[1]
        return Integral(column_products(below), hazards, hazards * jnp.where(inside, rises, 0))


def tabulated(utility: Utility, dist: Distribution, delta: Goods) -> Table:
    return jax.vmap(lambda shock: utility(delta, jnp.full_like(delta, shock)))(dist.grid())


def is_monotone(table: Table) -> Bool[Array, "J"]:
    steps = jnp.diff(table, axis=0) * jnp.sign(table[-1] - table[0])
    return jnp.all(steps >= 0, 0) & jnp.any(steps > 0, 0) & jnp.all(jnp.isfinite(table), 0)

"""Shares under one scalar shock: each good wins an interval of it, between two crossings."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.implicit import attach
from eqsolve.core.roots import Separable, bracketed_roots, unbracketed_roots
from eqsolve.demand.maps.base import Available, Goods, Inverse, distinct_pairs, tie_faults
from eqsolve.demand.maps.distributions import Distribution, as_distribution
from eqsolve.demand.maps.narum import Shocks, Utility
from eqsolve.runtime.arrays import limits, working_dtype
from eqsolve.runtime.compilation.compiled import compiled

Pairs = Bool[Array, "J J"]
_FAR = 1e15


class _Overtakes(Separable):
    """The shocks at which each good of `winners` overtakes its good of `losers`."""

    utility: Utility
    delta: Goods
    winners: Int[Array, "P"]
    losers: Int[Array, "P"]

    def equations(self, x: Float[Array, "P"]) -> Float[Array, "P"]:
        def lead(shock: Array, winner: Array, loser: Array) -> Array:
            utilities = self.utility(self.delta, shock)
            return utilities[winner] - utilities[loser]

        return jax.vmap(lead)(x, self.winners, self.losers)


class _Attains(Separable):
    """The deltas at which some goods reach given utilities, each at its own shock."""

    utility: Utility
    delta: Goods
    goods: Int[Array, "P"]
    shocks: Float[Array, "P"]
    levels: Float[Array, "P"]

    def equations(self, x: Float[Array, "P"]) -> Float[Array, "P"]:
        def attained(own: Array, good: Array, shock: Array) -> Array:
            return self.utility(self.delta.at[good].set(own), shock)[good]

        return jax.vmap(attained)(x, self.goods, self.shocks) - self.levels


class Shared(Shocks):
    """One scalar shock for all goods, with distribution `dist`, and no logit error.

    `utility` receives one number, and any two goods' utilities cross at most once as it rises.
    Shares are exact. This covers the paper's bridge, vertical differentiation, and heterogeneous
    risk aversion. `dist` is as for `Independent`.
    """

    dist: Distribution = eqx.field(default="normal", converter=as_distribution)

    def typical(self, size: int) -> Array:
        return self.dist.grid()[6:11]

    def nodes_per_good(self) -> int:
        return 1000

    def checked(self) -> Self:
        return type(self)(self.dist.checked())

    def _leads(self, utility: Utility, delta: Goods) -> Float[Array, "grid J J"]:
        """Each good's lead over each other along the grid; zero where it is lost in rounding."""
        table = jax.vmap(utility, (None, 0))(delta, self.dist.grid())
        leads = table[:, :, None] - table[:, None, :]
        return jnp.where(jnp.abs(leads) <= 8 * limits().eps * jnp.abs(table)[:, :, None], 0, leads)

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        size, rivals = len(delta), distinct_pairs(available)
        grid, fixed_utility, fixed_delta = jax.lax.stop_gradient((self.dist.grid(), utility, delta))
        leads = self._leads(fixed_utility, fixed_delta)
        steps = jnp.arange(len(grid))[:, None, None]
        last_behind = jnp.max(jnp.where(leads < 0, steps, -1), 0)
        first_ahead = jnp.min(jnp.where(leads > 0, steps, len(grid)), 0)
        ahead, behind = first_ahead < len(grid), last_behind >= 0
        overtakes = rivals & ahead & behind & (last_behind < first_ahead)
        # Overflow in the far tails does no harm, but a NaN in the body of the distribution does.
        unclear = (ahead & behind & ~overtakes & ~overtakes.T) | jnp.isnan(leads[4:13]).any(0)

        low = jnp.where(overtakes, grid[last_behind], grid[8]).ravel()
        high = jnp.where(overtakes, grid[jnp.minimum(first_ahead, len(grid) - 1)], grid[8]).ravel()
        every = _Overtakes(fixed_utility, fixed_delta, *jnp.indices((size, size)).reshape(2, -1))
        crossings = bracketed_roots(every, low, high, (low + high) / 2).reshape(size, size)

        # Only the two crossings that bound each good's interval need derivatives.
        goods = jnp.arange(size)
        before = jnp.argmax(jnp.where(overtakes, crossings, -jnp.inf), 1)
        after = jnp.argmin(jnp.where(overtakes, crossings, jnp.inf), 0)
        winners, losers = jnp.append(goods, after), jnp.append(before, goods)
        real = overtakes[winners, losers]
        ends = attach(_Overtakes(utility, delta, winners, losers), crossings[winners, losers])
        ends = jnp.where(real, ends, jnp.repeat(jnp.array([-_FAR, _FAR]), size))
        # Of two goods that coincide for every shock, the first takes all.
        level = ~ahead & ~behind & (goods[:, None] > goods)
        dominated = jnp.any(rivals & ((behind & ~ahead) | level), 1)
        shares = jnp.where(available & ~dominated, self.dist.between(*jnp.split(ends, 2)), 0)
        return shares * jnp.where(jnp.any(rivals & unclear), jnp.nan, 1)

    def inverse(self, utility: Utility, target: Goods, available: Available) -> Inverse:
        """Shares fix where neighbours cross, so each delta follows from its neighbour's."""
        goods, anchor, median = jnp.arange(len(target)), jnp.argmax(available), self.dist.grid()[8]

        def invert(delta: Goods) -> Goods:
            # Where all utilities meet, their slopes give the order in which the goods win.
            level = jnp.full_like(delta, utility(delta, median)[anchor])
            met = unbracketed_roots(
                _Attains(utility, delta, goods, level * 0 + median, level), delta
            )
            slopes = jax.jvp(lambda e: utility(met, e), (median,), (jnp.ones_like(median),))[1]
            order = jnp.argsort(jnp.where(available, slopes, jnp.inf))
            shares = jnp.where(available, target, 0)[order]
            above = jnp.append(jnp.cumsum(shares[::-1])[::-1][1:], 0)
            cuts = self.dist.quantile(jnp.cumsum(shares), above)
            home = jnp.argmax(order == anchor)

            def place(delta: Goods, rank: Array) -> tuple[Goods, None]:
                neighbour = rank - jnp.sign(rank - home)
                good, cut = order[rank], cuts[jnp.minimum(rank, neighbour)]
                level = utility(delta, cut)[order[neighbour]]
                equation = _Attains(utility, delta, good[None], cut[None], level[None])
                found = unbracketed_roots(equation, delta[order[neighbour]][None])[0]
                return jnp.where((goods == good) & available, found, delta), None

            return jax.lax.scan(place, delta, jnp.argsort(jnp.abs(goods - home))[1:])[0]

        return invert

    def _probes(self, utility: Utility, size: int) -> Float[Array, "probe grid J J"]:
        """Leads at equal deltas, and at deltas in each order."""
        ramp = jnp.linspace(0, 1, size, dtype=working_dtype())
        deltas = jnp.stack([ramp * 0 + 0.5, ramp * 0 + 1.5, 0.5 + ramp, 1.5 - ramp])
        return jax.vmap(lambda delta: self._leads(utility, delta))(deltas)

    def _tied(self, utility: Utility, available: Available) -> Pairs:
        leads = self._probes(utility, len(available))[:, 6:11]
        identical = jnp.all(leads[:2] == 0, (0, 1))
        spread = jnp.abs(leads - leads[:, :1])
        parallel = jnp.all(spread <= 64 * limits().eps * (1 + jnp.abs(leads)), (0, 1))
        return distinct_pairs(available) & (identical | parallel)

    def in_range(self, utility: Utility, available: Available) -> Bool[Array, ""]:
        return ~self._tied(utility, available).any()

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        tied, repeated = _diagnosed(self, utility, available)
        faults = tie_faults(tied, "make them differ in what the shock multiplies, such as a toll")
        if np.any(repeated):
            first, second = np.argwhere(repeated)[0]
            faults.append(
                f"The utilities of goods {first} and {second} cross more than once as the shock "
                "rises, which eq.Shared does not allow. Use eq.Draws."
            )
        return faults


@compiled("a check of the utility", hasty=True)
def _diagnosed(shocks: Shared, utility: Utility, available: Any) -> tuple[Pairs, Pairs]:
    leads = shocks._probes(utility, len(available))
    was_ahead, was_behind = (jnp.cumsum(side, 1) > 0 for side in (leads > 0, leads < 0))
    repeated = jnp.any(was_ahead & (leads < 0), 1) & jnp.any(was_behind & (leads > 0), 1)
    return shocks._tied(utility, available), distinct_pairs(available) & repeated.all(0)

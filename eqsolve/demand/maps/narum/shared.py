"""Shares under one scalar shock: each good wins an interval of it, between two crossings."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.implicit import attach
from eqsolve.core.roots import Separable, bracketed_roots, unbracketed_roots
from eqsolve.demand.maps.base import Available, Goods, Inverse, Slopes, distinct_pairs, tie_faults
from eqsolve.demand.maps.distributions import Distribution, as_distribution
from eqsolve.demand.maps.narum.base import Shocks, Utility, in_words
from eqsolve.runtime.arrays import limits, working_dtype
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.control import while_any

Pairs = Bool[Array, "J J"]
_FAR = 1e15
_BODY = slice(4, 13)  # of the grid. Overflow in the far tails does no harm, but a NaN here does


class _Envelope(NamedTuple):
    """By good: whether it wins anywhere, its neighbours (itself for none), and where it starts."""

    wins: Available
    before: Int[Array, "J"]
    after: Int[Array, "J"]
    starts: Goods


class _Overtakes(Separable):
    """The shocks at which each good of `winners` overtakes its good of `losers`."""

    utility: Utility
    delta: Goods
    winners: Int[Array, "P"]
    losers: Int[Array, "P"]

    def lead(self, delta: Goods, shock: Array, winner: Array, loser: Array) -> Array:
        utilities = self.utility(delta, shock)
        return utilities[winner] - utilities[loser]

    def equations(self, x: Float[Array, "P"]) -> Float[Array, "P"]:
        return jax.vmap(self.lead, (None, 0, 0, 0))(self.delta, x, self.winners, self.losers)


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

    matrices: ClassVar[int] = 100

    def typical(self, size: int) -> tuple[Array, ...]:
        return (self.dist.grid()[6:11],)

    def undefined(self, utility: Utility, delta: Goods) -> tuple[np.ndarray, Callable[[int], str]]:
        shocks = self.dist.grid()[_BODY]
        bad = ~np.isfinite(jax.vmap(utility, (None, 0))(delta, shocks))
        inward = np.argsort(np.abs(np.arange(len(shocks)) - len(shocks) // 2))
        return bad[inward], lambda row: f"the shock {in_words(shocks[inward[row]])}"

    def nodes_per_good(self) -> int:
        return 100

    def checked(self) -> Self:
        return type(self)(self.dist.checked())

    def _leads(self, utility: Utility, delta: Goods) -> Float[Array, "grid J J"]:
        """Each good's lead over each other along the grid; zero where it is lost in rounding."""
        table = jax.vmap(utility, (None, 0))(delta, self.dist.grid())
        leads = table[:, :, None] - table[:, None, :]
        return jnp.where(jnp.abs(leads) <= 8 * limits().eps * jnp.abs(table)[:, :, None], 0, leads)

    def _envelope(self, utility: Utility, delta: Goods, available: Available) -> _Envelope:
        """It has no derivatives. Its starts are NaN if the utilities do not cross just once."""
        goods, rivals, grid = jnp.arange(len(delta)), distinct_pairs(available), self.dist.grid()
        leads, steps = self._leads(utility, delta), jnp.arange(len(grid), dtype=jnp.int32)
        last_behind = jnp.max(jnp.where(leads < 0, steps[:, None, None], -1), 0)
        first_ahead = jnp.min(jnp.where(leads > 0, steps[:, None, None], len(grid)), 0)
        ahead, behind = first_ahead < len(grid), last_behind >= 0
        overtakes = rivals & ahead & behind & (last_behind < first_ahead)
        unclear = (ahead & behind & ~overtakes & ~overtakes.T) | jnp.isnan(leads[_BODY]).any(0)
        # Of two goods that coincide for every shock, the first takes all.
        level = ~ahead & ~behind & (goods[:, None] > goods)
        wins = available & ~jnp.any(rivals & ((behind & ~ahead) | level), 1)
        ranks = jnp.sum(overtakes & wins, 1)

        def thinned(carry: tuple[_Envelope, Array]) -> tuple[_Envelope, Array]:
            """Drop the goods that the next one overtakes before they overtake the last one."""
            wins = carry[0].wins
            lower, higher = wins & (ranks < ranks[:, None]), wins & (ranks > ranks[:, None])
            before = jnp.where(wins & lower.any(1), jnp.where(lower, ranks, -1).argmax(1), goods)
            after = jnp.where(higher.any(1), jnp.where(higher, -ranks, -_FAR).argmax(1), goods)
            brackets = last_behind[goods, before], first_ahead[goods, before]
            low, high = (grid[jnp.where(overtakes[goods, before], end, 8)] for end in brackets)
            crossing = _Overtakes(utility, delta, goods, before)
            starts = bracketed_roots(crossing, low, high, (low + high) / 2)
            squeezed = (before != goods) & (after != goods) & (starts[after] <= starts)
            return _Envelope(wins & ~squeezed, before, after, starts), squeezed.any()

        start = _Envelope(wins, goods, goods, jnp.zeros_like(delta)), jnp.array(True)
        found = while_any(lambda carry: carry[1], thinned, start)[0]
        return found._replace(starts=jnp.where(jnp.any(rivals & unclear), jnp.nan, found.starts))

    def _crossings(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, _Overtakes, _Envelope]:
        """The shares, with the equations and the envelope that gave them."""
        fixed, fixed_utility, fixed_delta = jax.lax.stop_gradient((self, utility, delta))
        envelope, goods = (
            fixed._envelope(fixed_utility, fixed_delta, available),
            jnp.arange(len(delta)),
        )
        crossing = _Overtakes(utility, delta, goods, envelope.before)
        starts = attach(crossing, envelope.starts)
        low = jnp.where(envelope.before != goods, starts, -_FAR)
        high = jnp.where(envelope.after != goods, starts[envelope.after], _FAR)
        shares = jnp.where(envelope.wins, self.dist.between(low, high), 0)
        shares *= jnp.where(jnp.isnan(envelope.starts).any(), jnp.nan, 1)
        return shares, crossing, envelope._replace(starts=starts)

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        return self._crossings(utility, delta, available)[0]

    def with_slopes(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, Slopes]:
        """Each good gains at its own start what its neighbour loses there."""
        shares, crossing, (wins, before, after, starts) = self._crossings(utility, delta, available)
        goods = crossing.winners
        by_delta, by_shock = jax.vmap(jax.grad(crossing.lead, (0, 1)), (None, 0, 0, 0))(
            delta, starts, goods, before
        )
        rates = self.dist.density(starts) / jnp.where(before != goods, by_shock, 1)
        gains = jnp.where((before != goods)[:, None], rates[:, None] * by_delta, 0)
        return shares, gains - jnp.where((wins & (after != goods))[:, None], gains[after], 0)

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
        remedy = "make them differ in what the shock multiplies, such as a toll"
        faults = tie_faults(np.argwhere(np.triu(tied, 1)), remedy)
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

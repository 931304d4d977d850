"""`Shared`: one scalar shock for all goods, and no logit error.

Any two utilities cross at most once as the shock ε rises. So each good is best on one interval of
ε, which may be empty. Good j *starts* at the t_j where it overtakes the winner before it, and ends
where the winner after it starts:

    D_j(δ, t_j) = U_j(δ_j, t_j) − U_before(δ_before, t_j) = 0,        s_j = F(t_after) − F(t_j).

With f the shock's density, the implicit function theorem gives ∂s_j / ∂δ = g_j − g_after, where
g_j = f(t_j) (∂D_j / ∂δ) / (∂D_j / ∂t).
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.implicit import attach
from eqsolve.core.roots import Separable, bracketed_roots, last_newton_step
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.distributions import MEDIAN, Distribution, as_distribution
from eqsolve.demand.maps.faults import tie_faults
from eqsolve.demand.maps.narum import pairs
from eqsolve.demand.maps.narum.base import GridUtilities, Shocks, Utility, in_words
from eqsolve.demand.maps.narum.chain import Chain, chain_inverse, cutoffs
from eqsolve.demand.maps.narum.pairs import CENTRAL, Pairs, distinct_pairs, lead_bits
from eqsolve.demand.maps.slopes import SlopeMatrix
from eqsolve.runtime.arrays import entry, limits, working_dtype
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.control import when, while_any
from eqsolve.runtime.special.entries import Entries

_FAR = 1e15  # stands for an infinite shock


class _Winners(NamedTuple):
    """For each good: whether it wins anywhere, the winners next to it, and where it starts.

    A good with no winner on one side has itself in that place.
    """

    wins: Available
    before: Int[Array, "J"]
    after: Int[Array, "J"]
    starts: Goods


class _CrossingEquations(Separable):
    """The equations D = 0, for the shocks at which `winners` overtake `losers`."""

    entries: Entries
    delta: Goods
    winners: Int[Array, "P"]
    losers: Int[Array, "P"]

    def lead(self, delta: Goods, shock: Array, winner: Array, loser: Array) -> Array:
        """D, the winner's utility less the loser's."""
        pair = jnp.stack([winner, loser])
        both = jax.vmap(self.entries.at, (0, 0, None, None))(pair, entry(delta, pair), shock, delta)
        return both[0] - both[1]

    @eqx.filter_jit
    def equations(self, x: Float[Array, "P"]) -> Float[Array, "P"]:
        return jax.vmap(self.lead, (None, 0, 0, 0))(self.delta, x, self.winners, self.losers)


class Shared(Shocks):
    """One scalar shock that enters every good's utility in a `NARUM`, with no logit error.

    It suits consumers who differ in one number, such as their taste for quality, value of time or
    risk aversion. The `shock` in `utility(delta, shock)` is then a scalar. Any two goods' utilities
    may cross at most once as it rises. Each good is best on one interval of the shock, so the
    shares are exact. In a panel, the shock is drawn anew on each occasion.

    Args:
        dist: The distribution of the shock, as in `Independent`.
    """

    dist: Distribution = eqx.field(default="normal", converter=as_distribution)

    matrices: ClassVar[int] = 100
    has_cutoffs: ClassVar[bool] = True

    def typical(self, size: int) -> tuple[Array, ...]:
        return (self.dist.grid()[6:11],)

    def undefined(self, utility: Utility, delta: Goods) -> tuple[np.ndarray, Callable[[int], str]]:
        shocks = self.dist.grid()[CENTRAL]
        bad = ~np.isfinite(jax.vmap(utility, (None, 0))(delta, shocks))
        inward = np.argsort(np.abs(np.arange(len(shocks)) - len(shocks) // 2))
        return bad[inward], lambda row: f"the shock {in_words(shocks[inward[row]])}"

    def nodes_per_good(self) -> int:
        return 100

    def checked(self) -> Self:
        return type(self)(self.dist.checked())

    def _table(self, utility: Utility, delta: Goods) -> GridUtilities:
        """Each good's utility at the grid of the shock's quantiles."""
        return jax.vmap(utility, (None, 0))(delta, self.dist.grid())

    def _winners(self, utility: Utility, delta: Goods, available: Available) -> _Winners:
        """The winners and their starts, with no derivatives.

        The grid gives the order of the goods, and brackets their crossings. Goods with empty
        intervals are then dropped until none is left. The starts are NaN if two utilities cross
        more than once.
        """
        goods, grid = jnp.arange(len(delta), dtype=jnp.int32), self.dist.grid()
        table, entries = self._table(utility, delta), Entries.of(utility)
        ahead = lead_bits(table)
        rivals, behind = distinct_pairs(available), ahead.T
        overtakes = rivals & (behind > 0) & pairs.precedes(behind, ahead)
        unclear = pairs.is_ill_defined(table, ahead, available)
        # Of two goods that coincide for every shock, the first takes all.
        beaten = (ahead == 0) & ((behind > 0) | (goods[:, None] > goods))
        wins = available & ~jnp.any(rivals & beaten, 1)
        ranks = jnp.sum(overtakes & wins, 1, dtype=jnp.int32)

        def thinned(carry: tuple[_Winners, Array]) -> tuple[_Winners, Array]:
            """Find the starts, and drop each good whose next winner starts before it does."""
            wins = carry[0].wins
            before, after = pairs.neighbours(ranks, wins)
            early, late = behind[goods, before], ahead[goods, before]
            brackets = 31 - jax.lax.clz(early), jax.lax.population_count(~late & (late - 1))
            ends = [jnp.where(overtakes[goods, before], end, MEDIAN) for end in brackets]
            low, high = (grid[end] for end in ends)
            loss, gain = (table[end, goods] - table[end, before] for end in ends)
            crossing = _CrossingEquations(entries, delta, goods, before)
            starts = bracketed_roots(crossing, low, high, low + (high - low) * loss / (loss - gain))
            squeezed = (before != goods) & (after != goods) & (starts[after] <= starts)
            return _Winners(wins & ~squeezed, before, after, starts), squeezed.any()

        start = _Winners(wins, goods, goods, jnp.zeros_like(delta)), jnp.array(True)
        found = while_any(lambda carry: carry[1], thinned, start)[0]
        return found._replace(starts=jnp.where(unclear, jnp.nan, found.starts))

    @eqx.filter_jit  # so that it is traced and differentiated once for all its uses
    def _crossings(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, _CrossingEquations, _Winners]:
        """The shares, with the equations and the winners that gave them."""
        fixed, fixed_utility, fixed_delta = jax.lax.stop_gradient((self, utility, delta))
        found, goods = (
            fixed._winners(fixed_utility, fixed_delta, available),
            jnp.arange(len(delta)),
        )
        crossing = _CrossingEquations(Entries.of(utility), delta, goods, found.before)
        starts = attach(crossing, found.starts)
        low = jnp.where(found.before != goods, starts, -_FAR)
        high = jnp.where(found.after != goods, starts[found.after], _FAR)
        shares = jnp.where(found.wins, self.dist.between(low, high), 0)
        shares *= jnp.where(jnp.isnan(found.starts).any(), jnp.nan, 1)
        return shares, crossing, found._replace(starts=starts)

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        return self._crossings(utility, delta, available)[0]

    def with_slopes(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, SlopeMatrix]:
        """The shares, and their slopes g_j − g_after."""
        shares, crossing, (wins, before, after, starts) = self._crossings(utility, delta, available)
        goods = crossing.winners
        by_delta, by_shock = jax.vmap(jax.grad(crossing.lead, (0, 1)), (None, 0, 0, 0))(
            delta, starts, goods, before
        )
        rates = self.dist.density(starts) / jnp.where(before != goods, by_shock, 1)
        gains = jnp.where((before != goods)[:, None], rates[:, None] * by_delta, 0)
        return shares, gains - jnp.where((wins & (after != goods))[:, None], gains[after], 0)

    def inverse(self, utility: Utility, target: Goods, delta: Goods, available: Available) -> Goods:
        """The deltas that give the `target` shares, from the chain of ties in `chain.py`."""
        return chain_inverse(Chain(Entries.of(utility), self.dist, target, available), delta, True)

    def first_try(self, target: Goods) -> "Shared":
        return _NearTarget(self.dist, target)

    def allowing_dominance(self) -> "Shared":
        return _WithDominance(self.dist) if type(self) is Shared else self

    def _probes(self, size: int) -> Float[Array, "probe J"]:
        """Four deltas at which to check the utility: two level, one rising and one falling."""
        ramp = jnp.linspace(0, 1, size, dtype=working_dtype())
        return jnp.stack([ramp * 0 + 0.5, ramp * 0 + 1.5, 0.5 + ramp, 1.5 - ramp])

    def _tied(self, utility: Utility, available: Available) -> Pairs:
        """The pairs of goods that are refused, since their shares jump as their deltas cross."""
        identical, parallel = self._ranked_alike(utility, available)
        return identical | parallel

    def _ranked_alike(self, utility: Utility, available: Available) -> tuple[Pairs, Pairs]:
        """The pairs whose utilities are identical, and those whose gap is the same at any shock."""
        at_shocks = jax.vmap(jax.vmap(utility, (None, 0)), (0, None))
        tables = at_shocks(self._probes(len(available)), *self.typical(len(available)))
        leads = tables[..., None] - tables[..., None, :]
        leads = jnp.where(jnp.abs(leads) <= pairs.rounding(tables)[..., None], 0, leads)
        identical = jnp.all(leads[:2] == 0, (0, 1))
        spread = jnp.abs(leads - leads[:, :1])
        parallel = jnp.all(spread <= 64 * limits().eps * (1 + jnp.abs(leads)), (0, 1))
        return distinct_pairs(available) & identical, distinct_pairs(available) & parallel

    def in_range(self, utility: Utility, available: Available) -> Bool[Array, ""]:
        # Three rows of utilities rule out ties in nearly every market, before the full check.
        shocks, utility = jax.lax.stop_gradient((self, utility))
        deltas, (typical,) = shocks._probes(len(available)), shocks.typical(len(available))
        rows = jax.vmap(utility)(deltas[np.array([0, 2, 2])], typical[np.array([0, 0, -1])])
        slack = 512 * limits().eps * (1 + jnp.abs(rows).max())
        level, rise = rows[0], rows[2] - rows[1]
        apart = jnp.minimum(*(jnp.abs(own[:, None] - own) for own in (level, rise))) > slack
        cleared = jnp.all(apart | ~distinct_pairs(available))
        return when(~cleared, lambda _: ~shocks._tied(utility, available).any(), cleared)

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        tied, repeated = _faulty_pairs(self, utility, available)
        remedy = "make them differ in what the shock multiplies, such as a toll"
        if not isinstance(self, _WithDominance):
            remedy += ". To fit choices in which one of them is dominated, use eq.with_mistakes"
        faults = tie_faults(np.argwhere(np.triu(tied, 1)), remedy)
        if np.any(repeated):
            first, second = np.argwhere(repeated)[0]
            faults.append(
                f"The utilities of goods {first} and {second} cross more than once as the shock "
                "rises, which eq.Shared does not allow. Use eq.Draws."
            )
        return faults


class _WithDominance(Shared):
    """The same shock, where one good may beat another by the same amount at every shock.

    A sure payment and a smaller one are such a pair. No delta gives both of them a share, but the
    probabilities are well defined unless the two utilities coincide. They are then NaN.
    """

    def _tied(self, utility: Utility, available: Available) -> Pairs:
        return self._ranked_alike(utility, available)[0]

    def _winners(self, utility: Utility, delta: Goods, available: Available) -> _Winners:
        found = super()._winners(utility, delta, available)
        is_arbitrary = jnp.any(self.coinciding(utility, delta, available) & found.wins)
        return found._replace(starts=jnp.where(is_arbitrary, jnp.nan, found.starts))

    def coinciding(self, utility: Utility, delta: Goods, available: Available) -> Pairs:
        """The pairs of goods whose utilities are equal at every shock."""
        ahead = lead_bits(self._table(utility, delta))
        return distinct_pairs(available) & (ahead == 0) & (ahead.T == 0)

    def faults_at(self, utility: Utility, delta: Any, available: Any) -> list[str]:
        found = super().faults_at(utility, delta, available)
        if found or not (equal := np.argwhere(self.coinciding(utility, delta, available))).size:
            return found
        return [
            f"Goods {equal[0, 0]} and {equal[0, 1]} have the same utility at every shock, so the "
            "model does not say which is chosen. Merge them, or start at another delta."
        ]


class _NearTarget(Shared):
    """The same shock, for deltas that nearly give the `target` shares. Elsewhere it gives NaN.

    Every available good then wins, and the target gives the cutoffs. One Newton step from each
    cutoff takes the place of the search for the crossings.
    """

    target: Goods = eqx.field(default=None)

    def _order(self, utility: Utility, delta: Goods, available: Available) -> Int[Array, "J"]:
        """The order in which the goods win, with those that are not available last.

        It is the order of the utilities at a shock in the last good's interval, where all pairs
        have crossed.
        """
        tail = jnp.where(available, self.target, 1).min(keepdims=True) / 2
        late = self.dist.quantile(1 - tail, tail)[0]
        return jnp.argsort(jnp.where(available, utility(delta, late), jnp.inf))

    def _winners(self, utility: Utility, delta: Goods, available: Available) -> _Winners:
        goods, order = jnp.arange(len(delta)), self._order(utility, delta, available)
        ranks = jnp.zeros_like(order).at[order].set(goods)
        before = jnp.where(available & (ranks > 0), order[ranks - 1], goods)
        after = jnp.where(ranks + 1 < available.sum(), order[ranks + 1], goods)
        cuts = cutoffs(self.dist, jnp.where(available, self.target, 0)[order])
        cuts = jnp.where(before != goods, cuts[ranks - 1], self.dist.grid()[MEDIAN])
        lead, slope = _CrossingEquations(Entries.of(utility), delta, goods, before).with_slope(cuts)
        step = jnp.where(before != goods, lead / jnp.where(slope > 0, slope, jnp.nan), 0)
        starts = jnp.where(jnp.abs(step) <= last_newton_step(cuts), cuts - step, jnp.nan)
        return _Winners(available, before, after, starts)

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        """The shares, or NaN if two utilities cross twice.

        The slopes are taken only at a solution, and so do not repeat this check.
        """
        table = Shared._table(*jax.lax.stop_gradient((self, utility, delta)))
        shares = super().probabilities(utility, delta, available)
        return jnp.where(pairs.is_ill_defined(table, lead_bits(table), available), jnp.nan, shares)

    def inverse(self, utility: Utility, target: Goods, delta: Goods, available: Available) -> Goods:
        """The deltas that give the `target` shares, by steps with no safeguard."""
        return chain_inverse(Chain(Entries.of(utility), self.dist, target, available), delta, False)


@compiled("a check of the utility", runs_once=True)
def _faulty_pairs(shocks: Shared, utility: Utility, available: Any) -> tuple[Pairs, Pairs]:
    """The pairs of goods that are tied, and those that cross twice at every probe."""
    probes = shocks._probes(len(available))
    repeated = jax.vmap(
        lambda delta: pairs.crosses_twice(lead_bits(shocks._table(utility, delta)))
    )(probes)
    return shocks._tied(utility, available), distinct_pairs(available) & repeated.all(0)

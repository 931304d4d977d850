"""Each consumer's mean compensating variation, exactly.

Her variation c is the sum that can be taken from her after a change, so that she is as well off
as before it. Her shocks ε are the same on both sides:

    max_j U¹_j(y − c, ε) = max_j U⁰_j(y, ε).

Let t_j be the sum at which good j alone is as good as it was. Once t is taken, the goods with
t_j > t are *ahead*. If the errors are additive, c exceeds t just when she picks a good that is
ahead from a menu with the better version of each (Dagsvik and Karlström 2005):

    Pr(c > t) = Σ_{j ahead} P_j(h(t)),        h_j(t) = max(V⁰_j, V¹_j(y − t)),
    E[c] = ∫_0^∞ Pr(c > t) dt − ∫_0^∞ Pr(c < −t) dt.

The probability jumps at each t_j and is smooth in between, so the t_j are the edges of the panels.
An entrant has t_j = ∞, and a good that leaves has t_j = −∞.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from eqsolve.core.roots import Separable, bracketed_roots
from eqsolve.demand.maps.base import DemandMap, Goods
from eqsolve.demand.maps.distributions import Distribution, normal_tails
from eqsolve.demand.maps.narum.edges import edges_of
from eqsolve.demand.maps.narum.levels import RandomUtilities
from eqsolve.demand.maps.narum.panels import by_panels, legendre_levels
from eqsolve.demand.maps.population import AT_A_TIME
from eqsolve.demand.outputs.variation.faults import Fault
from eqsolve.demand.outputs.variation.integrals import (
    Codes,
    Each,
    Integrand,
    break_even,
    integrated,
)
from eqsolve.demand.outputs.variation.preferences import (
    Side,
    Table,
    distribution_of,
    joint_errors,
    utilities_of,
)
from eqsolve.runtime.batching import map_chunks
from eqsolve.runtime.tracing import Module

Mask = Bool[Array, "N U"]
Means = tuple[Each, Codes]  # with each consumer's `Fault`
_LAST_SCORE = 8.0  # of a scalar shock


class After(Module):
    """The utilities after the change, in which a good that a consumer cannot afford has -inf."""

    side: Side
    is_out_of_reach: Mask  # before any money changes hands
    unit: Each  # the sum that is worth about one util to her

    @classmethod
    def of(cls, side: Side) -> "After":
        levels, marginal = stop_gradient(side.marginal_utilities())
        is_usable = jnp.isfinite(levels) & jnp.isfinite(marginal)
        most = marginal.max(1, where=is_usable, initial=0)
        return cls(side, ~(levels > -jnp.inf), 1 / jnp.where(most > 0, most, 1))

    def utilities(self, taken: Each, shocks: Array | None = None) -> Table:
        """They stay NaN where it is a gift that leads out of the domain of utility."""
        found = self.side.utilities(taken, shocks)
        is_too_dear = jnp.isnan(found) & ((taken >= 0)[:, None] | self.is_out_of_reach)
        return jnp.where(is_too_dear, -jnp.inf, found)


def _gain_from_good(after: After, shocks: Array | None, level: Each, good: Array, t: Each) -> Each:
    return after.utilities(t, shocks)[:, good] - level


def _thresholds(after: After, levels: Table, shocks: Table | None) -> Table:
    """The sums t_j at which each good has its old `levels` of utility; -inf stands for none."""
    was_open, is_open = levels > -jnp.inf, after.side.available

    def of_good(good: Array) -> Each:
        wanted = was_open[:, good] & is_open[good]
        gain = Partial(_gain_from_good, after, shocks, jnp.where(wanted, levels[:, good], 0), good)
        return break_even(gain, after.unit, wanted)

    found = map_chunks(of_good, jnp.arange(len(is_open)), max(AT_A_TIME // (8 * levels.size), 1)).T
    return jnp.where(is_open, jnp.where(was_open, found, jnp.inf), -jnp.inf)


def _over_money(
    tail: Callable[[Each, Mask, Array], Each], thresholds: Table, exists: Mask, unit: Each
) -> Means:
    """E[c], given `tail(t, ahead, is_gain)`, which is Pr(c > t) if `is_gain` and else Pr(c < t)."""

    def half(sign: Array) -> Means:
        is_here = exists & ((thresholds > 0) == (sign > 0))
        distances = jnp.where(is_here, sign * thresholds, 0)
        order = jnp.argsort(jnp.where(is_here, stop_gradient(distances), -1), axis=1)
        ranks = jnp.argsort(order, axis=1)

        def probability(distance: Each, panel: Codes) -> tuple[Each, Codes]:
            # Going by ranks gives each good its own jump, even where thresholds are tied.
            is_ahead = (ranks >= panel[:, None]) == (sign > 0)
            return tail(sign * distance, is_ahead & exists, sign > 0), panel

        edges = jnp.take_along_axis(distances, order, 1)
        return integrated(Integrand(probability, unit, True), edges, (~is_here).sum(1))

    (gains, losses), faults = jax.lax.map(half, jnp.array([1.0, -1.0]))
    return gains - losses, faults.max(0)


def with_additive_errors(old: Side, new: Side) -> Means:
    """By the integral of Dagsvik and Karlström, for logit, nested and normal errors."""
    after, levels = After.of(new), old.utilities()
    probabilities, are_same = joint_errors(old, new)

    def tail(taken: Each, is_ahead: Mask, is_gain: Array) -> Each:
        better = jnp.where(is_ahead, after.utilities(taken), levels)
        is_open = better != -jnp.inf
        chances = jax.vmap(probabilities)(jnp.where(is_open, better, 0), is_open)
        found = jnp.where(is_open & (is_ahead == is_gain), chances, 0).sum(1)
        return jnp.where((better < jnp.inf).all(1), found, jnp.nan)

    exists = (levels > -jnp.inf) | new.available
    means, faults = _over_money(tail, _thresholds(after, levels, None), exists, after.unit)
    return means, jnp.where(are_same, faults, Fault.OTHER_ERRORS)


class _ReachesLevel(Separable):
    """The equations U_j(sign_j · x) = v. The sign is −1 for a utility that falls in its shock."""

    utilities: Callable[[Table], Table]
    sign: Table
    level: Each

    def equations(self, x: Table) -> Table:
        return self.utilities(self.sign * x) - self.level[:, None]

    def solved(self, dist: Distribution, guess: Table | None) -> tuple[Table, Table]:
        """The roots x, within the shock's range; and log Pr(U_j ≤ v)."""
        ends, is_rising = dist.grid()[np.array([0, -1])], self.sign > 0
        low, high = (jnp.where(is_rising, ends[k], -ends[1 - k]) for k in (0, 1))
        at_low, at_high = map(stop_gradient(self).equations, (low, high))
        is_inside, middle = (at_low < 0) & (at_high > 0), (low + high) / 2
        least, most = (jnp.where(is_inside, own, middle) for own in (low, high))
        guess = middle if guess is None else guess
        roots = bracketed_roots(self, least, most, guess, hurried=False)
        roots = jnp.where(is_inside, roots, jnp.where(at_low >= 0, low, high))
        logs = jnp.where(at_low >= 0, -jnp.inf, jnp.where(at_high <= 0, 0, jnp.nan))
        return roots, jnp.where(is_inside, dist.log_cdf(self.sign * roots, is_rising), logs)


def with_independent_shocks(old: Side, new: Side) -> Means:
    """The same integral for shocks that are not additive, given the old best utility v.

    Let G⁰_k and G¹_k be the distributions of good k's utility, and π_j the probability that j was
    the best. Each t_j now depends on v, and solves G¹_j(v; t) = G⁰_j(v). Then

        Pr(c ≤ t | v) = Σ_{j not ahead} π_j(v) · Π_{k ahead} G¹_k(v; t) / G⁰_k(v).

    The mean over v uses the panels that give the old shares.
    """
    after, (demand, delta) = After.of(new), old.situation.at()
    dist, panels = distribution_of(demand), demand.shocks.panels  # type: ignore[attr-defined]

    def levels_of(who: Array) -> tuple[Array, ...]:
        utility = Partial(_utility_of, demand, who)
        own = RandomUtilities.of(utility, dist, delta, old.situation.available)
        found = by_panels(own, panels)
        levels = legendre_levels(edges_of(own.table, own.available, panels, dist.may_jump))[0]
        return levels.ravel(), (found.hazards * found.weights).T[:, old.places]

    by_consumer = map_chunks(levels_of, old.who, len(old.who))
    levels, masses = (own.swapaxes(0, 1) for own in by_consumer)
    shape = len(old.who), len(old.places)
    low, high = (jnp.full(shape, dist.grid()[k]) for k in (4, 12))
    rose, rises = (side.utilities(None, high) > side.utilities(None, low) for side in (old, new))
    sign = jnp.where(jnp.where(old.available, rose, rises | after.is_out_of_reach), 1.0, -1.0)
    is_reversed = (old.available & ~after.is_out_of_reach & (rose != rises)).any(1)
    exists = jnp.broadcast_to(old.available | new.available, shape)

    def given(row: tuple[Each, Table]) -> Means:
        level, mass = row[0], jnp.where(old.available, row[1], 0)
        utilities = Partial(Side.utilities, old, None)
        roots, old_logs = _ReachesLevel(utilities, sign, level).solved(dist, None)
        counts = (mass.sum(1) > 1e-14) & jnp.isfinite(old_logs).all(1)
        chances = mass / jnp.where(counts, mass.sum(1), 1)[:, None]

        def tail(taken: Each, is_ahead: Mask, is_gain: Array) -> Each:
            equations = _ReachesLevel(Partial(After.utilities, after, taken), sign, level)
            logs = equations.solved(dist, roots)[1]
            none_beats = jnp.where(is_ahead, logs - old_logs, 0).sum(1)
            ahead, behind = (jnp.where(own, chances, 0).sum(1) for own in (is_ahead, ~is_ahead))
            is_lost = none_beats == -jnp.inf
            none_beats = jnp.where(is_lost, 0, none_beats)
            above = ahead + behind * jnp.where(is_lost, 1, -jnp.expm1(none_beats))
            return jnp.where(is_gain, above, jnp.where(is_lost, 0, behind * jnp.exp(none_beats)))

        targets = jnp.where(old.available, level[:, None], -jnp.inf)
        thresholds = _thresholds(after, targets, sign * roots)
        means, faults = _over_money(tail, thresholds, exists & counts[:, None], after.unit)
        # The highest levels are so unlikely that a failure there changes no digit that is shown.
        faults = jnp.where(mass.sum(1) > 1e-10, faults, Fault.NONE)
        return jnp.where(counts, means * mass.sum(1), 0), faults

    chunk = max(AT_A_TIME // (64 * shape[0] * shape[1]), 1)
    means, faults = map_chunks(given, (levels, masses), chunk)
    return means.sum(0), jnp.where(is_reversed, Fault.OTHER_ERRORS, faults.max(0))


def _utility_of(demand: DemandMap, who: Array, delta: Goods, shock: Goods) -> Goods:
    return utilities_of(demand, delta, who, shock)


def _gain_from_best(after: After, shocks: Each, level: Each, taken: Each) -> Each:
    return after.utilities(taken, shocks).max(1) - level


def with_scalar_shock(old: Side, new: Side, band: Float[Array, "2"], consumers: int) -> Means:
    """With no other error, c solves its equation at each shock, and is integrated over the shock.

    It has a kink wherever her choice changes, before the change or after compensation, and the
    steps close in on each of those. `band` gives the shock's lowest and highest quantile.
    """
    after, dist = After.of(new), distribution_of(old.situation.at()[0])

    def half(sign: Array) -> Means:
        def weighted(distance: Each, _: Codes) -> tuple[Each, Codes]:
            below, above = normal_tails(sign * distance)
            width = band[1] - band[0]
            shocks = dist.quantile(band[0] + width * below, 1 - band[1] + width * above)
            before = old.utilities(None, shocks)
            gain = Partial(_gain_from_best, after, shocks, before.max(1))
            taken = break_even(gain, after.unit, jnp.ones(len(shocks), bool))
            choice = after.utilities(jnp.where(jnp.isinf(taken), 0, taken), shocks).argmax(1)
            taken = jnp.where(jnp.isnan(before).any(1), jnp.nan, taken)
            density = jnp.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi)
            return taken * density, before.argmax(1) * before.shape[1] + choice

        # The errors at the kinks of many consumers cancel, as those of their own nodes do.
        care = (1e-7, 1e-7) if consumers < 64 else (1e-5, 1 / 256)
        edges = jnp.full((len(old.who), 1), _LAST_SCORE)
        return integrated(Integrand(weighted, after.unit, False, *care), edges, 0 * old.who)

    halves, faults = jax.lax.map(half, jnp.array([1.0, -1.0]))
    return halves.sum(0), faults.max(0)

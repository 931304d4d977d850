"""The direct inverse of the shares under one scalar shock.

Number the goods in the order in which they win as the shock rises. With F the shock's distribution,
good r must give way to good r + 1 at the cutoff c_r = F⁻¹(s_1 + … + s_r). So the deltas solve the
chain of ties

    U_r(δ_r, c_r) = U_{r+1}(δ_{r+1}, c_r).

One good's delta is given. Every other good has one tie with its *parent*, the neighbour on the side
of the given good, and that tie determines its delta.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.roots import Separable, last_newton_step, plain_steps, unbracketed_roots
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.distributions import MEDIAN, Distribution
from eqsolve.runtime.arrays import entry
from eqsolve.runtime.control import small_while
from eqsolve.runtime.special.entries import Entries

Parents = Int[Array, "J"]


class _UtilityEquations(Separable):
    """The equations U_j(x_j, shocks_j) = levels_j, for the deltas x."""

    entries: Entries
    delta: Goods
    shocks: Float[Array, "J"]
    levels: Float[Array, "J"]

    def utilities(self, goods: Int[Array, "J"], x: Goods) -> Goods:
        return jax.vmap(self.entries.at, (0, 0, 0, None))(goods, x, self.shocks, self.delta)

    def equations(self, x: Goods) -> Goods:
        return self.utilities(jnp.arange(len(x)), x) - self.levels


def cutoffs(dist: Distribution, shares: Goods) -> Goods:
    """The cutoffs c_r, for shares that are in the order in which the goods win."""
    above = jnp.append(jnp.cumsum(shares[::-1])[::-1][1:], 0)
    return dist.quantile(jnp.cumsum(shares), above)


class Chain(NamedTuple):
    """A market to invert: its utility, its shock's distribution, and its shares."""

    entries: Entries
    dist: Distribution
    target: Goods
    available: Available


def chain_inverse(chain: Chain, delta: Goods, safeguarded: bool) -> Goods:
    """The solution that keeps the first available entry of `delta`.

    If `safeguarded`, every root is bracketed. Otherwise a step may leave the utility's domain, and
    give NaN.
    """
    entries, dist, target, available = chain
    goods, anchor, median = jnp.arange(len(target)), jnp.argmax(available), dist.grid()[MEDIAN]
    # Where all utilities meet, their slopes give the order in which the goods win.
    level = jnp.full_like(delta, entries.at(anchor, delta[anchor], median, delta))
    meeting = _UtilityEquations(entries, delta, level * 0 + median, level)
    if safeguarded:
        met = unbracketed_roots(meeting, delta)
    else:
        reach = jnp.where(available, jnp.inf, 0)
        met = plain_steps(meeting, delta - reach, delta + reach, delta)[0]
    slopes = jax.jvp(lambda e: entries.function(met, e), (median,), (jnp.ones_like(median),))[1]
    order = jnp.argsort(jnp.where(available, slopes, jnp.inf))
    cuts = cutoffs(dist, jnp.where(available, target, 0)[order])
    ranks = jnp.zeros_like(order).at[order].set(goods)
    nearer = ranks - jnp.sign(ranks - ranks[anchor])
    follows = available & (goods != anchor)
    ties = _UtilityEquations(
        entries, delta, jnp.where(follows, cuts[jnp.minimum(ranks, nearer)], median), level
    )
    parents, start = jnp.where(follows, order[nearer], goods), jnp.where(follows, met, delta)
    return _solve_ties(ties, parents, start, safeguarded)


def _solve_ties(
    ties: _UtilityEquations, parents: Parents, start: Goods, safeguarded: bool
) -> Goods:
    """The deltas at which each good ties with its parent. One with no parent stays put.

    A round solves every tie as if the parent's delta were right, and then passes the changes along
    the chain to first order. That converges as Newton's method does, and at worst settles one more
    tie in each round. A good whose tie has no root is NaN.
    """
    follows = parents != jnp.arange(len(start))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        delta, _, _, rounds = carry
        known = entry(delta, parents)
        levels, parent_slopes = jax.jvp(
            lambda x: ties.utilities(parents, x), (known,), (jnp.ones_like(known),)
        )
        equations = _UtilityEquations(ties.entries, ties.delta, ties.shocks, levels)
        if safeguarded:
            guess = jnp.where(jnp.isfinite(equations.equations(delta)), delta, known)
            found = near = unbracketed_roots(equations, guess)
        else:
            guess = near = delta
            found = delta - jnp.divide(*equations.with_slope(delta))
        lost = follows & jnp.isnan(found)
        found = jnp.where(follows, jnp.where(lost, guess, found), delta)
        rates = jnp.where(follows & ~lost, equations.solve_linearized(near, parent_slopes), 0)
        moved = delta + _along_chain(found - delta, rates, parents)
        going = jnp.abs(found - delta) > last_newton_step(delta)
        return jnp.where(jnp.isfinite(moved), moved, found), lost, going.any(), rounds + 1

    def unsettled(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        return carry[2] & (carry[3] <= 2 * len(start))

    begin: tuple[Array, ...] = jnp.nan_to_num(start), follows, jnp.array(True), jnp.array(0)
    return small_while(unsettled, improve, begin, lambda end: jnp.where(end[1], jnp.nan, end[0]))


def _along_chain(changes: Goods, rates: Goods, parents: Parents) -> Goods:
    """The x with `x = changes + rates * x[parents]`, by pointer jumping.

    Each round substitutes the equation into itself, which doubles the distance to the parent. So
    log₂ J rounds suffice.
    """

    def double(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        changes, rates, parents = carry
        further = [entry(own, parents) for own in carry]
        return changes + rates * further[0], rates * further[1], further[2]

    return jax.lax.fori_loop(0, len(parents).bit_length(), double, (changes, rates, parents))[0]

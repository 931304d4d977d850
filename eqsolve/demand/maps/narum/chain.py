"""The inverse under one scalar shock: shares fix where neighbours cross, and so link the deltas."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.roots import Separable, last_newton_step, plain_steps, unbracketed_roots
from eqsolve.demand.maps.base import Available, Goods
from eqsolve.demand.maps.distributions import Distribution
from eqsolve.runtime.arrays import entry
from eqsolve.runtime.control import small_while
from eqsolve.runtime.special.entries import Entries

Parents = Int[Array, "J"]


class _Attains(Separable):
    """The deltas at which the goods reach given utilities, each at its own shock."""

    entries: Entries
    delta: Goods
    shocks: Float[Array, "J"]
    levels: Float[Array, "J"]

    def utilities(self, goods: Int[Array, "J"], x: Goods) -> Goods:
        return jax.vmap(self.entries.at, (0, 0, 0, None))(goods, x, self.shocks, self.delta)

    def equations(self, x: Goods) -> Goods:
        return self.utilities(jnp.arange(len(x)), x) - self.levels


def cuts_between(dist: Distribution, shares: Goods) -> Goods:
    """The shock at which each of these shares, in the order in which they are won, ends."""
    above = jnp.append(jnp.cumsum(shares[::-1])[::-1][1:], 0)
    return dist.quantile(jnp.cumsum(shares), above)


class Chain(NamedTuple):
    entries: Entries
    dist: Distribution
    target: Goods
    available: Available


def chain_inverse(chain: Chain, delta: Goods, carefully: bool) -> Goods:
    """The solution that keeps the first available entry of `delta`.

    Unless it is found `carefully`, nothing keeps Newton's steps inside the utility's domain.
    """
    entries, dist, target, available = chain
    goods, anchor, median = jnp.arange(len(target)), jnp.argmax(available), dist.grid()[8]
    # Where all utilities meet, their slopes give the order in which the goods win.
    level = jnp.full_like(delta, entries.at(anchor, delta[anchor], median, delta))
    meeting = _Attains(entries, delta, level * 0 + median, level)
    if carefully:
        met = unbracketed_roots(meeting, delta)
    else:
        reach = jnp.where(available, jnp.inf, 0)
        met = plain_steps(meeting, delta - reach, delta + reach, delta)[0]
    slopes = jax.jvp(lambda e: entries.function(met, e), (median,), (jnp.ones_like(median),))[1]
    order = jnp.argsort(jnp.where(available, slopes, jnp.inf))
    cuts = cuts_between(dist, jnp.where(available, target, 0)[order])
    ranks = jnp.zeros_like(order).at[order].set(goods)
    nearer = ranks - jnp.sign(ranks - ranks[anchor])
    follows = available & (goods != anchor)
    links = _Attains(
        entries, delta, jnp.where(follows, cuts[jnp.minimum(ranks, nearer)], median), level
    )
    parents, start = jnp.where(follows, order[nearer], goods), jnp.where(follows, met, delta)
    return _followed(links, parents, start, carefully)


def _followed(links: _Attains, parents: Parents, start: Goods, carefully: bool) -> Goods:
    """Each good ties with its parent; one that is its own parent stays where it starts.

    A round solves every link as if its parent were right, and passes the changes down the chain.
    That converges as Newton's method does, and at worst settles one more link each time.
    """
    follows = parents != jnp.arange(len(start))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        delta, _, _, rounds = carry
        known = entry(delta, parents)
        levels, pushes = jax.jvp(
            lambda x: links.utilities(parents, x), (known,), (jnp.ones_like(known),)
        )
        equations = _Attains(links.entries, links.delta, links.shocks, levels)
        if carefully:
            guess = jnp.where(jnp.isfinite(equations.equations(delta)), delta, known)
            found = near = unbracketed_roots(equations, guess)
        else:
            guess = near = delta
            found = delta - jnp.divide(*equations.with_slope(delta))
        lost = follows & jnp.isnan(found)
        found = jnp.where(follows, jnp.where(lost, guess, found), delta)
        rates = jnp.where(follows & ~lost, equations.solve_linearized(near, pushes), 0)
        moved = delta + _passed_down(found - delta, rates, parents)
        going = jnp.abs(found - delta) > last_newton_step(delta)
        return jnp.where(jnp.isfinite(moved), moved, found), lost, going.any(), rounds + 1

    def unsettled(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        return carry[2] & (carry[3] <= 2 * len(start))

    begin: tuple[Array, ...] = jnp.nan_to_num(start), follows, jnp.array(True), jnp.array(0)
    return small_while(unsettled, improve, begin, lambda end: jnp.where(end[1], jnp.nan, end[0]))


def _passed_down(changes: Goods, rates: Goods, parents: Parents) -> Goods:
    """The x with `x = changes + rates * x[parents]`, by links that double in length."""

    def double(_: Array, links: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        changes, rates, parents = links
        further = [entry(own, parents) for own in links]
        return changes + rates * further[0], rates * further[1], further[2]

    return jax.lax.fori_loop(0, len(parents).bit_length(), double, (changes, rates, parents))[0]

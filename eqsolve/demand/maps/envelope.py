"""The upper envelope of J lines, at I nodes at once.

At node i, line j is a_ji + b_j t as a function of a taste t. The slopes b are the same at every
node, so one sort puts the lines in order of slope at all of them. Line j *starts* where it has
overtaken all the flatter lines,

    start_ji = max over k < j of (a_ki − a_ji) / (b_j − b_k).

It is *visible*, which means on top for some t, if every steeper line starts later. The starts come
from comparing all pairs of lines or, among many lines, from a stack in time linear in J.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.demand.maps.distributions import Distribution
from eqsolve.runtime.arrays import item, with_item
from eqsolve.runtime.control import select, small_map, small_scan
from eqsolve.runtime.special.rules import LastingRule

ByLine = Float[Array, "J I"]
Lines = Int[Array, "J I"]
FAR = 1e15  # stands for an infinite taste
_MOST_FOR_PAIRS = 320  # lines; for more, the stack takes less time than comparing all pairs
_UNROLLED = 4  # lines that one turn of a very short loop takes
_BLOCK = 12  # flatter lines that one pass compares


class Envelope(NamedTuple):
    """Lines in order of slope, with their starts, and which of them are visible.

    The `heights` are the intercepts a. The starts have no derivatives; `differentiable_starts` adds
    them.
    """

    heights: ByLine
    slopes: Float[Array, "J"]
    starts: ByLine
    visible: Bool[Array, "J I"]

    @classmethod
    def of(cls, heights: ByLine, slopes: Float[Array, "J"], present: Bool[Array, "J"]) -> Self:
        """The envelope of the `present` lines, which come first, with strictly rising slopes."""
        method = _by_pairs if len(slopes) <= _MOST_FOR_PAIRS else _by_stack
        starts = method(*jax.lax.stop_gradient((heights, slopes)), present)

        def look_back(earliest: Array, start: Array) -> tuple[Array, Array]:
            return jnp.where(start < earliest, start, earliest), start < earliest

        _, visible = jax.lax.scan(look_back, jnp.full_like(starts[0], FAR), starts, reverse=True)
        return cls(heights, slopes, starts, visible | (_lines(slopes) == 0)[:, None])

    def nearest(self, values: Any, none: Any, steeper: bool) -> Any:
        """For each line and node, the `values` of the nearest visible line that is steeper.

        With `steeper=False` it is the nearest flatter one. Where there is no such line, the result
        is `none`.
        """

        def carry(last: Any, row: tuple[Array, Any]) -> tuple[Any, Any]:
            return select(row[0], row[1], last), last

        nodes = self.visible.shape[1]
        start = jax.tree.map(lambda own, fill: jnp.full(nodes, fill, own.dtype), values, none)
        return jax.lax.scan(carry, start, (self.visible, values), reverse=steeper)[1]

    def beneath(self) -> Lines:
        """For each line and node, the nearest flatter line that is visible, or −1."""
        return self.nearest(_lines(self.slopes), -1, steeper=False)

    def intervals(self) -> tuple[ByLine, ByLine]:
        """The lowest and the highest taste at which each line is on top.

        For a hidden line, both are the taste at which it comes closest to the envelope.
        """
        high = self.nearest(self.starts, FAR, steeper=True)
        return jnp.where(self.visible, self.starts, high), high


@LastingRule
def differentiable_starts(envelope: Envelope) -> ByLine:
    """The starts, each visible one with the derivative of the crossing that gives it."""
    return envelope.starts


@differentiable_starts.defjvp
def _starts_jvp(primals: tuple[Envelope], tangents: tuple[Envelope]) -> tuple[ByLine, ByLine]:
    (envelope,), (change,) = primals, tangents
    is_crossing = envelope.visible & (envelope.starts > -FAR)

    def crossings(heights: ByLine, slopes: Array) -> ByLine:
        height, slope = envelope.nearest((heights, slopes), (0, 0), steeper=False)
        return jnp.where(is_crossing, height - heights, 0) / jnp.where(
            is_crossing, slopes[:, None] - slope, 1
        )

    return differentiable_starts(envelope), jax.jvp(crossings, envelope[:2], change[:2])[1]


def _lines(slopes: Array) -> Int[Array, "J"]:
    return jnp.arange(len(slopes), dtype=jnp.int32)


def _larger(first: Array, second: Array) -> Array:
    """The larger of two numbers, or the first if the second is NaN."""
    return jnp.where(second > first, second, first)


def _by_pairs(heights: ByLine, slopes: Array, present: Array) -> ByLine:
    """The starts, from the crossings of every line with every flatter one."""
    gains = slopes[:, None] - slopes
    rates = jnp.where(jnp.tri(len(slopes), k=-1, dtype=bool), 1 / gains, jnp.nan)

    def starts_of(first: int, last: int) -> ByLine:
        own, blocks = heights[first:last], max(-(-(last - 1) // _BLOCK), 1)
        size = max(-(-(last - 1) // blocks), 1)

        def compare(block: Array, starts: ByLine) -> ByLine:
            rivals = jax.lax.dynamic_slice_in_dim(heights, block * size, size)
            columns = jax.lax.dynamic_slice_in_dim(rates[first:last].T, block * size, size)
            crossings = ((rival - own) * rate[:, None] for rival, rate in zip(rivals, columns))
            return functools.reduce(_larger, crossings, starts)

        floor = jnp.where(present[first:last, None], jnp.full_like(own, -FAR), jnp.inf)
        return jax.lax.fori_loop(0, blocks, compare, floor)

    # A line meets only flatter ones, so splitting the lines into bands skips most other pairs.
    bands = min(-(-len(slopes) // (2 * _BLOCK)), 4)
    cuts = [len(slopes) * band // bands for band in range(bands + 1)]
    return jnp.concatenate([starts_of(*band) for band in itertools.pairwise(cuts)])


def _by_stack(heights: ByLine, slopes: Array, present: Array) -> ByLine:
    """The starts, from a stack of the visible lines at each node."""

    def starts(heights: Array) -> Array:
        return jnp.fmax(_monotone_chain(heights, slopes, present)[0], -FAR)

    found = small_map(starts, heights, axis=1)
    return jnp.where(present[:, None], found, jnp.inf)


def _monotone_chain(heights: Array, slopes: Array, present: Array) -> tuple[Array, Int[Array, "J"]]:
    """At one node, each line's start, and the flatter line that it overtakes there.

    This is Andrew's (1979) monotone chain. Each line in turn pops from a stack the lines that it
    overtakes before they start, and is then pushed. The first line starts at NaN, so that it is
    never popped. A line that is not a candidate starts at infinity.
    """
    lines, count = _candidates(jnp.where(present, heights, -jnp.inf))

    def push(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (starts, beneath), line = carry, item(lines, turn)

        def lead_and_gain(rival: Array) -> tuple[Array, Array]:
            lead = item(heights, rival) - item(heights, line)
            return lead, item(slopes, line) - item(slopes, rival)

        def is_covered(rival: Array) -> Array:
            lead, gain = lead_and_gain(rival)
            return lead <= gain * item(starts, rival)

        below = functools.partial(item, beneath)
        rival = jax.lax.while_loop(is_covered, below, item(lines, turn - 1))
        lead, gain = lead_and_gain(rival)
        return with_item(starts, line, lead / gain), with_item(beneath, line, rival)

    empty = with_item(jnp.full_like(heights, jnp.inf), 0, jnp.array(jnp.nan, heights.dtype))
    return jax.lax.fori_loop(1, count, push, (empty, jnp.zeros(len(heights), int)))


def _candidates(heights: Array) -> tuple[Int[Array, "J"], Array]:
    """The lines that could be visible at one node, and their number.

    A line that is below both a flatter and a steeper line at t = 0 is below one of them at every t.
    Dropping those lines first leaves the stack far fewer.
    """

    def rise(best: Array, height: Array) -> tuple[Array, Array]:
        return _larger(best, height), best

    lowest = jnp.full_like(heights[0], -jnp.inf)
    steeper = jax.lax.scan(rise, lowest, heights, reverse=True, unroll=_UNROLLED)[1]

    def keep(line: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (lines, count, flatter), height = carry, item(heights, line)
        is_kept = ((height >= flatter) | (height >= item(steeper, line))) & (height > lowest)
        return with_item(lines, count, line), count + is_kept, _larger(flatter, height)

    none: tuple[Array, ...] = jnp.zeros(len(heights), int), jnp.array(0), lowest
    return jax.lax.fori_loop(0, len(heights), keep, none, unroll=_UNROLLED)[:2]


def walked(
    lines: Callable[[Array], Array], slopes: Array, present: Array, dist: Distribution, rule: Any
) -> tuple[Array, Float[Array, "J J"]]:
    """Each line's mass, and the density where it overtakes each other, summed over the nodes.

    It visits only the visible lines, one number at a time. `lines` gives their heights at a node,
    and `rule` is the nodes and their weights.
    """
    size, steepest = len(slopes), present.sum() - 1

    def add(array: Array, index: Array | int, value: Array) -> Array:
        return with_item(array, index, item(array, index) + value)

    def at_node(totals: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
        node, weight = row
        starts, beneath = _monotone_chain(lines(node), slopes, present)

        def descend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            line, last_below, last_above, masses, flows = carry
            start, rival = jnp.clip(item(starts, line), -FAR, FAR), item(beneath, line)
            below, above = dist.tails(start)
            mass = jnp.where(below < 0.5, last_below - below, above - last_above)
            flows = add(flows, line * size + rival, weight * dist.density(start))
            return rival, below, above, add(masses, line, weight * mass), flows

        start: tuple[Array, ...] = steepest, jnp.ones_like(weight), jnp.zeros_like(weight), *totals
        _, below, _, masses, flows = jax.lax.while_loop(lambda carry: carry[0] > 0, descend, start)
        return (add(masses, 0, weight * below), flows), None

    empty = jnp.zeros_like(slopes), jnp.zeros(size * size, slopes.dtype)
    masses, flows = small_scan(at_node, empty, rule)[0]
    return masses, flows.reshape(size, size)

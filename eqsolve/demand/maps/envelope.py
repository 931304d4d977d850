"""The upper envelope of lines, at many nodes at once.

The slopes are the same at every node, so one sort serves them all. A line starts where it has
overtaken all the flatter ones, and it shows if every steeper one starts later. The starts come
from comparing all pairs or, among many lines, from a stack, in time linear in the lines.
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

Table = Float[Array, "J I"]
Lines = Int[Array, "J I"]
FAR = 1e15
_MOST_FOR_PAIRS = 320  # lines; up to here, vectorised pairs beat the scattered reads of a stack
_UNROLLED = 4  # turns of a loop whose own bookkeeping would outweigh one
_BLOCK = 12  # flatter lines that one pass compares


class Envelope(NamedTuple):
    """Lines in order of slope. Which ones show is found without derivatives, and needs none."""

    heights: Table
    slopes: Float[Array, "J"]
    starts: Table
    visible: Bool[Array, "J I"]

    @classmethod
    def of(cls, heights: Table, slopes: Float[Array, "J"], present: Bool[Array, "J"]) -> Self:
        """The lines that are `present` come first, with slopes that increase strictly."""
        method = _by_pairs if len(slopes) <= _MOST_FOR_PAIRS else _by_stack
        starts = method(*jax.lax.stop_gradient((heights, slopes)), present)

        def look_back(earliest: Array, start: Array) -> tuple[Array, Array]:
            return jnp.where(start < earliest, start, earliest), start < earliest

        _, visible = jax.lax.scan(look_back, jnp.full_like(starts[0], FAR), starts, reverse=True)
        return cls(heights, slopes, starts, visible | (_lines(slopes) == 0)[:, None])

    def nearest(self, values: Any, none: Any, steeper: bool) -> Any:
        """For each line, the values of the nearest visible one on that side.

        They are carried along the lines, which unlike reading them by index is vectorised.
        """

        def carry(last: Any, row: tuple[Array, Any]) -> tuple[Any, Any]:
            return select(row[0], row[1], last), last

        nodes = self.visible.shape[1]
        start = jax.tree.map(lambda own, fill: jnp.full(nodes, fill, own.dtype), values, none)
        return jax.lax.scan(carry, start, (self.visible, values), reverse=steeper)[1]

    def beneath(self) -> Lines:
        """The nearest flatter line that shows; -1 where there is none."""
        return self.nearest(_lines(self.slopes), -1, steeper=False)

    def intervals(self) -> tuple[Table, Table]:
        """Where each line is on top. For a hidden one, both ends are where it comes nearest."""
        high = self.nearest(self.starts, FAR, steeper=True)
        return jnp.where(self.visible, self.starts, high), high


@LastingRule
def moving_starts(envelope: Envelope) -> Table:
    """`starts`, with the derivatives of those of the visible lines."""
    return envelope.starts


@moving_starts.defjvp
def _starts_jvp(primals: tuple[Envelope], tangents: tuple[Envelope]) -> tuple[Table, Table]:
    (envelope,), (change,) = primals, tangents
    moves = envelope.visible & (envelope.starts > -FAR)

    def crossings(heights: Table, slopes: Array) -> Table:
        height, slope = envelope.nearest((heights, slopes), (0, 0), steeper=False)
        return jnp.where(moves, height - heights, 0) / jnp.where(moves, slopes[:, None] - slope, 1)

    return moving_starts(envelope), jax.jvp(crossings, envelope[:2], change[:2])[1]


def _lines(slopes: Array) -> Int[Array, "J"]:
    return jnp.arange(len(slopes), dtype=jnp.int32)


def _later(first: Array, second: Array) -> Array:
    return jnp.where(second > first, second, first)  # one instruction, and a NaN second is ignored


def _by_pairs(heights: Table, slopes: Array, present: Array) -> Table:
    gains = slopes[:, None] - slopes
    rates = jnp.where(jnp.tri(len(slopes), k=-1, dtype=bool), 1 / gains, jnp.nan)

    def starts_of(first: int, last: int) -> Table:
        own, blocks = heights[first:last], max(-(-(last - 1) // _BLOCK), 1)
        size = max(-(-(last - 1) // blocks), 1)

        def compare(block: Array, starts: Table) -> Table:
            rivals = jax.lax.dynamic_slice_in_dim(heights, block * size, size)
            columns = jax.lax.dynamic_slice_in_dim(rates[first:last].T, block * size, size)
            crossings = ((rival - own) * rate[:, None] for rival, rate in zip(rivals, columns))
            return functools.reduce(_later, crossings, starts)

        floor = jnp.where(present[first:last, None], jnp.full_like(own, -FAR), jnp.inf)
        return jax.lax.fori_loop(0, blocks, compare, floor)

    # The flatter lines have fewer to overtake, so a few bands skip most of the idle pairs.
    bands = min(-(-len(slopes) // (2 * _BLOCK)), 4)
    cuts = [len(slopes) * band // bands for band in range(bands + 1)]
    return jnp.concatenate([starts_of(*band) for band in itertools.pairwise(cuts)])


def _by_stack(heights: Table, slopes: Array, present: Array) -> Table:
    def starts(heights: Array) -> Array:
        return jnp.fmax(stacked(heights, slopes, present)[0], -FAR)

    found = small_map(starts, heights, axis=1)
    return jnp.where(present[:, None], found, jnp.inf)


def stacked(heights: Array, slopes: Array, present: Array) -> tuple[Array, Int[Array, "J"]]:
    """At one node, where each line overtakes the flatter ones, and which it overtakes last.

    Each line is pushed once, and popped at most once (Andrew's monotone chain). The first starts
    at NaN, so that it is never popped, and one that is ruled out beforehand starts at infinity.
    """
    lines, count = _contenders(jnp.where(present, heights, -jnp.inf))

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


def _contenders(heights: Array) -> tuple[Int[Array, "J"], Array]:
    """The lines that are not below both a flatter and a steeper one at zero, and their number.

    The others never show. Dropping them takes no branch, whereas the stack's cannot be predicted.
    """

    def rise(best: Array, height: Array) -> tuple[Array, Array]:
        return _later(best, height), best

    lowest = jnp.full_like(heights[0], -jnp.inf)
    steeper = jax.lax.scan(rise, lowest, heights, reverse=True, unroll=_UNROLLED)[1]

    def keep(line: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (lines, count, flatter), height = carry, item(heights, line)
        is_kept = ((height >= flatter) | (height >= item(steeper, line))) & (height > lowest)
        return with_item(lines, count, line), count + is_kept, _later(flatter, height)

    none: tuple[Array, ...] = jnp.zeros(len(heights), int), jnp.array(0), lowest
    return jax.lax.fori_loop(0, len(heights), keep, none, unroll=_UNROLLED)[:2]


def walked(
    lines: Callable[[Array], Array], slopes: Array, present: Array, dist: Distribution, rule: Any
) -> tuple[Array, Float[Array, "J J"]]:
    """Each line's mass, and the density where it overtakes each other, summed over the nodes.

    It visits only the lines that show, one number at a time, and so needs `runs_natively`.
    `lines` gives their heights at a node, and `rule` is the nodes and their weights.
    """
    size, steepest = len(slopes), present.sum() - 1

    def add(array: Array, index: Array | int, value: Array) -> Array:
        return with_item(array, index, item(array, index) + value)

    def at_node(totals: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
        node, weight = row
        starts, beneath = stacked(lines(node), slopes, present)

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

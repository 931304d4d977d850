"""The upper envelope of lines, at many nodes at once.

The slopes are the same at every node, so one sort serves them all. A line starts where it has
overtaken all the flatter ones, and it shows if every steeper one starts later. The starts come
from comparing all pairs or, among many lines, from a stack, in time linear in the lines.
"""

import functools
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.runtime.arrays import entry
from eqsolve.runtime.control import select, while_any

Table = Float[Array, "J I"]
Lines = Int[Array, "J I"]
FAR = 1e15
_MOST_FOR_PAIRS = 320  # lines; up to here, vectorised pairs beat the scattered reads of a stack
_BLOCK = 12  # flatter lines that one pass compares


def of_lines(table: Array, lines: Array) -> Array:
    """At each node, the table's entry for the given line; that of line 0 for -1."""
    nodes = table.shape[1]
    return entry(
        table.ravel(), jnp.maximum(lines, 0) * nodes + jnp.arange(nodes, dtype=lines.dtype)
    )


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

    def neighbours(self, steeper: bool) -> Lines:
        """-1 where there is none."""
        return self.nearest(_lines(self.slopes), -1, steeper)

    def gain(self, rivals: Lines) -> Table:
        """Each line's slope less its rival's, or 1 where it has none."""
        gain = self.slopes[:, None] - entry(self.slopes, jnp.maximum(rivals, 0))
        return jnp.where((rivals >= 0) & (gain != 0), gain, 1)

    def intervals(self) -> tuple[Table, Table]:
        """Where each line is on top. For a hidden one, both ends are where it comes nearest."""
        high = self.nearest(self.starts, FAR, steeper=True)
        return jnp.where(self.visible, self.starts, high), high


@jax.custom_jvp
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
    """Each line is pushed once, and popped at most once (Andrew's monotone chain)."""

    def push(line: Array, carry: tuple[Table, Lines]) -> tuple[Table, Lines]:
        starts, beneath = carry

        def pop(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rival = state[0]
            lead = of_lines(heights, rival) - heights[line]
            crossing = lead / (slopes[line] - entry(slopes, rival))
            covered = present[line] & (rival > 0) & (crossing <= of_lines(starts, rival))
            return jnp.where(covered, of_lines(beneath, rival), rival), crossing, covered.any()

        top = jnp.full_like(beneath[0], line - 1)
        start: tuple[Array, ...] = top, heights[0], jnp.array(True)
        rival, crossing, _ = while_any(lambda state: state[2], pop, start)
        crossing = jnp.where(present[line], jnp.maximum(crossing, -FAR), jnp.inf)
        return starts.at[line].set(crossing), beneath.at[line].set(rival)

    empty = jnp.full_like(heights, -FAR), jnp.full(heights.shape, -1, jnp.int32)
    return jax.lax.fori_loop(1, len(slopes), push, empty)[0]

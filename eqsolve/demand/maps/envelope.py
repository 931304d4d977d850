"""The upper envelope of lines, at many nodes at once and in time linear in the lines.

The slopes are the same at every node, so one sort serves them all, and each line is then pushed on
a stack once and popped at most once (Andrew's monotone chain).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.runtime.control import while_any

Table = Float[Array, "J I"]
Lines = Int[Array, "J I"]
FAR = 1e15


def _at(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def of_lines(table: Array, lines: Array) -> Array:
    """At each node, the table's entry for the given line; that of line 0 for -1."""
    nodes = table.shape[1]
    return _at(table.ravel(), jnp.maximum(lines, 0) * nodes + jnp.arange(nodes, dtype=lines.dtype))


class Envelope(NamedTuple):
    """Lines in order of slope. Which ones show is found without derivatives, and needs none."""

    heights: Table
    slopes: Float[Array, "J"]
    visible: Bool[Array, "J I"]
    flatter: Lines  # the nearest visible line on that side, or -1
    steeper: Lines

    @classmethod
    def of(cls, heights: Table, slopes: Float[Array, "J"], present: Bool[Array, "J"]) -> Self:
        """The lines that are `present` come first, with slopes that increase strictly."""
        top, beneath = _stacked(*jax.lax.stop_gradient((heights, slopes)), present)

        def unstack(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (cursor, last), (line, under) = carry, row
            visible = cursor == line
            cursor = jnp.where(visible, under, cursor)
            return (cursor, jnp.where(visible, line, last)), (visible, cursor, last)

        rows = jnp.arange(len(slopes), dtype=top.dtype), beneath
        _, found = jax.lax.scan(unstack, (top, jnp.full_like(top, -1)), rows, reverse=True)
        return cls(heights, slopes, *found)

    def gain(self, rivals: Lines) -> Table:
        """Each line's slope less its rival's, or 1 where it has none."""
        gain = self.slopes[:, None] - _at(self.slopes, jnp.maximum(rivals, 0))
        return jnp.where((rivals >= 0) & (gain != 0), gain, 1)

    def intervals(self) -> tuple[Table, Table]:
        """Where each line is on top. For a hidden one, both ends are where it comes nearest."""
        lead = of_lines(self.heights, self.flatter) - self.heights
        low = jnp.where(self.flatter >= 0, lead / self.gain(self.flatter), -FAR)
        high = jnp.where(self.steeper >= 0, of_lines(low, self.steeper), FAR)
        return jnp.where(self.visible, low, high), high


def _stacked(heights: Table, slopes: Array, present: Array) -> tuple[Int[Array, "I"], Lines]:
    """The line on top of each stack at the end, and the one that each line was pushed on."""

    def push(line: Array, carry: tuple[Array, Table, Lines]) -> tuple[Array, Table, Lines]:
        top, starts, beneath = carry

        def pop(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rival = state[0]
            crossing = (of_lines(heights, rival) - heights[line]) / (
                slopes[line] - _at(slopes, rival)
            )
            covered = present[line] & (rival > 0) & (crossing <= of_lines(starts, rival))
            return jnp.where(covered, of_lines(beneath, rival), rival), crossing, covered.any()

        start: tuple[Array, ...] = top, heights[0], jnp.array(True)
        rival, crossing, _ = while_any(lambda state: state[2], pop, start)
        top = jnp.where(present[line], line.astype(top.dtype), top)
        return top, starts.at[line].set(crossing), beneath.at[line].set(rival)

    beneath = jnp.full(heights.shape, -1, jnp.int32)
    start = jnp.zeros_like(beneath[0]), jnp.zeros_like(heights), beneath
    top, _, beneath = jax.lax.fori_loop(1, len(slopes), push, start)
    return top, beneath

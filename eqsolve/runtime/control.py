"""Branches that stay cheap under `vmap`, and loops over small arrays.

Each `small_` loop computes what the JAX loop of the same name computes, and is differentiated as
that loop is. By choosing one, the caller says that the arrays of a turn are those of one market or
one node, and so fit in a processor's cache. Where it pays, the loop is then compiled as a single
function and run for one item of a batch at a time (see `natively`). Elsewhere it is JAX's own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqsolve.runtime.arrays import with_item
from eqsolve.runtime.batching import for_each_market, map_needed, repeat_last, rows_of
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.compilation.stragglers import dropping_finished, in_any_market
from eqsolve.runtime.policy import is_one_cpu, rare_items_at_once

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])


def when(needed: Bool[Array, ""], update: Callable[[State], State], state: State) -> State:
    """`update(state)` if needed, else `state`.

    Under `vmap` a plain `cond` always runs both branches, whereas this is skipped unless some
    market of the batch needs it.
    """
    return jax.lax.cond(
        in_any_market(needed), lambda old: select(needed, update(old), old), lambda old: old, state
    )


def while_any(
    going: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    """A loop that under `vmap` steps all markets until none is going.

    It saves `while_loop`'s masking of the whole state, so `step` must keep a finished result.
    """
    return jax.lax.while_loop(lambda state: in_any_market(going(state)), step, state)


def while_uneven(
    going: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    """`while_any`, for a loop in which some markets take far more steps than most.

    One CPU takes the markets in small chunks, which the slowest cannot hold up for long. Elsewhere
    the batches are large, and the markets that have finished are dropped from them.
    """
    return (while_any if is_one_cpu() else dropping_finished)(going, step, state)


def rarely(
    needed: Bool[Array, ""], update: Callable[[Any, State], State], operand: Any, state: State
) -> State:
    """`when` for slow work: under `vmap` only the markets that need it run it, a few at a time.

    `update` must not close over arrays; they go in `operand`.
    """

    @jax.custom_batching.custom_vmap
    def single(needed: Bool[Array, ""], operand: Any, state: State) -> State:
        return jax.lax.cond(needed, update, lambda _, state: state, operand, state)

    @single.def_vmap
    def in_a_batch(size: int, batched: list[Any], needed: Array, operand: Any, state: State) -> Any:
        needed, state = for_each_market((needed, state), (batched[0], batched[2]), size)
        everywhere = jax.tree.map(lambda _: True, state)
        if not size:
            return state, everywhere

        def of_row(row: Array) -> State:
            return update(*rows_of((operand, state), (batched[1], everywhere), row))

        return map_needed(of_row, needed, state, min(rare_items_at_once(), size)), everywhere

    return single(needed, operand, state)


def select(condition: Bool[Array, ""], chosen: State, otherwise: State) -> State:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)


def _whole(state: State) -> State:
    return state


def small_call(function: Callable[..., State], *args: Any) -> State:
    """`function(*args)`, for a function that is mostly short loops over one market's arrays."""
    return natively(function, *args)


def small_while(
    going: Callable[[State], Bool[Array, ""]],
    step: Callable[[State], State],
    state: State,
    result: Callable[[State], Any] = _whole,
) -> Any:
    """`result(jax.lax.while_loop(going, step, state))`. Only the result is written out."""
    return natively(lambda: result(jax.lax.while_loop(going, step, state)))


def small_while_uneven(
    going: Callable[[State], Bool[Array, ""]],
    step: Callable[[State], State],
    state: State,
    result: Callable[[State], Any] = _whole,
) -> Any:
    """`result(while_uneven(going, step, state))`, so `step` must keep a finished result."""
    return natively(lambda: result(while_uneven(going, step, state)))


def small_fori(
    lower: Array | int, upper: Array | int, step: Callable[[Array, State], State], state: State
) -> State:
    """`jax.lax.fori_loop(lower, upper, step, state)`."""
    return natively(lambda: jax.lax.fori_loop(lower, upper, step, state))


def small_scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, rows: Any, reverse: bool = False
) -> tuple[State, Any]:
    """`jax.lax.scan(step, state, rows, reverse=reverse)`."""
    return natively(lambda: jax.lax.scan(step, state, rows, reverse=reverse))


def small_map(function: Callable[..., Any], *items: Any, axis: int = 0) -> Any:
    """`jax.vmap(function, axis, axis)(*items)`, for independent items that each run loops."""
    return jax.vmap(lambda *one: natively(function, *one), axis, axis)(*items)


def serially_or_at_once(serial: Function, vectorised: Function) -> Function:
    """The quicker of two functions that give the same values.

    The `serial` one does far less work, but one number at a time in `small_` loops. It wins only
    where those loops are compiled whole.
    """
    return serial if runs_natively() else vectorised


def with_row(rows: Array, index: Array, row: Array) -> Array:
    """A table with one row replaced, inside a loop that goes on to multiply by the table."""
    # In a call of its own, XLA cannot fuse the update into the products, where it is slow.
    return natively(with_item, rows, index, row)


def in_pieces(term: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """The sum of `term(piece)` over pieces of about `size` rows.

    `rows` is a tuple of arrays with one entry for each row, of which the last holds the rows'
    weights. `term` must give zero for a row of weight zero, since such rows fill up the last piece.
    Derivatives compute each piece again, so that their memory is that of one piece too.
    """
    *others, weights = rows
    pieces = -(-len(weights) // max(size, 1))
    if pieces == 1:
        return term(rows)
    extra = -len(weights) % pieces
    others = jax.tree.map(lambda own: repeat_last(own, len(weights) + extra), others)
    padded = *others, jnp.pad(weights, (0, extra))
    stacked = jax.tree.map(
        lambda own: own.reshape(pieces, len(own) // pieces, *own.shape[1:]), padded
    )
    term = jax.checkpoint(term, prevent_cse=False)
    shapes = jax.eval_shape(term, jax.tree.map(lambda own: own[0], stacked))

    def add(total: Any, piece: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, term(piece)), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), stacked)[0]

"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

State = TypeVar("State")


@jax.custom_batching.custom_vmap
def _in_any_market(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_in_any_market.def_vmap
def _in_any_market_vmap(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_market(flags.any()), False


def when(needed: Bool[Array, ""], update: Callable[[State], State], state: State) -> State:
    """`update(state)` if needed, else `state`.

    Under `vmap` a plain `cond` always runs both branches, whereas this is skipped unless some
    market of the batch needs it.
    """
    return jax.lax.cond(
        _in_any_market(needed), lambda old: select(needed, update(old), old), lambda old: old, state
    )


def while_any(
    going: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    """A loop that under `vmap` steps all markets until none is going.

    It saves `while_loop`'s masking of the whole state, so `step` must keep a finished result.
    """
    return jax.lax.while_loop(lambda state: _in_any_market(going(state)), step, state)


def one_by_one(
    needed: Bool[Array, ""], update: Callable[[Any, State], State], operand: Any, state: State
) -> State:
    """`when` for slow work: under `vmap` only the markets that need it run it, in turn.

    `update` must not close over arrays; they go in `operand`.
    """

    @jax.custom_batching.sequential_vmap
    def single(needed: Bool[Array, ""], operand: Any, state: State) -> State:
        return jax.lax.cond(needed, update, lambda _, state: state, operand, state)

    return when(needed, lambda state: single(needed, operand, state), state)


def select(condition: Bool[Array, ""], chosen: State, otherwise: State) -> State:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)

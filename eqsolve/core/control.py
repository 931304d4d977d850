"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

State = TypeVar("State")


def when(needed: Bool[Array, ""], update: Callable[[State], State], state: State) -> State:
    """`update(state)` if needed, else `state`.

    Under `vmap` a `cond` runs both branches, whereas this loop of at most one trip is skipped
    unless some market of the batch needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (needed, state)
    )[1]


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

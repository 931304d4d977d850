"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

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


def select(condition: Bool[Array, ""], chosen: State, otherwise: State) -> State:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)

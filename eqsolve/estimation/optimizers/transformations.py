"""Calling an optax optimiser, and refusing one that needs what a fit cannot give it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.runtime.errors import InputError, listing


def updated(
    optimizer: Any, state: Any, at: tuple[Any, Array, Any], objective: Callable[[Any], Array]
) -> tuple[Any, Any]:
    """θ and the optimiser's state after one step, from θ, the value and the gradient there."""
    import optax  # only here, since most scripts can save the time

    theta, value, gradient = at
    # Line searches, Sophia and SAM each ask for the objective under a name of their own.
    functions = {
        "value_fn": objective,
        "obj_fn": objective,
        "grad_fn": lambda moved, _: jax.grad(objective)(moved),
    }
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, theta, value=value, grad=gradient, **functions
    )
    if jax.tree.map(jnp.shape, updates) != jax.tree.map(jnp.shape, theta):
        raise ValueError("its updates do not have the shapes of the parameters")
    return optax.apply_updates(theta, updates), state


def refuse_unusable(optimizer: Any, theta: Any) -> None:
    """Trace one step on a sum of squares, so that any error is the optimiser's own."""

    def squares(theta: Any) -> Array:
        return sum((jnp.sum(leaf**2) for leaf in jax.tree.leaves(theta)), jnp.zeros(()))

    states = []

    def step(theta: Any) -> Any:
        states.append(optimizer.init(theta))
        return updated(optimizer, states[0], (theta, *jax.value_and_grad(squares)(theta)), squares)

    try:
        jax.eval_shape(step, theta)
    except Exception as error:
        reason = str(error).strip().split("\n")[0].rstrip(".")
        raise InputError(
            f"The optimizer ({_name(optimizer, states)}) cannot be used by eq.fit, which gives it "
            f"the plain parameters, the objective and its gradient. It raised: {reason}. Choose "
            "another, such as optax.adam(0.01), or write your own loop on eq.objective."
        ) from error


def _name(optimizer: Any, states: list[Any]) -> str:
    """Optimisers have no names, but the functions that made them and their states do."""

    def parts(state: Any) -> list[str]:
        if type(state) in (tuple, list):
            return [name for part in state for name in parts(part)]
        return [type(state).__name__.removesuffix("State")]

    maker = getattr(optimizer.update, "__qualname__", type(optimizer).__name__).split(".")[0]
    names = [maker] * (maker != "chain") + [name for name in parts(states) if name != "Empty"]
    return listing({name.lower(): name for name in reversed(names)}.values()) or maker

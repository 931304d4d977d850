"""Calling an optax optimiser, and refusing one that needs what a fit cannot give it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.runtime.errors import InputError, listing

# Optimisers refuse keyword arguments that they do not use, so these sets are tried in turn: the
# usual one, which serves line searches and Polyak steps; Sophia's; and those of SAM's two modes.
_KEYWORDS = (("value", "grad", "value_fn"), ("obj_fn",), (), ("grad_fn",))


class Optimizer(NamedTuple):
    transformation: Any
    keywords: tuple[str, ...]  # those that its `update` takes

    def updated(
        self, state: Any, at: tuple[Any, Array, Any], objective: Callable[[Any], Array]
    ) -> tuple[Any, Any]:
        """θ and the state after one step, from θ, the objective's value and its gradient."""
        import optax  # only here, since most scripts can save the time

        theta, value, gradient = at
        offered = {
            "value": value,
            "grad": gradient,
            "value_fn": objective,
            "obj_fn": objective,
            "grad_fn": lambda moved, _: jax.grad(objective)(moved),
        }
        updates, state = optax.with_extra_args_support(self.transformation).update(
            gradient, state, theta, **{name: offered[name] for name in self.keywords}
        )
        if jax.tree.map(jnp.shape, updates) != jax.tree.map(jnp.shape, theta):
            raise ValueError("its updates do not have the shapes of the parameters")
        return optax.apply_updates(theta, updates), state


def checked_optimizer(transformation: Any, theta: Any) -> Optimizer:
    """Trace one step on a sum of squares, so that any error is the optimiser's own."""
    states: list[Any] = []
    errors = []

    def squares(theta: Any) -> Array:
        return sum((jnp.sum(leaf**2) for leaf in jax.tree.leaves(theta)), jnp.zeros(()))

    def step(optimizer: Optimizer, theta: Any) -> Any:
        states[:] = [transformation.init(theta)]
        return optimizer.updated(states[0], (theta, *jax.value_and_grad(squares)(theta)), squares)

    for keywords in _KEYWORDS:
        try:
            jax.eval_shape(functools.partial(step, Optimizer(transformation, keywords)), theta)
            return Optimizer(transformation, keywords)
        except Exception as error:
            errors.append(error)
    reason = str(errors[0]).strip().split("\n")[0].rstrip(".")
    raise InputError(
        f"The optimizer ({_name(transformation, states)}) cannot be used by eq.fit, which gives it "
        f"the plain parameters, the objective and its gradient. It raised: {reason}. Choose "
        "another, such as optax.adam(0.01), or write your own loop on eq.objective."
    ) from errors[0]


def _name(optimizer: Any, states: list[Any]) -> str:
    """Optimisers have no names, but the functions that made them and their states do."""

    def parts(state: Any) -> list[str]:
        if type(state) in (tuple, list):
            return [name for part in state for name in parts(part)]
        return [type(state).__name__.removesuffix("State")]

    maker = getattr(optimizer.update, "__qualname__", type(optimizer).__name__).split(".")[0]
    names = [maker] * (maker != "chain") + [name for name in parts(states) if name != "Empty"]
    return listing({name.lower(): name for name in reversed(names)}.values()) or maker

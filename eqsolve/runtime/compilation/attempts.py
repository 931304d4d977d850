"""Leaving a solver's fallbacks out of a traced program, for as long as no market needs them."""

import contextvars
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


class Stage(enum.IntEnum):
    """How much of each solver is compiled."""

    SWEEPS = 0  # which also leaves out the model's own fallbacks
    NEWTON = 1
    EVERYTHING = 2


class Attempt(NamedTuple):
    stage: Stage
    trace: Any
    unfinished: list[Bool[Array, ""]]
    is_differentiated: bool = False

    def report(self, is_unfinished: Bool[Array, ""]) -> None:
        self.unfinished.append(_undifferentiated(is_unfinished))


_current: contextvars.ContextVar[Attempt | None] = contextvars.ContextVar("attempt", default=None)


def attempted(function: Callable[[], Any], market: Any, stage: Stage) -> tuple[Any, Array]:
    """The result of a function of this market, and whether a solve in it needs a later stage."""
    attempt = Attempt(stage, None if stage is Stage.EVERYTHING else _trace_of(market), [])
    token = _current.set(attempt)
    try:
        return function(), jnp.any(jnp.array(attempt.unfinished, bool))
    finally:
        _current.reset(token)


def attempt_at(problem: Any) -> Attempt | None:
    """The attempt that a solve of this problem belongs to, if it may leave out its fallbacks.

    That is so under `attempted`, with at most `grad` or `jvp` between. From inside a loop or
    another `vmap`, no flag could get out.
    """
    if (current := _current.get()) is None or current.trace is None:
        return None
    if _trace_of(problem) is not current.trace:
        return None
    is_differentiated = any(hasattr(leaf, "primal") for leaf in jax.tree.leaves(problem))
    return current._replace(is_differentiated=is_differentiated)


def _trace_of(tree: Any) -> Any:
    """The trace in which a flag computed from these arrays would live, or None if unknown."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    numbers = [leaf for leaf in tracers if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)]
    flag: Any = False
    for leaf in numbers:
        flag |= jnp.any(leaf != 0)
    return getattr(_undifferentiated(flag), "_trace", None)


def _undifferentiated(flag: Any) -> Any:
    """An integer or a boolean, without the wrappers that `grad` and `jvp` may have given it."""
    while hasattr(flag, "primal"):
        flag = flag.primal
    return flag

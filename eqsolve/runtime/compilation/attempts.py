"""Leaving a solver's fallbacks out of a compiled program, for as long as no market needs them.

The fallbacks take most of the time to compile, and few markets use them. A solve on concrete values
can look at its status and then compile more. A solve inside a user's mapped function cannot, since
it sees only tracers. So `map_markets` traces that function under `attempted`, at an early `Stage`.
Each solve in it finds the stage by `attempt_at`, compiles only that much, and reports whether it is
unfinished. `map_markets` then solves the unfinished markets again, at the next stage.
"""

import contextvars
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


class Stage(enum.IntEnum):
    """How much of each solver is compiled."""

    SWEEPS = 0  # the model's sweeps alone, and none of its own fallbacks for computing Q
    NEWTON = 1  # the sweeps, and then one try by Newton's method
    EVERYTHING = 2  # the whole solver


class Attempt(NamedTuple):
    """One tracing of a mapped function, which collects a flag from each solve in it."""

    stage: Stage
    trace: Any  # JAX's trace of the market's arrays; None at the last stage
    unfinished: list[Bool[Array, ""]]
    is_differentiated: bool = False

    def report(self, is_unfinished: Bool[Array, ""]) -> None:
        """Record whether a solve needs a later stage in this market."""
        self.unfinished.append(_undifferentiated(is_unfinished))


_current: contextvars.ContextVar[Attempt | None] = contextvars.ContextVar("attempt", default=None)


def attempted(function: Callable[[], Any], market: Any, stage: Stage) -> tuple[Any, Array]:
    """Call `function` at `stage`. Return its result, and whether any solve in it is unfinished."""
    attempt = Attempt(stage, None if stage is Stage.EVERYTHING else _trace_of(market), [])
    token = _current.set(attempt)
    try:
        return function(), jnp.any(jnp.array(attempt.unfinished, bool))
    finally:
        _current.reset(token)


def attempt_at(problem: Any) -> Attempt | None:
    """The attempt that a solve of this problem belongs to, or None if it must compile everything.

    The solve's flag has to reach `attempted`. It can pass through `grad` and `jvp`, but it cannot
    leave a loop, a `jit` or another `vmap`. So the problem must belong to the same trace as the
    market.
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

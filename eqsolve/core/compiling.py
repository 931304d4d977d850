"""Compiling the library's own top-level calls quickly.

The solvers are hundreds of small kernels, which gain nothing from XLA's heaviest optimisation on a
CPU. Options can be set only on a call that is not inside a transformation.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core as jex

_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    # Each part has a fixed cost, so there should be few more than the cores can work on.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}


def is_tracing() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is under way."""
    # The function moved between the supported releases of JAX.
    state = (jex if hasattr(jex, "get_opaque_trace_state") else jax.core).get_opaque_trace_state
    here = state()
    with jax.core.eval_context():
        return here != state()


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the quick options that this release of XLA knows, and `XLA_FLAGS` does not set."""
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _QUICK.items() if f"--{name}" not in flags}
    if _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Compiled:
    """`jit(function)`, with the quick options wherever they are allowed."""

    def __init__(self, jit: Callable[..., Any], function: Callable[..., Any]) -> None:
        self._nested = jit(function)
        self.outermost = functools.cache(lambda: jit(function, compiler_options=_options()))

    def __call__(self, *args: Any) -> Any:
        return (self._nested if is_tracing() else self.outermost())(*args)


def quickly_compiled(jit: Callable[..., Any]) -> Callable[[Callable[..., Any]], Compiled]:
    return functools.partial(Compiled, jit)

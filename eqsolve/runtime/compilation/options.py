"""How hard XLA works on the library's programs, and which of JAX's settings shape them."""

import functools
import os
from typing import Any

import jax

# The solvers are hundreds of small kernels, which gain nothing from XLA's heaviest optimisation on
# a CPU. Level 0 compiles four times as fast as level 1, and runs a third as fast.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    # Each part has a fixed cost, so there should be few more than the cores can work on.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}
# Words in the names of the settings that change only what JAX reports or stores.
_IMMATERIAL = ("_log", "cache", "traceback", "dump", "explain")


def compiler_options(hasty: bool) -> dict[str, Any]:
    """The quick options, but for those that `XLA_FLAGS` sets.

    `hasty` is for work so small that running it takes no time beside compiling it.
    """
    if jax.default_backend() != "cpu":
        return {}
    wanted = _QUICK | ({"xla_backend_optimization_level": 0} if hasty else {})
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in wanted.items() if f"--{name}" not in flags}


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # options come and go between releases of XLA
        return lowered.compile({name: value for name, value in options.items() if _accepts(name)})


@functools.cache
def _accepts(option: str) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: _QUICK[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _material(count: int) -> list[str]:
    # Keyed by their number, since importing parts of JAX defines more.
    return sorted(name for name in jax.config.values if not any(w in name for w in _IMMATERIAL))


def settings() -> str:
    """JAX's configuration in this thread, as far as a program can depend on it."""
    values = jax.config.values
    own = [values[name] for name in _material(len(values))]
    return f"{own} {jax.sharding.get_abstract_mesh()} {jax.default_backend()}"


def is_debugging() -> bool:
    """Whether JAX is to run or check operations one by one, which only its own `jit` can do."""
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs

"""How hard XLA works on the library's programs, and which of JAX's settings shape them."""

import enum
import functools
import os
from typing import Any

import jax


class Effort(enum.IntEnum):
    """The solvers are hundreds of small kernels, which gain nothing from XLA's heaviest passes."""

    HASTY = enum.auto()  # compiles four times as fast as the next, and runs a third as fast
    BRISK = enum.auto()
    # The newer emitters take a third longer. The older leave every update in place unvectorised.
    THOROUGH = enum.auto()


def _wanted(effort: Effort) -> dict[str, Any]:
    return {
        "xla_backend_optimization_level": int(effort is not Effort.HASTY),
        "xla_cpu_use_fusion_emitters": effort is Effort.THOROUGH,
        "xla_cpu_prefer_vector_width": 512,  # bits, where the processor has so many
        # Each part has a fixed cost, so there should be few more than the cores can work on.
        "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
    }


# Words in the names of the settings that change only what JAX reports or stores.
_IMMATERIAL = ("_log", "cache", "traceback", "dump", "explain")


def compiler_options(effort: Effort) -> dict[str, Any]:
    """The options for this effort, but for those that `XLA_FLAGS` sets."""
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _wanted(effort).items() if f"--{name}" not in flags}


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # options come and go between releases of XLA
        return lowered.compile({name: value for name, value in options.items() if _accepts(name)})


@functools.cache
def _accepts(option: str) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: _wanted(Effort.BRISK)[option]})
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

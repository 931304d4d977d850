"""How hard XLA works on the library's programs, and which of JAX's settings shape them."""

import enum
import functools
import os
from typing import Any

import jax

from eqsolve.runtime.machine.cgroups import usable_cores

# The settings that change only what JAX reports or stores. Any other setting, including one that a
# later JAX adds, is taken to change the programs, and so is part of their keys.
_IMMATERIAL = frozenset(
    f"jax_{name}"
    for name in """compilation_cache_check_contents compilation_cache_dir
    compilation_cache_expect_pgle compilation_cache_include_metadata_in_key
    compilation_cache_max_size compiler_detailed_logging_min_ops debug_log_modules dump_ir_modes
    dump_ir_to enable_compilation_cache explain_cache_misses include_debug_info_in_dumps
    include_full_tracebacks_in_locations log_checkpoint_residuals log_compiles logging_level
    persistent_cache_enable_xla_caches persistent_cache_min_compile_time_secs
    persistent_cache_min_entry_size_bytes raise_persistent_cache_errors
    remove_custom_partitioning_ptr_from_cache_key send_traceback_to_runtime traceback_filtering
    traceback_in_locations_limit tracer_error_num_traceback_frames
    """.split()  # noqa: SIM905
)
_refused: set[str] = set()  # the options that this release of XLA has said it does not have


class Effort(enum.IntEnum):
    """How long XLA may spend optimising a program for a CPU.

    The solvers are hundreds of small operations, which gain nothing from XLA's heaviest passes, so
    even the greatest effort is less than XLA's default.
    """

    # No optimisation, which compiles four times as fast as BRISK and runs a third as fast.
    HASTY = enum.auto()
    # Light optimisation, with the older code generator in the releases of XLA that have two.
    BRISK = enum.auto()
    # The newer code generator, which takes a third longer but vectorises updates in place.
    THOROUGH = enum.auto()


def compiler_options(effort: Effort) -> dict[str, Any]:
    """XLA's options for this effort, except those that the user has set in `XLA_FLAGS`."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = {
        "xla_backend_optimization_level": int(effort is not Effort.HASTY),
        "xla_cpu_use_fusion_emitters": effort is Effort.THOROUGH,
        "xla_cpu_prefer_vector_width": 512,  # bits, where the processor has so many
        # Each part has a fixed cost, so there should be few more than the cores can work on.
        "xla_cpu_parallel_codegen_split_count": min(2 * usable_cores(), 32),
    }
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in wanted.items() if f"--{name}" not in flags}


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile a program with those of the options that this release of XLA has.

    XLA refuses an unknown option by name, within milliseconds. That option is then left out for the
    rest of the process. After a failure that names no option, XLA's defaults are tried.
    """
    known = {name: value for name, value in options.items() if name not in _refused}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        if not known:
            raise
        named = {name for name in known if name in str(error)}
    _refused.update(named)
    return compile_with(lowered, known if named else {})


@functools.cache
def _material_names(count: int) -> list[str]:
    # The list is remembered for each count of settings, since importing parts of JAX defines more.
    return sorted(jax.config.values.keys() - _IMMATERIAL)


def settings() -> str:
    """JAX's configuration in this thread, as far as a program can depend on it."""
    values = jax.config.values
    material = [values[name] for name in _material_names(len(values))]
    return f"{material} {jax.sharding.get_abstract_mesh()} {jax.default_backend()}"


def is_debugging() -> bool:
    """Whether JAX is to run or check operations one by one, which only its own `jit` can do."""
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs

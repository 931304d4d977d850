import gc
import importlib.metadata
import os

# The suite is thousands of small compilations, so it turns XLA's optimiser down. Set
# EQSOLVE_TEST_OPTIMIZED=1 to run it on the code that users get; the benchmarks always do.
OPTIMIZED = bool(os.environ.get("EQSOLVE_TEST_OPTIMIZED"))
if not OPTIMIZED:
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.9."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

from eqsolve.core import compiling  # noqa: E402

jax.config.update("jax_enable_x64", True)
if not OPTIMIZED:
    compiling._QUICK["xla_backend_optimization_level"] = 0
# Tracing makes millions of objects, and records the source line of each operation.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
    gc.collect()

"""For the checks, which are thousands of small compilations and little arithmetic."""

import importlib.metadata
import os


def turn_optimizer_down():
    """Call before JAX starts. `EQSOLVE_TEST_OPTIMIZED=1` keeps the code that users get."""
    if os.environ.get("EQSOLVE_TEST_OPTIMIZED"):
        return
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    # An unknown flag here aborts the process, and later releases have dropped this one.
    if importlib.metadata.version("jaxlib").startswith("0.9."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"

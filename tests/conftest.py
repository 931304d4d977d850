import functools
import gc
import os
import pathlib

from tools.unoptimized import turn_optimizer_down

turn_optimizer_down()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

from eqsolve.core import compiling, equilibrium  # noqa: E402
from eqsolve.estimation import runner  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and records the source line of each operation.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

MAPS = pathlib.Path("/proc/self/maps")


def release_compiled_code():
    gc.unfreeze()
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True, scope="module")
def release_by_module_where_maps_cannot_be_counted():
    yield
    if not MAPS.exists():
        release_compiled_code()


@pytest.fixture(autouse=True)
def release_when_crowded():
    """Each compiled kernel holds memory maps, of which Linux allows a process 65,530."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 20_000:
        release_compiled_code()
    gc.collect()
    gc.freeze()  # so that later collections pass over what is cached


@pytest.fixture
def optimized(monkeypatch):
    """Compile solves and fits as users get them, for a test that is mostly arithmetic."""
    options = compiling._options() | {"xla_backend_optimization_level": 1}
    monkeypatch.setattr(compiling, "_options", lambda: options)
    for compiled in (equilibrium._compiled, runner._compiled):
        fresh = functools.cache(compiled.outermost.__wrapped__)
        monkeypatch.setattr(compiled, "outermost", fresh)

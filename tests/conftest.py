import gc
import os
import pathlib

from tools.unoptimized import turn_optimizer_down

turn_optimizer_down()
os.environ.setdefault("EQSOLVE_CACHE", str(pathlib.Path(__file__).parents[1] / ".cache"))
# Otherwise the first worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and records the source line of each operation.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True)
def collect_once():
    yield
    gc.collect()
    gc.freeze()  # so that later collections pass over what is cached

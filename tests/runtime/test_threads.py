"""Fits in several threads at once."""

from tests.support import run_python

# Making the CPU client is slowed down, so that every thread asks for it before it exists.
FIRST_FITS = """
import concurrent.futures, time
import numpy as np
from jaxlib import xla_client
import eqsolve as eq

make = xla_client.make_cpu_client
xla_client.make_cpu_client = lambda *a, **k: time.sleep(1) or make(*a, **k)

def fitted(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(2, 3, 3))
    data = eq.MatchingData.from_arrays(rng.poisson(80 * np.exp(u)), {"u": u})
    return eq.fit(eq.MatchingModel.linear(eq.NTU, phi="u"), data).params.iloc[0]

with concurrent.futures.ThreadPoolExecutor(4) as threads:
    together = list(threads.map(fitted, range(8)))
assert together == list(map(fitted, range(8)))
"""


def test_a_processs_first_fits_in_threads_are_the_same_as_in_turn():
    with run_python("-c", FIRST_FITS) as process:
        assert process.wait(400) == 0

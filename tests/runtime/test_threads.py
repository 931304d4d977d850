"""Fits in several threads at once."""

from tests.support import run_python

FIRST_FITS = """
import concurrent.futures
import numpy as np
import eqsolve as eq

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

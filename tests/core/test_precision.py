import jax
import numpy as np
import pytest

import eqsolve as eq
from tests.support import ALPHA, GAMMA, M, N, close, output_of, run_python

SCRIPT = """
import warnings, jax, numpy as np
before = dict(jax.config.values)
import eqsolve as eq
assert dict(jax.config.values) == before and not jax.config.jax_enable_x64
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    data = eq.MatchingData.from_arrays([[5, 2], [3, 6]], {"same": np.eye(2)})
    fit = eq.fit(eq.MatchingModel.linear(eq.NTU, phi="same"), data)
    assert abs(fit.params.iloc[0] - np.log(5) / 2) < 1e-10 and not caught
    assert type(fit.theta["phi"]) is np.ndarray and not jax.config.jax_enable_x64
    for _ in range(2):
        found = eq.invert(eq.Logit(), np.array([0.5, 0.5]))
assert found.delta.dtype == np.float32
print(len(caught), caught[0].message)
"""


def test_import_changes_nothing_and_float32_warns_once():
    message = output_of(run_python("-c", SCRIPT))
    assert message.startswith("1 ") and "jax_enable_x64" in message


def test_float32_converges_or_says_that_it_did_not():
    alpha, gamma, n, m = (array.astype(np.float32) for array in (ALPHA, GAMMA, N, M))
    exact = eq.match(eq.ETU(ALPHA, GAMMA), N, M).mu
    with jax.enable_x64(False):
        found = eq.match(eq.ETU(alpha, gamma), n, m)
        assert found.mu.dtype == np.float32 and found.converged
        close(found.mu, np.asarray(exact), rtol=2e-4)
        delta = eq.invert(eq.MixedLogit(alpha), m / m.sum()).delta
        close(eq.MixedLogit(alpha).shares(delta), M / M.sum(), rtol=1e-4)
        with pytest.raises(eq.SolveError, match="jax_enable_x64"):
            eq.match(eq.TU(alpha + np.float32(1e5)), n, m)


def test_arrays_used_in_one_precision_serve_in_the_other():
    same, shares = np.eye(2) / 3, np.float32([0.25, 0.75])
    model = eq.MatchingModel(lambda theta, cells: eq.NTU(theta * same), 0.0)
    fit = eq.fit(model, eq.MatchingData.from_arrays([[5, 2], [3, 6]]))
    close(fit.params, [1.5 * np.log(5)], rtol=1e-9)
    # While this function lives, it holds the default normalization and the solver's tables.
    in_double = jax.jit(lambda s: eq.invert(eq.MixedLogit(np.zeros((1, 2), "f")), s).delta)
    traced = in_double.trace(shares)
    assert traced.out_info.dtype == np.float64
    with jax.enable_x64(False):
        assert jax.jit(lambda scale: scale * same)(1.0).dtype == np.float32
        for solver in (eq.Newton(), eq.Jacobi()):
            found = eq.invert(eq.Logit(), shares, solver=solver)
            close(found.delta, [0, np.log(3)], rtol=1e-4)

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from eqsolve.runtime.special.exponential import bulk_exp, bulk_log, log_mean_exp

POINTS = np.append(np.linspace(-708, 708.9, 5001), np.random.default_rng(0).normal(size=5000))


def test_values_and_derivatives_are_numpys_to_rounding():
    def slope(function):
        return jax.grad(lambda x: function(x).sum())

    for function in (bulk_exp, slope(bulk_exp), slope(slope(bulk_exp))):
        np.testing.assert_allclose(jax.jit(function)(POINTS), np.exp(POINTS), rtol=5e-16)


def test_the_series_for_the_logarithm_is_numpys_to_rounding():
    x = np.append(np.geomspace(1e-290, 1e290, 5000), 1 + POINTS[-5000:] / 9)
    np.testing.assert_allclose(jax.jit(lambda x: bulk_log(x, 1))(x), np.log(x), rtol=1e-15)


def test_underflow_is_exactly_zero_and_nan_stays_nan():
    x = jnp.tile(jnp.array([-np.inf, -1e300, -750.0, np.nan, 0.0]), 200)
    np.testing.assert_array_equal(bulk_exp(x), np.tile([0, 0, 0, np.nan, 1], 200))


def test_log_mean_exp_and_its_derivatives_keep_their_precision_at_ties_and_in_the_tails():
    u = np.append(np.linspace(-600, 600, 1201), POINTS[-100:])
    first, second = special.expit(u), special.expit(-u)

    def slope(function, argument):
        return jax.grad(lambda u, v: function(u, v).sum(), argument)

    by_u = slope(log_mean_exp, 0)
    found = [log_mean_exp, by_u, slope(log_mean_exp, 1), slope(by_u, 1)]
    exact = [np.logaddexp(u, 0) - np.log(2), first, second, -first * second]
    for function, values in zip(found, exact):
        np.testing.assert_allclose(jax.jit(function)(u, 0 * u), values, rtol=1e-13)
    far = np.array([-1e6, 1e6])
    np.testing.assert_allclose(by_u(far, 0 * far), [0, 1], atol=1e-290)

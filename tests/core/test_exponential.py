import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.exponential import bulk_exp

POINTS = np.append(np.linspace(-708, 708.9, 5001), np.random.default_rng(0).normal(size=5000))


def test_values_and_derivatives_are_numpys_to_rounding():
    def slope(function):
        return jax.grad(lambda x: function(x).sum())

    for function in (bulk_exp, slope(bulk_exp), slope(slope(bulk_exp))):
        np.testing.assert_allclose(jax.jit(function)(POINTS), np.exp(POINTS), rtol=5e-16)


def test_underflow_is_exactly_zero_and_nan_stays_nan():
    x = jnp.tile(jnp.array([-np.inf, -1e300, -750.0, np.nan, 0.0]), 200)
    np.testing.assert_array_equal(bulk_exp(x), np.tile([0, 0, 0, np.nan, 1], 200))

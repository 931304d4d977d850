"""Users' functions with series for their logarithms, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import eqsolve as eq
from eqsolve.runtime.special.rewriting import with_series

X = np.random.default_rng(0).normal(0, 8, (25, 28))
# Each is log(1 + exp(x)).
SPELLINGS = {
    "log": lambda x: jnp.log(1 + jnp.exp(x)),
    "log1p": lambda x: jnp.log1p(jnp.exp(x)),
    "logaddexp": lambda x: jnp.logaddexp(jnp.zeros(x.shape[1]), x),
    "softplus": jax.nn.softplus,
    "logsumexp": lambda x: jax.nn.logsumexp(jnp.stack([x, 0 * x]), 0),
    "nested calls": jax.jit(lambda x: jax.jit(jax.nn.softplus)(x) * jnp.log(jnp.e)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_values_and_slopes(name):
    value, slope = jax.jvp(with_series(SPELLINGS[name]), (X,), (np.ones_like(X),))
    np.testing.assert_allclose(value, np.logaddexp(0, X), rtol=1e-15, atol=1e-15)
    np.testing.assert_allclose(slope, special.expit(X), rtol=1e-13)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU gets the series")
@pytest.mark.parametrize("name", [name for name in SPELLINGS if name != "logsumexp"])
def test_no_logarithm_of_an_array_is_left(name):
    """Newer JAX gives `logsumexp` a derivative rule, and so it stays as it is."""

    def logarithms(function):
        lines = jax.jit(function).lower(X).as_text().splitlines()
        return [line for line in lines if "stablehlo.log" in line and "25x28" in line]

    assert logarithms(SPELLINGS[name]) and not logarithms(with_series(SPELLINGS[name]))


def test_the_ends_of_the_logarithm():
    x = np.resize([0, np.inf, -1, np.nan, 1e-280, 1e280, 1], X.shape)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(with_series(jnp.log)(x), np.log(x), rtol=1e-15)


def test_a_users_namesake_is_left_alone():
    @jax.custom_jvp
    def logaddexp(u, v):
        return u - v

    logaddexp.defjvp(lambda primals, tangents: (logaddexp(*primals), tangents[0] - tangents[1]))
    np.testing.assert_array_equal(with_series(lambda x: logaddexp(x, 2 * x))(X), -X)


@pytest.mark.parametrize("bend", [0.3, 1e-9])
def test_a_solution_is_that_of_the_function_as_written(bend):
    """The smaller bend magnifies the series' rounding far beyond the tolerance."""
    rng = np.random.default_rng(1)
    alpha, gamma = rng.normal(size=(2, *X.shape))
    n, m = (rng.lognormal(0, 0.7, size) for size in X.shape)

    def distance(u, v, xp=jnp):
        return (u + v) / 2 + 0.2 * xp.log1p(bend * xp.tanh(u - v)) / bend

    found = eq.match(eq.ITU(distance, alpha, gamma), n, m, singles=True)
    a, b = np.asarray(found.a), np.asarray(found.b)
    mu = np.exp(-distance(-a[:, None] - alpha, -b - gamma, np))
    np.testing.assert_allclose(mu.sum(1) + np.exp(a), n, rtol=1e-9)
    np.testing.assert_allclose(mu.sum(0) + np.exp(b), m, rtol=1e-9)

"""`solve` with `normalization=None`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from tests.support import close

SHARES = np.array([0.1, 0.2, 0.3])


def logit(p):
    return jnp.exp(p) / (1 + jnp.exp(p).sum())


@pytest.mark.parametrize("outside", [0.4, 1e-6])
def test_the_prices_and_their_derivatives_are_the_logits(outside):
    shares = SHARES / 0.6 * (1 - outside)
    p, slopes = jax.jvp(lambda q: eq.solve(logit, q, normalization=None).p, (shares,), (SHARES,))
    close(p, np.log(shares / outside), 1e-9 / outside)
    close(slopes, SHARES / shares + 0.6 / outside, rtol=1e-9 / outside)


def test_a_missing_normalization_is_loud_in_any_units():
    units, shares = np.array([1e-9, 1, 1e7]), SHARES / 0.6

    def solve(**options):
        return eq.solve(
            lambda p: units * jax.nn.softmax(p), units * shares, normalization=None, **options
        )

    with pytest.raises(eq.InputError, match="not determined"):
        solve()
    assert solve(throw=False).status == eq.Status.NOT_UNIQUE


def test_a_needless_normalization_is_loud():
    with pytest.raises(eq.InputError, match="normalization=None"):
        eq.solve(logit, SHARES)


@pytest.mark.slow
def test_targets_that_leave_nothing_outside_are_named():
    with pytest.raises(eq.SolveError, match="positive amount for the outside option"):
        eq.solve(logit, 2 * SHARES, normalization=None)


@pytest.mark.slow
def test_a_solver_without_slopes_tells_the_two_apart():
    def blind(function):
        return lambda p: jax.lax.stop_gradient(function(p))

    options = {"normalization": None, "solver": eq.GaussSeidel()}
    close(eq.solve(blind(logit), SHARES, **options).p, np.log(SHARES / 0.4), 1e-8)
    with pytest.raises(eq.InputError, match="not determined"):
        eq.solve(blind(jax.nn.softmax), SHARES / 0.6, **options)
    assert np.isnan(
        jax.jit(lambda q: eq.solve(jax.nn.softmax, q, normalization=None).p)(SHARES / 0.6)
    ).all()

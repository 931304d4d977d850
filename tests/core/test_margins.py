"""Masses, margins and normalizations of a market with few rows, checked in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import eqsolve as eq
from tests.support import check_derivatives, close

RNG = np.random.default_rng(0)
ALPHA, GAMMA = RNG.normal(size=(2, 3, 13))
TAU, WEIGHT = RNG.uniform(0.5, 2, (3, 13)), RNG.uniform(0.2, 0.8, (1, 13))
N, M = RNG.dirichlet(np.ones(3) * 3), RNG.dirichlet(np.ones(13) * 3)


def exponential(u, v, tau):
    return -tau * np.log((np.exp(-u / tau) + np.exp(-v / tau)) / 2)


FUNCTIONS = {
    "TU": (eq.TU(ALPHA), lambda a, b: (ALPHA + a + b) / 2),
    "ETU": (eq.ETU(ALPHA, GAMMA[:, :1]), lambda a, b: exponential(a + ALPHA, b + GAMMA[:, :1], 1)),
    "intersection": (
        eq.intersection(eq.ETU(ALPHA, 0.5, TAU), eq.LTU(ALPHA, GAMMA, WEIGHT)),
        lambda a, b: np.minimum(
            exponential(a + ALPHA, b + 0.5, TAU), WEIGHT * (a + ALPHA) + (1 - WEIGHT) * (b + GAMMA)
        ),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("singles", [False, True])
def test_masses_and_margins(name, singles):
    (function, log_mass), allowed = FUNCTIONS[name], np.arange(39).reshape(3, 13) != 12
    found = eq.match(function, N, M, singles=singles, allowed=allowed)
    a, b = np.asarray(found.a), np.asarray(found.b)
    mu = np.exp(log_mass(a[:, None], b)) * allowed
    close(found.mu, mu, rtol=1e-12)
    close(mu.sum(1) + singles * np.exp(a), N, rtol=2e-10)
    close(mu.sum(0) + singles * np.exp(b), M, rtol=2e-10)
    assert singles or abs(a.mean() - b.mean()) < 1e-9


@pytest.mark.parametrize(
    ("rule", "level"),
    [
        (eq.Pin(-1, 0.3), lambda p: p[-1]),
        (eq.Sum(0.3), np.sum),
        (eq.Max(-0.3), lambda p: p.max() + 0.6),
        (eq.Normalization(lambda p: p[-2:].mean(), 0.3), lambda p: p[-2:].mean()),
    ],
)
def test_each_normalization_holds(rule, level):
    found = eq.match(eq.TU(ALPHA), N, M, normalization=rule)
    close(level(np.append(-found.a, found.b)), 0.3, 1e-9)
    mu, shares = RNG.normal(size=(5, 13)), M
    delta = np.asarray(eq.invert(eq.MixedLogit(mu), shares, normalization=rule).delta)
    close(level(delta), 0.3, 1e-9)
    close(special.softmax(delta + mu, 1).mean(0), shares, rtol=2e-10)


def test_a_traced_pin_out_of_range_is_refused():
    def status(index):
        return eq.match(eq.TU(ALPHA), N, M, normalization=eq.Pin(index), solver=eq.Newton()).status

    found = jax.jit(jax.vmap(status))(jnp.array([15, -16, 16, 18, -17, -20]))
    assert found.tolist() == [0, 0] + [eq.Status.INVALID_INPUT] * 4


def test_derivatives_and_warm_starts():
    def solved(x, **options):
        return eq.match(eq.ETU(x[0] * ALPHA, GAMMA, x[1]), N, M, solver=eq.Newton(), **options)

    check_derivatives(lambda x: solved(x).mu[0, -1], [0.8, 1.3])
    cold = solved([0.8, 1.3])
    assert solved([0.8, 1.3], init=cold).steps == 0 < cold.steps
    partial = np.append(-cold.a, np.full(13, np.nan))
    close(solved([0.8, 1.3], init=partial).mu, cold.mu, rtol=1e-8)

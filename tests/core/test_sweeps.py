"""The fast path on its own, since the fallbacks would hide a broken sweep from other tests."""

import numpy as np
import pytest

import eqsolve as eq
from eqsolve.core.solvers.newton import NewtonMethod
from tests.support import close


@pytest.mark.parametrize("singles", [False, True])
@pytest.mark.parametrize("function", [eq.ETU, lambda alpha, gamma: eq.TU(alpha + gamma)])
def test_mild_markets_need_ten_sweeps_at_most(function, singles):
    n, solver = np.append(np.ones(29), 0), NewtonMethod(sweeps="only", max_steps=10)
    for alpha, gamma in np.random.default_rng(0).normal(size=(5, 2, 30, 30)):
        found = eq.match(function(alpha, gamma), n, n, singles=singles, solver=solver)
        close(found.mu.sum(1) + found.single_x, n, 1e-10)


def test_anderson_carries_a_large_sorted_market():
    x, y = np.random.default_rng(0).normal(size=(2, 200, 2))
    phi, n = -10 * ((x[:, None] - y) ** 2).sum(-1), np.ones(200)
    close(
        eq.match(eq.TU(phi), n, n, solver=NewtonMethod(sweeps="only", max_steps=60)).mu.sum(1),
        n,
        1e-10,
    )

"""The paper's theorems, on seeded random markets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from benchmarks import stress
from eqsolve.core.problem import Problem
from eqsolve.matching.equilibrium.system import Market
from tests.support import close

SEEDS = range(8)


def etu_market(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.dirichlet(np.full(3, 4.0)), rng.dirichlet(np.full(4, 4.0))
    return eq.ETU(*rng.normal(size=(2, 3, 4))), n, m


def narum(seed):
    nodes = np.random.default_rng(seed).normal(size=(6, 4))
    return eq.NARUM(lambda delta, shock: delta + jnp.exp(delta / 2 + shock), eq.Draws(nodes))


@pytest.mark.parametrize("solver", [eq.Jacobi(max_steps=30), eq.GaussSeidel(max_steps=30)])
def test_iterates_are_subsolutions_that_rise_to_the_equilibrium(solver):
    @jax.jit
    def iterates(problem):
        def after(steps):
            # Starting the counter late leaves the solver only `steps` of its sweeps.
            return solver.run(problem, problem.begin(None)._replace(steps=30 - steps)).p

        path = jax.lax.map(after, jnp.arange(31, dtype=jnp.int32))
        return path, jax.vmap(problem.system.residual)(path)

    for seed in SEEDS:
        function, n, m = etu_market(seed)
        exact = eq.match(function, n, m)
        path, excess = iterates(Problem(Market(function, n, m, None, False), eq.Pin(3, exact.b[0])))
        assert np.all(np.diff(path, axis=0) >= -1e-12) and np.any(path[-1] > path[0] + 1e-4)
        assert np.all(np.delete(excess, 3, axis=1) <= 1e-10)
        assert np.all(path[-1] <= np.concatenate([-exact.a, exact.b]) + 1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_inverse_isotonicity(seed):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(4, 3.0))
    higher = shares + shares[0] * np.append(-0.5, 0.5 * rng.dirichlet(np.ones(3)))
    low = eq.invert(narum(seed), shares).delta
    assert np.all(eq.invert(narum(seed), higher).delta[1:] > low[1:])
    assert np.all(eq.invert(narum(seed), shares, normalization=eq.Pin(0, 0.3)).delta > low)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_start_gives_the_same_answer(seed):
    market = etu_market(seed)
    starts = np.random.default_rng(seed).normal(size=(3, 7)) * np.array([[1], [10], [300]])
    for start in starts:
        close(eq.match(*market, init=start).a, eq.match(*market).a, 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_falls_and_b_rises_in_the_level(seed):
    found = [eq.match(*etu_market(seed), normalization=eq.Balanced(k)) for k in (-0.5, 0.0, 0.5)]
    assert np.all(np.diff([f.a for f in found], axis=0) < 0)
    assert np.all(np.diff([f.b for f in found], axis=0) > 0)


@pytest.mark.parametrize("family", stress.SCALES)
def test_a_slice_of_the_stress_markets(family):
    error, _ = stress.run(family, (13, 20), count=48, seed=1)
    assert np.all(error <= stress.TOLERANCE)

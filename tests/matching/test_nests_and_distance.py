"""Nested-logit matching, and minimum distance. All data are simulated."""

import numpy as np
import pytest
import statsmodels.api as sm

import eqsolve as eq
from tests.support import ALPHA, M, N, check_derivatives, close, within_errors


def test_nests_solve_their_own_equations_with_an_impossible_pair():
    phi = np.where([[1, 1, 1], [0, 1, 1]], ALPHA, -np.inf)
    found = eq.match(
        eq.NestedTU(phi, ["a", "a"], ["b", "b", "c"], 0.4, [0.2, 0.9]), N, M, singles=True
    )
    mu, rho, possible = np.asarray(found.mu), np.array([0.2, 0.2, 0.9]), phi > -np.inf
    over_y = mu @ [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    with np.errstate(divide="ignore"):
        u = rho * np.log(mu) + (1 - rho) * np.log(over_y) - np.log(found.single_x)[:, None]
        v = 0.4 * np.log(mu) + 0.6 * np.log(mu.sum(0)) - np.log(found.single_y)
    close(u + v, phi, 1e-9)
    close(np.asarray(found.utility_x)[possible], u[possible], 1e-9)
    close(np.append(mu.sum(1) + found.single_x, mu.sum(0) + found.single_y), [*N, *M], 1e-9)
    with pytest.raises(eq.InputError, match="singles=True"):
        eq.match(eq.NestedTU(phi, [0, 0], [0, 0, 1]), N, M)
    with pytest.raises(eq.InputError, match="constant within"):
        eq.match(eq.NestedTU(ALPHA, [0, 0], [0, 0, 1], [[0.5], [0.6]]), N, M, singles=True)


@pytest.mark.slow
def test_derivatives_of_nests():
    def mass(x):
        function = eq.NestedTU(x[0] * ALPHA, [0, 0], [0, 0, 1], x[1], x[2:])
        return eq.match(function, N, M, singles=True, solver=eq.Newton()).mu[0, 0]

    check_derivatives(mass, [1.0, 0.6, 0.5, 0.8])


@pytest.mark.slow
def test_the_nests_parameters_are_recovered():
    rng, nests = np.random.default_rng(0), [0, 0, 0, 1, 1, 1]
    u, (n, m) = rng.normal(size=(10, 6, 6)), rng.lognormal(size=(2, 10, 6))
    solve = eq.map_markets(
        lambda u, n, m: eq.match(
            eq.NestedTU(u - 1, nests, nests, 0.6, [0.4, 0.8]), n, m, singles=True
        )
    )
    counts, *singles = solve(u, n, m).sample(50_000, seed=rng)
    model = eq.MatchingModel.linear(
        eq.NestedTU, phi="u", nests_x=nests, nests_y=nests, rho_x="1", rho_y="I(y > 2)"
    )
    fit = eq.fit(model, eq.MatchingData.from_arrays(counts, {"u": u}, singles=singles))
    truth = {"phi:Intercept": -1, "phi:u": 1, "rho_x:Intercept": 0.6, "rho_y:Intercept": 0.4}
    within_errors(fit, truth | {"rho_y:I(y > 2)": 0.4})


def test_without_singles_minimum_distance_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(5, 6))
    counts = rng.poisson(40 * np.exp(u / 2)) * (np.arange(30).reshape(5, 6) != 7)
    data, model = (
        eq.MatchingData.from_arrays(counts, {"u": u}),
        eq.MatchingModel.linear(eq.TU, phi="u"),
    )
    with pytest.warns(UserWarning, match="leaves out the 1 cells"):
        fit = eq.fit(model, data, estimator=eq.MinimumDistance())
    x, y = np.nonzero(counts)
    design = np.column_stack([u[x, y] / 2, np.eye(5)[x], np.eye(6)[y, 1:]])
    wanted = sm.WLS(np.log(counts[x, y]), design, counts[x, y]).fit(cov_type="fixed scale")
    close([*fit.params, *fit.se], [wanted.params[0], wanted.bse[0]], rtol=1e-9)
    close(fit.j_test()[:2], [wanted.ssr, wanted.df_resid], rtol=1e-9)
    with pytest.raises(eq.InputError, match="MinimumDistance"):
        eq.fit(model, data).j_test()


def test_minimum_distance_is_as_efficient_as_the_likelihood_of_a_frontier():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 6, 6))
    market = eq.match(eq.ETU(u - 1, 0.5 * v - 1), *rng.uniform(1, 2, (2, 6)), singles=True)
    counts, *singles = market.sample(10**6, seed=rng)
    data = eq.MatchingData.from_arrays(counts, {"u": u, "v": v}, singles=singles)
    model = eq.MatchingModel.linear(eq.ETU, alpha="u", gamma="v")
    fit, likelihood = eq.fit(model, data, estimator=eq.MinimumDistance()), eq.fit(model, data)
    within_errors(fit, {"alpha:Intercept": -1, "alpha:u": 1, "gamma:Intercept": -1, "gamma:v": 0.5})
    assert np.all((fit.se < 1.02 * likelihood.se) & (fit.se > 0.7 * likelihood.se))
    assert fit.j_test().df == 32 and fit.j_test().pvalue > 0.001

"""Scales of shocks by type, against published values and plain NumPy."""

import warnings

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.matching.functions.shocks import with_scales
from tests.matching import household_reference as reference

PHI = np.array([[1, 0.5, -0.5], [0, 1.5, 0.5]])
N, M = np.array([3.0, 2]), np.array([1, 2, 1.5])
X, Y = np.array([1, 0.5]), np.array([2, 1, 0.8])
FIRST_ROW, WELFARE = [0.5360016695, 0.7837340792, 0.5451529865], [0.9718816119, 0.9105527320]
close = np.testing.assert_allclose


def tu(phi, x, y):
    return lambda a, b: (phi + x[:, None] * a + y * b) / (x[:, None] + y)


def expected_table():
    a, b = reference.equilibrium(tu(PHI, X, Y), N, M, singles=True)
    counts, singles = 1000 * np.exp(tu(PHI, X, Y)(a, b)), 1000 * np.exp(np.append(a, b))
    return reference.table_of(counts, singles, z=PHI, old=np.log(X)[:, None], young=np.log(Y / 2))


def with_singles(table):
    return eq.MatchingData(table, "x", "y", "count", singles=True)


def test_heteroskedastic_choo_siow():
    market = eq.match(with_scales(eq.TU(PHI), X, Y), N, M, singles=True)
    close(market.mu[0], FIRST_ROW, atol=1e-9)
    close(market.expected_utility_x, WELFARE, atol=1e-9)
    close(market.utility_x + market.utility_y, PHI, atol=1e-9)
    close(market.pareto_weight, 0.5)


def test_heteroskedastic_choo_siow_through_a_fit():
    table = expected_table()
    model = eq.MatchingModel.linear(eq.TU, phi="0 + z", scale_x="0 + old", scale_y="1 + young")
    fit = eq.fit(model, with_singles(table), estimator=eq.MLE(se="robust"))
    assert list(fit.params.index) == ["phi:z", "scale_x:old", "scale_y:Intercept", "scale_y:young"]
    close(fit.params, [1, 1, np.log(2), 1], atol=1e-6)
    change = fit.counterfactual(table.assign(old=-table["old"]))
    close(change.matches.query("x == 0").sort_values("y")["before"][:3] / 1000, FIRST_ROW, 1e-6)
    close(change.welfare["before"][:2], WELFARE, atol=1e-6)
    a, b = reference.equilibrium(tu(PHI, 1 / X, Y), N, M, singles=True)
    welfare = np.append(1 / X, Y) * (np.log(np.append(N, M)) - np.append(a, b))
    close(change.welfare["after"], welfare, atol=1e-6)
    assert "surplus" in change.welfare.columns.name
    assert "surplus" in change.welfare.attrs["unit"]


@pytest.mark.parametrize(
    ("seed", "family", "singles"),
    [
        (0, eq.TU, True),
        pytest.param(1, eq.ETU, False, marks=pytest.mark.slow),
        pytest.param(2, eq.ETU, True, marks=pytest.mark.slow),
        pytest.param(3, eq.TU, False, marks=pytest.mark.slow),
    ],
)
def test_estimates_and_errors_in_a_random_market(seed, family, singles):
    rng = np.random.default_rng(seed)
    z, old, young = rng.normal(size=(3, 4)), rng.normal(size=3), rng.normal(size=4)

    def log_mass(theta):
        x, y = np.exp(theta[1] * old), np.exp(theta[2] * young)
        if family is eq.TU:
            return tu(theta[0] * z, x, y)

        def solved(a, b):  # exp(U − alpha) + exp(V) = 2, by Newton's method on a convex function
            log = np.maximum(a, b)
            for _ in range(12):
                u, v = x[:, None] * (log - a) - theta[0] * z, y * (log - b)
                total = np.logaddexp(u, v)
                log = log - (total - np.log(2)) / (y + (x[:, None] - y) * np.exp(u - total))
            return log

        return solved

    def solved(theta, counts):
        couples, alone = counts[:12].reshape(3, 4), counts[12:] if singles else 0
        n, m = np.split(np.append(couples.sum(1), couples.sum(0)) + alone, [3])
        return reference.equilibrium(log_mass(theta), n, m, singles)

    def likelihood(theta, counts):
        seen = counts[:12], counts[12:]
        return reference.match_likelihood(log_mass(theta), *solved(theta, counts), *seen)

    truth = np.array([1, 0.3, -0.3])
    a, b = solved(truth, rng.uniform(500, 1500, 19))
    masses = np.exp(np.concatenate([log_mass(truth)(a, b).ravel(), a[:, 0], b]))
    counts = 1.0 * rng.poisson(masses[: 12 + 7 * singles])
    table = reference.table_of(
        counts[:12].reshape(3, 4), counts[12:], z=z, old=old[:, None], young=young
    )
    fields = {"phi": "0 + z"} if family is eq.TU else {"alpha": "0 + z", "gamma": "0"}
    model = eq.MatchingModel.linear(family, **fields, scale_x="0 + old", scale_y="0 + young")
    fit = eq.fit(model, eq.MatchingData(table, "x", "y", "count", singles=singles))
    step, influence = reference.influence(likelihood, fit.params.to_numpy(), counts)
    total = counts @ influence
    cov = influence.T * counts @ influence - np.outer(total, total) / counts.sum()
    close(step / fit.se, 0, atol=1e-3)
    close(fit.se, np.sqrt(np.diag(cov)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Transfers move with the logs")
def test_constant_scales_beside_wages_are_those_of_the_scales_argument():
    rng = np.random.default_rng(0)
    skill, job = rng.integers(3, size=(2, 600))
    job = np.where(rng.random(600) < 0.4, skill, job)
    skill, job = np.where(rng.random(600) < 0.3, 0, skill), np.where(rng.random(600) < 0.2, 1, job)
    couples = pd.DataFrame({"skill": skill, "job": job})
    cell = np.log(couples.groupby(["skill", "job"])["job"].transform("size"))
    x, y = (cell - np.log(couples.groupby(k)[k].transform("size")) for k in ("skill", "job"))
    wage = 2 + 0.3 * x - 0.3 * y + 0.1 * skill * job + rng.normal(0, 0.05, 600)
    data = eq.MatchingData.from_couples(
        couples.assign(wage=wage), "skill", "job", transfer="wage", transfer_is="wedge"
    )
    fields = {"alpha": "skill:job", "gamma": "skill + skill:job"}
    old = eq.fit(eq.MatchingModel.linear(eq.TU, **fields, scales=(0.5, 0.5)), data)
    new = eq.fit(eq.MatchingModel.linear(eq.TU, **fields, scale_x="1", scale_y="1"), data)
    is_log = new.params.index.str.startswith("scale")
    close(np.where(is_log, np.exp(new.params), new.params), old.params, rtol=1e-5)
    close(new.se * np.where(is_log, old.params, 1), old.se, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale_x": "old", "scale_y": "young"}, "overall scale is not identified"),
        ({"scale_x": "0 + C(x)", "scale_y": "1"}, "overall scale is not identified"),
        ({"scale_x": "0 + young"}, "scale_x may vary with the x types only.*young"),
        ({"scale_y": "0 + z"}, "scale_y may vary with the y types only"),
        ({"scale_x": "1", "scales": (1, 1)}, "Leave scales= out"),
        ({"scale_x": "1", "absorb": "z"}, "absorb= needs"),
        ({"scale_x": 2.0}, "must be a formula"),
        ({"scale_x": "1", "function": eq.NTU}, "not NTU"),
    ],
)
def test_refusals(options, message):
    model = eq.MatchingModel.linear(**{"function": eq.TU, "phi": "z"} | options)
    with pytest.raises(eq.InputError, match=message):
        eq.fit(model, with_singles(expected_table()))


@pytest.mark.parametrize("x", [[1, -1], np.exp(PHI)])
def test_given_scales_are_positive_and_of_one_side(x):
    with pytest.raises(eq.InputError, match="must be positive and finite"):
        eq.match(with_scales(eq.TU(PHI), x, Y), N, M, singles=True)


@pytest.mark.slow
def test_one_of_many_fits_keeps_its_own_types_scales():
    """The offset sets the units, so both sides may have an intercept."""
    first = expected_table().assign(market="b")
    second = first[first["y"] != 0].assign(market="a", old=2 * first["old"], young=first["y"])
    data = eq.MatchingData(
        pd.concat([second, first]), "x", "y", "count", market="market", singles=True
    )
    model = eq.MatchingModel.linear(eq.TU, phi="0", offset="z", scale_x="old", scale_y="young")
    fit = eq.fit_each(model, data, estimator=eq.MLE(se="robust"))["b"]
    close(fit.params, [0, 1, np.log(2), 1], atol=1e-6)
    close(fit.predict().query("x == 0").sort_values("y")["predicted"][:3] / 1000, FIRST_ROW, 1e-6)


@pytest.mark.slow
def test_minimum_distance_with_a_fixed_intercept():
    model = eq.MatchingModel.linear(eq.TU, phi="0 + z", scale_x="old", scale_y="young")
    method, estimator = eq.Nested(fixed={"scale_x:Intercept": 0}), eq.MinimumDistance()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*more than whole numbers")
        fit = eq.fit(model, with_singles(expected_table()), method=method, estimator=estimator)
    close(fit.params, [1, 0, 1, np.log(2), 1], atol=1e-6)

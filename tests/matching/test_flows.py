"""Tables whose values are flows in any unit, and their errors clustered in two ways."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import eqsolve as eq
from tests.support import close


def flows(seed, years=1):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(np.indices((years, 4, 4)).reshape(3, -1).T, columns=["year", "o", "d"])
    table["u"], table["flow"] = rng.normal(size=len(table)), rng.poisson(20, len(table))
    return table.assign(v=rng.normal(size=len(table)), pair=4 * table["o"] + table["d"])


def fitted(table, phi, cluster, se="cluster", how=eq.fit, **options):
    data = eq.MatchingData(table, "o", "d", "flow", market="year", cluster=cluster)
    return how(eq.MatchingModel.linear(eq.NTU, phi=phi, **options), data, estimator=eq.MLE(se))


def by_ways(table, terms, *absorbed):
    """The covariances by origin, by destination and by pair, from a regression with dummies."""
    ways = [table.groupby(way).ngroup() for way in (["year", "o"], ["year", "d"], *absorbed)]
    effects = linalg.orth(np.hstack([pd.get_dummies(way) for way in ways]) * 1.0)
    peer = sm.GLM(table["flow"], np.hstack([table[terms], effects]), sm.families.Poisson())
    found = peer.fit(tol=1e-13)
    scores = pd.DataFrame(peer.score_obs(found.params) @ np.asarray(found.cov_params()))
    totals = [
        scores.groupby(table[way]).sum().to_numpy()[:, : len(terms)] for way in ("o", "d", "pair")
    ]
    return [4 / 3 * own.T @ own for own in totals]


def first_indefinite(terms, years, *absorbed):
    for seed in range(50):
        by_origin, by_destination, by_pair = by_ways(flows(seed, years), terms, *absorbed)
        cov = by_origin + by_destination - by_pair
        if np.sum(np.linalg.eigvalsh(cov) < 0) == 1:
            return flows(seed, years), cov, by_origin + by_destination + by_pair
    raise AssertionError


def test_one_negative_variance_becomes_zero():
    table, *_ = first_indefinite(["u"], 1)
    with pytest.warns(UserWarning, match="by o and d is not positive.*Cameron"):
        fit = fitted(table, "u", ["o", "d"])
    close(fit.se, [0])
    with pytest.warns(UserWarning, match="not positive"):
        close(fitted(table, "u", ["o", "d"], how=eq.fit_each).se, 0)


@pytest.mark.parametrize("absorb", [[], ["pair"]])
def test_negative_eigenvalues_are_dropped_in_any_units(absorb):
    table, cov, unsigned = first_indefinite(["u", "v"], 3, *absorb)
    eigenvalues, vectors = linalg.eigh(cov, unsigned)
    wanted = unsigned @ vectors * np.maximum(eigenvalues, 0) @ vectors.T @ unsigned
    for unit in 1, 1e6:
        with pytest.warns(UserWarning, match="negative eigenvalues are set to zero"):
            fit = fitted(table.assign(v=unit * table["v"]), "u + v", ["o", "d"], absorb=absorb)
        close(fit.cov * np.outer([1, unit], [1, unit]), wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("se", "absorb"), [("cells", None), ("cluster", None), ("cluster", "pair")]
)
def test_nothing_depends_on_the_unit_of_the_flows(se, absorb):
    def results(unit):
        table = flows(0, 3).eval(f"flow = flow * {unit}")
        fit, restricted = (fitted(table, phi, "pair", se, absorb=absorb) for phi in ("u + v", "u"))
        assert fit.converged and fit.observations == 48
        assert "Cells" in fit.summary() and "Households" not in fit.summary()
        after = fit.counterfactual(table.assign(u=0), interval=0.9)
        numbers = after.matches.iloc[:, 3:] / unit, after.welfare.iloc[:, 5:]
        tests = fit.wald_test("phi:v"), fit.lr_test(restricted).pvalue
        return np.concatenate([np.ravel(own) for own in (fit.to_frame(), *numbers, *tests)])

    wanted = results(1)
    for unit in 1e-13, 1e13:
        close(results(unit), wanted, 1e-8, 1e-6)


def test_sampled_households_stay_the_observations():
    table = flows(0, 3)
    assert fitted(table, "u", None, "robust").observations == table["flow"].sum()
    couples = table.loc[table.index.repeat(table["flow"])]
    data = eq.MatchingData.from_couples(couples, "o", "d", cluster="year")
    fit = eq.fit(eq.MatchingModel.linear(eq.TU, phi="o:d"), data, estimator=eq.MLE("cluster"))
    assert fit.observations == len(couples) and "Households" in fit.summary()

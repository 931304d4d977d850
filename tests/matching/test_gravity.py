"""Absorbed effects, offsets, clusters in two ways, and counterfactuals, on simulated flows."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import eqsolve as eq
from tests.support import close


@pytest.fixture(scope="module")
def flows():
    rng = np.random.default_rng(0)
    keys = {"sector": ["food", "steel"], "year": [1990, 2000], "x": range(6), "y": range(6)}
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(False)
    table["pair"] = 6 * table["x"] + table["y"]
    table["u"], table["v"], table["exposure"] = rng.normal(size=(3, len(table)))
    table["n"] = rng.poisson(30 * np.exp(table.eval("0.5 * u + exposure + 2 * sin(pair)")))
    return table.sample(frac=1, random_state=0)


def fitted(table, se="cells", cluster=None, function=eq.NTU, **options):
    data = eq.MatchingData(table, "x", "y", "n", market=["sector", "year"], cluster=cluster)
    model = eq.MatchingModel.linear(function, **{"phi": "u + v", "offset": "exposure"} | options)
    return eq.fit(model, data, estimator=eq.MLE(se=se))


def glm(table, *absorbed):
    ways = [table.groupby(["sector", "year", side]).ngroup() for side in "xy"]
    dummies = np.hstack([pd.get_dummies(own) for own in [*ways, *(table[k] for k in absorbed)]])
    design = np.column_stack([table[["u", "v"]], linalg.orth(dummies * 1.0)])
    return sm.GLM(table["n"], design, sm.families.Poisson(), offset=table["exposure"])


@pytest.mark.parametrize("absorb", [[], ["pair"]])
def test_against_a_glm_with_dummies(flows, absorb):
    peer = glm(flows, *absorb)
    for se, kind in ("cells", "HC0"), ("model", "nonrobust"):
        fit, wanted = fitted(flows, se, absorb=absorb), peer.fit(tol=1e-12, cov_type=kind)
        close([fit.params, fit.se], [wanted.params[:2], wanted.bse[:2]], rtol=1e-7)
    close(fit.predict()["predicted"], wanted.mu, rtol=1e-7)
    close(fit.deviance, wanted.deviance, rtol=1e-8)
    assert list(fit.predict().columns[:4]) == ["sector", "year", "x", "y"]

    def meat(groups):
        totals = pd.DataFrame(peer.score_obs(wanted.params)).groupby(groups.to_numpy()).sum()
        return totals.T.to_numpy() @ totals.to_numpy()

    bread = wanted.cov_params().to_numpy()[:2]
    both = 6 / 5 * bread @ (meat(flows["x"]) + meat(flows["y"]) - meat(flows["pair"])) @ bread.T
    close(fitted(flows, "cluster", ["x", "y"], absorb=absorb).cov, both, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(not converged|are separated)")
def test_absorbing_is_the_same_as_dummies(flows):
    table = flows.assign(n=flows["n"] * (flows["pair"] != 8), fixed=np.cos(flows["pair"]))
    options = {"se": "robust", "function": eq.TU}
    absorbed = fitted(table, phi="u + v + fixed", absorb="pair", **options)
    dummies = fitted(table, phi="u + v + C(pair)", **options)
    assert "not identified: phi:fixed;" in absorbed.message
    close(absorbed.to_frame().iloc[:2], dummies.to_frame().iloc[:2], 1e-7)
    assert set(absorbed.separated.index) == set(table.index[table["pair"] == 8])
    with pytest.warns(UserWarning, match="arbitrary"):
        wanted = dummies.predict(table.eval("u = 0"))["predicted"]
    close(absorbed.predict(table.eval("u = 0"))["predicted"], wanted, rtol=1e-7)


def test_what_absorbed_effects_rule_out(flows):
    fit = fitted(flows, absorb="pair")
    with pytest.raises(eq.InputError, match="an id that the fitted data lack"):
        fit.predict(flows.eval("pair = pair + 1"))


def test_the_fixed_effects_give_back_the_predictions(flows):
    fit = fitted(flows)
    effects = fit.fixed_effects.set_index(["side", "sector", "year", "type"])["effect"]
    a, b = (
        effects[side][pd.MultiIndex.from_frame(flows[["sector", "year", side]])] for side in "xy"
    )
    index = flows[["u", "v"]] @ fit.params.to_numpy() + flows["exposure"]
    close(np.exp(index + a.to_numpy() + b.to_numpy()), fit.predict()["predicted"], rtol=1e-9)


@pytest.mark.slow
def test_changes_in_welfare_and_transfers_with_their_errors():
    rng = np.random.default_rng(0)
    u, (n, m) = rng.normal(size=(4, 3)), (np.full(4, 500.0), np.full(3, 600.0))
    counts, *singles = eq.match(eq.ETU(u, -0.5), n, m, singles=True).sample(3000, seed=rng)
    n, m = counts.sum(1) + singles[0], counts.sum(0) + singles[1]
    data = eq.MatchingData.from_arrays(counts, {"u": u}, singles=singles)
    fit = eq.fit(eq.MatchingModel.linear(eq.ETU, alpha="0 + u", gamma="1"), data)
    more = n * [2, 1, 1, 1]
    found = fit.counterfactual(n=more, interval=0.9, margins="known")

    def changes(theta):
        function = eq.ETU(theta["alpha"][0] * u, theta["gamma"][0])
        markets = [
            eq.match(function, own, m, singles=True, solver=eq.Newton()) for own in (more, n)
        ]
        values = [(own.expected_utility_x, own.expected_utility_y, own.paid) for own in markets]
        return jax.tree.map(lambda new, old: new - old, *values)

    wanted = fit.delta_method(changes, level=0.9)
    ours = pd.concat([found.welfare, found.paid.iloc[:12]])
    close(ours[["change", "se", "lower", "upper"]], wanted, 1e-8)
    assert found.welfare["change"][0] < 0 < found.welfare["change"][4:].min()
    close(found.matches["after"], fit.predict(n=more)["predicted"], 1e-9)

"""Labelled pandas arguments are joined by label or refused, and never read by position."""

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.matching.inputs.fixed import FixedFields
from eqsolve.matching.inputs.layout import Layout

XS, YS = ["low", "mid", "high"], ["mill", "farm", "bank"]
WEIGHT = pd.DataFrame(np.arange(1, 10).reshape(3, 3) / 10, XS, YS)
SORTED = WEIGHT.loc[sorted(XS), sorted(YS)].to_numpy()
NESTS = pd.Series(["b", "b", "a"], XS)
SHARES = pd.Series([0.2, 0.3, 0.5], XS).sort_index()


def matches(*markets):
    rows = [(k, x, y, 1) for k, types in enumerate(markets) for x in types for y in YS]
    table = pd.DataFrame(rows, columns=["market", "x", "y", "n"])
    return eq.MatchingData(table, "x", "y", "n", market="market")._checked


def laid(fitted, new=None, **fields):
    data = fitted if new is None else new
    layout = Layout.of(data, np.arange(len(data.markets.names)))
    shared, by_market = FixedFields.of(fields, fitted).on(layout)
    return shared | by_market


@pytest.mark.parametrize("weight", [WEIGHT, WEIGHT.T, SORTED, pd.DataFrame(SORTED)])
def test_each_value_stays_with_its_type(weight):
    data = matches(XS)
    np.testing.assert_array_equal(laid(data, weight=weight)["weight"], SORTED)
    found = laid(data, matches(["low", "mid"], ["high", "mid"]), weight=weight)["weight"]
    np.testing.assert_array_equal(found, [SORTED[[1, 2]], SORTED[[0, 2]]])
    with pytest.raises(eq.InputError, match="no value for the x types 'top'"):
        laid(data, matches(["low", "mid", "top"]), weight=weight)


@pytest.mark.parametrize("rho", [[0.3, 0.6], pd.Series({"b": 0.6, "a": 0.3})])
def test_nests_keep_their_types_and_parameters(rho):
    found = laid(matches(XS), nests_x=NESTS, rho_x=rho)
    assert (list(found["nests_x"]), list(found["rho_x"])) == (["a", "b", "b"], [0.3, 0.6])
    found = laid(matches(XS), matches(["low", "mid"]), nests_x=NESTS, rho_x=rho)
    assert (list(found["nests_x"]), list(found["rho_x"])) == (["b", "b"], [0.6])


def test_doubtful_readings_are_warned_of_or_refused():
    with pytest.warns(UserWarning, match="read by position in that order"):
        found = laid(matches(XS), nests_x=NESTS.set_axis(list("pqr")))
    assert list(found["nests_x"]) == list(NESTS)
    uneven = matches(XS, ["low", "mid"])
    with pytest.warns(UserWarning, match="different entries in different markets"):
        laid(uneven, weight=SORTED)
    with pytest.raises(eq.InputError, match="markets have different types"):
        laid(uneven, nests_x=NESTS)


def test_a_fit_recovers_the_truth_with_labelled_weights(tmp_path):
    rng, parts = np.random.default_rng(0), []
    for market, types in enumerate([["low", "mid"], ["high", "mid"]]):
        z, a, b = rng.normal(size=(2, 3)), rng.normal(size=2), rng.normal(size=3)
        weight = WEIGHT.loc[types].to_numpy()
        couples = np.exp(weight * (a[:, None] + z) + (1 - weight) * b)
        cells = {"x": np.repeat(types, 3), "y": YS * 2, "z": z.ravel(), "n": couples.ravel()}
        for own in cells, {"x": types, "n": np.exp(a)}, {"y": YS, "n": np.exp(b)}:
            parts.append(pd.DataFrame(own).assign(market=market))
    table = pd.concat(parts, ignore_index=True)
    data = eq.MatchingData(table, "x", "y", "n", market="market", singles=True)
    model = eq.MatchingModel.linear(eq.LTU, alpha="0 + z", gamma=0.0, weight=WEIGHT)
    fit = eq.fit(model, data, estimator=eq.MLE(se="robust"))
    assert fit.params["alpha:z"] == pytest.approx(1, abs=1e-6)
    fit.save(tmp_path / "fit.eq")
    loaded = eq.load(tmp_path / "fit.eq", model, data)
    np.testing.assert_allclose(loaded.predict().predicted, table.n, rtol=1e-6)


COV = pd.DataFrame(np.diag([1.0, 2, 3]), XS, XS)


@pytest.mark.parametrize(
    "demand",
    [
        lambda: eq.NestedLogit(NESTS, 0.5),
        lambda: eq.PureCharacteristics(WEIGHT.iloc[:, :2]),
        lambda: eq.PureCharacteristics(WEIGHT["mill"]),
        lambda: eq.Probit(loadings=WEIGHT),
        lambda: eq.Probit(loadings=WEIGHT["mill"]),
        lambda: eq.Probit(COV),
        lambda: eq.Probit(COV[SHARES.index]),
    ],
)
def test_demand_maps_refuse_goods_in_another_order(demand):
    with pytest.raises(eq.InputError, match="different orders"):
        eq.invert(demand(), SHARES)
    with pytest.raises(eq.InputError, match="different orders"):
        demand().shares(SHARES)


def test_match_refuses_reordered_nests_and_transposed_frames():
    ones, nests = np.ones(3), [0, 0, 1]
    with pytest.raises(eq.InputError, match="x types in different orders"):
        eq.match(eq.NestedTU(SORTED, NESTS, nests), SHARES, ones, singles=True)
    with pytest.raises(eq.InputError, match="y types in different orders"):
        eq.match(eq.NestedTU(SORTED, nests, NESTS), ones, SHARES, singles=True)
    for function, n in (eq.ETU(WEIGHT, WEIGHT.T), ones), (eq.TU(WEIGHT.T), 3 * SHARES):
        with pytest.raises(eq.InputError, match="opposite sides"):
            eq.match(function, n, ones)
    rho = pd.Series({"b": 0.6, "a": 0.3})
    for call in lambda: eq.NestedLogit(NESTS, rho), lambda: eq.NestedTU(SORTED, NESTS, nests, rho):
        with pytest.raises(eq.InputError, match="sort_index"):
            call()


def test_labels_in_one_order_are_accepted():
    nests = NESTS[SHARES.index]
    within = SHARES.groupby(nests).transform("sum")
    delta = 0.5 * np.log(SHARES / within) + np.log(within)
    found = eq.invert(eq.NestedLogit(nests, 0.5), SHARES).delta
    np.testing.assert_allclose(found, delta - delta.iloc[0], atol=1e-8)

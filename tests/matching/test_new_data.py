"""The new rows and margins of a prediction are joined by ids, and none is ignored."""

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.support import close

MODEL = eq.MatchingModel.linear(eq.TU, phi="u")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.indices((3, 3, 3)).reshape(3, -1).T, columns=["year", "x", "y"])
    table["u"] = rng.normal(size=27)
    return table.assign(raw=np.exp(table["u"]), n=rng.poisson(50 * np.exp(table["u"] / 2)))


@pytest.fixture(scope="module")
def fit(table):
    return eq.fit(MODEL, eq.MatchingData(table, "x", "y", "n", market="year"))


def test_margins_follow_the_names_of_their_levels(table, fit):
    wanted = table.groupby(["year", "x"])["n"].sum() + np.tile([10, -4, -6], 3)
    for given in wanted, wanted.swaplevel().sort_index(), wanted.to_dict():
        close(fit.predict(n=given).groupby(["year", "x"])["predicted"].sum(), wanted, 1e-7)
    data = eq.MatchingData(table.assign(land="a"), "x", "y", "n", market=["land", "year"])
    found = eq.fit(MODEL, data).predict(n=pd.concat({"a": wanted}))
    close(found.groupby(["year", "x"])["predicted"].sum(), wanted, 1e-7)


def test_margins_that_cannot_be_read(table, fit):
    by_type = table.groupby(["year", "x"])["n"].sum()
    for given, reason in [
        (by_type.droplevel("year"), "several masses"),
        (table.groupby("year")["n"].sum(), "indexed by year"),
        ({0: np.nan}, "finite number"),
        ({7: 1.0}, "types that the data lack: 7"),
    ]:
        with pytest.raises(eq.InputError, match=reason):
            fit.predict(n=given)


def test_new_data_that_do_not_mean_what_was_meant(table, fit):
    with pytest.raises(eq.InputError, match="Keep each on its side"):
        fit.predict(eq.MatchingData(table, "y", "x", "n", market="year"))
    with pytest.warns(UserWarning, match="changes only 'raw'.*reads 'u'"):
        fit.predict(table.assign(raw=1.0)[::-1])
    with pytest.warns(UserWarning, match="spells some markets differently.*'0' for"):
        fit.counterfactual(table.astype({"year": str}))
    same = fit.counterfactual(table.assign(note="new").astype({"x": float})[::-1].reset_index())
    close(same.matches["change"], 0, 1e-9)


def test_types_keep_their_fitted_order(table):
    sizes = pd.Categorical.from_codes(table["x"], ["small", "medium", "large"], ordered=True)
    ordered = table.assign(x=sizes)
    model = eq.MatchingModel.linear(eq.TU, phi="u", normalization=eq.Pin(0, 0.0))
    fit = eq.fit(model, eq.MatchingData(ordered, "x", "y", "n", market="year"))
    close(fit.counterfactual(ordered.astype({"x": str})).paid["change"], 0, 1e-9)


@pytest.mark.slow
def test_couples_keep_the_fitted_weights_shocks_and_transfers(table):
    couples = table.assign(w=table["n"] * (1 + table["year"]))
    roles = {"x": "x", "y": "y", "market": "year", "weight": "w"}
    wages = {"transfer": "u", "transfer_is": "paid", "shocks": "person"}
    model = eq.MatchingModel.linear(eq.TU, alpha="x:y", gamma="x", scales=(1.0, 1.0))
    method = eq.Nested(fixed=["scale:x", "scale:y"])
    fit = eq.fit(model, eq.MatchingData.from_couples(couples, **roles, **wages), method=method)
    first = couples.query("year == 0")
    for new in first, eq.MatchingData.from_couples(first, **roles):
        found = fit.counterfactual(new)
        for own in found:
            close(own["change"], 0, 1e-9)
    assert "in units of transfers" in str(found.welfare)


def test_cells_that_the_margins_crowd_out_stay_empty_in_new_data(table):
    crowded = table.drop([1, 2]).assign(n=lambda own: own["n"].mask(own.index.isin([3, 6]), 0))
    data = eq.MatchingData(crowded, "x", "y", "n", market="year", absent="impossible")
    with pytest.warns(UserWarning, match="2 empty cells are separated"):
        fit = eq.fit(MODEL, data)
    close(fit.predict(crowded.assign(u=0))["predicted"][[3, 6]], 0)


def test_welfare_says_its_unit_and_keeps_its_columns(table):
    renamed = table.rename(columns={"year": "type"}).assign(notes=[[k] for k in range(27)])
    data = eq.MatchingData(renamed.drop(4), "x", "y", "n", market="type", absent="zero")
    welfare = eq.fit(eq.MatchingModel.linear(eq.TU, phi="x:y"), data).counterfactual().welfare
    assert list(welfare.columns) == ["market_type", "side", "type", "before", "after", "change"]
    assert "in units of own shocks" in str(welfare) and "real income" in welfare.attrs["unit"]


def test_unequal_totals_are_named_in_a_model_with_an_offset(table):
    model = eq.MatchingModel.linear(eq.TU, phi="0", offset="u")
    fit = eq.fit(model, eq.MatchingData(table, "x", "y", "n", market="year"))
    with pytest.raises(eq.InputError, match=r"In market 1: .*total"):
        fit.predict(n={(1, 0): 1e4})

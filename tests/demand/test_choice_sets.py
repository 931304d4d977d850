"""People with no good on offer, goods on offer to nobody, and columns that new choices lack."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eqsolve as eq
from tests.saved import FOLDER, idle

TABLE = idle.choices()
CLUSTERED = eq.MLE(se="cluster")
NO_FIRST = TABLE.assign(availability=TABLE["availability"] * TABLE["product_ids"])


@functools.cache
def fitted(name):
    return eq.fit(idle.MODELS[name], eq.DemandData(choices=TABLE), estimator=CLUSTERED)


def by_hand(fit, table):
    """The logit's shares and surplus, as weighted means over everyone in the table."""
    keys, slope = ["market_ids", "product_ids"], fit.params["individual:price"]
    delta = table.merge(fit.predict(), on=keys, how="left")["delta"].to_numpy()
    odds = np.exp(delta + slope * table["price"]).where(table["availability"] == 1, 0)
    total = 1 + odds.groupby(table["agent_ids"]).transform("sum")
    rows = table.assign(share=odds / total, surplus=np.log(total) / -slope)
    means = rows[["share", "surplus"]].mul(rows["weights"], axis=0).groupby([rows[k] for k in keys])
    means = means.sum().div(rows.groupby(keys)["weights"].sum(), axis=0)
    return means["share"], means["surplus"].groupby("market_ids").first()


def shares(fit, new=None):
    return fit.predict(new).set_index(["market_ids", "product_ids"])["shares"].sort_index()


@pytest.mark.parametrize("name", idle.MODELS)
def test_people_with_no_good_count_in_shares_and_surplus(name):
    fit = fitted(name)
    products = fit.predict()[["market_ids", "product_ids"]]
    blank = NO_FIRST.assign(weights=NO_FIRST["weights"].where(NO_FIRST["availability"] == 1))
    news = [NO_FIRST, blank, products[products["product_ids"] == 1]]
    for new, table in [(None, TABLE), *((new, NO_FIRST) for new in news)]:
        share, surplus = by_hand(fit, table)
        assert_allclose(shares(fit, new), share[share > 0], 1e-9)
        assert_allclose(fit.consumer_surplus(new, name="price"), surplus, 1e-9)
    assert (fit.consumer_surplus(NO_FIRST, name="price", interval=0.9)["se"] > 0).all()
    assert fit.probabilities().index.equals(TABLE.index[TABLE["availability"] == 1])


def test_an_occasion_with_no_good_is_like_one_whose_goods_are_too_dear():
    is_idle = TABLE.groupby("agent_ids")["availability"].transform("sum") == 0
    dear = TABLE.assign(
        price=TABLE["price"].mask(is_idle, 200), availability=TABLE["availability"] + is_idle
    )
    fit = fitted("xi")
    other = eq.fit(idle.MODELS["xi"], eq.DemandData(choices=dear), estimator=CLUSTERED)
    assert_allclose(fit.params, other.params, 1e-6)
    assert_allclose(fit.se, other.se, 1e-6)
    assert_allclose(*(own.bootstrap(6).se for own in (fit, other)), 1e-5)
    assert_allclose(*(own.elasticities("price", market=0) for own in (fit, other)), 1e-6)


def test_given_shares_are_those_of_everyone():
    given = fitted("xi").predict().drop(columns="delta")
    given["shares"] *= 0.8
    fit = eq.fit(idle.MODELS["xi"], eq.DemandData(given, choices=TABLE), estimator=CLUSTERED)
    wanted = given.set_index(["market_ids", "product_ids"])["shares"].sort_index()
    assert_allclose(by_hand(fit, TABLE)[0], wanted, 1e-9)


def test_a_surplus_of_other_people_is_warned_of():
    fewer = NO_FIRST[NO_FIRST["availability"] == 1]
    assert_allclose(shares(fitted("plain"), fewer), by_hand(fitted("plain"), fewer)[0], 1e-9)
    with pytest.warns(UserWarning, match=r"lack 112 occasions .*availability 0"):
        fitted("plain").consumer_surplus(fewer, name="price")


def test_with_no_outside_good_everyone_needs_a_good():
    bought = TABLE.groupby("agent_ids")["chosen"].transform("any")
    table = TABLE[bought | (TABLE["agent_ids"] == 0)].drop(columns="clustering_ids")
    fit = eq.fit(idle.MODELS["plain"], eq.DemandData(choices=table, outside=False))
    assert_allclose(shares(fit, table), shares(fit))
    for new in NO_FIRST.loc[table.index], fit.predict().query("product_ids == 1"):
        with pytest.raises(eq.InputError, match=r"No good is available on .*agent_ids=\d+.*no out"):
            fit.predict(new)


def test_old_files_that_left_such_people_out_still_load(tmp_path):
    data = eq.DemandData(choices=TABLE.sample(frac=1, random_state=0))
    old = eq.load(FOLDER / "version1" / "idle_plain.eqsolve", idle.MODELS["plain"], data)
    assert_allclose(old.log_likelihood, fitted("plain").log_likelihood, 1e-10)
    assert_allclose(old.se, fitted("plain").se, 1e-6)
    assert_allclose(shares(old), by_hand(old, TABLE)[0], 1e-9)
    with pytest.warns(UserWarning, match="saved fit left out the occasions"):
        old = eq.load(FOLDER / "version1" / "idle_xi.eqsolve", idle.MODELS["xi"], data)
    assert_allclose(shares(old), by_hand(old, TABLE[TABLE["agent_ids"] % 5 > 0])[0], 1e-9)
    fitted("xi").save(tmp_path / "new.eqsolve")
    new = eq.load(tmp_path / "new.eqsolve", idle.MODELS["xi"], data)
    assert_allclose(shares(new), shares(fitted("xi")), 1e-9)

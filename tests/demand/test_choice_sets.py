"""People with no good on offer, goods on offer to nobody, and columns that new choices lack."""

import functools

import numpy as np
import pandas as pd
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


@functools.cache
def priced():
    """A fit whose prices belong to the products, with its two tables."""
    keys = ["market_ids", "product_ids"]
    choices = TABLE.drop(columns=["price", "clustering_ids"])
    products = choices.groupby(keys, as_index=False)["chosen"].mean()
    products = products[keys].assign(prices=20 + products["chosen"], firm_ids=[0, 1, 0, 1])
    model = eq.DemandModel.logit("1 + prices", xi=False)
    return eq.fit(model, eq.DemandData(products, choices=choices)), products, choices


@pytest.mark.parametrize("method", ["predict", "consumer_surplus", "probabilities", "equilibrium"])
def test_a_new_product_needs_choices_that_offer_it(method):
    fit, products, _ = priced()
    entered = pd.concat([products, products[:1].assign(product_ids=9)], ignore_index=True)
    with pytest.raises(eq.InputError, match=r"offers the product .*product_ids=9.*new choices"):
        getattr(fit, method)(entered)


def test_a_product_that_new_choices_offer_to_nobody_has_no_share_and_no_price():
    fit, products, choices = priced()
    new = choices.assign(availability=NO_FIRST["availability"])
    assert (fit.predict(new)["shares"] == 0).equals(products["product_ids"] == 0)
    with pytest.raises(eq.InputError, match=r"offer the product to nobody.*product_ids=0"):
        fit.equilibrium(new)


def test_people_keep_their_weights():
    fit, new = fitted("plain"), TABLE.assign(price=TABLE["price"] + 0.3).iloc[::-1]
    bare = new.drop(columns="weights")
    for data in bare, eq.DemandData(choices=bare):
        assert_allclose(shares(fit, data), by_hand(fit, new)[0], 1e-9)
    with pytest.warns(UserWarning, match=r"no column 'weights'.*1 occasion .*agent_ids=999"):
        fit.predict(bare.replace({"agent_ids": {1: 999}}))
    fit, products, choices = priced()
    assert_allclose(fit.equilibrium(choices.drop(columns="weights"))["prices"], products["prices"])


def test_other_columns_that_new_choices_lack_are_warned_of():
    fit, is_open = fitted("plain"), TABLE["availability"] == 1
    fit.predict(TABLE[is_open].drop(columns="availability"))
    with pytest.warns(UserWarning, match=r"no column 'availability', so rows 0 "):
        fit.predict(TABLE.fillna(1).drop(columns="availability"))
    with pytest.warns(UserWarning, match="no column 'market_ids'"):
        fit.predict(TABLE.drop(columns="market_ids"))
    apart = TABLE.assign(choice_ids=TABLE["product_ids"]).drop(columns="clustering_ids")
    fit = eq.fit(idle.MODELS["plain"], eq.DemandData(choices=apart))
    fit.predict(apart[apart["choice_ids"] == 0].drop(columns="choice_ids"))
    with pytest.warns(UserWarning, match="no column 'choice_ids'"):
        fit.predict(apart.drop(columns="choice_ids"))


def test_a_products_column_cannot_come_to_vary_between_people():
    _, products, choices = priced()
    table = choices.merge(products)
    fit = eq.fit(eq.DemandModel.logit("1 + prices", xi=False), eq.DemandData(choices=table))
    with pytest.raises(eq.InputError, match=r"'prices' varies between people.*individual="):
        fit.probabilities(table.assign(prices=table["prices"] + table["agent_ids"] % 3))


def test_agents_columns_by_product():
    rng = np.random.default_rng(0)
    market, good = np.indices((8, 3)).reshape(2, -1)
    products = pd.DataFrame({"market_ids": market, "product_ids": good})
    columns = {f"distance{k}": rng.uniform(0, 1 + market % 3) for k in range(3)}
    columns |= {f"availability{k}": 1.0 * (good != k) for k in range(3)}
    agents = pd.DataFrame({"market_ids": market, "weights": 1 / 3, "nodes0": 0.0} | columns)
    model = eq.DemandModel.mixed_logit(
        "1", random="1", sigma=[0.0], demographics="0 + distance", pi=[[-1.0]], xi=False
    )
    products = model.simulate(products, {"beta:Intercept": 0.0}, agents).assign(market_size=500)
    fit = eq.fit(model, eq.DemandData(products, agents))
    with pytest.raises(eq.InputError, match="reads 'distance' from the agents"):
        fit.elasticities("distance")
    fewer, agents = products[good < 2], agents.assign(availability2=0.0)
    with pytest.warns(UserWarning, match="still have a value of distance"):
        fit.predict(eq.DemandData(fewer, agents))
    agents["distance2"] = np.nan
    assert_allclose(shares(fit, eq.DemandData(fewer, agents)), shares(fit, fewer))
    with pytest.warns(UserWarning, match="availability0, ..., but the new ones do not"):
        fit.predict(eq.DemandData(fewer, agents.drop(columns=agents.filter(like="avail"))))


def test_more_people_cannot_buy_than_have_a_good():
    given = TABLE[["market_ids", "product_ids"]].drop_duplicates().assign(shares=[0.6, 0.3] * 2)
    with pytest.raises(eq.InputError, match=r"sum to 0\.9, but only 0\.[78]\d* of the people"):
        eq.fit(idle.MODELS["xi"], eq.DemandData(given, choices=TABLE), estimator=CLUSTERED)

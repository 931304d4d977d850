"""Surplus is given only where utility is linear in money, and its changes are in one unit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import eqsolve as eq
from tests.support import close, differences

FIRMS = np.array([2, 2, 3, 5, 5])
NODES = np.array([-0.4, 0.1, 0.5])


def bertrand(quality, slope, costs):
    """A logit's prices and shares, by the fixed point of its markups."""
    prices = costs + 1.0
    for _ in range(300):
        odds = np.exp(quality + slope * prices)
        shares = odds / (1 + odds.sum())
        prices = costs - 1 / slope + (FIRMS[:, None] == FIRMS) @ (shares * (prices - costs))
    return prices, shares


@pytest.fixture(scope="module")
def oligopolies():
    rng, tables = np.random.default_rng(0), []
    for market in range(30):
        x, wage = rng.uniform(0, 1, (2, 5))
        far, (xi, omega) = rng.integers(0, 2, 5), rng.normal(0, 0.1, (2, 5))
        prices, shares = bertrand(2 + x + xi, -1.5, 1 + x / 2 + wage + 0.4 * far + omega)
        ids = {"market_ids": market, "product_ids": range(5), "firm_ids": FIRMS}
        instruments = {"demand_instruments0": wage, "demand_instruments1": x.sum() - x}
        columns = {"x": x, "prices": prices, "shares": shares, "tax": 0.0}
        tables.append(pd.DataFrame(ids | columns | instruments))
    return pd.concat(tables, ignore_index=True)


@pytest.fixture(scope="module")
def monopolies():
    rng = np.random.default_rng(0)
    prices = rng.uniform(1, 3, 40)
    odds = np.exp(1.5 - 3 * np.log(prices) + 0.1 * rng.normal(size=40))
    ids = {"market_ids": range(40), "product_ids": 0, "firm_ids": 0}
    return pd.DataFrame(ids | {"prices": prices, "shares": odds / (1 + odds)})


def logit(mean, products):
    return eq.fit(eq.DemandModel.logit(mean, endogenous=()), eq.DemandData(products))


@pytest.mark.parametrize(
    "term",
    [
        "log(prices)",
        "prices + np.maximum(prices, 2)",
        "prices + I(prices > 2)",
        "bs(prices, df=3, degree=1)",
    ],
)
def test_a_formula_that_is_not_linear_in_the_price_of_one_good(monopolies, term):
    with pytest.raises(eq.InputError, match=r"not linear in 'prices': see .*\(prices"):
        logit(term, monopolies).consumer_surplus()


def test_goods_at_one_price_and_the_reason_that_a_merger_gives(monopolies):
    three = pd.concat(monopolies.assign(product_ids=j, firm_ids=j) for j in range(3))
    three = three.assign(shares=three["shares"] / 3).reset_index(drop=True)
    fit = logit("log(prices)", three)
    with pytest.raises(eq.InputError, match="not linear"):
        fit.consumer_surplus(three.assign(prices=1.1 * three["prices"]))
    merged = fit.equilibrium(three.assign(firm_ids=0))
    assert "surplus_change" not in merged
    assert "log(prices)" in merged.attrs["why_no_surplus_change"]


def test_a_kink_counts_once_the_prices_reach_it(monopolies):
    fit = logit("np.minimum(prices, 4)", monopolies)
    close(fit.consumer_surplus(), np.log(1 - monopolies["shares"]) / fit.params.iloc[1], 1e-12)
    with pytest.raises(eq.InputError, match="not linear"):
        fit.consumer_surplus(monopolies.assign(prices=monopolies["prices"] + 1.5))


def own_model(utility, link=None):
    def build(theta, market):
        draws = eq.Draws(NODES[:, None])
        return eq.NARUM(lambda delta, node: utility(delta, node[0], market["prices"]), draws)

    return eq.DemandModel("1 + prices", build, {}, endogenous=(), link=link)


@pytest.mark.parametrize(
    "model",
    [
        own_model(lambda delta, node, prices: delta + node * prices**2),
        own_model(lambda delta, node, prices: delta + node * (prices > 2)),
        own_model(lambda delta, node, prices: jnp.sinh(delta)),
        own_model(lambda delta, node, prices: delta, lambda index, *_: index + index**3 / 9),
    ],
    ids=["square", "jump", "curved in delta", "link"],
)
def test_a_users_own_model_that_is_not_linear(monopolies, model):
    with pytest.raises(eq.InputError, match="under your build or link, utility is not linear"):
        eq.fit(model, eq.DemandData(monopolies)).consumer_surplus()


def test_consumers_who_differ_in_the_scale_of_utility(monopolies):
    model = own_model(lambda delta, node, prices: jnp.exp(node) * delta)
    fit, scales = eq.fit(model, eq.DemandData(monopolies)), np.exp(NODES)
    utilities = np.log1p(np.exp(np.outer(fit.delta, scales)))
    close(fit.consumer_surplus(), (utilities / scales).mean(1) / -fit.params["beta:prices"], 1e-10)


def test_a_tax_is_valued_in_the_money_of_the_fit(oligopolies):
    model = eq.DemandModel.logit("1 + I(prices * (1 + tax)) + x")
    fit, first = eq.fit(model, eq.DemandData(oligopolies)), oligopolies[:5]
    slope, prices, shares = fit.params.iloc[1], first["prices"].array, first["shares"].array

    def by_hand(slope, new_prices=None):
        quality = np.log(shares / (1 - shares.sum())) - slope * prices
        costs = prices + 1 / (slope * (1 - (FIRMS[:, None] == FIRMS) @ shares))
        if new_prices is None:
            new_prices = bertrand(np.array(quality), 1.2 * slope, np.array(costs))[0]
        return logsumexp([0, *(quality + 1.2 * slope * new_prices)]) / -slope

    def change(slope):
        return by_hand(slope[0]) - np.log(1 - shares.sum()) / slope[0]

    found = fit.equilibrium(first.assign(tax=0.2), interval=0.95).iloc[0]
    close(found["surplus_change"], -0.1245287, 5e-8)
    close(found["surplus_change"], change([slope]), 1e-9)
    wanted = np.abs(differences(change, np.array([slope]))[0]) * fit.se.iloc[1]
    close(found["surplus_change_se"], wanted, rtol=1e-6)

    taxed = oligopolies.assign(tax=0.2 * (oligopolies["market_ids"] == 0))
    found = fit.consumer_surplus(taxed, interval=0.95)
    wanted = np.abs(differences(lambda a: by_hand(a[0], prices), np.array([slope]))[0])
    close(found.iloc[0, :2], [by_hand(slope, prices), wanted * fit.se.iloc[1]], rtol=1e-7)
    close(found["surplus"][1:], fit.consumer_surplus()[1:], 1e-12)
    with pytest.raises(eq.InputError, match=r"markets 0.*differs between goods"):
        fit.consumer_surplus(first.assign(tax=first["x"]))


def test_each_consumer_keeps_her_own_value_of_money(oligopolies):
    products = oligopolies[:20].assign(tax=0.1 * oligopolies["market_ids"])
    agents = pd.DataFrame({"market_ids": np.arange(12) // 3, "weights": 1 / 3})
    agents = agents.assign(income=np.arange(12) / 12)
    model = eq.DemandModel.mixed_logit(
        "1 + x",
        random="0 + I(prices * (1 + tax)) + prices",
        sigma=[0, 0],
        demographics="1 + income",
        pi=[[-1, 0], [0, -0.5]],
        endogenous=(),
    )
    data = eq.DemandData(products.drop(columns=products.filter(like="instr")), agents)
    fixed = eq.Nested(fixed=["pi:I(prices * (1 + tax)):Intercept", "pi:prices:income"])
    fit = eq.fit(model, data, method=fixed)
    new = products.query("market_ids == 2 and product_ids < 3").assign(tax=0.5)[::-1]
    incomes = agents["income"].to_numpy()[6:9]
    utilities = fit.delta[new.index].to_numpy() - np.outer(1.5 + incomes / 2, new["prices"])
    wanted = np.mean(np.log1p(np.exp(utilities).sum(1)) / (1.2 + incomes / 2))
    close(fit.consumer_surplus(new), [wanted], 1e-10)
    with pytest.warns(UserWarning, match="consumers are not those of the fit"):
        fit.consumer_surplus(eq.DemandData(products, agents.assign(income=2 * agents["income"])))


def test_each_person_keeps_hers_when_her_traits_change():
    rng, person = np.random.default_rng(0), np.arange(400) // 2
    prices, incomes = rng.uniform(1, 3, (200, 2)), rng.uniform(1, 2, (200, 1))
    best = (rng.gumbel(size=(200, 2)) - 3 * prices / incomes).argmax(1)
    choices = pd.DataFrame({"agent_ids": person, "product_ids": np.arange(400) % 2})
    choices = choices.assign(prices=prices.ravel(), income=incomes[person, 0])
    choices["chosen"] = best[person] == choices["product_ids"]
    model = eq.DemandModel.logit("0", individual="0 + I(prices / income)", xi=False)
    fit = eq.fit(model, eq.DemandData(choices=choices, outside=False))
    slopes = fit.params.iloc[0] / incomes
    richer = choices.assign(income=2 * choices["income"]).sample(frac=1, random_state=0)
    wanted = np.mean(logsumexp(slopes * prices / 2, 1) / -slopes[:, 0])
    close(fit.consumer_surplus(richer), [wanted], 1e-10)

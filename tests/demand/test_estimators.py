"""Demand estimators on simulated data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import eqsolve as eq
from eqsolve.estimation.family import checked
from tests.support import SMALL_RULE, close, differences, within_errors

NODES, WEIGHTS = eq.GaussHermite(7).nodes(1)


def narum(theta, market):
    def utility(delta, shock):
        return delta * jnp.exp(theta["spread"] * shock[0]) + theta["w"] * market["w"]

    return eq.NARUM(utility, eq.Draws(NODES, WEIGHTS))


def simulate(
    build, theta, markets=300, goods=4, noise=0.15, seed=0, link=lambda index, prices: index
):
    """Products whose index is 0.5 + x + xi, with instruments made of exogenous traits."""
    rng = np.random.default_rng(seed)
    x, w, cost, xi = rng.normal(size=(4, markets, goods))
    columns = {"x": x, "w": w, "prices": 2 + 0.4 * cost + noise * xi}
    delta = link(0.5 + x + noise * xi, columns["prices"])
    padded = {name: np.pad(v, ((0, 0), (1, 0))) for name, v in (columns | {"delta": delta}).items()}
    shares = eq.map_markets(lambda market: build(theta, market).shares(market["delta"]))(padded)
    rivals = np.exp(x).sum(1, keepdims=True) - np.exp(x)
    instruments = np.stack([w, cost, x**2, x * w, x * cost, np.log(rivals)], -1)
    return eq.DemandData.from_arrays(shares[:, 1:], columns, instruments=instruments)


TRUTH = {"beta:Intercept": 0.5, "beta:x": 1.0, "spread": 0.6, "w": -0.7}
MODEL = eq.DemandModel("1 + x", narum, {"spread": 0.3, "w": 0.0})


@pytest.fixture(scope="module")
def markets():
    return simulate(narum, TRUTH)


def test_narum_by_gmm_nested_and_mpec(markets):
    fit = eq.fit(MODEL, markets)
    within_errors(fit, TRUTH)
    close(
        eq.fit(MODEL, markets, method=eq.MPEC()).to_frame(), fit.to_frame(), rtol=1e-6, atol=1e-12
    )
    assert fit.j_test().df == 4 and fit.j_test().pvalue > 0.001
    close(fit.bootstrap(60).se, fit.se, rtol=0.3)
    with pytest.raises(eq.InputError, match="does not use 'prices'"):
        fit.elasticities()


@pytest.mark.filterwarnings("ignore:.*does not use the instruments")
def test_narum_by_the_likelihood_of_shares(markets):
    fit = eq.fit(MODEL, markets, estimator=eq.MLE())
    within_errors(fit, TRUTH | {"xi:sd": 0.15})
    close(eq.fit(MODEL, markets, estimator=eq.MLE(se="model")).se, fit.se, rtol=0.2)


def test_the_likelihood_of_shares_is_a_density():
    # For the logit, |det ∂s/∂delta| is the product of all the shares, the outside good's too.
    data = simulate(lambda theta, market: eq.Logit(), None, markets=30)
    table = checked(data).products.table.frame
    outside = 1 - table.groupby("market_ids")["shares"].transform("sum")
    fit = eq.fit(
        eq.DemandModel.logit("0 + x", absorb="product_ids", endogenous=()),
        data,
        estimator=eq.MLE(se="model"),
    )
    design = np.column_stack([table["x"], np.eye(4)[table["product_ids"]]])
    beta, squares, *_ = np.linalg.lstsq(design, np.log(table["shares"] / outside))
    sd = np.sqrt(squares[0] / 120)
    close(fit.params, [beta[0], sd], 1e-10)
    close(fit.se["beta:x"], sd * np.sqrt(np.linalg.inv(design.T @ design)[0, 0]), 1e-10)
    jacobian = np.log(table["shares"]).sum() + np.log(outside).sum() / 4
    close(fit.log_likelihood, stats.norm.logpdf(fit.xi, scale=sd).sum() - jacobian, rtol=1e-10)


def test_narum_by_individual_choices():
    rng, (count, people, goods) = np.random.default_rng(0), (6, 1500, 3)
    x = rng.normal(size=(count, 1, goods))
    w, wealth = rng.normal(size=(count, people, goods)), rng.normal(size=(count, people, 1))
    utilities = (0.5 + x) * np.exp(0.6 * wealth) - 0.7 * w
    best = (
        np.insert(utilities, 0, 0, axis=2) + rng.gumbel(size=(count, people, goods + 1))
    ).argmax(2)
    choices = pd.DataFrame(
        np.indices(w.shape).reshape(3, -1).T, columns=["market_ids", "agent_ids", "product_ids"]
    )
    choices = choices.assign(
        w=w.ravel(), wealth=wealth.repeat(goods), chosen=np.eye(goods + 1)[best][..., 1:].ravel()
    )
    products = choices.query("agent_ids == 0")[["market_ids", "product_ids"]].assign(x=x.ravel())

    def person(theta, market):
        def utility(delta, shock):
            return delta * jnp.exp(theta["spread"] * market["wealth"]) + theta["w"] * market["w"]

        return eq.NARUM(utility, eq.Draws(np.zeros(1)))

    model = eq.DemandModel("1 + x", person, {"spread": 0.0, "w": 0.0})
    fit = eq.fit(model, eq.DemandData(products, choices=choices, people="within markets"))
    within_errors(fit, TRUTH)
    close(fit.bootstrap(40).se.iloc[2:], fit.se.iloc[2:], rtol=0.35)


@SMALL_RULE
def test_pure_characteristics():
    def build(theta, market):
        traits = jnp.column_stack([theta["w"] * market["w"], 3 * market["prices"]])
        return eq.PureCharacteristics(traits, rule=eq.Sobol(128))

    rng = np.random.default_rng(0)
    # Goods on an arc around the outside good, so that each has a share.
    angle = np.linspace(-1, 1, 3) + rng.uniform(-0.3, 0.3, (200, 3))
    x, xi = rng.normal(size=(2, 200, 3))
    columns = {"w": np.sin(angle), "prices": np.cos(angle) / 3, "x": x}
    padded = {
        k: np.pad(v, ((0, 0), (1, 0)))
        for k, v in (columns | {"d": -0.5 + 0.05 * x + 0.01 * xi}).items()
    }
    shares = eq.map_markets(lambda market: build({"w": 1.5}, market).shares(market["d"]))(padded)
    instruments = np.stack([np.cos(angle), np.sin(angle), np.cos(2 * angle)], -1)
    data = eq.DemandData.from_arrays(shares[:, 1:], columns, instruments=instruments)
    fit = eq.fit(eq.DemandModel("1 + x", build, {"w": 1.0}), data)
    within_errors(fit, {"beta:Intercept": -0.5, "beta:x": 0.05, "w": 1.5})
    assert 0 < fit.integration_error().max() < 0.5


def test_log_income_less_price():
    incomes = np.linspace(4.5, 12, 8)

    def build(theta, market):
        def utility(delta, income):
            return delta + theta["money"] * jnp.log(income - market["prices"])

        return eq.NARUM(utility, eq.Draws(incomes))

    data = simulate(build, {"money": 5.0})
    fit = eq.fit(eq.DemandModel("1 + x", build, {"money": 1.0}), data)
    within_errors(fit, {"beta:Intercept": 0.5, "beta:x": 1, "money": 5})
    first = checked(data).products.table.frame.query("market_ids == 0")

    def log_shares(log_prices):
        return np.log(fit.predict(first.assign(prices=np.exp(log_prices)))["shares"])

    close(
        fit.elasticities(market=0),
        differences(log_shares, np.log(first["prices"].to_numpy())),
        1e-7,
    )
    with pytest.raises(eq.InputError, match="not defined"):
        fit.consumer_surplus()


def test_a_nonlinear_mean_is_inverted():
    def link(index, theta, market):
        return index * jnp.exp(theta["damping"] * market["prices"]) + jnp.tanh(index)

    truth = {"beta:Intercept": 0.5, "damping": -0.3}
    data = simulate(
        lambda theta, market: eq.Logit(), None, link=lambda i, p: link(i, truth, {"prices": p})
    )
    model = eq.DemandModel(
        "1", lambda theta, market: eq.Logit(), {"damping": 0.0}, link=link, offset="x"
    )
    fit = eq.fit(model, data)
    within_errors(fit, truth)
    close(fit.predict()["shares"], checked(data).products.shares, rtol=1e-9)


@pytest.fixture(scope="module")
def cereal():
    """Logit data with markets of 1, 3 and 40 goods, in which one nest is often missing."""
    rng = np.random.default_rng(0)
    sizes = [1, 3, 40] * 6
    table = pd.DataFrame({"market_ids": np.repeat(np.arange(18), sizes)})
    table["product_ids"] = table.groupby("market_ids").cumcount()
    x, cost, xi = rng.normal(size=(3, len(table)))
    table = table.assign(
        x=x, prices=np.exp(cost / 3 + xi / 10), nesting_ids=table["product_ids"] // 2 % 3
    )
    odds = np.exp(x - 2 * np.log(table["prices"]) + xi / 3 - 2)
    shares = odds / (1 + odds.groupby(table["market_ids"]).transform("sum"))
    return table.assign(
        shares=shares,
        demand_instruments0=cost,
        demand_instruments3=x * cost,
        demand_instruments7=x**2,
    )


def two_stage(y, x, z):
    fitted = z @ np.linalg.lstsq(z, x)[0]
    return np.linalg.lstsq(fitted, y)[0]


def test_two_way_effects_other_endogenous_terms_and_gaps_in_instruments(cereal):
    table = cereal.rename(columns={"prices": "wait"})
    model = eq.DemandModel.logit(
        "0 + x + log(wait)", absorb=["product_ids", "market_ids"], endogenous="wait"
    )
    fit = eq.fit(model, eq.DemandData(table), estimator=eq.GMM(steps=1))
    dummies = np.hstack([np.eye(40)[table["product_ids"]], np.eye(18)[table["market_ids"]]])
    x = np.column_stack([table["x"], np.log(table["wait"]), dummies])
    z = np.column_stack([table.filter(like="instruments"), table["x"], dummies])
    close(fit.params, two_stage(np.log(table["shares"]), x, z)[:2], 1e-8)
    own = fit.elasticities("wait", interval=0.95).query("product == other")
    close(own["elasticity"], fit.params.iloc[1] * (1 - table["shares"]), 1e-9)
    close(own["se"], fit.se.iloc[1] * (1 - table["shares"]), 1e-9)


def test_markets_of_any_size_are_as_if_alone(cereal):
    model = eq.DemandModel.mixed_logit(
        "1 + prices", random="0 + x", sigma=[0.7], rho=[0.2, 0.4, 0.6]
    )
    method = eq.Nested(fixed=["sigma:x", "rho:0", "rho:1", "rho:2"])
    fit = eq.fit(model, eq.DemandData(cereal, eq.GaussHermite(7)), method=method)
    for _, market in cereal.query("market_ids < 3").groupby("market_ids"):
        rho = np.append(0, np.array([0.2, 0.4, 0.6])[market["nesting_ids"]])
        nests, mu = np.append(-1, market["nesting_ids"]), 0.7 * NODES * np.append(0, market["x"])
        scaled = (np.append(0, fit.delta[market.index]) + mu) / (1 - rho)
        inclusive = np.log(np.exp(scaled) @ (nests == nests[:, None]))
        shares = WEIGHTS @ special.softmax(scaled - rho * inclusive, axis=1)
        close(shares[1:], market["shares"], rtol=1e-9)
        nodes, weights = eq.GaussHermite(14).nodes(1)
        finer = eq.NestedLogit(
            nests + 1, [0, 0.2, 0.4, 0.6], 0.7 * nodes * np.append(0, market["x"]), weights
        )
        change = finer.shares(np.append(0, fit.delta[market.index])) / shares - 1
        close(fit.integration_error()[market.index], np.abs(change[1:]), 1e-9)


def test_markets_with_no_outside_good(cereal):
    table = cereal[cereal["market_ids"] % 3 > 0]
    table = table.assign(
        shares=table["shares"] / table.groupby("market_ids")["shares"].transform("sum")
    )
    dummies = pd.get_dummies(table["market_ids"]).to_numpy(float)
    wanted = np.linalg.lstsq(np.column_stack([table["x"], dummies]), np.log(table["shares"]))
    for rule in (eq.Pin(0, 0.0), eq.Mean(1.0)):
        model = eq.DemandModel.logit("0 + x", endogenous=(), normalization=rule)
        fit = eq.fit(model, eq.DemandData(table, outside=False), estimator=eq.MLE(se="model"))
        close(fit.params, [wanted[0][0], np.sqrt(wanted[1][0] / (len(table) - 12))], 1e-10)


def test_new_products_and_probit_surplus(cereal):
    table = cereal[cereal["market_ids"] % 3 == 0]
    model = eq.DemandModel(
        "1 + prices", lambda theta, market: eq.Probit(np.eye(2) / 2), {}, endogenous=()
    )
    fit = eq.fit(model, eq.DemandData(table[["market_ids", "product_ids", "prices", "shares"]]))
    delta = stats.norm.ppf(table["shares"])
    gain = delta * stats.norm.cdf(delta) + stats.norm.pdf(delta)
    close(fit.consumer_surplus(), gain / -fit.params["beta:prices"], 1e-9)
    new = table.assign(product_ids=99)
    with pytest.raises(eq.InputError, match=r"not in the fit.*column xi"):
        fit.predict(new)
    wanted = stats.norm.cdf(fit.params.iloc[0] + fit.params.iloc[1] * table["prices"] + 0.1)
    close(fit.predict(new.assign(xi=0.1))["shares"], wanted, 1e-10)


def test_elasticity_plot(cereal):
    fit = eq.fit(eq.DemandModel.logit("1 + prices + x"), eq.DemandData(cereal))
    assert fit.plot_elasticities(1).images[0].get_array().shape == (3, 3)


def test_a_build_that_ignores_the_weights_never_sees_padded_agents(cereal):
    table = cereal[cereal["market_ids"].isin([1, 4])]
    agents = pd.DataFrame(
        {"market_ids": [1, 1, 4, 4, 4], "weights": 0.2, "taste": [-1, 2, 0, 1, 3]}
    )

    def build(theta, market):
        return eq.MixedLogit(market["taste"][:, None] * market["x"])

    data = eq.DemandData(table, agents)
    delta = eq.fit(
        eq.DemandModel("1", build, {}, endogenous=()), data, estimator=eq.GMM(steps=1)
    ).delta
    first = table.iloc[:3]
    utilities = np.append(0, delta[first.index]) + np.outer([-1, 2], np.append(0, first["x"]))
    close(special.softmax(utilities, axis=1).mean(0)[1:], first["shares"], rtol=1e-9)

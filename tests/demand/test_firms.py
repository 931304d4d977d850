"""Costs and equilibrium prices under every kind of map, against brute force on simulated data."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.support import close, differences, within_errors

RULE = eq.GaussHermite(9)


def exogenous(markets, seed=0):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(4, 7, markets)
    goods = np.concatenate([np.arange(size) for size in sizes])
    table = pd.DataFrame({"market_ids": np.arange(markets).repeat(sizes), "product_ids": goods})
    x, w = rng.uniform(size=(2, len(table)))
    xi, omega = rng.normal(0, [[0.1], [0.05]], (2, len(table)))
    table = table.assign(firm_ids=goods % 3, x=x, w=w, xi=xi, omega=omega, costs=0.5 + w + omega)
    return table.sample(frac=1, random_state=seed)


def instrumented(table):
    rivals = eq.rival_instruments(table, "0 + x + w", "quadratic")
    named = {"demand_instruments4": table["w"], "demand_instruments5": table["x"] ** 2}
    return table.join(rivals).assign(**named, supply_instruments0=table["x"])


def merged(table):
    return table.assign(firm_ids=table["firm_ids"].replace(2, 1))


def income_effects(theta, market):
    nodes, weights = market.nodes(1)

    def utility(delta, node):
        return delta + theta["money"] * jnp.log1p(-market["prices"] / (8 + jnp.exp(node[0])))

    return eq.NARUM(utility, eq.Draws(nodes, weights))


def characteristics(theta, market):
    """One trait, so that shares are exact."""
    return eq.PureCharacteristics(theta["spread"] * market["place"])


def probit(theta, market):
    return eq.Probit(loadings=theta["spread"] * market["x"], rule=RULE)


def with_places(table):
    place = table["product_ids"] + 1 + table["x"] / 4
    return table.assign(
        place=place, square=place**2, xi=table["xi"] / 20, costs=table["costs"] / 10
    )


BETA = {"beta:Intercept": 0.5, "beta:x": 1.0, "beta:prices": -2.0}
CURVED = "1 + x + log(prices)"
CASES = {
    "income effects": (
        eq.DemandModel("1 + x", income_effects, {"money": 15.0}),
        {"beta:Intercept": 2.0, "beta:x": 1.0},
    ),
    "pure characteristics": (
        eq.DemandModel("0 + place + square + prices", characteristics, {"spread": 1.0}),
        {"beta:place": 1.0, "beta:square": -0.25, "beta:prices": -1.0},
    ),
    "probit": (eq.DemandModel("1 + x + prices", probit, {"spread": 1.0}), BETA),
    "nested logit": (eq.DemandModel.nested_logit("1 + x + prices", rho=0.4), BETA),
    "log prices": (
        eq.DemandModel.mixed_logit(CURVED, random="0 + x", sigma=[1.0]),
        {"beta:Intercept": 0.0, "beta:x": 1.0, "beta:log(prices)": -4.0},
    ),
}


def simulated(name, markets):
    table = exogenous(markets).assign(nesting_ids=lambda t: t["product_ids"] % 2)
    table = with_places(table) if name == "pure characteristics" else table
    return CASES[name][0].simulate(table, CASES[name][1], RULE)


@pytest.mark.parametrize("name", CASES)
def test_no_firm_gains_by_a_deviation(name):
    (model, params), rng = CASES[name], np.random.default_rng(0)
    market = simulated(name, 1)
    copies = pd.concat([market.assign(market_ids=k) for k in range(300)], ignore_index=True)
    deviates = copies["firm_ids"] == copies["market_ids"] % 3
    sizes = np.geomspace(1e-4, 0.5, 300)[copies["market_ids"]]
    copies["prices"] *= np.exp(deviates * sizes * rng.uniform(-1, 1, len(copies)))
    moved = model.simulate(copies.drop(columns="costs"), params, RULE)

    def profits(table):
        by_row = (table["prices"] - copies["costs"]) * table["shares"] * deviates
        return by_row.groupby(copies["market_ids"]).sum()

    gains = profits(moved) - profits(pd.concat([market] * 300, ignore_index=True))
    assert gains.max() < 0 and (market["shares"] > 1e-3).all()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("income effects", marks=pytest.mark.slow),
        pytest.param("pure characteristics", marks=pytest.mark.slow),
        "log prices",
    ],
)
def test_costs_are_recovered_and_merger_errors_match_differences(name):
    (model, params), table = CASES[name], simulated(name, 40)
    data = eq.DemandData(instrumented(table), RULE)
    fixed = {"spread": 1.0} if name == "pure characteristics" else None
    fit = eq.fit(model, data, estimator=eq.GMM(steps=1), method=eq.Nested(fixed=fixed))
    assert fit.converged
    close(fit.equilibrium()["prices"], table["prices"], rtol=1e-9)
    after, new = fit.equilibrium(merged(table), interval=0.95), table.assign(delta=fit.delta)
    assert (after["hhi_change"] > 0).all() and after["prices"].mean() > table["prices"].mean()

    def outcomes(values):
        """From scratch at other parameters, by way of an estimate that is told them."""
        labelled = pd.Series(values, fit.params.index)
        beta = labelled[labelled.index.str.startswith("beta:")]
        terms = [label.removeprefix("beta:").replace("log", "np.log") for label in beta.index]
        columns = {"Intercept": 1.0, "np": np, **new}
        theta = labelled.drop(beta.index).to_dict()
        inverted = eq.fit(model, data, method=eq.Nested(fixed=theta), estimator=eq.GMM(1)).delta
        known = table.assign(xi=inverted - sum(b * eval(t, columns) for t, b in zip(terms, beta)))
        costs = implied_costs(model, known, labelled)
        found = model.simulate(merged(known).assign(costs=costs), labelled, RULE)
        return np.append(costs, found["prices"])

    free = fit.se.notna().to_numpy()

    def of_free(values):
        return outcomes(np.where(free, np.eye(len(free))[:, free] @ values, fit.params))

    jacobian = differences(of_free, fit.params[free].to_numpy(), 1e-3)
    errors = np.sqrt(np.diag(jacobian @ fit.cov.loc[free, free].to_numpy() @ jacobian.T))
    close(np.append(after["costs"], after["prices"]), outcomes(fit.params.to_numpy()), 1e-7)
    close(np.append(after["costs_se"], after["prices_se"]), errors, rtol=2e-4)
    close(fit.costs(interval=0.95)["costs_se"], after["costs_se"], rtol=1e-12)
    close(implied_costs(model, table, params), table["costs"], 1e-7)


def implied_costs(model, table, params):
    """From differences of the simulated shares."""
    table, costs = table.drop(columns="costs"), pd.Series(0.0, table.index)

    def shares(step):
        moved = table.assign(prices=table["prices"] + step[table["product_ids"]])
        return model.simulate(moved, params, RULE)["shares"]

    slopes = pd.DataFrame(differences(shares, np.zeros(6), 2e-5), table.index)
    for _, firm in table.groupby(["market_ids", "firm_ids"]):
        own = slopes.loc[firm.index, firm["product_ids"]].to_numpy()
        costs[firm.index] = firm["prices"] + np.linalg.solve(own.T, firm["shares"])
    return costs


JOINT = eq.DemandModel.mixed_logit(
    "1 + x + prices", random="0 + x", sigma=[1.0], supply=eq.Supply("1 + w")
)
TRUTH = BETA | {"sigma:x": 1.5, "cost:Intercept": 0.5, "cost:w": 1.0}


@pytest.fixture(scope="module")
def joint():
    table = instrumented(JOINT.simulate(exogenous(400), TRUTH, RULE))
    return table, eq.fit(JOINT, eq.DemandData(table, RULE))


def test_joint_estimation_recovers_the_truth_and_gains_by_optimal_instruments(joint):
    table, fit = joint
    within_errors(fit, TRUTH)
    assert fit.j_test().pvalue > 0.001
    again = eq.fit(JOINT, fit.optimal_instruments(), init=fit)
    within_errors(again, TRUTH)
    assert again.se["sigma:x"] < fit.se["sigma:x"]
    halves = {market: market // 200 for market in range(400)}
    each = eq.fit_each(JOINT, eq.DemandData(table, RULE), by=halves, init=fit)
    half = eq.fit(JOINT, eq.DemandData(table.query("market_ids >= 200"), RULE), init=fit)
    close([each.params.iloc[1], each.se.iloc[1]], [half.params, half.se], rtol=1e-5)


def test_changes_in_costs_traits_and_products(joint):
    table, fit = joint
    costs, params = fit.costs()["costs"], fit.params.drop(["cost:Intercept", "cost:w"])
    demand = eq.DemandModel.mixed_logit("1 + x + prices", random="0 + x", sigma=[1.0])

    def check(found, new, costs):
        xi = fit.xi.reindex(new.index).fillna(0)
        wanted = demand.simulate(new.assign(xi=xi, costs=costs, prices=1.0), params, RULE)
        close(found[["prices", "shares"]], wanted[["prices", "shares"]], rtol=1e-9)
        close(found["profits"], (wanted["prices"] - costs) * wanted["shares"], rtol=1e-8)

    check(fit.equilibrium(costs=lambda c: 1.1 * c), table, 1.1 * costs)
    better = table.assign(x=table["x"] + 0.2, w=table["w"] + 0.1)
    check(fit.equilibrium(better), better, costs + 0.1 * fit.params["cost:w"])
    fewer = table.query("product_ids != 1")
    check(fit.equilibrium(fewer), fewer, costs[fewer.index])
    entrant = table.iloc[:1].assign(product_ids=9, firm_ids=7, xi=0.0).set_axis([-1])
    more = pd.concat([table, entrant])
    with pytest.raises(eq.InputError, match="no known cost"):
        fit.equilibrium(more)
    found = fit.equilibrium(more, pd.Series({-1: 0.8}))
    check(found, more, costs.reindex(more.index).fillna(0.8))
    gain = fit.consumer_surplus(more.assign(prices=found["prices"])) - fit.consumer_surplus()
    close(found["surplus_change"], gain[more["market_ids"]], 1e-10)


def test_a_merger_alone_is_as_if_the_products_were_read_afresh(joint):
    table, fit = joint
    found = fit.equilibrium(merged(table), interval=0.9)
    close(found, fit.equilibrium(merged(table).iloc[::-1], interval=0.9).iloc[::-1], 1e-9)
    close(fit.equilibrium()["prices"], table["prices"], rtol=1e-9)
    assert pickle.loads(pickle.dumps(fit)).params.equals(fit.params)


def test_an_ownership_matrix_with_partial_stakes():
    table = exogenous(30).sort_index()
    own = table["firm_ids"].to_numpy()[:, None] == np.arange(6) % 3
    columns = pd.DataFrame(np.where(own, 1, 0.3)).add_prefix("ownership")
    model = eq.DemandModel.logit("1 + x + prices")
    found = model.simulate(table.join(columns).sample(frac=1, random_state=0).sort_index(), BETA)
    for _, market in found.groupby("market_ids"):
        shares, stakes = market["shares"].to_numpy(), columns.loc[market.index].to_numpy()
        slopes = -2 * (np.diag(shares) - np.outer(shares, shares))
        margins = (market["prices"] - market["costs"]).to_numpy()
        close(shares + stakes[:, : len(shares)] * slopes @ margins, 0, 1e-11)
    fit = eq.fit(model, eq.DemandData(instrumented(found)))
    with pytest.raises(eq.InputError, match="ownership columns"):
        fit.equilibrium(merged(found))


def test_a_market_with_no_equilibrium_is_named():
    table = exogenous(3).assign(slope=lambda t: np.where(t["market_ids"] == 1, 0.5, -2.0))
    model = eq.DemandModel.logit("1 + slope:prices")
    with pytest.raises(eq.SolveError, match=r"in markets 1\. There may be none"):
        model.simulate(table, {"beta:Intercept": 0.0, "beta:slope:prices": 1.0})


def test_bad_input(joint):
    table, fit = joint
    data = eq.DemandData(table, RULE)
    for call, message in [
        (lambda: eq.fit(JOINT, eq.DemandData(table.drop(columns="firm_ids"))), "firm_ids"),
        (lambda: eq.fit(JOINT, data, estimator=eq.MLE()), "GMM"),
        (lambda: fit.equilibrium(costs=[1.0]), "1 values"),
        (lambda: JOINT.simulate(table, BETA), "cost:Intercept"),
        (lambda: JOINT.simulate(table, TRUTH | {"sigma:y": 1.0}), "sigma:x"),
        (lambda: fit.absorbed_coefficients("x"), "absorb="),
        (lambda: eq.rival_instruments(table, "x", "near"), "kind"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            call()


def test_a_survey_identifies_tastes_that_instruments_cannot():
    rng, table = np.random.default_rng(1), exogenous(50).drop(columns="costs")
    agents = pd.DataFrame({"market_ids": np.arange(50).repeat(20), "age": rng.normal(size=1000)})
    agents["weights"] = 1 / 20
    model = eq.DemandModel.mixed_logit(
        "1 + x", random="0 + x", sigma=[0], demographics="0 + age", pi=[0.5]
    )
    truth = {"beta:Intercept": -2.0, "beta:x": 1.0, "pi:x:age": 1.2}
    table = model.simulate(table, truth, agents)
    asked = agents.sample(20_000, replace=True, random_state=0, ignore_index=True).reset_index()
    rows = asked.merge(table, on="market_ids")
    rows["utility"] = -2 + (1 + 1.2 * rows["age"]) * rows["x"] + rows["xi"]
    best = rows.assign(utility=rows["utility"] + rng.gumbel(size=len(rows)))
    best = best.loc[best.groupby("index")["utility"].idxmax()]
    buyers = best[best["utility"] > rng.gumbel(size=len(best))]
    product = buyers["age"] * buyers["x"]

    def survey(moments):
        own = eq.Survey(moments, {"both": product.mean()}, len(buyers), among=lambda a: a.inside)
        return eq.DemandData(table, agents, surveys=own)

    fit = eq.fit(model, survey(lambda a: {"both": a.mean(a["age"] * a["x"])}))
    within_errors(fit, truth)
    close(fit.survey_moments()["se"], product.sem(), rtol=0.05)
    for moments, message in [
        (lambda a: {"other": a.mean(a["age"])}, "both"),
        (lambda a: {"both": a["age"]}, "answers.mean"),
        (lambda a: {"both": a.mean(a["agee"])}, "Did you mean 'age'"),
        (lambda a: {"both": a.mean(a["age"], given=a["x"] > 9)}, "never happens"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            eq.fit(model, survey(moments))

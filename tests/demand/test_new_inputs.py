"""New products, costs, owners and qualities reach the right rows, against a logit in NumPy."""

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest

import eqsolve as eq
from eqsolve.runtime.errors import raise_problems
from tests.support import close

FIRMS, FIRST = np.array([2, 2, 3, 5, 5]), np.eye(5)[0]


def shares_at(utility):
    return np.exp(utility) / (1 + np.exp(utility).sum())


def bertrand(quality, alpha, costs, firms):
    prices, firms = costs + 1.0, np.asarray(firms)
    for _ in range(500):
        profits = shares_at(quality + alpha * prices) * (prices - costs)
        prices = costs - 1 / alpha + (firms[:, None] == firms) @ profits
    return prices


def made_up():
    rng, markets = np.random.default_rng(0), []
    for year in range(2000, 2030):
        (x, w), far = rng.uniform(0, 1, (2, 5)), rng.integers(0, 2, 5)
        xi, omega = rng.normal(0, 0.1, (2, 5))
        prices = bertrand(2 + x + xi, -1.5, 1 + 0.5 * x + w + 0.4 * far + omega, FIRMS)
        columns = {"market_ids": year, "product_ids": range(5), "firm_ids": FIRMS, "far": far}
        columns |= {"x": x, "w": w, "prices": prices}
        columns |= {"demand_instruments0": w, "demand_instruments1": x.sum() - x}
        markets.append(pd.DataFrame(columns).assign(shares=shares_at(2 + x + xi - 1.5 * prices)))
    return pd.concat(markets, ignore_index=True)


TABLE = made_up()
MARKET, LATER = TABLE[:5], TABLE[10:15]
WITH_SUPPLY = TABLE.assign(
    supply_instruments0=TABLE.groupby("market_ids")["w"].transform("sum") - TABLE["w"]
)


def fitted(table=TABLE, mean="1 + prices + x", steps=2, **options):
    model = eq.DemandModel.logit(mean, **options)
    return eq.fit(model, eq.DemandData(table), estimator=eq.GMM(steps=steps))


def primitives(fit, market=MARKET):
    """Utility net of price, the coefficient on price, and costs, in closed form."""
    alpha, shares, prices = fit.params["beta:prices"], *market[["shares", "prices"]].to_numpy().T
    costs = prices + 1 / (alpha * (1 - (FIRMS[:, None] == FIRMS) @ shares))
    return np.log(shares / (1 - shares.sum())) - alpha * prices, alpha, costs


def utility(market):
    return np.log(market["shares"] / (1 - market["shares"].sum())).to_numpy()


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.fixture(scope="module")
def cars():
    table = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).drop(columns="clustering_ids")
    return table, fitted(table, "1 + prices + hpwt + air + mpd + space")


@pytest.mark.parametrize("years", ["== 1971", "<= 1980", "== 1972"])
def test_products_without_ids(cars, years):
    table, fit = cars
    rows = table.query(f"market_ids {years}")
    dearer = rows.assign(prices=1.1 * rows["prices"])
    wanted = rows.groupby("market_ids").apply(
        lambda own: pd.DataFrame(
            shares_at(utility(own) + 0.1 * fit.params["beta:prices"] * own["prices"])
        )
    )
    close(fit.predict(dearer)["shares"], wanted["prices"], rtol=1e-10)
    shuffled = dearer.sample(frac=1, random_state=0)
    close(fit.predict(shuffled)["shares"].sort_index(), wanted["prices"], rtol=1e-10)
    for renumbered in shuffled, dearer.sort_values(["market_ids", "hpwt"]), dearer[1:]:
        for index in np.arange(len(renumbered)), rows.index[: len(renumbered)].to_numpy():
            with pytest.raises(eq.InputError, match="belong to other products"):
                fit.predict(renumbered.set_axis(index))


def test_index_labels_are_believed_as_far_as_the_columns_bear_them_out():
    bare, base = TABLE.drop(columns="product_ids"), utility(MARKET)
    fit, market = fitted(bare), bare[:5]
    copied = market.assign(x=market["x"].iloc[[1, 1, 2, 3, 4]].to_numpy())
    wanted = shares_at(base + fit.params["beta:x"] * (copied["x"] - market["x"]))
    close(fit.predict(copied)["shares"], wanted, rtol=1e-10)
    entry = pd.concat([market, market[:1].assign(xi=fit.xi[0])], ignore_index=True)
    close(fit.predict(entry)["shares"], shares_at(base[[0, 1, 2, 3, 4, 0]]), rtol=1e-10)
    with pytest.raises(eq.InputError, match="repeated within its market"):
        fit.predict(entry.set_axis([0, 1, 2, 3, 4, 0]))
    with pytest.warns(UserWarning, match="index labels alone"):
        fit.predict(market[["market_ids"]].assign(prices=2.0, x=0.5))
    elsewhere = market.assign(market_ids=1, xi=fit.xi[:5])
    close(fit.predict(elsewhere)["shares"], market["shares"], rtol=1e-10)
    alike = bare.set_axis([7] * len(bare))
    fit = fitted(alike)
    close(fit.predict(alike[5:10])["shares"], bare["shares"][5:10], rtol=1e-10)
    with pytest.raises(eq.InputError, match="cannot be paired"):
        fit.predict(alike[5:10][::-1])


def test_an_entrant_may_share_a_value_with_a_leaver():
    bare = TABLE.drop(columns="product_ids").assign(fuel=np.tile([0, 0, 1, 1, 2], 30))
    fit, market = fitted(bare), bare[:5]
    entrant = bare[9:10].assign(market_ids=2000, firm_ids=9, far=7, xi=0.0).set_axis([900])
    found = fit.predict(pd.concat([market[:4], entrant]))["delta"]
    close(found[:4], utility(market)[:4], 1e-10)
    close(found[900], fit.params.to_numpy() @ [1, *entrant.loc[900, ["prices", "x"]]], 1e-10)
    # The same product under a new label is no entrant, nor are those whose index was reset.
    relabelled = market.assign(prices=2.0).rename(index={4: 900})
    for new in relabelled, bare.drop(range(5, 10))[:10].reset_index(drop=True):
        with pytest.raises(eq.InputError, match="belong to other products"):
            fit.predict(new)


def test_market_effects_with_no_outside_good_have_no_coefficients():
    shares = TABLE["shares"] / TABLE.groupby("market_ids")["shares"].transform("sum")
    table = TABLE.assign(shares=shares).drop(columns="demand_instruments1")
    data = eq.DemandData(table, outside=False)
    for absorb in None, "market_ids", "product_ids":
        fit = eq.fit(eq.DemandModel.logit("0 + prices + x", absorb=absorb), data)
        with pytest.raises(eq.InputError, match="level of utility"):
            fit.absorbed_coefficients("1")


def test_costs_that_were_renumbered_where_there_are_no_ids():
    bare = TABLE.drop(columns="product_ids")
    fit, market = fitted(bare), bare[:5][::-1]
    implied = fit.costs()
    close(fit.equilibrium(market, implied)["prices"], market["prices"], rtol=1e-9)
    with pytest.raises(eq.InputError, match="same index label has other market_ids"):
        fit.equilibrium(market, implied[5:].eval("costs = 0.9 * costs").reset_index(drop=True))
    with pytest.warns(UserWarning, match="given the implied cost of another"):
        fit.equilibrium(market, implied[:5].sort_values("costs", ignore_index=True))


def test_ids_of_another_type_are_not_new_products(fit):
    with pytest.raises(eq.InputError, match="'2000' for 2000"):
        fit.predict(MARKET.astype({"market_ids": str}).assign(xi=0.0))


@pytest.mark.parametrize("market", [MARKET, LATER])
@pytest.mark.parametrize("rows", [[1, 2, 3, 4], [4, 2, 0, 1, 3]])
def test_the_fits_costs_follow_their_products(fit, market, rows):
    quality, alpha, costs = primitives(fit, market)
    new, implied = market.iloc[rows].reset_index(drop=True), fit.costs()
    cheaper = implied.assign(costs=0.9 * implied["costs"])
    wanted = bertrand(quality[rows], alpha, 0.9 * costs[rows], FIRMS[rows])
    for given in (
        cheaper,
        cheaper.sample(frac=1, random_state=0, ignore_index=True),
        cheaper.set_index(["market_ids", "product_ids"])["costs"],
        cheaper["costs"],
        cheaper["costs"][market.index],
        pd.Series(0.9 * costs[rows]),
        0.9 * costs[rows],
    ):
        close(fit.equilibrium(new, costs=given)["prices"], wanted, rtol=1e-9)
    if market is MARKET and len(rows) == 4:
        close(fit.equilibrium(new, costs=implied)["prices"][0], 2.9617191, 1e-7)


def test_costs_whose_rows_are_in_doubt(fit):
    new, implied = TABLE.sample(frac=1, random_state=0), fit.costs()
    wanted, new = implied["costs"][new.index].to_numpy(), new.reset_index(drop=True)
    close(fit.equilibrium(new, implied["costs"] + 0.1)["costs"], wanted + 0.1, rtol=1e-12)
    close(fit.equilibrium(new, new["w"])["costs"], new["w"])
    with pytest.warns(UserWarning, match="could also be those of the fitted table"):
        close(fit.equilibrium(new, 1 + new["w"])["costs"], 1 + new["w"])
    with pytest.warns(UserWarning, match="seem to be in the order of the fitted"):
        fit.equilibrium(new, implied["costs"].to_numpy())
    with pytest.warns(UserWarning, match="holds other products' values"):
        close(fit.equilibrium(new.assign(costs=implied["costs"]))["costs"], wanted, rtol=1e-12)
    with pytest.raises(eq.InputError, match="holds the costs of the products that had"):
        fit.equilibrium(LATER.reset_index(drop=True), implied["costs"][:5])
    with pytest.warns(UserWarning, match="product_ids=9.* not used"):
        fit.equilibrium(MARKET, implied[:5].assign(product_ids=[0, 1, 2, 3, 9]))
    entry = pd.concat([MARKET, MARKET[:1].assign(product_ids=9, xi=0.0)], ignore_index=True)
    for given in implied, implied["costs"]:
        with pytest.raises(eq.InputError, match="no known cost in row 5"):
            fit.equilibrium(entry, given)


def test_a_column_of_costs(fit):
    quality, alpha, costs = primitives(fit)
    found = fit.equilibrium(MARKET.assign(costs=0.9 * costs))["prices"]
    close(found, bertrand(quality, alpha, 0.9 * costs, FIRMS), rtol=1e-9)
    close(found[0], 2.8457258, 1e-7)
    with pytest.warns(UserWarning, match="'costs' .* not used, since costs="):
        fit.equilibrium(MARKET.assign(costs=0.9 * costs), costs=costs)
    # The fit's own costs say nothing new, and so keep their errors.
    same = fit.equilibrium(MARKET.assign(costs=fit.costs()["costs"]), interval=0.9)
    close(same["costs_se"], fit.costs(interval=0.9)["costs_se"][:5], rtol=1e-12)


def test_a_function_of_the_costs_gets_an_entrants_from_her_row(fit):
    entrant = MARKET[:1].assign(product_ids=9, firm_ids=9, xi=0.0, costs=1.5)
    found = fit.equilibrium(pd.concat([MARKET, entrant]), costs=lambda c: 0.9 * c, interval=0.9)
    close(found["costs"], 0.9 * np.append(primitives(fit)[2], 1.5), rtol=1e-9)
    close(found["costs_se"], [*0.9 * fit.costs(interval=0.9)["costs_se"][:5], 0], 1e-12, 1e-9)


def test_columns_left_over_from_the_fitted_table():
    table = TABLE.assign(costs=1 + TABLE["w"], xi=TABLE["w"], tags=[["a"]] * len(TABLE))
    fit, market = fitted(table), table[:5][::-1]
    close(fit.equilibrium(market)[["prices", "shares"]], market[["prices", "shares"]], rtol=1e-9)
    close(fit.equilibrium(market.assign(costs=1.0))["costs"], 1)
    with pytest.warns(UserWarning, match="'costs' was in the fitted table"):
        found = fit.equilibrium(table[:5].assign(costs=table["costs"][:5].where(FIRST == 0, 1.0)))
    close(found["costs"], np.where(FIRST, 1, primitives(fit)[2]), rtol=1e-9)


@pytest.mark.parametrize("absorb", [None, "product_ids"])
def test_a_changed_xi(absorb):
    fit = fitted(absorb=absorb)
    better = MARKET.assign(xi=fit.xi[:5] + FIRST)
    for new in better, eq.DemandData(better), better.assign(xi=better["xi"].where(FIRST == 1)):
        found = fit.predict(new)["shares"]
        close(found, shares_at(utility(MARKET) + FIRST), rtol=1e-10)
        close(found[0], 0.2026501, 1e-7)
    average = shares_at(utility(MARKET) - fit.xi[:5])
    close(fit.predict(MARKET.assign(xi=0))["shares"], average, rtol=1e-10)
    same = fit.predict(MARKET.assign(xi=fit.xi), interval=0.9)
    close(same["se"], 0, 1e-12)
    entry = pd.concat([MARKET, MARKET[:1].assign(product_ids=9)], ignore_index=True)
    with pytest.warns(UserWarning, match="meant for the new ones only"):
        close(fit.predict(entry.assign(xi=0.0))["delta"][:5], utility(MARKET), 1e-10)
    with pytest.warns(UserWarning, match="holds other products' values"):
        found = fit.predict(LATER.reset_index(drop=True).assign(xi=fit.xi))
    close(found["shares"], LATER["shares"], rtol=1e-10)


@pytest.mark.parametrize("others", [[], ["product_ids"]])
def test_a_changed_absorbed_level_is_as_a_changed_dummy(others):
    dummies = fitted(mean="1 + prices + x + far" + " + C(product_ids)" * len(others), steps=1)
    absorbed, new = fitted(absorb=["far", *others], steps=1), MARKET.assign(far=1 - MARKET["far"])
    close(absorbed.predict(new)["shares"], dummies.predict(new)["shares"], rtol=1e-8)
    with pytest.warns(UserWarning, match="'far' has changed .* does not determine"):
        close(absorbed.predict(MARKET.assign(far=7))["shares"], MARKET["shares"], rtol=1e-9)


def test_absorbed_levels_that_say_nothing_of_utility():
    merged = TABLE.assign(firm_ids=TABLE["firm_ids"].replace(3, 2))
    fit = fitted(absorb="firm_ids")
    with pytest.warns(UserWarning, match="change the owners only"):
        found = fit.equilibrium(merged)["prices"][:5]
    close(found, bertrand(*primitives(fit), merged["firm_ids"][:5]), rtol=1e-9)
    nested = fitted(TABLE.assign(brand=TABLE["firm_ids"]), absorb=["product_ids", "brand"])
    with pytest.warns(UserWarning, match="cannot be told from the others"):
        close(nested.predict(MARKET.assign(brand=2))["shares"], MARKET["shares"], rtol=1e-9)


def test_costs_that_are_not_given_follow_the_traits():
    fit = fitted(WITH_SUPPLY, supply=eq.Supply("1 + x + w + far"))
    (quality, alpha, costs), params = primitives(fit), fit.params
    new, given = MARKET.assign(x=MARKET["x"] + FIRST), np.append([np.nan] * 4, costs[4])
    wanted = bertrand(
        quality + params["beta:x"] * FIRST, alpha, costs + params["cost:x"] * FIRST, FIRMS
    )
    close(fit.equilibrium(new, costs=given)["prices"], wanted, rtol=1e-9)
    close(wanted[0], 3.5701463, 1e-6)
    with pytest.warns(UserWarning, match="repeats the implied costs"):
        close(fit.equilibrium(new.assign(costs=costs))["prices"], wanted, rtol=1e-9)
    with pytest.warns(UserWarning, match="'omega' .* not used"):
        fit.equilibrium(MARKET.assign(omega=0.0))


@pytest.mark.parametrize("log", [False, True])
def test_a_changed_absorbed_level_of_costs(log):
    fit = fitted(WITH_SUPPLY, supply=eq.Supply("x + w", log, absorb="far"))
    found = fit.equilibrium(MARKET.assign(far=0))
    shares, firms = TABLE["shares"], [TABLE["market_ids"], TABLE["firm_ids"]]

    def costs_at(params):
        alpha, *gamma = params
        costs = TABLE["prices"] + 1 / (alpha * (1 - shares.groupby(firms).transform("sum")))
        rest = (np.log(costs) if log else costs) - TABLE[["x", "w"]] @ gamma
        shift = -rest.groupby(TABLE["far"]).mean().diff()[1] * MARKET["far"]
        return (costs[:5] * np.exp(shift) if log else costs[:5] + shift).to_numpy()

    labels = ["beta:prices", "cost:x", "cost:w"]
    params = fit.params[labels].to_numpy()
    close(found["prices"], bertrand(*primitives(fit)[:2], costs_at(params), FIRMS), rtol=1e-9)
    if not log:  # the price when `far` is a term of the formula, whose weights differ a little
        close(found["prices"][1], 2.6693806, 2e-3)


@pytest.mark.filterwarnings("ignore:1 of 2,256 implied costs are negative")
@pytest.mark.parametrize(
    ("name", "first"), [("ownership", 1), ("ownership_", 0), ("Ownership_", 1)]
)
def test_an_ownership_matrix_however_it_is_numbered(name, first):
    table = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    fit, market = fitted(table, "0 + prices", absorb="product_ids"), table[:24]
    firms = market["firm_ids"].replace(2, 1).to_numpy()
    matrix = {f"{name}{k + first}": 1.0 * (firms == firms[k]) for k in range(24)}
    rise = fit.equilibrium(market.assign(**matrix))["prices"] - market["prices"]
    close(rise.mean(), 0.005644, 5e-7)
    del matrix[f"{name}7"]
    with pytest.warns(UserWarning, match="read from firm_ids.* no gap"):
        close(fit.equilibrium(market.assign(**matrix))["prices"], market["prices"], rtol=1e-9)


def test_changed_nests_that_the_model_does_not_read_are_named():
    with pytest.warns(UserWarning, match="no nests"):
        fitted(TABLE.assign(nesting_ids=0)).predict(MARKET.assign(nesting_ids=FIRST))


@pytest.mark.parametrize(
    ("column", "message"),
    [("price", "mean 'prices'"), ("firm_id", "mean 'firm_ids'")],
)
def test_a_new_column_that_the_model_does_not_read_is_named(fit, column, message):
    with pytest.warns(UserWarning, match=message):
        fit.predict(MARKET.assign(**{column: 1}))


def test_new_data_without_agents_have_the_fitted_ones():
    rng = np.random.default_rng(0)
    agents = pd.DataFrame({"market_ids": np.repeat(range(2000, 2030), 4), "weights": 0.25})
    agents = agents.assign(nodes0=rng.normal(size=120), income=rng.normal(size=120))
    model = eq.DemandModel.mixed_logit(
        "1 + prices + x", random="0 + x", sigma=[1.0], demographics="0 + income", pi=[0.5]
    )
    method = eq.Nested(fixed={"sigma:x": 1.0})
    fit = eq.fit(
        model, eq.DemandData(TABLE.assign(demand_instruments2=TABLE["far"]), agents), method=method
    )
    close(fit.predict(eq.DemandData(LATER))["shares"], LATER["shares"], rtol=1e-9)
    with pytest.warns(UserWarning, match="'income' .* reads it from the agents"):
        fit.predict(LATER.assign(income=2.0))


def test_simulation_with_a_term_that_remembers_its_table():
    model = eq.DemandModel.logit("1 + center(prices) + x")
    fit = eq.fit(model, eq.DemandData(TABLE))
    table = TABLE.assign(xi=fit.xi, costs=fit.costs()["costs"])
    found = model.simulate(table, fit.params)["shares"]
    close(found, TABLE["shares"], rtol=1e-9)
    close(found[0], 0.0855038, 1e-7)
    with pytest.raises(eq.InputError, match=r"center\(prices\) depends on all"):
        model.simulate(table.drop(columns="prices"), fit.params)
    with pytest.warns(UserWarning, match=r"center\(prices\) takes its constants"):
        model.simulate(table[:5], fit.params)


def test_a_merger_warns_if_the_model_reads_the_owners():
    merged = MARKET.assign(firm_ids=MARKET["firm_ids"].replace(3, 2))
    matrix = {
        f"ownership{k}": 1.0 * (merged["firm_ids"] == merged["firm_ids"][k]) for k in range(5)
    }
    in_demand = fitted(mean="1 + prices + x + C(firm_ids)")
    in_supply = fitted(WITH_SUPPLY, supply=eq.Supply("1 + x + w + C(firm_ids)"))
    for fit, what in (in_demand, "utility"), (in_supply, "costs"):
        with pytest.warns(UserWarning, match=f"new firm's effect on {what}"):
            fit.equilibrium(merged)
        wanted = bertrand(*primitives(fit), merged["firm_ids"])
        close(fit.equilibrium(MARKET.assign(**matrix))["prices"], wanted, rtol=1e-9)
    close(in_supply.equilibrium(merged, primitives(in_supply)[2])["prices"], wanted, rtol=1e-9)
    everywhere = WITH_SUPPLY.assign(firm_ids=TABLE["firm_ids"].replace(3, 2))
    with pytest.warns(UserWarning, match="new firm's effect on costs"):
        in_supply.equilibrium(everywhere)


def test_costs_that_depend_on_shares_are_given_as_numbers():
    fit = fitted(WITH_SUPPLY, supply=eq.Supply("1 + x + w + shares"))
    with pytest.raises(eq.InputError, match="a function is not accepted"):
        fit.equilibrium(MARKET, lambda costs: 0.9 * costs)
    found = fit.equilibrium(MARKET, 0.9 * fit.costs()["costs"])
    close(found["costs"], 0.9 * primitives(fit)[2], rtol=1e-9)


def test_agents_columns_that_did_not_move_with_the_products():
    far = np.random.default_rng(0).uniform(0, 1, (120, 5))
    agents = pd.DataFrame(far).add_prefix("distance")
    agents = agents.assign(market_ids=np.repeat(range(2000, 2030), 4), weights=0.25)
    model = eq.DemandModel.mixed_logit(
        "1 + prices + x", random="1", sigma=[0.0], demographics="0 + distance", pi=[[-0.8]]
    )
    method = eq.Nested(fixed={"pi:Intercept:distance": -0.8})
    fit = eq.fit(model, eq.DemandData(TABLE, agents), method=method)
    new, theirs = LATER.iloc[[1, 2, 0, 3, 4]], agents[8:12]
    nearer = theirs.assign(**0.9 * theirs.filter(like="distance"))
    for stale in theirs, theirs[::-1], nearer:
        with pytest.warns(UserWarning, match="distance have not moved with them"):
            fit.predict(eq.DemandData(new, stale))
    moved = theirs.rename(columns={f"distance{k}": f"distance{(k - 1) % 3}" for k in range(3)})
    for given in new, eq.DemandData(new), *(eq.DemandData(new, a) for a in (moved, moved[::-1])):
        close(fit.predict(given)["shares"], new["shares"], rtol=1e-9)
    fit.predict(eq.DemandData(new, agents[:4].assign(market_ids=2002)))  # other consumers


def test_a_nest_without_a_rho_is_named():
    table = TABLE.assign(nesting_ids=np.tile(list("aabbb"), 30), demand_instruments2=TABLE["far"])
    data = eq.DemandData(table)
    model = eq.DemandModel.nested_logit("1 + prices + x", rho=[0.2, 0.2])
    fit = eq.fit(model, data, method=eq.Nested(fixed={"rho:a": 0.2, "rho:b": 0.2}))
    with pytest.raises(eq.InputError, match="new nest 'c' has no rho"):
        fit.predict(table[:5].assign(nesting_ids=list("aabbc")))
    # The nests are traced, as in a build, so the constructor cannot count them.
    traced = jax.jit(eq.NestedLogit)(np.array([0, 1, 1, 2, 2]), np.full(2, 0.2))
    with pytest.raises(eq.InputError, match=r"nest 2 has none.* outside good"):
        raise_problems(traced.faults(np.ones(5, bool)))


def test_a_group_with_one_cluster_has_no_errors():
    is_late = TABLE["market_ids"] >= 2015
    data = eq.DemandData(TABLE.assign(late=is_late, clustering_ids=TABLE["market_ids"] * is_late))
    model, estimator = eq.DemandModel.logit("1 + prices + x"), eq.GMM(steps=1, se="cluster")
    se = eq.fit_each(model, data, by="late", estimator=estimator).se.to_numpy()
    assert np.isnan(se[0]).all()
    alone = eq.DemandData(TABLE[is_late].assign(clustering_ids=TABLE["market_ids"]))
    close(se[1], eq.fit(model, alone, estimator=estimator).se, rtol=1e-8)

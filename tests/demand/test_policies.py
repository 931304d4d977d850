"""Taxes, held prices and owners given after the fit, on simulated data.

The reference is a mixed logit in NumPy, whose firms' conditions are complex-step derivatives of
their profits after tax.
"""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import eqsolve as eq
from tests.demand.test_firms import (
    BETA,
    CASES,
    JOINT,
    RULE,
    TRUTH,
    exogenous,
    instrumented,
    merged,
    simulated,
)
from tests.support import close, differences, within_errors

TAXES = ["unit_tax", "ad_valorem_tax"]
MIXED = eq.DemandModel.mixed_logit("1 + x + prices", random="0 + x", sigma=[1.0])
LOGIT = eq.DemandModel.logit("1 + x + prices")
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def taxed(table, seed):
    """Each product has its own taxes, some of which are subsidies."""
    unit, rate = np.random.default_rng(seed).uniform(-0.1, 0.3, (2, len(table)))
    return table.assign(unit_tax=unit, ad_valorem_tax=rate)


def received(market, prices):
    return prices / (1 + market["ad_valorem_tax"].to_numpy()) - market["unit_tax"].to_numpy()


class Market:
    """One market's demand at some parameters, which reproduces its observed shares."""

    def __init__(self, market, params):
        self.alpha, self.start = params["beta:prices"], market["prices"].to_numpy()
        self.tastes = params["sigma:x"] * np.outer(NODES, market["x"])
        observed, self.delta = market["shares"].to_numpy(), np.zeros(len(market))
        for _ in range(200):
            self.delta += np.log(observed / self.shares(self.start))

    def odds(self, prices):
        return np.exp(self.delta + self.alpha * (prices - self.start) + self.tastes)

    def shares(self, prices):
        return WEIGHTS @ (self.odds(prices) / (1 + self.odds(prices).sum(1, keepdims=True)))

    def surplus(self, prices):
        return WEIGHTS @ np.log1p(self.odds(prices).sum(1)) / -self.alpha

    def conditions(self, market, prices, costs):
        """The slope of each good's firm's profit in the good's price."""
        firms = market["firm_ids"].to_numpy()
        moved = prices + 1e-30j * np.eye(len(prices))
        profits = np.array([(received(market, p) - costs) * self.shares(p) for p in moved])
        return (profits.imag * (firms[:, None] == firms)).sum(1) / 1e-30 / self.shares(prices)

    def costs(self, market):
        return root(lambda costs: self.conditions(market, self.start, costs), self.start)

    def hhi(self, market, prices):
        by_firm = np.bincount(market["firm_ids"], self.shares(prices))
        return 1e4 * (by_firm**2).sum() / by_firm.sum() ** 2


def root(equations, start):
    found = scipy.optimize.root(equations, start, tol=1e-13).x
    assert np.abs(equations(found)).max() < 1e-11
    return found


def reference(params, before, new, held, factor=1.0):
    """The columns of `equilibrium` in one market, whose rows are alike in both tables."""
    market, given = Market(before, params), new["prices"].to_numpy()
    costs = factor * market.costs(before)
    prices = root(lambda p: np.where(held, p - given, market.conditions(new, p, costs)), given)
    shares, net = market.shares(prices), received(new, prices)
    columns = {
        "prices": prices,
        "shares": shares,
        "profits": (net - costs) * shares,
        "costs": costs,
        "producer_prices": net,
        "tax_revenue": (prices - net) * shares,
        "surplus_change": market.surplus(prices) - market.surplus(market.start),
        "hhi": market.hhi(new, prices),
        "hhi_change": market.hhi(new, prices) - market.hhi(before, market.start),
    }
    return pd.DataFrame(columns, new.index)


def errors(fit, function):
    """By differences in the parameters."""
    labels = fit.params.index
    slopes = differences(lambda own: function(pd.Series(own, labels)), fit.params.to_numpy())
    return np.sqrt(((slopes @ fit.cov.to_numpy()) * slopes).sum(-1))


@pytest.fixture(scope="module")
def table():
    """Its prices are an equilibrium under its taxes."""
    return instrumented(MIXED.simulate(taxed(exogenous(60), 0), BETA | {"sigma:x": 1.5}, RULE))


@pytest.fixture(scope="module")
def fit(table):
    return eq.fit(MIXED, eq.DemandData(table, RULE), estimator=eq.GMM(steps=1))


@pytest.fixture(scope="module")
def ownerless(table):
    bare = table.drop(columns=["firm_ids", "costs", *TAXES])
    return eq.fit(MIXED, eq.DemandData(bare, RULE), estimator=eq.GMM(steps=1))


@pytest.fixture(scope="module")
def policy(table):
    """A merger, other taxes, and held prices: all in market 0, none in 1, and some elsewhere."""
    held = (table["market_ids"] == 0) | ((table["product_ids"] == 1) & (table["market_ids"] != 1))
    new = taxed(merged(table), 1).assign(prices=table["prices"] * np.where(held, 0.9, 1))
    return new.assign(held=held)


def test_simulated_prices_are_optimal_after_taxes(table):
    for _, market in table.query("market_ids < 3").groupby("market_ids"):
        close(Market(market, BETA | {"sigma:x": 1.5}).costs(market), market["costs"], 1e-9)


def test_a_policy_and_its_errors_match_the_reference(table, fit, policy):
    found = fit.equilibrium(policy, lambda costs: 0.95 * costs, 0.95, hold="held")
    shown = table["market_ids"] < 4

    def wanted(params):
        markets = policy[shown].groupby("market_ids")
        parts = [reference(params, table.loc[t.index], t, t["held"], 0.95) for _, t in markets]
        return pd.concat(parts).loc[table.index[shown]]

    values = wanted(fit.params)
    close(found.loc[shown, values.columns], values, 1e-9, 1e-9)
    close(found.loc[shown, values.columns + "_se"], errors(fit, wanted), 1e-7, 1e-5)
    held = found[policy["held"]]
    assert held["prices"].equals(policy["prices"][held.index]) and not held["prices_se"].any()

    def total(after):
        return (after["tax_revenue"] + after["profits"])[shown.to_numpy()].sum()

    def summed(params):
        return wanted(params)[["tax_revenue", "profits"]].sum().sum()

    found = fit.equilibrium(policy, lambda c: 0.95 * c, 0.95, hold="held", statistic=total)
    close(found.iloc[0, :2], [summed(fit.params), errors(fit, summed)], rtol=1e-5)


def test_implied_costs_are_net_of_the_fitted_taxes(table, fit):
    found, market = fit.costs(interval=0.9), table.query("market_ids == 2")

    def wanted(params):
        costs = Market(market, params).costs(market)
        return np.column_stack([costs, 1 - costs / received(market, market["prices"].to_numpy())])

    close(found.loc[market.index, ["costs", "markups"]], wanted(fit.params), 1e-9)
    close(found.loc[market.index, ["costs_se", "markups_se"]], errors(fit, wanted), rtol=1e-5)
    close(fit.equilibrium()["prices"], table["prices"], rtol=1e-9)


def test_a_supply_side_is_net_of_taxes():
    table = instrumented(JOINT.simulate(taxed(exogenous(400), 0), TRUTH, RULE))
    fit = eq.fit(JOINT, eq.DemandData(table, RULE))
    within_errors(fit, TRUTH)
    new = taxed(table, 1).assign(w=table["w"] + 0.1)
    found, market = fit.equilibrium(new, hold=new["product_ids"] == 0), new.query("market_ids == 0")
    before = table.loc[market.index]
    factor = 1 + 0.1 * fit.params["cost:w"] / Market(before, fit.params).costs(before)
    wanted = reference(fit.params, before, market, market["product_ids"] == 0, factor)
    close(found.loc[market.index, wanted.columns], wanted, 1e-9, 1e-9)
    with pytest.raises(eq.InputError, match="before= cannot replace"):
        fit.equilibrium(new, before=table)


def test_owners_and_taxes_given_after_the_fit_are_as_if_fitted(table, fit, ownerless, policy):
    numbers = fit.costs(interval=0.9)
    close(ownerless.costs(table, interval=0.9), numbers, 1e-9)
    close(ownerless.costs(table.iloc[::-1], interval=0.9), numbers.iloc[::-1], 1e-9)
    policy, before = policy.drop(columns="costs"), table.drop(columns="costs")
    wanted = fit.equilibrium(policy, None, 0.9, hold="held")
    found = ownerless.equilibrium(policy, None, 0.9, hold="held", before=before.iloc[::-1])
    assert list(found) == list(wanted) and found["hhi_change_se"].any()
    close(found, wanted, 1e-8, 1e-9)
    close(ownerless.equilibrium(before=before)["prices"], table["prices"], rtol=1e-9)


def test_other_owners_in_some_markets(table, fit):
    old = table.query("market_ids == 3").assign(firm_ids=lambda t: t["product_ids"] // 2)
    new = old.assign(firm_ids=0)
    found = fit.equilibrium(new, before=old.iloc[::-1], interval=0.9)
    wanted = reference(fit.params, old, new, False)
    close(found[wanted.columns], wanted, 1e-9, 1e-9)
    wanted_errors = errors(fit, lambda params: reference(params, old, new, False))
    close(found[wanted.columns + "_se"], wanted_errors, 1e-7, 1e-5)
    with pytest.raises(eq.InputError, match="which before= lacks"):
        fit.equilibrium(table, before=old)
    with pytest.warns(UserWarning, match="missing from their markets"):
        fit.costs(old.iloc[1:])


def test_costs_that_come_back_as_numbers_are_said_to_be_certain(table, fit, ownerless, policy):
    policy = policy.drop(columns="costs")
    costs, wanted = ownerless.costs(table), fit.equilibrium(policy)
    for found in (
        ownerless.equilibrium(policy, costs),
        ownerless.equilibrium(policy.assign(costs=costs["costs"])),
    ):
        assert "hhi_change" not in found and "before=" in found.attrs["why_no_hhi_change"]
        close(found, wanted[found.columns], 1e-8, 1e-9)
    for own, given in [(ownerless, costs["costs"].to_numpy()), (fit, 0.9 * costs["costs"])]:
        with pytest.warns(UserWarning, match="pass before=products"):
            found = own.equilibrium(policy, given, 0.9)
        assert (found["surplus_change_se"] > 0).all()
    with pytest.raises(eq.InputError, match="before=products"):
        ownerless.equilibrium(policy)
    with pytest.raises(eq.InputError, match=r"fit.costs\(products\)"):
        ownerless.costs()


def test_every_form_of_a_mask_holds_the_same_rows(table, fit):
    fitted = table["firm_ids"] == 1
    shuffled = merged(table).sample(frac=1, random_state=1).assign(was=table["firm_ids"])
    renumbered = shuffled.reset_index(drop=True)
    mask = (shuffled["was"] == 1).to_numpy()
    wanted = fit.equilibrium(shuffled, hold=mask)["prices"].to_numpy()
    assert ((wanted == shuffled["prices"]) == mask).all()
    by_ids = fitted.set_axis(pd.MultiIndex.from_frame(table[["market_ids", "product_ids"]]))
    for new, hold in [
        (shuffled, list(mask)),
        (shuffled, fitted.astype("boolean")),
        (shuffled.assign(fixed=1 * mask), "fixed"),
        (renumbered, renumbered["was"] == 1),
        (renumbered, fitted),
        (renumbered, by_ids),
        (shuffled.set_axis(shuffled.index + 10_000), fitted),
    ]:
        close(fit.equilibrium(new, hold=hold)["prices"], wanted, rtol=1e-12)
    with pytest.warns(UserWarning, match="The labels of hold"):
        close(fit.equilibrium(renumbered, hold=pd.Series(mask))["prices"], wanted, rtol=1e-12)
    close(fit.equilibrium(shuffled, hold=True)["shares"], shuffled["shares"], rtol=1e-9)
    assert fit.equilibrium(shuffled, hold=False).equals(fit.equilibrium(shuffled))


def test_profit_need_be_concave_in_the_free_prices_only(table, fit):
    """So far above its best price, a good's profit is convex in that price."""
    held = table["product_ids"] == 0
    new = table.assign(prices=table["prices"] + 4 * held)
    found, market = fit.equilibrium(new, hold=held), new.query("market_ids == 5")
    wanted = reference(fit.params, table.loc[market.index], market, held[market.index])
    close(found.loc[market.index, wanted.columns], wanted, 1e-9, 1e-9)


def test_entry_and_exit_with_a_held_entrant(table, fit):
    entrant = table.iloc[:1].assign(product_ids=9, firm_ids=0, xi=0.0, prices=1.0).set_axis([-1])
    new = pd.concat([table.query("product_ids != 1"), entrant])
    found = fit.equilibrium(new, pd.Series({-1: 0.8}), hold=new["product_ids"] == 9)
    market = found[new["market_ids"] == entrant["market_ids"].item()]
    firms = new.loc[market.index].assign(prices=market["prices"])
    firms["shares"] = fit.predict(new.assign(prices=found["prices"]))["shares"]
    slopes = Market(firms, fit.params).conditions(firms, *market[["prices", "costs"]].to_numpy().T)
    assert market["prices"][-1] == 1 and abs(slopes[-1]) > 0.1
    close(slopes[:-1], 0, 1e-9)


@pytest.mark.parametrize(
    "name",
    [
        name if name == "log prices" else pytest.param(name, marks=pytest.mark.slow)
        for name in CASES
    ],
)
def test_no_firm_gains_by_moving_its_free_prices_under_any_map(name):
    (model, _), table = CASES[name], simulated(name, 40)
    fixed = {"spread": 1.0} if name in ("pure characteristics", "probit") else None
    data = eq.DemandData(instrumented(table), RULE)
    fit = eq.fit(model, data, estimator=eq.GMM(steps=1), method=eq.Nested(fixed=fixed))
    new, held = taxed(merged(table), 2), table["product_ids"] == 1
    new[TAXES] *= 0.02 if name == "pure characteristics" else 1
    found = fit.equilibrium(new, hold=held)
    assert found["prices"][held].equals(table["prices"][held])
    assert (found["prices"] / table["prices"] - 1).abs().max() > 0.02
    rng = np.random.default_rng(0)
    for firm in (0, 1):
        is_own = new["firm_ids"] == firm
        for size in (1e-5, -1e-5, 1e-3, 0.02):
            factor = 1 + size * (is_own & ~held) * rng.uniform(-1, 1, len(new))
            moved = new.assign(prices=found["prices"] * factor)
            margins = received(moved, moved["prices"]) - found["costs"]
            gains = (margins * fit.predict(moved)["shares"] - found["profits"]) * is_own
            assert gains.groupby(new["market_ids"]).sum().max() < 1e-14


@pytest.mark.slow
def test_a_policy_works_in_a_bootstrap_and_in_one_fit_of_many(table, policy):
    data = eq.DemandData(table.drop(columns="firm_ids"))

    def revenue(fit, rows=slice(None), **options):
        return fit.equilibrium(policy[rows], hold="held", before=table[rows], **options)

    whole = eq.fit(LOGIT, data)
    delta = revenue(whole, interval=0.9, statistic=lambda after: after["tax_revenue"].sum())
    found = whole.bootstrap(40).apply(lambda own: revenue(own)["tax_revenue"].sum())
    close(found.se, delta["se"], rtol=0.35)
    each = eq.fit_each(LOGIT, data, by={market: market // 30 for market in range(60)})
    rows = table["market_ids"] >= 30
    half = eq.fit(LOGIT, eq.DemandData(table[rows]))
    close(revenue(each[1], rows, interval=0.9), revenue(half, rows, interval=0.9), 1e-7, 1e-7)


@pytest.mark.slow
def test_costs_under_other_owners_and_uniform_taxes_match_pyblp():
    """To firms, a tax rate that all goods share is a rise in costs."""
    import pyblp

    pyblp.options.verbose = False
    cars = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    formula = "1 + prices + hpwt + air + mpd + space"
    theirs = pyblp.Problem(pyblp.Formulation(formula), cars).solve(method="1s")
    data = eq.DemandData(cars.drop(columns=["firm_ids", "clustering_ids"]))
    fit = eq.fit(eq.DemandModel.logit(formula), data, estimator=eq.GMM(steps=1))
    before = cars.assign(firm_ids=cars["firm_ids"] // 2)
    new = cars.assign(unit_tax=cars["hpwt"], ad_valorem_tax=0.2)
    with pytest.warns(UserWarning, match="costs are negative"):
        costs, found = fit.costs(before), fit.equilibrium(new, before=before)
    wanted = theirs.compute_costs(firm_ids=before["firm_ids"]).ravel()
    close(costs["costs"], wanted, 1e-8)
    prices = theirs.compute_prices(costs=1.2 * (wanted + cars["hpwt"].to_numpy()))
    close(found["prices"], prices.ravel(), 1e-8)
    close(found["shares"], theirs.compute_shares(prices).ravel(), rtol=1e-8)


@pytest.mark.slow
def test_a_policy_can_be_written_in_the_table_of_choices():
    rng = np.random.default_rng(0)
    products = pd.DataFrame({"market_ids": np.arange(18) // 3, "product_ids": np.arange(18) % 3})
    products["prices"] = rng.uniform(1.5, 2.5, 18)
    choices = pd.DataFrame({"agent_ids": range(1200), "market_ids": np.arange(1200) % 6})
    choices = choices.merge(products)
    utility = 3 - 2 * choices["prices"] + rng.gumbel(size=len(choices))
    is_best = utility == utility.groupby(choices["agent_ids"]).transform("max")
    choices["chosen"] = is_best & (utility > rng.gumbel(size=1200)[choices["agent_ids"]])

    def owned(table):
        return table.assign(firm_ids=table["product_ids"])

    def changed(table):
        goods = table["product_ids"]
        return table.assign(firm_ids=goods // 2, ad_valorem_tax=goods / 10, held=goods == 0)

    model = eq.DemandModel.logit("1 + prices", xi=False)
    bare = eq.fit(model, eq.DemandData(choices=choices))
    full = eq.fit(model, eq.DemandData(owned(products), choices=choices))
    wanted = full.equilibrium(changed(products), None, 0.9, hold="held")
    new, before = changed(choices), owned(choices)
    close(bare.equilibrium(new, None, 0.9, hold="held", before=before), wanted, 1e-7, 1e-7)
    for call, message in [
        (lambda: bare.equilibrium(new, hold=new["held"], before=before), "such as the choices"),
        (lambda: bare.equilibrium(new, new["prices"] / 2), "each row of the choices"),
        (lambda: full.equilibrium(choices.assign(unit_tax=0.1)), "not the products' own"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nested logit", "log prices"])
def test_the_equilibrium_is_found_from_far_below_or_above_it(name):
    """A tax that all goods share acts like a change in costs, for which `simulate` starts near."""
    (model, params), table = CASES[name], simulated(name, 10)
    for unit, rate in [(20.0, 0.0), (0.0, 3.9), (0.0, -0.9)]:
        found = model.simulate(table.assign(unit_tax=unit, ad_valorem_tax=rate), params, RULE)
        costs = (table["costs"] + unit) * (1 + rate)
        wanted = model.simulate(table.drop(columns="prices").assign(costs=costs), params, RULE)
        close(found["prices"], wanted["prices"], rtol=1e-8)


def test_bad_input(table, fit):
    entrant = table.iloc[:1].assign(product_ids=9, xi=0.0).set_axis([-1])
    for arguments, message in [
        ({"hold": [0, 1]}, "2 values"),
        ({"hold": "firm_ids"}, "neither true nor false"),
        ({"hold": "helds"}, "no column 'helds'"),
        ({"hold": pd.Series({0: True})}, "hold has no value"),
        ({"hold": pd.Series(True, range(1000))}, "made from another table"),
        ({"hold": table["product_ids"].astype(str)}, "must be a mask"),
        ({"hold": table[["x", "w"]] > 0.5}, "must be a mask"),
        ({"new_products": table.assign(ad_valorem_tax=-1)}, "-1 or less"),
        ({"new_products": table.assign(unit_tax=np.nan)}, "'unit_tax' is NaN"),
        ({"new_products": table.drop(columns="unit_tax")}, "lost the column 'unit_tax'"),
        ({"before": pd.concat([table, entrant])}, "was not in the fit"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            fit.equilibrium(**arguments)
    for new, message in [
        (table.assign(ad_valorem_tax=20), "divide it by 100"),
        (table.assign(sales_tax=0.1), "'sales_tax' of the new products is not used"),
    ]:
        with pytest.warns(UserWarning, match=message):
            fit.equilibrium(new)


def test_a_tax_that_demand_reads_is_not_paid_twice(table):
    model = eq.DemandModel.logit("1 + x + I(prices + unit_tax)")
    bare = table.drop(columns="ad_valorem_tax").assign(prices=table["prices"] - table["unit_tax"])
    with pytest.warns(UserWarning, match="taken as a trait"):
        found = eq.fit(model, eq.DemandData(bare)).equilibrium(bare.assign(unit_tax=0.5))
    gross = table.drop(columns="ad_valorem_tax")
    wanted = eq.fit(LOGIT, eq.DemandData(gross)).equilibrium(gross.assign(unit_tax=0.5))
    assert "tax_revenue" not in found
    close(found["prices"], wanted["producer_prices"], rtol=1e-8)

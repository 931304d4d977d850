"""Gravity in general equilibrium, against hat algebra in NumPy and refits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.support import close, real_data
from tests.trials.matching.trade import hat_algebra

linear = eq.MatchingModel.linear
COLUMNS = ["wage", "price_index", "welfare"]


@pytest.fixture(scope="module")
def trade():
    rng = np.random.default_rng(0)
    year, i, j = np.indices((2, 4, 4)).reshape(3, -1)
    table = pd.DataFrame({"year": 2000 + year, "i": i, "j": j, "pair": 4 * i + j, "shock": 0.0})
    table["treaty"] = (i != j) * rng.random(len(i))
    table["flow"] = np.exp(2 * (i == j) + table["treaty"] + (i + j) / 4 + rng.normal(0, 0.2, 32))
    table.loc[1, "flow"] = 0
    return table.assign(abroad=1.0 * (i != j), **{k: np.array([*"ABCD"])[table[k]] for k in "ij"})


def fitted(table, model, **options):
    data = eq.MatchingData(table, "i", "j", "flow", market="year", **options)
    return eq.fit(model, data, estimator=eq.MLE(se="cells"))


def by_hand(flows, log_change, deficits="proportional"):
    """The three columns of countries, then the change in flows."""
    flows, log_change = (
        np.reshape(own, (2, 4, 4)) for own in (np.array(flows), np.array(log_change))
    )
    found = [hat_algebra(x, np.exp(b), 4.0, deficits) for x, b in zip(flows, log_change)]
    wage, price, welfare, after = map(np.array, zip(*found))
    return np.concatenate([own.ravel() for own in (wage, price, welfare, after - flows)])


def stacked(found, suffix=""):
    columns = [found.countries[name + suffix] for name in COLUMNS]
    return np.concatenate([*columns, found.flows.sort_index()[suffix[1:] or "change"]])


def everything(after):
    return jnp.concatenate([*(after.countries[name] for name in COLUMNS), after.flows["change"]])


@pytest.mark.parametrize("deficits", ["proportional", "fixed"])
@pytest.mark.parametrize(("function", "exponent"), [(eq.NTU, 1), (eq.TU, 0.5)])
def test_from_observed_flows_only_theta_has_an_error(trade, deficits, function, exponent):
    fit = fitted(trade.sample(frac=1, random_state=0), linear(function, phi="treaty + abroad"))
    new = trade.assign(treaty=0.0).iloc[::-1]
    found = fit.general_equilibrium(new, 4.0, deficits, interval=0.9)
    assert found.flows.index.equals(new.index)
    assert list(found.countries.index) == [(t, c) for t in (2000, 2001) for c in "ABCD"]

    def wanted(step):
        beta = exponent * (fit.params["phi:treaty"] + step)
        return by_hand(trade["flow"], -beta * trade["treaty"], deficits)

    close(stacked(found), wanted(0), 1e-8)
    se = np.abs(wanted(1e-4) - wanted(-1e-4)) / 2e-4 * fit.se["phi:treaty"]
    close(stacked(found, "_se"), se, 1e-7)
    last = fit.general_equilibrium(new.query("year == 2001"), 4.0, deficits, interval=0.9)
    close(last.countries, found.countries.loc[2001], 1e-9)
    close(
        stacked(fit.general_equilibrium(new.drop(columns="flow"), 4.0, deficits)), wanted(0), 1e-8
    )
    with pytest.raises(eq.InputError, match=r"such as \(year=2006, i=D, j=D\)"):
        fit.general_equilibrium(new.drop(columns="flow").assign(year=new["year"] + 5))


def test_one_groups_countries_keep_their_market(trade):
    data = eq.MatchingData(trade, "i", "j", "flow", market="year")
    fits = eq.fit_each(linear(eq.NTU, phi="treaty + abroad"), data, estimator=eq.MLE(se="cells"))
    found = fits[2001].general_equilibrium(trade.query("year == 2001").assign(treaty=0.0))
    assert list(found.countries.index) == [(2001, country) for country in "ABCD"]


@pytest.mark.parametrize("absorb", [None, "pair"])
def test_a_fitted_baseline_has_the_errors_of_refits(trade, absorb):
    model = linear(eq.NTU, phi="treaty" if absorb else "treaty + abroad", absorb=absorb)
    ways = [trade["year"].astype(str) + trade[side] for side in "ij"] + [trade["pair"]] * bool(
        absorb
    )
    design = np.hstack([trade[["treaty", "abroad"]], *map(pd.get_dummies, ways)]).astype(float)
    fit, new = fitted(trade, model), trade.assign(treaty=0.0)
    means = fit.predict()["predicted"].to_numpy()
    # Poisson regression's response to each flow, of the log means and of the treaty's coefficient.
    response = np.linalg.pinv(design.T * means @ design, 1e-11) @ design.T

    def wanted(move):
        beta = fit.params["phi:treaty"] + move[0]
        return by_hand(means * np.exp(design @ move), -beta * trade["treaty"])

    slopes = np.array([wanted(1e-4 * own) - wanted(-1e-4 * own) for own in response.T]) / 2e-4
    se = np.sqrt((trade["flow"].to_numpy() - means) ** 2 @ slopes**2)
    options = {"elasticity": 4.0, "baseline": "fitted", "interval": 0.9}
    found = fit.general_equilibrium(new, **options)
    close(stacked(found), wanted(0 * response[:, 0]), 1e-8)
    close(stacked(found, "_se"), se, 1e-7, 1e-5)
    close(fit.general_equilibrium(new, statistic=everything, **options)["se"], se, 1e-7, 1e-5)

    # An embargo is the limit of a prohibitive cost, and its lost flow stays in the table.
    is_shut = trade.index == 6
    shut = eq.MatchingData(new[~is_shut], "i", "j", "flow", market="year", absent="impossible")
    found = fit.general_equilibrium(shut, **options)
    assert found.flows.index[-1] == 6 and found.flows.loc[6, "after"] == 0

    def embargoed(move):
        beta = fit.params["phi:treaty"] + move[0]
        return by_hand(means * np.exp(design @ move), -beta * trade["treaty"] - 100 * is_shut)

    slopes = np.array([embargoed(1e-4 * own) - embargoed(-1e-4 * own) for own in response.T]) / 2e-4
    se = np.sqrt((trade["flow"].to_numpy() - means) ** 2 @ slopes**2)
    close(stacked(found), embargoed(0 * response[:, 0]), 1e-8)
    close(stacked(found, "_se"), se, 1e-7, 1e-5)


def test_a_build_of_ones_own_and_any_unit(trade):
    def build(theta, cells):
        index = theta[0] * cells["treaty"] + theta[1] * cells["abroad"]
        return eq.MatchingFunction(lambda a, b: index + a + b)

    for unit in 1e-15, 1e15:
        table = trade.assign(flow=trade["flow"] * unit)
        fit = fitted(table, eq.MatchingModel(build, jnp.zeros(2)))
        found = fit.general_equilibrium(table.assign(treaty=0.0), 4.0)
        wanted = by_hand(trade["flow"], -fit.theta[0] * trade["treaty"])
        close(stacked(found)[:24], wanted[:24], 1e-8)


def test_what_has_no_general_equilibrium(trade):
    model = linear(eq.NTU, phi="treaty", offset="shock")
    tables = {"no domestic flows": "i != j", "same countries as exporters": "j != 'D'"}
    for message, rows in tables.items():
        with pytest.raises(eq.InputError, match=message):
            fitted(trade.query(rows), model, absent="impossible").general_equilibrium(
                trade.query(rows)
            )
    fit = fitted(trade, model)
    with pytest.raises(eq.InputError, match="keep all its countries"):
        fit.general_equilibrium(trade.query("i != 'D' and j != 'D'"))
    with pytest.raises(eq.InputError, match="the fitted data lack"):
        fit.general_equilibrium(trade.assign(year=trade["year"] + 1))
    with pytest.raises(eq.InputError, match="one positive number"):
        fit.general_equilibrium(trade, elasticity=-6)
    lender = trade.assign(flow=trade["flow"] * np.where(trade["j"] == "A", 0.02, 1))
    with pytest.raises(eq.NoEquilibriumError, match="A would have negative spending"):
        boycott = lender.assign(shock=-1.0 * (lender["i"] == "A"))
        fitted(lender, model).general_equilibrium(boycott, deficits="fixed")


@pytest.mark.slow
def test_a_frontier_that_is_not_gravity_is_refused(trade):
    with pytest.raises(eq.InputError, match="needs a gravity equation"):
        fitted(trade, linear(eq.ETU, alpha="abroad", gamma=0.0)).general_equilibrium(trade)


def test_cheaper_trade_in_2006():
    table = real_data("wto_gravity").query("year == 2006").assign(shock=0.0)
    table["abroad"] = 1.0 * (table["exporter"] != table["importer"])
    model = linear(eq.NTU, phi="log(dist) + cntg + abroad", offset="shock")
    data = eq.MatchingData(table, "exporter", "importer", "trade")
    fit, new = eq.fit(model, data, estimator=eq.MLE(se="cells")), table.eval("shock = 2.5 * abroad")
    found, fixed = (
        fit.general_equilibrium(new, deficits=own).countries.loc[["CAN", "DEU", "NER", "USA"]]
        for own in ("proportional", "fixed")
    )
    close(found["wage"], [1.08619268, 1.04450852, 1.09242250, 0.93582849], 1e-8)
    close(found["price_index"], [0.69552434, 0.77697273, 0.66633591, 0.80947761], 1e-8)
    close(found["welfare"], [1.56546724, 1.34758341, 1.64341353, 1.15888640], 1e-8)
    close(fixed["welfare"], [1.55985387, 1.35185885, 1.56437505, 1.16388594], 1e-8)

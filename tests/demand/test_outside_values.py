"""What the outside good has of each column of the choices, in the fit and in new data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special

import eqsolve as eq
from tests.saved import FOLDER, nests
from tests.support import close

CV = "compensating_variation"


def spending(theta, market):
    def utility(delta, node):
        return delta + theta["a"] * jnp.log(market["income"] - market["prices"])

    return eq.NARUM(utility, eq.Draws(np.zeros(1)))


MODEL = eq.DemandModel("1", spending, {"a": 5.0}, xi=False)


def choices(goods, people=300):
    rng = np.random.default_rng(1)
    person, good = np.indices((people, goods)).reshape(2, -1)
    table = pd.DataFrame({"agent_ids": person, "product_ids": good, "group": person % 2})
    table["income"], table["prices"] = 6 + 8 * person / people, rng.uniform(1, 4, len(good))
    utilities = np.pad(inside(table, 2, 6).reshape(people, goods), ((0, 0), (1, 0)))
    taken = (utilities + rng.gumbel(size=utilities.shape)).argmax(1)
    return table.assign(chosen=taken[person] == good + 1)


def inside(table, constant, a):
    """Each row's utility less the outside good's."""
    return (constant + a * np.log(1 - table["prices"] / table["income"])).to_numpy()


def by_hand(fit, table):
    odds = pd.Series(np.exp(inside(table, *fit.params[["beta:Intercept", "a"]])), table.index)
    return odds / (1 + odds.groupby(table["agent_ids"]).transform("sum"))


TABLE = choices(2)


@pytest.fixture(scope="module")
def fit():
    return eq.fit(MODEL, eq.DemandData(choices=TABLE))


def test_a_flat_price_and_a_last_good_leave_the_outside_good_free(fit):
    for new in TABLE.assign(prices=2.0), TABLE.query("product_ids == 0"):
        close(fit.probabilities(new)["probability"], by_hand(fit, new), 1e-12)
    uneven = TABLE.assign(income=TABLE["income"] + 1e-6 * (TABLE.index == 0))
    with pytest.raises(eq.InputError, match="'income' differs between a person's goods"):
        fit.probabilities(uneven)


def test_buying_or_not():
    table = choices(1, 1000)
    signs = 1 - 2 * table["chosen"].to_numpy()
    wanted = optimize.minimize(
        lambda at: np.logaddexp(0, signs * inside(table, *at)).mean(), [0, 0], tol=1e-10
    ).x
    fit = eq.fit(MODEL, eq.DemandData(choices=table))
    close(fit.params[["beta:Intercept", "a"]], wanted, 1e-4)

    def by_cost(theta, market):
        return eq.MixedLogit(theta * market["cost"].at[0].set(0)[None])

    data = eq.DemandData(choices=table.rename(columns={"prices": "cost"}))
    with pytest.warns(UserWarning, match="'cost' is taken as a trait of the person"):
        own = eq.fit(eq.DemandModel("1", by_cost, -1.0, xi=False), data)
    plain = eq.fit(eq.DemandModel.logit("1", individual="0 + cost", xi=False), data)
    close(own.log_likelihood, plain.log_likelihood, 1e-8)


def test_the_outside_good_has_a_nest_of_its_own(tmp_path):
    table = nests.choices()
    data, x = eq.DemandData(choices=table), table["x"].to_numpy().reshape(-1, 4)
    fit = eq.fit(nests.MODEL, data)
    wanted = nests.probabilities(x, *fit.params[["individual:x", "rho"]]).ravel()
    close(fit.probabilities()["probability"], wanted, 1e-12)
    assert abs(fit.params["rho"] - 0.5) < 2 * fit.se["rho"]
    # With all the goods in one nest, the column is the same in all of a person's rows.
    slope, rho = fit.params[["individual:x", "rho"]]
    found = fit.probabilities(table.assign(nesting_ids=0))["probability"].to_numpy()
    wanted = special.expit((1 - rho) * special.logsumexp(slope * x / (1 - rho), 1))
    close(found.reshape(-1, 4).sum(1), wanted, 1e-12)
    fit.save(tmp_path / "new.eqsolve")
    close(eq.load(tmp_path / "new.eqsolve", nests.MODEL, data).predict(), fit.predict(), 1e-12)
    with pytest.warns(UserWarning, match="gave the outside good an inside good's value"):
        old = eq.load(FOLDER / "version2" / "shared_nest.eqsolve", nests.MODEL, data)
    taken = old.probabilities()["probability"].to_numpy().reshape(-1, 4)
    is_chosen = table["chosen"].to_numpy().reshape(-1, 4)
    likelihoods = np.where(is_chosen.any(1), (taken * is_chosen).sum(1), 1 - taken.sum(1))
    close(np.log(likelihoods).sum(), old.log_likelihood, 1e-8)
    assert old.log_likelihood < fit.log_likelihood


def test_someone_with_no_good_keeps_her_own_income(fit):
    constant, a = fit.params[["beta:Intercept", "a"]]

    def loss(rows):
        """Her mean variation when all goods go: the outside good must then match the old best."""
        income, best = rows["income"].iloc[0], special.logsumexp(inside(rows, constant, a))
        share = lambda t: special.expit(best - a * np.log1p(t / income))  # noqa: E731
        return -integrate.quad(share, 0, np.inf)[0]

    wanted = TABLE.query("group == 1").groupby("agent_ids")[["income", "prices"]].apply(loss).mean()
    closed = TABLE.assign(availability=1 - TABLE["group"])
    blank = closed.assign(income=closed["income"].where(closed["group"] == 0))
    richer = closed.assign(income=closed["income"] + closed["group"])
    for new, gift in (closed, 0), (blank, 0), (richer, 1):
        close(fit.compensating_variation(new, by="group")[CV], [0, wanted + gift], 1e-6)


def test_a_gift_counts_under_either_kind_of_money(fit):
    richer = TABLE.assign(income=TABLE["income"] + 1)
    close(fit.compensating_variation(richer, income=None), 1, 1e-8)
    with pytest.warns(UserWarning, match="'income' is a trait of the person, but these"):
        fit.elasticities("income")


def test_other_weights_change_the_mean_of_the_gains_and_nobodys_gain():
    model = eq.DemandModel.logit("1", individual="0 + prices + income", xi=False)
    fit = eq.fit(model, eq.DemandData(choices=TABLE))
    constant, price, income = fit.params[
        ["beta:Intercept", "individual:prices", "individual:income"]
    ]

    def surplus(table):
        odds = np.exp(constant + price * table["prices"] + income * table["income"])
        return np.log1p(odds.groupby(table["agent_ids"]).sum()) / -price

    new = TABLE.assign(weights=TABLE["income"], prices=TABLE["prices"] + 0.2)
    wanted = np.average(surplus(new) - surplus(TABLE), weights=TABLE["income"][::2])
    with pytest.warns(UserWarning, match="have other weights"):
        close(fit.compensating_variation(new), wanted, 1e-10)


def test_a_column_of_the_products_that_the_choices_repeat_or_contradict():
    products = pd.DataFrame({"market_ids": 0, "product_ids": [0, 1], "prices": [1.0, 3.0]})
    with pytest.warns(UserWarning, match="'prices' differs between the choices and the products"):
        fit = eq.fit(
            eq.DemandModel.logit("1 + prices", xi=False), eq.DemandData(products, choices=TABLE)
        )
    with pytest.warns(UserWarning, match="'prices' of the new choices differs"):
        fit.predict(TABLE.assign(prices=TABLE["prices"] + 1))

    def link(index, theta, market):
        return index + theta * market["prices"]

    model = eq.DemandModel("1", lambda theta, market: eq.Logit(), 0.0, link=link, xi=False)
    listed = TABLE.assign(prices=1.0 + 2 * TABLE["product_ids"])
    close(eq.fit(model, eq.DemandData(choices=listed)).log_likelihood, fit.log_likelihood, 1e-8)
    with pytest.raises(eq.InputError, match="link is about the products"):
        eq.fit(model, eq.DemandData(choices=TABLE))


def test_an_income_that_only_shifts_tastes_is_no_gift():
    model = eq.DemandModel.logit("1", individual="0 + log(1 - prices / income)", xi=False)
    fit = eq.fit(model, eq.DemandData(choices=TABLE))
    with pytest.warns(UserWarning, match="'income' has changed, but that is not counted"):
        fit.compensating_variation(TABLE.assign(income=TABLE["income"] + 1), income=None)
    with pytest.raises(eq.InputError, match="formula cannot say what money is worth"):
        fit.compensating_variation(TABLE.assign(availability=1 - TABLE["group"]), income=None)

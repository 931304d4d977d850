"""`with_mistakes`, against closed forms and simulated people. All the data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.special import expit, logsumexp, softmax
from scipy.stats import norm

import eqsolve as eq
from tests.support import SMALL_RULE, check_derivatives, close, differences, within_errors

DELTA, TOLLS = np.array([0, 1.3, 2.2, 2.6]), np.array([0, 1, 2.5, 4])
X = np.array([[0, 0], [1.0, 0.3], [-0.5, 1.2], [2.0, -0.7]])
TASTES, WEIGHTS = np.array([-1.0, 0.2, 0.9]), np.array([0.2, 0.5, 0.3])
MU = np.outer(TASTES, X[:, 0])
SLOW = pytest.mark.slow


def bridge(delta, shock):
    return delta * jnp.exp(shock) - TOLLS


MAPS = {
    "logit": lambda: eq.Logit(),
    "mixed": lambda: eq.MixedLogit(MU, 0.9 * WEIGHTS),
    "shared": lambda: eq.NARUM(bridge, eq.Shared()),
    "draws": lambda: eq.NARUM(bridge, eq.Draws(TASTES, WEIGHTS)),
    "nested": lambda: eq.NestedLogit([0, 1, 1, 2], 0.5, MU, WEIGHTS),
    "probit": lambda: eq.Probit(np.eye(4) + X @ X.T),
    "characteristics": lambda: eq.PureCharacteristics(X),
    "independent": lambda: eq.NARUM(lambda d, e: d + e * (1 + TOLLS / 8), eq.Independent()),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[SLOW] * (k > 2)) for k, name in enumerate(MAPS)]
)
def test_every_map_is_inverted_down_to_its_floor(name):
    inner, available = MAPS[name](), np.array([True, True, False, True])
    demand, mass = eq.with_mistakes(inner, 0.09), 0.9 if name == "mixed" else 1
    for deliberate in ([0.4, 0.35, 0, 0.25], [0.7, 1e-4, 0, 0.2999]):
        shares = mass * (0.91 * np.array(deliberate) + 0.03 * available)
        shares[0] += 1 - mass
        delta = eq.invert(demand, shares, available=available).delta
        close(inner.shares(delta)[1:], mass * np.array(deliberate[1:]), rtol=1e-8)
        close(demand.shares(delta), shares, rtol=1e-9)
    shares = np.array([0.7, 0.02, 0, 0.28])
    with pytest.raises(eq.NoEquilibriumError, match=f"goods 1, since mistakes.* {0.03 * mass:g} a"):
        eq.invert(demand, shares, available=available)
    found = eq.invert(demand, shares, available=available, throw=False)
    assert found.status == eq.Status.NO_EQUILIBRIUM


def test_shares_are_those_of_simulated_drivers():
    rng, count = np.random.default_rng(0), 1_000_000
    delta = np.array([0, 1.3, 1.0, 2.6])  # lane 2 is dearer and worse than lane 1
    best = (delta * np.exp(rng.normal(size=(count, 1))) - TOLLS).argmax(1)
    lanes = np.where(rng.random(count) < 0.2, rng.integers(4, size=count), best)
    found = eq.with_mistakes(MAPS["shared"](), 0.2).shares(delta)
    close(found, np.bincount(lanes) / count, 2e-3)
    close(found[2], 0.05, 1e-15)


@pytest.mark.parametrize("kind", ["mixed", pytest.param("draws", marks=SLOW)])
def test_each_consumer_has_her_own_chance_and_choice_set(kind):
    mu, chances = MU.copy(), np.array([0.02, 0.1, 1.0])
    mu[1, 2] = -np.inf
    inner = eq.MixedLogit(mu, WEIGHTS)
    if kind == "draws":
        inner = eq.NARUM(lambda delta, row: delta + row, eq.Draws(mu, WEIGHTS))
    at_random = np.isfinite(mu) / np.isfinite(mu).sum(1, keepdims=True)
    wanted = WEIGHTS * (1 - chances) @ softmax(DELTA + mu, 1) + WEIGHTS * chances @ at_random
    demand = eq.with_mistakes(inner, chances)
    close(demand.shares(DELTA), wanted, 1e-14)
    close(eq.invert(demand, wanted).delta, DELTA, 1e-8)


def test_the_inverse_has_exact_derivatives_in_the_chance_and_the_shares():
    def odds(point):
        shares = jnp.array([0.5, point[1], 0.5 - point[1]])
        return eq.invert(eq.with_mistakes(eq.Logit(), point[0]), shares).delta[1]

    close(odds(np.array([0.12, 0.1])), np.log(0.06 / 0.46), 1e-10)
    check_derivatives(odds, [0.12, 0.1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eq.with_mistakes(eq.Draws(TASTES), 0.1), "needs a demand map"),
        (lambda: eq.with_mistakes(eq.with_mistakes(eq.Logit(), 0.1), 0.1), "already has"),
        (lambda: eq.with_mistakes(eq.Logit(), 1.0).shares(DELTA), r"must be in \[0, 1\)"),
        (lambda: eq.with_mistakes(eq.Logit(), np.nan).shares(DELTA), r"must be in \[0, 1\)"),
        (lambda: eq.invert(eq.with_mistakes(eq.Logit(), -0.1), [0.5, 0.5]), "sigmoid"),
        (lambda: eq.with_mistakes(eq.Logit(), TOLLS / 10).shares(DELTA), "not by good"),
        (lambda: eq.with_mistakes(eq.Logit(), WEIGHTS).shares(DELTA), "lists no consumers"),
        (lambda: eq.with_mistakes(eq.MixedLogit(MU), [0.1, 0.2]).shares(DELTA), "3 consumers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(eq.InputError, match=message):
        call()


@SLOW
def test_a_dominated_sure_payment_has_a_probability_but_no_inverse():
    def sure(payments):
        return eq.NARUM(lambda delta, shock: delta + np.array(payments) + 0 * shock, eq.Shared())

    with pytest.raises(eq.InputError, match=r"tied.*with_mistakes"):
        sure([2.0, 3.85]).shares(np.zeros(2))
    demand = eq.with_mistakes(sure([2.0, 3.85]), 0.1)
    close(demand.shares(np.zeros(2)), [0.05, 0.95], 1e-15)
    with pytest.raises(eq.InputError, match="tied"):
        eq.invert(demand, [0.4, 0.6])
    with pytest.raises(eq.InputError, match="tied"):
        eq.with_mistakes(sure([2.0, 2.0]), 0.1).shares(np.zeros(2))
    with pytest.raises(eq.InputError, match="Goods 0 and 1 have the same utility"):
        eq.with_mistakes(sure([2.0, 3.0]), 0.1).shares(np.array([1.0, 0]))


def price_list(people):
    """A safe and a risky lottery on ten occasions. On the last, both are sure and risky pays more.

    Each occasion has a new draw of absolute risk aversion, and 12% of the choices are random.
    """
    rng, high = np.random.default_rng(1), np.tile(np.arange(1, 11) / 10, people)
    prizes = np.array([[2.0, 1.6], [3.85, 0.1]])

    def worth(aversion, high):
        kept = np.exp(-aversion[:, None, None] * prizes)
        return -(high[:, None] * kept[..., 0] + (1 - high[:, None]) * kept[..., 1])

    best = worth(rng.normal(0.4, 0.3, len(high)), high)
    best = np.where(high < 1, (best[:, 1] > best[:, 0]) == (best.sum(1) > -2), True)
    choice = np.where(rng.random(len(high)) < 0.12, rng.integers(2, size=len(high)), best)
    occasion, good = np.indices((len(high), 2)).reshape(2, -1)
    columns = {"agent_ids": occasion // 10, "choice_ids": occasion, "product_ids": good}
    columns |= {"p": high[occasion], "high": prizes[good, 0], "low": prizes[good, 1]}
    return pd.DataFrame(columns | {"chosen": choice[occasion] == good})


def test_a_price_list_with_a_dominated_row_and_no_logit_error():
    def build(theta, market):
        def utility(delta, shock):
            r, gap = theta["mean"] + theta["sd"] * shock, market["high"] - market["low"]
            lost = jnp.log1p((1 - market["p"]) * jnp.expm1(r * gap)) / r
            return delta + market["high"] - lost

        return eq.with_mistakes(eq.NARUM(utility, eq.Shared()), theta["chance"])

    table = price_list(400)
    model = eq.DemandModel("0", build, {"mean": 0.25, "sd": 0.35, "chance": 0.05}, xi=False)
    fit = eq.fit(model, eq.DemandData(choices=table, outside=False))
    within_errors(fit, {"mean": 0.4, "sd": 0.3, "chance": 0.12})
    assert "all shocks are drawn anew" in fit.summary() and "with mistakes" in fit.summary()

    def gain(r, p):
        return (np.exp(-r * np.array([2.0, 1.6])) - np.exp(-r * np.array([3.85, 0.1]))) @ [p, 1 - p]

    cutoffs = [
        scipy.optimize.brentq(lambda r, p=p: gain(r, p) / r, -5, 6) for p in np.arange(1, 10) / 10
    ]
    risky = table.query("product_ids == 1").groupby("p")["chosen"].sum().to_numpy()

    def log_likelihood(params):
        chance, mean, sd = params
        shares = (1 - chance) * np.append(norm.cdf(cutoffs, mean, sd), 1) + chance / 2
        return risky @ np.log(shares) + (400 - risky) @ np.log1p(-shares)

    close(fit.log_likelihood, log_likelihood(fit.params), 1e-7)
    close(differences(log_likelihood, fit.params.to_numpy()) * fit.se, 0, 1e-4)


@SLOW
def test_a_likelihood_that_peaks_on_a_kink():
    """Quality ladders, in which a middle good drops out as the price coefficient moves."""
    rng, count = np.random.default_rng(0), 3200
    quality = rng.uniform(0, 2, (count, 3))
    prices = quality * rng.uniform(0.5, 1.5, quality.shape) + 0.1
    values = 0.3 + np.exp(0.5 * rng.normal(size=(count, 1))) * quality - 1.2 * prices
    best = np.pad(values, ((0, 0), (1, 0))).argmax(1)
    choice = np.where(rng.random(count) < 0.1, rng.integers(4, size=count), best) - 1
    person, good = np.indices(prices.shape).reshape(2, -1)
    columns = {"agent_ids": person, "product_ids": good, "chosen": choice[person] == good}
    table = pd.DataFrame(columns | {"p": prices.ravel(), "q": quality.ravel()})

    def build(theta, market):
        def utility(delta, shock):
            return delta + jnp.exp(0.5 * shock) * market["q"] + theta["price"] * market["p"]

        return eq.with_mistakes(eq.NARUM(utility, eq.Shared()), jax.nn.sigmoid(theta["mistakes"]))

    model = eq.DemandModel("1", build, {"price": -1.0, "mistakes": -1.0}, xi=False)
    fit = eq.fit(model, eq.DemandData(choices=table.query("800 <= agent_ids < 1200")))
    within_errors(fit, {"beta:Intercept": 0.3, "price": -1.2, "mistakes": np.log(1 / 9)})
    assert fit.steps < 20


TRUTH = {"price": -2.5, "sd": 1.0, "taste": 1.5, "young": -2.0, "age": 1.0}


def panel(people=500):
    """Tastes for x persist, the old err more, and people differ in their goods and occasions."""
    rng = np.random.default_rng(2)
    person = np.arange(people).repeat(rng.integers(3, 9, people))
    age, taste = rng.random(people)[person], rng.normal(size=people)[person]
    x, prices = rng.normal(size=(len(person), 3)), rng.uniform(0, 3, (len(person), 3))
    is_open = (rng.random(x.shape) < 0.7) | (np.arange(3) == 0)
    values = np.where(is_open, -2.5 * prices + (1.5 + taste[:, None]) * x, -np.inf)
    values = np.column_stack([np.zeros(len(x)), values])
    errs = rng.random(len(x)) < expit(-2 + age)
    values = np.where(errs[:, None] & np.isfinite(values), 0, values)
    choice = (values + rng.gumbel(size=values.shape)).argmax(1) - 1
    occasion, good = np.nonzero(is_open)
    columns = {"agent_ids": person[occasion], "choice_ids": occasion, "product_ids": good}
    columns |= {"age": age[occasion]}
    return pd.DataFrame(
        columns | {"x": x[is_open], "prices": prices[is_open], "chosen": choice[occasion] == good}
    )


def erring(theta, market):
    nodes, weights = market.nodes(1)
    mu = (theta["taste"] + theta["sd"] * nodes) * market["x"] + theta["price"] * market["prices"]
    chance = jax.nn.sigmoid(theta["young"] + theta["age"] * market["age"])
    return eq.with_mistakes(eq.MixedLogit(mu, weights), chance)


def erring_narum(theta, market):
    def utility(delta, node):
        taste = theta["taste"] + theta["sd"] * node[0]
        return 2 * (delta + taste * market["x"] + theta["price"] * market["prices"])

    chance = jax.nn.sigmoid(theta["young"] + theta["age"] * market["age"])
    return eq.with_mistakes(eq.NARUM(utility, eq.Draws(*market.nodes(1), smoothing=2.0)), chance)


class Reference:
    """The panel's model in NumPy, by occasion, node and good, with the outside good first."""

    def __init__(self, table, params, delta=0):
        wide = {
            name: table.pivot(index="choice_ids", columns="product_ids", values=name)
            for name in ("x", "prices", "chosen")
        }
        x, prices, chosen = (np.pad(own.to_numpy(float), ((0, 0), (1, 0))) for own in wide.values())
        first = table.groupby("choice_ids").first()
        self.nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        self.weights, self.person = weights / weights.sum(), first["agent_ids"].to_numpy()
        self.chosen = np.nan_to_num(chosen).argmax(1)
        tastes = params["taste"] + params["sd"] * self.nodes
        mean = params["price"] * prices + delta
        values = mean[:, None] + tastes[:, None] * x[:, None]
        chance = expit(params["young"] + params["age"] * first["age"].to_numpy())[:, None]
        at_random = np.isfinite(values) / np.isfinite(values).sum(2, keepdims=True)
        best = logsumexp(np.nan_to_num(values, nan=-np.inf), 2)
        deliberate = np.nan_to_num(np.exp(values - best[..., None]))
        self.choices = (1 - chance[..., None]) * deliberate + chance[..., None] * at_random
        self.utility = (1 - chance) * best + chance * np.nanmean(values, 2)
        logs = np.log(self.choices[np.arange(len(x)), :, self.chosen])
        self.joint = self.weights * np.exp(pd.DataFrame(logs).groupby(self.person).sum().to_numpy())
        self.log_likelihood = np.log(self.joint.sum(1)).sum()


START = {"price": -1.0, "sd": 0.5, "taste": 1.0, "young": -1.0, "age": 0.0}


@SMALL_RULE
@pytest.mark.parametrize("build", [erring_narum, pytest.param(erring, marks=SLOW)])
def test_a_panel_with_a_chance_by_person(build, tmp_path):
    table, model = panel(), eq.DemandModel("0", build, START, xi=False)
    data = eq.DemandData(None, eq.GaussHermite(15), choices=table)
    fit = eq.fit(model, data)
    assert fit.converged and "GaussHermite, 15 nodes; a finer rule" in fit.summary()
    truth = pd.Series(TRUTH)[fit.params.index]
    assert np.all(np.abs(fit.params - truth) < 3 * fit.se) and fit.se.max() < 0.5

    def reference(params, table=table):
        return Reference(table, dict(zip(fit.params.index, params)))

    params = fit.params.to_numpy()
    wanted = reference(params)
    close(fit.log_likelihood, wanted.log_likelihood, 1e-8)
    scores = differences(lambda own: np.log(reference(own).joint.sum(1)), params)
    close(scores.sum(0) * fit.se, 0, 1e-4)
    gradient = lambda own: differences(lambda at: reference(at).log_likelihood, own, 1e-3)  # noqa: E731
    bread = np.linalg.inv(differences(gradient, params, 1e-3))
    close(fit.se, np.sqrt(np.diag(bread @ scores.T @ scores @ bread)), rtol=1e-4)

    fit.save(tmp_path / "fit")
    fit = eq.load(tmp_path / "fit", model, data)
    cells = table["choice_ids"], table["product_ids"] + 1
    close(fit.probabilities()["probability"], (wanted.weights @ wanted.choices)[cells], 1e-12)
    if build is erring_narum:
        posterior = wanted.joint @ wanted.nodes / wanted.joint.sum(1)
        close(fit.posterior_tastes()["taste"], posterior, 1e-10)
    else:
        surplus = wanted.utility.mean(0) @ wanted.weights / -fit.params["price"]
        close(fit.consumer_surplus(), surplus, 1e-10)
        worth = -fit.params["taste"] / fit.params["price"]
        close(fit.willingness_to_pay("x")["estimate"], worth, 1e-10)


def markets(count=60, chance=0.06, sd=0.3):
    """Logit shares with mistakes, in markets of two to four goods."""
    rng = np.random.default_rng(3)
    market = np.arange(count).repeat(rng.integers(2, 5, count))
    cost, x, xi = rng.uniform(0, 2, len(market)), *rng.normal(size=(2, len(market)))
    table = pd.DataFrame({"market_ids": market, "x": x, "prices": 1 + cost, "firm_ids": 0})
    odds = np.exp(2 - 2 * table["prices"] + 0.5 * x + sd * xi)
    sizes, total = np.bincount(market)[market] + 1, 1 + np.bincount(market, odds)[market]
    table["shares"] = (1 - chance) * odds / total + chance / sizes
    return table.assign(demand_instruments0=cost, demand_instruments1=cost**2, size=sizes)


def inverse(table, chance):
    net = table["shares"] - chance / table["size"]
    outside = 1 - table.groupby("market_ids")["shares"].transform("sum") - chance / table["size"]
    return np.log(net / outside).to_numpy(), net.to_numpy(), outside.to_numpy()


LOGIT = eq.DemandModel(
    "1 + prices + x",
    lambda theta, _: eq.with_mistakes(eq.Logit(), theta["chance"]),
    {"chance": 0.02},
)


def test_gmm_on_markets_of_different_sizes_and_its_outputs():
    table = markets(sd=0.1)
    fit = eq.fit(LOGIT, eq.DemandData(table))
    within_errors(fit, {"chance": 0.06, "beta:prices": -2, "beta:x": 0.5})
    chance, alpha = fit.params[["chance", "beta:prices"]]
    delta, net, _ = inverse(table, chance)
    close(fit.delta, delta, 1e-8)

    rows = (table["market_ids"] == 0).to_numpy()
    own, prices = net[rows] / (1 - chance), table["prices"].to_numpy()[rows]
    slopes = (1 - chance) * alpha * (np.diag(own) - np.outer(own, own))
    shares = table["shares"].to_numpy()[rows]
    close(fit.elasticities(market=0), slopes * prices / shares[:, None], 1e-8)

    # With one good fewer, each of the others is chosen by mistake more often.
    odds = np.append(1, np.exp(delta[rows][1:]))
    wanted = (1 - chance) * odds / odds.sum() + chance / len(odds)
    close(fit.predict(table[rows].iloc[1:])["shares"], wanted[1:], 1e-9)

    rng, before = np.random.default_rng(4), np.append(0, delta[rows])
    after, shocks = before + alpha * (before != 0), rng.gumbel(size=(1_000_000, len(before)))
    errs, picks = rng.random(len(shocks)) < chance, rng.integers(len(before), size=len(shocks))
    utility = [np.where(errs, own[picks], (own + shocks).max(1)).mean() for own in (before, after)]
    change = fit.consumer_surplus(table.assign(prices=table["prices"] + 1)) - fit.consumer_surplus()
    close(change[0], (utility[1] - utility[0]) / -alpha, 1.5e-3)

    with pytest.raises(eq.NoEquilibriumError, match=r"mistakes alone.*\(In market \d+, good"):
        eq.fit(LOGIT, eq.DemandData(table), init={"chance": 0.3})


@SLOW
def test_the_likelihood_of_shares_has_the_jacobian_of_the_mixture():
    table = markets()
    model = eq.DemandModel(LOGIT.mean, LOGIT.build, LOGIT.init, endogenous=())
    fit = eq.fit(model, eq.DemandData(table), estimator=eq.MLE())
    within_errors(fit, {"chance": 0.06, "xi:sd": 0.3})
    chance, (_, net, outside) = fit.params["chance"], inverse(table, fit.params["chance"])
    first = ~table["market_ids"].duplicated()
    jacobians = np.log(net).sum() + np.log(outside[first] / (1 - chance)).sum()
    close(fit.log_likelihood, norm.logpdf(fit.xi, 0, fit.params["xi:sd"]).sum() - jacobians, 1e-7)


@SLOW
@SMALL_RULE
def test_a_panel_with_a_constant_for_every_product():
    table, model = panel(300), eq.DemandModel("0", erring, START)
    data = eq.DemandData(None, eq.GaussHermite(15), choices=table)
    fit = eq.fit(model, data)
    assert fit.converged
    wanted = Reference(table, fit.params, np.append(0, fit.delta))
    close(fit.log_likelihood, wanted.log_likelihood, 1e-7)
    shares = (wanted.weights @ wanted.choices).mean(0)
    close(shares, np.bincount(wanted.chosen) / len(wanted.chosen), 1e-9)
    with pytest.raises(eq.NoEquilibriumError, match="mistakes alone"):
        eq.fit(model, data, init=START | {"young": 3.0})


@SLOW
def test_a_finer_rule_reaches_the_inner_map():
    inner = eq.PureCharacteristics(X, rule=eq.GaussHermite(5))
    error = inner.integration_error(DELTA / 4)
    assert error.max() > 1e-4
    close(eq.with_mistakes(inner, 0.2).integration_error(DELTA / 4), 0.8 * error, 1e-14)


def test_no_prices_are_set_against_a_floor():
    table = markets(sd=0.1)
    fit, data = eq.fit(LOGIT, eq.DemandData(table)), eq.DemandData(table)
    supplied = eq.DemandModel(LOGIT.mean, LOGIT.build, LOGIT.init, supply=eq.Supply("1"))
    truth = {"beta:Intercept": 2.0, "beta:prices": -2.0, "beta:x": 0.5}
    for call in (
        fit.costs,
        fit.equilibrium,
        lambda: fit.equilibrium(costs=np.ones(len(table))),
        lambda: eq.fit(supplied, data),
        lambda: LOGIT.simulate(table.drop(columns="shares").assign(xi=0.0, costs=1.0), truth),
    ):
        with pytest.raises(eq.InputError, match="profit grows without bound"):
            call()


@SLOW
@SMALL_RULE
def test_surplus_of_a_narum_with_mistakes_is_in_units_of_its_utility():
    table, model = panel(150), eq.DemandModel("0", erring_narum, START, xi=False)
    fit = eq.fit(model, eq.DemandData(None, eq.GaussHermite(15), choices=table))
    wanted = Reference(table, fit.params)
    surplus = wanted.utility.mean(0) @ wanted.weights / -fit.params["price"]
    close(fit.consumer_surplus(), surplus, 1e-10)

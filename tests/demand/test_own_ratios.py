"""The distribution of people's own willingness to pay, against closed forms and plain NumPy.

All the data are simulated.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri, softmax

import eqsolve as eq
from tests.support import SMALL_RULE, close

pytestmark = SMALL_RULE

LEVELS = [0.1, 0.5, 0.8]
Z = ndtri(LEVELS)
COARSE = eq.GaussHermite(7)
PEOPLE, TIMES, GOODS = 240, 5, 3


@functools.cache
def panel(classes=False):
    rng = np.random.default_rng(1)
    shape, each = (PEOPLE, TIMES, GOODS), (PEOPLE, 1, 1)
    prices, time, gas = (
        rng.uniform(0.5, 3, shape),
        rng.uniform(0, 3, shape),
        rng.random(shape) < 0.4,
    )
    income, tastes = rng.uniform(1, 3, each), rng.normal(size=(2, *each))
    tastes = np.sign(tastes[:1] - 0.4) * [[[[1.5]]], [[[-1.5]]]] if classes else tastes
    utility = -np.exp(0.2 + 0.6 * tastes[0]) * prices + 0.6 * gas + rng.gumbel(size=shape)
    utility -= np.exp(0.3 * tastes[0] + 0.7 * tastes[1]) * time
    ids = dict(zip(["agent_ids", "choice_ids", "product_ids"], np.indices(shape)))
    columns = ids | {"prices": prices, "time": time, "gas": 1 * gas, "income": income}
    columns["chosen"] = utility == utility.max(2, keepdims=True)
    return pd.DataFrame({k: np.broadcast_to(own, shape).ravel() for k, own in columns.items()})


def fitted(model, choices=None, agents=COARSE, **options):
    choices = panel() if choices is None else choices
    return eq.fit(model, eq.DemandData(None, agents, choices=choices, outside=False), **options)


def mixed(random, sigma, individual=None, **options):
    random = f"0 + {random}"
    options |= {"individual": individual and f"0 + {individual}", "xi": False}
    return eq.DemandModel.mixed_logit("0", random=random, sigma=sigma, **options)


def own(utility, init, dimensions=1):
    def build(theta, market):
        def of(delta, node):
            return delta + utility(theta, market, node)

        return eq.NARUM(of, eq.Draws(*market.nodes(dimensions)))

    return eq.DemandModel("0", build, init, xi=False)


def errors(fit, function):
    moves = 1e-5 * np.eye(len(fit.params))
    slopes = [np.subtract(function(fit.params + h), function(fit.params - h)) for h in moves]
    slopes = np.transpose(slopes) / 2e-5
    return np.sqrt((slopes @ fit.cov.to_numpy() * slopes).sum(1))


def matches(found, fit, wanted, rtol=1e-7, se_rtol=1e-5):
    """Whether some rows have the values of a function of the parameters, and its errors."""
    close(found["estimate"], wanted(fit.params), rtol=rtol)
    close(found["se"], errors(fit, wanted), rtol=se_rtol)


def quantiles_of(below, levels=LEVELS):
    return [optimize.brentq(lambda q: below(q) - at, -60, 60, xtol=1e-13) for at in levels]  # noqa: B023


def expected(function, *points):
    """Over one standard normal taste."""
    ends = [-9, *(own for own in points if abs(own) < 9), 9]

    def weighted(z):
        return function(z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    return sum(integrate.quad(weighted, a, b, epsabs=1e-12)[0] for a, b in itertools.pairwise(ends))


@functools.cache
def lognormals():
    signs = {"prices": -1, "time": -1}
    return fitted(mixed("prices + time", [[0.5, 0], [0.2, 0.5]], "gas", lognormal=signs))


def test_correlated_lognormal_tastes_have_a_lognormal_ratio():
    def wanted(p):
        spread = np.hypot(p["sigma:time:prices"] - p["sigma:prices"], p["sigma:time"])
        of_time = -np.exp(p["mu:time"] - p["mu:prices"] + np.append(spread**2 / 2, -spread * Z))
        logs = np.append(p["sigma:prices"] ** 2 / 2, abs(p["sigma:prices"]) * Z) - p["mu:prices"]
        return np.append(of_time, p["individual:gas"] * np.exp(logs))

    fit = lognormals()
    found = fit.willingness_to_pay(["time", "gas"], quantiles=LEVELS)
    assert list(found.loc["gas"].index) == ["mean", "10%", "50%", "80%"]
    matches(found, fit, wanted)
    assert list(fit.willingness_to_pay("time", quantiles=[], interval=None)) == ["estimate"]

    def gap(after):
        return after["estimate"] @ (1 * (after["summary"] == "80%") - (after["summary"] == "10%"))

    spread = fit.willingness_to_pay("time", quantiles=LEVELS, statistic=gap)
    matches(spread, fit, lambda p: [wanted(p)[3] - wanted(p)[1]])


@pytest.mark.parametrize("quantiles", [[0, 0.5], 50, "median", [[0.5]], [np.nan]])
def test_levels_are_checked(quantiles):
    with pytest.raises(eq.InputError, match="strictly between"):
        lognormals().willingness_to_pay("time", quantiles=quantiles)


def test_a_normal_price_coefficient_leaves_no_mean_but_has_quantiles():
    fit = fitted(mixed("prices + time", [[0.5, 0], [0.2, 0.5]], "prices + time + gas"))

    def wanted(p):
        a, s = p["individual:prices"], p["sigma:prices"]

        def of_time(q):
            def given(z):
                centre = p["individual:time"] + p["sigma:time:prices"] * z + q * (a + s * z)
                return ndtr(np.sign(a + s * z) * centre / abs(p["sigma:time"]))

            return expected(given, -a / s)

        # Those who like high prices have the lowest ratios for a good trait.
        above = np.mod(np.array(LEVELS) - ndtr(a / abs(s)), 1)
        return [*quantiles_of(of_time), *(-p["individual:gas"] / (a + abs(s) * ndtri(above)))]

    with pytest.warns(UserWarning, match="mean willingness to pay for .* does not exist"):
        found = fit.willingness_to_pay(["time", "gas"], quantiles=LEVELS)
    assert found.xs("mean", level="summary").isna().all(axis=None)
    matches(found.drop("mean", level="summary"), fit, wanted, 1e-4, 3e-3)


@pytest.mark.slow
def test_the_mean_is_missing_even_if_no_node_is_near_zero():
    model, held = mixed("prices", [0.02], "prices + time"), eq.Nested(fixed={"sigma:prices": 0.02})
    with pytest.warns(UserWarning, match="does not exist"):
        found = fitted(model, method=held).willingness_to_pay("time", quantiles=0.5)
    assert found["estimate"].isna().tolist() == [True, False]


@pytest.mark.slow
def test_a_normal_taste_over_a_lognormal_price_and_weighted_incomes():
    """People count by their weights, however many choices they made."""
    choices = panel().query("agent_ids % 2 == 0 or choice_ids < 3")
    choices = choices.assign(weights=1 + choices["agent_ids"] % 3)
    model = mixed("prices + time", [0.5, 0.5], "time + time:income", lognormal={"prices": -1})
    fit, people = fitted(model, choices), choices.groupby("agent_ids").first()
    weights = (people["weights"] / people["weights"].sum()).to_numpy()
    nodes, masses = np.polynomial.hermite_e.hermegauss(120)

    def wanted(p):
        centres = p["individual:time"] + p["individual:time:income"] * people["income"].to_numpy()
        money = np.exp(p["mu:prices"] + p["sigma:prices"] * nodes)

        def below(q):
            shares = ndtr((q * money - centres[:, None]) / abs(p["sigma:time"]))
            return weights @ shares @ masses / masses.sum()

        mean = weights @ centres * np.exp(p["sigma:prices"] ** 2 / 2 - p["mu:prices"])
        return [mean, *quantiles_of(below)]

    matches(fit.willingness_to_pay("time", quantiles=LEVELS), fit, wanted, 2e-3, 1e-2)


@pytest.mark.parametrize(
    "scale",
    [pytest.param(jnp.exp, marks=pytest.mark.slow), lambda index: 1 + index],
    ids=["lognormal", "normal"],
)
def test_in_the_space_of_willingness_to_pay_the_scale_cancels(scale):
    def utility(theta, market, node):
        worth = theta["mean"] + theta["sd"] * node[1]
        size = scale(theta["scale"] + theta["spread"] * node[0])
        return size * (worth * market["time"] - market["prices"])

    fit = fitted(own(utility, {"mean": -1.0, "sd": 0.5, "scale": 0.1, "spread": 0.4}, 2))
    found = fit.willingness_to_pay("time", quantiles=LEVELS)
    matches(found, fit, lambda p: p["mean"] + abs(p["sd"]) * np.append(0, Z))


@pytest.mark.slow
def test_a_price_coefficient_that_is_uniform_down_to_zero_has_no_mean():
    def utility(theta, market, node):
        share = jax.scipy.stats.norm.cdf(node[0])
        return theta["time"] * market["time"] - theta["top"] * share * market["prices"]

    fit = fitted(own(utility, {"time": -1.0, "top": 2.0}))
    with pytest.warns(UserWarning, match="may not exist"):
        found = fit.willingness_to_pay("time", quantiles=LEVELS)
    assert np.isnan(found["estimate"].iloc[0])
    matches(found[1:], fit, lambda p: p["time"] / p["top"] / np.array(LEVELS))


@pytest.mark.slow
def test_a_censored_taste_has_an_atom_at_zero():
    def utility(theta, market, node):
        dislike = jnp.maximum(0.5 + node[0], 0) * theta["size"]
        return theta["price"] * market["prices"] - dislike * market["time"]

    fit = fitted(own(utility, {"price": -1.0, "size": 1.0}))
    found = fit.willingness_to_pay("time", quantiles=LEVELS)
    matches(found[1:], fit, lambda p: np.maximum(0.5 - Z, 0) * p["size"] / p["price"])
    mean = (0.5 * ndtr(0.5) + stats.norm.pdf(0.5)) * fit.params["size"] / fit.params["price"]
    close(found["estimate"].iloc[0], mean, rtol=1e-6)


def latent(individual=None):
    terms = {"random": "0 + prices + time", "individual": individual}
    model = eq.DemandModel.latent_class_logit("0", classes=2, xi=False, **terms)
    return fitted(model, panel(classes=True), None)


def test_latent_classes():
    fit = latent()

    def wanted(p):
        ratios = np.array([-p[f"class{k}:time"] / p[f"class{k}:prices"] for k in (1, 2)])
        return [softmax([0, p["log_odds:class2"]]) @ ratios, min(ratios), max(ratios), *ratios]

    found = fit.willingness_to_pay("time", quantiles=[0.1, 0.9]).loc["time"]
    assert list(found.index) == ["mean", "10%", "90%", "class1", "class2"]
    matches(found, fit, wanted)
    lower = np.argmin(wanted(fit.params)[3:])
    edge = softmax([0, fit.params["log_odds:class2"]])[lower]
    with pytest.warns(UserWarning, match="jumps from one class to another"):
        fit.willingness_to_pay("time", quantiles=edge + 0.01)


@pytest.mark.slow
def test_classes_with_a_continuous_trait_have_smooth_errors():
    """The reference takes incomes as uniform, which they are but for sampling."""
    fit = latent("0 + time:income")
    income = panel(classes=True).groupby("agent_ids")["income"].first().to_numpy()

    def ratios(p, income):
        slopes = p["individual:time:income"] * income
        return [-(p[f"class{k}:time"] + slopes) / p[f"class{k}:prices"] for k in (1, 2)]

    def smooth(p):
        laws = [stats.uniform(min(own), np.ptp(own)) for own in ratios(p, np.array([1, 3]))]
        sizes = softmax([0, p["log_odds:class2"]])
        return quantiles_of(lambda q: sizes @ [law.cdf(q) for law in laws], [0.3, 0.85])

    found = fit.willingness_to_pay("time", quantiles=[0.3, 0.85]).loc["time"]
    matches(found.loc[["30%", "85%"]], fit, smooth, 0.02, 0.05)
    first = ratios(fit.params, income)[0]
    wanted = [first.mean(), np.quantile(first, 0.3, method="inverted_cdf")]
    close(found.loc[["class1", "class1 30%"], "estimate"], wanted, rtol=1e-9)


def markets(nodes):
    """Markets of 3 or 4 goods, with 60 agents each."""
    rng = np.random.default_rng(2)
    market = np.repeat(np.arange(30), np.resize([3, 4], 30))
    x, w, xi = rng.normal(size=(3, len(market)))
    products = pd.DataFrame({"market_ids": market, "x": x, "prices": 2 + 0.5 * w, "xi": 0.05 * xi})
    products["brand"] = np.arange(len(market)) % 3
    wealth = rng.uniform(-0.5, 0.5, 30)  # which differs between markets, and so identifies pi
    for k, values in enumerate([w, x**2, wealth[market], x * w]):
        products[f"demand_instruments{k}"] = values
    agents = pd.DataFrame({"market_ids": np.arange(30).repeat(60), "weights": 1 / 60})
    agents = agents.assign(nodes0=nodes(rng, 1800), income=rng.random(1800) + wealth.repeat(60))
    terms = {"random": "0 + prices + x", "sigma": [0, 0.8], "demographics": "0 + income"}
    model = functools.partial(eq.DemandModel.mixed_logit, pi=[[0.5], [0]], **terms)
    truth = {"beta:Intercept": 2.0, "beta:prices": -2.0, "beta:x": 1.0}
    products = model("1 + prices + x").simulate(products, truth, agents).drop(columns="xi")
    return eq.fit(model("prices + x", absorb="brand"), eq.DemandData(products, agents)), agents


def test_normal_nodes_in_a_table_stand_for_the_normal_distribution():
    fit, agents = markets(lambda rng, count: rng.normal(size=count))

    def wanted(p):
        money = -(p["beta:prices"] + p["pi:prices:income"] * agents["income"].to_numpy())
        found = quantiles_of(lambda q: ndtr((q * money - p["beta:x"]) / abs(p["sigma:x"])).mean())
        return [np.mean(p["beta:x"] / money), *found]

    matches(fit.willingness_to_pay("x", quantiles=LEVELS), fit, wanted)


def test_other_nodes_are_the_population_and_their_quantiles_have_smooth_errors():
    fit, agents = markets(lambda rng, count: rng.uniform(-2, 2, count))

    def of_table(p):
        ratios = -(p["beta:x"] + p["sigma:x"] * agents["nodes0"].to_numpy())
        ratios /= p["beta:prices"] + p["pi:prices:income"] * agents["income"].to_numpy()
        return np.quantile(ratios, LEVELS, method="inverted_cdf")

    with pytest.warns(UserWarning, match="taken as the whole population"):
        found = fit.willingness_to_pay("x", quantiles=LEVELS)[1:]
    close(found["estimate"], of_table(fit.params), rtol=1e-9)

    def of_population(p):
        """That from which the nodes were drawn."""
        money = -(p["beta:prices"] + p["pi:prices:income"] * agents["income"].to_numpy())
        law = stats.uniform(p["beta:x"] - 2 * abs(p["sigma:x"]), 4 * abs(p["sigma:x"]))
        return quantiles_of(lambda q: law.cdf(q * money).mean())

    close(found["se"], errors(fit, of_population), rtol=0.08)


def test_a_build_whose_consumers_depend_on_each_other_is_refused():
    def build(theta, market):
        nodes, weights = market.nodes(1)
        tastes = theta["time"] + theta["sd"] * (nodes - weights @ nodes)
        return eq.MixedLogit(tastes * market["time"] + theta["price"] * market["prices"], weights)

    fit = fitted(eq.DemandModel("0", build, {"time": -1.0, "sd": 0.5, "price": -1.0}, xi=False))
    with pytest.raises(eq.InputError, match="one consumer at a time"):
        fit.willingness_to_pay("time", quantiles=0.5)


@pytest.mark.slow
def test_nodes_that_build_makes_for_itself_get_a_warning():
    def build(theta, market):
        tastes = theta["time"] + theta["sd"] * np.array([[-1.0], [0.0], [1.0]])
        return eq.MixedLogit(tastes * market["time"] + theta["price"] * market["prices"])

    fit = fitted(eq.DemandModel("0", build, {"time": -1.0, "sd": 0.5, "price": -1.0}, xi=False))
    with pytest.warns(UserWarning, match="lists 3 consumers of its own"):
        found = fit.willingness_to_pay("time", quantiles=LEVELS)
    matches(found, fit, lambda p: (abs(p["sd"]) * np.array([0, 1, 0, -1]) - p["time"]) / p["price"])


@pytest.mark.slow
def test_a_map_that_does_not_list_its_consumers_is_refused():
    def build(theta, market):
        def utility(delta, shock):
            return delta + theta["price"] * market["prices"] + shock

        return eq.NARUM(utility, eq.Independent("gumbel"))

    model = eq.DemandModel("0", build, {"price": -1.0}, xi=False)
    fit = fitted(model, panel().query("agent_ids < 10"), None)
    with pytest.raises(eq.InputError, match="lists its consumers"):
        fit.willingness_to_pay(quantiles=0.5)


@pytest.mark.slow
def test_mistakes_change_no_ratio():
    def build(theta, market):
        nodes, weights = market.nodes(1)
        tastes = theta["time"] + theta["sd"] * nodes
        mu = tastes * market["time"] + theta["price"] * market["prices"]
        return eq.with_mistakes(eq.MixedLogit(mu, weights), 0.02)

    fit = fitted(eq.DemandModel("0", build, {"time": -1.0, "sd": 0.5, "price": -1.0}, xi=False))
    found = fit.willingness_to_pay("time", quantiles=LEVELS)
    matches(found, fit, lambda p: -(p["time"] + abs(p["sd"]) * np.append(0, Z)) / p["price"])
    assert fit.probabilities(conditional=True)["past_choices"].eq(TIMES).all()


@pytest.mark.slow
def test_a_ratio_that_depends_on_many_tastes_and_differs_between_goods():
    choices = panel().query("agent_ids < 80")
    choices = choices.assign(a=np.sin(choices.index), b=np.cos(2 * choices.index))
    terms, sigma = "prices + time + time:a + time:b", [0.5, 0.5, 0.2, 0.2]
    model = mixed(terms, sigma, "time", lognormal={"prices": -1})
    fit = fitted(model, choices, eq.Sobol(16, by_person=True))
    nodes, masses = eq.GaussHermite(60).nodes(1)

    def wanted(p):
        parts = [p[f"sigma:time:{name}"] * choices[[name]].to_numpy() for name in "ab"]
        spreads = np.sqrt(p["sigma:time"] ** 2 + parts[0] ** 2 + parts[1] ** 2)
        money, centre = np.exp(p["mu:prices"] + p["sigma:prices"] * nodes.T), p["individual:time"]
        found = quantiles_of(
            lambda q: (ndtr((q * money - centre) / spreads) @ masses).mean(), [0.1]
        )
        return [centre * np.exp(p["sigma:prices"] ** 2 / 2 - p["mu:prices"]), *found]

    matches(fit.willingness_to_pay("time", quantiles=0.1), fit, wanted, 1e-3, 1e-2)


@pytest.mark.slow
def test_a_link_in_one_of_a_batch_of_fits_and_in_a_bootstrap():
    """Under the link, a trait's marginal utility depends on the good's index."""
    choices = panel().assign(market_ids=lambda own: own["agent_ids"] % 2)
    choices["size"] = 0.5 * choices["product_ids"] + 0.1 * choices["market_ids"]
    options = {"individual": "0 + prices + time", "random": "0 + time", "sigma": [0.5], "xi": False}
    model = eq.DemandModel.mixed_logit(
        "0 + size", link=lambda index, *_: jnp.sinh(index), **options
    )
    data = eq.DemandData(None, COARSE, choices=choices, outside=False, people="within markets")
    fit = eq.fit_each(model, data)[1]

    def wanted(p):
        slopes = p["beta:size"] * np.cosh(p["beta:size"] * np.array([0.1, 0.6, 1.1]))
        return -np.array([slopes.mean(), slopes[1]]) / p["individual:prices"]

    matches(fit.willingness_to_pay("size", quantiles=0.5), fit, wanted)

    def low(one):
        return one.willingness_to_pay("time", quantiles=0.2, interval=None)["estimate"]

    spread = fit.bootstrap(40).apply(low).se
    close(spread, fit.willingness_to_pay("time", quantiles=0.2)["se"], rtol=0.35)

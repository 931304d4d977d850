"""A fit checks its rule of integration, and a panel's default rule is accurate."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import eqsolve as eq
from tests.saved import FOLDER
from tests.saved import panel as saved
from tests.support import close, real_data, train_trips

NAMES = {"id": "agent_ids", "chid": "choice_ids", "alt": "product_ids", "choice": "chosen"}
COARSE = "The rule of integration is too coarse"


def reported_shift(fit):
    text = " ".join(fit.summary().split())
    label, size = re.search(r"a finer rule moves (\S+) by ([\d.]+) standard", text).groups()
    return label, float(size)


def test_the_yogurt_panel():
    table = real_data("yogurt_long").rename(columns=NAMES)
    for brand in ("dannon", "yoplait", "weight"):
        table[brand] = 1.0 * (table["product_ids"] == brand)
    terms = "0 + price + feat + dannon + yoplait + weight"
    model = eq.DemandModel.mixed_logit(
        "0", individual=terms, random="0 + weight", sigma=[1.0], xi=False
    )
    fit = eq.fit(model, eq.DemandData(choices=table, outside=False))
    close([abs(fit.params["sigma:weight"]), fit.log_likelihood], [3.525, -1900.716], 5e-4)


def test_the_manuals_panel():
    trips = train_trips()
    options = {"random": "0 + hours", "sigma": [0.5], "lognormal": {"hours": -1}, "xi": False}
    model = eq.DemandModel.mixed_logit("0", individual="0 + price + change + comfort", **options)
    # The outer nodes of the second rule have utilities of 1e17, and no weight to speak of.
    for rule, error in [(None, 5e-4), (eq.GaussHermite(200), 2e-3)]:
        fit = eq.fit(model, eq.DemandData(None, rule, choices=trips, outside=False))
        close(fit.to_frame().loc["sigma:hours", ["estimate", "se"]], [1.515, 0.229], error)
        close(
            fit.willingness_to_pay("hours", price="price").iloc[0, :2], [-17.41, 3.97], 10 * error
        )


def exact_loss(table, params):
    """Of the saved panel's model, on 8,001 equally spaced nodes."""
    nodes = np.linspace(-8, 8, 8001)
    signed = np.where(table["chosen"], table["x"], -table["x"])[:, None]
    logs = pd.DataFrame(special.log_expit(signed * (params[1] + params[0] * nodes)))
    logs = logs.groupby(table["agent_ids"].to_numpy()).sum().to_numpy()
    return -special.logsumexp(logs + special.log_softmax(-(nodes**2) / 2), 1).sum()


def test_a_default_that_proves_too_coarse_is_refined_and_saved(tmp_path):
    table = saved.choices().query("choice_ids < 8").assign(x=lambda own: own["x"] ** 3)
    table["chosen"] = np.sin(5.0 * table["agent_ids"]) * table["x"] > np.sin(table.index**2)
    data = eq.DemandData(choices=table)
    fit = eq.fit(saved.MODEL, data)
    assert "Trapezoid" in fit.summary() and "Trapezoid, 64 nodes" not in fit.summary()
    best = optimize.minimize(lambda at: exact_loss(table, at), fit.params, method="Nelder-Mead")
    close((fit.params - best.x) / fit.se, 0, 0.02)
    fit.save(tmp_path / "fit")
    close(
        eq.load(tmp_path / "fit", saved.MODEL, data).predict().shares, fit.predict().shares, 1e-13
    )


def test_a_panel_saved_under_the_old_default_keeps_its_rule():
    table = saved.choices()
    fit = eq.load(FOLDER / "version1" / "panel.eqsolve", saved.MODEL, eq.DemandData(choices=table))
    nodes, weights = eq.GaussHermite(31).nodes(1)
    sigma, mean = fit.params
    wanted = special.expit(np.outer(table["x"], mean + sigma * nodes)) @ weights
    close(fit.probabilities()["probability"], wanted, 1e-12)
    assert (
        np.abs(eq.fit(saved.MODEL, eq.DemandData(choices=table)).params - fit.params).max() > 0.01
    )


def test_a_coarse_rule_of_ones_own_is_kept_and_reported():
    data = eq.DemandData(None, eq.GaussHermite(31), choices=saved.choices())
    with pytest.warns(UserWarning, match=f"{COARSE}.*leave the rule out"):
        fit = eq.fit(saved.MODEL, data)
    close(fit.params, eq.load(FOLDER / "version1" / "panel.eqsolve").params, 1e-6)
    assert "GaussHermite, 31 nodes" in fit.summary()


def simulated_shares(markets=200):
    rng = np.random.default_rng(0)
    x, cost, xi = rng.normal(size=(3, markets, 3))
    nodes, weights = eq.GaussHermite(61).nodes(1)
    odds = np.exp(x - cost - 1 + 0.02 * xi + nodes[..., None] * x)
    shares = np.tensordot(weights, odds / (1 + odds.sum(2, keepdims=True)), 1)
    rivals = (x**2).sum(1, keepdims=True) - x**2
    return shares, {"x": x, "prices": cost}, np.stack([cost, x**2, rivals], -1)


@pytest.mark.parametrize("estimator", [eq.GMM(), eq.MLE()], ids=["GMM", "MLE"])
def test_the_reported_shift_is_what_a_finer_fit_gives(estimator):
    shares, columns, instruments = simulated_shares()
    options = {} if isinstance(estimator, eq.GMM) else {"endogenous": ()}
    model = eq.DemandModel.mixed_logit("1 + prices + x", random="0 + x", sigma=[0.7], **options)

    def fitted(size):
        rule = eq.GaussHermite(size)
        data = eq.DemandData.from_arrays(shares, columns, instruments=instruments, agents=rule)
        return eq.fit(model, data, estimator=estimator)

    with pytest.warns(UserWarning, match=f"{COARSE}.*eq.GaussHermite.30"):
        coarse = fitted(10)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", COARSE)
        shifts = ((fitted(20).params - coarse.params) / coarse.se).abs()
    label, size = reported_shift(coarse)
    assert label == shifts.idxmax()
    close(size, shifts.max(), rtol=0.15)


def test_each_fit_of_a_batch_is_checked():
    shares, columns, instruments = simulated_shares()
    rule = eq.GaussHermite(3)
    data = eq.DemandData.from_arrays(shares, columns, instruments=instruments, agents=rule)
    model = eq.DemandModel.mixed_logit("1 + prices + x", random="0 + x", sigma=[0.7])
    with pytest.warns(UserWarning, match=f"{COARSE} in 2 of 2 fits"):
        eq.fit_each(model, data, by=np.arange(200) % 2)


def test_a_maps_own_rule_is_checked():
    shares, columns, instruments = simulated_shares(40)

    def build(theta, market):
        return eq.Probit(loadings=theta * market["x"], rule=eq.GaussHermite(2))

    data = eq.DemandData.from_arrays(shares, columns, instruments=instruments)
    with pytest.warns(UserWarning, match=f"{COARSE}.*finer rule="):
        eq.fit(eq.DemandModel("1 + prices + x", build, 0.5), data)


def test_the_summary_says_what_is_not_checked():
    shares, columns, instruments = simulated_shares(40)
    nodes, weights = eq.GaussHermite(5).nodes(1)
    agents = {"market_ids": np.arange(40).repeat(5), "nodes0": np.tile(nodes[:, 0], 40)}
    agents["weights"] = np.tile(weights, 40)
    data = eq.DemandData.from_arrays(shares, columns, instruments=instruments, agents=agents)
    model = eq.DemandModel.mixed_logit("1 + x", random="0 + prices", sigma=[0.7])
    summary = eq.fit(model, data).summary()
    assert re.search(r"Integration +the agents, whose error is not checked", summary)
    assert re.search(r"Endogenous +prices", summary)


def three_tastes(people=150, occasions=6):
    rng = np.random.default_rng(0)
    person, occasion, good = np.indices((people, occasions, 3)).reshape(3, -1)
    x, tastes = rng.normal(size=(len(person), 3)), 1 + rng.normal(size=(people, 3))
    utilities = ((x * tastes[person]).sum(1) + rng.gumbel(size=len(person))).reshape(-1, 3)
    chosen = (utilities == utilities.max(1, keepdims=True)).ravel()
    ids = {"agent_ids": person, "choice_ids": occasion, "product_ids": good, "chosen": chosen}
    return pd.DataFrame(ids | dict(zip("abc", x.T)))


def test_each_person_has_her_own_draws():
    table, terms = three_tastes(), "0 + a + b + c"
    model = eq.DemandModel.mixed_logit("0", individual=terms, random=terms, sigma=[1] * 3, xi=False)
    fit = eq.fit(model, eq.DemandData(choices=table, outside=False))
    assert "Sobol, 1,024 nodes for each person" in fit.summary()

    x, chosen = table[list("abc")].to_numpy().reshape(150, 6, 3, 3), table["chosen"].to_numpy()
    nodes, weights = eq.GaussHermite(18).nodes(3)
    sigma, mean = np.split(fit.params.to_numpy(), 2)
    chances = special.softmax(x @ (mean + sigma * nodes).T, 2)
    posterior = chances.reshape(-1, len(nodes))[chosen].reshape(150, 6, -1).prod(1) * weights
    close(fit.log_likelihood, np.log(posterior.sum(1)).sum(), 0.4)
    tastes = posterior @ (mean + sigma * nodes) / posterior.sum(1, keepdims=True)
    errors = fit.posterior_tastes()[list("abc")].to_numpy() - tastes
    # Errors that are independent between people cancel in the mean.
    assert 1e-4 < errors.std() < 0.03 and np.abs(errors.mean(0)).max() < errors.std() / 3

    some = table.query("agent_ids % 7 == 3").sample(frac=1, random_state=0)
    close(fit.probabilities(some).probability, fit.probabilities().probability[some.index], 1e-13)


@pytest.mark.slow
def test_own_draws_serve_a_users_build_and_a_constant_for_every_product():
    table = three_tastes(60).eval(
        "second = 1.0 * (product_ids == 1)\nthird = 1.0 * (product_ids == 2)"
    )
    data = eq.DemandData(None, eq.Sobol(256, by_person=True), choices=table, outside=False)

    def build(theta, market):
        def utility(delta, node):
            return delta + (theta[0] + theta[1] * node[0]) * market["a"]

        return eq.NARUM(utility, eq.Draws(*market.nodes(1)))

    options = {"individual": "0 + a", "random": "0 + a", "sigma": [1.0]}
    plain = eq.fit(eq.DemandModel.mixed_logit("C(product_ids)", xi=False, **options), data)
    own = eq.fit(eq.DemandModel("0 + second + third", build, jnp.ones(2), xi=False), data)
    close(own.log_likelihood, plain.log_likelihood, 1e-8)
    inverted = eq.fit(eq.DemandModel.mixed_logit("1", **options), data)
    slopes = ["sigma:a", "individual:a"]
    close((inverted.params[slopes] - plain.params[slopes]) / plain.se[slopes], 0, 0.05)


def test_own_draws_need_people():
    rule = eq.Sobol(8, by_person=True)
    with pytest.raises(eq.InputError, match="by_person"):
        eq.Probit(loadings=np.ones(3), rule=rule)
    with pytest.raises(eq.InputError, match="needs individual choices"):
        eq.fit(eq.DemandModel.logit("1"), eq.DemandData.from_arrays([[0.1, 0.2]], agents=rule))

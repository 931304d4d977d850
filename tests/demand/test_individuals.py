"""Individual choices with and without xi: panels, tastes, counts, and what follows a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import special

import eqsolve as eq
from benchmarks import panels
from tests.support import SMALL_RULE, close, differences, real_data, within_errors

ACROSS, WITHIN = "across markets", "within markets"
NAMES = {"id": "agent_ids", "chid": "choice_ids", "alt": "product_ids", "choice": "chosen"}
RULE = eq.GaussHermite(7)


def real(name):
    return real_data(f"{name}_long").rename(columns=NAMES)


def plain_logit(mean="0", individual="0 + price + feat"):
    return eq.DemandModel.logit(mean, individual=individual, xi=False)


def test_yogurt():
    data = eq.DemandData(choices=real("yogurt"), outside=False)
    full, bare = (eq.fit(plain_logit(mean), data) for mean in ("C(product_ids)", "0"))
    close([full.log_likelihood, bare.log_likelihood], [-2656.888, -3251.715], 5e-4)
    close([own.params["individual:price"] for own in (full, bare)], [-0.3666, 0.1056], 5e-5)
    assert full.lr_test(bare).df == 3
    constants = eq.fit(eq.DemandModel.logit("1", individual="0 + price + feat"), data)
    slopes = ["individual:price", "individual:feat"]
    close(constants.to_frame().loc[slopes], full.to_frame().loc[slopes], rtol=1e-6)


def test_electricity_logit():
    data = eq.DemandData(choices=real("electricity"), outside=False)
    fit = eq.fit(plain_logit(individual=panels.TERMS), data)
    close(fit.log_likelihood, -4958.649119, 1e-6)
    close(fit.params, [-0.625228, -0.108299, 1.442243, 0.995504, -5.462759, -5.840031], 1e-6)


@pytest.mark.slow
def test_electricity_panel_against_xlogit_on_its_own_draws():
    table = real("electricity")
    fit = eq.fit(
        panels.MODEL, eq.DemandData(None, panels.halton(table), choices=table, outside=False)
    )
    assert fit.converged
    close(fit.log_likelihood, -3888.465, 5e-4)
    order = [f"{kind}:{name}" for kind in ("individual", "sigma") for name in panels.COLUMNS]
    means = [-0.997, -0.220, 2.290, 1.694, -9.675, -9.696]
    close(fit.params[order], [*means, 0.221, 0.412, 1.784, 1.230, 2.276, 1.486], 2e-3)
    peer = panels.by_xlogit(table)
    close(fit.log_likelihood, peer.loglikelihood, 1e-4)
    close(fit.params[order], peer.coeff_, 2e-3)


def panel(rng, tastes, markets=1):
    """Simulated, with 1 to 7 occasions a person, varying choice sets, and rows in no order."""
    times = rng.integers(1, 8, len(tastes))
    person = np.arange(len(tastes)).repeat(times)
    x, open_to = rng.normal(size=(len(person), 4, 2)), rng.random((len(person), 4)) < 0.8
    open_to[:, 0] = True
    utilities = (x * tastes[person, None]).sum(2) + 0.5 * (np.arange(4) == 1)
    utilities = np.where(open_to, utilities + rng.gumbel(size=open_to.shape), -np.inf)
    chosen = np.column_stack([utilities, rng.gumbel(size=len(person))]).argmax(1)
    occasion, good = np.nonzero(open_to)
    ids = {"agent_ids": person[occasion], "choice_ids": occasion, "product_ids": good}
    columns = {
        "prices": x[occasion, good, 0],
        "time": x[occasion, good, 1],
        "air": 1.0 * (good == 1),
    }
    table = pd.DataFrame(ids | columns | {"chosen": chosen[occasion] == good})
    table["market_ids"] = rng.integers(markets, size=len(person))[occasion]
    return table.sample(frac=1, random_state=0)


def likelihoods(table, tastes, weights, constants):
    """By person and node; `constants` are by row."""
    odds = pd.DataFrame(
        np.exp(table[["prices", "time"]].to_numpy() @ tastes.T + constants[:, None])
    )
    keys = [table[key].to_numpy() for key in ("agent_ids", "choice_ids")]
    taken = np.log(odds).mul(table["chosen"].to_numpy(), axis=0).groupby(keys).sum()
    logs = (taken - np.log1p(odds.groupby(keys).sum())).groupby(level=0).sum()
    return np.exp(logs.to_numpy()) * weights


def correlated(params):
    """A lognormal coefficient on prices, correlated with a normal one on time."""
    air, *root, mu, time = params
    drawn = RULE.nodes(2)[0] @ np.array([[root[0], 0], root[1:]]).T
    return np.column_stack([-np.exp(mu + drawn[:, 0]), time + drawn[:, 1]]), air


def correlated_model(**options):
    return eq.DemandModel.mixed_logit(
        options.pop("mean", "0 + air"),
        individual="0 + time",
        random="0 + prices + time",
        sigma=[[0.3, 0], [0.1, 0.5]],
        lognormal={"prices": -1},
        **options,
    )


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    drawn = rng.normal(size=(1500, 2)) @ np.array([[0.5, 0], [0.4, 0.7]]).T
    table = panel(rng, np.column_stack([-np.exp(drawn[:, 0]), 0.6 + drawn[:, 1]]), markets=3)
    table["weights"] = 1 + table["agent_ids"] % 3
    return table, eq.fit(
        correlated_model(xi=False), eq.DemandData(None, RULE, choices=table, people=ACROSS)
    )


def by_hand(table, params):
    tastes, air = correlated(params)
    return likelihoods(table, tastes, RULE.nodes(2)[1], air * table["air"].to_numpy())


def test_a_weighted_panel_has_the_likelihood_and_errors_written_by_hand(mixed):
    table, fit = mixed
    truth = [0.5, 0.5, 0.4, 0.7, 0, 0.6]
    within_errors(fit, dict(zip(fit.params.index, truth)))
    weights = table.groupby("agent_ids")["weights"].first().to_numpy()
    weights = weights / table.groupby("choice_ids")["weights"].first().mean()

    def scores(params):
        return weights[:, None] * differences(lambda p: np.log(by_hand(table, p).sum(1)), params)

    params = fit.params.to_numpy()
    close(fit.log_likelihood, weights @ np.log(by_hand(table, params).sum(1)), rtol=1e-12)
    close(scores(params).sum(0), 0, 1e-5)
    bread = np.linalg.inv(differences(lambda p: scores(p).sum(0), params, 1e-4))
    close(fit.cov, bread @ scores(params).T @ scores(params) @ bread, 1e-8)


def test_posterior_tastes_and_willingness_to_pay(mixed):
    table, fit = mixed
    weights, tastes = by_hand(table, fit.params), correlated(fit.params)[0]
    weights /= weights.sum(1, keepdims=True)
    posterior = fit.posterior_tastes()
    close(posterior[["prices", "time"]], weights @ tastes, 1e-10)
    close(
        posterior[["sd:prices", "sd:time"]] ** 2,
        weights @ tastes**2 - (weights @ tastes) ** 2,
        1e-10,
    )

    def ratio(params):
        money = jnp.exp(params["mu:prices"] + params["sigma:prices"] ** 2 / 2)
        return jnp.array([params["beta:air"], params["individual:time"]]) / money

    close(fit.willingness_to_pay().loc[["air", "time"]], fit.delta_method(ratio, of="params"), 1e-6)


def test_probabilities_on_new_choices_and_elasticities(mixed):
    table, fit = mixed
    new = (
        table[table["choice_ids"] < 50].drop(columns="chosen").assign(time=lambda t: t["time"] + 1)
    )
    tastes, air = correlated(fit.params)
    odds = np.exp(new[["prices", "time"]] @ tastes.T + air * new[["air"]].to_numpy())
    wanted = odds / (1 + odds.groupby(new["choice_ids"]).transform("sum")) @ RULE.nodes(2)[1]
    found = fit.probabilities(new, interval=0.9)
    assert found.index.equals(new.index) and (found["se"] > 0).all()
    close(found["probability"], wanted, 1e-12)

    def log_shares(step):
        dearer = table["prices"] * np.exp(step[0] * (table["product_ids"] == 2))
        return np.log(fit.predict(table.assign(prices=dearer)).query("market_ids == 1")["shares"])

    close(fit.elasticities(market=1)[2], differences(log_shares, np.zeros(1))[:, 0], 1e-8)


@pytest.mark.slow
def test_ones_own_build_and_every_optimiser_agree_with_the_formulas(mixed):
    table, fit = mixed

    def build(theta, market):
        nodes, weights = market.nodes(2)
        root = theta["root"]

        def utility(delta, node):
            money = jnp.exp(theta["mu"] + root[0] * node[0])
            return (
                delta
                - money * market["prices"]
                + (theta["time"] + root[1:] @ node) * market["time"]
            )

        return eq.NARUM(utility, eq.Draws(nodes, weights))

    init = {"root": [0.3, 0.1, 0.5], "mu": 0.0, "time": 0.0}
    model, data = (
        eq.DemandModel("0 + air", build, init, xi=False),
        eq.DemandData(None, RULE, choices=table, people=ACROSS),
    )
    own = eq.fit(model, data)
    close(own.to_frame().iloc[[0, 2, 3, 4, 1, 5], :2], fit.to_frame().iloc[:, :2], rtol=1e-7)
    loss = eq.objective(model, data)
    value, gradient = jax.value_and_grad(loss)(own.theta)
    close([value, *np.hstack(jax.tree.leaves(gradient))], [own.objective, *[0] * 6], 1e-9)
    method = eq.Nested(optax.lbfgs())
    close(eq.fit(correlated_model(xi=False), data, method=method).params, fit.params, 1e-4)
    assert eq.fit(model, data, init=own, method=eq.MPEC()).steps == 0


@pytest.mark.slow
def test_a_panel_with_xi_keeps_tastes_too(mixed):
    table = mixed[0].assign(market_ids=0)
    fit = eq.fit(correlated_model(mean="1"), eq.DemandData(None, RULE, choices=table))
    tastes = correlated([0, *fit.params.iloc[1:]])[0]
    each = likelihoods(table, tastes, RULE.nodes(2)[1], fit.delta.to_numpy()[table["product_ids"]])
    weights = table.groupby("agent_ids")["weights"].first().to_numpy()
    weights = weights / table.groupby("choice_ids")["weights"].first().mean()
    close(fit.log_likelihood, weights @ np.log(each.sum(1)), rtol=1e-12)
    close(fit.se.iloc[1:], mixed[1].se.iloc[1:], rtol=0.1)
    with pytest.raises(eq.InputError, match="several markets"):
        eq.fit(correlated_model(), eq.DemandData(None, RULE, choices=mixed[0], people=ACROSS))


def test_latent_classes():
    rng = np.random.default_rng(1)
    second = rng.random(2500) < 0.3
    table = panel(rng, np.where(second[:, None], [-2.0, -0.5], [-0.3, 1.0]))
    model = eq.DemandModel.latent_class_logit(
        "0 + air", random="0 + prices + time", classes=2, xi=False
    )
    fit = eq.fit(model, eq.DemandData(choices=table))
    truth = [0.5, -0.3, 1.0, -2.0, -0.5, np.log(0.3 / 0.7)]
    if fit.params["log_odds:class2"] > 0:  # the order of the classes means nothing
        truth = [0.5, -2.0, -0.5, -0.3, 1.0, np.log(0.7 / 0.3)]
    within_errors(fit, dict(zip(fit.params.index, truth)))
    weights = special.softmax([0, fit.params["log_odds:class2"]])
    each = likelihoods(
        table, fit.theta["classes"], weights, fit.params["beta:air"] * table["air"].to_numpy()
    )
    close(fit.log_likelihood, np.log(each.sum(1)).sum(), rtol=1e-12)
    close(fit.posterior_tastes()["class2"], each[:, 1] / each.sum(1), 1e-10)
    close(fit.bootstrap(60).se, fit.se, rtol=0.35)


@pytest.mark.slow
def test_lotteries_recover_risk_aversion():
    table = panels.lotteries(np.random.default_rng(0), people=1500)
    within_errors(
        eq.fit(panels.LOTTERIES, eq.DemandData(choices=table, outside=False)), panels.TRUTH
    )


@pytest.mark.parametrize("kind", ["mixed", "probit"])
def test_counts_are_the_same_choices_added_up(kind):
    rng = np.random.default_rng(2)
    products = pd.DataFrame(
        {"market_ids": np.arange(12).repeat(3), "product_ids": np.tile([0, 1, 2], 12)}
    )
    products = products.assign(x=2 * rng.normal(size=36), market_size=25).drop(index=[4, 17])
    model = eq.DemandModel.mixed_logit("1 + x", random="0 + x", sigma=[0.8], xi=False)
    if kind == "probit":
        model = eq.DemandModel(
            "1 + x", lambda t, m: eq.Probit(loadings=t * m["x"], rule=RULE), 0.8, xi=False
        )
    simulated, rows = model.simulate(products, {"beta:Intercept": -0.5, "beta:x": 1.0}), []
    for _, market in simulated.groupby("market_ids"):
        for person in range(25):
            pick = rng.multinomial(1, [*market["shares"], 0])[:-1]
            rows.append(market[["market_ids", "product_ids"]].assign(agent_ids=person, chosen=pick))
    choices = pd.concat(rows)
    counts = products.assign(counts=choices.groupby(level=0)["chosen"].sum())
    assert (counts["counts"] == 0).any()
    each, added = (
        eq.fit(model, data)
        for data in (eq.DemandData(products, choices=choices, people=WITHIN), eq.DemandData(counts))
    )
    close(added.to_frame(), each.to_frame(), 1e-7)
    close(added.log_likelihood, each.log_likelihood, rtol=1e-12)
    with pytest.raises(eq.InputError, match="xi=False takes zeros"):
        eq.fit(eq.DemandModel.logit("1 + x"), eq.DemandData(counts))


@SMALL_RULE
def test_ids_that_restart_in_each_market_are_other_people(mixed):
    table = mixed[0].query("agent_ids < 100")
    twice = pd.concat([table.assign(market_ids=0), table.assign(market_ids=1)])
    model = correlated_model(xi=False)
    with pytest.warns(UserWarning, match="now read within markets"):
        data = eq.DemandData(None, RULE, choices=twice)
    once = eq.fit(model, eq.DemandData(None, RULE, choices=table, people=ACROSS))
    both = eq.fit(model, data)
    close(both.se * 2**0.5, once.se, rtol=1e-6)
    each = eq.fit_each(model, data)
    close(each.se, [once.se] * 2, rtol=1e-6)


def test_a_build_that_averages_over_goods_never_sees_padding():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(
        {"market_ids": np.repeat(range(6), [2, 5, 3, 2, 5, 3]), "x": rng.normal(size=20)}
    )
    table = table.assign(counts=rng.integers(1, 9, 20), market_size=50)
    table["relative"] = table["x"] / table.groupby("market_ids")["x"].transform(
        lambda x: (x**2).mean()
    )

    def build(theta, market):
        return eq.MixedLogit(theta * market["x"][None] / jnp.mean(market["x"][1:] ** 2))

    own = eq.fit(eq.DemandModel("1", build, 0.0, xi=False), eq.DemandData(table))
    close(
        own.params,
        eq.fit(eq.DemandModel.logit("1 + relative", xi=False), eq.DemandData(table)).params,
        1e-8,
    )


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        (lambda t: t.drop(columns="choice_ids"), {}, "choice_ids"),
        (lambda t: t.assign(weights=t["choice_ids"]), {}, "differs between her occasions"),
        (lambda t: t, {"mean": "0 + time"}, "individual="),
        (lambda t: t, {"absorb": "product_ids"}, r"C\(column\)"),
        (lambda t: t, {"endogenous": "prices"}, "nothing is endogenous"),
        (lambda t: t.assign(prices=t["air"]), {"mean": "0 + prices"}, "lognormal coefficient"),
    ],
)
def test_bad_input(change, model, message):
    table = change(panel(np.random.default_rng(0), np.zeros((30, 2))))
    with pytest.raises(eq.InputError, match=message):
        eq.fit(correlated_model(xi=False, **model), eq.DemandData(choices=table))


def test_a_utility_that_is_not_finite_is_named():
    def build(theta, market):
        return eq.NARUM(lambda d, e: d + theta * jnp.log(e + market["time"]), eq.Draws([1.0, 2.0]))

    data = eq.DemandData(choices=panel(np.random.default_rng(0), np.zeros((30, 2))))
    with pytest.raises(eq.InputError, match=r"utility of good \d is not finite at the shock 1"):
        eq.fit(eq.DemandModel("1", build, 1.0, xi=False), data)

"""Statistics of a fit's outputs, and the errors of what is estimated beside the parameters.

Absorbed effects and a sample's mean utilities are compared with models that have them as dummies.
"""

import contextlib
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.demand.test_new_inputs import FIRMS, TABLE, WITH_SUPPLY, bertrand, fitted, primitives
from tests.support import close

TWO = TABLE[:10]
ENTRANTS = TWO[::5].assign(product_ids=9, xi=0.1, costs=1.5)
CHANGED = pd.concat([TWO[:-1].assign(xi=[0.2] + [np.nan] * 8), ENTRANTS], ignore_index=True)
CHANGED.loc[[1, 6], "far"] = 1 - CHANGED["far"]
CHANGED = CHANGED.sample(frac=1, random_state=0)


def same(found, wanted, rtol=1e-7):
    numbers = wanted.select_dtypes(float).columns
    close(found[numbers], wanted[numbers], 1e-10, rtol=rtol)


def test_a_mergers_mean_price_has_its_own_error():
    fit, merged = fitted(), TWO.assign(firm_ids=TWO["firm_ids"].replace(3, 2))
    weights = np.linspace(-1, 2, 10)

    def mean_price(alpha):
        prices = []
        for market in TWO[:5], TWO[5:]:
            shares, old = market["shares"].to_numpy(), market["prices"].to_numpy()
            costs = old + 1 / (alpha * (1 - (FIRMS[:, None] == FIRMS) @ shares))
            quality = np.log(shares / (1 - shares.sum())) - alpha * old
            prices.extend(bertrand(quality, alpha, costs, merged["firm_ids"][:5]))
        return weights @ prices

    alpha = primitives(fit)[1]
    slope = (mean_price(alpha + 1e-5) - mean_price(alpha - 1e-5)) / 2e-5
    found = fit.equilibrium(merged, interval=0.9, statistic=lambda after: weights @ after["prices"])
    assert list(found) == ["estimate", "se", "lower", "upper"]
    close(found.iloc[0, :2], [mean_price(alpha), abs(slope) * fit.se["beta:prices"]], rtol=1e-6)
    alone = pickle.loads(pickle.dumps(fit)).equilibrium(merged, statistic=lambda a: a["hhi"][0])
    assert list(alone) == ["estimate"]


def test_blank_rows_spoil_only_a_statistic_that_uses_them():
    fit, new = fitted(), pd.concat([TWO[:5], TWO[5:].assign(market_ids=1, xi=0.0, costs=1.5)])
    new["firm_ids"] = new["firm_ids"].replace(3, 2)

    def gains(after):
        squares = after["surplus_change"] ** 2
        return {"old": jnp.sqrt(squares[0]), "new": squares[-1]}

    found, rows = (fit.equilibrium(new, interval=0.9, statistic=own) for own in (gains, None))
    close(found.loc["old", "se"], rows["surplus_change_se"].iloc[0], rtol=1e-9)
    assert found.loc["new"].isna().all()


def test_a_statistic_that_cannot_be_followed():
    fit = fitted()
    with pytest.warns(UserWarning, match="does not depend on anything"):
        fit.costs(interval=0.9, statistic=lambda after: TABLE["prices"].mean())
    with pytest.raises(eq.InputError, match="'price'"):
        fit.costs(statistic=lambda after: after["price"].mean())


@pytest.mark.parametrize(
    ("estimator", "absorb"),
    [
        (eq.GMM(steps=1, se="robust"), ["far"]),
        (eq.GMM(steps=1, se="cluster"), ["far", "brand"]),
        (eq.MLE(se="robust"), ["far", "brand"]),
        (eq.MLE(se="model"), ["far"]),
    ],
)
def test_absorbed_effects_have_the_errors_of_dummies(estimator, absorb):
    table, new = (own.assign(brand=own["firm_ids"]) for own in (TABLE, CHANGED))
    data = eq.DemandData(table.assign(clustering_ids=table["market_ids"] // 2))
    options = {"endogenous": ()} if isinstance(estimator, eq.MLE) else {}
    models = [
        eq.DemandModel.logit("prices + x", absorb=absorb, **options),
        eq.DemandModel.logit("1 + prices + x" + "".join(f" + C({n})" for n in absorb), **options),
    ]
    fits = [eq.fit(model, data, estimator=estimator) for model in models]
    for statistic in None, lambda after: after["shares"] @ np.arange(11.0) + after["delta"][2]:
        same(*(fit.predict(new, interval=0.9, statistic=statistic) for fit in fits))
    if estimator.se == "cluster":
        for statistic in None, lambda after: (after["prices"] + after["surplus_change"]).mean():
            same(*(fit.equilibrium(new, interval=0.9, statistic=statistic) for fit in fits))


@pytest.mark.parametrize("log", [False, True])
def test_absorbed_effects_on_costs_have_the_errors_of_dummies(log):
    supplies = eq.Supply("x + w", log, absorb="far"), eq.Supply("1 + x + w + C(far)", log)
    fits = [fitted(WITH_SUPPLY, steps=1, supply=own) for own in supplies]
    for statistic in None, lambda after: after["prices"].mean():
        same(
            *(f.equilibrium(TWO.assign(far=0), None, 0.9, statistic=statistic) for f in fits), 1e-6
        )
    with pytest.raises(eq.InputError, match="mixes the costs of several markets"):
        fits[0].equilibrium(TWO.assign(far=0), lambda costs: costs - costs.mean() / 9, 0.9)


def test_an_effect_that_is_fitted_within_one_cluster():
    model = eq.DemandModel.logit("prices + x", absorb="product_ids")
    data = eq.DemandData(TABLE.assign(clustering_ids=TABLE["product_ids"]))
    fit = eq.fit(model, data, estimator=eq.GMM(steps=1, se="cluster"))
    with pytest.warns(UserWarning, match="product_ids 0.*within one sampled unit"):
        fit.predict(TWO.assign(xi=[0.2] + [np.nan] * 9), interval=0.9)


def sampled(rng, markets, people, spread):
    """Products, and the choices of a logit in which xi has the standard deviation `spread`."""
    x, prices = rng.uniform(-1, 1, (markets, 3)), rng.uniform(0.5, 1.5, (markets, 3))
    delta = 1 + 0.5 * x - prices + spread * rng.normal(size=x.shape)
    time = rng.uniform(0, 1, (markets, people, 3))
    utility = np.pad(delta[:, None] - time, ((0, 0), (0, 0), (1, 0)))
    best = (utility + rng.gumbel(size=utility.shape)).argmax(2)
    (t, j), (m, i, k) = np.indices(x.shape).reshape(2, -1), np.indices(time.shape).reshape(3, -1)
    products = {"market_ids": t, "product_ids": j, "x": x.ravel(), "prices": prices.ravel()}
    choices = {"market_ids": m, "agent_ids": m * people + i, "product_ids": k}
    choices |= {"time": time.ravel(), "chosen": best[m, i] == k + 1}
    return pd.DataFrame(products).assign(firm_ids=j, cell=3 * t + j), pd.DataFrame(choices)


@pytest.mark.parametrize("se", ["robust", "cluster", "model"])
def test_a_samples_mean_utilities_have_the_errors_of_constants(se):
    products, choices = sampled(np.random.default_rng(0), 3, 150, 0.3)
    if se == "cluster":
        choices = choices.assign(clustering_ids=choices["agent_ids"] % 40)
        choices["weights"] = 1 + choices["agent_ids"] % 3
    data, options = eq.DemandData(products, choices=choices), {"individual": "0 + time"}
    models = [
        eq.DemandModel.logit("1 + prices + x", endogenous=(), **options),
        eq.DemandModel.logit("0 + C(cell)", xi=False, **options),
    ]
    fits = [eq.fit(model, data, estimator=eq.MLE(se=se)) for model in models]
    new = choices.assign(time=choices["time"] * (1 - choices["product_ids"] / 4))
    calls = [("predict", "shares", {})]
    if se == "robust":
        calls += [("probabilities", "probability", {})]
        calls += [("elasticities", "elasticity", {"name": "time"})]
        calls += [("consumer_surplus", "surplus", {"name": "time"})]
    for method, column, more in calls:
        for statistic in None, lambda after, column=column: (after[column][::2] ** 2).mean():
            asked = more | {"new_data": new, "interval": 0.9, "statistic": statistic}
            same(*(getattr(fit, method)(**asked) for fit in fits), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "absorb"), [(0, ()), (0.2, ()), (0.2, "market_ids")])
def test_the_errors_of_beta_count_the_noise_in_delta_once(spread, absorb):
    """Counting it twice makes these errors 20% to 40% too large."""
    replicates, markets = 300, 30
    products, choices = sampled(np.random.default_rng(0), replicates * markets, 120, spread)
    model = eq.DemandModel.logit("prices + x", individual="0 + time", endogenous=(), absorb=absorb)
    data = eq.DemandData(products, choices=choices)
    fits = eq.fit_each(model, data, by=products["market_ids"].unique() // markets)
    ratios = np.sqrt((fits.se**2).mean()) / fits.params.std()
    close(ratios, np.ones(len(ratios)), 3 / np.sqrt(2 * replicates))


def test_new_products_that_drop_the_ownership_matrix():
    matrix = 1.0 * (FIRMS[:, None] == FIRMS)
    for stake in 0, 0.3:
        matrix[0, 2] = stake
        columns = pd.DataFrame(np.tile(matrix, (30, 1))).add_prefix("ownership")
        fit = fitted(TABLE.join(columns))
        with pytest.warns(UserWarning, match="stakes") if stake else contextlib.nullcontext():
            fit.equilibrium(TWO)


@pytest.mark.parametrize(("factor", "sign"), [(50, "multiples of 50"), (12.3, "not whole")])
def test_counts_that_were_scaled_up(factor, sign):
    table = TABLE[["market_ids", "x"]].assign(counts=factor * (200 * TABLE["shares"]).round())
    data = eq.DemandData(table.assign(market_size=200 * factor))
    with pytest.warns(UserWarning, match=sign):
        eq.fit(eq.DemandModel.logit("1 + x", xi=False), data)


def test_a_statistic_cannot_read_beyond_the_last_row():
    fit = fitted()
    with pytest.raises(eq.InputError, match="a row that the result does not have"):
        fit.predict(TWO, statistic=lambda after: after["shares"][10])
    with pytest.raises(eq.InputError, match="to_numpy"):
        fit.predict(TWO, statistic=lambda after: after["shares"][TWO["firm_ids"] == 2].sum())
    emptied = fit.predict(TWO, statistic=lambda after: after["shares"].at[0].set(0).sum())
    close(emptied["estimate"], TWO["shares"][1:].sum(), 1e-9)

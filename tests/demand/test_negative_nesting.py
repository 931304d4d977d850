"""Nested logits whose nesting parameter is negative, so that a dissimilarity exceeds one."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.datasets.modechoice
from scipy.special import logsumexp

import eqsolve as eq
from tests.support import check_derivatives, close, within_errors

FREE = (None, 0.99)


def nested(values, nests, rho):
    """The log probabilities, from the textbook's form in dissimilarities. Goods are last."""
    scale = 1 - np.asarray(rho, float)
    sums = np.stack(
        [logsumexp(values[..., nests == g] / own, -1) for g, own in enumerate(scale)], -1
    )
    of_nests = scale * sums - logsumexp(scale * sums, -1, keepdims=True)
    return values / scale[nests] - sums[..., nests] + of_nests[..., nests]


def travel():
    """Greene and Hensher's 210 trips by air, train, bus or car."""
    trips = statsmodels.datasets.modechoice.load_pandas().data
    trips = trips.rename(columns={"individual": "agent_ids", "choice": "chosen"})
    modes = pd.DataFrame(np.eye(4, 3), columns=["air", "train", "bus"]).assign(
        market_ids=0, product_ids=[1.0, 2, 3, 4], nesting_ids=["other", "public", "public", "other"]
    )
    return trips, eq.DemandData(
        modes, choices=trips.assign(market_ids=0, product_ids=trips["mode"]), outside=False
    )


@pytest.mark.parametrize("xi", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_greene_and_henshers_modes_peak_at_a_negative_rho(xi, tmp_path):
    trips, data = travel()
    model = eq.DemandModel.nested_logit(
        "0 + air + train + bus", individual="0 + gc + ttme + hinc:air", rho=[0.2, 0.2], xi=xi
    )
    fit = eq.fit(model, data, method=eq.Nested(bounds={"rho:other": FREE, "rho:public": FREE}))
    assert fit.converged
    fit.save(tmp_path / "fit")
    note = " ".join(eq.load(tmp_path / "fit").summary().split())
    assert "rho is negative, as low as -1." in note and "Surplus is still" in note
    assert "not consistent with utility maximisation" in note
    if xi:  # the constants then match the shares, which a nested logit's maximum does not
        assert -194 < fit.log_likelihood < -193.57
        return
    close(fit.log_likelihood, -193.57, 5e-3)
    close(1 - fit.params[["rho:other", "rho:public"]], [2.37, 0.96], 5e-3)

    x = np.tile(np.eye(4, 3), (210, 1))
    x = np.column_stack([x, trips["gc"], trips["ttme"], trips["hinc"] * x[:, 0]])

    def loss(params):
        logs = nested((x @ params[:6]).reshape(-1, 4), np.array([0, 1, 1, 0]), params[6:])
        return -logs.ravel() @ trips["chosen"]

    order = [label for label in fit.params.index if not label.startswith("rho")]
    order += ["rho:other", "rho:public"]
    params, se = fit.params[order].to_numpy(), fit.se[order].to_numpy()
    close(loss(params), -fit.log_likelihood, 1e-9)
    close(scipy.optimize.minimize(lambda z: loss(params + z * se), np.full(8, 0.3)).x, 0, 1e-3)

    bounded = eq.fit(model, data)
    assert bounded.params["rho:other"] == 0 and "negative" not in bounded.summary()


@pytest.mark.parametrize("rho", [-0.4, -6.0])
def test_inversion_where_goods_of_a_nest_are_complements(rho):
    rng, nests = np.random.default_rng(0), np.array([0, 1, 1, 1, 2, 2])
    mu = 3 * rng.normal(size=(20, 6))
    demand = eq.NestedLogit(nests, [0, rho, 0.5], mu)
    for delta in rng.normal(-3, 4, (10, 6)) * (nests > 0):
        shares = np.exp(nested(delta + mu, nests, [0, rho, 0.5])).mean(0)
        close(eq.invert(demand, shares).delta, delta, 1e-6)


@pytest.mark.slow
def test_derivatives_of_the_inverse():
    mu, shares = np.random.default_rng(0).normal(size=(5, 4)), np.array([0.7, 0.1, 0.05, 0.15])

    def quality(point):
        return eq.invert(eq.NestedLogit([0, 1, 1, 2], point[0], point[1] * mu), shares).delta[1]

    check_derivatives(quality, [-1.5, 0.8])


def markets():
    """Simulated, with a rho of -0.6 in 40 markets and of 0.4 in 40 more."""
    rng, nests = np.random.default_rng(1), np.array([0, 1, 1, 2, 2])
    x, prices = rng.normal(size=(2, 80, 4))
    delta = np.pad(x - prices + rng.normal(0, 0.05, x.shape), ((0, 0), (1, 0)))
    logs = [nested(own, nests, [0, rho, rho]) for own, rho in zip(np.split(delta, 2), (-0.6, 0.4))]
    columns = {"x": x, "prices": prices, "shares": np.exp(np.vstack(logs))[:, 1:]}
    columns |= {"demand_instruments0": prices, "demand_instruments1": x[:, [1, 0, 3, 2]]}
    ids = {"market_ids": np.arange(80).repeat(4), "nesting_ids": np.tile(nests[1:], 80)}
    return pd.DataFrame(ids | {name: own.ravel() for name, own in columns.items()})


@pytest.mark.slow
def test_market_shares_and_the_note_of_each_fit():
    table, model = markets(), eq.DemandModel.nested_logit("1 + x + prices", rho=-0.2)
    data, free = eq.DemandData(table), eq.Nested(bounds={"rho": FREE})
    fits = eq.fit_each(model, data, by=np.arange(80) // 40, method=free)
    within_errors(fits[0], {"rho": -0.6})
    assert ["rho is negative" in fits[key].summary() for key in (0, 1)] == [True, False]

    # Surplus is the area under the demand curves, so its slope in a price is minus the share.
    step = 1e-5 * (table.index[:160] == 0)
    up, down = (table[:160].assign(prices=table["prices"][:160] + h) for h in (step, -step))
    slope = (fits[0].consumer_surplus(up) - fits[0].consumer_surplus(down))[0] / 2e-5
    close(slope, -table["shares"][0], 1e-8)
    with pytest.warns(UserWarning, match="negative start, but is held at its bound of 0"):
        eq.fit(model, eq.DemandData(table[:160]))


@pytest.mark.parametrize("xi", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_build_that_makes_rho_negative_is_warned_of(xi):
    def build(theta, market):
        return eq.NestedLogit(market["nesting_ids"], 1 - jnp.exp(theta))

    model = eq.DemandModel("1 + x + prices", build, 0.0, xi=xi, **{} if xi else {"endogenous": ()})
    with pytest.warns(UserWarning, match=r"rho is negative, as low as -0\.[56]"):
        fit = eq.fit(model, eq.DemandData(markets()[:160]))
    within_errors(fit, {"theta": np.log(1.6)})

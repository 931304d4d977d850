"""Probabilities given a person's past choices, against plain NumPy. All the data are simulated."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import eqsolve as eq
from tests.support import SMALL_RULE, close

pytestmark = SMALL_RULE

NODES, WEIGHTS = eq.GaussHermite(9).nodes(1)
OCCASION = ["market_ids", "agent_ids", "choice_ids"]
MODEL = eq.DemandModel.mixed_logit(
    "0", individual="0 + prices + time", random="0 + time", sigma=[0.5], xi=False
)


@functools.cache
def simulated():
    """Two markets with the same ids, in which people make different numbers of choices."""
    rng, shape = np.random.default_rng(0), (2, 60, 5, 2)
    prices, time = rng.uniform(0, 2, (2, *shape))
    utility = (0.5 + 1.5 * rng.normal(size=(2, 60, 1, 1))) * time - prices + rng.gumbel(size=shape)
    best = np.maximum(utility.max(3, keepdims=True), rng.gumbel(size=(*shape[:3], 1)))
    columns = dict(zip([*OCCASION, "product_ids"], np.indices(shape)))
    columns |= {"prices": prices, "time": time, "chosen": utility == best}
    table = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    return table.query("choice_ids <= 1 + agent_ids % 4 and agent_ids < 60 - 25 * market_ids")


@functools.cache
def fitted(people="within markets"):
    return eq.fit(
        MODEL, eq.DemandData(None, eq.GaussHermite(9), choices=simulated(), people=people)
    )


def reference(params, new, keys, nodes=NODES[:, 0], weights=WEIGHTS):
    """Consumers whom the weights leave out never buy."""

    def by_node(table):
        tastes = params["individual:time"] + params["sigma:time"] * nodes
        deltas = np.array([params.get(f"delta{k}", 0) for k in range(4)])
        utility = deltas[2 * table["market_ids"] + table["product_ids"]][:, None]
        utility = utility + np.outer(table["time"], tastes)
        odds = pd.DataFrame(
            np.exp(utility + params["individual:prices"] * table[["prices"]].values)
        )
        odds["absent"] = 0.0
        totals = 1 + odds.groupby([table[key].to_numpy() for key in OCCASION]).transform("sum")
        return (odds / totals).to_numpy(), 1 / totals.to_numpy()

    past = simulated()
    inside, outside = by_node(past)
    stays = ~past.groupby(OCCASION)["chosen"].transform("any") & (past["product_ids"] == 0)
    chances = np.where(past[["chosen"]], inside, np.where(stays.to_numpy()[:, None], outside, 1))
    likelihoods = pd.DataFrame(chances, pd.MultiIndex.from_frame(past[keys])).groupby(keys).prod()
    hers = new[keys].merge(likelihoods.reset_index(), "left", keys).drop(columns=keys).fillna(1)
    posterior = hers.to_numpy() * np.append(weights, max(1 - weights.sum(), 0))
    return (posterior * by_node(new)[0]).sum(1) / posterior.sum(1)


def slopes_of(function, params):
    moves = 1e-5 * np.eye(len(params))
    return np.transpose([function(params + h) - function(params - h) for h in moves]) / 2e-5


def errors(fit, function):
    slopes = slopes_of(function, fit.params)
    return np.sqrt((slopes @ fit.cov.to_numpy() * slopes).sum(-1))


def situations():
    """Other occasions, shuffled, for some of the people and for some strangers."""
    new = simulated().query("choice_ids < 2 and agent_ids > 10").drop(columns="chosen")
    new = new.assign(time=2 - new["time"], agent_ids=new["agent_ids"] + 5)
    return new.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "people", ["within markets", pytest.param("across markets", marks=pytest.mark.slow)]
)
def test_new_situations_of_old_and_new_people(people):
    fit, new = fitted(people), situations()
    keys = OCCASION[people == "across markets" : 2]
    wanted = functools.partial(reference, new=new, keys=keys)
    with pytest.warns(UserWarning, match="made no choice in the fit"):
        found = fit.probabilities(new, conditional=True, interval=0.9)
    assert found.index.equals(new.index)
    close(found["probability"], wanted(fit.params), rtol=1e-9)
    close(found["se"], errors(fit, wanted), rtol=1e-6)
    counts = simulated().query("product_ids == 0").groupby(keys).size().rename("count")
    close(found["past_choices"], new.join(counts, keys)["count"].fillna(0))
    is_new = found["past_choices"] == 0
    close(found["probability"][is_new], fit.probabilities(new)["probability"][is_new], rtol=1e-12)

    def of_the_known(after):
        return after["probability"] @ (after["past_choices"] > 0)

    with pytest.warns(UserWarning, match="made no choice in the fit"):
        total = fit.probabilities(new, conditional=True, interval=0.9, statistic=of_the_known)
    close(total["se"], errors(fit, lambda p: wanted(p)[~is_new].sum()), rtol=1e-6)


def test_the_fitted_situations():
    fit = fitted()
    found = fit.probabilities(conditional=True)["probability"]
    close(found, reference(fit.params, simulated(), OCCASION[:2]), rtol=1e-9)


def agents_of(nodes, weights):
    frame = pd.DataFrame({"nodes0": nodes, "weights": weights})
    return pd.concat([frame.assign(market_ids=market) for market in (0, 1)], ignore_index=True)


def test_someone_who_never_bought_may_be_one_whom_the_weights_leave_out():
    nodes, weights = np.array([-1.5, 0.1, 1.2]), softmax([0, 1, 0.3]) * 0.9
    data = eq.DemandData(
        None, agents_of(nodes, weights), choices=simulated(), people="within markets"
    )
    fit = eq.fit(MODEL, data)
    wanted = functools.partial(
        reference, new=simulated(), keys=OCCASION[:2], nodes=nodes, weights=weights
    )
    found = fit.probabilities(conditional=True, interval=0.9)
    close(found["probability"], wanted(fit.params), rtol=1e-9)
    close(found["se"], errors(fit, wanted), rtol=1e-6)
    turned = agents_of(nodes[::-1], weights[::-1])
    new = eq.DemandData(None, turned, choices=simulated(), people="within markets")
    with pytest.raises(eq.InputError, match="other nodes or agents"):
        fit.probabilities(new, conditional=True)


@pytest.mark.slow
def test_a_persons_own_draws_follow_her_id():
    rule = eq.Sobol(32, by_person=True)
    fit = eq.fit(MODEL, eq.DemandData(None, rule, choices=simulated(), people="across markets"))
    some = simulated().query("agent_ids % 3 == 1 and choice_ids == 1")[::-1]
    whole = fit.probabilities(conditional=True)["probability"]
    close(fit.probabilities(some, conditional=True)["probability"], whole[some.index], rtol=1e-10)


def test_people_who_cannot_be_paired_are_refused():
    fit, past = fitted(), simulated()
    with pytest.raises(eq.InputError, match="spell their agent_ids differently"):
        fit.probabilities(past.astype({"agent_ids": str}), conditional=True)
    with pytest.raises(eq.InputError, match="the other way"):
        fit.probabilities(eq.DemandData(choices=past, people="across markets"), conditional=True)
    finer = eq.DemandData(None, eq.GaussHermite(11), choices=past, people="within markets")
    with pytest.raises(eq.InputError, match="other nodes or agents"):
        fit.probabilities(finer, conditional=True)


@pytest.mark.slow
def test_an_id_in_another_market_gets_a_warning_if_the_fit_did_not_say_who_is_who():
    past = simulated().assign(agent_ids=lambda own: own["agent_ids"] + 100 * own["market_ids"])
    fit = eq.fit(MODEL, eq.DemandData(None, eq.GaussHermite(9), choices=past))
    with pytest.warns(UserWarning, match="chose in another market"):
        fit.probabilities(past.assign(market_ids=1 - past["market_ids"]), conditional=True)


def test_a_model_with_no_personal_tastes_is_refused():
    model = eq.DemandModel.logit("0", individual="0 + prices + time", xi=False)
    fit = eq.fit(model, eq.DemandData(choices=simulated(), people="within markets"))
    with pytest.raises(eq.InputError, match="no tastes of her own"):
        fit.probabilities(conditional=True)


@pytest.mark.slow
def test_intervals_count_the_errors_of_a_samples_shares():
    """To first order, a conditional probability is a weighted sum of unconditional ones."""
    past, keys = simulated(), OCCASION[:2]
    terms = {"individual": "0 + prices + time", "random": "0 + time", "sigma": [0.5]}
    data = eq.DemandData(None, eq.GaussHermite(9), choices=past, people="within markets")
    fit, new = eq.fit(eq.DemandModel.mixed_logit("1", **terms), data), past.assign(time=1.5)
    deltas = fit.predict().set_index(["market_ids", "product_ids"])["delta"].sort_index()
    params = fit.params.drop("beta:Intercept")
    params = pd.concat([params, deltas.set_axis([f"delta{k}" for k in range(4)])])
    given = slopes_of(lambda p: reference(p, new, keys)[::90], params)
    plain = slopes_of(
        lambda p: reference(p, past.assign(agent_ids=past["agent_ids"] + 99), keys), params
    )
    weights = given @ np.linalg.pinv(plain)
    wanted = fit.probabilities(interval=0.9, statistic=lambda after: weights @ after["probability"])
    found = fit.probabilities(new, conditional=True, interval=0.9)
    close(found["probability"], reference(params, new, keys), rtol=1e-8)
    close(found["se"][::90], wanted["se"], rtol=1e-6)

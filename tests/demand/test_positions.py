"""In `build`, ids are positions: they may index, and taking them for labels gets a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from eqsolve.estimation.family import study_of
from tests.demand.test_new_inputs import MARKET
from tests.support import close

PRODUCTS = MARKET.assign(xi=0.0, brand_ids=list("aabcc"), kind_ids=[1, 1, 2, 2, 3])


def shares(term, where="build"):
    def build(theta, market):
        if where == "utility":
            return eq.NARUM(lambda delta, _: delta + theta * term(market), eq.Draws(np.zeros(1)))
        return eq.MixedLogit(theta * jnp.ones((1, 6)) * (term(market) if where == "build" else 0))

    link = (lambda index, theta, market: index + term(market)) if where == "link" else None
    model = eq.DemandModel("0", build, 1.0, link=link)
    return model.simulate(PRODUCTS, {})["shares"]


@pytest.mark.parametrize(
    ("term", "where"),
    [
        (lambda market: market["firm_ids"] == 2, "build"),
        (lambda market: market["firm_ids"] == 2, "utility"),
        (lambda market: market["firm_ids"] != 5, "link"),
        (lambda market: jnp.where(market["market_ids"] >= 2000, 1.0, 0.0), "build"),
        (lambda market: jnp.isin(market["firm_ids"], jnp.array([2, 5])), "build"),
    ],
)
def test_a_comparison_with_a_label_is_found(term, where):
    with pytest.warns(UserWarning, match="_ids'] with a label, but that column holds positions"):
        shares(term, where)


@pytest.mark.parametrize("where", ["build", "utility", "link"])
def test_a_comparison_with_text_is_refused(where):
    with pytest.raises(eq.InputError, match="compares an array with 'b'"):
        shares(lambda market: market["brand_ids"] == "b", where)


def test_a_fit_warns_once():
    def build(theta, market):
        nodes, weights = market.nodes(1)
        return eq.MixedLogit(theta * nodes * (market["firm_ids"] == 2), weights)

    model, data = eq.DemandModel("0", build, 1.0), eq.DemandData(PRODUCTS)
    with pytest.warns(UserWarning, match="holds positions") as given:
        assert study_of(model, data, eq.MLE()).finer() is not None  # which traces `build` again
    assert len(given) == 1


def test_positions_may_index_and_be_compared_with_each_other():
    def term(market):
        firms, values = market["firm_ids"], jnp.array([0.0, 1, 2, 3])
        sisters = (firms[:, None] == firms).sum(1) * (firms > 0)
        dummies = jax.nn.one_hot(firms, 4) @ values + (firms[:, None] == np.arange(4)) @ values
        others = 1.0 * (market["kind_ids"] == 2) + (market["brand_ids"] == 1)
        return (values[firms] + dummies + sisters + others) / 10

    odds = np.exp(np.array([3 + 2 + 1, 3 + 2 + 1, 6 + 1 + 1, 9 + 2 + 1, 9 + 2]) / 10)
    close(shares(term), odds / (1 + odds.sum()), rtol=1e-12)

"""The short programs for long maps, against finite differences and the general kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.maps.population import Population
from eqsolve.estimation.engine.kernels import Kernel
from tests.support import check_derivatives, close

NODES, WEIGHTS = eq.GaussHermite(5).nodes(1)


class Rough(eq.NARUM):
    """Its slopes are off by some per cent, and unevenly."""

    has_rough_slopes = True

    def with_slopes(self, delta, available):
        shares, slopes = super().with_slopes(delta, available)
        return shares, slopes * (1 + 0.05 * jnp.cos(jnp.arange(len(delta))))[:, None]


def model_of(kind):
    def build(theta, market):
        def utility(delta, shock):
            return (
                delta * jnp.exp(0.3 * shock[0])
                + theta[0] * shock[0] * market["x"]
                + jnp.sinh(theta[1] * market["w"])
            )

        return kind(utility, eq.Draws(NODES, WEIGHTS))

    return eq.DemandModel("1 + x", build, np.array([0.7, 0.4]), endogenous=())


def tables():
    """Simulated logit choices, in markets of two to four goods."""
    rng = np.random.default_rng(0)
    market, good = np.array([(t, j) for t in range(12) for j in range(2 + t % 3)]).T
    x, z = rng.normal(size=(2, len(good)))
    products = pd.DataFrame({"market_ids": market, "product_ids": good, "x": x})
    choices = products.merge(pd.DataFrame({"person": range(60)}), how="cross")
    choices["agent_ids"] = choices["market_ids"] * 60 + choices.pop("person")
    choices["w"] = rng.normal(size=len(choices))
    tastes = rng.normal(size=720)[choices["agent_ids"]]
    utility = (0.3 + tastes) * choices["x"] + 0.5 * choices["w"] + rng.gumbel(size=len(choices))
    best = utility.groupby(choices["agent_ids"]).transform("max")
    choices["chosen"] = (utility == best) & (best > rng.gumbel(size=720)[choices["agent_ids"]])
    shares = choices.groupby(["market_ids", "product_ids"])["chosen"].mean().to_numpy()
    instruments = {f"demand_instruments{k}": own for k, own in enumerate([z, x * x, x * z])}
    return products.assign(w=z, shares=shares, **instruments), choices.drop(columns="x")


@pytest.mark.parametrize("how", ["gmm", "mpec", "choices"])
def test_rough_slopes_are_refined_to_what_the_general_kernels_give(how, monkeypatch):
    products, choices = tables()
    options = {"method": eq.MPEC() if how == "mpec" else eq.Nested()}
    data = eq.DemandData(products)
    if how == "choices":
        data = eq.DemandData(products[["market_ids", "product_ids", "x"]], choices=choices)
    found = eq.fit(model_of(Rough), data, **options)
    monkeypatch.setattr(DemandStudy, "_gives_slopes", False)
    wanted = eq.fit(model_of(eq.NARUM), data)
    assert found.converged and wanted.converged
    close(found.params, wanted.params, 1e-6)
    # With choices, how beta follows the sample is read from the map's own slopes.
    exact = slice(2 * (how == "choices"), None)
    close(found.se[exact], wanted.se[exact], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*(converged|identified)")
def test_slopes_too_rough_to_refine_give_no_estimate():
    class Wild(Rough):
        def with_slopes(self, delta, available):
            shares, slopes = super().with_slopes(delta, available)
            return shares, slopes / 3

    fit = eq.fit(model_of(Wild), eq.DemandData(tables()[0]))
    assert not fit.converged and "not finite" in fit.message


def test_betas_errors_with_choices_are_those_of_the_general_sensitivity(monkeypatch):
    class General(Kernel):
        def __call__(self, *at):
            model, market, theta, p = at

            def index(sample):
                moved = market._replace(sample=sample)
                return attach(Equilibrium(model.problem(theta, moved)), p) * market.used

            found = jnp.moveaxis(jax.jacrev(index)(market.sample), 0, -1)
            return jnp.vstack([found[:, 0], found[0] - found[0, 0]])

    products, choices = tables()
    data = eq.DemandData(products[["market_ids", "product_ids", "x"]], choices=choices)
    found = eq.fit(model_of(eq.NARUM), data)
    monkeypatch.setattr("eqsolve.demand.estimators.choices._IndexResponses", General)
    close(found.cov, eq.fit(model_of(eq.NARUM), data).cov, rtol=1e-9)


def test_a_populations_slopes_are_the_jacobian_of_its_shares(monkeypatch):
    monkeypatch.setattr("eqsolve.demand.maps.population.AT_A_TIME", 100)  # in several pieces
    rng, available = np.random.default_rng(0), jnp.array([True, True, False, True, True])

    def build(x):
        draws = eq.Draws(NODES, 0.8 * WEIGHTS)
        return eq.NARUM(lambda delta, shock: delta * jnp.exp(x * shock[0]), draws).checked(5)

    open_to = (rng.random((7, 5)) < 0.8) | (np.arange(5) == 0)
    people = Population(jax.tree_util.Partial(build), rng.random((7, 5)), open_to, rng.random(7))
    delta = jnp.asarray(rng.normal(size=5))
    shares, slopes = jax.jit(Population.with_slopes)(people, delta, available)
    close(shares, jax.jit(Population.probabilities)(people, delta, available), 1e-14)
    close(slopes, jax.jit(jax.jacfwd(Population.probabilities, 1))(people, delta, available), 1e-14)


def test_third_derivatives_of_ghk_in_several_blocks():
    rng, goods = np.random.default_rng(0), 13
    x, delta = rng.normal(size=(goods, 2)), rng.normal(size=goods) / 2
    available = np.arange(goods) != 4

    def jacobian(point):
        probit = eq.Probit(point[0] * x @ x.T + jnp.eye(goods), rule=eq.Sobol(16))
        slopes = probit.with_slopes(point[1] * delta, jnp.asarray(available))[1]
        return jnp.linalg.slogdet(slopes + 0.05 * jnp.eye(goods))[1]

    check_derivatives(jacobian, np.array([0.6, 0.9]))

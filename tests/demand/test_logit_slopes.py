"""The mixed logit's own first derivatives, against finite differences and the general kernel."""

import numpy as np
import optax
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.demand.estimators.derivatives.logit import LogitSlopes
from eqsolve.estimation.engine.derivatives import Slopes
from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.family import study_of
from tests.support import close, differences

# The second term has no shock of its own, so the third takes the second column of nodes.
SIGMA = [[0.7, 0, 0], [0.3, 0, 0], [-0.2, 0, 0.5]]
PI = [[0, 0.4], [0.3, 0], [-0.5, 0.2]]


def tables(goods, consumers, outside=0.3, mass=1.0):
    """Simulated markets of several sizes."""
    rng = np.random.default_rng(0)
    market = np.repeat(np.arange(len(goods)), goods)
    shares = np.concatenate([rng.dirichlet(np.ones(n) * 2) * (1 - outside) for n in goods])
    names = ["x", "y", "z", *(f"demand_instruments{k}" for k in range(10))]
    products = pd.DataFrame(rng.normal(size=(len(market), 13)), columns=names)
    sizes = consumers + np.arange(len(goods)) % 3
    names = ["nodes0", "nodes1", "income", "age"]
    agents = pd.DataFrame(rng.normal(size=(sizes.sum(), 4)), columns=names).assign(
        market_ids=np.repeat(np.arange(len(goods)), sizes),
        weights=np.concatenate([rng.dirichlet(np.ones(n) * 5) * mass for n in sizes]),
    )
    return products.assign(market_ids=market, shares=shares), agents


def model(**options):
    tastes = {"random": "0 + x + y + z", "sigma": SIGMA, "demographics": "0 + income + age"}
    return eq.DemandModel.mixed_logit("0 + x", **tastes, pi=PI, endogenous=(), **options)


CASES = {
    "uneven": (model(), eq.DemandData(*tables([1, 3, 13, 8], 6))),
    "many goods and consumers": (model(), eq.DemandData(*tables([70, 66], 150))),
    "a tiny outside share": (model(), eq.DemandData(*tables([1, 3, 13, 8], 6, outside=1e-7))),
    "light weights": (model(), eq.DemandData(*tables([1, 3, 13, 8], 6, mass=0.9))),
    "no outside good": (
        model(normalization=eq.Mean(0.0)),
        eq.DemandData(*tables([4, 9, 12], 6, outside=0), outside=False),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_jacobians(case):
    study = study_of(*CASES[case], eq.GMM())
    assert study.slopes is LogitSlopes
    engine, theta = study.engine(Plan(slopes=LogitSlopes)), study.parameters.start
    point = engine.solve(theta[None], None, thorough=True)
    ((outputs, moves),) = engine.slopes(point)
    ((general, general_moves),) = study.engine(Plan(slopes=Slopes)).slopes(point)
    for found, wanted in zip((*outputs, moves), (*general, general_moves), strict=True):
        close(found, wanted, 1e-8 * np.abs(wanted).max())
    close(moves, differences(lambda at: engine.solve(at[None], point.p).p[0], theta), 1e-6)


def test_a_singular_market_gives_no_slopes():
    products, agents = tables([4, 9, 12], 6)
    study = study_of(model(), eq.DemandData(products, agents), eq.GMM())
    engine, theta = study.engine(Plan(slopes=LogitSlopes)), study.parameters.start
    point = engine.solve(theta[None], None, thorough=True)
    # Each consumer is then sure of one good, and no small change in delta moves a share.
    ((_, moves),) = engine.slopes(point._replace(theta=1e5 * point.theta))
    assert np.isnan(moves).all()


def simulated():
    rng, sigma = np.random.default_rng(1), 0.8
    x, nodes = rng.normal(size=(24, 6)), eq.GaussHermite(7).nodes(1)
    odds = np.exp(-2 + (1 + sigma * nodes[0]) * x[:, None] + 0.1 * rng.normal(size=(24, 1, 6)))
    shares = nodes[1] @ (odds / (1 + odds.sum(2, keepdims=True)))
    instruments = {f"demand_instruments{k}": (x ** (k + 2)).ravel() for k in range(2)}
    columns = {"market_ids": np.arange(24).repeat(6), "shares": shares.ravel(), "x": x.ravel()}
    products = pd.DataFrame(columns | instruments).assign(half=lambda t: t["market_ids"] % 2)
    return eq.DemandData(products, eq.GaussHermite(7))


@pytest.mark.slow
def test_every_method_gives_the_general_kernels_fit(monkeypatch):
    own = eq.DemandModel.mixed_logit("1 + x", random="0 + x", sigma=[2.5], endogenous=())
    data, options = simulated(), {"estimator": eq.GMM(steps=1)}

    def fits():
        methods = eq.Nested(starts=2), eq.MPEC(), eq.Nested(optimizer=optax.lbfgs())
        found = [eq.fit(own, data, method=method, **options) for method in methods]
        return [*found, eq.fit_each(own, data, by="half", **options)]

    short = fits()
    monkeypatch.setattr("eqsolve.demand.estimators.base.with_loadings", lambda block, _: block)
    for found, wanted in zip(short, fits(), strict=True):
        assert np.all(found.converged)
        close(abs(found.params), abs(wanted.params), rtol=1e-5)
        close(found.se, wanted.se, rtol=1e-4)
    close(abs(short[0].params["sigma:x"]), 0.8, 0.1)


def test_coefficients_that_are_not_linear_take_the_general_kernel():
    data = CASES["uneven"][1]
    assert study_of(model(lognormal=["y"]), data, eq.GMM()).slopes is Slopes

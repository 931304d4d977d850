"""Published demand estimates, and PyBLP run live."""

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest
import statsmodels.datasets

import eqsolve as eq
from benchmarks import cereal
from eqsolve.estimation.family import checked
from tests.support import close

pytestmark = pytest.mark.slow
pyblp.options.verbose = False
pyblp.options.weights_tol = np.inf  # the automobiles have importance weights


@pytest.mark.parametrize("method", [eq.Nested(), eq.MPEC()])
def test_nevo(method):
    fit = eq.fit(
        cereal.MODEL, eq.DemandData(*cereal.tables()), estimator=eq.GMM(steps=1), method=method
    )
    labels = [
        "beta:prices",
        "sigma:Intercept",
        "sigma:prices",
        "sigma:sugar",
        "sigma:mushy",
        "pi:prices:income",
    ]
    close(fit.objective, 4.5615141648, 1e-10)
    close(
        fit.params[labels],
        [-62.72990, 0.5580936, 3.312489, -0.005783552, 0.09341447, 588.3251],
        rtol=2e-7,
    )
    close(
        fit.se[labels], [14.80321, 0.1625326, 1.340183, 0.01350452, 0.1854333, 270.4410], rtol=1e-6
    )
    assert len(fit.params) == 14 and fit.theta["pi"][0, 1] == 0


@pytest.mark.parametrize(
    ("se", "steps", "wanted"),
    [
        ("robust", 1, [-30.09775518, 1.01865902, 189.9431777]),
        ("robust", 2, [-30.04710289, 1.00858874, 187.4555130]),
        ("cluster", 1, [-30.09775518, 0.90710379, 189.9431777]),
        ("cluster", 2, [-31.33668978, 0.69748845, 57.4887993]),
    ],
)
def test_nevo_plain_logit(se, steps, wanted):
    products = cereal.tables()[0]
    data = eq.DemandData(products.assign(clustering_ids=products["city_ids"]))
    fit = eq.fit(
        eq.DemandModel.logit("0 + prices", absorb="product_ids"),
        data,
        estimator=eq.GMM(steps=steps, se=se),
    )
    close([fit.params["beta:prices"], fit.se["beta:prices"], fit.objective], wanted, rtol=1e-8)
    if steps == 2:
        assert fit.j_test()[:2] == (fit.objective, 19)


def test_travel_modes():
    trips = statsmodels.datasets.modechoice.load_pandas().data
    choices = trips.assign(
        market_ids=0,
        agent_ids=trips["individual"],
        product_ids=trips["mode"],
        chosen=trips["choice"],
    )
    modes = pd.DataFrame(np.eye(4, 3), columns=["air", "train", "bus"]).assign(
        market_ids=0, product_ids=[1.0, 2, 3, 4]
    )
    model = eq.DemandModel.logit("0 + air + train + bus", individual="0 + gc + ttme + hinc:air")
    fit = eq.fit(
        model, eq.DemandData(modes, choices=choices, outside=False), estimator=eq.MLE(se="model")
    )
    close(fit.log_likelihood, -199.1284, 1e-4)
    close(fit.params, [5.20743, 3.86904, 3.16319, -0.0155015, -0.0961246, 0.0132870], rtol=4e-6)
    # The plain conditional logit, with constants, has the same inverse information.
    x = np.column_stack(
        [
            np.tile(np.eye(4, 3), (210, 1)),
            trips["gc"],
            trips["ttme"],
            trips["hinc"] * (trips["mode"] == 1),
        ]
    )
    x = x.reshape(210, 4, 6)
    chances = np.exp(x @ fit.params.to_numpy())
    chances /= chances.sum(1, keepdims=True)
    centred = x - (chances[..., None] * x).sum(1, keepdims=True)
    close(fit.cov, np.linalg.inv(np.einsum("pj,pjk,pjl->kl", chances, centred, centred)), rtol=1e-6)
    close(fit.predict()["shares"], chances.mean(0), 1e-9)
    without_air = chances[:, 1:] / chances[:, 1:].sum(1, keepdims=True)
    close(fit.predict(modes.iloc[1:])["shares"], without_air.mean(0), 1e-9)


SIGMA = np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056])
PI = np.array([[0], [-43.501], [0], [0], [0], [0]])
MEAN, RANDOM = "1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space"


def automobiles(kind):
    """The same model in both libraries, and PyBLP's order of θ as eqsolve's labels."""
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).query("market_ids < 1977")
    agents = pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION).query("market_ids < 1977")
    products = products.loc[:, ~products.columns.str.startswith("supply")]
    if kind == "nested":
        products = products.assign(nesting_ids=products["air"])
        mean = f"{MEAN} + prices"
        problem = pyblp.Problem(pyblp.Formulation(mean), products)
        return (
            eq.DemandModel.nested_logit(mean, rho=0.3),
            eq.DemandData(products),
            problem,
            {"rho": 0.3},
        )
    options = {"sigma": SIGMA, "pi": PI}
    if kind == "nested mixed":
        products, options = (
            products.assign(nesting_ids=products["air"]),
            options | {"rho": [0.1, 0.3]},
        )
    formulas = [pyblp.Formulation(text) for text in (MEAN, RANDOM, "0 + I(1 / income)")]
    model = eq.DemandModel.mixed_logit(
        MEAN, random=RANDOM, demographics="0 + I(1 / income)", **options
    )
    return (
        model,
        eq.DemandData(products, agents),
        pyblp.Problem(formulas[:2], products, formulas[2], agents),
        options,
    )


@pytest.mark.parametrize("kind", ["mixed", "nested", "nested mixed"])
def test_automobiles_against_pyblp(kind):
    model, data, problem, start = automobiles(kind)
    theirs = problem.solve(
        **start, optimization=pyblp.Optimization("return"), method="1s", check_optimality="gradient"
    )
    with pytest.warns(RuntimeWarning, match="not yet small"):
        fit = eq.fit(model, data, estimator=eq.GMM(1, "robust"), method=eq.Nested(max_steps=0))
    close(fit.objective, theirs.objective, rtol=1e-9)
    close(fit.delta, theirs.delta.ravel(), 1e-8)
    close(fit.xi, theirs.xi.ravel(), 1e-8)
    betas = len(theirs.beta)
    errors = np.sqrt(np.diag(theirs.parameter_covariances) / problem.N)
    close(fit.se, np.roll(errors, betas), rtol=1e-6)

    slope = jax.grad(eq.objective(model, data))(fit.theta)
    found = [np.asarray(slope[name])[np.asarray(start[name]) != 0] for name in start]
    close(np.concatenate(found), theirs.gradient.ravel(), rtol=1e-6)

    close(fit.elasticities(market=1972), theirs.compute_elasticities(market_id=1972), rtol=1e-7)
    close(
        fit.diversion_ratios(market=1972),
        theirs.compute_diversion_ratios(market_id=1972),
        rtol=1e-7,
    )
    close(fit.consumer_surplus(), theirs.compute_consumer_surpluses().ravel(), rtol=1e-7)
    dearer = (
        checked(data)
        .products.table.frame.assign(prices=1.1 * problem.products.prices.ravel())
        .set_axis(checked(data).products.table.index)
    )
    close(
        fit.predict(dearer)["shares"],
        theirs.compute_shares(dearer["prices"].to_numpy()).ravel(),
        rtol=1e-7,
    )

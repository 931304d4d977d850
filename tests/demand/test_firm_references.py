"""Costs, mergers, joint estimation and surveys: PyBLP's values, stored and run live."""

import warnings

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest

import eqsolve as eq
from benchmarks import cereal, firms
from tests.support import close

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*implied costs are negative")]
pyblp.options.verbose = False
pyblp.options.weights_tol = np.inf
STAY = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}


def unmoved(model, data, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has not converged")
        return eq.fit(model, data, estimator=eq.GMM(1, **options), method=eq.Nested(max_steps=0))


@pytest.fixture(scope="module")
def nevo():
    return firms.nevo()


def test_nevos_costs_and_merger(nevo):
    fit, theirs, merged = nevo
    with pytest.warns(UserWarning, match="4 of 2,256 implied costs are negative"):
        costs = fit.costs()
    close(costs[["costs", "markups"]].mean(), [0.0823585064, 0.3638660224], rtol=1e-7)
    close(costs["costs"][:3], [0.0359252015, 0.0866534797, 0.0893819062], rtol=1e-7)
    close(costs["costs"], theirs.compute_costs().ravel(), 1e-10)
    after = fit.equilibrium(merged)
    close(after["prices"].mean(), 0.1378991962, rtol=1e-7)
    close(after["prices"][:3], [0.0853760789, 0.1270545265, 0.1474822460], rtol=1e-7)
    close(after["surplus_change"].mean(), -0.0046615512, rtol=1e-7)
    hhi, change = after[["hhi", "hhi_change"]].iloc[0]
    close([hhi - change, hhi], [3593.038421, 5646.464836], rtol=1e-7)
    prices = theirs.compute_prices(firm_ids=merged["firm_ids"], costs=theirs.compute_costs())
    close(after["prices"], prices.ravel(), rtol=1e-8)
    close(after["shares"], theirs.compute_shares(prices).ravel(), rtol=1e-7)


def test_nevos_optimal_instruments(nevo):
    fit = nevo[0]
    again = eq.fit(cereal.MODEL, fit.optimal_instruments(), estimator=eq.GMM(steps=1), init=fit)
    assert again.converged and "14 moments" in again.summary()
    found = again.to_frame().loc["beta:prices", ["estimate", "se"]]
    close(found, [-31.40334098, 4.526848348], rtol=1e-7)


def test_nevos_minimum_distance_is_gls_on_pyblps_dummies(nevo):
    fit, (products, agents) = nevo[0], cereal.tables()
    *formulas, demographics = map(
        pyblp.Formulation, ("0 + prices + C(product_ids)", cereal.RANDOM, cereal.DEMOGRAPHICS)
    )
    problem = pyblp.Problem(formulas, products, demographics, agents)
    theirs = problem.solve(fit.theta["sigma"], fit.theta["pi"], method="1s", **STAY)
    dummies = np.flatnonzero(np.array(theirs.beta_labels) != "prices")
    places = len(theirs.theta) + dummies
    inverse = np.linalg.inv(theirs.parameter_covariances[np.ix_(places, places)] / problem.N)
    x = products.groupby("product_ids")[["sugar", "mushy"]].first().assign(one=1.0)
    x = x[["one", "sugar", "mushy"]].to_numpy()
    cov = np.linalg.inv(x.T @ inverse @ x)
    found = fit.absorbed_coefficients("1 + sugar + mushy")
    close(found["estimate"], cov @ x.T @ inverse @ theirs.beta[dummies, 0], rtol=1e-5)
    close(found["se"], np.sqrt(np.diag(cov)), rtol=1e-5)


@pytest.mark.parametrize(("update", "objective"), [(False, 833.8270192), (True, 576.8606785)])
def test_automobiles_with_supply(update, objective):
    data, problem = firms.automobiles()
    fit = unmoved(firms.JOINT, data, se="cluster", initial_update=update)
    close(fit.objective, objective, rtol=1e-9)
    if not update:
        wanted = [2.310452853, 0.4923960394, 0.6160802790, -0.3393752283, -0.0007202560]
        close(fit.params[-6:], [*wanted, 0.0145048644], 1e-9)
    clustered = {"W_type": "clustered", "se_type": "clustered", "initial_update": update}
    theirs = firms.at_the_start(problem, **clustered)
    close(fit.objective, theirs.objective, rtol=1e-9)
    errors = theirs.beta_se, theirs.sigma_se[firms.SIGMA != 0], theirs.pi_se[1], theirs.gamma_se
    close(fit.se, np.concatenate([own.ravel() for own in errors]), rtol=1e-6)
    close(fit.costs()["costs"], theirs.compute_costs().ravel(), rtol=1e-8)
    loss = eq.objective(firms.JOINT, data, estimator=eq.GMM(1, "cluster", update))
    slope = jax.grad(loss)(loss.init)
    found = np.append(np.asarray(slope["sigma"])[firms.SIGMA != 0], slope["pi"][1])
    close(found, theirs.gradient.ravel(), rtol=1e-6)


def test_rival_instruments():
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).sample(frac=1, random_state=0)
    wanted = pyblp.build_blp_instruments(pyblp.Formulation("1 + hpwt + air"), products)
    found = eq.rival_instruments(products, "1 + hpwt + air")
    assert found.index.equals(products.index)
    close(found, wanted, 1e-10)
    for kind in ("local", "quadratic"):
        for interact in (False, True):
            wanted = pyblp.build_differentiation_instruments(
                pyblp.Formulation("0 + hpwt + mpd"), products, kind, interact
            )
            found = eq.rival_instruments(products, "hpwt + mpd", kind, interact=interact)
            close(found, wanted, 1e-9)


TYPES = ["mi", "sw", "su", "pv"]


def petrins_moments(answers):
    by_type = {
        f"E[{trait} | {kind}]": answers.mean(answers[trait], given=answers[kind])
        for kind in TYPES
        for trait in ("age", "fs")
    }
    return by_type | {
        f"E[new | {income}]": answers.mean(answers.inside, given=answers[income])
        for income in ("mid", "high")
    }


@pytest.mark.parametrize(("supply", "objective"), [(False, 235.7410885), (True, 308.2940471)])
def test_petrin(supply, objective):
    products = pd.read_csv(pyblp.data.PETRIN_PRODUCTS_LOCATION)
    agents = pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION)
    observed = pd.read_csv(pyblp.data.PETRIN_VALUES_LOCATION, index_col=0).iloc[:, 0]
    pi = np.zeros((11, 9))
    pi[1, 1:4], pi[7:, 4] = [7.52, 31.13, 34.49], [0.57, 0.28, 0.31, 0.42]
    traits = "hpwt + space + air + mpd + fwd + mi + sw + su + pv"
    costs = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
    model = eq.DemandModel.mixed_logit(
        f"1 + {traits} + pgnp + trend + trend2",
        random=f"1 + I(-prices) + {traits}",
        sigma=[3.23, 0, 4.43, 0.46, 0.01, 2.58, 4.42, 0, 0, 0, 0],
        demographics="1 + I(low / income) + I(mid / income) + I(high / income) + I(log(fs) * fv)"
        " + age + fs + mid + high",
        pi=pi,
        supply=eq.Supply(costs, log=True) if supply else None,
    )
    data = eq.DemandData(products, agents, surveys=eq.Survey(petrins_moments, observed, 29125))
    fit = unmoved(model, data, se="cluster")
    close(fit.objective, objective, rtol=1e-9)
    ages = fit.survey_moments().loc[["E[age | mi]", "E[age | sw]"], "predicted"]
    close(ages, [0.7714553099, 0.7066200447], 1e-10)


def test_second_choices_and_a_covariance_among_buyers():
    products, agents = (own[own["quarter"] == 1] for own in cereal.tables())
    surveyed = products["market_ids"].unique()[::3]

    def moments(answers):
        first, second, mean = answers["sugar"], answers.second["sugar"], answers.mean
        return {
            "alike": mean(first * second) - mean(first) * mean(second),
            "income": mean(answers["income"], given=answers.second.inside),
        }

    survey = eq.Survey(
        moments, {"alike": 5.0, "income": 0.1}, 3000, among=lambda a: a.inside, markets=surveyed
    )
    start = {"sigma": np.diag([0.5, 0.1]), "pi": np.array([[1.0], [-0.05]])}
    model = eq.DemandModel.mixed_logit(
        "1 + prices", random="1 + sugar", demographics="0 + income", **start
    )
    fit = unmoved(model, eq.DemandData(products, agents, surveys=survey))

    def shaped(values):
        return lambda t, p, a: np.broadcast_to(
            values(np.append(0, p.X2[:, 1]), a.demographics[:, 0]), (a.size, p.size, p.size + 1)
        )

    dataset = pyblp.MicroDataset("s", 3000, shaped(lambda x, y: 1.0), market_ids=surveyed)
    values = {
        "both": lambda x, y: x[1:, None] * x,
        "first": lambda x, y: x[1:, None],
        "second": lambda x, y: x,
        "income": lambda x, y: y[:, None, None] * (np.arange(len(x)) > 0),
        "inside": lambda x, y: 1.0 * (np.arange(len(x)) > 0),
    }
    parts = [pyblp.MicroPart(name, dataset, shaped(own)) for name, own in values.items()]
    micro = [
        pyblp.MicroMoment(
            "alike", 5.0, parts[:3], lambda v: v[0] - v[1] * v[2], lambda v: [1, -v[2], -v[1]]
        ),
        pyblp.MicroMoment(
            "income", 0.1, parts[3:], lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]
        ),
    ]
    *formulas, income = map(pyblp.Formulation, ("1 + prices", "1 + sugar", "0 + income"))
    problem = pyblp.Problem(formulas, products, income, agents)
    theirs = problem.solve(**start, method="1s", micro_moments=micro, **STAY)
    close(fit.survey_moments()["predicted"], theirs.micro_values.ravel(), rtol=1e-9)
    close(fit.objective, theirs.objective, rtol=1e-8)
    errors = np.sqrt(np.diag(theirs.parameter_covariances) / problem.N)
    close(fit.se, np.roll(errors, 2), rtol=1e-6)

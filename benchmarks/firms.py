"""Mergers, and joint estimation of demand and supply, beside PyBLP on its own examples."""

import warnings

import jax
import numpy as np
import pandas as pd
import pyblp

import eqsolve as eq
from benchmarks import cereal
from benchmarks.estimates import tuned_pyblp
from benchmarks.timing import contest

MEAN, RANDOM = "1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space"
COSTS, INCOME = "1 + log(hpwt) + air + log(mpg) + log(space) + trend", "0 + I(1 / income)"
SIGMA = np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056])
PI = np.array([[0], [-43.501], [0], [0], [0], [0]])
JOINT = eq.DemandModel.mixed_logit(
    MEAN,
    random=RANDOM,
    sigma=SIGMA,
    demographics=INCOME,
    pi=PI,
    supply=eq.Supply(COSTS, log=True, floor=0.001),
)


def automobiles():
    """The data for eqsolve, and PyBLP's problem."""
    pyblp.options.verbose = False
    pyblp.options.weights_tol = np.inf  # these are importance weights
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    agents = pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)
    *formulas, income = map(pyblp.Formulation, (MEAN, RANDOM, COSTS, INCOME))
    problem = pyblp.Problem(formulas, products, income, agents, costs_type="log")
    return eq.DemandData(products, agents), problem


def at_the_start(problem, **options):
    stay = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}
    return problem.solve(SIGMA, PI, costs_bounds=(0.001, None), method="1s", **stay | options)


def joint_objective():
    data, problem = automobiles()
    loss = eq.objective(JOINT, data)
    both, tuned = jax.jit(jax.value_and_grad(loss)), tuned_pyblp()[1]

    def ours():
        value, slope = both(loss.init)
        return np.r_[value, np.asarray(slope["sigma"])[SIGMA != 0], np.asarray(slope["pi"])[1]]

    # `solve` would also compute errors and a second set of weights, which are not asked of us.
    def theirs(iteration):
        found = []

        def once(start, bounds, objective, callback):
            found[:] = objective(start)[:2]
            raise StopIteration

        try:
            optimization = pyblp.Optimization(once, compute_gradient=True)
            at_the_start(problem, iteration=iteration, optimization=optimization)
        except StopIteration:
            return np.append(*found)

    exact = theirs(pyblp.Iteration("squarem", {"atol": 1e-14}))

    def error(found):
        return np.abs(found / exact - 1).max()

    iterations = {"lm": tuned["iteration"], "squarem": pyblp.Iteration("squarem", {"atol": 1e-10})}
    peers = [(f"PyBLP ({k})", lambda it=it: theirs(it), error) for k, it in iterations.items()]
    work = "Automobiles with supply, objective and gradient"
    return [contest(work, ("eqsolve", ours, error), peers, 1e-7, 10)]


def nevo():
    """The fit, PyBLP's results at the same estimates, and the products once firm 2 joins firm 1."""
    products, agents = cereal.tables()
    fit = eq.fit(cereal.MODEL, eq.DemandData(products, agents), estimator=eq.GMM(steps=1))
    mean = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
    random, demographics = map(pyblp.Formulation, (cereal.RANDOM, cereal.DEMOGRAPHICS))
    results = pyblp.Problem((mean, random), products, demographics, agents).solve(
        fit.theta["sigma"],
        fit.theta["pi"],
        method="1s",
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )
    return fit, results, products.assign(firm_ids=products["firm_ids"].replace(2, 1))


def merger():
    """From the estimates to costs, and then to new prices, shares, profits, surplus and HHI."""
    tuned_pyblp()
    warnings.filterwarnings("ignore", ".*implied costs are negative")
    fit, results, merged = nevo()
    firms = merged["firm_ids"].to_numpy()

    def theirs(iteration):
        costs = results.compute_costs()
        prices = results.compute_prices(firm_ids=firms, costs=costs, iteration=iteration)
        shares = results.compute_shares(prices)
        results.compute_profits(prices, shares, costs)
        results.compute_consumer_surpluses(prices) - results.compute_consumer_surpluses()
        results.compute_hhi(firms, shares) - results.compute_hhi()
        return prices.ravel()

    exact = theirs(pyblp.Iteration("simple", {"atol": 1e-14}))

    def error(found):
        return np.abs(found / exact - 1).max()

    iterations = {name: pyblp.Iteration(name, {"atol": 1e-12}) for name in ("simple", "squarem")}
    peers = [(f"PyBLP ({k})", lambda it=it: theirs(it), error) for k, it in iterations.items()]
    ours = "eqsolve", lambda: fit.equilibrium(merged)["prices"].to_numpy(), error
    return [contest("Nevo's merger", ours, peers, 1e-7, 20)]

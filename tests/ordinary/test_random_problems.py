"""Seeded random problems, against statsmodels and PyBLP, and against their own rewritings.

`EQSOLVE_TABLES=2000` makes the first test draw that many tables.
"""

import os
import warnings

import mpmath
import numpy as np
import pandas as pd
import pyblp
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize

import eqsolve as eq
from tests.ordinary.examples import CELLS, ONE_STEP
from tests.support import close

TABLES = int(os.environ.get("EQSOLVE_TABLES", 60))


def random_table(seed):
    """Simulated: skewed sizes, dummies, zeros and impossible pairs. Also the terms' names."""
    rng = np.random.default_rng(seed)
    size, markets = rng.choice([4, 7]), rng.choice([1, 1, 2])
    market, x, y = np.indices((markets, size, size)).reshape(3, -1)
    sizes = np.exp(rng.uniform(0, np.log(10) * rng.choice([1, 3, 6]), (2, size))) * rng.choice(
        [1, 30]
    )
    terms = {"u": rng.normal(size=len(x)) * 10.0 ** rng.integers(-3, 4)}
    if rng.random() < 0.5:
        terms |= {f"stay{k}": (x == k) & (y == k) for k in range(size)}
    terms |= {f"d{k}": rng.random(len(x)) < rng.choice([0.05, 0.3]) for k in range(rng.integers(4))}
    if rng.random() < 0.1:
        terms["sum"] = terms["u"] + 2.0 * x
    mean = sizes[0, x] * sizes[1, y] / sizes[1].sum() + rng.choice([0, 2]) * sizes[0, x] * (x == y)
    counts = rng.poisson(mean * np.exp(rng.normal(size=len(x)) * rng.choice([0.1, 1])))
    counts = counts * (rng.random(len(x)) > rng.choice([0, 0.3]))
    first = (x == 0) & (y == 0)
    table = pd.DataFrame({"market": market, "x": x, "y": y, "n": counts + first} | terms)
    return table[first | (rng.random(len(x)) > rng.choice([0, 0.2, 0.4]))], list(terms)


def separated_rows(design, counts):
    """By one plain linear program on the whole design, dummies and all."""
    zero, columns = counts == 0, design.shape[1]
    slack = np.eye(len(counts))[:, zero]
    both = np.hstack([design, slack])
    found = optimize.linprog(
        np.append(np.zeros(columns), -np.ones(zero.sum())),
        both[zero],
        np.zeros(zero.sum()),
        both[~zero],
        np.zeros((~zero).sum()),
        [(None, None)] * columns + [(0, 1)] * zero.sum(),
    )
    return slack @ found.x[columns:] > 0.5


def by_statsmodels(design, counts):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of saturated models, and of overflow on the way
        glm = sm.GLM(counts, design, sm.families.Poisson())
        try:
            return glm.fit(tol=1e-11, tol_criterion="params").params
        except ValueError:  # its IRLS has diverged
            return np.full(design.shape[1], np.nan)


def in_sixty_digits(design, counts):
    """Newton's method with halved steps, to decide the tables on which statsmodels fails."""
    with mpmath.workdps(60):
        exact, exp = np.vectorize(mpmath.mpf), np.vectorize(mpmath.exp)
        beta = exact(np.linalg.lstsq(design, np.log(counts + 0.5))[0])
        design, counts = exact(design), exact(counts * 1.0)

        def loss(beta):
            return np.sum(exp(design @ beta) - counts * (design @ beta))

        step = np.ones(1)
        while np.abs(step).max() > 1e-12:
            mean = exp(design @ beta)
            hessian = mpmath.matrix((design.T * mean @ design).tolist())
            step = np.array(list(mpmath.lu_solve(hessian, list(design.T @ (counts - mean)))))
            move = step / max(np.abs(design @ step).max() / 20, 1)
            while loss(beta + move) > loss(beta) + 1e-40:
                move /= 2
            beta = beta + move
        return beta.astype(float)


def check_table(seed):
    table, terms = random_table(seed)
    function, unit = (eq.NTU, 1) if seed % 3 else (eq.TU, 2)
    data = eq.MatchingData(table, "x", "y", "n", market="market", absent="impossible")
    fit = eq.fit(eq.MatchingModel.linear(function, phi=" + ".join(terms)), data, estimator=CELLS)

    effects = [pd.get_dummies(100 * table["market"] + table[side]) for side in "xy"]
    design = np.column_stack([table[terms], *effects]).astype(float)
    scale = np.where(design.any(0), np.abs(design).max(0), 1)
    design, counts = design / scale, table["n"].to_numpy()
    gone = separated_rows(design, counts)
    assert list(fit.separated.index) == list(table.index[gone]), seed
    design, counts = design[~gone], counts[~gone]
    exists = np.linalg.norm(linalg.null_space(design, 1e-10)[: len(terms)], axis=1) < 1e-7
    assert list(fit.params.notna()) == list(exists), (seed, fit.message)
    assert fit.converged == exists.all(), (seed, fit.message)

    # Any full set of independent columns gives the same values of the estimates that exist.
    kept = linalg.qr(design, pivoting=True)[2][: np.linalg.matrix_rank(design, rtol=1e-10)]
    found, wanted = fit.params.to_numpy() * scale[: len(terms)] / unit, np.zeros(design.shape[1])
    for peer in by_statsmodels, in_sixty_digits:
        wanted[kept] = peer(design[:, kept], counts)
        if np.allclose(found[exists], wanted[: len(terms)][exists], 1e-6, 1e-6):
            return peer
    raise AssertionError((seed, fit.message, found, wanted[: len(terms)]))


@pytest.mark.filterwarnings("ignore:.*(separated|not converged)")
@pytest.mark.parametrize("part", range(4))
def test_random_tables_against_a_poisson_glm(part):
    for seed in range(part, TABLES, 4):
        check_table(seed)


def random_demand(seed):
    """Simulated mixed-logit markets of different sizes, with endogenous prices."""
    rng = np.random.default_rng(seed)
    sizes = np.append(8, rng.integers(2, 9, 29))
    market = np.arange(30).repeat(sizes)
    x, cost, xi = rng.normal(size=(3, len(market))) * [[1], [0.6], [0.2]]
    products = pd.DataFrame({"market_ids": market, "x": x, "prices": 3 + cost + xi})
    products["product_ids"] = products.groupby("market_ids").cumcount()
    products["brand"] = np.array(list("abc"))[products["product_ids"] % 3]
    rivals = np.bincount(market, x**2)[market] - x**2
    for k, values in enumerate([cost, x**2, x * cost, rivals, sizes[market]]):
        products[f"demand_instruments{k}"] = values
    agents = pd.DataFrame({"market_ids": np.arange(30).repeat(12), "nodes0": rng.normal(size=360)})
    agents["weights"] = rng.dirichlet(np.full(12, 5.0), 30).ravel()
    nodes, weights = (
        agents[name].to_numpy().reshape(30, 12)[market] for name in ("nodes0", "weights")
    )
    delta = rng.uniform(-3, 2) + x - products["prices"].to_numpy() + xi
    odds = np.exp(delta[:, None] + rng.uniform(0.5, 2) * nodes * x[:, None])
    totals = 1 + pd.DataFrame(odds).groupby(market).transform("sum").to_numpy()
    return products.assign(shares=(weights * odds / totals).sum(1)), agents


@pytest.mark.parametrize("seed", range(int(os.environ.get("EQSOLVE_DEMANDS", 6))))
def test_random_demand_against_pyblp(seed):
    products, agents = random_demand(seed)
    absorb, steps = ["brand", None][seed % 2], 1 + seed // 2 % 2
    model = eq.DemandModel.mixed_logit("prices + x", absorb=absorb, random="0 + x", sigma=[1.0])
    # With so few draws, each sign of sigma has a minimum of its own.
    options = {"estimator": eq.GMM(steps=steps), "method": eq.Nested(starts=[{"sigma:x": -1.0}])}
    fit = eq.fit(model, eq.DemandData(products, agents), **options)
    mean = pyblp.Formulation("prices + x", absorb=absorb and f"C({absorb})")
    problem = pyblp.Problem((mean, pyblp.Formulation("0 + x")), products, agent_data=agents)
    optimization = pyblp.Optimization("bfgs", {"gtol": 1e-7})
    firsts = [problem.solve(sign, method="1s", optimization=optimization) for sign in (1.0, -1.0)]
    start = min(firsts, key=lambda found: found.objective.item()).sigma
    wanted = problem.solve(start, method=f"{steps}s", optimization=optimization)
    close(fit.params, np.append(wanted.beta, wanted.sigma), rtol=1e-5)
    close(fit.se, np.append(wanted.beta_se, wanted.sigma_se), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_rewriting_a_demand_model_changes_nothing(seed):
    rng, (products, agents) = np.random.default_rng(seed), random_demand(seed)
    unit = 10.0 ** rng.integers(-4, 5)

    def outcomes(mean, random, sigma, rewritten):
        model = eq.DemandModel.mixed_logit(mean, random=random, sigma=[sigma])
        fit = eq.fit(model, eq.DemandData(*rewritten(products, agents)), estimator=ONE_STEP)
        changed = products.assign(prices=1.2 * products["prices"], x=products["x"] + 0.3)
        new = rewritten(changed.query("product_ids != 1"), agents)[0]
        own = fit.elasticities(new_data=new).query("product == other")["elasticity"]
        shares = fit.predict(new)["shares"].sort_index()
        return np.concatenate([shares, np.sort(own), np.sort(fit.consumer_surplus(new))])

    def rewritten(products, agents):
        products = products.assign(
            x=unit * products["x"], brand=products["brand"].map(dict(zip("abc", "zyx")))
        )
        tables = []
        for table in products, agents:
            table = table.assign(market_ids="m" + (7 * table["market_ids"] % 31).astype(str))
            table = table.sample(frac=1, random_state=seed).iloc[:, ::-1]
            tables.append(table.rename(columns=lambda name: name.title() if "_" in name else name))
        return tables

    price = ["scale(prices)", "I(100 * prices - 5)", "poly(prices, 1)", "center(prices)"][seed]
    brand = ["0 + brand", "C(brand, contr.sum)"][seed % 2]
    found = outcomes(f"{brand} + center(x) + {price}", "0 + x", 1 / unit, rewritten)
    close(found, outcomes("prices + x + brand", "0 + x", 1.0, lambda *t: t), rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_rewriting_a_matching_model_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    x, y = np.indices((6, 5)).reshape(2, -1)
    table = pd.DataFrame({"x": x, "y": y, "u": rng.normal(size=30), "k": rng.permutation(30) % 3})
    table["n"] = rng.poisson(100 * np.exp(table["u"] / 2))

    def predicted(formula, rewritten):
        data = eq.MatchingData(rewritten(table), "x", "y", "n")
        fit = eq.fit(eq.MatchingModel.linear([eq.TU, eq.NTU][seed % 2], phi=formula), data)
        new = rewritten(table.assign(u=0.5 * table["u"] + 0.2 * x * y / 20, k=table["k"] % 2))
        return fit.predict(new, interval=0.9).sort_index()[["predicted", "se"]]

    def rewritten(table):
        names = {
            "x": "t" + (9 - table["x"]).astype(str),
            "k": table["k"].map(dict(enumerate("cab"))),
        }
        return table.assign(u=1e4 * table["u"], **names).sample(frac=1, random_state=seed)

    found = predicted("k + poly(u, 2)" if seed < 2 else "I(scale(u)**2) + C(k) + u", rewritten)
    close(found, predicted("u + I(u**2) + C(k)", lambda t: t), rtol=1e-7)

"""Whole fits, beside PyBLP and pyfixest."""

import os
import pathlib
import warnings

import jax
import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks.equilibria import skewed
from benchmarks.floors import floor
from benchmarks.timing import PATIENCE, Row, contest, measure, peak_megabytes

DATA = pathlib.Path(
    os.environ.get("EQSOLVE_DATA", pathlib.Path(__file__).parents[2] / "shared" / "data")
)


def tuned_pyblp():
    import pyblp

    pyblp.options.verbose = False
    iteration = pyblp.Iteration("lm", compute_jacobian=True)
    return pyblp, {"iteration": iteration, "delta_behavior": "last", "check_optimality": "gradient"}


def nevo():
    from benchmarks import cereal

    pyblp, tuned = tuned_pyblp()
    products, agents = cereal.tables()
    data = eq.DemandData(products, agents)
    formulas = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation(cereal.RANDOM),
    )
    problem = pyblp.Problem(formulas, products, pyblp.Formulation(cereal.DEMOGRAPHICS), agents)

    def ours():
        fit = eq.fit(cereal.MODEL, data, estimator=eq.GMM(steps=1))
        return fit.objective, fit.params["beta:prices"], fit.se["beta:prices"]

    def theirs():
        optimization = pyblp.Optimization("bfgs", {"gtol": 1e-5})
        found = problem.solve(
            cereal.SIGMA, cereal.PI, method="1s", optimization=optimization, **tuned
        )
        return found.objective.item(), found.beta.item(), found.beta_se.item()

    def error(found):
        return np.abs(np.divide(found, [4.5615141648, -62.72990, 14.80321]) - 1).max()

    row = contest(
        "Nevo with standard errors",
        ("eqsolve", ours, error),
        [("PyBLP, tuned", theirs, error)],
        1e-6,
        200,
    )
    # At each θ: the cells' exponentials, three Newton steps, and two products for each parameter.
    points = eq.fit(cereal.MODEL, data, estimator=eq.GMM(steps=1)).steps + 1
    row.floor = floor((94, 20, 25), points * (3 * 25 + 2 * 13), points)
    return [row]


def mixed_logit(markets=200, goods=50, draws=500):
    """Simulated markets. Both libraries start each inversion from the logit's solution."""
    pyblp, tuned = tuned_pyblp()
    rng, sigma = np.random.default_rng(0), np.array([1.0, 0.8, 0.5])
    x, nodes = rng.normal(size=(markets, goods, 3)), rng.normal(size=(markets, draws, 3))
    odds = np.exp(
        -5
        + x.sum(2)[:, None] / 2
        + rng.normal(size=(markets, 1, goods)) / 2
        + (nodes * sigma) @ x.mT
    )
    shares = (odds / (1 + odds.sum(2, keepdims=True))).mean(1)
    traits = {"prices": x[..., 0].ravel(), "x1": x[..., 1].ravel(), "x2": x[..., 2].ravel()}
    products = pd.DataFrame(
        {"market_ids": np.arange(markets).repeat(goods), "shares": shares.ravel()} | traits
    )
    for k, values in enumerate([traits["prices"], *(v**2 for v in traits.values())]):
        products[f"demand_instruments{k}"] = values
    agents = pd.DataFrame(nodes.reshape(-1, 3), columns=["nodes0", "nodes1", "nodes2"])
    agents = agents.assign(market_ids=np.arange(markets).repeat(draws), weights=1 / draws)
    mean, random, start = "1 + prices + x1 + x2", "0 + prices + x1 + x2", np.diag(0.8 * sigma)

    loss = eq.objective(
        eq.DemandModel.mixed_logit(mean, random=random, sigma=start),
        eq.DemandData(products, agents),
    )
    both = jax.jit(jax.value_and_grad(loss))
    problem = pyblp.Problem(
        (pyblp.Formulation(mean), pyblp.Formulation(random)), products, agent_data=agents
    )

    def ours():
        value, slope = both(loss.init)
        return np.append(value, np.diag(slope["sigma"]))

    def theirs(iteration):
        options = tuned | {"iteration": iteration, "optimization": pyblp.Optimization("return")}
        found = problem.solve(start, method="1s", **options)
        return np.append(found.objective, found.gradient)

    exact = theirs(pyblp.Iteration("squarem", {"atol": 1e-14}))

    def error(found):
        return np.abs(found / exact - 1).max()

    iterations = {"lm": tuned["iteration"], "squarem": pyblp.Iteration("squarem", {"atol": 1e-10})}
    peers = [
        (f"PyBLP ({name})", lambda it=it: theirs(it), error) for name, it in iterations.items()
    ]
    work = f"Mixed logit, {markets} × {goods} × {draws}, objective and gradient"
    row = contest(work, ("eqsolve", ours, error), peers, 1e-7, 30)
    # The exponentials, a dozen sweeps, and the Jacobian for the gradient.
    row.floor = floor((markets, draws, goods + 1), 2 * 12 + goods)
    return [row]


def gravity():
    import pyfixest

    if not (DATA / "wto_gravity.csv").exists():
        print(f"Gravity is left out: {DATA} has no wto_gravity.csv (set EQSOLVE_DATA).")
        return []
    table = pd.read_csv(DATA / "wto_gravity.csv").query("exporter != importer")
    model = eq.MatchingModel.linear(eq.NTU, phi="log(dist) + cntg + lang + clny")

    def ours():
        options = {"market": "year", "cluster": "pair_id", "absent": "impossible"}
        data = eq.MatchingData(table, "exporter", "importer", "trade", **options)
        return eq.fit(model, data, estimator=eq.MLE(se="cluster")).params

    def theirs():
        formula = "trade ~ np.log(dist) + cntg + lang + clny | exporter^year + importer^year"
        return pyfixest.fepois(formula, table, vcov={"CRV1": "pair_id"}, lean=True).coef()

    def error(found):
        return np.abs(
            found.to_numpy() - [-0.8409273131, 0.4374432427, 0.2474765051, -0.2224898616]
        ).max()

    return [
        contest(
            "Six-year gravity, from the data frame",
            ("eqsolve", ours, error),
            [("pyfixest fepois", theirs, error)],
            1e-6,
            2,
        )
    ]


def three_way(countries=None):
    """The real panel; or a simulated one, with skewed sizes and some zeros."""
    if countries is None and not (DATA / "wto_gravity.csv").exists():
        return []
    if countries is None:
        table, work = pd.read_csv(DATA / "wto_gravity.csv"), "Three-way gravity"
    else:
        rng, work = np.random.default_rng(0), f"Three-way gravity, {countries} simulated countries"
        year, x, y = np.indices((6, countries, countries)).reshape(3, -1)
        pair = np.minimum(x, y) * countries + np.maximum(x, y)
        sizes, ties = rng.normal(0, 2, (6, countries)), rng.normal(0, 1.5, countries**2)
        index = sizes[year, x] + sizes[year, y] + ties[pair] + (x != y) * (year / 7 - 5) + 6
        trade = rng.poisson(np.exp(index + rng.normal(0, 0.3, len(x))))
        columns = {"year": 1986 + 4 * year, "exporter": x, "importer": y, "pair_id": pair}
        table = pd.DataFrame(columns | {"trade": trade})
    table["late"] = (table["exporter"] != table["importer"]) * (table["year"] - 1986) / 20
    model, found = eq.MatchingModel.linear(eq.NTU, phi="late", absorb="pair_id"), {}
    warnings.filterwarnings("ignore", "(?s).*separat")

    def ours():
        options = {"market": "year", "cluster": "pair_id"}
        data = eq.MatchingData(table, "exporter", "importer", "trade", **options)
        found["ours"] = eq.fit(model, data, estimator=eq.MLE(se="cluster")).params.item()
        return found["ours"]

    def theirs():
        import pyfixest

        formula = "trade ~ late | exporter^year + importer^year + pair_id"
        return pyfixest.fepois(formula, table, vcov={"CRV1": "pair_id"}, lean=True).coef().item()

    def error(estimate):
        return abs(estimate - (found["ours"] if countries else 0.71877412))

    peers = [("pyfixest fepois", theirs, error)]
    return [contest(work, ("eqsolve", ours, error), peers, 1e-6, None if countries else 2)]


def etu_tables(markets, types, seed=0):
    """Simulated counts and covariates, for a model with four parameters."""
    rng = np.random.default_rng(seed)
    counts, u, v = np.empty((3, markets, types, types))
    solve = eq.map_markets(
        lambda u, v, n, m: eq.match(eq.ETU(u - 0.5 * v, 0.3 * u + 0.8 * v), n, m).mu
    )
    for part in np.array_split(np.arange(markets), -(-markets // 5000)):  # to spare memory
        u[part], v[part] = rng.normal(size=(2, len(part), types, types))
        mu = solve(u[part], v[part], *skewed(rng, len(part), types))
        counts[part] = rng.poisson(1000 * types * np.asarray(mu))
    return counts, {"u": u, "v": v}


ETU_MODEL = eq.MatchingModel.linear(eq.ETU, alpha="u + v", gamma="u + v")


def separate_fits():
    counts, columns = etu_tables(1000, 10)
    together = eq.MatchingData.from_arrays(counts, columns)
    apart = [
        eq.MatchingData.from_arrays(counts[k], {name: v[k] for name, v in columns.items()})
        for k in range(1000)
    ]
    found = {}

    def each():
        found["params"] = eq.fit_each(ETU_MODEL, together).params.to_numpy()

    def loop():
        return np.array([eq.fit(ETU_MODEL, data).params for data in apart])

    ours = measure("fit_each", each)
    megabytes = peak_megabytes()
    eq.fit(ETU_MODEL, apart[0])
    peer = measure(
        "a loop over a compiled fit",
        loop,
        lambda params: np.abs(params - found["params"]).max(),
        patience=PATIENCE,
    )
    assert peer.error < 1e-7
    return [Row("1,000 separate ETU fits of 10×10", ours, peer, 10, megabytes=megabytes)]

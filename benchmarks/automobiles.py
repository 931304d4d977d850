"""The automobiles of Berry, Levinsohn and Pakes (1995), under maps with no logit error."""

import time

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks.timing import Row, Timing, measure, peak_megabytes

TRAITS = ["prices", "hpwt", "space"]


def cars(traits=None):
    """Prices are in $10,000. Cars of a year that are alike in `traits` are merged."""
    import pyblp

    table = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).drop(columns="clustering_ids")
    table = table.assign(prices=table["prices"] / 10)
    if traits is None:
        return table
    keys = ["market_ids", *traits]
    others = dict.fromkeys(table.select_dtypes("number").columns.difference(keys), "mean")
    return table.groupby(keys, as_index=False).agg(others | {"shares": "sum"})


def years(traits):
    """Each year's traits and shares, with the outside good in front."""
    for _, year in cars(traits).groupby("market_ids"):
        shares = np.append(1 - year["shares"].sum(), year["shares"])
        yield np.vstack([np.zeros(len(traits)), year[traits]]), shares


MAPS = {
    "pure characteristics": eq.PureCharacteristics,
    "factor probit": lambda x: eq.Probit(loadings=x, scale=1.0),
}


def inversions(name, count):
    """The slowest year, once compiled."""
    timings, steps = [], []
    for x, shares in years(TRAITS[:count]):
        demand = MAPS[name](x)
        timings.append(
            measure(
                "eqsolve",
                lambda demand=demand, shares=shares: eq.invert(demand, shares),
                lambda found: steps.append(int(found.steps)) or found.residual,
                budget=1e-9,
            )
        )
    work = f"Automobiles, {name}, {count} traits: slowest year ({min(steps)} to {max(steps)} steps)"
    return [Row(work, max(timings, key=lambda timing: timing.best), megabytes=peak_megabytes())]


FITTED = {"pure characteristics": ["prices", "hpwt"], "factor probit": ["prices"]}


def model_of(name):
    def build(theta, market):
        spreads = jnp.exp(theta["log_sigma"])
        if name == "pure characteristics":  # with no error, the spreads' product sets the scale
            spreads = jnp.append(1 / spreads, spreads)
        return MAPS[name](spreads * jnp.column_stack([market[trait] for trait in FITTED[name]]))

    start = np.log([0.5 if name == "factor probit" else 1.0])
    return eq.DemandModel("1 + prices + hpwt + air + mpd + space", build, {"log_sigma": start})


def whole_fit(name):
    """Two-step GMM on all 20 years, with errors and every elasticity, compilation included."""
    start = time.perf_counter()
    fit = eq.fit(model_of(name), eq.DemandData(cars(FITTED[name])))
    elasticities = fit.elasticities()
    seconds = time.perf_counter() - start
    if not (fit.converged and np.isfinite([*fit.se, *elasticities["elasticity"]]).all()):
        raise AssertionError(fit.summary())
    own = elasticities.query("product == other")["elasticity"].median()
    print(f"{fit.summary()}\nMedian own-price elasticity: {own:.2f}")
    timing = Timing("eqsolve", seconds, seconds, 0.0)
    return [Row(f"Automobiles, {name}: the whole fit", timing, megabytes=peak_megabytes())]

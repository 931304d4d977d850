"""How long each kind of fit compiles for each demand map: a first fit less a second.

The markets are simulated, and their shares and choices are noise. Two steps compile everything.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks.maps import MAPS, THETA, curved, simulated
from benchmarks.timing import Row, measure, peak_megabytes
from eqsolve.estimation.optimizers import descent

TRAITS = ["x0", "x1", "x2"]


def with_tastes(x, theta):
    def utility(delta, shock, taste):
        return curved(delta + taste * x[:, 1], shock, x[:, 0], theta, jnp)

    return eq.NARUM(utility, eq.Independent("normal", *eq.GaussHermite(5).nodes(1)))


def tables(name, fit, markets, goods):
    """With choices, one person takes each good."""
    x, shares = simulated(name, markets, goods, np.random.default_rng(0))
    market, good = np.indices((markets, goods - 1)).reshape(2, -1)
    products = pd.DataFrame(x[:, 1:].reshape(-1, 3), columns=TRAITS)
    products = products.join(
        (products**2).set_axis(range(3), axis=1).add_prefix("demand_instruments")
    )
    products = products.assign(market_ids=market, product_ids=good, shares=shares[:, 1:].ravel())
    if fit not in ("choices", "plain"):
        return products, None
    people = pd.DataFrame({"takes": range(goods)})
    choices = products[["market_ids", "product_ids"]].merge(people, how="cross")
    return products, choices.assign(
        agent_ids=choices["market_ids"] * goods + choices["takes"],
        chosen=choices["product_ids"] == choices["takes"],
    )


def compilation(name, fit, markets=6, goods=14):
    products, choices = tables(name, fit, markets, goods)
    data = eq.DemandData(products, choices=choices)

    def build(theta, market):
        return (MAPS | {"tastes": with_tastes})[name](
            jnp.column_stack([market[trait] for trait in TRAITS]), jnp.exp(theta)
        )

    model = eq.DemandModel("1 + x0", build, np.log(THETA), endogenous=(), xi=fit != "plain")
    estimator = eq.GMM() if fit in ("gmm", "hessian", "mpec") else eq.MLE()
    method = (eq.MPEC if fit == "mpec" else eq.Nested)(max_steps=2)
    if fit == "hessian":  # which GMM turns to only near a saddle, or when its steps crawl
        descent._GAUSS_NEWTON_STEPS = 1
    warnings.simplefilter("ignore")  # that two steps do not converge
    timing = measure(
        "eqsolve", lambda: eq.fit(model, data, estimator=estimator, method=method), budget=1e-9
    )
    print(f"{name}, {fit}: {timing.first - timing.best:.1f} s to compile (limit 20)")
    return [Row(f"{name}, {fit}: two steps", timing, megabytes=peak_megabytes())]

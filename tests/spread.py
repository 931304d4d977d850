"""Fits of simulated markets, run by the tests on several devices or as one of two processes."""

import json
import sys

import jax
import numpy as np
import pandas as pd

import eqsolve as eq

MARKETS = 23


def matching(own):
    rng = np.random.default_rng(0)
    market, x, y = np.indices((MARKETS, 3, 4)).reshape(3, -1)
    trait = rng.normal(size=len(x))
    table = pd.DataFrame({"market": market, "x": x, "y": y, "trait": trait, "pair": 4 * x + y})
    table["count"] = rng.poisson(30 * np.exp(trait / 3))
    table = table[np.isin(market, np.arange(MARKETS)[own])]
    data = eq.MatchingData(table, "x", "y", "count", market="market", cluster="pair")
    return eq.MatchingModel.linear(eq.ETU, alpha="trait", gamma=0.0), data, eq.MLE(se="cluster")


def demand(own):
    rng = np.random.default_rng(0)
    market, product = np.indices((MARKETS, 4)).reshape(2, -1)
    x, cost, xi = rng.normal(size=(3, len(market)))
    nodes, weights = eq.GaussHermite(5).nodes(1)
    odds = np.exp(x - cost + 0.1 * xi + product / 4 + nodes * x).reshape(5, MARKETS, 4)
    shares = np.tensordot(weights, odds / (1 + odds.sum(2, keepdims=True)), 1).ravel()
    table = pd.DataFrame({"market_ids": market, "product_ids": product, "shares": shares, "x": x})
    table = table.assign(prices=cost + xi / 20, region=market % 3)
    for k, values in enumerate([cost, x**2, x * cost]):
        table[f"demand_instruments{k}"] = values
    data = eq.DemandData(table[np.isin(market, np.arange(MARKETS)[own])], eq.GaussHermite(5))
    model = eq.DemandModel.mixed_logit(
        "0 + prices + x", absorb=["product_ids", "region"], random="0 + x", sigma=[0.5]
    )
    return model, data, eq.GMM()


EXAMPLES = {"matching": matching, "demand": demand}


def estimates(own):
    found = {}
    for name, example in EXAMPLES.items():
        model, data, estimator = example(own)
        fit = eq.fit(model, data, estimator=estimator)
        assert fit.converged
        found[name] = [*fit.params, *fit.se, fit.objective]
    scales = np.linspace(1, 2, MARKETS)
    inverted = eq.map_markets(
        lambda s: eq.invert(eq.MixedLogit(s * np.eye(2)), [0.3, 0.7], solver=eq.Newton()).delta[1]
    )
    found["map_markets"] = np.concatenate(
        [inverted(scales), jax.grad(lambda s: inverted(s).sum())(scales)]
    ).tolist()
    return found


if __name__ == "__main__":
    from tests import conftest  # noqa: F401 - float64, and the suite's compiler settings

    if sys.argv[1] == "devices":
        jax.config.update("jax_num_cpu_devices", 3)
        assert jax.local_device_count() == 3
        own = slice(None)
    else:
        address, process = f"127.0.0.1:{sys.argv[2]}", int(sys.argv[1])
        jax.distributed.initialize(
            address,
            2,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
        own = slice(9, None) if process else slice(9)
    print(json.dumps(estimates(own)))

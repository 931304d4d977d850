"""Fits of simulated markets, run by the tests on several devices or as one of two processes."""

import json
import sys
import warnings

import jax
import numpy as np
import optax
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


def formulas(own):
    """The first nine markets lack one level, and have another mean of the trait."""
    rng = np.random.default_rng(0)
    market, x, y = np.indices((MARKETS, 3, 4)).reshape(3, -1)
    trait, kind = (
        rng.normal(market / 9),
        np.where(market < 9, rng.integers(1, 3, len(x)), rng.integers(0, 3, len(x))),
    )
    table = pd.DataFrame({"market": market, "x": x, "y": y, "trait": trait, "kind": kind})
    table["count"] = rng.poisson(30 * np.exp(trait / 5 + kind / 4))
    table = table[np.isin(market, np.arange(MARKETS)[own])]
    model = eq.MatchingModel.linear(eq.TU, phi="scale(trait) + C(kind)")
    return model, eq.MatchingData(table, "x", "y", "count", market="market"), eq.MLE()


EXAMPLES = {"matching": matching, "demand": demand, "formulas": formulas}


def estimates(own):
    found = {}
    for name, example in EXAMPLES.items():
        model, data, estimator = example(own)
        fit = eq.fit(model, data, estimator=estimator)
        assert fit.converged
        found[name] = [*fit.params, *fit.se, fit.objective]
    by_optax = eq.fit(model, data, method=eq.Nested(optax.lbfgs(), max_steps=25))
    found["optax"] = [by_optax.objective, *(by_optax.params - fit.params).round(4)]
    scales = np.linspace(1, 2, MARKETS)
    inverted = eq.map_markets(
        lambda s: eq.invert(eq.MixedLogit(s * np.eye(2)), [0.3, 0.7], solver=eq.Newton()).delta[1]
    )
    found["map_markets"] = np.concatenate(
        [inverted(scales), jax.grad(lambda s: inverted(s).sum())(scales)]
    ).tolist()
    return found


def traffic(steps):
    """How many numbers with a market axis go to the devices and come back in a fit."""
    counted, put = {"sent": 0, "fetched": 0, "devices": 99}, jax.device_put
    array_type = type(jax.numpy.zeros(1))
    value = array_type._value

    def by_market(leaf):
        return np.size(leaf) * (np.shape(leaf)[:1] in ((MARKETS,), (MARKETS + 1,)))

    def sending(tree, *where, **options):
        placed = put(tree, *where, **options)
        for before, after in zip(*map(jax.tree.leaves, (tree, placed))):
            if by_market(before) and not isinstance(before, jax.Array):
                counted["sent"] += before.size
                counted["devices"] = min(counted["devices"], len(after.devices()))
        return placed

    def fetching(array):  # every way from several devices to NumPy passes here
        counted["fetched"] += by_market(array)
        return value.fget(array)

    model, data, estimator = matching(slice(None))
    jax.device_put, array_type._value = sending, property(fetching)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has not converged")
        fit = eq.fit(model, data, estimator=estimator, method=eq.Nested(max_steps=steps))
    jax.device_put, array_type._value = put, value
    return {name: int(count) for name, count in counted.items()} | {"steps": fit.steps}


def bootstrapped(own):
    model, data, _ = formulas(own)
    fit = eq.fit(model, data)
    return [list(fit.bootstrap(100).se), list(fit.se)]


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
    found = estimates(own)
    if sys.argv[1] == "devices":
        found["traffic"] = [traffic(1), traffic(200)]
    else:
        found["bootstrap"] = bootstrapped(own)
    print(json.dumps(found))

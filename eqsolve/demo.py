"""`eqsolve demo`: fit simulated ETU and NARUM markets, and compare with the truth."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

MARKETS = 500
Example = tuple[Any, Any, dict[str, float]]  # a model, its data, and the true parameters


def matching_example(rng: np.random.Generator, markets: int) -> Example:
    """Markets of 8 × 8 types, with 2,000 couples sampled from each."""
    truth = {"alpha:distance": -1.0, "gamma:distance": -0.5, "gamma:older": 0.4}
    x, y = rng.normal(size=(2, markets, 8))
    gap = x[:, :, None] - y[:, None]
    distance, older = np.abs(gap), 1.0 * (gap > 0)
    n, m = rng.dirichlet(np.full(8, 5.0), size=(2, markets))

    def equilibrium(distance: Any, older: Any, n: Any, m: Any) -> Any:
        gamma = truth["gamma:distance"] * distance + truth["gamma:older"] * older
        return eq.match(eq.ETU(truth["alpha:distance"] * distance, gamma), n, m, solver=eq.Newton())

    counts = eq.map_markets(equilibrium)(distance, older, n, m).sample(2000, seed=rng)
    data = eq.MatchingData.from_arrays(counts, {"distance": distance, "older": older})
    return eq.MatchingModel.linear(eq.ETU, alpha="distance", gamma="distance + older"), data, truth


def demand_example(rng: np.random.Generator, markets: int) -> Example:
    """The paper's bridge with a logit error: drivers differ in how they weigh quality and toll."""
    truth = {"beta:Intercept": 0.5, "beta:quality": 1.0, "spread": 0.6, "toll": 1.0}
    nodes, weights = eq.GaussHermite(15).nodes(1)

    def demand(theta: Any, market: Any) -> eq.NARUM:
        def utility(delta: jax.Array, shock: jax.Array) -> jax.Array:
            return delta * jnp.exp(theta["spread"] * shock[0]) - theta["toll"] * market["prices"]

        return eq.NARUM(utility, eq.Draws(nodes, weights))

    quality, cost, xi = rng.normal(size=(3, markets, 5)) * np.array([1, 0.5, 0.2])[:, None, None]
    prices = 2 + cost + xi  # endogenous, with cost as the instrument
    delta = truth["beta:Intercept"] + truth["beta:quality"] * quality + xi
    with_outside = np.pad([delta, prices], ((0, 0), (0, 0), (1, 0)))
    shares = eq.map_markets(lambda d, p: demand(truth, {"prices": p}).shares(d))(*with_outside)
    rivals = np.exp(quality).sum(1, keepdims=True) - np.exp(quality)
    instruments = np.stack([cost, quality**2, quality * cost, np.log(rivals)], axis=-1)
    columns = {"quality": quality, "prices": prices}
    data = eq.DemandData.from_arrays(shares[:, 1:], columns, instruments=instruments)
    return eq.DemandModel("1 + quality", demand, {"spread": 0.3, "toll": 0.5}), data, truth


def _show(title: str, example: Callable[[np.random.Generator, int], Example]) -> bool:
    model, data, truth = example(np.random.default_rng(0), MARKETS)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        fit = eq.fit(model, data)
        seconds.append(time.perf_counter() - start)
    table = pd.DataFrame({"truth": truth, "estimate": fit.params, "standard error": fit.se})
    print(f"{title}, {MARKETS} simulated markets\n{table.round(4)}")
    print(
        f"{fit.message} in {fit.steps} steps; time {seconds[1]:.2f} s "
        f"({seconds[0]:.1f} s the first time, with any compilation)\n",
        flush=True,
    )
    return bool(fit.converged)


def run() -> bool:
    """Whether both fits converged."""
    with jax.enable_x64(True):
        matching = _show("ETU matching by maximum likelihood", matching_example)
        return _show("NARUM demand by two-step GMM", demand_example) and matching

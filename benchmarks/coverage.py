"""How often 95% intervals cover the truth, over simulated replicates.

Run `python -m benchmarks.coverage [replicates]`.
"""

import sys

import jax
import numpy as np
import pandas as pd

import eqsolve as eq
from eqsolve import demo

AGES = np.linspace(-1, 1, 8)
GAP = AGES[:, None] - AGES
COLUMNS = {"distance": np.abs(GAP), "older": 1.0 * (GAP > 0)}
N, M = np.linspace(1, 2, 8), np.linspace(2, 1, 8)


def etu(rng, replicates):
    truth = {"alpha:distance": -2.0, "gamma:distance": -1.0, "gamma:older": 0.4}
    function = eq.ETU(-2 * COLUMNS["distance"], -COLUMNS["distance"] + 0.4 * COLUMNS["older"])
    market = eq.match(function, N, M)
    counts = [market.sample(20_000, seed=rng) for _ in range(replicates)]
    model = eq.MatchingModel.linear(eq.ETU, alpha="distance", gamma="distance + older")
    return eq.fit_each(model, eq.MatchingData.from_arrays(counts, COLUMNS)), truth


def tu_with_singles(rng, replicates):
    truth = {"phi:Intercept": -1.0, "phi:distance": -2.0, "phi:older": 0.5}
    phi = -1 - 2 * COLUMNS["distance"] + 0.5 * COLUMNS["older"]
    market = eq.match(eq.TU(phi), N, M, singles=True)
    counts, *singles = map(
        np.array, zip(*(market.sample(5000, seed=rng) for _ in range(replicates)))
    )
    data = eq.MatchingData.from_arrays(counts, COLUMNS, singles=singles)
    return eq.fit_each(eq.MatchingModel.linear(eq.TU, phi="distance + older"), data), truth


def narum(rng, replicates, markets=100):
    model, data, truth = demo.demand_example(rng, replicates * markets)
    return eq.fit_each(model, data, by=np.arange(replicates).repeat(markets)), truth


DESIGNS = {"ETU": etu, "TU with singles": tu_with_singles, "NARUM under GMM": narum}


def rates(name, replicates, seed=0):
    """By parameter. A fit that does not converge counts as a miss."""
    fits, truth = DESIGNS[name](np.random.default_rng(seed), replicates)
    covered = (fits.params - pd.Series(truth)).abs() <= 1.959964 * fits.se
    return covered.mul(fits.converged, axis=0).mean()


def main(replicates=1000):
    jax.config.update("jax_enable_x64", True)
    table = pd.concat({name: rates(name, replicates) for name in DESIGNS})
    print(f"Coverage of 95% intervals over {replicates} simulated replicates\n{table.to_string()}")
    return int(not table.between(0.93, 0.97).all())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

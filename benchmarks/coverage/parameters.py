"""The intervals of the parameters themselves."""

import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks import panels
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


def tu_with_singles(rng, replicates, estimator=None, size=5000):
    truth = {"phi:Intercept": -1.0, "phi:distance": -2.0, "phi:older": 0.5}
    phi = -1 - 2 * COLUMNS["distance"] + 0.5 * COLUMNS["older"]
    market = eq.match(eq.TU(phi), N, M, singles=True)
    counts, *singles = map(
        np.array, zip(*(market.sample(size, seed=rng) for _ in range(replicates)))
    )
    data = eq.MatchingData.from_arrays(counts, COLUMNS, singles=singles)
    model = eq.MatchingModel.linear(eq.TU, phi="distance + older")
    return eq.fit_each(model, data, estimator=estimator), truth


def minimum_distance(rng, replicates):
    """Logs of small counts are biased, so its sample is large: 400 or more in a cell."""
    return tu_with_singles(rng, replicates, eq.MinimumDistance(), 200_000)


def wages(rng, replicates, types=20, households=2_000_000):
    """Each cell's wage is observed with noise. Under TU, scales make the frontier an LTU."""
    truth = {"alpha:job": -0.5, "gamma:skill": 0.8, "gamma:skill:job": 1.0}
    truth |= {"scale:x": 0.4, "scale:y": 0.6, "transfer:level": 2.0, "transfer:sd": 0.1}
    skill, job = np.meshgrid(*[np.linspace(-1, 1, types)] * 2, indexing="ij")
    n, m = (own / own.sum() for own in rng.lognormal(0, 0.7, (2, types)))
    market = eq.match(eq.LTU(-0.5 * job / 0.4, (0.8 + job) * skill / 0.6, 0.4), n, m)
    counts = np.stack([market.sample(households, seed=rng) for _ in range(replicates)])
    paid = 2 + 0.6 * np.asarray(market.paid) + rng.normal(0, 0.1, counts.shape)
    columns = {"skill": skill, "job": job}
    data = eq.MatchingData.from_arrays(counts, columns, transfers=paid, transfer_is="paid")
    model = eq.MatchingModel.linear(
        eq.TU, alpha="job", gamma="skill + skill:job", scales=(0.5, 0.5)
    )
    return eq.fit_each(model, data), truth


def narum(rng, replicates, markets=100):
    model, data, truth = demo.demand_example(rng, replicates * markets)
    return eq.fit_each(model, data, by=np.arange(replicates).repeat(markets)), truth


def lotteries(rng, replicates, people=600):
    table = panels.lotteries(rng, replicates * people)
    table["market_ids"] = table["agent_ids"] // people
    data = eq.DemandData(None, eq.GaussHermite(15), choices=table, outside=False)
    return eq.fit_each(panels.LOTTERIES, data), panels.TRUTH


def of_parameters(fitted):
    """The design for a function that gives the replicates' fits, and the true parameters."""

    def covered(rng, replicates):
        fits, truth = fitted(rng, replicates)
        is_near = (fits.params - pd.Series(truth)).abs() <= 1.959964 * fits.se
        return is_near.mul(fits.converged, axis=0)

    return covered


_FITTED = {"ETU": etu, "TU with singles": tu_with_singles, "NARUM under GMM": narum}
_FITTED |= {"Minimum distance": minimum_distance, "Wages with scales": wages}
_FITTED |= {"Lotteries": lotteries}
DESIGNS = {name: of_parameters(fitted) for name, fitted in _FITTED.items()}

"""Percentile intervals from the bootstrap of simulated trade flows."""

import numpy as np
import pandas as pd

import eqsolve as eq

TRUTH = pd.Series({"phi:log_distance": -1.0, "phi:agreement": 0.5})


def gravity(rng, replicates, countries=30, draws=199):
    """The flows' variance rises with their mean to the power 1.5, so they are no Poisson counts."""
    places, sizes = rng.random((countries, 2)), rng.normal(0, 0.5, countries)
    distance = np.log(0.2 + np.hypot(*(places[:, None] - places).T))
    columns = {"log_distance": distance, "agreement": 1.0 * (rng.random(distance.shape) < 0.3)}
    means = np.exp(-distance + 0.5 * columns["agreement"] + sizes + sizes[:, None])
    shapes = 4 * np.sqrt(means / means.mean())
    model, covered = eq.MatchingModel.linear(eq.NTU, phi="log_distance + agreement"), []
    for seed in range(replicates):
        data = eq.MatchingData.from_arrays(means * rng.gamma(shapes) / shapes, columns)
        fit = eq.fit(model, data, estimator=eq.MLE(se="cells"))
        ends = fit.bootstrap(draws, seed=seed).conf_int()
        covered.append(TRUTH.between(ends["lower"], ends["upper"]))
    return pd.DataFrame(covered)


DESIGNS = {"Gravity bootstrap": gravity}

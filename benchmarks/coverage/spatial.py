"""A system of one's own: commuting in one city of 200 locations, whose wages are drawn anew."""

import jax.numpy as jnp
import pandas as pd

import eqsolve as eq
from benchmarks import spatial


def premium(wages, table):
    """The mean log wage of a job, less that of a location."""
    return jnp.average(wages, weights=table["jobs"]) - wages.mean()


def commuting(rng, replicates, locations=200):
    """The counterfactual is the change in the wage premium when travel takes a third less time."""
    city = spatial.city_of(rng, locations)
    faster = city.assign(pace=2.0)
    true = [spatial.TRUTH[name] for name in ("epsilon", "kappa")]
    jobs = {"jobs": city["jobs"].to_numpy()}
    before, after = (premium(spatial.FixedPoint(own)(*true), jobs) for own in (city, faster))

    def change(new):
        return premium(new["p"], new) - premium(new["baseline"]["p"], new["baseline"])

    rows = []
    for _ in range(replicates):
        fit = eq.fit(spatial.MODEL, eq.SystemData(spatial.observed(rng, city)))
        ends, truth = fit.conf_int(), pd.Series(spatial.TRUTH)
        row = (ends["lower"] <= truth) & (truth <= ends["upper"])
        found = fit.predict(faster, interval=0.95, statistic=change).iloc[0]
        row["change in the premium"] = found["lower"] <= after - before <= found["upper"]
        rows.append(row.astype(bool) & fit.converged)
    return pd.DataFrame(rows)


DESIGNS = {"Commuting": commuting}

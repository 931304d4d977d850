"""The collective household of docs/households.md, and scales of shocks by type."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import eqsolve as eq
from benchmarks.coverage.parameters import AGES, COLUMNS, M, N, of_parameters


def spending(theta, t, row):
    public = t * theta["his"] + (1 - t) * theta["hers"]
    income = row["wage_x"] + row["wage_y"]
    return [jnp.log(share * income / (1 + public)) for share in (t, 1 - t, public)]


def build(theta, cells):
    def utilities(t):
        his, hers, public = spending(theta, t, cells)
        love = theta["gap"] * jnp.abs(cells["wage_x"] - cells["wage_y"])
        return love + his + theta["his"] * public, love + hers + theta["hers"] * public

    return eq.ITU.from_utilities(utilities, bounds=(0, 1))


def outcomes(theta, couple):
    mean = spending(theta, couple.bargain, couple)[2]
    return norm.logpdf(couple["public"], mean, jnp.exp(theta["log_sd"]))


def collective(rng, replicates, size=2000):
    """Spending on the public good is seen for half of the couples."""
    truth = {"gap": -0.5, "hers": 1.0, "his": 0.4, "log_sd": -1.5}
    wages = dict(zip(("wage_x", "wage_y"), np.indices((4, 4)) + 1.0))
    market = eq.match(build(truth, wages), [1, 2, 3, 4], [4, 3, 2, 1])
    cells = pd.DataFrame({name: own.ravel() for name, own in wages.items()})
    cells["public"] = np.ravel(spending(truth, market.bargain, wages)[2])
    couples = cells.sample(
        replicates * size, replace=True, weights=np.ravel(market.mu), random_state=rng
    )
    is_seen = rng.random(len(couples)) < 0.5
    couples["public"] += np.where(is_seen, rng.normal(0, np.exp(-1.5), len(couples)), np.nan)
    couples["replicate"] = np.arange(replicates).repeat(size)
    data = eq.MatchingData.from_couples(couples, "wage_x", "wage_y", market="replicate")
    start = {"gap": 0.0, "hers": 0.5, "his": 0.5, "log_sd": 0.0}
    return eq.fit_each(eq.MatchingModel(build, start, outcomes=outcomes), data), truth


def scales_by_type(rng, replicates, size=20_000):
    truth = {"phi:Intercept": -1.0, "phi:distance": -2.0, "phi:older": 0.5}
    truth |= {"scale_x:his_age": 0.3, "scale_y:Intercept": -0.2, "scale_y:her_age": -0.3}
    phi = -1 - 2 * COLUMNS["distance"] + 0.5 * COLUMNS["older"]
    x, y = np.exp(0.3 * AGES)[:, None], np.exp(-0.2 - 0.3 * AGES)
    market = eq.match(eq.LTU(phi / x, 0.0, x / (x + y)), N, M, singles=True)
    counts, *singles = map(
        np.array, zip(*(market.sample(size, seed=rng) for _ in range(replicates)))
    )
    ages = dict(zip(("his_age", "her_age"), np.meshgrid(AGES, AGES, indexing="ij")))
    data = eq.MatchingData.from_arrays(counts, COLUMNS | ages, singles=singles)
    model = eq.MatchingModel.linear(
        eq.TU, phi="distance + older", scale_x="0 + his_age", scale_y="1 + her_age"
    )
    return eq.fit_each(model, data), truth


DESIGNS = {
    "Collective household": of_parameters(collective),
    "Scales by type": of_parameters(scales_by_type),
}

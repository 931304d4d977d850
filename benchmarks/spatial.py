"""A model of residence and commuting, beside SciPy with finite differences. Data are simulated.

A resident of i works in j with a probability in proportion to exp(ε pⱼ − κ tᵢⱼ), where pⱼ is the
log wage and tᵢⱼ the travel time. Wages clear the commuting flows, as in Ahlfeldt, Redding, Sturm
and Wolf (2015). Log wages are observed with noise.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize

import eqsolve as eq
from benchmarks.timing import Row, contest, measure, peak_megabytes

TRUTH = {"epsilon": 5.0, "kappa": 0.1, "level": 3.0}
START = {"epsilon": 3.0, "kappa": 0.05, "level": 0.0}


def kilometres(city, xp=jnp):
    return xp.hypot(city["x"][:, None] - city["x"], city["y"][:, None] - city["y"])


def instruments(city, xp=jnp):
    remoteness = xp.hypot(city["x"], city["y"]) / 10
    logs = [xp.log(city[name]) for name in ("jobs", "residents")]
    return xp.column_stack([xp.ones_like(remoteness), remoteness, *logs])


def build(theta, city):
    access = jnp.exp(-theta["kappa"] * city["pace"][:, None] * kilometres(city))

    def commuters(p):
        pull = jnp.exp(theta["epsilon"] * p)
        return pull * ((city["residents"] / (access @ pull)) @ access)

    return eq.System(commuters, city["jobs"], normalization=eq.Mean(0.0))


def moments(theta, city, p):
    return (city["log_wage"] - theta["level"] - p)[:, None] * instruments(city)


MODEL = eq.SystemModel(build, START, moments=moments)


class FixedPoint:
    """The log wages in NumPy, by Sinkhorn's iteration from the last solution."""

    def __init__(self, table):
        self.city = city = {name: table[name].to_numpy() for name in table}
        self.minutes = city["pace"][:, None] * kilometres(city, np)
        self.pull = np.ones(len(table))

    def __call__(self, epsilon, kappa):
        access, jobs, pull = np.exp(-kappa * self.minutes), self.city["jobs"], self.pull
        for _ in range(100_000):
            last, pull = pull, jobs / ((self.city["residents"] / (access @ pull)) @ access)
            if np.abs(pull / last - 1).max() < 1e-13:
                break
        self.pull = pull
        return (np.log(pull) - np.log(pull).mean()) / epsilon


def city_of(rng, locations):
    """A city 30 km wide whose jobs are central, with its true log wages. Pace is minutes a km."""
    x, y = rng.uniform(-15, 15, (2, locations))
    residents, jobs = rng.lognormal(0, 0.5, (2, locations)) * np.exp([0 * x, -np.hypot(x, y) / 6])
    table = pd.DataFrame({"good": np.arange(locations), "x": x, "y": y, "pace": 3.0})
    table = table.assign(residents=residents / residents.mean(), jobs=jobs / jobs.mean())
    p = FixedPoint(table)(TRUTH["epsilon"], TRUTH["kappa"])
    return table.assign(log_wage=TRUTH["level"] + p)


def observed(rng, table):
    return table.assign(log_wage=table["log_wage"] + rng.normal(0, 0.05, len(table)))


def by_scipy(table, differences="2-point", tol=1e-10):
    """Two-step GMM by Levenberg and Marquardt's method. Gives the estimates and their errors."""
    wages = FixedPoint(table)
    z = instruments(wages.city, np)

    def terms(theta):
        return (wages.city["log_wage"] - theta[2] - wages(*theta[:2]))[:, None] * z

    def spread(theta):
        return len(z) * np.cov(terms(theta).T, bias=True)

    def step(theta, root):
        options = {"xtol": tol, "ftol": tol, "gtol": tol, "x_scale": "jac", "method": "lm"}
        return scipy.optimize.least_squares(
            lambda theta: root @ terms(theta).sum(0), theta, differences, **options
        )

    first = step(list(START.values()), np.eye(z.shape[1]))
    root = np.linalg.inv(np.linalg.cholesky(spread(first.x)))
    second = step(first.x, root)
    influence = np.linalg.pinv(second.jac) @ root
    return second.x, np.sqrt(np.diag(influence @ spread(second.x) @ influence.T))


def fit(locations=300):
    rng = np.random.default_rng(0)
    table = observed(rng, city_of(rng, locations))
    data, (params, se) = eq.SystemData(table), by_scipy(table, "3-point", 1e-14)

    def ours():
        found = eq.fit(MODEL, data)
        return found.params.to_numpy(), found.se.to_numpy()

    def error(found):
        """In standard errors."""
        return np.abs((np.array(found) - [params, se]) / se).max()

    peer = "SciPy, finite differences", lambda: by_scipy(table), error
    work = f"Commuting by GMM, {locations} locations"
    return [contest(work, ("eqsolve", ours, error), [peer], 1e-4, 30)]


def large(locations=2000):
    rng = np.random.default_rng(0)
    data = eq.SystemData(observed(rng, city_of(rng, locations)))

    def error(found):
        assert found.converged and (abs(found.params - pd.Series(TRUTH)) < 4 * found.se).all()
        return np.abs(found.params / pd.Series(TRUTH) - 1).max()

    timing = measure("eqsolve", lambda: eq.fit(MODEL, data), error, patience=120)
    return [Row(f"Commuting by GMM, {locations:,} locations", timing, megabytes=peak_megabytes())]

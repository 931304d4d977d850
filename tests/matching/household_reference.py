"""Matching with scales by type, with a frontier from utilities, or with outcomes, in plain NumPy.

A model is a function of θ that gives `log_mass(a, b)`. Nothing here uses the library or JAX.
"""

import numpy as np
import pandas as pd
from scipy import optimize


def table_of(counts, singles, **columns):
    """Shuffled, with an odd index, and with blank covariates for the singles."""
    rows, width = counts.shape
    columns |= dict(zip("xy", np.indices(counts.shape))) | {"count": counts}
    parts = [
        pd.DataFrame({k: np.broadcast_to(v, counts.shape).ravel() for k, v in columns.items()})
    ]
    if len(singles):
        parts.append(pd.DataFrame({"x": range(rows), "count": singles[:rows]}))
        parts.append(pd.DataFrame({"y": range(width), "count": singles[rows:]}))
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0).rename("r{}".format)


def equilibrium(log_mass, n, m, singles):
    """The effects a, as a column, and b. Without singles, the sides' means are equal."""

    def gaps(effects):
        a, b = effects[: len(n), None], effects[len(n) :]
        mass = np.exp(log_mass(a, b))
        totals = np.append(mass.sum(1), mass.sum(0)) + singles * np.exp(effects)
        return np.log(totals / np.append(n, m)) + (not singles) * signs * (signs @ effects)

    signs = np.append(np.full(len(n), -1 / len(n)), np.full(len(m), 1 / len(m)))
    found = optimize.root(gaps, np.log(np.append(n, m) / 3), tol=1e-13)
    assert np.abs(found.fun).max() < 1e-11
    return found.x[: len(n), None], found.x[len(n) :]


def match_likelihood(log_mass, a, b, counts, singles=()):
    logs = np.concatenate([log_mass(a, b).ravel(), a.ravel(), b])[: counts.size + len(singles)]
    return np.append(counts, singles) @ (logs - np.log(np.exp(logs).sum()))


def derivative(function, at, directions, step=1e-3):
    """Central differences along each direction."""
    return np.array(
        [(function(at + step * own) - function(at - step * own)) / (2 * step) for own in directions]
    )


def influence(likelihood, theta, weights):
    """The Newton step that is left, and the derivative of the estimate in each of the weights."""

    def gradient(at, weights=weights):
        return derivative(lambda moved: likelihood(moved, weights), at, np.eye(len(at)))

    inverse = np.linalg.inv(-derivative(gradient, theta, np.eye(len(theta))))
    scores = derivative(lambda own: gradient(theta, own), weights, np.eye(len(weights)), 0.05)
    return inverse @ gradient(theta), scores @ inverse

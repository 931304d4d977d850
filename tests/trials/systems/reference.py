"""Commuting along a line, and its estimators, in NumPy and SciPy alone.

θ is (decay, level, slope), and under a likelihood also log_sd. A resident at x works at x' with
odds exp(p − decay·|x − x'|). The outcome is level + slope·p, with noise.
"""

import numpy as np
import scipy.optimize


def log_prices(table, decay, kind):
    """By Sinkhorn's iteration. Staying at home has odds of one if the `kind` is "outside"."""
    market = table["market"].factorize()[0]
    slot = table.groupby("market").cumcount().to_numpy()
    x, residents, jobs = np.zeros((3, market.max() + 1, slot.max() + 1))
    x[market, slot], residents[market, slot], jobs[market, slot] = (
        table[name] for name in ("x", "residents", "jobs")
    )
    access, odds = np.exp(-decay * np.abs(x[:, None] - x[..., None])), jobs
    for _ in range(10_000):
        total = np.einsum("tij,tj->ti", access, odds) + (kind == "outside")
        last, odds = odds, jobs / np.einsum("ti,tij->tj", residents / total, access)
        if np.abs(odds - last).max() < 1e-15 * odds.max():
            break
    p = np.log(odds[market, slot])
    if kind == "mean":
        return p - (np.bincount(market, p) / np.bincount(market))[market]
    return p if kind == "outside" else p - np.log(odds[market, 0])


def differences(function, point, step=1e-4):
    """The Jacobian, of fourth order, with the inputs along the last axis."""

    def slope(h):
        near, far = (function(point + k * h) - function(point - k * h) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([slope(h) for h in step * np.eye(len(point))], -1)


def variance_of_total(terms, clusters):
    if clusters is None:
        return terms.T @ terms
    names = np.unique(clusters)
    totals = np.array([terms[clusters == name].sum(0) for name in names])
    return totals.T @ totals * len(names) / (len(names) - 1)


def least_squares(residuals, start):
    def jacobian(point):
        return differences(residuals, point)

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(residuals, start, jacobian, method="lm", **tight)


def by_moments(terms, start, steps, clusters):
    """The estimate, its covariance, the objective and the moments. `terms(θ)` is by good."""

    def spread(theta):
        return variance_of_total(terms(theta) - terms(theta).mean(0), clusters)

    rows, count = terms(start).shape
    root = np.eye(count) / np.sqrt(rows)
    found = least_squares(lambda theta: root @ terms(theta).sum(0), start)
    if steps == 2:
        root = np.linalg.inv(np.linalg.cholesky(spread(found.x)))
        found = least_squares(lambda theta: root @ terms(theta).sum(0), found.x)
    influence = np.linalg.pinv(found.jac) @ root
    moments = {
        "values": terms(found.x).mean(0),
        "jacobian": np.linalg.solve(root, found.jac) / rows,
        "weights": rows * root.T @ root,
        "covariance": spread(found.x) / rows,
        "sensitivity": -rows * influence,
    }
    return found.x, influence @ spread(found.x) @ influence.T, 2 * found.cost, moments


def by_likelihood(errors, start, se, clusters):
    """The first three of those for normal `errors(θ)`, whose log deviation is estimated too."""

    def terms(theta):
        z = errors(theta[:-1]) / np.exp(theta[-1])
        return -(z**2) / 2 - theta[-1] - np.log(2 * np.pi) / 2

    found = least_squares(errors, start)
    theta = np.append(found.x, np.log(np.mean(found.fun**2)) / 2)
    hessian = differences(lambda at: differences(terms, at, 1e-3).sum(0), theta, 1e-3)
    cov = np.linalg.inv(-hessian)
    if se != "model":
        cov = cov @ variance_of_total(differences(terms, theta), clusters) @ cov
    return theta, cov, -terms(theta).mean()

"""Matching models that no package has, with a gradient, beside the same by hand in SciPy.

The markets are simulated. The gradient is that of a weighted sum of the masses in one parameter.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

import eqsolve as eq
from benchmarks.equilibria import ACCURACY, SOLVER, etu_markets, margin_error
from benchmarks.floors import floor
from benchmarks.timing import contest

THETA = 0.6


def blended(alpha, gamma, theta):
    def distance(u, v):
        return (1 - theta) * (u + v) / 2 + theta * (jnp.logaddexp(u, v) - jnp.log(2))

    return eq.ITU(distance, alpha, gamma)


def taxed(alpha, gamma, top):
    """Wages are taxed at 30% from 0, and at the `top` rate from 1."""
    brackets = zip((0.0, 0.0, top - 0.3), (0.0, 0.3, top))
    return eq.intersection(*(eq.LTU(alpha + off, gamma, 1 / (2 - rate)) for off, rate in brackets))


# By hand, from s = a + alpha and t = b + gamma: the log masses, and with `slopes` also their
# derivatives in s and in θ.


def _tau_by_hand(s, t, slopes):
    odds = np.exp((s - t) / THETA)
    logs = np.log((1 + odds) / 2)
    if not slopes:
        return s - THETA * logs
    return s - THETA * logs, 1 / (1 + odds), (s - t) / THETA * odds / (1 + odds) - logs


def _blended_by_hand(s, t, slopes):
    odds, mean = np.exp(s - t), (s + t) / 2
    gap = s - np.log((1 + odds) / 2) - mean
    if not slopes:
        return mean + THETA * gap
    return mean + THETA * gap, (1 - THETA) / 2 + THETA / (1 + odds), gap


def _taxed_by_hand(s, t, slopes):
    gap, weights = s - t, 1 / (2 - np.array([0, 0.3, THETA]))
    low, top = np.minimum(gap * weights[0], gap * weights[1]), (gap + THETA - 0.3) * weights[2]
    if not slopes:
        return t + np.minimum(low, top)
    by_s = np.where(top < low, weights[2], np.where(gap < 0, weights[1], weights[0]))
    return t + np.minimum(low, top), by_s, (top < low) * weights[2] * (1 + top)


MODELS = {
    "ETU with tau": (eq.ETU, _tau_by_hand),
    "A user's frontier": (blended, _blended_by_hand),
    "A progressive tax": (taxed, _taxed_by_hand),
}


def by_scipy(cells, market, weights, method, tol):
    """The masses, and the gradient by the adjoint method."""
    (alpha, gamma, n, m), size = market, len(market[2])
    targets = np.append(n, m)

    def totals(values):
        return np.concatenate([values.sum(1), values.sum(0)])

    def at(z, slopes):
        return cells(z[:size, None] + alpha, z[size:] + gamma, slopes)

    def residual(z):
        logs = np.log(totals(np.exp(at(z, False))) / targets)
        logs[-1] = z[size:].sum() - z[:size].sum()
        return logs

    def linearized(z):
        log_mass, share, by_theta = at(z, True)
        mu = np.exp(log_mass)
        by_a = mu * share
        by_b = mu - by_a
        matrix = np.diag(np.concatenate([by_a.sum(1), by_b.sum(0)]))
        matrix[:size, size:], matrix[size:, :size] = by_b, by_a.T
        matrix /= totals(mu)[:, None]
        matrix[-1] = np.repeat([-1, 1], size)
        return matrix, mu, by_a, by_b, mu * by_theta

    start = np.log(targets / size)
    z = optimize.root(residual, start, jac=lambda z: linearized(z)[0], method=method, tol=tol).x
    matrix, mu, by_a, by_b, by_theta = linearized(z)
    by_z = np.concatenate([(weights * by_a).sum(1), (weights * by_b).sum(0)])
    adjoint = linalg.solve(matrix.T, by_z, check_finite=False)
    return mu, np.vdot(weights, by_theta) - adjoint[:-1] @ (totals(by_theta) / targets)[:-1]


def with_gradient(name, weights):
    def one(theta, alpha, gamma, n, m):
        found = eq.match(MODELS[name][0](alpha, gamma, theta), n, m, solver=SOLVER)
        return jnp.vdot(weights, found.mu), (found.mu, found.steps)

    return eq.map_markets(jax.grad(one, has_aux=True), in_axes=(None, 0, 0, 0, 0))


def frontier(name, seed=7):
    markets, weights = etu_markets(1000, seed), np.random.default_rng(seed).normal(size=(30, 30))
    solve, own = with_gradient(name, weights), list(map(jnp.asarray, markets))

    def ours():
        gradient, (mu, _) = solve(THETA, *own)
        return mu, gradient

    def theirs(method, tol):
        found = [by_scipy(MODELS[name][1], own, weights, method, tol) for own in zip(*markets)]
        return tuple(map(np.array, zip(*found)))

    def reference(market):
        """Each of SciPy's methods fails on a few markets."""
        for method in "hybr", "lm":
            mu, gradient = by_scipy(MODELS[name][1], market, weights, method, 1e-13)
            if margin_error(*market[2:])(mu) < 1e-11:
                return gradient
        raise AssertionError("SciPy gives no reference for one of the markets.")

    exact = np.array([reference(market) for market in zip(*markets)])

    def error(found):
        """Gradients must agree to a hundred times the margins' tolerance."""
        gap = np.abs(found[1] - exact).max() / np.abs(exact).max()
        return max(margin_error(*markets[2:])(found[0]), gap / 100)

    peers = [
        (f"SciPy root ({method}, tol={tol:g})", functools.partial(theirs, method, tol), error)
        for method, tol in (("hybr", 1e-11), ("hybr", 1e-12), ("hybr", 1e-13), ("lm", 1e-7))
    ]
    work = f"{name}, 1,000 markets of 30×30, with its gradient"
    row = contest(work, ("eqsolve", ours, error), peers, ACCURACY, 10)
    passes = 1 + float(np.mean(solve(THETA, *own)[1][1]))

    def masses(cells):
        return jnp.exp(MODELS[name][0](cells, 0.0, THETA).log_mass(0 * cells, 0 * cells))

    row.floor = floor(markets[0].shape, 10 * passes, passes, masses)
    return [row]

"""Check in NumPy that `Auto` solves markets built from known solutions or skewed margins.

Run `python -m benchmarks.stress [markets]`. All the markets are simulated.
"""

import itertools
import sys
import time

import jax
import numpy as np
from scipy import special

import eqsolve as eq

SHAPES = [(2, 2), (2, 7), (5, 3), (10, 10), (30, 20), (13, 60), (200, 200)]
SCALES = {"ETU": (0.5, 3, 6, 10), "TU": (1, 10, 30, 60), "mixed logit": (0.5, 3, 6, 10)}
SCALES |= {"ETU, skewed": (0.5, 1, 3, 6), "TU, skewed": (1, 10, 30, 60)}
TOLERANCE = 1.01e-10  # the solver's 1e-10, and room for NumPy's own rounding


def etu_mass(a, b, alpha, gamma):
    return 2 * np.exp(-np.logaddexp(-a[..., None] - alpha, -b[..., None, :] - gamma))


def tu_mass(a, b, phi):
    return np.exp((phi + a[..., None] + b[..., None, :]) / 2)


def logit_shares(delta, mu):
    return special.softmax(delta[..., None, :] + mu, axis=-1).mean(-2)


def etu_markets(rng, scales, shape):
    sd = scales[:, None]
    a, b = (rng.normal(size=(len(sd), size)) * rng.choice([1, 3], (len(sd), 1)) for size in shape)
    alpha, gamma = sd[..., None] * rng.normal(size=(2, len(sd), *shape))
    mu = etu_mass(a, b, alpha, gamma)
    return alpha, gamma, mu.sum(2), mu.sum(1), (b.mean(1) - a.mean(1)) / 2


def tu_markets(rng, scales, shape):
    phi = scales[:, None, None] * rng.normal(size=(len(scales), *shape))
    a, b = (rng.normal(size=(len(scales), size)) for size in shape)
    # Half the markets get margins of one order of magnitude, and so strong sorting. The others
    # keep margins that differ by up to a hundred orders of magnitude.
    tame = rng.random((len(scales), 1)) < 0.5
    a = a - tame * phi.max(2)
    b = b - tame * (phi + a[..., None]).max(1)
    mu = tu_mass(a, b, phi)
    return phi, mu.sum(2), mu.sum(1)


def skewed_margins(rng, count, shape):
    """Lognormal, with a log deviation of 0.7 or 2."""
    sd = rng.choice([0.7, 2], (count, 1))
    masses = (np.exp(sd * rng.normal(size=(count, size))) for size in shape)
    return [own / own.sum(1, keepdims=True) for own in masses]


def logit_markets(rng, scales, shape):
    mu = scales[:, None, None] * rng.normal(size=(len(scales), 50, shape[1]))
    delta = rng.normal(size=(len(scales), shape[1])) * rng.choice([1, 3], (len(scales), 1))
    return mu, logit_shares(delta, mu)


@eq.map_markets
def solve_etu(alpha, gamma, n, m, level):
    return eq.match(eq.ETU(alpha, gamma), n, m, normalization=eq.Balanced(level))


@eq.map_markets
def solve_tu(phi, n, m):
    return eq.match(eq.TU(phi), n, m)


@eq.map_markets
def solve_logit(mu, shares):
    return eq.invert(eq.MixedLogit(mu), shares)


def relative_error(found, wanted):
    return np.abs(found / wanted - 1).max(-1)


def margin_error(mu, n, m):
    return np.maximum(relative_error(mu.sum(2), n), relative_error(mu.sum(1), m))


def run(family, shape, count, seed):
    """The NumPy error and the steps of each of `count` markets."""
    rng = np.random.default_rng([seed, *shape])
    scales = np.resize(np.array(SCALES[family], float), count)
    if family.startswith("ETU"):
        alpha, gamma, n, m, level = etu_markets(rng, scales, shape)
        if family.endswith("skewed"):
            (n, m), level = skewed_margins(rng, count, shape), 0 * level
        found = solve_etu(alpha, gamma, n, m, level)
        a, b = np.asarray(found.a), np.asarray(found.b)
        gap = np.abs((b.mean(1) - a.mean(1)) / 2 - level) / np.maximum(np.abs(level), 1)
        error = np.maximum(margin_error(etu_mass(a, b, alpha, gamma), n, m), gap)
    elif family.startswith("TU"):
        phi, n, m = tu_markets(rng, scales, shape)
        if family.endswith("skewed"):
            n, m = skewed_margins(rng, count, shape)
        found = solve_tu(phi, n, m)
        error = margin_error(tu_mass(np.asarray(found.a), np.asarray(found.b), phi), n, m)
    else:
        mu, shares = logit_markets(rng, scales, shape)
        found = solve_logit(mu, shares)
        error = relative_error(logit_shares(np.asarray(found.delta), mu), shares)
    return error, np.asarray(found.steps)


def main(total=16_695, seed=0):
    jax.config.update("jax_enable_x64", True)
    grid = list(itertools.product(SCALES, SHAPES))
    count, failures = -(-total // len(grid)), 0
    print(
        f"{'model':12} {'types':>10} {'solved':>11} {'median steps':>13} {'most':>6} {'seconds':>8}"
    )
    for family, shape in grid:
        start = time.perf_counter()
        error, steps = run(family, shape, count, seed)
        solved = int(np.sum(error <= TOLERANCE))
        failures += count - solved
        print(
            f"{family:12} {shape!s:>10} {solved:5}/{count:<5} {np.median(steps):13.0f} "
            f"{steps.max():6} {time.perf_counter() - start:8.1f}",
            flush=True,
        )
    print(f"{count * len(grid) - failures} of {count * len(grid)} markets solved")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

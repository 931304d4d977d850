"""Simulated matching equilibria with skewed margins, beside POT, OTT-JAX and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import eqsolve as eq
from benchmarks.floors import floor
from benchmarks.timing import Row, contest, measure, peak_megabytes

TOL = 1e-9  # the largest relative error in any margin
ACCURACY = 1.05 * TOL
SOLVER = eq.Auto(tol=TOL)
# The peers stop on the 2-norm of absolute errors. A looser threshold counts if it is accurate.
LOOSENINGS = (1, 10)


def skewed(rng, markets, types):
    """Both sides' masses, lognormal and summing to one."""
    masses = rng.lognormal(0, 0.7, (2, markets, types))
    return masses / masses.sum(2, keepdims=True)


def margin_error(n, m):
    def error(mu):
        mu = np.asarray(mu)
        return max(np.abs(mu.sum(-1) / n - 1).max(), np.abs(mu.sum(-2) / m - 1).max())

    return error


def sorting_markets(markets, types, strength, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, markets, types, 2))
    return -strength * ((x[:, :, None] - y[:, None]) ** 2).sum(-1), *skewed(rng, markets, types)


def step_limit(phi):
    """For the peers, which would otherwise spend minutes on the hardest markets of a batch."""
    return 10**5 if len(phi) == 1 else 10**4


def pot(phi, n, m):
    import ot

    costs, options = -phi, {"numItermax": step_limit(phi), "warn": False}

    def solve(loosening):
        return [
            ot.sinkhorn(*own, 2.0, stopThr=loosening * TOL * own[1].min(), **options)
            for own in zip(n, m, costs)
        ]

    return [
        (f"POT (threshold × {k})", functools.partial(solve, k), margin_error(n, m))
        for k in LOOSENINGS
    ]


def ott(phi, n, m, batches=(None, 50)):
    from ott.geometry import geometry
    from ott.solvers import linear

    def solve(threshold, market):
        geom = geometry.Geometry(cost_matrix=market[0], epsilon=2.0)
        options = {"threshold": threshold, "norm_error": 2, "max_iterations": step_limit(phi)}
        return linear.solve(geom, *market[1:], lse_mode=False, **options).matrix

    markets, least = tuple(map(jnp.asarray, (-phi, n, m))), TOL * m.min()
    if len(phi) == 1:
        markets = tuple(own[0] for own in markets)
        calls = {f"threshold × {k}": functools.partial(solve, k * least) for k in LOOSENINGS}
    else:
        one = functools.partial(solve, 5 * least)
        calls = {
            f"{size or 1} at a time": functools.partial(jax.lax.map, one, batch_size=size)
            for size in batches
        }
    programs = {name: jax.jit(call).lower(markets).compile() for name, call in calls.items()}
    return [
        (f"OTT-JAX ({name})", functools.partial(program, markets), margin_error(n, m))
        for name, program in programs.items()
    ]


def _tu(phi, n, m):
    return eq.match(eq.TU(phi), n, m, solver=SOLVER)


def _in_brief(found):
    return found.mu, found.steps


def _row(work, solve, margins, peers, target):
    """And the steps that a market took, on average."""
    ours = "eqsolve", lambda: solve()[0], margin_error(*margins)
    return contest(work, ours, peers, ACCURACY, target), float(np.mean(solve()[1]))


def _with_ratio_to_pot(row):
    """The aims are multiples of POT's speed, and OTT-JAX's time is shown beside it."""
    tried = [row.peer, *row.others]
    of_pot = [own for own in tried if own.name.startswith("POT")]
    accurate = [own for own in of_pot if own.error <= ACCURACY] or of_pot
    row.peer = min(accurate, key=lambda own: own.best)
    row.others = [own for own in tried if own is not row.peer]
    return row


def tu_large(strength, target, seed=7):
    markets = sorting_markets(1, 1000, strength, seed)
    own = [jnp.asarray(part[0]) for part in markets]
    work, peers = f"TU 1000×1000, s = {strength}", pot(*markets) + ott(*markets)
    row, steps = _row(work, lambda: _in_brief(_tu(*own)), markets[1:], peers, target)
    row.floor = floor(markets[0].shape, 2 * steps)
    return [_with_ratio_to_pot(row)]


def tu_many(strength, target, seed=7):
    markets = sorting_markets(1000, 30, strength, seed)
    solve, own = eq.map_markets(lambda *own: _in_brief(_tu(*own))), list(map(jnp.asarray, markets))
    work, peers = f"TU, 1,000 markets of 30×30, s = {strength}", pot(*markets) + ott(*markets)
    row, steps = _row(work, lambda: solve(*own), markets[1:], peers, target)
    row.floor = floor(markets[0].shape, 20 * steps)
    return [_with_ratio_to_pot(row)]


def scipy_etu(alpha, gamma, n, m, method, tol):
    """Log margins, with the normalization in place of the one that is redundant."""
    size, targets = len(alpha), np.append(n, m)
    left, right = np.exp(-alpha) / 2, np.exp(-gamma) / 2

    def parts(z):
        u, v = left * np.exp(-z[:size, None]), right * np.exp(-z[size:])
        return u, v, 1 / (u + v)

    def residual(z):
        mu = parts(z)[2]
        logs = np.log(np.concatenate([mu.sum(1), mu.sum(0)]) / targets)
        logs[-1] = z[size:].sum() - z[:size].sum()
        return logs

    def jacobian(z):
        u, v, mu = parts(z)
        by_a, by_b = mu * mu * u, mu * mu * v
        matrix = np.diag(np.concatenate([by_a.sum(1), by_b.sum(0)]))
        matrix[:size, size:], matrix[size:, :size] = by_b, by_a.T
        matrix /= np.concatenate([mu.sum(1), mu.sum(0)])[:, None]
        matrix[-1] = np.repeat([-1, 1], size)
        return matrix

    start = np.log(targets / size)
    return parts(optimize.root(residual, start, jac=jacobian, method=method, tol=tol).x)[2]


def etu_markets(markets, seed):
    rng = np.random.default_rng(seed)
    return *rng.normal(size=(2, markets, 30, 30)), *skewed(rng, markets, 30)


def etu_many(seed=7):
    markets = etu_markets(1000, seed)
    own, error = list(map(jnp.asarray, markets)), margin_error(*markets[2:])
    solve = eq.map_markets(
        lambda alpha, gamma, n, m: _in_brief(eq.match(eq.ETU(alpha, gamma), n, m, solver=SOLVER))
    )

    def loop(method, tol):
        return [scipy_etu(*market, method, tol) for market in zip(*markets)]

    peers = [
        (f"SciPy root ({method}, tol={tol:g})", functools.partial(loop, method, tol), error)
        for method, tol in (("hybr", 1e-11), ("hybr", 1e-12), ("hybr", 1e-13), ("lm", 1e-6))
    ]
    row, steps = _row("ETU, 1,000 markets of 30×30", lambda: solve(*own), markets[2:], peers, 60)
    row.floor = floor(markets[0].shape, 10 * steps, steps, lambda x: 1 / (9 + x))
    return [row]


def papers_algorithms():
    (alpha,), (gamma,), (n,), (m,) = etu_markets(1, 0)
    rows, error = [], margin_error(n, m)
    markets = {
        "TU 30×30, one price pinned": (eq.TU(alpha + gamma), eq.Pin(30, 0.0)),
        "ETU 30×30, balanced": (eq.ETU(alpha, gamma), eq.Balanced()),
    }
    for work, (function, normalization) in markets.items():
        solvers = {"Auto": eq.Auto(), "Newton": eq.Newton(), "GaussSeidel": eq.GaussSeidel()}
        solvers |= {"Jacobi": eq.Jacobi(), "Dichotomy(Newton)": eq.Dichotomy(eq.Newton())}
        solve = functools.partial(eq.match, function, n, m, normalization=normalization)
        timings = {
            name: measure(
                name, lambda solver=solver, solve=solve: solve(solver=solver).mu, error, 1.0
            )
            for name, solver in solvers.items()
        }
        ours, paper = timings.pop("Auto"), timings.pop("Jacobi")
        rows.append(Row(work, ours, paper, None, list(timings.values()), peak_megabytes()))
    return rows

"""Simulated matching equilibria and their gradients, beside POT, OTT-JAX and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import eqsolve as eq
from benchmarks.timing import Row, contest, in_turns, measure, peak_megabytes

TOL = 1e-10  # eqsolve's default: the largest relative error in any margin
ACCURACY = 1.05 * TOL
# The peers stop on the 2-norm of absolute errors. A looser threshold counts if it is accurate.
LOOSENINGS = (1, 10)


def margin_error(mu):
    """For uniform margins that sum to one."""
    mu = np.asarray(mu)
    return max(np.abs(mu.sum(axis) * mu.shape[-3 - axis] - 1).max() for axis in (-1, -2))


def sorting_surplus(markets, types, strength):
    x, y = np.random.default_rng(0).normal(size=(2, markets, types, 2))
    return -strength * ((x[:, :, None] - y[:, None]) ** 2).sum(-1)


def step_limit(phi):
    """For the peers, which would otherwise spend minutes on the hardest markets of a batch."""
    return 10**5 if len(phi) == 1 else 10**4


def pot(phi):
    import ot

    n = np.full(phi.shape[-1], 1 / phi.shape[-1])
    cost, limit = -phi, step_limit(phi)

    def solve(threshold):
        return [
            ot.sinkhorn(n, n, c, 2.0, stopThr=threshold, numItermax=limit, warn=False) for c in cost
        ]

    return [
        (
            f"POT (stopThr={k * TOL * n[0]:.0e})",
            functools.partial(solve, k * TOL * n[0]),
            margin_error,
        )
        for k in LOOSENINGS
    ]


def ott(phi):
    from ott.geometry import geometry
    from ott.solvers import linear

    def solve(threshold, cost):
        geom = geometry.Geometry(cost_matrix=cost, epsilon=2.0)
        options = {"threshold": threshold, "norm_error": 2, "max_iterations": step_limit(phi)}
        return linear.solve(geom, lse_mode=False, **options).matrix

    cost, threshold = jnp.asarray(-phi), TOL / phi.shape[-1]
    if len(phi) == 1:
        calls = {
            f"threshold={k * threshold:.0e}": jax.jit(lambda c, k=k: solve(k * threshold, c[0]))
            for k in LOOSENINGS
        }
    else:
        one = functools.partial(solve, threshold)
        calls = {
            f"{size or 1} at a time": jax.jit(functools.partial(jax.lax.map, one, batch_size=size))
            for size in (None, 50)
        }
    return [
        (f"OTT-JAX ({name})", functools.partial(call.lower(cost).compile(), cost), margin_error)
        for name, call in calls.items()
    ]


def tu_large(strength, target):
    phi = sorting_surplus(1, 1000, strength)
    surplus, n = jnp.asarray(phi[0]), jnp.full(1000, 1e-3)
    ours = "eqsolve", lambda: eq.match(eq.TU(surplus), n, n).mu, margin_error
    return [contest(f"TU 1000×1000, s = {strength}", ours, pot(phi) + ott(phi), ACCURACY, target)]


def tu_many(strength, target):
    phi = sorting_surplus(1000, 30, strength)
    surplus, n = jnp.asarray(phi), np.full(30, 1 / 30)
    solve = eq.map_markets(lambda phi: eq.match(eq.TU(phi), n, n).mu)
    ours, work = ("eqsolve", lambda: solve(surplus), margin_error), "TU, 1,000 markets of 30×30"
    return [contest(f"{work}, s = {strength}", ours, pot(phi) + ott(phi), ACCURACY, target)]


def scipy_etu(alpha, gamma, method, tol):
    """Log margins, with the normalization in place of the one that is redundant."""
    size = len(alpha)
    left, right = np.exp(-alpha) / 2, np.exp(-gamma) / 2

    def parts(z):
        u, v = left * np.exp(-z[:size, None]), right * np.exp(-z[size:])
        return u, v, 1 / (u + v)

    def residual(z):
        mu = parts(z)[2]
        logs = np.log(np.concatenate([mu.sum(1), mu.sum(0)]) * size)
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

    start = np.full(2 * size, -2 * np.log(size))
    return parts(optimize.root(residual, start, jac=jacobian, method=method, tol=tol).x)[2]


def etu_many():
    alpha, gamma = np.random.default_rng(0).normal(size=(2, 1000, 30, 30))
    n, utilities = np.full(30, 1 / 30), (jnp.asarray(alpha), jnp.asarray(gamma))
    solve = eq.map_markets(lambda alpha, gamma: eq.match(eq.ETU(alpha, gamma), n, n).mu)

    def loop(method, tol):
        return [scipy_etu(*market, method, tol) for market in zip(alpha, gamma)]

    peers = [
        (f"SciPy root ({method}, tol={tol:g})", functools.partial(loop, method, tol), margin_error)
        for method, tol in (("hybr", 1e-12), ("hybr", 1e-13), ("lm", 1e-6), ("lm", 1e-7))
    ]
    ours = "eqsolve", lambda: solve(*utilities), margin_error
    return [contest("ETU, 1,000 markets of 30×30", ours, peers, ACCURACY, 30)]


def bilinear_likelihood(shape, markets, solve):
    """An ETU likelihood whose alpha is bilinear in `shape` traits, and a θ to evaluate it at."""
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.normal(size=(markets, 30, traits))) for traits in shape)
    gamma = jnp.asarray(rng.normal(size=(markets, 30, 30)))
    counts = jnp.asarray(rng.poisson(20, (markets, 30, 30)), float)

    def one(theta, x, y, gamma, counts):
        return solve(x @ theta @ y.T, gamma, counts)

    mapped = eq.map_markets(one, in_axes=(None, 0, 0, 0, 0))
    theta = jnp.asarray(rng.normal(size=shape) / np.sqrt(np.prod(shape)))
    return (lambda theta, *data: mapped(theta, *data).sum() / data[-1].sum()), (
        theta,
        x,
        y,
        gamma,
        counts,
    )


def implicit(alpha, gamma, counts):
    return eq.match(eq.ETU(alpha, gamma), counts.sum(1), counts.sum(0)).log_likelihood(counts)


def unrolled(alpha, gamma, counts, sweeps=40):
    """The same likelihood from a fixed number of sweeps, for JAX to differentiate through."""
    left, right = jnp.exp(-alpha) / 2, jnp.exp(-gamma) / 2

    def mass(u, v):
        return 1 / (left * u[:, None] + right * v)

    def sweep(factors, _):
        u, v = factors
        u = u * mass(u, v).sum(1) / counts.sum(1)
        v = v * mass(u, v).sum(0) / counts.sum(0)
        balance = jnp.exp((jnp.log(v).mean() - jnp.log(u).mean()) / 2)
        return (u * balance, v / balance), None

    mu = mass(*jax.lax.scan(sweep, (jnp.ones(30), jnp.ones(30)), length=sweeps)[0])
    return jnp.sum(counts * jnp.log(mu / mu.sum()))


def directional_error(value, arguments):
    """A gradient's relative error along one direction, against a central difference."""
    theta, *data = arguments
    direction = np.random.default_rng(1).normal(size=theta.shape) / np.sqrt(theta.size)
    up, down = (value(theta + step * direction, *data) for step in (1e-4, -1e-4))
    return lambda gradient: abs(np.sum(gradient * direction) / ((up - down) / 2e-4) - 1)


def gradient_cost(shape):
    likelihood, arguments = bilinear_likelihood(shape, 1000, implicit)
    value, both = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood))
    alone, ours = in_turns(
        ("the likelihood alone", lambda: value(*arguments)),
        ("eqsolve", lambda: both(*arguments)[1]),
    )
    # Only now, or the likelihood's first call would not include its compilation.
    error = directional_error(value, arguments)
    ours.error = float(error(both(*arguments)[1]))
    assert ours.error < 1e-5, ours
    work = f"ETU likelihood and gradient, {np.prod(shape)} parameters"
    row = Row(work, ours, alone, 0.5, megabytes=peak_megabytes(), is_cost=True)

    def differences():
        theta, *data = arguments
        steps = 1e-5 * np.eye(theta.size).reshape(-1, *shape)
        base = value(theta, *data)
        return np.reshape([(value(theta + step, *data) - base) / 1e-5 for step in steps], shape)

    through = jax.jit(
        jax.grad(bilinear_likelihood(shape, 1000, functools.partial(unrolled, sweeps=120))[0])
    )
    row.others.append(measure("unrolled, 120 sweeps", lambda: through(*arguments), error))
    if np.prod(shape) < 10:
        row.others.append(measure("forward differences", differences, error))
    return [row]


def papers_algorithms():
    alpha, gamma = np.random.default_rng(0).normal(size=(2, 30, 30))
    n, rows = np.full(30, 1 / 30), []
    markets = {
        "TU 30×30, one price pinned": (eq.TU(alpha + gamma), eq.Pin(30, 0.0)),
        "ETU 30×30, balanced": (eq.ETU(alpha, gamma), eq.Balanced()),
    }
    for work, (function, normalization) in markets.items():
        solvers = {"Auto": eq.Auto(), "Newton": eq.Newton(), "GaussSeidel": eq.GaussSeidel()}
        solvers |= {"Jacobi": eq.Jacobi(), "Dichotomy(Newton)": eq.Dichotomy(eq.Newton())}
        solve = functools.partial(eq.match, function, n, n, normalization=normalization)
        timings = {
            name: measure(
                name, lambda solver=solver, solve=solve: solve(solver=solver).mu, margin_error, 1.0
            )
            for name, solver in solvers.items()
        }
        ours, paper = timings.pop("Auto"), timings.pop("Jacobi")
        rows.append(Row(work, ours, paper, None, list(timings.values()), peak_megabytes()))
    return rows

"""What the gradient of a simulated ETU likelihood costs, beside other ways to it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq
from benchmarks.timing import Row, in_turns, measure, peak_megabytes


def bilinear_likelihood(shape, markets, solve):
    """An ETU likelihood whose alpha is bilinear in `shape` traits, and a θ to evaluate it at."""
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.normal(size=(markets, 30, traits))) for traits in shape)
    gamma = jnp.asarray(rng.normal(size=(markets, 30, 30)))
    counts = jnp.asarray(
        rng.poisson(
            20 * rng.lognormal(0, 0.7, (markets, 30, 1)) * rng.lognormal(0, 0.7, (markets, 1, 30))
        ),
        float,
    )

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

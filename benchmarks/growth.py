"""Time and memory as problems grow. All data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq
from benchmarks.estimates import ETU_MODEL, etu_tables
from benchmarks.timing import Row, measure, peak_megabytes


def alone(work, call, error):
    return [Row(work, measure("eqsolve", call, error), megabytes=peak_megabytes())]


def pooled_fit(markets):
    data = eq.MatchingData.from_arrays(*etu_tables(markets, 10))

    def error(fit):
        assert fit.converged
        return np.abs(fit.params - [1, -0.5, 0.3, 0.8]).max()

    # A fit of a million markets takes minutes, beside which its compilation is nothing.
    timing = measure("eqsolve", lambda: eq.fit(ETU_MODEL, data), error, patience=120)
    return [
        Row(f"Pooled ETU fit, {markets:,} markets of 10×10", timing, megabytes=peak_megabytes())
    ]


def one_market(types):
    alpha, gamma = jnp.asarray(np.random.default_rng(0).normal(size=(2, types, types)))
    ones = np.ones(types)

    def sorting(alpha, gamma):
        mu = eq.match(eq.ETU(alpha, gamma), ones, ones).mu
        return jnp.trace(mu), jnp.abs(jnp.append(mu.sum(0), mu.sum(1)) - 1).max()

    def error(found):
        assert np.isfinite(found[0]).all()
        return found[1]

    slope = jax.jit(jax.grad(sorting, has_aux=True))
    return alone(
        f"One ETU market of {types:,}×{types:,}, with its gradient",
        lambda: slope(alpha, gamma),
        error,
    )


def many_goods(goods):
    rng = np.random.default_rng(0)
    mu, delta = rng.normal(size=(500, 3)) @ rng.normal(size=(3, goods)), rng.normal(size=goods)
    shares = eq.MixedLogit(mu).shares(delta)

    def last(mu):
        found = eq.invert(eq.MixedLogit(mu), shares, normalization=eq.Pin(0, delta[0])).delta
        return found[-1], found

    def error(found):
        assert np.isfinite(found[0]).all()
        return np.abs(found[1] - delta).max()

    slope, mu = jax.jit(jax.grad(last, has_aux=True)), jnp.asarray(mu)
    return alone(
        f"Mixed logit, {goods:,} goods × 500 draws, with its gradient", lambda: slope(mu), error
    )

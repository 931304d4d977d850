"""Extreme scales, masks, padding and batches: an answer passes a NumPy check, or fails loudly.

EQSOLVE_EXAMPLES sets the number of examples of each property.
"""

import functools
import itertools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special

import eqsolve as eq
from benchmarks.stress import etu_mass, tu_mass
from tests.support import close

EXAMPLES = int(os.environ.get("EQSOLVE_EXAMPLES", 60))
seeded = settings(
    max_examples=EXAMPLES, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
generators = st.integers(0, 2**32).map(np.random.default_rng)
scales = st.sampled_from([0, 1e-8, 1, 5, 30, 300, 1e4])
spreads = st.sampled_from([0, 1, 5, 20])
MODELS = {"TU": (lambda alpha, gamma: eq.TU(alpha + gamma)), "ETU": eq.ETU}


def table(rng, spread, sparse):
    """Couples on a random support, so that the margins are feasible."""
    allowed = rng.random((4, 5)) >= 0.4 * sparse
    allowed[0, 0] = True
    return allowed, allowed * np.exp(spread * rng.normal(size=(4, 5)))


def has_equilibrium(allowed, n, m, in_blocks=True):
    """Whether some table with these margins is clearly positive on every allowed pair.

    Without singles, any equilibrium needs that, and under TU and NTU it is enough. By Hall's
    theorem, it holds if each set of types leaves some of its partners' mass to their other
    partners, or leaves none where they have no others.
    `in_blocks` says whether the market may split into parts with no pair between them.
    """
    allowed, n, m = allowed[np.ix_(n > 0, m > 0)], n[n > 0], m[m > 0]
    for pairs, own, other in (allowed, n, m), (allowed.T, m, n):
        for chosen in map(np.array, list(itertools.product([False, True], repeat=len(own)))[1:]):
            partners = pairs[chosen].any(0)
            left = other[partners].sum() / own[chosen].sum() - 1
            if pairs[np.ix_(~chosen, partners)].any():
                if left < 1e-8:
                    return False
            elif abs(left) > 1e-12 or not (in_blocks or chosen.all()):
                return False
    return True


def test_the_check_of_existence():
    triangle, apart = np.tri(2, dtype=bool), np.eye(2, dtype=bool)
    n = np.array([1.0, 2])
    assert has_equilibrium(triangle, n, n[::-1]) and has_equilibrium(apart, n, n)
    assert not has_equilibrium(triangle, n, n)  # the pair off the diagonal would be empty
    assert not has_equilibrium(triangle, n[::-1], n) and not has_equilibrium(apart, n, n[::-1])
    assert not has_equilibrium(apart, n, n, in_blocks=False)


@seeded
@given(generators, st.sampled_from(list(MODELS)), scales, spreads, st.booleans(), st.booleans())
def test_match(rng, model, scale, spread, sparse, singles):
    alpha, gamma = scale * rng.normal(size=(2, 4, 5))
    allowed, couples = table(rng, spread, sparse)
    if model == "ETU" and sparse and scale <= 30:
        # On a sparse support, ETU cannot reach all feasible margins. It reaches these, which are
        # those of some effects, and then it does so at every level of the normalization.
        couples = allowed * etu_mass(*(spread * rng.normal(size=k) for k in (4, 5)), alpha, gamma)
    n, m = couples.sum(1), couples.sum(0)
    if sparse and rng.random() < 0.3:
        allowed &= rng.random((4, 5)) < 0.8  # perhaps infeasible
    options = {"allowed": allowed, "singles": singles, "throw": False}
    found = eq.match(MODELS[model](alpha, gamma), n, m, **options)
    if not found.converged:
        is_known = model == "TU" or np.array_equal(allowed, couples > 0)
        exists = (
            singles or not sparse or (is_known and has_equilibrium(allowed, n, m, model == "TU"))
        )
        assert scale > 30 or spread > 5 or not exists
        return
    a, b = np.asarray(found.a), np.asarray(found.b)
    alpha = np.where(allowed, alpha, -np.inf)
    mu = etu_mass(a, b, alpha, gamma) if model == "ETU" else tu_mass(a, b, alpha + gamma)
    close(found.mu, mu, atol=1e-200, rtol=1e-9)
    close(
        np.append(mu.sum(1), mu.sum(0)) + (np.exp(np.append(a, b)) if singles else 0),
        np.append(n, m),
        rtol=1.5e-10,
    )


@seeded
@given(generators, st.booleans(), scales, spreads)
def test_invert(rng, additive, scale, spread):
    mu, available = scale * rng.normal(size=(7, 6)), np.append(True, rng.random(5) < 0.7)
    shares = special.softmax(np.where(available, spread * rng.normal(size=6), -np.inf))
    slopes = np.ones((7, 1)) if additive else rng.lognormal(size=(7, 1))
    narum = eq.NARUM(
        lambda delta, shock: shock[0] * delta + shock[1:], eq.Draws(np.hstack([slopes, mu]))
    )
    found = eq.invert(
        eq.MixedLogit(mu) if additive else narum, shares, available=available, throw=False
    )
    if not found.converged:
        assert scale > 30
        return
    close(
        special.softmax(slopes * np.asarray(found.delta) + mu, axis=1).mean(0), shares, rtol=1.5e-10
    )


@functools.cache
def likelihoods():
    def one(alpha, gamma, counts):
        return eq.match(eq.ETU(alpha, gamma), counts.sum(1), counts.sum(0)).log_likelihood(counts)

    return eq.map_markets(jax.value_and_grad(one), chunk=3)


@seeded
@given(generators, st.sampled_from([0.1, 1, 2]))
def test_padding_permuting_and_batching_change_nothing(rng, scale):
    market = np.append(scale * rng.normal(size=(2, 3, 3)), rng.uniform(1, 9, (1, 3, 3)), 0)
    wanted, slope = likelihoods()(*market[:, None])
    batch = np.append(rng.normal(size=(2, 7, 5, 4)), rng.uniform(1, 9, (1, 7, 5, 4)), 0)
    batch[0, 0] = np.nan  # a neighbour that fails
    place, cells = rng.integers(1, 7), np.ix_(rng.permutation(5)[:3], rng.permutation(4)[:3])
    batch[:, place] = np.array([np.nan, 1e6, 0])[:, None, None]
    for field, values in zip(batch[:, place], market):
        field[cells] = values
    found, slopes = likelihoods()(*batch)
    close(found[place], wanted[0], rtol=1e-9)
    close(slopes[place][cells], slope[0], 1e-6)
    assert np.isnan(found[0]) and jnp.count_nonzero(slopes[place]) <= 9


@seeded
@given(generators, st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([0.3, 5, 1e6]), st.booleans())
def test_fit(rng, unit, size, sparse):
    traits = rng.normal(size=(2, 3, 3, 4))
    allowed = rng.random((3, 3, 4)) >= 0.3 * sparse
    counts = allowed * rng.poisson(size * np.exp(rng.choice([0, 1, 3]) * traits[0]))
    # Each market keeps its shape, so that all the examples share one compilation.
    allowed[:, 0], allowed[:, :, 0], counts[:, 0, 0] = True, True, counts[:, 0, 0] + 1
    allowed[0, 1, 1] = counts[0, 1, 1] = allowed[1] = 1
    allowed[2, 2, 2] = counts[2, 2, 2] = 0
    data = eq.MatchingData.from_arrays(
        counts, {"u": unit * traits[0], "v": traits[1]}, allowed=allowed
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = eq.fit(eq.MatchingModel.linear(eq.NTU, phi="u + v"), data)
        except eq.SolveError:
            assert not all(map(has_equilibrium, allowed, counts.sum(2), counts.sum(1)))
            return
    assert len(caught) == (not fit.converged) and (fit.converged or size < 1e6)
    if fit.converged:
        assert np.isfinite(fit.to_frame()).all(axis=None)
        # At the maximum the fitted table has the observed margins and the observed moments.
        mu = np.zeros(counts.shape)
        mu[allowed] = fit.predict()["predicted"]
        close(np.tensordot(traits, mu - counts, 3), 0, 1e-6 * counts.sum())
        close(
            np.hstack([mu.sum(1), mu.sum(2)]), np.hstack([counts.sum(1), counts.sum(2)]), rtol=1e-9
        )

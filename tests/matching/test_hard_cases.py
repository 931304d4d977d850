"""Equilibria on which other libraries go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from tests.support import close

EYE, ONES = np.eye(2), np.ones(2)
# Each takes a joint surplus.
MODELS = {
    "TU": eq.TU,
    "NTU": lambda phi: eq.NTU(phi / 2),
    "ETU": lambda phi: eq.ETU(phi / 2, phi / 2),
    "ITU": lambda phi: eq.ITU(lambda u, v: jnp.logaddexp(u, v) - np.log(2), phi / 2, phi / 2),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def diagonal(model):
    def run(phi, n, m):
        found = eq.match(model(phi), n, m)
        return found.mu[0, 0], found

    return jax.value_and_grad(run, (0, 1, 2), has_aux=True)


@every_model
def test_extreme_surpluses(model):
    for level in (200, -2000):
        close(eq.match(model(level + 2 * EYE), ONES, ONES).mu[0, 0], 0.7310585786, 1e-9)
    mu = eq.match(model(np.array([[30.0, 0], [30, 30]])), ONES, ONES).mu
    close([mu.sum(0), mu.sum(1)], 1, 1e-10)
    if model(EYE).invariant:
        close(mu[0, 1], 1 / (1 + np.exp(7.5)), 1e-10)


@every_model
def test_vanishing_links_empty_types_and_impossible_pairs(model):
    (value, _), gradients = diagonal(model)(2000 * EYE, ONES, ONES)
    close(value, 1, 1e-10)
    close(gradients[0], 0, 1e-8)
    assert np.isfinite(gradients[1:]).all()

    (_, found), gradients = diagonal(model)(EYE, np.array([1.0, 0]), ONES / 2)
    close(found.mu, [[0.5, 0.5], [0, 0]], 1e-10)
    assert found.a[1] == -np.inf and all(np.isfinite(part).all() for part in gradients)

    phi = np.array([[0, -np.inf], [1, 0.5]])
    (_, found), gradients = diagonal(model)(phi, np.array([1.0, 2]), np.array([2.0, 1]))
    close(found.mu, [[1, 0], [1, 1]], 1e-9)
    assert found.mu[0, 1] == 0 and all(np.isfinite(part).all() for part in gradients)


@every_model
def test_masses_of_any_size(model):
    n, m = np.array([1e-12, 1e9]), np.array([1e9, 1e-12])
    mu = eq.match(model(EYE), n, m).mu
    close([mu.sum(1), mu.sum(0)], [n, m], rtol=1e-10)


@every_model
def test_margins_that_cannot_be_met(model):
    with pytest.raises(eq.InputError, match=r"100 .* 101.*singles"):
        eq.match(model(EYE), [50, 50], [50, 51])
    assert eq.match(model(EYE), [0.1 + 0.2, 0.7], [0.5, 0.5 + 1e-9]).converged
    with pytest.raises(eq.NoEquilibriumError, match=r"x types \[0\] .* y types \[0\]"):
        eq.match(model(np.array([[0, -np.inf], [0, 0]])), [2, 1], [1, 2])


@pytest.mark.parametrize("model", [MODELS["TU"], MODELS["ETU"]])
def test_one_type_and_integers(model):
    close(eq.match(model(np.array([[1]])), [2], [2]).mu, [[2]], 1e-9)
    close(eq.match(model(np.array([[1, 5, 0]])), [6], np.array([1, 2, 3])).mu, [[1, 2, 3]], 1e-9)


def test_an_infeasible_mask_is_established_in_the_kernel():
    allowed = np.array([[1, 0, 0], [1, 0, 0], [1, 1, 1]])
    found = eq.match(eq.TU(0.0), [1, 1, 2], [1.9, 1, 1.1], allowed=allowed, throw=False)
    assert found.status == eq.Status.NO_EQUILIBRIUM and found.steps < 100


def test_separate_blocks():
    blocks, ones = np.kron(EYE, np.ones((2, 2))), np.ones(4)

    def corner(phi):
        return eq.match(eq.TU(phi), ones, ones, allowed=blocks).mu[0, 0]

    value, slope = jax.value_and_grad(corner)(np.where(blocks, 2 * np.eye(4), np.nan))
    share = 1 / (1 + np.exp(-1))
    close(value, share, 1e-9)
    close(slope, np.pad((2 * EYE - 1) * share * (1 - share) / 4, (0, 2)), 1e-9)
    with pytest.raises(eq.InputError, match=r"2 blocks.*x types \[0, 1\].*x types \[2, 3\]"):
        eq.match(eq.ETU(0.0, 0.0), ones, ones, allowed=blocks)


def test_etu_pinned_outside_its_interval():
    def pinned(value, **options):
        return eq.match(eq.ETU(0.0, 0.0), [4], [1, 3], normalization=eq.Pin(1, value), **options)

    for value in (-np.log(2) + 1e-4, -np.log(4 / 3) - 1e-4):
        close(pinned(value).mu, [[1, 3]], 1e-9)
    for value in (0.0, -np.log(2) - 1e-4, -50.0):
        with pytest.raises(eq.NoEquilibriumError, match=r"-0.693147 and -0.287682.*Balanced"):
            pinned(value)
    for value in (0.0, -1.0):
        assert pinned(value, solver=eq.Jacobi(), throw=False).status == eq.Status.NO_EQUILIBRIUM


def test_hessian_in_closed_form_also_from_the_solution():
    def corner(s, init=None):
        return eq.match(eq.TU(s * EYE), ONES, ONES, init=init).mu[0, 0]

    share = 1 / (1 + np.exp(-1))
    for init in (None, eq.match(eq.TU(2 * EYE), ONES, ONES)):
        close(
            jax.grad(jax.grad(corner))(2.0, init), share * (1 - share) * (1 - 2 * share) / 4, 1e-9
        )

"""Every solver, under every normalization, on every family of models."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import eqsolve as eq
from tests.support import ALPHA, GAMMA, M, N, close

SOLVERS = {
    "Auto": eq.Auto(),
    "Newton": eq.Newton(),
    "Jacobi": eq.Jacobi(),
    "GaussSeidel": eq.GaussSeidel(),
    "Dichotomy": eq.Dichotomy(eq.Jacobi()),
}
NORMALIZATIONS = {
    "Pin": (lambda value: eq.Pin(2, value), lambda p, first: p[2]),
    "Mean": (eq.Mean, lambda p, first: p.mean()),
    "Sum": (eq.Sum, lambda p, first: p.sum()),
    "Max": (eq.Max, lambda p, first: p.max()),
    "Min": (eq.Min, lambda p, first: p.min()),
    "Balanced": (eq.Balanced, lambda p, k: (p[:k].mean() + p[k:].mean()) / 2 if k else p.mean()),
    "own": (
        lambda value: eq.Normalization(lambda p: jnp.sum(p + jnp.tanh(p)), value),
        lambda p, first: np.sum(p + np.tanh(p)),
    ),
}
NODES = np.array([-1.0, 0.2, 0.9])
SHARES = np.array([0.4, 0.35, 0.25])
MU = np.array([[0, 1, -1.0], [0, -0.5, 2]])
FLOWS = np.array([1.0, -0.4, -0.6])


def network(p, xp=jnp):
    """Net flows on a triangle; not invariant, and with targets of both signs."""
    level = p + 0.3 * xp.tanh(p)
    return 3 * level - level.sum()


def margins(mass):
    return np.concatenate([mass.sum(1) / N, mass.sum(0) / M]) - 1


def prices(matching):
    return np.concatenate([-matching.a, matching.b])


# The solve, the equations in NumPy, the number of goods, and how many are on the first side.
FAMILIES = {
    "solve": (
        lambda **options: eq.solve(network, -FLOWS, **options).p,
        lambda p: network(p, np) + FLOWS,
        3,
        1,
    ),
    "ETU": (
        lambda **options: prices(eq.match(eq.ETU(ALPHA, GAMMA), N, M, **options)),
        lambda p: margins(2 / (np.exp(p[:2, None] - ALPHA) + np.exp(-p[2:] - GAMMA))),
        5,
        2,
    ),
    "NARUM": (
        lambda **options: (
            eq.invert(
                eq.NARUM(lambda d, e: d + jnp.exp(d / 2 + e), eq.Draws(NODES)), SHARES, **options
            ).delta
        ),
        lambda p: special.softmax(p + np.exp(p / 2 + NODES[:, None]), axis=1).mean(0) - SHARES,
        3,
        0,
    ),
    "TU": (
        lambda **options: prices(eq.match(eq.TU(ALPHA), N, M, **options)),
        lambda p: margins(np.exp((ALPHA - p[:2, None] + p[2:]) / 2)),
        5,
        2,
    ),
    "mixed logit": (
        lambda **options: eq.invert(eq.MixedLogit(MU), SHARES, **options).delta,
        lambda p: special.softmax(p + MU, axis=1).mean(0) - SHARES,
        3,
        0,
    ),
}


@functools.cache
def reference(family):
    """A solution by SciPy, away from where the solvers start."""
    _, equations, size, _ = FAMILIES[family]
    found = optimize.root(
        lambda p: np.append(equations(p)[1:], p.mean() - 0.2), np.zeros(size), tol=1e-14
    )
    assert np.abs(equations(found.x)).max() < 1e-12
    return found.x


# The full grid for each of solve, match and invert; then the invariant models' shortcut.
@pytest.mark.parametrize(
    ("family", "normalization"),
    [
        *itertools.product(["solve", "ETU", "NARUM"], NORMALIZATIONS),
        *itertools.product(["TU", "mixed logit"], ["Sum", "own"]),
    ],
)
def test_solvers_agree_with_scipy(family, normalization):
    solve, _, _, first = FAMILIES[family]
    make, psi = NORMALIZATIONS[normalization]
    rule = make(psi(reference(family), first))
    for name, solver in SOLVERS.items():
        found = solve(normalization=rule, solver=solver)
        np.testing.assert_allclose(found, reference(family), atol=2e-8, err_msg=name)


def test_dichotomy_around_newton():
    solve = FAMILIES["ETU"][0]
    close(
        solve(normalization=eq.Mean(0.2), solver=eq.Dichotomy(eq.Newton())), reference("ETU"), 2e-8
    )

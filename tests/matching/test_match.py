import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import eqsolve as eq
from eqsolve.core import jacobians
from tests.support import ALPHA, GAMMA, M, N, check_derivatives, close

TIGHT = eq.Newton(tol=1e-13)


def etu_distance(u, v):
    return jnp.logaddexp(u, v) - np.log(2)


@pytest.mark.parametrize(
    ("rule", "a", "b", "row"),
    [
        (
            eq.Balanced(0),
            [0.1278866717, -0.3381708999],
            [-1.4776379420, -0.4366435636, 1.5988551635],
            [0.4068099939, 0.9004155729, 1.6927744332],
        ),
        (
            eq.Mean(0.5),
            [-0.1067548389, -0.4562643845],
            [-1.4163061764, -0.3063656588, 3.6596526118],
            [0.4169507045, 0.8455252029, 1.7375240926],
        ),
        (
            eq.Max(1),
            [0.4116898545, -0.2201255421],
            [-1.5307757058, -0.5579220498, 1],
            [0.3981204614, 0.9508172827, 1.6510622559],
        ),
    ],
)
def test_etu_reference(rule, a, b, row):
    found = eq.match(eq.ETU(ALPHA, GAMMA), N, M, normalization=rule)
    close(np.concatenate([found.a, found.b, found.mu[0]]), [*a, *b, *row], 2e-9)


def test_other_spellings_of_etu():
    wanted = eq.match(eq.ETU(ALPHA, GAMMA), N, M).mu
    for function in (
        eq.ETU(ALPHA, GAMMA, np.ones(())),
        eq.ITU(etu_distance, ALPHA, GAMMA),
        eq.ITU(lambda u, v: jax.nn.logsumexp(jnp.stack([u, v])) - np.log(2), ALPHA, GAMMA),
        eq.MatchingFunction(lambda a, b: -etu_distance(-a - ALPHA, -b - GAMMA)),
    ):
        close(eq.match(function, N, M).mu, wanted, 1e-9)


def test_limits_and_special_cases_are_tu():
    wanted = eq.match(eq.TU(ALPHA + GAMMA), N, M).mu
    for function in (
        eq.ETU(ALPHA, GAMMA, 1e12),
        eq.LTU(ALPHA, GAMMA, 0.5),
        eq.NTU((ALPHA + GAMMA) / 2),
    ):
        close(eq.match(function, N, M).mu, wanted, 1e-9)


FUNCTIONS = {
    "TU": lambda x: eq.TU(x[0] * ALPHA + x[1] * GAMMA),
    "NTU": lambda x: eq.NTU(x[0] * ALPHA + x[1] * GAMMA),
    "ETU": lambda x: eq.ETU(x[0] * ALPHA, x[1] * GAMMA),
    "ETU with tau": lambda x: eq.ETU(x[0] * ALPHA, GAMMA, x[1]),
    "LTU": lambda x: eq.LTU(x[0] * ALPHA, GAMMA, jax.nn.sigmoid(x[1] * GAMMA)),
    "ITU": lambda x: eq.ITU(
        lambda u, v: x[1] * jnp.logaddexp(u / x[1], v / x[1]), x[0] * ALPHA, GAMMA
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_from_a_start_at_the_solution(name):
    point = np.array([0.9, 1.3, 0.2, 0.1])

    def solve(x, init):
        n = N + x[2] * jnp.array([1, -1])
        rule = eq.Balanced(x[3])
        return eq.match(FUNCTIONS[name](x), n, M, normalization=rule, init=init, solver=TIGHT)

    warm = solve(point, None)
    check_derivatives(lambda x: (found := solve(x, warm)).mu[0, 1] + found.a[0] ** 2, point)


def test_derivatives_by_default_with_singles():
    def function(x):
        found = eq.match(
            eq.ETU(x[0] * ALPHA, GAMMA), x[1] * N, M, singles=True, solver=eq.Auto(tol=1e-13)
        )
        return found.log_likelihood(np.full((2, 3), 0.3))

    check_derivatives(function, [0.9, 1.3])


@pytest.mark.parametrize(
    ("function", "log_mass"),
    [
        (eq.TU(ALPHA), lambda a, b: (ALPHA + a + b) / 2),
        (eq.NTU(ALPHA), lambda a, b: ALPHA + a + b),
        (eq.ETU(ALPHA, GAMMA), lambda a, b: np.log(2) - np.logaddexp(-a - ALPHA, -b - GAMMA)),
        (eq.LTU(ALPHA, GAMMA, 0.3), lambda a, b: 0.3 * (a + ALPHA) + 0.7 * (b + GAMMA)),
    ],
)
def test_singles_against_scipy(function, log_mass):
    def equations(z):
        mu = np.exp(log_mass(z[:2, None], z[2:]))
        return np.exp(z) + np.append(mu.sum(1), mu.sum(0)) - np.append(N, 2 * M)

    wanted = np.exp(optimize.root(equations, np.zeros(5), tol=1e-13).x)
    found = eq.match(function, N, 2 * M, singles=True)
    close(np.append(found.single_x, found.single_y), wanted, 1e-8)
    close(found.expected_utility_x, -np.log(wanted[:2] / N), 1e-8)
    masses = np.append(found.mu, wanted)
    close(found.log_likelihood(found.mu), masses @ np.log(masses / masses.sum()), 1e-7)


def test_jacobi_with_singles():
    options = {"singles": True}
    wanted = eq.match(eq.TU(ALPHA), N, M, **options).mu
    close(eq.match(eq.TU(ALPHA), N, M, solver=eq.Jacobi(), **options).mu, wanted, 1e-9)


def test_transfers_and_utilities_lie_on_the_frontier():
    found = eq.match(eq.ETU(ALPHA, GAMMA), N, M)
    u, v = found.utility_x - ALPHA, found.utility_y - GAMMA
    close(np.exp(u) + np.exp(v), 2, 1e-12)
    close(found.transfers, u - v, 1e-12)
    close(found.expected_utility_y, np.log(np.exp(found.utility_y).sum(0)), 1e-9)


def test_a_progressive_tax_is_an_intersection():
    # y pays w; x keeps w up to 0.2, and half of the rest.
    untaxed, taxed = eq.LTU(ALPHA, GAMMA, 0.5), eq.LTU(ALPHA + 0.1, GAMMA, 1 / 1.5)
    for combine, pick in ((eq.intersection, np.minimum), (eq.union, np.maximum)):
        found = eq.match(combine(untaxed, taxed), N, M)
        wage = GAMMA - found.utility_y
        assert (wage > 0.2).any() and (wage < 0.2).any()
        close(found.utility_x - ALPHA, pick(wage, 0.1 + wage / 2), 1e-9)
        close(found.mu.sum(1), N, 1e-9)


def test_samples_follow_the_equilibrium():
    found = eq.match(eq.TU(ALPHA), N, 2 * M, singles=True)
    couples, single_x, _ = found.sample(10**7, seed=0)
    close(couples / single_x[0], found.mu / found.single_x[0], rtol=0.01)


@pytest.mark.parametrize("sorting", [1, 30])
def test_large_markets_and_their_matrix_free_gradient(sorting, monkeypatch):
    monkeypatch.setenv("EQSOLVE_CACHE", "off")  # the patched library must not be stored
    monkeypatch.setattr(jacobians.Jacobian, "factors_at_most", 50)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(330, 1)), rng.normal(size=310)
    n, m, weights = np.full(330, 1 / 330), np.full(310, 1 / 310), rng.normal(size=(330, 310))
    phi = -sorting * (x - y) ** 2
    mu, pullback = jax.vjp(lambda phi: eq.match(eq.TU(phi), n, m).mu, phi)
    close(np.append(mu.sum(1) / n, mu.sum(0) / m), 1, 1e-10)
    # Under TU the gradient is mu/2 times the residual of a weighted two-way regression.
    mu = np.asarray(mu)
    normal = np.block([[np.diag(n), mu], [mu.T, np.diag(m)]])
    effects = np.linalg.lstsq(normal, np.append((mu * weights).sum(1), (mu * weights).sum(0)))[0]
    close(pullback(weights)[0], mu / 2 * (weights - effects[:330, None] - effects[330:]), 1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eq.match(eq.TU(ALPHA.T), N, M), "transposed"),
        (lambda: eq.match(eq.TU(M), N, M), r"v\[None, :\]"),
        (lambda: eq.match(ALPHA, N, M), "Expected a matching function"),
        (lambda: eq.match(eq.TU(ALPHA), -N, M), r"negative .* x types \[0, 1\]"),
        (lambda: eq.match(eq.TU(ALPHA * [1, np.nan, 1]), N, M), r"phi is NaN .* \(0, 1\)"),
        (lambda: eq.match(eq.ETU(ALPHA, GAMMA, -1.0), N, M), "tau must be positive"),
        (lambda: eq.match(eq.LTU(ALPHA, GAMMA, 1.5), N, M), "between 0 and 1"),
        (lambda: eq.match(eq.ITU(lambda u, v: u + v, ALPHA, GAMMA), N, M), r"\+ t"),
        (lambda: eq.match(eq.MatchingFunction(lambda a, b: a - b), N, M), "decreasing"),
        (lambda: eq.match(eq.TU(ALPHA), N, M, singles=True, normalization=eq.Mean()), "unique"),
        (lambda: eq.match(eq.TU(ALPHA), N, M, allowed=ALPHA), "True and False"),
        (lambda: eq.match(eq.TU(0.0), *np.ones((2, 10**6))), "GB of memory"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(eq.InputError, match=message):
        call()

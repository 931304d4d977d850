"""Functions whose values are right, and whose derivatives are wrong or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from tests.support import ALPHA, GAMMA, M, N, close

SHARES = np.array([0.2, 0.3, 0.5])


def closed_form(u, v, tau=1.0):
    return tau * (jnp.logaddexp(u / tau, v / tau) - jnp.log(2))


def _outside(u, v, tau):
    return lambda t: 2 - jnp.exp((u - t) / tau) - jnp.exp((v - t) / tau)


def by_bisection(u, v, tau=1.0):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        is_low = _outside(u, v, tau)(middle) < 0
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    return jax.lax.fori_loop(0, 60, halve, (jnp.minimum(u, v), jnp.maximum(u, v)))[0]


def by_envelope(u, v, tau=1.0):
    """The maximum over a Pareto weight, with the maximiser held fixed."""
    weight = jax.lax.stop_gradient(jax.nn.sigmoid((u - v) / tau))
    entropy = -jax.scipy.special.xlogy(weight, weight) - (1 - weight) * jnp.log1p(-weight)
    return weight * u + (1 - weight) * v + tau * (entropy - jnp.log(2))


def with_newton_steps(u, v, tau=1.0):
    """The remedy that the messages give."""
    t = jax.lax.stop_gradient(by_bisection(u, v, tau))
    for _ in range(2):
        value, slope = jax.jvp(_outside(u, v, tau), (t,), (jnp.ones_like(t),))
        t = t - value / slope
    return t


def with_nan_slopes(absent):
    """The closed form, mixed with a technology that has no weight in the `absent` cells."""

    def distance(u, v):
        weight = jnp.where(absent, 0.0, 0.5)
        second = jnp.logaddexp(u + jnp.log(weight / 2), v + jnp.log(weight / 2))
        return jnp.logaddexp(closed_form(u, v) + jnp.log1p(-weight), second)

    return distance


def about_derivatives(report):
    return {own.assumption: own for own in report.failures if "derivatives" in own.assumption}


@pytest.mark.parametrize(
    ("distance", "failed"),
    [
        (by_bisection, ["first derivatives"]),
        (by_envelope, ["second derivatives"]),
        (with_newton_steps, []),
        (lambda u, v: jnp.maximum(closed_form(u, v), (u + v) / 2 + jnp.abs(u - v) / 4), []),
    ],
)
def test_diagnose_checks_a_frontiers_derivatives(distance, failed):
    report = eq.diagnose(eq.ITU(distance, ALPHA, GAMMA), N, M)
    assert list(about_derivatives(report)) == failed
    assert ("disagrees with its values" in str(report)) == bool(failed)
    assert "custom_root" in str(report) if failed else "second derivatives: passed" in str(report)


def test_diagnose_checks_a_supply_function_and_a_utility():
    def frozen(p):
        return p + jax.lax.stop_gradient(jnp.tanh(p)) * np.array([0, 1, 0])

    units = np.array([1e-17, 1, 1e17])
    assert about_derivatives(
        eq.diagnose(lambda p: units * jax.nn.softmax(frozen(p)), units * SHARES)
    )
    demand = eq.NARUM(lambda delta, shock: frozen(delta) + shock, eq.Draws(np.eye(3)))
    assert about_derivatives(eq.diagnose(demand, SHARES))["first derivatives"].goods == (1,)


def test_diagnose_finds_a_nan_that_only_reverse_mode_meets():
    def supply(p):
        return jax.nn.softmax(p + jnp.where(p > 0, jnp.sqrt(p), 0))

    assert "NaN" in about_derivatives(eq.diagnose(supply, SHARES))["first derivatives"].detail


def test_nan_slopes_are_named_by_cell_after_few_steps():
    absent = np.zeros((40, 30), bool)
    absent[[3, 7], [5, 0]] = True
    alpha, gamma = np.random.default_rng(0).normal(size=(2, *absent.shape))
    market = eq.ITU(with_nan_slopes(absent), alpha, gamma), np.ones(40) / 40, np.ones(30) / 30
    with pytest.raises(eq.SolveError, match=r"slopes .* NaN .* cells \(3, 5\), \(7, 0\)\."):
        eq.match(*market)
    assert eq.match(*market, solver=eq.Auto().first_stage(), throw=False).steps < 10


@pytest.mark.slow
def test_a_small_market_with_nan_slopes_is_solved_but_has_no_derivative():
    def couples(shift):
        function = eq.ITU(with_nan_slopes(np.eye(2, 3, dtype=bool)), ALPHA + shift, GAMMA)
        return eq.match(function, N, M, singles=True).mu.sum()

    value, slope = jax.value_and_grad(couples)(0.0)
    close(value, eq.match(eq.ETU(ALPHA, GAMMA), N, M, singles=True).mu.sum(), 1e-8)
    assert np.isnan(slope)


def test_nan_slopes_are_named_by_good():
    def rooted(p):
        return p + jnp.sqrt(np.array([1, 0, 1]) * jnp.exp(p))

    with pytest.raises(eq.InputError, match=r"slopes .* NaN or infinite for goods 0, 1, 2"):
        eq.solve(lambda p: jax.nn.softmax(rooted(p)), SHARES, solver=eq.Newton())
    demand = eq.NARUM(lambda delta, shock: rooted(delta) + shock, eq.Draws(np.eye(3)))
    with pytest.raises(eq.InputError, match=r"utility .* NaN or infinite for goods 1\."):
        eq.invert(demand, SHARES, solver=eq.Newton())


def test_a_slope_that_is_infinite_only_at_the_start():
    def pipe(p):
        return jnp.cbrt(p[1] - p[0]) * np.array([-1, 1])

    found = eq.solve(pipe, [-2.0, 2.0], solver=eq.Newton())
    close(found.p, [0, 8], 1e-8)


def test_a_solver_that_fails_for_wrong_slopes_says_so():
    def supply(p):
        return jax.nn.softmax(6 * jax.lax.stop_gradient(p) - 5 * p)

    with pytest.raises(eq.SolveError, match="derivative of Q disagrees with its values"):
        eq.solve(supply, SHARES, solver=eq.Newton())
    with pytest.raises(eq.SolveError, match="ran out of steps"):
        eq.solve(supply, SHARES, solver=eq.Jacobi(max_steps=2))

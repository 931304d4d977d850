"""`solve` and `diagnose` do not depend on the units of any equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from tests.support import check_derivatives, close

SIZE = 6
FLOWS = np.random.default_rng(0).lognormal(size=(SIZE, SIZE)) + 20 * np.eye(SIZE)
FLOWS = (FLOWS + FLOWS.T) * np.outer(*[np.logspace(0, 1.5, SIZE)] * 2)
INCOME = FLOWS.sum(1)
COSTS = np.exp(np.random.default_rng(1).uniform(0, 2, (SIZE, SIZE)) * (1 - np.eye(SIZE)))
UNEVEN = 10.0 ** np.array([17, -17, 0, 9, -5, -12])
UNITS = [np.full(SIZE, 1e-17), np.ones(SIZE), np.full(SIZE, 1e17), UNEVEN, 1 / UNEVEN]
DEFICITS = np.array([0, 5.0, 0, -12.0, 7.0, 0])


def sales(log_wages, shock=1.0, xp=jnp):
    """Armington trade: each country's income, and what the world spends on its good."""
    wages = xp.exp(log_wages)
    shares = FLOWS * COSTS**shock * wages[:, None] ** -4
    return INCOME * wages, (shares / shares.sum(0)) @ (INCOME * wages)


def excess(log_wages, shock=1.0):
    return jnp.subtract(*sales(log_wages, shock))


def by_iteration(targets, shock=1.0):
    p = np.zeros(SIZE)
    for _ in range(5000):
        income, spending = sales(p, shock, np)
        p += np.log((spending + targets) / income) / 6
        p -= p[0]
    return p


@pytest.mark.parametrize("targets", [np.zeros(SIZE), DEFICITS], ids=["zero", "mixed"])
@pytest.mark.parametrize(
    "solver", [eq.Auto(), eq.Newton(), eq.Jacobi(), eq.GaussSeidel(), eq.Dichotomy(eq.Newton())]
)
def test_the_same_prices_in_any_units(solver, targets):
    wanted = by_iteration(targets)
    for units in UNITS:
        found = eq.solve(lambda p, c=units: c * excess(p), units * targets, solver=solver)
        close(found.p, wanted, 1e-7)
        assert found.residual <= 1e-10 and (not solver.uses_slopes or found.steps <= 20)


def test_under_jit_and_vmap_with_traced_targets():
    def prices(units, targets):
        found = eq.solve(lambda p: units * excess(p), units * targets, solver=eq.Newton())
        return found.p, found.steps

    no_zero = DEFICITS + np.array([1, 0, 2, 0, 0, -3])
    targets = np.array([0 * DEFICITS, DEFICITS, no_zero, 0 * DEFICITS, DEFICITS])
    found, steps = jax.jit(jax.vmap(prices))(np.array(UNITS), targets)
    close(found, [by_iteration(own) for own in targets], 1e-8)
    assert steps.max() <= 20


def test_derivatives_in_uneven_units():
    def function(x):
        supply = lambda p: UNEVEN * excess(p, x[0])  # noqa: E731
        targets = UNEVEN * x[1] * DEFICITS
        return jnp.sin(eq.solve(supply, targets, solver=eq.Newton()).p).sum()

    check_derivatives(function, [1.0, 0.7])


@pytest.mark.parametrize("shock", [0.0, 1e-9])
def test_a_start_that_is_nearly_the_solution(shock):
    found = eq.solve(lambda p: UNEVEN * excess(p, shock), np.zeros(SIZE))
    close(found.p, by_iteration(0, shock), 1e-13)
    assert found.steps <= 3


def test_sizes_at_a_distant_start_do_not_decide_convergence():
    def supply(p):
        flow = jnp.exp(p[1] - p[0] + 60) - 2
        return jnp.stack([-1e-9 * flow, flow])

    close(eq.solve(supply, [0.0, 0.0]).p, [0, np.log(2) - 60], 1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_share_near_one_and_prices_in_other_units(unit):
    shares = np.array([1e-8, 2e-8, 1 - 3e-8]) if unit == 1 else np.array([0.2, 0.3, 0.5])
    found = eq.solve(lambda p: UNEVEN[:3] * (jax.nn.softmax(p / unit) - shares), np.zeros(3))
    close(found.p / unit, np.log(shares / shares[0]), 1e-6 if unit == 1 else 1e-8)


def test_an_equation_that_is_flat_at_the_start():
    def supply(p):
        first, second = jax.nn.relu(p[1] - p[0] - 30), jax.nn.relu(p[2] - p[1] - 3)
        return UNEVEN[:3] * jnp.stack([-first, first - second, second])

    found = eq.solve(supply, UNEVEN[:3] * np.array([-1, 0, 1]), solver=eq.Jacobi())
    close(found.p, [0, 31, 35], 1e-8)


@pytest.mark.parametrize("solver", [eq.Auto(), eq.Jacobi()])
def test_equations_that_add_up_in_no_units_are_refused(solver):
    with pytest.raises(eq.InputError, match="do not add up"):
        eq.solve(lambda p: UNEVEN * excess(p), UNEVEN * np.eye(SIZE)[1], solver=solver)


def test_other_failures_are_not_blamed_on_uneven_units():
    with pytest.raises(eq.SolveError, match="ran out of steps"):
        eq.solve(lambda p: UNEVEN * excess(p), np.zeros(SIZE), solver=eq.Newton(max_steps=1))
    with pytest.raises(eq.InputError, match="decreasing in the good's own price for goods 1, but"):
        eq.solve(lambda p: UNEVEN * excess(p) * (1 - 2 * np.eye(SIZE)[1]), np.zeros(SIZE))


def test_diagnose_in_any_units():
    shares = np.arange(1, SIZE + 1) / 21

    def failed(supply, targets):
        reports = [eq.diagnose(lambda p, c=c: c * supply(p), c * targets) for c in UNITS]
        (same,) = {frozenset(own.assumption for own in report.failures) for report in reports}
        return same

    assert not failed(jax.nn.softmax, shares)
    assert not failed(lambda p: jax.nn.softmax(p) - 1 / SIZE, np.zeros(SIZE))
    assert "balance" in failed(jax.nn.softmax, shares + 0.01 * np.eye(SIZE)[1])
    crossed = failed(lambda p: jax.nn.softmax(p.at[1].add(3 * p[2])), shares)
    assert "weak substitutes" in crossed and "balance" not in crossed

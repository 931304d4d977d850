"""A fit checks the derivatives of a user's model against its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.estimation.engine.evaluation import Engine
from tests.core.test_faulty_slopes import (
    by_bisection,
    by_envelope,
    closed_form,
    with_nan_slopes,
    with_newton_steps,
)
from tests.support import close

FIRST, SECOND = "the derivative of .* disagrees with its values", "second derivative .* disagrees"
U, V = np.random.default_rng(0).normal(size=(2, 2, 5, 4))
COUNTS = np.random.default_rng(1).poisson(400 / (np.exp(-U) + np.exp(-0.6 * V)))
DATA = eq.MatchingData.from_arrays(COUNTS, {"u": U, "v": V})
START = {"u": 0.8, "v": 0.5, "log_tau": 0.0}


def frontier(distance):
    def build(theta, cells):
        tau, alpha, gamma = (
            jnp.exp(theta["log_tau"]),
            theta["u"] * cells["u"],
            theta["v"] * cells["v"],
        )
        return eq.ITU(lambda u, v: distance(u, v, tau), alpha, gamma)

    return eq.MatchingModel(build, START)


def surplus(of_v, start=0.0):
    return eq.MatchingModel(
        lambda theta, cells: eq.TU(theta["u"] * cells["u"] + of_v(theta["v"], cells["v"])),
        {"u": 0.0, "v": start},
    )


def frozen(theta, column):
    return jax.lax.stop_gradient(theta) * column


def refused(pattern, *arguments, **options):
    with pytest.warns(RuntimeWarning, match=pattern):
        fit = eq.fit(*arguments, **options)
    assert not fit.converged and "max_steps" not in fit.message and fit.se.isna().all()
    return fit


@pytest.fixture(scope="module")
def right():
    return eq.fit(frontier(closed_form), DATA)


def test_a_frontier_found_by_bisection_and_its_remedy(right):
    assert (
        "custom_root" in refused("disagrees with its values", frontier(by_bisection), DATA).message
    )
    mended = eq.fit(frontier(with_newton_steps), DATA)
    close([mended.params, mended.se], [right.params, right.se], rtol=1e-6)


def test_the_envelope_theorem_gives_no_second_derivative(right):
    fit = refused(SECOND, frontier(by_envelope), DATA, init=right)
    close(fit.params, right.params, 1e-6)
    with pytest.warns(RuntimeWarning, match=SECOND):
        eq.objective(frontier(by_envelope), DATA).to_fit(right.theta)


@pytest.mark.parametrize(
    "method",
    [
        eq.Nested(),
        eq.Nested(bounds={"v": (0, None)}),
        eq.MPEC(),
        eq.Nested(solver=eq.Newton(tol=1e-8)),
    ],
)
def test_a_parameter_behind_stop_gradient(method):
    refused(FIRST, surplus(frozen), DATA, method=method)


def test_a_parameter_that_is_held_fixed_needs_no_derivative():
    assert eq.fit(surplus(frozen), DATA, method=eq.Nested(fixed={"v": 0.3})).converged


def test_a_false_optimum_in_each_of_several_fits():
    def partly(theta, column):
        return theta * column + jax.lax.stop_gradient(theta) * column**2 / 5

    with pytest.warns(RuntimeWarning, match="disagrees with its values"):
        fits = eq.fit_each(surplus(partly), DATA)
    assert not np.any(fits.converged)


@pytest.mark.parametrize(
    "kinked",
    [
        lambda theta, column: jnp.maximum(column, theta),
        lambda theta, column: jnp.abs(theta) * -column,  # the minimum is on the kink
        lambda theta, column: jnp.interp(theta * column, *[np.linspace(-9, 9, 4001)] * 2) ** 3 / 9,
    ],
)
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_kinks_raise_no_alarm(kinked):
    assert "disagrees" not in eq.fit(surplus(kinked, 0.2), DATA).message
    at_zero = eq.fit(surplus(kinked), DATA, method=eq.Nested(max_steps=0))
    assert "disagrees" not in at_zero.message


@pytest.mark.slow
def test_nan_slopes_are_named_by_cell_or_by_parameter():
    absent = np.arange(20).reshape(5, 4) == 6
    model = frontier(lambda u, v, tau: with_nan_slopes(absent)(u / tau, v / tau) * tau)
    with pytest.raises((eq.InputError, RuntimeWarning), match=r"slopes .* NaN .* cells \(1, 2\)"):
        eq.fit(model, DATA)
    refused("slopes .* NaN or infinite in .*v", surplus(lambda t, c: jnp.sqrt(t) * c), DATA)


def test_the_check_costs_four_solves_and_the_librarys_models_none(monkeypatch):
    calls, solve = [], Engine.stepped
    monkeypatch.setattr(Engine, "stepped", lambda *a, **k: calls.append(1) or solve(*a, **k))
    steps = eq.fit(eq.MatchingModel.linear(eq.TU, phi="u + v"), DATA).steps
    assert len(calls) == steps
    steps += eq.fit(surplus(jnp.multiply), DATA).steps
    assert len(calls) == steps + 4


def products():
    rng = np.random.default_rng(2)
    size, cost, noise = rng.normal(size=(3, 30, 3))
    prices = 2 + 0.4 * cost + 0.05 * noise
    odds = np.exp((size - 1 + 0.2 * noise) * np.exp(0.2 * prices))
    columns = {"size": size, "prices": prices, "shares": odds / (1 + odds.sum(1, keepdims=True))}
    columns |= {"demand_instruments0": cost, "demand_instruments1": cost * size}
    table = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    return eq.DemandData(table.assign(market_ids=np.arange(90) // 3))


def test_a_link_under_gmm():
    def model(held):
        def link(index, theta, market):
            damping = (theta["damping"] + held(theta["damping"])) / 2
            return index * jnp.exp(damping * market["prices"])

        return eq.DemandModel(
            "1", lambda *_: eq.Logit(), {"damping": 0.1}, link=link, offset="size"
        )

    assert eq.fit(model(lambda x: x), products()).converged
    with pytest.warns(RuntimeWarning, match=FIRST):
        eq.fit(model(jax.lax.stop_gradient), products())


def test_a_utility_in_a_likelihood_of_choices_with_no_equilibrium():
    rng = np.random.default_rng(3)
    time = rng.normal(size=(300, 3))
    best = (0.7 * time + rng.gumbel(size=time.shape)).argmax(1)
    columns = {"agent_ids": np.arange(900) // 3, "product_ids": np.arange(900) % 3}
    columns |= {"chosen": np.eye(3, dtype=int)[best].ravel(), "time": time.ravel()}
    data = eq.DemandData(choices=pd.DataFrame(columns), outside=False)

    def model(held):
        def build(theta, market):
            weight = (theta + held(theta)) / 2
            return eq.NARUM(lambda delta, _: delta + weight * market["time"], eq.Draws(np.zeros(1)))

        return eq.DemandModel("0", build, 0.0, xi=False)

    assert eq.fit(model(lambda x: x), data).converged
    refused(FIRST, model(jax.lax.stop_gradient), data)

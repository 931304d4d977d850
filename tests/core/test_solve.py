import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from tests.support import check_derivatives, close

SHARES = np.array([0.2, 0.3, 0.5])
LOGS = np.log(SHARES / SHARES[0])


def test_logit_closed_form_and_report():
    found = eq.solve(jax.nn.softmax, list(SHARES))
    close(found.p, LOGS, 1e-9)
    assert found.converged and found.status == eq.Status.CONVERGED and found.residual <= 1e-10
    assert "converged after" in repr(found)
    assert eq.solve(jax.nn.softmax, SHARES, init=found).steps == 0


@pytest.mark.parametrize(
    "rule",
    [
        eq.Max,
        eq.Min,
        eq.Sum,
        lambda value: eq.Normalization(lambda p: jax.nn.logsumexp(p * (2 + value)), value),
    ],
)
def test_derivatives_in_closures_targets_and_level(rule):
    def function(x):
        shares = jax.nn.softmax(jnp.array([0, x[1], 1.0]))
        supply = lambda p: jax.nn.softmax(p + x[0] * jnp.tanh(p))  # noqa: E731
        return jnp.sin(
            eq.solve(supply, shares, normalization=rule(x[2]), solver=eq.Newton()).p
        ).sum()

    check_derivatives(function, [0.5, 0.4, 0.3])


def test_a_changed_global_is_never_stale_and_does_not_recompile(caplog):
    scale = 1.5

    def supply(p):
        return jax.nn.softmax(scale * p)

    eq.solve(supply, SHARES)
    scale = 2.5
    with jax.log_compiles():
        found = eq.solve(supply, SHARES)
    close(found.p, LOGS / 2.5, 1e-9)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("solver", [eq.Auto(), eq.Jacobi()])
def test_q_is_evaluated_only_inside_the_bounds(solver):
    lower, upper, seen = np.array([0, 1, -np.inf]), np.array([np.inf, 1.01, 5]), []

    def supply(p):
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        weights = jnp.stack([p[0], (p[1] - 1) / (1.01 - p[1]), 1 / (5 - p[2])])
        return weights / weights.sum()

    found = eq.solve(
        supply, SHARES, bounds=(lower, upper), normalization=eq.Pin(0, 2.0), solver=solver
    )
    jax.effects_barrier()
    close(found.p, [2, 1 + 0.01 * 3 / 4, 5 - 1 / 5], 1e-8)
    assert len(seen) > 3 and np.all((np.array(seen) > lower) & (np.array(seen) < upper))


def test_derivatives_under_bounds():
    def function(x):
        supply = lambda p: p ** x[0] / jnp.sum(p ** x[0])  # noqa: E731
        options = {"bounds": (0, None), "normalization": eq.Mean(x[1]), "solver": eq.Newton()}
        return eq.solve(supply, SHARES, **options).p[2]

    check_derivatives(function, [1.5, 40.0])


def test_jacobi_needs_no_derivative_and_crosses_flat_regions():
    def in_numpy(p):
        flow = np.clip(np.asarray(p)[1:] - p[0] - 30, 0, 2)
        return np.append(-flow.sum(), flow)

    def supply(p):
        return jax.pure_callback(in_numpy, p, p, vmap_method="sequential")

    close(eq.solve(supply, [-1.5, 0.5, 1.0], solver=eq.Jacobi()).p, [0, 30.5, 31], 1e-9)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_prices_in_any_units_and_zero_targets(scale):
    found = eq.solve(lambda p: (3 * p - p.sum()) / scale, [-3.0, 0.0, 3.0])
    close(found.p, np.array([0, 1, 2]) * scale, 1e-8 * scale)
    close(eq.solve(lambda p: jax.nn.softmax(p / scale), SHARES).p, LOGS * scale, 1e-8 * scale)


def test_no_equilibrium_is_told_from_running_out_of_steps():
    def capped(p):
        flow = jnp.tanh(p[1] - p[0])
        return jnp.stack([-flow, flow])

    with pytest.raises(eq.NoEquilibriumError):
        eq.solve(capped, [-2.0, 2.0])
    short = eq.Auto(max_steps=1)
    with pytest.raises(eq.SolveError, match="ran out of steps") as caught:
        eq.solve(capped, [-0.9, 0.9], solver=short)
    assert not isinstance(caught.value, eq.NoEquilibriumError)
    last = eq.solve(capped, [-0.9, 0.9], solver=short, throw=False)
    assert last.status == eq.Status.MAX_STEPS and last.steps == 1 and np.isfinite(last.p).all()


def test_auto_falls_back_where_newton_cannot_move():
    def supply(p):
        return jax.nn.softmax(jax.lax.stop_gradient(p) - 5 * (p - jax.lax.stop_gradient(p)))

    assert not eq.solve(supply, SHARES, solver=eq.Newton(), throw=False).converged
    close(eq.solve(supply, SHARES).p, LOGS, 1e-8)


def test_a_singular_jacobian_gives_no_silent_gradient():
    def function(level):
        flat = lambda p: jnp.array([-1.0, 1]) * (jax.nn.relu(p[1] - p[0] - 1) + level)  # noqa: E731
        return eq.solve(flat, [-1.0, 1.0]).p[1]

    assert np.isfinite(function(1.0)) and np.isnan(jax.grad(function)(1.0))


def test_large_systems_go_matrix_free():
    shares = np.random.default_rng(0).dirichlet(np.ones(9000))

    def last(scale):
        return eq.solve(lambda p: jax.nn.softmax(scale * p), shares).p[-1]

    value, slope = jax.value_and_grad(last)(2.0)
    close([value, slope], np.log(shares[-1] / shares[0]) * np.array([1 / 2, -1 / 4]), 1e-8)


def test_a_chain_too_hard_for_krylov_steps_is_solved_directly():
    def chain(p):
        flow = jnp.diff(p)
        return jnp.append(0, flow) - jnp.append(flow, 0)

    ends = np.append(-1, np.eye(1, 399, 398))
    value, slope = jax.value_and_grad(lambda q: eq.solve(chain, q * ends).p[-1])(0.01)
    close([value, slope], [3.99, 399], rtol=1e-7)


def test_history():
    found = eq.solve(jax.nn.softmax, SHARES, solver=eq.Jacobi(max_steps=500), history=True)
    recorded = np.asarray(found.history[: found.steps + 1])
    assert recorded[0] > 0.1 and recorded[-1] == found.residual
    assert np.isnan(found.history[found.steps + 1 :]).all()
    assert len(found.plot_convergence().lines[0].get_ydata()) == len(recorded)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": lambda p: p[:2]}, r"shape \(3,\)"),
        ({"Q": lambda p: np.exp(p)}, "jax.numpy"),
        ({"Q": lambda p: jax.nn.softmax(-p)}, "decreasing"),
        ({"q": [0.2, 0.3, 0.6]}, "sums to 1 .* 1.1"),
        ({"q": [0.2, np.nan, 0.5]}, "not finite for goods 1"),
        ({"q": "abc"}, "array of numbers"),
        ({"normalization": eq.Pin(3, 0.0)}, "from 0 to 2"),
        ({"normalization": "mean"}, "not a normalization"),
        ({"solver": eq.Newton}, "parentheses"),
        ({"init": [0.0]}, "init must have shape"),
        ({"bounds": (0, None)}, "outside that price's bounds"),
        ({"bounds": (1, 0)}, "lower < upper"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(eq.InputError, match=message):
        eq.solve(**{"Q": jax.nn.softmax, "q": SHARES} | arguments)

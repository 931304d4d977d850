"""The estimation engine: options, verdicts, inference and exports."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from scipy import stats

import eqsolve as eq
from eqsolve import demo
from tests.support import close

RNG = np.random.default_rng(0)
U, V = RNG.normal(size=(2, 12, 4, 4))
COUNTS = RNG.poisson(40 * np.exp(0.5 * U - 0.05 * V))
DATA = eq.MatchingData.from_arrays(COUNTS, {"u": U, "v": V})
MODEL = eq.MatchingModel.linear(eq.NTU, phi="u + v")


def poisson(counts, *columns):
    """The same model as a Poisson regression with row and column effects."""
    market, x, y = np.indices(counts.shape).reshape(3, -1)
    eye = np.eye(4 * len(counts))
    design = np.column_stack(
        [
            *map(np.ravel, columns),
            eye[4 * market + x],
            eye[4 * market + y][:, np.arange(len(eye)) % 4 > 0],
        ]
    )
    return sm.GLM(counts.ravel(), design, sm.families.Poisson()).fit(tol=1e-13)


@pytest.fixture(scope="module")
def fit():
    return eq.fit(MODEL, DATA, estimator=eq.MLE(se="model"))


def test_inference_agrees_with_statsmodels(fit):
    glm = poisson(COUNTS, U, V)
    close(fit.conf_int(0.9), glm.conf_int(0.1)[:2], 1e-9)
    close(fit.deviance, glm.deviance, 1e-7)
    close(fit.wald_test("phi:v").statistic, glm.tvalues[1] ** 2, rtol=1e-7)
    close(
        fit.wald_test({"phi:u": 0.5, "phi:v": 0}),
        fit.wald_test(lambda p: [p["phi:u"] - 0.5, p["phi:v"]]),
        1e-9,
    )
    ratio = poisson(COUNTS, U).deviance - glm.deviance
    restricted = eq.fit(MODEL, DATA, method=eq.Nested(fixed={"phi:v": 0.0}))
    close(fit.lr_test(restricted), [ratio, 1, stats.chi2.sf(ratio, 1)], rtol=1e-7)
    assert np.isnan(restricted.se["phi:v"]) and "phi:v" in restricted.summary().split("Fixed")[1]
    table = fit.delta_method(lambda theta: jnp.exp(theta["phi"][0]))
    close(table["se"], np.exp(glm.params[0]) * glm.bse[0], rtol=1e-7)


def test_the_ratio_test_is_corrected_where_it_is_not_chi_squared():
    data = eq.MatchingData.from_arrays(10 * COUNTS, {"u": U, "v": V})  # overdispersed tenfold
    full, null = (
        eq.fit(MODEL, data, estimator=eq.MLE(se="cells"), method=eq.Nested(fixed=fixed))
        for fixed in (None, ["phi:v"])
    )
    close(np.log(full.lr_test(null).pvalue), np.log(full.wald_test("phi:v").pvalue), rtol=0.02)


@pytest.mark.parametrize("se", ["robust", "cells"])
def test_bootstrap_agrees_with_analytic_errors(se):
    fit = eq.fit(MODEL, DATA, estimator=eq.MLE(se=se))
    close(fit.bootstrap(400, seed=1).se, fit.se, rtol=0.12)


@pytest.mark.parametrize("method", [eq.Nested, eq.MPEC])
def test_bounds(method):
    bounded = eq.fit(MODEL, DATA, method=method(bounds={"phi:v": (0, None), "phi:u": (0, 2)}))
    close(bounded.params, [poisson(COUNTS, U).params[0], 0], 1e-8)
    with pytest.raises(eq.InputError, match="Did you mean 'phi:v'"):
        eq.fit(MODEL, DATA, method=method(fixed=["phi:vv"]))


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_units_do_not_matter(fit, unit):
    data = eq.MatchingData.from_arrays(COUNTS, {"u": unit * U, "v": V})
    scaled = eq.fit(MODEL, data, estimator=eq.MLE(se="model"))
    close([scaled.params, scaled.se] * np.array([unit, 1]), [fit.params, fit.se], rtol=1e-8)
    assert scaled.steps == fit.steps


def test_new_data_of_the_same_shape_does_not_recompile(fit, caplog):
    with jax.log_compiles():
        eq.fit(
            MODEL,
            eq.MatchingData.from_arrays(COUNTS + 1, {"u": V, "v": U}),
            estimator=eq.MLE(se="model"),
        )
    assert "Compiling" not in caplog.text


def custom(coefficient, init):
    return eq.MatchingModel(lambda theta, cells: eq.NTU(coefficient(theta) * cells["u"]), init)


def test_several_starts_saddles_and_failing_markets():
    best = poisson(COUNTS, U).params[0]
    # A worse local minimum near -1, a maximum at 0, and no equilibrium (NaN) beyond 1.2.
    model = custom(lambda t: t**2 * (1 + t / 1.5) + 0 * jnp.sqrt(1.44 - t**2), -0.9)
    local = eq.fit(model, DATA)
    assert local.converged and local.theta < 0
    for options in ({"method": eq.Nested(starts=[1.15])}, {"init": 0.1}):
        found = eq.fit(model, DATA, **options).theta
        close(found**2 * (1 + found / 1.5), best, 1e-8)
    assert eq.fit(model, DATA, init=0.0).objective <= local.objective + 1e-12
    with pytest.raises(eq.InputError, match=r"12 of 12 markets .* at the starting values"):
        eq.fit(model, DATA, init=2.0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("corner + same", "does not exist.* phi:corner runs off to -infinity"),
        ("row + same", "not identified: phi:row;"),
        ("same + twice", "not identified: phi:same, phi:twice;"),
    ],
)
def test_estimates_that_are_absent_or_not_identified(formula, message):
    columns = {
        "corner": np.eye(3, k=2),
        "same": np.eye(3),
        "twice": 2 * np.eye(3),
        "row": np.arange(3)[:, None],
    }
    data = eq.MatchingData.from_arrays([[5, 2, 0], [3, 6, 2], [1, 2, 7]], columns)
    with pytest.warns(RuntimeWarning, match=message):
        fit = eq.fit(eq.MatchingModel.linear(eq.TU, phi=formula), data)
    assert not fit.converged and np.isnan(fit.se.iloc[0]) and "NO: " in fit.summary()


def test_interrupt_and_resume(fit, capsys):
    seen = []

    def interrupt(step):
        seen.append(step)
        if step.step == 2:
            raise KeyboardInterrupt

    with pytest.warns(RuntimeWarning, match="interrupted"):
        partial = eq.fit(MODEL, DATA, callback=interrupt)
    assert not partial.converged and partial.objective == seen[1].objective < seen[0].objective
    resumed = eq.fit(MODEL, DATA, init=partial)
    close(resumed.params, fit.params, 1e-9)
    assert resumed.steps < fit.steps and capsys.readouterr() == ("", "")


def test_fit_each_equals_separate_fits():
    fits = eq.fit_each(MODEL, DATA, estimator=eq.MLE(se="model"))
    for market in (0, 7):
        glm = poisson(*(array[market : market + 1] for array in (COUNTS, U, V)))
        close([fits.params.loc[market], fits.se.loc[market]], [glm.params[:2], glm.bse[:2]], 1e-8)
    assert fits.theta["phi"].shape == (12, 2) and len(fits.to_frame()) == 24
    broken = np.where(np.arange(12)[:, None, None] < 4, U, V)
    with pytest.warns(RuntimeWarning, match="1 of 3 fits"):
        data = eq.MatchingData.from_arrays(COUNTS, {"u": U, "v": broken})
        grouped = eq.fit_each(MODEL, data, by=np.arange(12) // 4)
    assert list(grouped.converged) == [False, True, True] and "not identified" in grouped.message[0]
    close(grouped.params.loc[2], poisson(COUNTS[8:], U[8:], V[8:]).params[:2], 1e-8)


def test_exports_escape_labels():
    data = eq.MatchingData.from_arrays(COUNTS, {"<b>_%$": U, "v": V})
    fit = eq.fit(eq.MatchingModel.linear(eq.NTU, phi="`<b>_%$` + v"), data)
    assert "phi:&lt;b&gt;_%$" in fit._repr_html_() and "phi:<b>" not in fit._repr_html_()
    assert r"phi:\textless{}b\textgreater{}\_\%\$ & $0.4" in fit.to_latex().replace("$0.5", "$0.4")
    ax = fit.plot_coefficients()
    ax.figure.canvas.draw()
    assert len(ax.get_yticks()) == 2


@pytest.mark.parametrize(
    ("method", "accuracy"),
    [
        (eq.Nested(optax.lbfgs()), 1e-5),
        (eq.Nested(optax.adam(0.05), bounds={"phi:u": (0, 1)}), 1e-4),
    ],
)
def test_optax_optimisers(fit, method, accuracy):
    found = eq.fit(MODEL, DATA, method=method)
    close(found.params, fit.params, accuracy)
    assert found.converged


@pytest.mark.parametrize("example", [demo.matching_example, demo.demand_example])
@pytest.mark.slow
def test_a_plain_optax_loop_recovers_theta(example):
    model, data, truth = example(np.random.default_rng(0), 60)
    loss, optimizer = eq.objective(model, data), optax.adam(0.05)
    slope = jax.jit(jax.grad(loss))
    theta, state = loss.init, optimizer.init(loss.init)
    for _ in range(300):
        updates, state = optimizer.update(slope(theta), state)
        theta = optax.apply_updates(theta, updates)
    wanted = [value for label, value in truth.items() if not label.startswith("beta")]
    if "spread" in theta:
        theta["spread"] = abs(theta["spread"])  # the shock is symmetric, so its sign is arbitrary
    close(np.hstack(jax.tree.leaves(theta)), wanted, 0.1)


@pytest.mark.slow
def test_a_network_surplus_beats_a_linear_one_on_held_out_markets():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 120, 4, 4))
    ones = np.ones(4)
    truth = eq.map_markets(lambda phi: eq.match(eq.TU(phi), ones, ones, solver=eq.Newton()))
    counts = truth(u + 2 * np.sin(2 * u * v)).sample(500, seed=rng)
    train, test = (
        eq.MatchingData.from_arrays(counts[k::2], {"u": u[k::2], "v": v[k::2]}) for k in (0, 1)
    )

    def build(network, cells):
        return eq.TU(jax.vmap(jax.vmap(network))(jnp.stack([cells["u"], cells["v"]], -1)))

    network = eq.MatchingModel(
        build, eqx.nn.MLP(2, "scalar", 48, 2, jnp.tanh, key=jax.random.key(0))
    )
    with pytest.warns(RuntimeWarning, match="2545 parameters"):
        trained = eq.fit(
            network, train, method=eq.Nested(optax.adam(0.02), batch_size=10, max_steps=400)
        )
    linear = eq.MatchingModel.linear(eq.TU, phi="u + v")
    assert (
        eq.objective(network, test)(trained.theta)
        < eq.objective(linear, test)(eq.fit(linear, train).theta) - 0.03
    )


@pytest.mark.parametrize("estimator", [eq.MLE(), eq.GMM()])
def test_tus_closed_form_derivatives_agree_with_the_general_ones(estimator):
    rng = np.random.default_rng(0)
    columns = dict(zip("uv", rng.normal(size=(2, 3, 4, 5))))
    data = eq.MatchingData.from_arrays(rng.poisson(20 * np.exp(columns["u"] / 2)), columns)

    def surplus(theta, cells):
        return jnp.exp(theta[0]) * cells["u"] + theta[1] * jnp.sin(theta[0] * cells["v"] + 1)

    # This frontier is TU too, but nothing tells the library so.
    def disguised(theta, cells):
        return eq.ITU(lambda u, v: (u + v) / 2, surplus(theta, cells), 0.0)

    known = eq.MatchingModel(lambda *given: eq.TU(surplus(*given)), np.array([0.1, 0.1]))
    fit = eq.fit(known, data, estimator=estimator)
    general = eq.fit(eq.MatchingModel(disguised, fit.theta), data)
    close(fit.params, general.params, 1e-7)
    close(fit.cov, general.cov, rtol=1e-6)

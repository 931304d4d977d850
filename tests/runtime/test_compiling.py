"""What is compiled, when, and with which settings."""

import contextlib
import io
import pathlib
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eqsolve as eq
from eqsolve.core.solvers.jacobi import Jacobi
from eqsolve.core.solvers.newton import NewtonMethod
from eqsolve.runtime.compilation import compiled, notices
from eqsolve.runtime.compilation.options import Effort, compiler_options
from eqsolve.runtime.policy import is_one_cpu
from tests.support import ALPHA, GAMMA, M, N, close, output_of, run_python


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the quick options are for CPUs")
def test_a_users_xla_flags_are_not_overridden(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setenv("XLA_FLAGS", "")
    assert level in compiler_options(Effort.BRISK)
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert level not in compiler_options(Effort.BRISK)


def test_rules_that_differ_only_in_what_they_close_over():
    def gradient(factor):
        @jax.custom_jvp
        def same(x):
            return x

        same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def price(toll):
            return eq.solve(lambda p: jax.nn.softmax(p + same(toll) * jnp.arange(2)), [0.5, 0.5]).p[
                1
            ]

        return jax.grad(price)(0.3)

    close([gradient(1.0), gradient(2.0)], [-1, -2], 1e-9)


def test_the_callers_settings_reach_every_thread():
    seen = []

    def product(matrix):
        seen.append(jax.config.jax_default_matmul_precision)
        return jnp.log(matrix @ matrix)

    matrices, mapped = np.ones((64, 60, 60)), eq.map_markets(product)
    for precision in "bfloat16", "float32":
        with jax.default_matmul_precision(precision):
            mapped(matrices)
    assert seen == ["bfloat16", "float32"]
    matrices[-1, 0, 0] = -1e3  # in the last thread's part
    assert np.isnan(mapped(matrices)[-1]).any()
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        mapped(matrices)


@pytest.mark.parametrize(
    "solve",
    [
        lambda s: eq.match(eq.TU(s * ALPHA), N, M).mu,
        lambda s: eq.match(eq.ETU(s * ALPHA, GAMMA), N, M).mu,
        lambda s: eq.invert(eq.MixedLogit(s * ALPHA), M / M.sum()).delta,
        lambda s: eq.solve(lambda p: jax.nn.softmax((s * jnp.eye(3)) @ p), M / M.sum()).p,
    ],
)
@pytest.mark.filterwarnings("ignore:.*float32")
def test_float32_products_ask_for_full_precision(solve):
    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(lambda s: jnp.sum(solve(s) ** 2)))
        text = jax.export.export(both, platforms=["cuda"])(np.float32(1)).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.skipif(not pathlib.Path("/proc/self/maps").exists(), reason="Linux's limit")
def test_old_programs_are_released(monkeypatch):
    monkeypatch.setenv("EQSOLVE_CACHE", "off")

    def maps():
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")

    eq.Logit().shares(np.zeros(99))
    crowd = maps() + 200  # each of these programs takes about twenty
    monkeypatch.setattr(compiled, "maps_are_crowded", lambda: maps() > crowd)
    for size in range(100, 150):
        close(eq.Logit().shares(np.zeros(size)), 1 / size, 1e-12)
        assert maps() < crowd + 150


@contextlib.contextmanager
def new_programs():
    found, before = [], set(compiled._programs)
    yield found
    found += set(compiled._programs) - before


@pytest.mark.skipif(not is_one_cpu(), reason="only a single CPU rounds the number of markets")
def test_edits_to_a_script_need_no_new_program():
    rng = np.random.default_rng(0)

    def fit(formula, markets, allowed=None):
        columns = dict(zip("uvw", rng.normal(size=(3, markets, 9, 9))))
        counts = rng.poisson(20, (markets, 9, 9)) * (1 if allowed is None else allowed)
        data = eq.MatchingData.from_arrays(counts, columns, allowed=allowed)
        return eq.fit(eq.MatchingModel.linear(eq.TU, phi=formula), data)

    fit("u", 5)
    with new_programs() as found:
        fit("u + v + w + u:v", 5), fit("u", 6), fit("u", 5, np.arange(81).reshape(9, 9) != 3)
    assert not found


def test_fallbacks_are_not_compiled_until_a_market_needs_them(monkeypatch):
    traced, run = [], Jacobi.run
    monkeypatch.setattr(Jacobi, "run", lambda *args: traced.append(1) or run(*args))
    ones = np.ones(7)
    solve = eq.map_markets(lambda phi: eq.match(eq.NTU(phi), ones, ones))
    assert solve(np.zeros((2, 7, 7))).converged.all()
    data = eq.MatchingData.from_arrays(np.arange(1, 50).reshape(7, 7), {"same": np.eye(7)})
    loss = eq.objective(eq.MatchingModel.linear(eq.ETU, alpha="same", gamma=0.0), data)
    jax.jit(jax.grad(loss)).lower(loss.init)
    assert not traced
    points = np.random.default_rng(0).uniform(size=(2, 2, 7))
    sharp = solve(-1e7 * (points[0][..., None] - points[1][:, None]) ** 2)
    assert sharp.converged[0] and traced


@pytest.mark.parametrize("hard", [[3], [0, 9, 10, 17, 22], list(range(1, 23, 2))])
def test_markets_that_their_sweeps_leave_are_solved_again(hard):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 23, 6, 1))
    phi, masses = -((x - y.mT) ** 2) / 10, rng.dirichlet(np.ones(6) * 5, 23)
    phi[hard] *= 3000
    phi[5, 0, 0] = np.nan

    def one(phi, scale, masses, **options):
        return eq.match(eq.TU(scale * phi), masses["n"], masses["n"][::-1], **options)

    arguments = phi, 1.0, {"n": masses}
    swept = eq.map_markets(
        lambda *own: one(*own, solver=NewtonMethod(sweeps="only")).converged, (0, None, 0)
    )
    assert np.mean(~swept(*arguments)[np.array(hard)]) > 0.7
    solve = eq.map_markets(one, (0, None, 0), chunk=2)
    found = solve(*arguments)
    assert np.flatnonzero(~found.converged).tolist() == [5]
    sound = np.arange(23) != 5
    close(found.mu.sum(2)[sound], masses[sound], rtol=1e-9)
    close(found.mu.sum(1)[sound], masses[sound, ::-1], rtol=1e-9)
    close(
        found.mu[sound], np.exp(phi / 2 + (found.a[..., None] + found.b[:, None]) / 2)[sound], 1e-12
    )
    np.testing.assert_array_equal(solve(*arguments).mu, found.mu)


@pytest.mark.slow
def test_the_objective_keeps_its_data_out_of_the_users_program():
    rng = np.random.default_rng(0)
    data = eq.MatchingData.from_arrays(
        rng.poisson(9, (400, 8, 8)), {"u": rng.normal(size=(400, 8, 8))}
    )
    model = eq.MatchingModel.linear(eq.TU, phi="u")
    loss, optimizer = eq.objective(model, data), optax.lbfgs()
    assert max(map(len, jax.jit(loss).lower(loss.init).as_text().splitlines())) < 400 * 64
    exported = jax.export.export(jax.jit(lambda theta: loss(theta)))(loss.init)
    close(exported.call(loss.init), loss(loss.init), 1e-12)

    @jax.jit
    def minimize(theta):
        def step(carry, _):
            theta, state = carry
            value, grad = jax.value_and_grad(loss)(theta)
            move, state = optimizer.update(
                grad, state, theta, value=value, grad=grad, value_fn=loss
            )
            return (optax.apply_updates(theta, move), state), None

        return jax.lax.scan(step, (theta, optimizer.init(theta)), length=8)[0][0]

    close(minimize(loss.init)["phi"], eq.fit(model, data).params, 1e-6)
    values = jax.vmap(jax.hessian(lambda x: loss({"phi": x[None]})))(jnp.array([0.0, 0.1]))
    close(values, 0.19, 0.03)  # a quarter of the variance that the effects leave


def test_a_long_compilation_is_explained_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(notices, "PATIENCE", 0.0)
    for stream, shown in (Terminal(), True), (io.StringIO(), False):
        with contextlib.redirect_stderr(stream), notices.compiling("the solver"):
            for _ in range(500 * shown):
                time.sleep(0.01 * (not stream.getvalue()))
        assert ("compiling the solver" in stream.getvalue()) == shown


def test_importing_is_lazy_and_leaves_jaxs_settings_alone():
    script = """
import sys, jax
before = dict(jax.config.values)
import eqsolve
assert not {"eqsolve.demand", "eqsolve.matching", "pandas"} & set(sys.modules)
assert set(eqsolve.__all__) <= set(dir(eqsolve)) and not hasattr(eqsolve, "Match")
with jax.checking_leaks():  # a name may be used first inside a transformation
    jax.make_jaxpr(lambda: [getattr(eqsolve, name) for name in eqsolve.__all__] and 0)()
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"scipy.stats", "scipy.optimize", "optax", "matplotlib"} & set(sys.modules)
"""
    output_of(run_python("-c", script))

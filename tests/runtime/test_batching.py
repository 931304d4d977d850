import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from eqsolve.estimation.family import checked
from eqsolve.runtime import batching, mapping, policy
from eqsolve.runtime.compilation import fingerprints
from eqsolve.runtime.compilation.compiled import Executable
from tests.support import close

ONES = np.ones(30)
PHI = np.random.default_rng(0).normal(size=(101, 30, 30))


def matched(phi, n):
    return eq.match(eq.TU(phi), n, n, solver=eq.Newton())


def test_chunks_and_threads_give_each_market_its_own_answer(caplog):
    mapped = eq.map_markets(matched, in_axes=(0, None), chunk=8)
    found = mapped(PHI, ONES)
    for market in (0, 50, 51, 100):
        close(found.mu[market], matched(PHI[market], ONES).mu, 1e-12)
    assert found.transfers.shape == PHI.shape and "101 of 101" in repr(found)
    with jax.log_compiles():
        mapped(2 * PHI, ONES)
    assert "Compiling" not in caplog.text


def test_gradients_pass_through():
    def total(run, scale):
        return run(lambda phi: matched(scale * phi, ONES).mu[0, 0])(PHI[:7]).sum()

    chunked = jax.grad(lambda s: total(lambda f: eq.map_markets(f, chunk=3), s))(1.5)
    close(chunked, jax.grad(lambda s: total(jax.vmap, s))(1.5), 1e-12)


def test_a_failed_market_leaves_the_others_alone():
    def run(alpha, pin, total):
        n, m = jnp.array([4.0]) * total, jnp.array([1.0, 3.0])
        found = eq.match(eq.ETU(alpha, 0.0), n, m, normalization=eq.Pin(1, pin))
        return found.a[0], found

    alpha, pin = np.array([0, np.nan, 0, 0, 0.0]), np.array([-0.5, -0.5, 0, -0.5, -0.4])
    slope, found = eq.map_markets(jax.grad(run, has_aux=True))(
        alpha, pin, np.array([1, 1, 1, 2, 1.0])
    )
    status = eq.Status
    failures = [status.INVALID_INPUT, status.NO_EQUILIBRIUM, status.INVALID_INPUT]
    assert list(found.status) == [status.CONVERGED, *failures, status.CONVERGED]
    assert np.isnan(found.mu[1:4]).all() and np.isnan(slope[1:4]).all()
    close(found.mu[::4, 0], [[1, 3]] * 2, 1e-9)
    close(slope[::4], [-1, -1], 1e-8)


def test_memory_of_a_gradient_does_not_grow_with_the_steps():
    def temporary_bytes(steps):
        solver = eq.Newton(max_steps=steps)
        slope = jax.jit(jax.grad(lambda phi: eq.match(eq.TU(phi), ONES, ONES, solver=solver).a[0]))
        return slope.lower(PHI[0]).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(100_000) == temporary_bytes(10)


def test_a_mapped_derivative_of_a_solve_is_keyed_without_tracing_its_rules(monkeypatch):
    followed, rule = [], fingerprints._Walk._rule
    monkeypatch.setattr(
        fingerprints._Walk, "_rule", lambda *own: followed.append(found := rule(*own)) or found
    )
    slopes = eq.map_markets(jax.grad(lambda phi: matched(phi, ONES[:2]).mu[0, 0]))(
        0 * PHI[:3, :2, :2]
    )
    close(slopes, np.tile([[1, -1], [-1, 1]], (3, 1, 1)) / 16, 1e-12)
    assert followed and not any(followed)


def test_bad_arguments():
    with pytest.raises(eq.InputError, match=r"same number of markets .* \[30, 101\]"):
        eq.map_markets(matched)(PHI, ONES)
    with pytest.raises(eq.InputError, match="in_axes"):
        eq.map_markets(matched)(PHI, 1.0)


def test_random_keys_are_shared_among_threads():
    keys = jax.random.split(jax.random.key(0), len(PHI))

    def noisy(key, phi):
        return phi[0] + jax.random.normal(key)

    close(eq.map_markets(noisy)(keys, PHI), jax.vmap(noisy)(keys, PHI), 1e-14)


def test_chunks_follow_what_a_market_computes_and_not_what_it_is_given(monkeypatch):
    chunks, draws = [], np.random.default_rng(0).normal(size=(2000, 1))
    monkeypatch.setattr(mapping, "chunk_size", lambda work: chunks.append(work) or 4)
    solve = eq.map_markets(lambda x: eq.MixedLogit(draws * x).shares(0 * x))
    close(solve(PHI[:8, 0]).sum(1), 1, 1e-14)
    jax.jit(solve)(PHI[:8, 0])
    assert chunks == [2000 * 30] * 2


def test_a_chunk_shrinks_until_its_program_fits_the_device(monkeypatch):
    def scratch(memory):
        sizes = []
        monkeypatch.setattr(mapping, "device_memory", lambda: memory)
        monkeypatch.setattr(
            Executable, "__call__", lambda s, a: sizes.append(s.scratch) or run(s, a)
        )
        close(eq.map_markets(lambda x: jnp.linalg.inv(x).sum())(PHI), wanted, rtol=1e-6)
        return max(sizes)

    run, wanted = Executable.__call__, np.linalg.inv(PHI).sum((1, 2))
    roomy = scratch(1e12)
    assert 0 < scratch(roomy) <= roomy / 2


@pytest.mark.parametrize(
    "model",
    [
        eq.MatchingModel.linear(eq.ETU, alpha="u + v", gamma="u"),
        eq.MatchingModel.linear(eq.TU, phi="u + I(u * v)"),
        eq.MatchingModel(
            lambda t, cells: eq.LTU(t * cells["u"], cells["x"] * cells["v"], 0.4), 0.0
        ),
    ],
)
def test_a_streamed_fit_is_the_fit_in_memory(model, monkeypatch):
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 150, 3, 4))
    arrays = rng.poisson(40 * np.exp(u / 3)), {"u": u, "v": v / 9}
    whole = eq.fit(model, eq.MatchingData.from_arrays(*arrays))
    for module in (batching, policy):
        monkeypatch.setattr(module, "LARGEST_COPY", 1000)
    data = eq.MatchingData.from_arrays(*arrays)
    assert checked(data).grid == u.shape
    streamed = eq.fit(model, data)
    close(streamed.to_frame().iloc[:, :2], whole.to_frame().iloc[:, :2], rtol=1e-8)
    close(streamed.predict()["predicted"], whole.predict()["predicted"], rtol=1e-8)
    close(streamed.deviance, whole.deviance, rtol=1e-10)

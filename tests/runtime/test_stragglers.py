"""Slow markets must not hold up the others, and leaving some out must change no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from eqsolve.estimation.engine import runner
from eqsolve.runtime import control, mapping
from eqsolve.runtime.compilation.stragglers import dropping_finished, in_chunks
from tests.support import close

# Nearly all markets need 3 to 5 steps, and one in fifty needs 60.
NEEDED = np.random.default_rng(0).integers(3, 6, 1000) + 55 * (np.arange(1000) % 50 == 7)


def counted(loop, needed, rate):
    """The result of a loop, and how many steps were computed for this market."""

    def step(state):
        done, value, computed = state
        going = done < needed
        return done + going, jnp.where(going, rate * value + needed, value), computed + 1

    return loop(lambda state: state[0] < needed, step, (0, 1.0, 0))[1:]


@pytest.mark.parametrize("markets", [1000, 100])
def test_a_large_batch_drops_its_finished_markets(markets):
    needed = NEEDED[:markets]
    values, computed = jax.vmap(lambda own: counted(dropping_finished, own, 0.9))(needed)
    close(values, 0.9**needed + needed * (1 - 0.9**needed) / 0.1, rtol=1e-12)
    assert (computed >= needed).all()
    if markets == 1000:
        assert computed.sum() < 2.5 * needed.sum() < 0.25 * markets * needed.max()
    else:  # a second copy of the step would not repay compiling
        assert (computed == needed.max()).all()


def test_batches_of_batches_and_more_stragglers_than_fit():
    needed, rates = np.stack([NEEDED[:300], 70 - NEEDED[:300]]), np.array([[0.9], [0.5]])
    each = jax.vmap(lambda own, rate: counted(dropping_finished, own, rate), (0, None))
    values, _ = jax.vmap(each)(needed, rates[:, 0])
    close(values, rates**needed + needed * (1 - rates**needed) / (1 - rates), rtol=1e-12)


def test_a_chunk_waits_only_for_its_own_slowest():
    def one(needed):
        return in_chunks(lambda: counted(control.while_any, needed, 0.9), 10)[1]

    computed = jax.vmap(one)(NEEDED[:100])
    assert np.array_equal(computed, NEEDED[:100].reshape(10, 10).max(1).repeat(10))


@pytest.mark.parametrize("at_once", [1, 4])
def test_a_fallback_runs_only_where_it_is_needed(monkeypatch, at_once):
    monkeypatch.setattr(control, "rare_items_at_once", lambda: at_once)
    seen, needed = set(), NEEDED[:300] > 50

    def update(operand, state):
        jax.debug.callback(lambda market: seen.add(int(market)), operand[0])
        return state + operand[0] * operand[1]

    found = jax.vmap(lambda flag, k: control.rarely(flag, update, (k, jnp.array(2.0)), 1.0))(
        needed, np.arange(300.0)
    )
    assert np.array_equal(found, 1 + 2 * np.arange(300) * needed)
    jax.effects_barrier()
    assert seen == set(np.flatnonzero(needed))


def test_uneven_markets_by_the_gpus_route(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 300, 5))
    phi = -rng.lognormal(0, 1.5, (300, 1, 1)) * (x[:, :, None] - y[:, None]) ** 2
    n, m = rng.dirichlet(np.ones(5) * 3, (2, 300))
    found = eq.map_markets(lambda *own: eq.match(eq.TU(own[0]), *own[1:]))(phi, n, m)
    assert np.max(found.steps) > 3 * np.median(found.steps)
    close(found.mu.sum(2), n, rtol=1e-9)
    close(found.mu.sum(1), m, rtol=1e-9)
    close(found.mu, np.exp((phi + found.a[:, :, None] + found.b[:, None]) / 2), 1e-12)


def test_fits_that_have_ended_are_left_out(monkeypatch):
    rng = np.random.default_rng(2)
    terms = rng.normal(size=(40, 4, 4))
    counts = rng.poisson(300 * np.exp(np.linspace(0, 2, 40)[:, None, None] * terms)) + 1
    data = eq.MatchingData.from_arrays(counts, {"u": terms})
    model = eq.MatchingModel.linear(eq.NTU, phi="u")
    together, computed, run = eq.fit_each(model, data), [], runner.Runner.run

    def counting(self, calls, carried):
        if type(calls[-1].phase).__name__ == "Fused":
            computed.append(self.needed.sum())
        return run(self, calls, carried)

    monkeypatch.setattr(runner, "is_small", lambda numbers: False)
    monkeypatch.setattr(runner.Runner, "run", counting)
    fits = eq.fit_each(model, data)
    assert fits.converged.all() and fits.steps.nunique() > 1
    assert sum(computed) == fits.steps.sum() + 40  # each is also solved at the start
    close(fits.params, together.params, 1e-9)
    close(fits.se, together.se, 1e-9)


def test_threads_write_their_slices_into_one_result(monkeypatch):
    monkeypatch.setattr(
        mapping.Slices, "balanced", lambda markets, work: mapping.Slices(markets, 8)
    )
    keys, values = jax.random.split(jax.random.key(0), 30), np.arange(90.0).reshape(30, 3)

    def one(key, own):
        return jax.random.fold_in(key, 1), 2 * own, own[0] > 40, own[:0]

    found, wanted = eq.map_markets(one)(keys, values), jax.vmap(one)(keys, values)
    assert all(a.dtype == b.dtype and (a == b).all() for a, b in zip(found, wanted, strict=True))


def corner(scale, n):
    return eq.match(eq.TU(scale * jnp.eye(2)), n, np.ones(2)).mu[0, 0]


def test_a_batch_of_no_markets():
    assert eq.map_markets(corner, (None, 0))(1.0, np.ones((0, 2))).shape == (0,)
    assert jax.eval_shape(jax.vmap(corner, (None, 0)), 1.0, np.ones((0, 2))).shape == (0,)


def test_invalid_masses_give_derivatives_of_nan():
    masses = np.array([[1, 1], [np.nan, np.nan], [np.nan, 1], [0, 0], [-1, -1]])
    both = eq.map_markets(lambda n: [d(corner)(1.0, n) for d in (jax.grad, jax.jacfwd)])
    found = np.array(both(masses))
    close(found[:, 0], np.exp(0.5) / (1 + np.exp(0.5)) ** 2 / 2, 1e-9)
    assert np.isnan(found[:, 1:]).all()

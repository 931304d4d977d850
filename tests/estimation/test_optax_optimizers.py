"""Optimisers that pause, that keep unusual states, or that a fit cannot use."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eqsolve as eq
from eqsolve.estimation.optimizers.transformations import checked_optimizer
from tests.support import close

U, V = np.random.default_rng(0).normal(size=(2, 4, 4))
COUNTS = np.random.default_rng(1).poisson(50 * np.exp((U + 0.6 * V) / 2))
DATA = eq.MatchingData.from_arrays(COUNTS, {"u": U, "v": V})
MODEL = eq.MatchingModel.linear(eq.TU, phi="u + v")


def after_a_warm_up(rate):
    return optax.adam(lambda step: jnp.where(step < 60, rate, 0.1))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.1), 32),
        after_a_warm_up(0.0),
        after_a_warm_up(1e-16),
        optax.contrib.sophia(0.05, weight_decay=0.0, gamma=1.0),
        optax.lbfgs(),
    ],
    ids=["accumulated", "warm-up", "tiny warm-up", "sophia", "line search"],
)
def test_they_reach_newtons_estimate(optimizer):
    fit = eq.fit(MODEL, DATA, method=eq.Nested(optimizer))
    assert fit.converged
    close(fit.params, eq.fit(MODEL, DATA).params, 1e-4)


@pytest.mark.parametrize("opaque", [False, True])
def test_sam_gets_only_the_arguments_that_it_takes(opaque):
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=opaque)
    assert checked_optimizer(sam, jnp.ones(2)).keywords == ("grad_fn",) * opaque


def test_a_learning_rate_that_vanishes_too_soon_is_named():
    optimizer = optax.sgd(optax.linear_schedule(0.1, 0.0, 5))
    with pytest.warns(RuntimeWarning, match="stopped moving .* learning rate"):
        eq.fit(MODEL, DATA, method=eq.Nested(optimizer, max_steps=100))


@pytest.mark.parametrize(
    "optimizer",
    [optax.noisy_sgd(0.1, key=0), optax.adam(0.1, mu_dtype=jnp.bfloat16)],
    ids=["random key", "bfloat16"],
)
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_checkpoint_resumes_an_unusual_state_exactly(optimizer, tmp_path):
    def last_step(steps, **options):
        seen = []
        method = eq.Nested(optimizer, max_steps=steps)
        eq.fit(MODEL, DATA, method=method, callback=seen.append, **options)
        return len(seen), seen[-1].theta["phi"]

    last_step(6, checkpoint=tmp_path / "run")
    count, resumed = last_step(12, checkpoint=tmp_path / "run")
    assert count == 6
    close(resumed, last_step(12)[1], 1e-9)


@pytest.mark.parametrize(
    ("optimizer", "name"),
    [
        (optax.lookahead(optax.adam(0.1), 5, 0.5), "lookahead"),
        (optax.contrib.dpsgd(0.1, 1.0, 0.1, 0), "DifferentiallyPrivate"),
    ],
)
def test_an_unusable_optimizer_is_refused_by_name(optimizer, name):
    with pytest.raises(eq.InputError, match=f"(?i){name}.* eq.objective"):
        eq.fit(MODEL, DATA, method=eq.Nested(optimizer))

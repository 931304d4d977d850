import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from tests.support import ALPHA, GAMMA, M, N

SHARES = np.array([0.1, 0.2, 0.3, 0.4])


def test_sound_models_pass():
    for report in (
        eq.diagnose(jax.nn.softmax, SHARES),
        eq.diagnose(lambda p: p / p.sum(), SHARES, bounds=(0, None)),
        eq.diagnose(eq.TU(ALPHA), N, M),
        eq.diagnose(eq.MixedLogit(np.eye(4)), SHARES),
    ):
        assert report.ok and "not a proof" in str(report), report


@pytest.mark.parametrize(
    ("supply", "assumption", "goods"),
    [
        (jnp.exp, "balance", {0, 1, 2, 3}),
        (lambda p: jax.nn.softmax(p.at[1].add(3 * p[2])), "weak substitutes", {1, 2}),
        (
            lambda p: jnp.append(0.3 * jax.nn.softmax(p[:2]), 0.7 * jax.nn.softmax(p[2:])),
            "connected strict substitutes",
            {0, 1},
        ),
        (lambda p: 0.4 * jax.nn.softmax(p) + 0.15, "responsiveness", {0}),
        (lambda p: 0.4 * jax.nn.softmax(p) + 0.15, "pivotal substitutes", None),
        (lambda p: jnp.sqrt(p), "finite values", None),
    ],
)
def test_each_failure_has_a_witness(supply, assumption, goods):
    report = eq.diagnose(supply, SHARES)
    (failure,) = (failure for failure in report.failures if failure.assumption == assumption)
    assert not report.ok and f"{assumption}: FAILS" in str(report)
    assert failure.point.shape == (4,) and goods in (None, set(failure.goods))


def test_etu_is_not_responsive():
    failed = {failure.assumption for failure in eq.diagnose(eq.ETU(ALPHA, GAMMA), (N, M)).failures}
    assert "responsiveness" in failed and not failed & {"balance", "weak substitutes"}

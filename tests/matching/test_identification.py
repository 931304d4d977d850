import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import eqsolve as eq
from tests.support import ALPHA, GAMMA, M, N, close


def skewed(u, v):
    return jnp.log(0.3 * jnp.exp(2 * u) + 0.7 * jnp.exp(2 * v)) / 2


@pytest.mark.parametrize(
    ("frontier", "function"),
    [
        (eq.TU, eq.LTU(ALPHA, GAMMA, 0.5)),
        (eq.ETU, eq.ETU(ALPHA, GAMMA)),
        (skewed, eq.ITU(skewed, ALPHA, GAMMA)),
    ],
)
def test_identification_inverts_match(frontier, function):
    market = eq.match(function, N, M)
    found = eq.identify(frontier, market.mu, market.transfers)
    close(found.alpha, ALPHA + market.a[:, None], 1e-12)
    close(found.gamma, GAMMA + market.b, 1e-12)
    close(found.cross_differences("alpha")["estimate"], np.diff(ALPHA[1] - ALPHA[0]), 1e-12)


def test_with_singles_the_tu_surplus_is_exact():
    market = eq.match(eq.TU(ALPHA), N, M, singles=True)
    found = eq.identify(eq.TU, market.mu, singles=(market.single_x, market.single_y))
    close(found.surplus, ALPHA, 1e-12)
    with pytest.raises(eq.InputError, match="without transfers"):
        found.cross_differences("alpha")


@pytest.mark.slow
def test_errors_match_the_spread_of_samples():
    market, rng = eq.match(eq.ETU(ALPHA, GAMMA, 2.0), N, M), np.random.default_rng(0)
    tables = [
        eq.identify(
            eq.ETU,
            market.sample(5000, seed=rng),
            market.transfers + rng.normal(0, 0.1, (2, 3)),
            transfer_se=0.1,
            tau=2.0,
        ).cross_differences("gamma")
        for _ in range(400)
    ]
    close(np.std([table["estimate"] for table in tables], 0), tables[0]["se"], rtol=0.1)


def test_complementarity():
    found = eq.identify(eq.TU, [[30, 10], [15, 25]])
    z = np.log(30 * 25 / (10 * 15)) / np.sqrt(1 / 30 + 1 / 10 + 1 / 15 + 1 / 25)  # Woolf's test
    close(found.complementarity_test().pvalue, stats.norm.sf(z), 1e-12)
    close(
        found.complementarity_test(alternative="two-sided"), [z**2, 1, 2 * stats.norm.sf(z)], 1e-10
    )


def test_zero_cells_are_reported():
    with pytest.warns(RuntimeWarning, match=r"\(0, 2\)"):
        found = eq.identify(eq.TU, [[5, 2, 0], [3, 6, 2], [1, 2, 7]])
    table = found.cross_differences()
    assert found.zero_cells == [(0, 2)] and not np.isinf(table.to_numpy()).any()
    assert table["estimate"].isna().tolist() == [False, True, False, False]
    assert found.complementarity_test(alternative="two-sided").df == 3

"""The maps with no logit error, and NARUMs, at the size of real markets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import eqsolve as eq
from benchmarks import automobiles, maps
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.special.normal import normal, normal_quantile
from tests.support import close


def skewed(rng, goods):
    shares = rng.lognormal(0, 0.7, goods)
    return shares / shares.sum()


def agrees_with_argmax(utilities, shares, batches):
    """Pearson's statistic of simulated choices is within four deviations of its mean."""
    picks = np.concatenate([utilities().argmax(1) for _ in range(batches)])
    expected = len(picks) * shares
    statistic = np.sum((np.bincount(picks, minlength=len(shares)) - expected) ** 2 / expected)
    assert statistic < len(shares) + 4 * np.sqrt(2 * len(shares) + np.sum(1 / expected))


def test_the_normal_series_keeps_relative_precision_in_both_tails():
    x = np.linspace(-35, 35, 4001)
    close(normal(x)[:2], [special.ndtr(x), special.ndtr(-x)], rtol=5e-13)
    levels = np.append(np.geomspace(1e-110, 0.5, 999), 1 - np.geomspace(1e-16, 0.5, 999))
    close(normal_quantile(levels), special.ndtri(levels), 1e-12)


@pytest.mark.parametrize("name", maps.MAPS)
def test_slopes_are_the_jacobian_of_the_shares(name):
    (x,), (shares,) = maps.simulated(name, 1, 6, np.random.default_rng(0))
    demand, available = cast(maps.MAPS[name](x, 0.7).checked(6)), jnp.arange(6) != 3
    delta = maps.PEERS[name].solve(x, shares, 0.7)[0]
    found, slopes = jax.jit(lambda d: demand.with_slopes(d, available))(delta)
    close(found, demand.shares(delta, available), 1e-14)
    wanted = jax.jit(jax.jacfwd(lambda d: demand.probabilities(d, available)))(delta)
    close(slopes, wanted, 1e-7 if demand.has_rough_slopes else 1e-11 * np.abs(wanted).max())


def test_factors_give_the_probit_of_their_covariance():
    rng = np.random.default_rng(0)
    x, delta = rng.normal(size=(4, 2)), rng.normal(size=4)
    wanted = eq.Probit(x @ x.T + 0.8**2 * np.eye(4), rule=eq.GaussHermite(96)).shares(delta)
    close(eq.Probit(loadings=x, scale=0.8).shares(delta), wanted, rtol=2e-5)


@pytest.mark.parametrize("goods", [2, 10, 100, 1000])
def test_factors_that_are_zero_leave_one_integral(goods):
    delta, levels = np.random.default_rng(0).normal(size=goods), np.linspace(-12, 14, 2000)[:, None]
    logs = special.log_ndtr(levels - delta)
    wanted = np.exp(logs.sum(1, keepdims=True) - logs - (levels - delta) ** 2 / 2).sum(0)
    found = eq.Probit(loadings=np.zeros(goods), rule=eq.GaussHermite(1)).shares(delta)
    close(found, wanted / wanted.sum(), rtol=1e-6)


def test_independent_shocks_with_tastes_among_100_goods():
    rng = np.random.default_rng(0)
    x, shares, tastes = rng.uniform(size=100), skewed(rng, 100), np.array([-1.0, 0.5, 2.0])

    def utility(delta, shock, taste):
        return delta + taste * x + shock + jnp.exp((delta + shock) / 4)

    delta = eq.invert(eq.NARUM(utility, eq.Independent("normal", tastes)), shares).delta
    shape = 20_000, 100
    agrees_with_argmax(
        lambda: utility(delta, rng.normal(size=shape), rng.choice(tastes, (shape[0], 1))),
        shares,
        10,
    )


@pytest.mark.parametrize("name", ["shared", "draws"])
def test_100_goods_against_numpy(name):
    (x,), (shares,) = maps.simulated(name, 1, 100, np.random.default_rng(1))
    delta = eq.invert(maps.MAPS[name](x, 0.7), shares, solver=maps.SOLVERS[name]).delta
    close(delta, maps.PEERS[name].solve(x, shares, 0.7)[0], 1e-8)


def test_a_bridge_of_100_lanes_at_default_settings():
    shares, tolls = skewed(np.random.default_rng(0), 100), np.linspace(0, 5, 100)
    bridge = eq.NARUM(lambda delta, shock: delta * jnp.exp(shock) - tolls, eq.Shared())
    cuts = special.ndtri(np.cumsum(shares)[:-1])
    close(np.diff(eq.invert(bridge, shares).delta), np.diff(tolls) / np.exp(cuts), rtol=1e-9)


def test_crra_is_solved_although_it_is_undefined_at_one():
    rng, bets = np.random.default_rng(0), np.array([0, 0.3, 0.6, 0.9])

    def utility(delta, shock):
        power = 1 - (0.3 + 0.7 * shock)
        return ((3 + delta + 1.5 * bets) ** power + (3 + delta - bets) ** power) / power

    shares = skewed(rng, 4)
    delta = eq.invert(eq.NARUM(utility, eq.Shared("normal")), shares).delta
    agrees_with_argmax(lambda: utility(delta, rng.normal(size=(100_000, 1))), shares, 1)


@pytest.mark.parametrize("shocks", [eq.Shared(), eq.Independent(), eq.Draws([1.0, -3.0])])
def test_a_utility_that_is_not_finite_names_the_shock_and_the_good(shocks):
    room = np.array([99, 1.5, 50])
    demand = eq.NARUM(lambda delta, shock: delta + jnp.log(room + shock), shocks)
    with pytest.raises(eq.InputError, match=r"good 1 is not finite at the shock -[1-3]"):
        eq.invert(demand, [0.5, 0.3, 0.2])


def test_draws_whose_utility_reads_other_deltas_still_get_exact_derivatives():
    def solved(scale):
        def utility(delta, shock):
            return delta * (1 + shock * scale) - 0.1 * jnp.roll(delta, 1) * shock

        return eq.invert(eq.NARUM(utility, eq.Draws([0.1, 0.9])), [0.5, 0.3, 0.2]).delta

    close(jax.jacfwd(solved)(0.5), (solved(0.5 + 1e-5) - solved(0.5 - 1e-5)) / 2e-5, 1e-6)


def test_too_few_nodes_are_reported():
    x = np.vstack([np.zeros(2), np.random.default_rng(0).normal(size=(20, 2))])
    shares = np.append([1 - 19e-3 - 1e-7, 1e-7], np.full(19, 1e-3))
    with pytest.warns(UserWarning, match="nodes are too few"):
        eq.invert(eq.PureCharacteristics(x, rule=eq.Sobol(64)), shares)


@pytest.mark.parametrize(
    "make",
    [
        lambda goods: eq.PureCharacteristics(np.arange(3.0 * goods).reshape(-1, 3)),
        lambda goods: eq.Probit(loadings=np.ones(goods), rule=eq.Sobol(2**40)),
        lambda goods: eq.NARUM(jnp.add, eq.Shared()),
        lambda goods: eq.NARUM(jnp.add, eq.Independent(panels=10**6)),
        lambda goods: eq.NARUM(jnp.add, eq.Draws(np.zeros(10**6))),
        lambda goods: eq.MixedLogit(np.broadcast_to(0.0, (10**6, goods))),
    ],
)
def test_what_cannot_fit_is_refused(make):
    with pytest.raises(eq.InputError, match="GB of memory"):
        eq.invert(make(10**6), np.full(10**6, 1e-6))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "traits"),
    [("pure characteristics", 2), ("pure characteristics", 3), ("factor probit", 3)],
)
def test_automobiles(name, traits):
    rng = np.random.default_rng(0)
    for x, shares in list(automobiles.years(automobiles.TRAITS[:traits]))[::17]:
        found = eq.invert(automobiles.MAPS[name](x), shares)
        assert found.steps <= 100

        def utilities(x=x, delta=np.asarray(found.delta)):  # noqa: B008
            own = rng.normal(size=(50_000, len(x))) if name == "factor probit" else 0
            return delta + rng.normal(size=(50_000, traits)) @ x.T + own

        agrees_with_argmax(utilities, shares, 10)


@pytest.mark.slow
def test_a_general_covariance_among_the_cars_of_1971():
    x, shares = next(automobiles.years(automobiles.TRAITS[:2]))
    found = eq.invert(eq.Probit(x @ x.T + np.eye(len(x)), rule=eq.Sobol(512)), shares).delta
    close(found, eq.invert(eq.Probit(loadings=x), shares).delta, 0.05)

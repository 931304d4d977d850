"""The maps with no logit error, and NARUMs, at the size of real markets."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import eqsolve as eq
from benchmarks import automobiles, maps
from eqsolve.core.problem import Problem
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.demand.system import Inversion
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.special.entries import Entries
from eqsolve.runtime.special.normal import normal, normal_quantile
from tests.support import check_derivatives, close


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
    # Under a shared shock, the last bit of delta moves a crossing, and so a share, by 1.5e-14.
    close(found, demand.shares(delta, available), 1e-13 if name == "shared" else 1e-14)
    wanted = jax.jit(jax.jacfwd(lambda d: demand.probabilities(d, available)))(delta)
    close(slopes, wanted, 1e-7 if demand.has_rough_slopes else 1e-11 * np.abs(wanted).max())


@pytest.mark.parametrize("goods", [2, 13, 60, 330])
def test_the_envelope_against_every_pair_of_lines(goods):
    rng = np.random.default_rng(goods)
    x, nodes = rng.normal(size=(goods, 2)), rng.normal(size=(5, 1))
    delta = -(x**2).sum(1) + rng.normal(size=goods) / goods
    available = (rng.random(goods) < 0.8) | (np.arange(goods) < 2)
    heights, slopes = (delta + nodes * x[:, 1])[:, available], x[available, 0]
    gains = slopes[:, None] - slopes
    crossings = (heights[:, None] - heights[..., None]) / (gains + np.eye(len(slopes)))
    low = np.where(gains > 0, crossings, -np.inf).max(2)
    high = np.where(gains < 0, crossings, np.inf).min(2)
    wanted = np.maximum(special.ndtr(high) - special.ndtr(low), 0).mean(0)
    close(eq.PureCharacteristics(x, nodes).shares(delta, available)[available], wanted, 1e-13)


def test_a_trait_that_is_nan_under_jit_gives_nan():
    shares = jax.jit(lambda x: eq.PureCharacteristics(x).shares([0.0, 0.1, 0.2]))
    assert np.isnan(shares(np.array([[0, 0], [1, np.nan], [2, 1]]))).all()


def test_ghk_in_blocks_against_numpy():
    (x,), (shares,) = maps.simulated("ghk", 1, 24, np.random.default_rng(0))
    demand, delta = cast(maps.MAPS["ghk"](x, 0.7)), np.log(shares)
    found = jax.jit(lambda d: demand.with_slopes(d, jnp.ones(24, bool)))(delta)
    for own, wanted in zip(found, maps.PEERS["ghk"].shares(delta, x, 0.7, True)):
        close(own, wanted, 1e-12)


def test_factors_invert_shares_beyond_the_range_of_single_precision():
    demand, delta = eq.Probit(loadings=[0, 0.1, 0.3]), np.array([0, -1, -20.0])
    shares = demand.shares(delta)
    assert shares[2] < 1e-40
    close(eq.invert(demand, shares).delta, delta, 1e-8)


BETS = np.linspace(0, 1, 7)
ONE_SHOCK = {
    "entry by entry": lambda d, e: jnp.where(BETS > 0.4, 2, 1) * jnp.sqrt(d) + e * jnp.sqrt(BETS),
    "a sum over outcomes": lambda d, e: (
        -jnp.exp(-(d[:, None] + np.outer(BETS, [2, -0.5])) * (0.3 + e)) @ np.array([0.2, 0.8])
    ),
    "another good's delta": lambda d, e: d + e * BETS + jnp.roll(d, 1) / 100,
}


@pytest.mark.parametrize("name", ONE_SHOCK)
def test_one_entry_of_a_utility_is_that_of_the_whole(name):
    entries = Entries.of(eq.NARUM(ONE_SHOCK[name], eq.Shared()).checked(7).utility)
    assert (entries.terms is not None) == (name == "entry by entry")
    delta, shocks = 1 + BETS**2, np.linspace(0.1, 2, 7)
    found = jax.vmap(entries.at, (0, 0, 0, None))(np.arange(7), delta, shocks, delta)
    close(found, [ONE_SHOCK[name](delta, e)[good] for good, e in enumerate(shocks)], 1e-14)


def test_a_chain_of_crossings_that_runs_near_the_edge_of_the_domain():
    shares, sizes = skewed(np.random.default_rng(0), 30), np.linspace(0, 9, 30)
    demand = eq.NARUM(lambda delta, shock: jnp.log(delta) + shock * sizes, eq.Shared())
    pin = eq.Pin(0, 1.0)
    found = eq.invert(demand, shares, normalization=pin, init=np.ones(30))
    cuts = special.ndtri(np.cumsum(shares)[:-1])
    close(np.diff(np.log(found.delta)), -cuts * np.diff(sizes), 1e-10)
    assert found.steps == 1


@pytest.mark.parametrize("dist", ["uniform", "exponential"])
def test_independent_shocks_whose_utility_is_infinitely_steep_at_one_end(dist):
    rng = np.random.default_rng(0)
    scales, delta = rng.uniform(1, 2, 14), rng.normal(size=14) / 9
    shares = eq.NARUM(lambda d, e: d + scales * e**0.25, eq.Independent(dist)).shares(delta)
    draw, seen = getattr(rng, dist), np.asarray(shares) > 0
    agrees_with_argmax(
        lambda: (delta + scales * draw(size=(100_000, 14)) ** 0.25)[:, seen], shares[seen], 3
    )


@pytest.mark.slow
def test_derivatives_of_independent_shocks_among_many_goods():
    delta, sizes = np.linspace(0, 1, 14), np.cos(np.arange(14))

    def mean_size(x):
        demand = eq.NARUM(lambda d, e: d + e + jnp.exp(x[0] * sizes * e / 9), eq.Independent())
        return sizes @ demand.shares(x[1] * delta)

    check_derivatives(mean_size, np.array([0.5, 0.8]))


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


@pytest.mark.parametrize(("traits", "dist"), [(1, "normal"), (2, "uniform"), (3, "normal")])
def test_walking_the_envelope_gives_what_its_tables_do(traits, dist):
    rng = np.random.default_rng(traits)
    x, nodes = rng.normal(size=(60, traits)), rng.normal(size=(50, traits - 1))
    demand = cast(eq.PureCharacteristics(x, nodes, rng.dirichlet(np.ones(50)), dist=dist))
    delta = -(x**2).sum(1) * 2 + rng.normal(size=60) / 20  # some win nothing, and some 1e-20
    available = jnp.asarray(rng.uniform(size=60) < 0.8)
    walked, tabled = (
        eqx.filter_jit(method)(delta, available)
        for method in (demand.with_slopes_for_step, demand.with_slopes)
    )
    assert 3 < np.count_nonzero(tabled[0]) < available.sum()
    close(walked[0], tabled[0], 1e-300, rtol=1e-9)
    close(walked[1], tabled[1], 1e-300, rtol=1e-9)


class MonteCarlo(Rule):
    def _build(self, dimensions):
        nodes = np.random.default_rng(0).normal(size=(self.size, dimensions))
        return nodes, np.full(self.size, 1 / self.size)


def test_ghk_in_several_blocks_and_uneven_tiles():
    (x,), (shares,) = maps.simulated("ghk", 1, 24, np.random.default_rng(0))
    rule = MonteCarlo(307)
    expected, change = maps.by_hand.GHK(rule).solve(x, shares, 0.7)

    def inverted(theta):
        return eq.invert(eq.Probit(theta * x @ x.T + np.eye(24), rule=rule), shares).delta

    close(inverted(0.7), expected, 1e-8)
    close(jax.grad(lambda theta: inverted(theta) @ x[:, 0])(0.7), change @ x[:, 0], rtol=1e-6)


@pytest.mark.parametrize("spread", [1, 6, 60])
def test_a_mixed_logits_step_is_that_of_its_matrix(spread):
    rng = np.random.default_rng(spread)
    available = np.arange(70) % 9 != 4
    demand = eq.MixedLogit(spread * rng.normal(size=(200, 2)) @ rng.normal(size=(2, 70)))
    problem = cast(Problem(Inversion(demand, skewed(rng, 70), available), eq.Mean(1.0)))
    residual, jacobian = problem.system.linearize(jnp.zeros(70))
    border, rhs = problem.border(jnp.zeros(70), 1e-10), jnp.append(-residual, 1)
    miss = (
        jacobian.apply_bordered(border, jnp.append(eqx.filter_jit(jacobian.step)(border, rhs), 0))
        - rhs
    )
    # The slack takes up a miss that is common to all the goods.
    assert np.ptp(miss[:-1][available]) < 1e-3 * np.linalg.norm(residual)
    close(miss[-1], 0, 1e-6)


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


@pytest.mark.parametrize("name", maps.MAPS)
def test_single_precision_gives_the_same_shares(name):
    (x,), (shares,) = maps.simulated(name, 1, 14, np.random.default_rng(0))
    delta = maps.PEERS[name].solve(x, shares, 0.7)[0]
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        found = maps.MAPS[name](x.astype(np.float32), 0.7).shares(delta.astype(np.float32))
    assert found.dtype == np.float32
    close(found, shares, 1e-3)


def test_a_probit_inverts_under_a_rule_with_far_nodes():
    x, shares = np.array([0, 1, 0.3, -1]), [0.4, 0.2, 0.25, 0.15]
    cov = np.eye(4) + 0.49 * np.outer(x, x)
    fine, usual = (eq.Probit(cov, rule=eq.GaussHermite(size)) for size in (64, 32))
    close(eq.invert(fine, shares).delta, eq.invert(usual, shares).delta, 1e-8)

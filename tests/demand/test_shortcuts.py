"""The trapezoid rule and structured solves of the demand maps, and the fallbacks behind them."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import eqsolve as eq
from benchmarks import maps
from eqsolve.core.jacobians import Border
from eqsolve.core.linear.low_rank import Links
from eqsolve.demand.maps.distributions import Named
from eqsolve.demand.maps.narum.levels import RandomUtilities
from eqsolve.demand.maps.narum.trapezoid import by_trapezoid
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.special.entries import is_entrywise
from eqsolve.runtime.special.rewriting import any_log
from tests.support import check_derivatives, close, differences

LAWS = {"normal": stats.norm, "gumbel": stats.gumbel_r, "logistic": stats.logistic}
SHARES = np.array([0.4, 0.3, 0.2, 0.1])


def by_quadrature(law, delta, scales, kink=0.0):
    """The shares of `delta + scales * (shock + kink * max(shock, 0))`, with positive scales."""

    def densities(level):
        rise = (level - delta) / scales
        slope = np.where(rise > 0, 1 + kink, 1)
        logs = np.maximum(law.logcdf(rise / slope), -1e4)
        return np.exp(logs.sum() - logs + law.logpdf(rise / slope)) / (scales * slope)

    points = np.sort((delta + scales * np.array([-3, 0, 3, 10])[:, None]).ravel())
    ends = np.max(delta - 40 * scales), np.max(delta + 99 * scales)
    edges = np.unique(np.clip(np.append(points, ends), *ends))
    nodes, weights = np.polynomial.legendre.leggauss(40)
    with np.errstate(over="ignore"):
        return sum(
            weight * (high - low) / 2 * densities(low + (high - low) * (node + 1) / 2)
            for low, high in itertools.pairwise(edges)
            for node, weight in zip(nodes, weights)
        )


@pytest.mark.parametrize("name", LAWS)
def test_the_trapezoid_rule_is_right_whenever_it_says_so(name):
    @jax.jit
    def short(delta, scales, kink):
        def utility(delta, shock):
            return delta + scales * (shock + kink * jnp.maximum(shock, 0))

        own = RandomUtilities.of(
            jax.tree_util.Partial(utility), Named(name), delta, jnp.arange(5) != 2
        )
        found, is_accurate = by_trapezoid(own, 72)
        return found.shares(), is_accurate

    rng, verdicts = np.random.default_rng(0), []
    for spread, unevenness, kink in [
        *((spread, uneven, 0.0) for spread in (0.5, 2) for uneven in (0, 0.1, 0.3, 0.6, 2)),
        *((0.5, 0, kink) for kink in (1e-7, 1e-4, 0.5)),
    ]:
        delta, scales = spread * rng.normal(size=5), np.exp(unevenness * rng.normal(size=5))
        shares, is_accurate = short(delta, scales, kink)
        verdicts.append(bool(is_accurate))
        if is_accurate:
            wanted = by_quadrature(LAWS[name], np.delete(delta, 2), np.delete(scales, 2), kink)
            close(shares, np.insert(wanted, 2, 0), rtol=5e-9)
    assert all(verdicts[:2]) and not any(verdicts[k] for k in (4, 9, 11, 12))


@pytest.mark.parametrize("name", ["normal", "logistic"])
def test_the_trapezoid_rule_serves_utilities_that_fall_in_their_shock(name):
    delta, signs = np.linspace(0, 1, 8), np.resize([-1, -1, 1], 8)
    utility = jax.tree_util.Partial(lambda delta, shock: delta + signs * shock)
    own = RandomUtilities.of(utility, Named(name), jnp.asarray(delta), jnp.ones(8, bool))
    found, is_accurate = by_trapezoid(own, 72)
    assert is_accurate
    close(found.shares(), by_quadrature(LAWS[name], delta, np.ones(8)), rtol=1e-9)


def test_a_rejected_trapezoid_rule_leaves_no_trace_in_a_gradient():
    delta, sizes = jnp.array([0, 0.2, -0.1, 0.1]), np.array([1, 1.3, 0.7, 1])

    @jax.jit
    def both(point):
        def first_share(point, has_one_rule):
            def utility(delta, shock):
                return delta + point[0] * jnp.exp(point[1] * sizes * shock) + point[2] * shock

            demand = eq.NARUM(utility, eq.Independent()).checked(4)
            demand = demand.with_general_rule() if has_one_rule else demand
            return demand.probabilities(delta, jnp.ones(4, bool))[0]

        return [jax.grad(first_share)(point, own) for own in (False, True)]

    for point in [1, 3, 0], [1, 12, 0], [1e-9, 4, 0], [-1, -5, 0], [1, -2, -1e-6], [0, 0, 1e-12]:
        found, wanted = both(jnp.array(point, float))
        close(found, wanted, 1e-8 * np.abs(wanted).max())


@pytest.mark.slow
def test_markets_that_the_trapezoid_rule_cannot_serve_go_on_to_the_panels():
    scales = np.array([[1, 1, 1, 1], [1, -1.2, 0.9, 1], [1, 0.01, 3, 1], [1, 1.1, 1, 1]])

    def one(scales):
        def solved(factor):
            demand = eq.NARUM(lambda d, e: d + factor * scales * e, eq.Independent())
            return eq.invert(demand, SHARES).delta

        return jax.jvp(solved, (1.0,), (1.0,))

    deltas, changes = eq.map_markets(one)(scales)
    for delta, own in zip(np.asarray(deltas), np.abs(scales)):
        close(by_quadrature(stats.norm, delta, own), SHARES, rtol=1e-7)
    close(changes, deltas, 1e-8)  # they are proportional to the scale
    alone = eq.invert(eq.NARUM(lambda d, e: d + scales[2] * e, eq.Independent()), SHARES)
    close(alone.delta, deltas[2], 1e-9)


@pytest.mark.parametrize("name", [*LAWS, "laplace", "lognormal", "exponential", "uniform"])
def test_quantiles_keep_their_digits_in_both_tails(name):
    law = {"lognormal": stats.lognorm(1), "exponential": stats.expon}.get(name)
    law, tail = law or LAWS.get(name) or getattr(stats, name), np.geomspace(1e-14, 0.45, 30)
    close(Named(name).quantile(tail, 1 - tail), law.ppf(tail), rtol=1e-11)
    close(Named(name).quantile(1 - tail, tail), law.isf(tail), rtol=1e-11)


def links(rng, active, sharpness):
    choices = special.softmax(
        np.where(active[:, None], sharpness * rng.normal(size=(40, 200)), -np.inf), 0
    )
    return Links(choices, choices * rng.uniform(0.5, 2, choices.shape) / 200), choices.mean(1)


def chained(rng, active, _):
    """Products alone could not solve this in time."""
    places = np.exp(-((np.arange(40)[:, None] - np.linspace(0, 39, 200)) ** 2)) * active[:, None]
    choices = places / places.sum(0)
    return Links(choices, choices / 200), choices.mean(1)


@pytest.mark.parametrize(("make", "sharpness"), [(links, 1), (links, 9), (chained, 0)])
def test_structured_solves_against_the_matrix(make, sharpness):
    rng, active = np.random.default_rng(0), np.arange(40) % 9 != 4
    slopes, shares = make(rng, active, sharpness)
    jacobian = jax.tree.map(jnp.asarray, slopes).over(jnp.where(active, shares, 1))
    row = rng.uniform(size=40) * active
    border, rhs = (
        Border(*map(jnp.asarray, (1.0 - active, 1.0 * active, row)), 0.0),
        rng.normal(size=41),
    )

    @jax.jit
    def both():
        solve = jacobian.checked_inverse(border)
        matrix = jax.vmap(jacobian.multiplier(border, False), out_axes=1)(jnp.eye(41))
        return matrix, [solve(jnp.asarray(rhs), transposed) for transposed in (False, True)]

    matrix, found = both()
    close(np.where(active, shares, 0) @ matrix[:-1, :-1], 0, 1e-12)  # the shares keep their sum
    for (solution, is_sound), own in zip(found, (matrix, matrix.T)):
        wanted = np.linalg.solve(own, rhs)
        assert is_sound
        close(solution, wanted, 1e-9 * np.abs(wanted).max())


@pytest.mark.parametrize("name", ["draws", "independent", "shared", "ghk"])
def test_reverse_mode_through_a_market_with_a_good_left_out(name):
    goods = 6 if name == "ghk" else 40
    (x,), (shares,) = maps.simulated(name, 1, goods, np.random.default_rng(2))
    available, weights = np.arange(goods) != 3, np.cos(np.arange(goods))

    @eq.map_markets
    @jax.value_and_grad
    def total(point):
        tilted = available * shares * jnp.exp(point[1] * weights)
        found = eq.invert(
            maps.MAPS[name](x, point[0]),
            tilted / tilted.sum(),
            available=available,
            normalization=eq.Mean(point[2]),
            solver=maps.SOLVERS[name],
        )
        return weights @ jnp.where(available, found.delta, 0)

    point = np.array([0.7, 0.1, 0.2])
    wanted = differences(lambda point: total(point[None])[0][0], point, 1e-4)
    close(total(point[None])[1][0], wanted, 1e-6 * np.abs(wanted).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["draws", "independent", "shared"])
def test_hessians_among_many_goods(name):
    (x,), (shares,) = maps.simulated(name, 1, 36, np.random.default_rng(2))

    def total(point):
        demand, rule = maps.MAPS[name](x, point[0]), eq.Pin(0, point[1])
        return (
            x[:, 1] @ eq.invert(demand, shares, normalization=rule, solver=maps.SOLVERS[name]).delta
        )

    check_derivatives(total, [0.7, 0.2])
    mapped = eq.map_markets(jax.hessian(total))(np.array([[0.7, 0.2]]))[0]
    wanted = jax.jit(jax.hessian(total))(jnp.array([0.7, 0.2]))
    close(mapped, wanted, 1e-6 * np.abs(wanted).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"estimator": eq.GMM()}, {"method": eq.MPEC()}, {"estimator": eq.MLE()}], ids=str
)
def test_a_fit_with_gumbel_shocks_and_tastes_is_the_mixed_logits(options):
    rng, tastes = np.random.default_rng(0), np.array([-1.0, 1.0])
    x = np.pad(rng.normal(size=(40, 3)), ((0, 0), (1, 0)))
    delta = np.pad(x[:, 1:] / 2 - 1 + rng.normal(size=(40, 3)) / 9, ((0, 0), (1, 0)))
    shares = special.softmax(delta[:, None] + 0.8 * tastes[:, None] * x[:, None], 2).mean(1)
    instruments = np.stack([x**2, x * x.sum(1, keepdims=True)], -1)[:, 1:]
    data = eq.DemandData.from_arrays(shares[:, 1:], {"x": x[:, 1:]}, instruments=instruments)

    def by_levels(theta, market):
        shocks = eq.Independent("gumbel", tastes)
        return eq.NARUM(lambda d, e, taste: d + e + theta * taste * market["x"], shocks)

    def in_closed_form(theta, market):
        return eq.MixedLogit(theta * tastes[:, None] * market["x"])

    found, wanted = (
        eq.fit(eq.DemandModel("1 + x", build, 0.6, endogenous=()), data, **options)
        for build in (by_levels, in_closed_form)
    )
    assert found.converged and wanted.converged
    close(found.params, wanted.params, 1e-6)
    close(found.se, wanted.se, rtol=1e-5)


def test_a_shared_shock_whose_inverse_needs_care():
    """Newton's first step from zero leaves the logarithm's domain."""
    slopes, prices = np.arange(4.0), np.array([0, -3.0, -6, -9])
    demand = eq.NARUM(lambda d, e: jnp.log(1 + d) + slopes * e - prices, eq.Shared())
    cuts = special.ndtri(np.cumsum(SHARES)[:-1])
    close(eq.invert(demand, SHARES).delta, np.expm1(prices - np.append(0, np.cumsum(cuts))), 1e-10)


def test_a_second_crossing_far_from_the_first_is_noticed_in_a_batch():
    def solved(bend):
        demand = eq.NARUM(lambda d, e: d + np.arange(2) * (e - bend * e**2), eq.Shared())
        return eq.invert(demand, [0.5, 0.5])

    found = eq.map_markets(solved)(np.array([0, 0.4]))
    assert list(found.converged) == [True, False]


def test_ghks_slopes_for_a_step_and_for_a_derivative():
    (x,), _ = maps.simulated("ghk", 1, 13, np.random.default_rng(0))
    demand, available = cast(maps.MAPS["ghk"](x, 0.7)), jnp.arange(13) != 3
    delta = -jnp.linspace(0, 18, 13)  # the last share is below what single precision can hold
    exact, quick, fixed = (
        eqx.filter_jit(method)(delta, available)
        for method in (
            demand.with_slopes,
            demand.with_slopes_for_step,
            demand.with_slopes_at_solution,
        )
    )
    sizes = np.where(available, exact[0], 1)[:, None]
    assert 0 < sizes.min() < 1e-38
    for (shares, slopes), accuracy in ((quick, 1e-4), (fixed, 1e-12)):
        close(shares, exact[0], rtol=1e-12)
        close(slopes / sizes, exact[1] / sizes, accuracy)


def test_a_probit_of_two_goods_starts_at_its_solution():
    found = eq.invert(eq.Probit([[1, 0.3], [0.3, 2]]), [0.999, 0.001])
    assert found.steps == 0
    close(found.delta[1], 2.4**0.5 * special.ndtri(0.001), 1e-10)


def test_logarithms_of_any_number():
    odd = [0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 3e-308, 1.7e308, np.inf, np.nan]
    x = np.append(odd, np.random.default_rng(0).lognormal(0, 3, 700))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(any_log(jnp.asarray(x)), np.log(x), 1e-15)


X = np.random.default_rng(0).uniform(1, 2, (30, 3))


@pytest.mark.parametrize(
    ("utility", "is_own"),
    [
        (lambda d, e: d * e[0] + X @ e, True),
        (lambda d, e: (d + X[:, 0]) ** (1 - e[1]) - jnp.log(X[:, 1] + e[2]) ** 2, True),
        (lambda d, e: jnp.where(X[:, 0] * e[0] > 1, d, 2 * d) + jnp.log(X + e).sum(1), True),
        (lambda d, e: d + jnp.floor(9 * e[0]).astype(int) * (X[:, 0] > 1.5), True),
        (lambda d, e: d + jnp.argsort(X[:, 0] * (e[0] - 0.5)) * e[1], True),
        (lambda d, e: d, True),
        (lambda d, e: jax.nn.softplus(d[::-1] * e[0]), False),
        (lambda d, e: d - d.mean() * e[0], False),
    ],
)
def test_which_utilities_work_entry_by_entry(utility, is_own):
    shocks = np.random.default_rng(1).uniform(size=(30, 3))
    traced = eq.NARUM(utility, eq.Draws(shocks)).checked(30).utility
    assert is_entrywise(traced) == is_own

"""Frontiers from utilities, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import eqsolve as eq

ALPHA = np.array([[0.5, -0.2, 0], [0, 1, -0.5]])
GAMMA = np.array([[0, 0.3, -0.4], [0.8, -0.6, 0.2]])
N, M = np.array([3.0, 2]), np.array([1, 1.5, 2.5])
close = np.testing.assert_allclose


def etu(alpha, gamma, tau=1.0):
    return eq.ITU.from_utilities(
        lambda t: (alpha + tau * jnp.log(2 * t), gamma + tau * jnp.log(2 - 2 * t))
    )


def test_it_gives_the_reference_equilibrium_of_etu():
    market = eq.match(etu(ALPHA, GAMMA), N, M)
    close(market.mu[0], [0.4068099939, 0.9004155729, 1.6927744332], atol=1e-9)
    share = np.exp(market.utility_x - ALPHA) / 2
    close(market.bargain, share, atol=1e-10)
    for own in (market, eq.match(eq.ETU(ALPHA, GAMMA), N, M)):
        close(own.pareto_weight, share, atol=1e-9)
    with pytest.raises(eq.InputError, match="from_utilities"):
        own.bargain  # noqa: B018


def test_it_equals_etu_to_second_order_with_an_impossible_pair_and_singles():
    shut = np.where([[0, 1, 0], [0, 0, 0]], -np.inf, 0)

    def derivatives(family):
        def mass(theta):
            function = family(theta[0] * ALPHA + shut, GAMMA, theta[1])
            return eq.match(function, N, M, singles=True).mu[0, 0]

        def twice(theta):
            return (jax.grad(mass)(theta),) * 2

        return jax.jit(jax.jacfwd(twice, has_aux=True))(np.array([1.0, 0.7]))

    for found, expected in zip(derivatives(etu), derivatives(eq.ETU)):
        close(found, expected, rtol=1e-8)


def point(function, gaps):
    """At (gap, 0): the distance, its first two derivatives, the bargain and the Pareto weight."""
    function, zero = function.checked((1, len(gaps))), np.zeros((1, len(gaps)))

    @jax.jit
    def found(u):
        slope = jax.grad(lambda u: function.distance_to_frontier(u, zero).sum())
        return (
            function.distance_to_frontier(u, zero),
            *jax.jvp(slope, (u,), (1 + zero,)),
            function.bargain(-u, zero),
            function.pareto_weight(-u, zero),
        )

    return np.array(found(np.array([gaps], float)))[:, 0]


def test_a_bargain_near_a_bound_keeps_its_accuracy():
    gaps = np.array([-500, -100, -30, 0, 28, 100, 500])
    distance, slope, bend, bargain, weight = point(etu(0.0, 0.0), gaps)
    share = jax.nn.sigmoid(1.0 * gaps)
    close(distance, np.logaddexp(gaps, 0) - np.log(2), rtol=1e-14, atol=1e-14)
    for own in (slope, bargain, weight):
        close(own, share, rtol=1e-12, atol=1e-60)
    close(bend, share * (1 - share), atol=1e-14)


def test_corners_and_their_derivatives():
    """U = √t and V = √(1 − t) trace a quarter of the unit circle, whose ends are corners."""
    gaps = np.array([-3, -1.01, -0.99, 0.2, 0.99, 1.01, 40])
    circle = eq.ITU.from_utilities(lambda t: (jnp.sqrt(t), jnp.sqrt(1 - t)))
    inside = np.clip(gaps, -1, 1)
    root, is_corner = np.sqrt(2 - inside**2), np.abs(gaps) > 1
    weight = (1 + inside / root) / 2
    distance = np.where(is_corner, np.maximum(gaps, 0) - 1, (gaps - root) / 2)
    expected = distance, weight, ~is_corner / root**3, ((inside + root) / 2) ** 2, weight
    close(point(circle, gaps), expected, atol=1e-9)


def test_derivatives_in_the_bounds():
    def distances(bounds):
        function = eq.ITU.from_utilities(lambda t: (t**2, -t), bounds).checked((1, 3))
        return function.distance_to_frontier(np.array([[-9.0, 3, 20]]), np.zeros((1, 3)))[0]

    close(jax.jit(jax.jacrev(distances))(np.array([1.0, 3])), [[1, 0], [0, 0], [0, -6]], atol=1e-12)


def test_bounds_by_cell_may_be_infinite():
    low, high = np.array([[-np.inf, 0, -np.inf, -5] * 2]), np.array([[np.inf, np.inf, 30, 40] * 2])
    gaps = np.repeat([1.5, 25], 4)
    function = eq.ITU.from_utilities(lambda t: (t, -jnp.exp(t)), (low, high))
    roots = np.array([optimize.brentq(lambda t, g=g: t + np.exp(t) - g, -9, 9) for g in gaps])
    distance, slope, _, bargain, _ = point(function, gaps)
    close([distance, slope, bargain], [gaps - roots, jax.nn.sigmoid(roots), roots], atol=1e-10)


def test_a_frontier_beyond_the_range_of_floats_is_not_taken_for_a_corner():
    def utilities(t):
        return jnp.log(t / (1 - t)), jnp.log((1 - t) / t)

    close(point(eq.ITU.from_utilities(utilities), [3, 200])[0], [1.5, np.nan])


@pytest.mark.slow
def test_a_union_reports_the_bargain_of_the_chosen_part():
    market = eq.match(eq.union(etu(ALPHA, GAMMA), etu(GAMMA, ALPHA)), N, M)
    u, v = market.utility_x, market.utility_y
    is_first = np.abs(np.exp(u - ALPHA) + np.exp(v - GAMMA) - 2) < 1e-8
    assert 0 < is_first.sum() < 6
    close(market.bargain, np.exp(u - np.where(is_first, ALPHA, GAMMA)) / 2, atol=1e-9)


@pytest.mark.parametrize(
    ("utilities", "bounds", "message"),
    [
        (lambda t: (jnp.log(1 - t), jnp.log(t)), (0, 1), "(?s)U falls.*V rises"),
        (lambda t: (jnp.log(1 - t), jnp.log(t)), (0, 2), "NaN or infinite between the bounds"),
        (lambda t: (jnp.log(1 - t), jnp.log(t)), (1, 0), "lower bound is not below"),
        (lambda t: (t, -t), (0, np.ones(3)), "upper bound has shape"),
        (lambda t: (t, -t), 1, "bounds must be a pair"),
        (lambda t: t, (0, 1), r"pair \(U, V\)"),
        (lambda t: (t, -t[0]), (0, 1), r"pair \(U, V\)"),
        (lambda t: (np.log(t), -t), (0, 1), "cannot be traced"),
    ],
)
def test_faults_are_named(utilities, bounds, message):
    with pytest.raises(eq.InputError, match=message):
        eq.match(eq.ITU.from_utilities(utilities, bounds), N, M)


@pytest.mark.slow
def test_a_fit_equals_that_of_etu_in_uneven_markets(tmp_path):
    rng = np.random.default_rng(0)
    gaps = [rng.normal(size=shape) for shape in ((4, 4), (4, 3))]
    counts = [rng.poisson(80 * np.exp(0.4 * own)) for own in gaps]
    allowed = [np.arange(own.size).reshape(own.shape) != 1 for own in gaps]
    counts = [own * mask for own, mask in zip(counts, allowed)]
    data = eq.MatchingData.from_arrays(counts, {"gap": gaps}, allowed=allowed)

    def model(family):
        def build(theta, cells):
            return family(theta[0] * cells["gap"], theta[1] * cells["gap"] ** 2)

        return eq.MatchingModel(build, np.zeros(2))

    found, expected = (eq.fit(model(family), data) for family in (etu, eq.ETU))
    assert found.converged
    close(found.params, expected.params, rtol=1e-6)
    close(found.se, expected.se, rtol=1e-6)
    found.save(tmp_path / "fit.eqsolve")
    loaded = eq.load(tmp_path / "fit.eqsolve", model(etu), data)
    close(loaded.predict()["predicted"], expected.predict()["predicted"], rtol=1e-6)


def wage_between(low, high, alpha=0.0):
    """The worker keeps 80% of a wage that must lie between two bounds."""
    return eq.ITU.from_utilities(lambda t: (0.8 * t, -t), (low, high), alpha=alpha, gamma=1.0)


@pytest.mark.parametrize(("n", "m", "wage"), [(5.0, 1.0, 0.5), (1.0, 50.0, 0.7)])
def test_payments_at_a_corner_are_those_of_the_bargain(n, m, wage):
    function, a, b = wage_between(0.5, 0.7), jnp.log(jnp.full((1, 1), n)), np.log([[m]])
    worse = eq.LTU(-9.0, -9.0, 0.5)
    for own in (function, eq.with_scales(function, 0.5, 2.0), eq.union(function, worse)):
        own = own.checked((1, 1))
        close(np.ravel([*own.payments(a, b), own.transfers(a, b)]), wage * np.array([1, 0.8, 1.8]))
    cut = eq.intersection(function, eq.LTU(9.0, 9.0, 0.5)).checked((1, 1))
    assert np.isnan(cut.payments(a, b)).sum() == 1


@pytest.mark.slow
def test_net_wages_at_a_minimum_wage_give_the_truth():
    z = np.random.default_rng(0).normal(size=(3, 3))
    truth = eq.match(wage_between(0.3, None, 0.7 * z), [3e4] * 3, [3e4] * 3, singles=True)
    is_rationed = np.asarray(truth.bargain) == 0.3
    assert 0 < is_rationed.sum() < 9
    assert np.all((truth.utility_x < 0.7 * z + truth.received - 1e-6) == is_rationed)
    noise = 1e-3 * np.cos(np.arange(9)).reshape(3, 3)
    wages, sd = 0.8 * np.asarray(truth.bargain) + noise, np.sqrt(np.mean(noise**2))
    singles = truth.single_x, truth.single_y
    data = eq.MatchingData.from_arrays(
        truth.mu, {"z": z}, singles=singles, transfers=wages, transfer_is="received"
    )
    model = eq.MatchingModel(lambda theta, cells: wage_between(0.3, None, theta * cells["z"]), 0.5)
    close(eq.fit(model, data, estimator=eq.MLE(se="robust")).params, [0.7, sd], 3e-3)

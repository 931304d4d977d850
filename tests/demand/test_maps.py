import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import eqsolve as eq
from tests.support import check_derivatives, close

SHARES = np.array([0.4, 0.3, 0.2, 0.1])
TOLLS = np.array([0, 1, 2.5, 4])
TRAITS = np.array([[0, 0], [1, 0], [0.2, 1], [-0.7, -0.5], [0.4, 0.3]])
ROOT = np.array([[1, 0, 0, 0], [0.5, 1, 0, 0], [0, -0.4, 0.8, 0], [0.3, 0, 0.6, 0.5]])
MU = np.random.default_rng(0).normal(size=(5, 4))


def bridge(tolls):
    return eq.NARUM(lambda delta, shock: -tolls + delta * jnp.exp(-shock), eq.Shared("normal"))


def lognormal(scale=0.5):
    return eq.NARUM(
        lambda delta, shock: delta + jnp.exp(scale * delta + shock), eq.Independent("normal")
    )


@pytest.mark.parametrize(
    ("demand", "shares", "delta", "accuracy"),
    [
        (bridge(TOLLS), SHARES, [0, 1.28833038, 2.17619553, 2.59260490], 1e-8),
        (lognormal(), SHARES, [0, -0.1566015329, -0.3888856653, -0.7887951804], 1e-9),
        (lognormal(), SHARES, [1, 0.7893293920, 0.4919750081, 0.0036451839], 1e-9),
        (
            eq.PureCharacteristics(TRAITS),
            [0.1, 0.3, 0.25, 0.25, 0.1],
            [0, -0.1665862, -0.2916827, -0.5407459, 0.0816964],
            1e-6,
        ),
        (
            eq.Probit([[1, 0.5, 0], [0.5, 1.5, -0.3], [0, -0.3, 0.8]]),
            [0.5, 0.3, 0.2],
            [0, -0.4721729233, -0.8904916577],
            1e-9,
        ),
    ],
)
def test_references(demand, shares, delta, accuracy):
    close(eq.invert(demand, shares, normalization=eq.Pin(0, delta[0])).delta, delta, accuracy)


def nested_errors(rng, size, rho=0.6):
    """Gumbel errors with goods 1 and 2 in one nest, through a positive stable variable."""
    scale, angle, wait = 1 - rho, rng.uniform(0, np.pi, size), rng.exponential(size=size)
    stable = (
        np.sin(scale * angle)
        / np.sin(angle) ** (1 / scale)
        * (np.sin(rho * angle) / wait) ** (rho / scale)
    )
    errors = rng.gumbel(size=(size, 4))
    errors[:, 1:3] = scale * (errors[:, 1:3] + np.log(stable)[:, None])
    return errors


def cara(delta, aversion, xp=jnp):
    """The certainty equivalent of a lottery with heterogeneous risk aversion."""
    aversion = 0.1 + aversion
    return delta + TOLLS / 3 - xp.log(xp.cosh(aversion * TOLLS / 2)) / aversion


LOGISTIC = types.SimpleNamespace(cdf=jax.nn.sigmoid, icdf=jax.scipy.special.logit)
DELTA = np.array([0, 0.3, 0.35, 0.1])
SIGNS = np.array([1, -1, 0.05, 2])
# A map, and its utilities for `size` simulated consumers.
SIMULATED = {
    "logit": (eq.Logit(), lambda rng, size: DELTA + rng.gumbel(size=(size, 4))),
    "mixed": (
        eq.MixedLogit(MU),
        lambda rng, size: DELTA + rng.choice(MU, size) + rng.gumbel(size=(size, 4)),
    ),
    "nested": (
        eq.NestedLogit(list("abbc"), 0.6),
        lambda rng, size: DELTA + nested_errors(rng, size),
    ),
    "nested mixed": (
        eq.NestedLogit([0, 1, 1, 2], [0, 0.6, 0.2], MU),
        lambda rng, size: DELTA + rng.choice(MU, size) + nested_errors(rng, size),
    ),
    "probit": (
        eq.Probit(ROOT @ ROOT.T),
        lambda rng, size: DELTA + rng.normal(size=(size, 4)) @ ROOT.T,
    ),
    "characteristics": (
        eq.PureCharacteristics(ROOT[:, :3]),
        lambda rng, size: DELTA + rng.normal(size=(size, 3)) @ ROOT[:, :3].T,
    ),
    "characteristics with own tastes": (
        eq.PureCharacteristics(TRAITS[:4], MU[:, :1], dist="exponential"),
        lambda rng, size: (
            DELTA
            + np.column_stack([rng.exponential(size=size), rng.choice(MU[:, 0], size)])
            @ TRAITS[:4].T
        ),
    ),
    "bridge": (
        bridge(TOLLS / 9),
        lambda rng, size: -TOLLS / 9 + DELTA * rng.lognormal(size=(size, 1)),
    ),
    "vertical": (
        eq.NARUM(lambda d, e: d - e * TOLLS, eq.Shared("uniform")),
        lambda rng, size: DELTA - rng.random((size, 1)) * TOLLS,
    ),
    "risk aversion": (
        eq.NARUM(cara, eq.Shared("exponential")),
        lambda rng, size: cara(DELTA, rng.exponential(size=(size, 1)), np),
    ),
    "independent": (
        lognormal(),
        lambda rng, size: DELTA + np.exp(DELTA / 2 + rng.normal(size=(size, 4))),
    ),
    "uniform": (
        eq.NARUM(lambda d, e: d + e, eq.Independent("uniform")),
        lambda rng, size: DELTA + rng.random((size, 4)),
    ),
    "own distribution": (
        eq.NARUM(lambda d, e: d + SIGNS * e, eq.Independent(LOGISTIC)),
        lambda rng, size: DELTA + SIGNS * rng.logistic(size=(size, 4)),
    ),
    "draws": (
        eq.NARUM(lambda d, e: d * jnp.exp(e), eq.Draws(MU, smoothing=0.3)),
        lambda rng, size: DELTA * np.exp(rng.choice(MU, size)) + 0.3 * rng.gumbel(size=(size, 4)),
    ),
}


@pytest.mark.parametrize("name", SIMULATED)
def test_shares_match_a_simulated_argmax(name):
    demand, simulate = SIMULATED[name]
    utilities = simulate(np.random.default_rng(1), 1_000_000)
    for available in (np.ones(4, bool), np.array([True, False, True, True])):
        shares = demand.shares(DELTA, available)
        best = np.where(available, utilities, -np.inf).argmax(1)
        close(shares, np.bincount(best, minlength=4) / len(best), 2e-3)  # four standard errors
        close(shares.sum(), 1, 1e-14)


MAPS = {
    "logit": lambda x: eq.Logit(),
    "mixed": lambda x: eq.MixedLogit(x[0] * MU),
    "nested": lambda x: eq.NestedLogit([0, 1, 1, 2], x[0], MU),
    "probit": lambda x: eq.Probit(x[0] * ROOT @ ROOT.T + np.eye(4), rule=eq.GaussHermite(8)),
    "characteristics": lambda x: eq.PureCharacteristics(
        TRAITS[:4] * jnp.array([1, x[0]]), rule=eq.GaussHermite(9)
    ),
    "shared": lambda x: bridge(x[0] * TOLLS + TOLLS**2),
    "independent": lambda x: lognormal(x[0]),
    "draws": lambda x: eq.NARUM(lambda d, e: d * jnp.exp(x[0] * e), eq.Draws(MU[:, 0])),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "independent")) for name in MAPS],
)
def test_derivatives_from_a_start_at_the_solution(name):
    point = np.array([0.5, 0.1, 0.2])

    def invert(x, init, solver):
        shares = jax.nn.softmax(np.log(SHARES) + x[1] * TOLLS)
        return eq.invert(
            MAPS[name](x), shares, normalization=eq.Pin(0, x[2]), init=init, solver=solver
        )

    warm = invert(point, None, eq.Auto())
    check_derivatives(lambda x: jnp.sin(invert(x, warm, eq.Newton(tol=1e-13)).delta).sum(), point)


def test_tiny_shares_stay_accurate():
    delta = np.linspace(0, -40, 12)
    gumbel = eq.NARUM(lambda d, e: d + e, eq.Independent("gumbel"))
    close(gumbel.shares(delta), special.softmax(delta), rtol=1e-10)
    for demand in (eq.Probit(np.eye(2)), eq.NARUM(lambda d, e: d + e, eq.Independent())):
        close(demand.shares([0, -10])[1], stats.norm.sf(10 / 2**0.5), rtol=1e-5)
    close(eq.PureCharacteristics([0, 1]).shares([0, -9])[1], stats.norm.sf(9), rtol=1e-10)
    close(bridge(TOLLS[:2]).shares([0, np.exp(-7)])[1], stats.norm.cdf(-7), rtol=1e-10)


def test_integration_error_is_of_the_right_size():
    delta = np.linspace(0, -1, 7)

    def exact(good):
        others = np.delete(delta, good)
        return integrate.quad(
            lambda e: stats.norm.pdf(e) * stats.norm.cdf(delta[good] + e - others).prod(), -9, 9
        )[0]

    demand = eq.Probit(np.eye(7), rule=eq.Sobol(256))
    actual = np.abs(demand.shares(delta) - np.array([exact(good) for good in range(7)])).max()
    assert 0.2 < demand.integration_error(delta).max() / actual < 5 and actual < 1e-3


@pytest.mark.slow
def test_pure_characteristics_from_a_start_with_most_shares_zero():
    rng = np.random.default_rng(0)
    demand, shares = (
        eq.PureCharacteristics(rng.normal(size=(50, 3))),
        rng.dirichlet(np.full(50, 2.0)),
    )
    assert np.mean(demand.shares(np.zeros(50)) == 0) > 0.5
    close(demand.shares(eq.invert(demand, shares, init=np.zeros(50)).delta), shares, rtol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_a_bridge_with_twenty_lanes_in_any_order(seed):
    rng = np.random.default_rng(seed)
    tolls, shares = (
        rng.permutation(rng.uniform(0.02, 1, 20).cumsum()),
        rng.dirichlet(np.full(20, 2.0)),
    )
    assert np.sum(bridge(tolls).shares(np.zeros(20)) > 0) == 1
    delta = eq.invert(bridge(tolls), shares, init=np.zeros(20)).delta
    order = np.argsort(tolls)
    crossings = stats.lognorm(1).ppf(shares[order].cumsum()[:-1])
    close(np.diff(delta[order]), np.diff(tolls[order]) / crossings, rtol=1e-8)


def test_a_tiny_outside_share_takes_tens_of_steps():
    rng = np.random.default_rng(0)
    mu = np.column_stack(
        [np.zeros(100), 3 * rng.normal(size=(100, 1)) + 2 * rng.normal(size=(100, 20))]
    )
    shares = np.append(1e-4, rng.dirichlet(np.ones(20)) * (1 - 1e-4))
    for scale, most in ((1, 50), (1000, 2000)):
        found = eq.invert(eq.MixedLogit(scale * mu), shares)
        close(special.softmax(found.delta + scale * mu, axis=1).mean(0), shares, rtol=2e-10)
        assert found.steps < most


def test_unavailable_goods_are_as_if_absent():
    found = eq.invert(
        eq.MixedLogit(MU), [0.5, 0, 0.3, 0.2], available=[1, 0, 1, 1], normalization=eq.Mean()
    )
    alone = eq.invert(eq.MixedLogit(MU[:, [0, 2, 3]]), [0.5, 0.3, 0.2], normalization=eq.Mean())
    close(found.delta, np.insert(np.asarray(alone.delta), 1, -np.inf), 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eq.invert(bridge(np.array([0, 1, 3, 1])), SHARES), "1 and 3 are tied"),
        (
            lambda: eq.invert(eq.PureCharacteristics(TRAITS[[0, 1, 2, 1]]), SHARES),
            "1 and 3 are tied",
        ),
        (lambda: eq.Probit([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: eq.invert(eq.NARUM(lambda d, e: e - d, eq.Independent()), SHARES), "decreasing"),
        (lambda: eq.invert(eq.NARUM(lambda d, e: d + e**2, eq.Independent()), SHARES), "monotone"),
        (
            lambda: eq.invert(eq.NARUM(lambda d, e: d + TOLLS * (e**2 - 1), eq.Shared()), SHARES),
            "more than once",
        ),
        (lambda: eq.invert(eq.NARUM(lambda d, e: d.sum(), eq.Draws(MU)), SHARES), r"shape \(4,\)"),
        (
            lambda: eq.invert(eq.NARUM(lambda d, e: d, eq.Draws(MU, smoothing=0)), SHARES),
            "positive",
        ),
        (lambda: eq.invert(eq.MixedLogit(MU.T), SHARES), "consumers × goods"),
        (lambda: eq.invert(eq.MixedLogit(MU, np.ones(5)), SHARES), "weights sum to 5"),
        (lambda: eq.invert(eq.NestedLogit([0, 1, 1, 2], 1.0), SHARES), "rho must be"),
        (lambda: eq.invert(eq.Logit(), 100 * SHARES), "percentages"),
        (lambda: eq.invert(eq.Logit(), [0.5, 0, 0.3, 0.2]), "goods 1 are zero"),
        (lambda: eq.Independent("gumble"), "Did you mean 'gumbel'"),
        (lambda: eq.Sobol(1000), "1024"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(eq.InputError, match=message):
        call()

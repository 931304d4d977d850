"""Each demand map's inversion and gradient, beside the same by hand in NumPy and SciPy.

The markets are simulated. The gradient is that of a weighted sum of the deltas in one parameter.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq
from benchmarks import maps_by_hand as by_hand
from benchmarks.timing import contest

THETA = 0.7
NODES = {"characteristics": eq.Sobol(2048), "factors": eq.Sobol(256), "ghk": eq.Sobol(256)}
INCOMES = np.exp(2 + eq.Sobol(512).nodes(1)[0][:, 0] / 3)


def risky(delta, aversion, x, xp):
    """The expected utility of a bet of size `x`, with constant relative risk aversion."""
    return ((3 + delta + 1.5 * x) ** -aversion + (3 + delta - x) ** -aversion) / -aversion


def curved(delta, shock, x, theta, xp):
    """It has no inverse in closed form, as most utilities have none."""
    return delta + shock + theta * xp.exp((delta + x * shock) / 4)


MAPS = {
    "characteristics": lambda x, theta: eq.PureCharacteristics(
        x * jnp.array([1, theta, 1]), *NODES["characteristics"].nodes(2)
    ),
    "factors": lambda x, theta: eq.Probit(loadings=theta * x[:, :2], rule=NODES["factors"]),
    "ghk": lambda x, theta: eq.Probit(theta * x @ x.T + jnp.eye(len(x)), rule=NODES["ghk"]),
    "draws": lambda x, theta: eq.NARUM(
        lambda d, income: d * (income / 7) ** theta + 5 * jnp.log(income - x[:, 0]),
        eq.Draws(INCOMES),
    ),
    "independent": lambda x, theta: eq.NARUM(
        lambda d, shock: curved(d, shock, x[:, 0], theta, jnp), eq.Independent("normal")
    ),
    "shared": lambda x, theta: eq.NARUM(
        lambda d, shock: risky(d, theta * (0.5 + 3 * shock), x[:, 0], jnp), eq.Shared("uniform")
    ),
}
# By hand, too, shares are met to 1e-9. Among 100 bets, rounding in their crossings is about that.
SOLVERS = dict.fromkeys(MAPS, eq.Auto(tol=1e-9)) | {"shared": eq.Auto(tol=1e-7)}
PEERS = {
    "characteristics": by_hand.Characteristics(*NODES["characteristics"].nodes(2)),
    "factors": by_hand.Factors(*NODES["factors"].nodes(2)),
    "ghk": by_hand.GHK(NODES["ghk"]),
    "draws": by_hand.Draws(INCOMES),
    "independent": by_hand.Independent(curved),
    "shared": by_hand.Shared(risky),
}


def simulated(name, markets, goods, rng):
    x = rng.uniform(0, 1, (markets, goods, 3)) * [1, 1, 1.5]
    x[:, 0] = 0
    if name == "shared":  # bets too nearly alike would leave no accuracy in their crossing
        x[:, 1:, 0] = rng.permuted(np.arange(1, goods) + x[:, 1:, 0] / 2, axis=1) / goods
    shares = rng.lognormal(0, 0.7, (markets, goods))
    return x, shares / shares.sum(1, keepdims=True)


def inversion(name, goods):
    markets = 2 if (name, goods) == ("ghk", 100) else 640 // goods
    rng = np.random.default_rng(goods)
    (x, shares), weights = simulated(name, markets, goods, rng), rng.normal(size=goods)

    def one(x, shares):
        def solved(theta):
            found = eq.invert(MAPS[name](x, theta), shares, solver=SOLVERS[name])
            return found.delta, found.steps

        delta, change, steps = jax.jvp(solved, (THETA,), (1.0,), has_aux=True)
        return delta, weights @ change, steps

    together, peer = eq.map_markets(one), PEERS[name]

    def theirs():
        solved = (peer.solve(*market, THETA) for market in zip(x, shares))
        return tuple(map(np.array, zip(*((delta, weights @ change) for delta, change in solved))))

    reference = theirs()

    def error(found):
        """In the shares, by NumPy's finest rule; and in the gradient, against the peer's."""
        gaps = [peer.miss(*market, THETA) for market in zip(x, shares, np.asarray(found[0]))]
        return max(*gaps, np.abs(found[1] - reference[1]).max() / np.abs(reference[1]).max())

    work = f"{name}, {markets} markets of {goods} goods: inversion and gradient"
    ours = "eqsolve", lambda: together(x, shares), error
    row = contest(work, ours, [("NumPy and SciPy", theirs, error)], 1e-5, 10)
    start = time.perf_counter()
    steps = np.asarray(together(x, shares)[2])
    each = (time.perf_counter() - start) / steps.sum()
    print(f"{name}, {goods} goods: {steps.mean():.1f} steps a market, {1e3 * each:.3f} ms a step")
    return [row]

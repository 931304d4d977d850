"""What is computed from a fit of demand: an elasticity, a merger's prices, and a long panel."""

import warnings

import numpy as np
import pandas as pd

import eqsolve as eq

FIRMS, MERGED = np.array([0, 0, 1, 2, 3]), np.array([0, 0, 0, 2, 3])
ALPHA, SIGMA = -1.5, 1.0
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def chances(delta, x, sigma):
    """Markets × tastes × goods."""
    odds = np.exp(delta[:, None] + sigma * NODES[:, None] * x[:, None])
    return odds / (1 + odds.sum(2, keepdims=True))


def bertrand(quality, costs, x, sigma, firms):
    """Prices and choice probabilities, by the fixed point of Morrow and Skerlos (2011)."""
    margins, same = np.ones_like(costs), firms[:, None] == firms
    for _ in range(200):
        found, last = chances(quality + ALPHA * (costs + margins), x, sigma), margins
        profits = (found * margins[:, None]) @ same
        margins = WEIGHTS @ (found * profits) / (WEIGHTS @ found) - 1 / ALPHA
        if np.abs(margins - last).max() < 1e-12:
            return costs + margins, found
    raise RuntimeError("The simulated prices did not settle.")


def markets_of(rng, markets, sigma):
    """Simulated products at equilibrium prices, and the arrays behind them."""
    x, w = rng.normal(size=(markets, 5)), rng.uniform(0, 1, (markets, 5))
    xi, omega = 0.3 * rng.normal(size=(2, markets, 5))
    quality, costs = 1.5 + 0.5 * x + xi, 1 + w + 0.3 * xi + 0.3 * omega
    prices, found = bertrand(quality, costs, x, sigma, FIRMS)
    distance = ((x[..., None] - x[:, None]) ** 2).sum(2)
    instruments = [w, x.sum(1, keepdims=True) - x, x**2, distance]
    columns = dict(zip(["market_ids", "product_ids"], np.indices(x.shape)))
    columns |= {"firm_ids": FIRMS + 0 * columns["market_ids"], "x": x, "prices": prices}
    columns |= {f"demand_instruments{k}": own for k, own in enumerate(instruments)}
    table = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    return table.assign(shares=(WEIGHTS @ found).ravel()), (quality, costs, x, prices, found)


def covered(fits, truths, intervals):
    """`intervals(fit, replicate)` gives a table with a row for each column of `truths`."""
    found = np.zeros(truths.shape, bool)
    for replicate in np.flatnonzero(fits.converged):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*implied costs are negative")
            table = intervals(fits[replicate], replicate).loc[truths.columns]
        found[replicate] = truths.loc[replicate].between(table["lower"], table["upper"])
    return pd.DataFrame(found, columns=truths.columns)


def elasticity(rng, replicates, markets=100):
    """A mixed logit by GMM. The truths are at each replicate's own prices and shares."""
    table, (*_, prices, found) = markets_of(rng, replicates * markets, SIGMA)
    model = eq.DemandModel.mixed_logit("1 + prices + x", random="0 + x", sigma=[0.5])
    by = np.arange(replicates).repeat(markets)
    fits = eq.fit_each(model, eq.DemandData(table, eq.GaussHermite(15)), by=by)
    shares = WEIGHTS @ found
    own = ALPHA * prices * (WEIGHTS @ (found * (1 - found))) / shares
    cross = -ALPHA * prices[:, 1] * (found[..., 0] * found[..., 1] @ WEIGHTS) / shares[:, 0]
    truths = {"mean own": own.reshape(replicates, -1).mean(1), "one cross": cross[::markets]}

    def statistic(pairs):
        values = pairs["elasticity"]
        return {
            "mean own": values[pairs["product"] == pairs["other"]].mean(),
            "one cross": values[1],
        }

    return covered(
        fits,
        pd.DataFrame(truths),
        lambda fit, _: fit.elasticities(interval=0.95, statistic=statistic),
    )


def merger(rng, replicates, markets=100):
    """A logit by GMM. The truths keep each replicate's own qualities and costs."""
    table, (quality, costs, x, prices, found) = markets_of(rng, replicates * markets, 0.0)
    by = np.arange(replicates).repeat(markets)
    fits = eq.fit_each(eq.DemandModel.logit("1 + prices + x"), eq.DemandData(table), by=by)
    after, later = bertrand(quality, costs, x, 0.0, MERGED)
    gains = np.log((1 - later[:, 0].sum(1)) / (1 - found[:, 0].sum(1))) / ALPHA
    truths = {"mean price": after, "mean change in surplus": gains}
    truths = {name: own.reshape(replicates, -1).mean(1) for name, own in truths.items()}
    merged = table.assign(firm_ids=MERGED[table["product_ids"]])

    def statistic(after):
        gain = after["surplus_change"].mean()
        return {"mean price": after["prices"].mean(), "mean change in surplus": gain}

    def intervals(fit, replicate):
        new = merged[replicate * prices[:markets].size :][: prices[:markets].size]
        return fit.equilibrium(new, interval=0.95, statistic=statistic)

    return covered(fits, pd.DataFrame(truths), intervals)


def long_panel(rng, replicates, people=200, occasions=30):
    """A wide normal taste and many choices a person, under the default rule of integration."""
    truth = pd.Series({"individual:price": -1.0, "individual:x": 1.0, "sigma:x": 2.0})
    model = eq.DemandModel.mixed_logit(
        "0", individual="0 + price + x", random="0 + x", sigma=[1.0], xi=False
    )
    found = []
    for first in range(0, replicates, 100):  # in batches, to keep the tables small
        shape = min(100, replicates - first) * people, occasions, 2
        price, x = rng.normal(size=(2, *shape))
        utility = (1 + 2 * rng.normal(size=(shape[0], 1, 1))) * x - price + rng.gumbel(size=shape)
        person, occasion, good = np.indices(shape)
        columns = {"market_ids": person // people, "agent_ids": person, "choice_ids": occasion}
        columns |= {"product_ids": good, "price": price, "x": x}
        columns["chosen"] = utility == utility.max(2, keepdims=True)
        table = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
        fits = eq.fit_each(model, eq.DemandData(choices=table, outside=False))
        params = fits.params.assign(**{"sigma:x": fits.params["sigma:x"].abs()})  # its sign is free
        found.append(
            ((params - truth[params.columns]).abs() <= 1.959964 * fits.se).mul(
                fits.converged, axis=0
            )
        )
    return pd.concat(found, ignore_index=True)


DESIGNS = {"An elasticity": elasticity, "A merger": merger, "A long panel": long_panel}

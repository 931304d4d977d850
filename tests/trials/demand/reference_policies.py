"""Costs and equilibria under taxes and held prices, from the definition of profit after tax.

A world's products have the columns `unit_tax` and `ad_valorem_tax`.
"""

import numpy as np

from tests.trials.demand import reference_model as ref
from tests.trials.demand import reference_outputs as out


def producer_prices(world):
    columns = world.products
    return columns["prices"] / (1 + columns["ad_valorem_tax"]) - columns["unit_tax"]


def profit_slopes(model, params, world, quality):
    """The a and B for which a + B @ margins is the slope of each firm's profit in each price."""
    found, slopes = ref.share_slopes(model, params, world, quality, "prices")
    pairs = world.present[:, :, None] & world.present[:, None, :]
    matrix = np.where(pairs, world.owners * slopes.transpose(0, 2, 1), np.eye(found.shape[1]))
    return found / (1 + world.products["ad_valorem_tax"]), matrix


def costs(sample, params, before):
    """Those at which the prices of `before`, whose demand is the fitted one, are optimal."""
    direct, matrix = profit_slopes(sample.model, params, before, sample.quality(params))
    return producer_prices(before) + np.linalg.solve(matrix, direct[..., None])[..., 0]


def equilibrium(sample, params, before, new, costs, held):
    """The columns of the library's table. Those by market are repeated for each slot."""
    quality = out.new_quality(sample, params, new)

    def gaps(prices):
        world = new.but(prices=prices)
        direct, matrix = profit_slopes(sample.model, params, world, quality)
        margins = np.where(new.present, producer_prices(world) - costs, 0)
        return (direct + np.einsum("tjk,tk->tj", matrix, margins)) / np.einsum("tjj->tj", matrix)

    after = new.but(prices=ref.solve(gaps, new.products["prices"], new.present & ~held))
    prices, net = after.products["prices"], producer_prices(after)
    found, earlier = out.shares(sample, params, after), out.shares(sample, params, sample.world)
    by_market = {
        "hhi": out.hhi(after, found),
        "hhi_change": out.hhi(after, found) - out.hhi(before, earlier),
        "surplus_change": out.consumer_surplus(sample, params, after, money_of=before)
        - out.consumer_surplus(sample, params, sample.world),
    }
    by_row = {
        "prices": prices,
        "shares": found,
        "profits": (net - costs) * found,
        "costs": costs,
        "producer_prices": net,
        "tax_revenue": (prices - net) * found,
    }
    return by_row | {name: own[:, None] + 0 * prices for name, own in by_market.items()}

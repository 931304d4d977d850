"""Confidence sets for the coefficient on prices, when the instruments are weak."""

import warnings

import numpy as np
import pandas as pd

import eqsolve as eq

MARKETS, GOODS, INSTRUMENTS, PRICE = 100, 4, 4, -1.0


def weak_sample(rng, is_clustered):
    """A logit whose first-stage F is about 2, with errors whose variance moves with an instrument.

    If `is_clustered`, half the variance of the instruments and the errors is common to a market.
    """

    def draw(*axes):
        own, common = (rng.normal(size=(MARKETS, goods, *axes)) for goods in (GOODS, 1))
        return (own + common) / np.sqrt(2) if is_clustered else own

    z, quality = draw(INSTRUMENTS), draw()
    xi = 0.5 * draw() * np.sqrt((1 + z[..., 0] ** 2) / 2)
    prices = 2 + 0.025 * z.sum(2) + 0.8 * xi + 0.3 * draw()
    odds = np.exp(0.5 + 0.5 * quality + PRICE * prices + xi)
    columns = {"shares": odds / (1 + odds.sum(1, keepdims=True)), "prices": prices, "x": quality}
    columns |= {f"demand_instruments{k}": z[..., k] for k in range(INSTRUMENTS)}
    markets = np.arange(MARKETS).repeat(GOODS)
    table = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    return eq.DemandData(table.assign(market_ids=markets, clustering_ids=markets))


def weak_fit(rng, se):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The instruments are weak")
        data = weak_sample(rng, se == "cluster")
        return eq.fit(eq.DemandModel.logit("1 + x + prices"), data, estimator=eq.GMM(se=se))


def covers(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The set is empty")
        pieces = fit.robust_set("beta:prices")
    return fit.converged and ((pieces["lower"] <= PRICE) & (pieces["upper"] >= PRICE)).any()


def weak_instruments(rng, replicates):
    kinds = {"beta:prices, robust": "robust", "beta:prices, clustered": "cluster"}
    return pd.DataFrame(
        {name: [covers(weak_fit(rng, se)) for _ in range(replicates)] for name, se in kinds.items()}
    )


DESIGNS = {"robust_set under weak instruments": weak_instruments}

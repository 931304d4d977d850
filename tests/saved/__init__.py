"""Small fits of fixed data, and the files of each format version that hold them.

`python -m tests.saved` writes the current version's, once. They must never be written again.
"""

import pathlib

import numpy as np
import pandas as pd

import eqsolve as eq

FOLDER = pathlib.Path(__file__).parent
MATCHING = eq.MatchingModel.linear(eq.TU, phi="u + same")
DEMAND = eq.DemandModel.mixed_logit("1 + prices + x", random="0 + x", sigma=[0.5])


def cells():
    """Made up, with no random numbers, so that every NumPy gives the same."""
    market, x, y = np.indices((4, 3, 3)).reshape(3, -1)
    u, row = np.sin(1.0 + market + 3 * x * y + y), np.arange(len(x))
    count = np.round(30 * np.exp(u / 2 + 0.4 * (x == y) + np.cos(7.0 * row) / 9))
    names = {"town": np.array(["Ayr", "Bath", "Cork", "Köln"])[market], "x": x, "y": y}
    return pd.DataFrame(names | {"u": u, "same": 1.0 * (x == y), "count": count})


def matches(table=None):
    return eq.MatchingData(cells() if table is None else table, "x", "y", "count", market="town")


def products():
    market, good = np.indices((30, 4)).reshape(2, -1)
    x, cost, xi = (np.sin(k * np.arange(len(good)) ** 1.5) for k in (1.0, 2.0, 3.0))
    nodes, weights = eq.GaussHermite(5).nodes(1)
    odds = np.exp(2 * x - cost - 1 + xi / 20 + 2 * nodes * x).reshape(5, 30, 4)
    shares = np.tensordot(weights, odds / (1 + odds.sum(2, keepdims=True)), 1).ravel()
    ids = {"market_ids": market, "product_ids": good, "firm_ids": good // 2}
    instruments = {f"demand_instruments{k}": z for k, z in enumerate([cost, x**2, x * cost])}
    return pd.DataFrame(ids | {"shares": shares, "x": 2 * x, "prices": 4 + cost} | instruments)


def purchases():
    return eq.DemandData(products(), eq.GaussHermite(5))

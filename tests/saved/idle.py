"""Made-up choices in which some people have no good on offer, which 88540ab left out of its fits.

It saved a fit of each of `MODELS` in `version1`, as `idle_plain.eqsolve` and `idle_xi.eqsolve`.
"""

import numpy as np
import pandas as pd

import eqsolve as eq

MODELS = {
    "plain": eq.DemandModel.logit("1", individual="0 + price", xi=False),
    "xi": eq.DemandModel.logit("1", individual="0 + price", endogenous=()),
}


def choices():
    person, good = np.indices((240, 2)).reshape(2, -1)
    price, level = (np.sin(k * np.arange(len(person)) ** 1.5) for k in (1.0, 2.0))
    is_open = (person % 5 > 0) & ((person % 3 > 0) | (good == 0))
    utility = np.where(is_open, 3 * level - price, -1).reshape(-1, 2)
    chosen = (utility == utility.max(1, keepdims=True)) & (utility > 0)
    ids = {"market_ids": person % 2, "agent_ids": person, "product_ids": good}
    people = {"weights": 1.0 + person % 7, "clustering_ids": person % 35}
    offers = {"price": np.where(is_open, 2 + price, np.nan), "availability": 1 * is_open}
    return pd.DataFrame(ids | people | offers | {"chosen": chosen.ravel()})

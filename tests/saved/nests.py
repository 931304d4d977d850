"""Made-up choices among two nests and an outside good, which early releases put in the first nest.

`version2/shared_nest.eqsolve` is a fit of `MODEL` that was saved so.
"""

import numpy as np
import pandas as pd

import eqsolve as eq

MODEL = eq.DemandModel.nested_logit("0", individual="0 + x", xi=False)


def probabilities(x, slope, rho):
    """People × goods, for x of that shape. Goods 0 and 1 form one nest, and 2 and 3 the other."""
    odds = np.exp(slope * x.reshape(-1, 2, 2) / (1 - rho))
    sums = odds.sum(2, keepdims=True)
    nests = sums ** (1 - rho)
    return (odds / sums * nests / (1 + nests.sum(1, keepdims=True))).reshape(x.shape)


def choices():
    person, good = np.indices((1500, 4)).reshape(2, -1)
    x = 1.5 * np.sin(np.arange(len(person)) ** 1.5)
    levels = (np.arange(1500) * (5**0.5 - 1) / 2 % 1)[:, None]
    taken = (probabilities(x.reshape(-1, 4), 1.0, 0.5).cumsum(1) < levels).sum(1)
    ids = {"agent_ids": person, "product_ids": good, "nesting_ids": good // 2}
    return pd.DataFrame(ids | {"x": x, "chosen": taken[person] == good})

"""A made-up panel, which 88540ab fitted under its default rule and saved in `version1`."""

import numpy as np
import pandas as pd

import eqsolve as eq

MODEL = eq.DemandModel.mixed_logit("0", individual="0 + x", random="0 + x", sigma=[1.0], xi=False)


def choices():
    person, occasion = np.indices((30, 25)).reshape(2, -1)
    x, level = (np.sin(k * np.arange(len(person)) ** 1.5) for k in (1.0, 2.0))
    taste = 0.5 + 4 * np.sin(5.0 * person)
    chosen = np.arcsin(level) / np.pi + 0.5 < 1 / (1 + np.exp(-3 * taste * x))
    ids = {"agent_ids": person, "choice_ids": occasion, "product_ids": 0}
    return pd.DataFrame(ids | {"x": 3 * x, "chosen": chosen})

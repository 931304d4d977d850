"""Nevo's specification, on the fake cereal data that PyBLP ships."""

import numpy as np
import pandas as pd
import pyblp

import eqsolve as eq

RANDOM = "1 + prices + sugar + mushy"
DEMOGRAPHICS = "0 + income + income_squared + age + child"
SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array(
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ]
)
MODEL = eq.DemandModel.mixed_logit(
    "0 + prices", absorb="product_ids", random=RANDOM, sigma=SIGMA, demographics=DEMOGRAPHICS, pi=PI
)


def tables():
    return pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(
        pyblp.data.NEVO_AGENTS_LOCATION
    )

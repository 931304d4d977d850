"""Nevo's model. The argument is the folder of PyBLP's data."""

import sys

import pandas as pd

import eqsolve as eq

products, agents = (
    pd.read_csv(f"{sys.argv[1]}/nevo_{name}.csv") for name in ("products", "agents")
)
model = eq.DemandModel.mixed_logit(
    "0 + prices",
    absorb="product_ids",
    random="1 + prices + sugar + mushy",
    sigma=[0.3302, 2.4526, 0.0163, 0.2441],
    demographics="0 + income + income_squared + age + child",
    pi=[
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ],
)
fit = eq.fit(model, eq.DemandData(products, agents), estimator=eq.GMM(steps=1))
print(fit.summary())
print(fit.objective, fit.params["beta:prices"], fit.se["beta:prices"])

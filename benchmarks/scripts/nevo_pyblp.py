"""Nevo's model, with the fastest settings that we found. The argument is the data's folder."""

import sys

import numpy as np
import pandas as pd
import pyblp

pyblp.options.verbose = False
products, agents = (
    pd.read_csv(f"{sys.argv[1]}/nevo_{name}.csv") for name in ("products", "agents")
)
mean = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
random = pyblp.Formulation("1 + prices + sugar + mushy")
demographics = pyblp.Formulation("0 + income + income_squared + age + child")
found = pyblp.Problem((mean, random), products, demographics, agents).solve(
    np.diag([0.3302, 2.4526, 0.0163, 0.2441]),
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ],
    method="1s",
    optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}),
    iteration=pyblp.Iteration("lm", compute_jacobian=True),
    delta_behavior="last",
    check_optimality="gradient",
)
print(found)
print(found.objective.item(), found.beta.item(), found.beta_se.item())

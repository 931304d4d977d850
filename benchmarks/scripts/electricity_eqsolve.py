"""The electricity panel, on the draws that xlogit makes. The argument is the table's path."""

import sys

import numpy as np
import pandas as pd
from scipy.special import ndtri

import eqsolve as eq

names = {"id": "agent_ids", "chid": "choice_ids", "alt": "product_ids", "choice": "chosen"}
table = pd.read_csv(sys.argv[1]).rename(columns=names)
agents = pd.DataFrame({"agent_ids": table["agent_ids"].unique().repeat(600), "weights": 1 / 600})
for k, prime in enumerate([2, 3, 5, 7, 11, 13]):
    halton = np.zeros(1)
    while len(halton) < 100 + len(agents):
        halton = (np.arange(prime)[:, None] / (prime * len(halton)) + halton).ravel()
    agents[f"nodes{k}"] = ndtri(halton[100 : 100 + len(agents)])
terms = "0 + pf + cl + loc + wk + tod + seas"
model = eq.DemandModel.mixed_logit("0", individual=terms, random=terms, sigma=[0.1] * 6, xi=False)
fit = eq.fit(model, eq.DemandData(None, agents, choices=table, outside=False))
print(fit.summary())
print(fit.log_likelihood)

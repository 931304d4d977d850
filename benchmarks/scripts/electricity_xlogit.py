"""The electricity panel. The argument is the table's path."""

import sys

import pandas as pd
from xlogit import MixedLogit

table, columns = pd.read_csv(sys.argv[1]), ["pf", "cl", "loc", "wk", "tod", "seas"]
ids = {"alts": table["alt"], "ids": table["chid"], "panels": table["id"]}
model = MixedLogit()
model.fit(
    table[columns],
    table["choice"],
    columns,
    randvars=dict.fromkeys(columns, "n"),
    n_draws=600,
    **ids,
)
model.summary()
print(model.loglikelihood)

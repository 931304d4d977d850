"""Gravity with years as markets. The arguments are the table's path, then some formulas."""

import sys

import pandas as pd

import eqsolve as eq

table = pd.read_csv(sys.argv[1]).query("exporter != importer")
options = {"market": "year", "cluster": "pair_id", "absent": "impossible"}
data = eq.MatchingData(table, "exporter", "importer", "trade", **options)
found = []
for formula in sys.argv[2:]:
    fit = eq.fit(eq.MatchingModel.linear(eq.NTU, phi=formula), data, estimator=eq.MLE(se="cluster"))
    print(fit.summary())
    found += list(fit.params)
print(*found)

"""Gravity with years as markets. The arguments are the table's path, then some formulas."""

import sys

import pandas as pd
import pyfixest

table = pd.read_csv(sys.argv[1]).query("exporter != importer")
found = []
for formula in sys.argv[2:]:
    model = f"trade ~ {formula} | exporter^year + importer^year"
    fit = pyfixest.fepois(model, table, vcov={"CRV1": "pair_id"}, lean=True)
    print(fit.tidy())
    found += list(fit.coef())
print(*found)

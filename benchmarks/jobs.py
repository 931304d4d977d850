"""Dupuy and Galichon's (2022) joint likelihood of matches and wages, on their 3,454 workers.

Run `python -m benchmarks.jobs`. The data are read from the folder EQSOLVE_DATA.
"""

import time

import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks.estimates import DATA
from benchmarks.timing import peak_megabytes

WORKER = ["school", "experience", "female", "married", "white", "black", "asian"]
MODEL = eq.MatchingModel.linear(
    eq.TU,
    alpha="risk + public + school:public",
    gamma=f"{' + '.join(WORKER)} + I(experience**2) + (school + experience + female):risk"
    " + (school + experience + female):public",
    scales=(0.3, 0.3),
)


def workers(folder=DATA):
    raw = pd.read_csv(folder / "dupuy_galichon_2022_jobs.csv")
    scaled = {"school": "x_yrseduc", "experience": "x_exp", "risk": "y_risk_rateh_occind_ave"}
    table = pd.DataFrame({name: raw[column] for name, column in scaled.items()})
    table = (table - table.mean()) / table.std(ddof=0)
    table = table.assign(female=raw["x_sex"], public=raw["y_public"], log_wage=np.log(raw["wage"]))
    table = table.assign(**{name: raw[f"x_{name}"] for name in WORKER[3:]})
    options = {"transfer": "log_wage", "transfer_is": "paid", "shocks": "person"}
    return eq.MatchingData.from_couples(table, WORKER, ["risk", "public"], **options)


def main():
    start, data = time.perf_counter(), workers()
    fit = eq.fit(MODEL, data)
    print(f"{data}\n{fit.summary()}\nlog-likelihood {fit.log_likelihood:.6f}")
    print(f"{time.perf_counter() - start:.0f} s, {peak_megabytes():,.0f} MB")
    assert fit.converged and abs(fit.log_likelihood + 57641.002879) < 1e-5


if __name__ == "__main__":
    main()

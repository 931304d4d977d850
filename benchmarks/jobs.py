"""The joint likelihood of matches and wages, on Dupuy and Galichon's (2022) 3,454 workers.

Run `python -m benchmarks.jobs`. The data are read from the folder EQSOLVE_DATA. The specification
is a small one of our own, not a replication: workers value a job's risk and sector, and
productivity depends on schooling, experience and sex, also in interaction with the job.
"""

import time

import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks.estimates import DATA

AMENITIES = "risk + public + school:public"
PRODUCTIVITY = (
    "1 + school + experience + I(experience**2) + female + (school + female):(risk + public)"
)


def main():
    raw = pd.read_csv(DATA / "dupuy_galichon_2022_jobs.csv")
    scaled = {"school": "x_yrseduc", "experience": "x_exp", "risk": "y_risk_rateh_occind_ave"}
    table = pd.DataFrame(
        {name: (raw[c] - raw[c].mean()) / raw[c].std() for name, c in scaled.items()}
    )
    table = table.assign(female=raw["x_sex"], public=raw["y_public"], wage=np.log(raw["wage"]))
    data = eq.MatchingData.from_couples(
        table, ["school", "experience", "female"], ["risk", "public"], transfer="wage"
    )
    print(data)
    frontiers = {"TU": (eq.TU, {}), "ETU, tau = 10": (eq.ETU, {"tau": 10.0})}
    for name, (function, fields) in frontiers.items():
        start = time.perf_counter()
        model = eq.MatchingModel.linear(function, alpha=AMENITIES, gamma=PRODUCTIVITY, **fields)
        fit = eq.fit(model, data)
        print(f"\n{name}: {time.perf_counter() - start:.0f} s\n{fit.summary()}", flush=True)
        assert fit.converged


if __name__ == "__main__":
    main()

"""Dupuy and Galichon's (2014) affinity matrix: 100 parameters on 1,158 × 1,158 types.

Run `python -m benchmarks.couples`. The data are read from the folder EQSOLVE_DATA.
"""

import time

import numpy as np
import pandas as pd

import eqsolve as eq
from benchmarks.estimates import DATA
from benchmarks.timing import peak_megabytes


def main():
    couples = pd.read_csv(DATA / "dupuy_galichon_2014_couples.csv")
    published = pd.read_csv(DATA / "dupuy_galichon_2014_affinity.csv")
    his, hers = list(couples.columns[:10]), list(couples.columns[10:])
    start = time.perf_counter()
    data = eq.MatchingData.from_couples((couples - couples.mean()) / couples.std(), his, hers)
    model = eq.MatchingModel.linear(eq.NTU, phi=f"({' + '.join(his)}):({' + '.join(hers)})")
    fit = eq.fit(model, data, estimator=eq.MLE(se="model"))
    seconds = time.perf_counter() - start

    ours = fit.params["phi:" + published["husband_trait"] + ":" + published["wife_trait"]]
    agree = np.abs(ours.to_numpy() - published["affinity"].to_numpy()) <= 0.005
    education = fit.to_frame().loc["phi:educm:educv"]
    estimate, se, others = education["estimate"], education["se"], ours[~agree].round(3).to_dict()
    print(f"{fit.message} in {fit.steps} steps, {seconds:.0f} s, {peak_megabytes():,.0f} MB")
    print(f"objective {fit.objective:.10f}; education {estimate:.5f} ({se:.4f})")
    print(f"{agree.sum()} of 100 entries round to the published ones; not {others}")
    assert fit.converged and abs(fit.objective - 13.8264612788) < 1e-9 and agree.sum() == 99
    assert abs(estimate - 0.56092) < 1e-5 and abs(se - 0.0402) < 1e-4


if __name__ == "__main__":
    main()

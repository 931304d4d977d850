"""Options that come with pandas' labels are read by those labels."""

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.estimation.family import groups_in
from tests.support import close

ARMS = {"west": "treated", "east": "control", "south": "treated", "north": "control"}


def test_groups_are_joined_to_markets_by_name():
    data = eq.DemandData({"market_ids": list(ARMS), "shares": [0.1] * 4})
    for by in ARMS, pd.Series(ARMS), pd.Series(ARMS | {"unused": "control"}):
        codes, names = groups_in(data, by)
        assert list(names[codes]) == [ARMS[market] for market in sorted(ARMS)]
    for by in list(ARMS.values()), pd.Series(list(ARMS.values())):
        with pytest.warns(UserWarning, match="sorted order"):
            codes, names = groups_in(data, by)
        assert list(names[codes]) == list(ARMS.values())
    with pytest.raises(eq.InputError, match="one label for each market"):
        groups_in(data, {"west": 0})


def test_a_surveys_covariance_is_read_by_name():
    cov, observed = pd.DataFrame([[4.0, 1], [1, 9]], ["b", "a"], ["b", "a"]), {"a": 0, "b": 0}
    close(eq.Survey(dict, observed, 10, cov=cov).cov, [[9, 1], [1, 4]])
    with pytest.warns(UserWarning, match="not its moments"):
        eq.Survey(dict, observed, 10, cov=cov.add_prefix("moment "))


def test_the_bootstrap_varies_the_noise_of_transfers():
    rng = np.random.default_rng(0)
    u, v, noise = rng.normal(size=(3, 12, 12))
    market = eq.match(eq.TU(u + v), np.ones(12), np.ones(12))
    paid = (v - np.asarray(market.b)) / 2 - (u - np.asarray(market.a)[:, None]) / 2 + 3 * noise
    counts = market.sample(200_000, seed=0)
    data = eq.MatchingData.from_arrays(counts, {"u": u, "v": v}, transfers=paid, transfer_is="paid")
    fit = eq.fit(eq.MatchingModel.linear(eq.TU, alpha="1 + u", gamma="v"), data)
    close(fit.se["transfer:sd"], fit.params["transfer:sd"] / np.sqrt(2 * 144), rtol=0.25)
    close(fit.bootstrap(200).se, fit.se, rtol=0.2)
    assert fit.wald_test(fit.params[:2]).statistic == 0

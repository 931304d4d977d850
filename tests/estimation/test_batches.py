"""A fit in a batch takes the steps that it takes alone."""

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from eqsolve.estimation.engine import runner
from tests.support import SMALL_RULE, close

pytestmark = pytest.mark.filterwarnings(
    "ignore:The instruments are weak", "ignore:.*not converge", "ignore:.*has not converged"
)
MODEL = eq.DemandModel.mixed_logit("x", random="0 + x", sigma=[3.0], endogenous=())
RULE = eq.GaussHermite(5)


def noisy_products(groups, markets=8):
    """So few markets leave large residuals, on which Gauss–Newton is slow in some groups."""
    rng = np.random.default_rng(0)
    market = np.arange(groups * markets).repeat(3)
    table = pd.DataFrame({"market_ids": market, "group": market // markets})
    table = table.assign(x=rng.normal(size=len(table)), xi=rng.normal(size=len(table)))
    table = MODEL.simulate(table, {"beta:Intercept": -1, "beta:x": 1, "sigma:x": 1}, RULE)
    rivals = table.groupby("market_ids")["x"].transform("sum") - table["x"]
    columns = table["x"] ** 2, rivals, rivals**2, rivals * table["x"]
    return table.assign(**{f"demand_instruments{k}": own for k, own in enumerate(columns)})


@SMALL_RULE
@pytest.mark.parametrize("narrows", [pytest.param(False, marks=pytest.mark.slow), True])
def test_hard_groups_leave_the_others_alone(narrows, monkeypatch):
    table = noisy_products(16).drop(columns="xi")
    with monkeypatch.context() as patch:
        if narrows:  # as in large batches, which stop computing the groups that have finished
            patch.setattr(runner, "is_small", lambda _: False)
        fits = eq.fit_each(MODEL, eq.DemandData(table, RULE), by="group")
    alone = [eq.fit(MODEL, eq.DemandData(rows, RULE)) for _, rows in table.groupby("group")]
    assert fits.converged.tolist() == [fit.converged for fit in alone]
    assert fits.steps.tolist() == [fit.steps for fit in alone]
    assert fits.steps.max() > 2 * fits.steps.min()
    close(fits.params, [fit.params for fit in alone], 1e-6)


def test_the_ratio_test_warns_of_models_that_are_not_nested():
    rng = np.random.default_rng(0)
    columns = dict(zip("uvw", rng.normal(size=(3, 4, 4))))
    data = eq.MatchingData.from_arrays(rng.poisson(50 * np.exp(columns["u"])), columns)
    full, other = (eq.fit(eq.MatchingModel.linear(eq.TU, phi=phi), data) for phi in ("u + v", "w"))
    with pytest.warns(UserWarning, match="has phi:w, which the full fit lacks"):
        full.lr_test(other)

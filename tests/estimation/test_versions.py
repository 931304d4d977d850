"""What each version of the file format keeps, and how the older ones are read."""

import numpy as np
import pytest

import eqsolve as eq
from eqsolve.matching.estimators.base import MatchingStudy
from tests import saved
from tests.saved import FOLDER, MATCHING, matches, products
from tests.support import close


@pytest.fixture
def restored(monkeypatch):
    """The settings that each restored study was given, in a library that chooses a rule."""
    seen = []
    monkeypatch.setattr(MatchingStudy, "settings", {"rule": ("fine", 3)})
    monkeypatch.setattr(
        MatchingStudy, "as_saved", lambda study, settings: seen.append(settings) or study
    )
    return seen


def test_the_librarys_choices_are_saved_and_restored(restored, tmp_path):
    fit = eq.fit(MATCHING, matches())
    for result in (fit, eq.fit_each(MATCHING, matches()), fit.bootstrap(2)):
        result.save(tmp_path / "result")
        eq.load(tmp_path / "result", MATCHING, matches())
    assert restored == [{"rule": ("fine", 3)}] * 3


@pytest.mark.parametrize("name", ["matching", "fits", "bootstrap"])
def test_version_1_has_no_settings(restored, name):
    eq.load(saved.FOLDER / "version1" / f"{name}.eqsolve", MATCHING, matches())
    assert restored == [{}]


def test_a_likelihood_of_shares_saved_without_its_constant_still_loads():
    """88540ab left half the log of the number of goods out of each market with no outside good."""
    table = products().assign(
        shares=lambda t: t.shares / t.groupby("market_ids").shares.transform("sum")
    )
    model = eq.DemandModel.logit("0 + prices + x", endogenous=())
    data = eq.DemandData(table, outside=False)
    old = eq.load(FOLDER / "version1" / "no_outside.eqsolve", model, data)
    new = eq.fit(model, data, estimator=eq.MLE())
    close(old.elasticities().elasticity, new.elasticities().elasticity, 1e-9)
    close(old.log_likelihood - new.log_likelihood, 30 * np.log(4) / 2, 1e-8)

"""What each version of the file format keeps, and how the older ones are read."""

import pytest

import eqsolve as eq
from eqsolve.estimation.study import Study
from tests import saved
from tests.saved import MATCHING, matches


@pytest.fixture
def restored(monkeypatch):
    """The settings that each restored study was given, in a library that chooses a rule."""
    seen = []
    monkeypatch.setattr(Study, "settings", {"rule": ("fine", 3)})
    monkeypatch.setattr(Study, "as_saved", lambda study, settings: seen.append(settings) or study)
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

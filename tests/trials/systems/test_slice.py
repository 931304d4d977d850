"""A few trials of a user's own system, which between them take every path."""

import pytest

from eqsolve.systems.result import SystemFit
from tests.trials import common
from tests.trials.systems import trial
from tests.trials.test_trials import public_members

PLAIN = {"method": "Nested", "fixed": False, "sizes": (5,), "replicates": None, "se": "robust"}
DESIGNS = {
    "mean": {"steps": 2, "se": "cluster", "cluster": "region", "sizes": (4, 5)},
    "outside": {"steps": 0, "fixed": True, "replicates": 40},
    "excess": {"steps": 1},
    "bounded": {"steps": 0, "se": "model", "method": "MPEC"},
}


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_fit_agrees_with_numpy(kind):
    trial.run(0, kind=kind, **PLAIN | DESIGNS[kind])


def test_every_public_member_has_a_reference():
    assert public_members(SystemFit) == common.CHECKED | trial.CHECKED

"""A slice of the matching trials. In a file of its own, it runs beside that of demand."""

from tests.trials.runner import family_of
from tests.trials.test_trials import reached_by, trial_of


def test_a_slice_of_matching_passes_and_reaches_every_check():
    left = set(trial_of("matching").CHECKED)
    for seed in range(100):
        if left and family_of(seed) == "matching":
            left -= reached_by(seed)
    assert left == set()

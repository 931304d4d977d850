import pytest

from benchmarks import coverage
from benchmarks.coverage import parameters

DESIGNS = [
    pytest.param(name, marks=[pytest.mark.slow] * name.startswith(("Wages", "NARUM")))
    for name in parameters.DESIGNS
    if name != "Lotteries"  # it takes minutes; test_individuals.py checks one such fit
]


@pytest.mark.parametrize("name", DESIGNS)
def test_intervals_cover(name):
    # Three standard errors of a 95% rate over 200 replicates.
    rates = coverage.rates(name, replicates=200, seed=1)
    assert rates.between(0.903, 0.996).all(), rates

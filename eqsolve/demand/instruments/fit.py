"""The methods of a demand fit that concern its instruments."""

from eqsolve.demand.estimators.base import SpecifiedStudy
from eqsolve.estimation.results.fit import Fit


class InstrumentedFit(Fit[SpecifiedStudy]):
    """The part of `DemandFit` that needs moments."""

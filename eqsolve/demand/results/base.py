"""What every method of a demand fit starts from: the fitted markets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import pandas as pd

from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.instruments.fit import InstrumentedFit
from eqsolve.demand.outputs.known import Known, by_row, known_from, xi_by_row
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.runtime.errors import InputError

Statistic = Callable[[Any], Any] | None


class FittedMarkets(InstrumentedFit):
    """The part of `DemandFit` that holds the fitted markets."""

    @functools.cached_property
    def _known(self) -> Known:
        return known_from(self._estimate)

    @functools.cached_property
    def _fitted(self) -> Scenario:
        return Scenario(self._known)

    def __getstate__(self) -> dict[str, Any]:
        return {k: value for k, value in self.__dict__.items() if k not in ("_fitted", "_known")}

    @property
    def _inverting(self) -> DemandStudy:
        if not isinstance(self._study, DemandStudy):
            raise InputError("This fit has xi=False, so it has no xi and no moments.")
        return self._study

    @property
    def delta(self) -> pd.Series:
        """Each product row's mean utility, in the order of the input."""
        if not isinstance(self._study, DemandStudy):
            return self.predict()["delta"]
        values = by_row(self._study.blocks, self._estimate.point.p)
        return pd.Series(values, self._study.data.products.table.index, name="delta")

    @property
    def xi(self) -> pd.Series:
        """Each product row's unobserved quality, net of absorbed effects."""
        study = self._inverting
        with jax.enable_x64(True):
            values = xi_by_row(self._estimate)
        return pd.Series(values, study.data.products.table.index, name="xi")

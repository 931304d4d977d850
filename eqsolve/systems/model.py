"""`SystemModel`: how θ and a market's columns make a system, and what is measured at its prices."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.family import Model
from eqsolve.estimation.options import GMM, MLE, Estimator
from eqsolve.estimation.parameters import Parameters
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.snapshots.snapshot import Snapshot
from eqsolve.systems.blocks import Specification
from eqsolve.systems.data import ColumnReader, Goods, SystemData
from eqsolve.systems.equations import System
from eqsolve.systems.likelihood import SystemLikelihood
from eqsolve.systems.moments import SystemMoments
from eqsolve.systems.result import SystemFit
from eqsolve.systems.study import SystemStudy
from eqsolve.tables.sums import grouping_sum, row_weights, stretched


class SystemModel(Model[SystemFit]):
    """Any system `Q(p) = q` for each market, as a function of θ. Its data are a `SystemData`.

    Each function is written in JAX, for one market. `market["column"]` is an array by good, in the
    order of the rows. Numbers come as floats, so write `.astype(int)` to index by a column other
    than the goods' or the markets'. A column of text gives the sorted positions of its values, or
    their ranks if they are ordered categories, and cannot be compared with text.

    Args:
        build: `build(theta, market)` returns an `eq.System`.
        init: The start for θ: any pytree of floats and arrays.
        moments: `moments(theta, market, p)` returns goods × moments, each with a mean of zero at
            the true θ. `p` holds the equilibrium prices. The estimator is then `GMM`.
        log_likelihood: In place of `moments`, `log_likelihood(theta, market, p)` returns the log
            of the density of each good's outcome. The estimator is then `MLE`.
    """

    def __init__(
        self,
        build: Callable[[Any, Any], System],
        init: Any,
        *,
        moments: Callable[[Any, Any, Any], Any] | None = None,
        log_likelihood: Callable[[Any, Any, Any], Any] | None = None,
    ) -> None:
        if not callable(build):
            raise InputError("build must be a function of (theta, market) that gives an eq.System.")
        given = [own for own in (moments, log_likelihood) if own is not None]
        if len(given) != 1 or not callable(given[0]):
            raise InputError(
                "Give exactly one of moments= and log_likelihood=, as a function of "
                "(theta, market, p)."
            )
        self.build, self.init = build, init
        self.moments, self.log_likelihood = moments, log_likelihood

    def _check_data(self, data: object) -> None:
        if not isinstance(data, SystemData):
            raise InputError(
                "A SystemModel needs eq.SystemData(table, good=..., market=...), not a "
                f"{type(data).__name__}."
            )

    def _study(self, checked: Goods, estimator: Estimator | None, pool: Pool) -> SystemStudy:
        is_likelihood = self.moments is None
        function = self.log_likelihood if is_likelihood else self.moments
        reader = ColumnReader(checked.table)
        own = Specification(self.build, function, is_likelihood, Parameters(self.init), reader)
        default = MLE() if is_likelihood else GMM()
        if estimator is not None and estimator.name != default.name:
            raise InputError(
                f"A SystemModel with {own.name}= is fitted by eq.{default.name}(), and not by "
                f"eq.{estimator.name}(). GMM needs moments=, and MLE needs log_likelihood=."
            )
        kind = SystemLikelihood if is_likelihood else SystemMoments
        return kind.of(own, checked, estimator or default, pool)

    def _result(self) -> type[SystemFit]:
        return SystemFit

    def _kept(self, checked: Goods, snapshot: Snapshot) -> tuple[Self, Goods]:
        model = copy.copy(self)
        for name in ("build", "moments", "log_likelihood"):
            setattr(model, name, snapshot(getattr(self, name)))
        model.init = snapshot.arrays_in(self.init)
        return model, checked

    def _roles(self, checked: Goods, estimator: Estimator) -> dict[str, object]:
        weights = row_weights(checked.table, checked.table.keys)
        roles: dict[str, object] = {"the markets": grouping_sum(checked.markets.codes, weights)}
        if estimator.se == "cluster":
            codes = checked.clusters.codes if checked.clusters else np.zeros(len(weights), int)
            roles["the clusters"] = grouping_sum(codes, weights)
        return roles

    def _stretched(self, checked: Goods) -> Goods:
        return checked._replace(table=stretched(checked.table, checked.table.keys))

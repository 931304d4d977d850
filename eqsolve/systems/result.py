"""`SystemFit`: the fit of a `SystemModel`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve.estimation.family import checked
from eqsolve.estimation.inference import tests
from eqsolve.estimation.inference.moments import Conditions, Moments
from eqsolve.estimation.inference.statistic import Columns, linearized
from eqsolve.estimation.results.fit import Fit
from eqsolve.runtime.errors import InputError
from eqsolve.systems.data import Goods, Market, SystemData
from eqsolve.systems.moments import SystemMoments
from eqsolve.systems.prices import Predictor, Prices, aligned
from eqsolve.systems.study import SystemStudy


class SystemFit(Fit[SystemStudy]):
    """A `Fit` of a `SystemModel`."""

    def j_test(self) -> tests.Test:
        """Hansen's test of the overidentifying restrictions, after two steps of GMM."""
        return tests.Test(*self._statistic("j_test"))

    def _conditions(self) -> Conditions:
        if not isinstance(study := self._study, SystemMoments):
            raise InputError("This fit maximises a likelihood, so it has no moments.")
        if not np.isfinite(self._record.objective[0]):
            raise InputError(f"This fit has no estimate: {self.message}.")
        with jax.enable_x64(True):
            return study.conditions(self._estimate.point)

    def moments(self) -> Moments:
        """The moments' `values`, `jacobian`, `weights` and `covariance`, as labelled tables.

        "moment[k]" is the mean over all rows of column k of the model's `moments`.
        """
        return self._conditions().tables()

    def sensitivity(self) -> pd.DataFrame:
        """The change in each estimate for a unit change in each of `moments()`, to first order.

        It is Λ = −(GᵀWG)⁻¹GᵀW of Andrews, Gentzkow and Shapiro (2017), as parameters × moments. A
        parameter that is fixed or at a bound has zeros, and one that is not identified has NaN.
        """
        conditions, held = self._conditions(), self._record.held[0]
        return conditions.sensitivity(held, np.isnan(np.diag(self.cov)) & ~held)

    def predict(
        self,
        new_data: Any = None,
        *,
        interval: float | None = None,
        statistic: Callable[[Columns], Any] | None = None,
    ) -> pd.DataFrame:
        """The equilibrium prices `p` at the estimate, one for each row, in the order of the input.

        Intervals carry the uncertainty in θ, by the delta method. They take the columns as known.
        Under `jax.distributed`, each process gets its own rows, and its statistic sees only those.

        Args:
            new_data: A table or a `SystemData` with the columns that `build` reads. Its markets
                and their sizes may be new. The default is the fitted data.
            interval: A level, such as 0.95. It adds the columns `se`, `lower` and `upper`.
            statistic: A JAX function of `after`, whose values are returned in place of the
                prices. `after` maps the table's columns, with text as text, and "p" to arrays by
                row. `after["theta"]` is θ, and `after["baseline"]` holds the fitted data's columns
                and their "p" in the markets of `new_data`, so that a change gets its own interval.
                If those markets have just their fitted goods, the baseline is in the new order.
        """
        if interval is not None:
            tests.checked_level(interval)
        study, estimate = self._study, self._estimate
        theta, slopes = estimate.point.theta[0], interval is not None and len(study.labels) > 0
        if np.isnan(self._record.params[0]).any():
            raise InputError(f"This fit has no estimate to predict from: {self.message}.")
        predictor = Predictor(study, theta, getattr(estimate.method, "solver", None))
        data, baseline = study.data, None
        with jax.enable_x64(True):
            if new_data is None or statistic is not None:
                found = baseline = predictor.fitted(estimate.point.p, slopes)
            if new_data is not None:
                is_checked = isinstance(new_data, SystemData)
                data = checked(new_data) if is_checked else study.data.like(new_data)
                found = predictor.new(data, slopes)
        if statistic is not None:
            assert baseline is not None

            @functools.cache
            def before() -> Prices:
                return baseline if new_data is None else aligned(baseline, study.data, data)

            def columns(own: Goods, prices: Callable[[], Prices], moved: Any, **more: Any) -> Any:
                def read(name: Any) -> Any:
                    if name in more:
                        return more[name]
                    rows, values, jacobian = prices()
                    if name == "p":  # the tangent will do, since only first derivatives are taken
                        return values + jacobian @ (moved - theta)
                    reader = study.specification.reader
                    return reader.for_statistic(own.table, name, rows, data.table)

                return Columns(Market(list(dict.fromkeys([*own.table.frame, "p", *more])), read))

            def after(moved: Any) -> Columns:
                old, tree = columns(study.data, before, moved), study.parameters.tree(moved)
                return columns(data, lambda: found, moved, theta=tree, baseline=old)

            line = linearized(statistic, theta, after)
            return line.table(self._variances(line.gradients), interval)
        table = data.table.frame.iloc[found.rows][data.table.keys].assign(p=found.values)
        if interval is not None:
            se = np.sqrt(np.maximum(self._variances(found.jacobian), 0))
            table = table.assign(**tests.interval(found.values, se, interval))
        return table.set_axis(data.table.index[found.rows])

    def _variances(self, gradients: np.ndarray) -> np.ndarray:
        """By the delta method. A value that depends on a parameter with no error gets NaN."""
        cov = self.cov.to_numpy()
        is_unknown = np.any(gradients[:, np.isnan(np.diag(cov))] != 0, axis=1)
        return np.where(is_unknown, np.nan, np.vecdot(gradients @ np.nan_to_num(cov), gradients))

"""`MatchingModel`: how θ and the data make a matching function."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Self

from eqsolve.core.normalizations import AbstractNormalization, Balanced
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.family import Model
from eqsolve.estimation.options import MLE, Estimator
from eqsolve.matching.data import MatchingData
from eqsolve.matching.design import CustomSpecification, LinearSpecification, Options, Specification
from eqsolve.matching.estimators.absorbed import AbsorbingLikelihood
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.distance import DistanceMinimization
from eqsolve.matching.estimators.likelihood import MatchLikelihood
from eqsolve.matching.estimators.moments import MomentMatching
from eqsolve.matching.estimators.transfers import TransferLikelihood
from eqsolve.matching.functions.base import AbstractMatchingFunction
from eqsolve.matching.functions.linear import LTU
from eqsolve.matching.functions.log_linear import TU
from eqsolve.matching.inputs.matches import Matches
from eqsolve.matching.recognition import roles_of, with_stretched_traits
from eqsolve.matching.result import MatchingFit
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.snapshots.snapshot import Snapshot
from eqsolve.tables.formulas.syntax import Scope
from eqsolve.tables.scopes import kept_scope

# By the kind of estimator asked for, and whether the data have transfers.
_ESTIMATORS: dict[tuple[str, bool], type[MatchingStudy]] = {
    ("MLE", False): MatchLikelihood,
    ("MLE", True): TransferLikelihood,
    ("GMM", False): MomentMatching,
    ("GMM", True): MomentMatching,
    ("MinimumDistance", False): DistanceMinimization,
    ("MinimumDistance", True): DistanceMinimization,
}


class MatchingModel(Model[MatchingFit]):
    """A matching function for each market, as a function of θ.

    Args:
        build: `build(theta, cells)` returns a matching function for one market, in JAX.
            `cells["column"]` is an X × Y array, with types in sorted order, and `cells.shape` is
            (X, Y). A column of types or markets that holds text gives their sorted positions.
        init: The start for θ: any pytree of floats and arrays, an Equinox network included.
        normalization: As in `match`. Outside TU and NTU it is part of the model.
        scales: Starts for each side's scale of shocks, to be estimated from the transfers as
            "scale:x" and "scale:y". Utilities are then in the transfers' units, and without singles
            "transfer:level" is estimated too: an intercept that is taken from `alpha` and added
            to `gamma`, so they need none of their own. `fit.theta["model"]` then holds `build`'s
            own θ.
    """

    def __init__(
        self,
        build: Callable[[Any, Any], AbstractMatchingFunction],
        init: Any,
        *,
        normalization: AbstractNormalization = Balanced(),
        scales: tuple[float, float] | None = None,
    ) -> None:
        if not callable(build):
            raise InputError(
                "build must be a function of (theta, cells); or see MatchingModel.linear."
            )
        self.build, self.init, self.normalization = build, init, normalization
        self.scales = scales

    @classmethod
    def linear(
        cls,
        function: Callable[..., AbstractMatchingFunction],
        *,
        normalization: AbstractNormalization = Balanced(),
        scales: tuple[float, float] | None = None,
        offset: Any = None,
        absorb: Any = None,
        **fields: Any,
    ) -> "MatchingModel":
        """A model whose fields are linear in θ, as in `linear(eq.ETU, alpha="x", gamma="x + z")`.

        A field given as a formula is estimated, and any other value is passed on as it is. So
        `tau="1"` estimates one `tau`, and `tau=2.0` fixes it. Utilities have an implicit intercept
        only with singles. `eq.TU` takes `phi`, or `alpha` and `gamma` for data with transfers.

        A fixed field that is a pandas object is joined to the types by its labels. An array
        follows the fitted types in sorted order, and each value keeps its type on new data.

        Args:
            scales: As for `MatchingModel`.
            offset: For TU and NTU, a column that is added to `phi` with a coefficient of one.
            absorb: For TU and NTU without singles, one or more columns of further fixed effects,
                such as pairs of countries. They may span markets.
        """
        if function is TU and "phi" not in fields:
            function, fields = LTU, fields | {"weight": 0.5}
        try:
            inspect.signature(function).bind(**fields)
        except TypeError as error:
            raise InputError(
                f"The fields do not fit {getattr(function, '__name__', function)!s:.40}: {error}. "
                'Write, for instance, MatchingModel.linear(eq.ETU, alpha="x", gamma="z").'
            ) from None
        return _LinearModel(function, fields, Options(normalization, scales, offset, absorb))

    def _specified(self, data: Matches) -> Specification:
        options = Options(self.normalization, self.scales)
        return CustomSpecification.of(data, self.build, self.init, options)

    def _check_data(self, data: object) -> None:
        if not isinstance(data, MatchingData):
            raise InputError(
                f"A MatchingModel needs eq.MatchingData(table, x=..., y=..., count=...), not a "
                f"{type(data).__name__}."
            )

    def _study(self, checked: Matches, estimator: Estimator | None, pool: Pool) -> MatchingStudy:
        estimator = estimator or MLE()
        kind = _ESTIMATORS[estimator.name, checked.transfers is not None]
        specification = self._specified(checked)
        return (AbsorbingLikelihood if specification.absorb else kind).of(
            specification, estimator, pool
        )

    def _result(self) -> type[MatchingFit]:
        return MatchingFit

    def _kept(self, checked: Matches, snapshot: Snapshot) -> tuple[Self, Matches]:
        model = copy.copy(self)
        for name in ("build", "normalization", "scales"):
            setattr(model, name, snapshot(getattr(self, name)))
        model.init = snapshot.arrays_in(self.init)
        return model, checked

    def _roles(self, checked: Matches, estimator: Estimator) -> dict[str, object]:
        return roles_of(checked, is_clustered=estimator.se == "cluster")

    def _stretched(self, checked: Matches) -> Matches:
        return with_stretched_traits(checked)


class _LinearModel(MatchingModel):
    def __init__(self, function: Any, fields: dict[str, Any], options: Options) -> None:
        texts = (value for value in fields.values() if isinstance(value, str))
        self._definition = function, fields, Scope.of_caller(*texts)
        self._options, self.normalization = options, options.normalization

    def _specified(self, data: Matches) -> Specification:
        options = self._options._replace(normalization=self.normalization)
        return LinearSpecification.of(data, self._definition, options)

    def _kept(self, checked: Matches, snapshot: Snapshot) -> tuple[Self, Matches]:
        model, (function, fields, scope) = copy.copy(self), self._definition
        texts = [value for value in fields.values() if isinstance(value, str)]
        model._definition = snapshot(function), snapshot(fields), kept_scope(scope, texts, snapshot)
        model._options, model.normalization = snapshot((self._options, self.normalization))
        return model, checked

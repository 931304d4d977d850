"""`MatchingModel`: how θ and the data make a matching function."""

import contextlib
import copy
import inspect
from collections.abc import Callable, Sequence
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
from eqsolve.matching.estimators.outcomes import OutcomeLikelihood
from eqsolve.matching.estimators.transfers import TransferLikelihood
from eqsolve.matching.functions.base import AbstractMatchingFunction
from eqsolve.matching.functions.linear import LTU
from eqsolve.matching.functions.log_linear import TU
from eqsolve.matching.inputs.matches import Matches
from eqsolve.matching.outcomes import Density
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
        outcomes: `outcomes(theta, couple)` is the log-density of what else is observed of one
            couple, such as its hours, and is added to the likelihood of the matches.
            `couple["column"]` is a number from its row. The equilibrium in its cell gives
            `couple.bargain`, `.pareto_weight`, `.utility_x`, `.utility_y`, `.paid`, `.received`
            and `.transfers`. A row with a blank in any column that the function reads counts as
            not observed. For outcomes that are missing separately, give a list of functions.
    """

    outcomes: Any = None

    def __init__(
        self,
        build: Callable[[Any, Any], AbstractMatchingFunction],
        init: Any,
        *,
        normalization: AbstractNormalization = Balanced(),
        scales: tuple[float, float] | None = None,
        outcomes: Density | Sequence[Density] | None = None,
    ) -> None:
        if not callable(build):
            raise InputError(
                "build must be a function of (theta, cells); or see MatchingModel.linear."
            )
        self.build, self.init, self.normalization = build, init, normalization
        self.scales, self.outcomes = scales, outcomes

    @classmethod
    def linear(
        cls,
        function: Callable[..., AbstractMatchingFunction],
        *,
        normalization: AbstractNormalization = Balanced(),
        scales: tuple[float, float] | None = None,
        offset: Any = None,
        absorb: Any = None,
        scale_x: str | None = None,
        scale_y: str | None = None,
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
            scale_x: For TU and the frontiers, a formula for the log of the scale of each x type's
                shocks. It has an intercept unless it says "0 +". Left out, the scale is 1. It
                needs no transfers, but then only one side may have an intercept. With transfers
                and no singles, "transfer:level" is estimated too, as under `scales`.
            scale_y: Likewise for the y types.
        """
        by_type = {"scale_x": scale_x, "scale_y": scale_y}
        with contextlib.suppress(TypeError, ValueError):
            # A function of the user's keeps any fields of its own that have these names.
            for name in inspect.signature(function).parameters:
                if by_type.get(name) is not None:
                    fields[name] = by_type.pop(name)
        if function is TU and "phi" not in fields:
            function, fields = LTU, fields | {"weight": 0.5}
        try:
            inspect.signature(function).bind(**fields)
        except TypeError as error:
            raise InputError(
                f"The fields do not fit {getattr(function, '__name__', function)!s:.40}: {error}. "
                'Write, for instance, MatchingModel.linear(eq.ETU, alpha="x", gamma="z").'
            ) from None
        options = Options(normalization, scales, offset, absorb, **by_type)
        return _LinearModel(function, fields, options)

    def _specified(self, data: Matches) -> Specification:
        options = Options(self.normalization, self.scales, outcomes=self.outcomes)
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
        if specification.absorb:
            kind = AbsorbingLikelihood
        elif specification.outcomes is not None:
            kind = OutcomeLikelihood
        return kind.of(specification, estimator, pool)

    def _result(self) -> type[MatchingFit]:
        return MatchingFit

    def _kept(self, checked: Matches, snapshot: Snapshot) -> tuple[Self, Matches]:
        model = copy.copy(self)
        for name in ("build", "normalization", "scales", "outcomes"):
            setattr(model, name, snapshot(getattr(self, name)))
        model.init = snapshot.arrays_in(self.init)
        return model, checked

    def _roles(self, checked: Matches, estimator: Estimator) -> dict[str, object]:
        return roles_of(checked, is_clustered=estimator.se == "cluster")

    def _stretched(self, checked: Matches) -> Matches:
        return with_stretched_traits(checked)


def _formulas(fields: dict[str, Any], options: Options) -> list[str]:
    values = [*fields.values(), options.scale_x, options.scale_y]
    return [value for value in values if isinstance(value, str)]


class _LinearModel(MatchingModel):
    def __init__(self, function: Any, fields: dict[str, Any], options: Options) -> None:
        self._definition = function, fields, Scope.of_caller(*_formulas(fields, options))
        self._options, self.normalization = options, options.normalization

    def _specified(self, data: Matches) -> Specification:
        options = self._options._replace(normalization=self.normalization)
        return LinearSpecification.of(data, self._definition, options)

    def _kept(self, checked: Matches, snapshot: Snapshot) -> tuple[Self, Matches]:
        model, (function, fields, scope) = copy.copy(self), self._definition
        texts = _formulas(fields, self._options)
        model._definition = snapshot(function), snapshot(fields), kept_scope(scope, texts, snapshot)
        model._options, model.normalization = snapshot((self._options, self.normalization))
        return model, checked

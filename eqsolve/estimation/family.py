"""Where the public models and data of a family meet the engine."""

import abc
from typing import Any, Generic, TypeVar

import pandas as pd

from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Study
from eqsolve.runtime.errors import InputError

Checked = TypeVar("Checked")
Result = TypeVar("Result", covariant=True)


class Data(abc.ABC, Generic[Checked]):
    """The public face of a family's checked tables."""

    _checked: Checked

    @abc.abstractmethod
    def _groups(self, by: Any) -> tuple[Any, pd.Index]:
        """Each market's group, and the groups' names. With None, each market is one."""


class Model(abc.ABC, Generic[Result]):
    """The public face of a family's models. `Result` is the kind of fit that they give."""

    @abc.abstractmethod
    def _check_data(self, data: object) -> None:
        """Raise unless the data are of this family."""

    @abc.abstractmethod
    def _study(self, checked: Any, estimator: Estimator | None, pool: Pool) -> Study: ...

    @abc.abstractmethod
    def _result(self, estimate: Estimate) -> Result: ...


def checked(data: Data[Checked]) -> Checked:
    return data._checked


def groups_in(data: Data[Any], by: Any) -> tuple[Any, pd.Index]:
    if not isinstance(data, Data):
        raise InputError("data must be an eq.MatchingData or an eq.DemandData.")
    return data._groups(by)


def study_of(model: Model[Any], data: Data[Any], estimator: Estimator | None, **pool: Any) -> Study:
    """`pool` holds the options of `Pool.of`."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected an eq.MatchingModel or an eq.DemandModel first and the data second, but "
            f"the first argument is a {type(model).__name__}."
        )
    if not isinstance(estimator, Estimator | None):
        raise InputError(f"estimator must be eq.MLE() or eq.GMM(), not {estimator!r:.60}.")
    model._check_data(data)
    study = model._study(checked(data), estimator, Pool.of(data._groups(None)[1], **pool))
    if len(set(study.reported)) < len(study.reported):
        raise InputError(f"Two parameters share a label, among {study.reported}. Rename one.")
    if any(labels != study.reported for labels in study.pool.hosts.lists(study.reported)):
        raise InputError(
            "The processes' models have different parameters, as happens when a category is "
            "missing from one process's data. Build such dummies before you split the data."
        )
    return study


def result_of(model: Model[Result], estimate: Estimate) -> Result:
    return model._result(estimate)

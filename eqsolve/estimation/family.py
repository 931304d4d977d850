"""Where the public models and data of a family meet the engine."""

import abc
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import pandas as pd

from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Study
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import pooling

Checked = TypeVar("Checked")
Result = TypeVar("Result", covariant=True)


class Data(abc.ABC, Generic[Checked]):
    """The public face of a family's checked tables."""

    _checked: Checked

    @abc.abstractmethod
    def _groups(self, by: Any) -> tuple[Any, pd.Index]:
        """Each market's group, and the groups' names. With None, each market is one."""

    @abc.abstractmethod
    def _sums(self) -> dict[str, list[float]]:
        """For each column, a weighted sum and its scale."""


class Model(abc.ABC, Generic[Result]):
    """The public face of a family's models. `Result` is the kind of fit that they give."""

    @abc.abstractmethod
    def _check_data(self, data: object) -> None:
        """Raise unless the data are of this family."""

    @abc.abstractmethod
    def _study(self, checked: Any, estimator: Estimator | None, pool: Pool) -> Study: ...

    @abc.abstractmethod
    def _result(self) -> Callable[..., Result]: ...


def checked(data: Data[Checked]) -> Checked:
    return data._checked


def groups_in(data: Data[Any], by: Any) -> tuple[Any, pd.Index]:
    if not isinstance(data, Data):
        raise InputError("data must be an eq.MatchingData or an eq.DemandData.")
    return data._groups(by)


def sums_of(data: Data[Any]) -> dict[str, list[float]]:
    return data._sums()


def differing_columns(data: Data[Any], saved: dict[str, list[float]] | None) -> list[str]:
    """Of those that both have. Rounding, as through a CSV file, makes no difference."""
    if not saved or jax.process_count() > 1:
        return []
    return [
        name
        for name, (total, scale) in sums_of(data).items()
        if name in saved and abs(total - saved[name][0]) > 1e-12 * scale
    ]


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
    names = data._groups(None)[1]
    if pool.get("groups") is not None and len(pool["groups"]) != len(names):
        raise InputError(f"The fits are of {len(pool['groups'])} markets, and not of {len(names)}.")
    markets = Pool.of(names, **pool)
    with pooling(markets.hosts):
        study = model._study(checked(data), estimator, markets)
    if len(set(study.reported)) < len(study.reported):
        raise InputError(f"Two parameters share a label, among {study.reported}. Rename one.")
    if any(labels != study.reported for labels in study.pool.hosts.each(study.reported)):
        raise InputError(
            "The processes' models have different parameters. Give each the same model."
        )
    return study


def result_type(model: Model[Result]) -> Callable[..., Result]:
    return model._result()

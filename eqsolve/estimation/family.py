"""Where the public models and data of a family meet the engine."""

import abc
import copy
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import pandas as pd

from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Study
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import pooling
from eqsolve.runtime.snapshots.pickling import pickled, unpickled
from eqsolve.runtime.snapshots.snapshot import Snapshot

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

    @abc.abstractmethod
    def _kept(self, checked: Any, snapshot: Snapshot) -> tuple[Self, Any]:
        """The model and the checked tables, with copies of all that the user could still change."""

    @abc.abstractmethod
    def _roles(self, checked: Any, estimator: Estimator) -> dict[str, object]:
        """What the tables' columns were taken for, as sums and as the values of options."""

    @abc.abstractmethod
    def _stretched(self, checked: Any) -> Any:
        """The checked tables, with other values of the continuous traits."""


class Kept:
    """A model and its data as they were when a fit began, or when it was loaded.

    The first use of the model must be made inside `recording()`.
    """

    def __init__(self, model: Model[Any], data: Data[Any]) -> None:
        _check_model(model)
        model._check_data(data)
        snapshot, self._given = Snapshot(), (copy.copy(model), data)
        self.model, tables = model._kept(checked(data), snapshot)
        self.data = _with_tables(data, tables)
        self.recording, self.holds_functions = snapshot.recorder(), snapshot.holds_functions

    def column_sums(self) -> dict[str, list[float]]:
        return self.data._sums()

    def roles(self, estimator: Estimator) -> dict[str, object]:
        return self.model._roles(checked(self.data), estimator)

    def stretched(self) -> Data[Any]:
        return _with_tables(self.data, self.model._stretched(checked(self.data)))

    def with_tables(self, tables: Any) -> "Kept":
        """The same copy of the model, with other checked tables."""
        other = object.__new__(Kept)
        vars(other).update(vars(self), data=_with_tables(self.data, tables))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        own_data = None if self.data is self._given[1] else self.data
        return _unpickled_kept, (*self._given, pickled((self.model, own_data)))


def _unpickled_kept(model: Model[Any], data: Data[Any], by_value: bytes | None) -> Kept:
    """Where the copies did not arrive, the originals serve, and are checked against the fit."""
    own_model, own_data = unpickled(by_value) or (model, None)
    kept = Kept(own_model, own_data or data)
    kept._given = model, data
    return kept


def _with_tables(data: Data[Checked], tables: Checked) -> Data[Checked]:
    if tables is not checked(data):
        data = copy.copy(data)
        data._checked = tables
    return data


def checked(data: Data[Checked]) -> Checked:
    return data._checked


def groups_in(data: Data[Any], by: Any) -> tuple[Any, pd.Index]:
    if not isinstance(data, Data):
        raise InputError("data must be an eq.MatchingData, eq.DemandData or eq.SystemData.")
    return data._groups(by)


def _check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected an eq.MatchingModel, eq.DemandModel or eq.SystemModel first and the data "
            f"second, but the first argument is a {type(model).__name__}."
        )


def study_of(model: Model[Any], data: Data[Any], estimator: Estimator | None, **pool: Any) -> Study:
    """`pool` holds the options of `Pool.of`."""
    _check_model(model)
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

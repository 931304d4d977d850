"""The model and the data behind a result, and the proof that they are the right ones."""

import copy
from typing import Any

import jax
import numpy as np

from eqsolve.estimation.estimate import Estimate, retraced
from eqsolve.estimation.family import Data, Model, differing_columns, study_of, sums_of
from eqsolve.estimation.results.record import Record, Sums, facts_in_words
from eqsolve.estimation.study import Optimum, Study
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.threads import single_threaded_blas

_AGREEMENT = 1e-7  # relative; solving again from another start changes far less


class Source:
    """Equilibria and programs are not pickled, but found again when first needed."""

    def __init__(self, model: Model[Any], data: Data[Any], found: Estimate | None = None) -> None:
        self._model, self._data, self._found = copy.copy(model), data, found
        self._is_spread = found is not None and found.study.pool.hosts.several

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_found": None}

    def sums(self, record: Record) -> Sums:
        if record.sums is not None:
            return record.sums
        return {} if self._is_spread else sums_of(self._data)

    def estimate(self, record: Record) -> Estimate:
        if self._found is None:
            with jax.enable_x64(True), single_threaded_blas():
                self._found = _restored(self._study(record), record)
        return self._found

    def _study(self, record: Record) -> Study:
        if isinstance(self._data, Data) and (columns := differing_columns(self._data, record.sums)):
            raise _mismatch(f"the data differ in {listing(columns)}")
        pool = {"groups": record.groups, "local": record.groups is not None}
        study = study_of(self._model, self._data, record.estimator, **pool)
        study = study.as_saved(record.settings)
        if (study.reported, study.labels) != (record.labels, record.parameters.labels):
            raise _mismatch(
                f"it has parameters {listing(record.labels)}, and this model has "
                f"{listing(study.reported)}"
            )
        facts = facts_in_words(study)
        for name in ("Model", "Normalization", "Absorbed"):
            if (saved := record.facts.get(name)) != facts.get(name):
                raise _mismatch(f"its {name.lower()} is {saved}, and not {facts.get(name)}")
        return study


def _mismatch(reason: str) -> InputError:
    return InputError(
        f"The fit was not made with this model and these data: {reason}. Pass the ones that were "
        "fitted; or leave both out, for the estimates and their errors alone."
    )


def _restored(study: Study, record: Record) -> Estimate:
    study, point = retraced(study, record.method, record.route)
    with np.errstate(all="ignore"):
        value, params = study.criterion.at(point.totals), study.params(point)
        agrees = np.abs(value - record.objective) <= _AGREEMENT * study.criterion.unit(point.totals)
    if (wrong := np.isfinite(record.objective) & ~(agrees & point.solved)).any():
        saved, now = record.objective[wrong][0], value[wrong][0]
        raise _mismatch(f"its objective is {saved:.10g}, and theirs is {now:.10g}")
    slack = 1e-6 * np.abs(record.params) + 1e-4 * np.nan_to_num(record.se) + 1e-9
    if (moved := (np.abs(params - record.params) > slack).any(0)).any():
        raise _mismatch(f"they give other values of {listing(np.array(record.labels)[moved])}")
    optimum = None
    if record.bread is not None and record.unknown is not None:
        optimum = Optimum(point, record.bread, record.held[:, record.positions], record.unknown)
    return Estimate(
        study=study,
        method=record.method,
        route=record.route,
        point=point,
        objective=record.objective,
        params=record.params,
        optimum=optimum,
        cov=record.cov,
        held=record.held,
        steps=record.steps,
        messages=record.messages,
        attempts=record.attempts,
    )

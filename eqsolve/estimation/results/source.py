"""The model and the data behind a result, and the proof that they are the right ones."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from eqsolve.estimation.checksums import Checksums, Fitted, checksums_of
from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.estimate import Estimate, retraced
from eqsolve.estimation.family import Kept, groups_in, study_of
from eqsolve.estimation.results.record import MODEL_FACTS, Record, facts_in_words
from eqsolve.estimation.study import IntegrationError, Optimum, Study
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.snapshots.pickling import pickled, unpickled
from eqsolve.runtime.threads import single_threaded_blas

_AGREEMENT = 1e-7  # relative; solving again from another start changes far less
_AGREEMENT_OF_VARIANCES = 1e-4


class _Batch(NamedTuple):
    """The result of `fit_each` that a fit was taken from."""

    source: "Source"
    record: Record
    group: int


class Source:
    """Equilibria and programs are not pickled, but found again when first needed.

    A fit whose settings name some `markets` is of those alone, and the data may hold others too.
    """

    def __init__(
        self, kept: Kept, found: Estimate | None = None, batch: _Batch | None = None
    ) -> None:
        self._kept, self._found, self._batch = kept, found, batch
        self._part: Kept | None = None  # with only the fit's markets, if the data have more
        # Each of several hosts has only a part of the data, and one may save without the others.
        is_spread = found is not None and found.study.pool.hosts.several
        self._sums = Checksums() if is_spread else None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_found": None, "_batch": None, "_part": None}

    def of_group(self, record: Record, group: int) -> tuple[Record, "Source"]:
        """The record and the source of one of `fit_each`'s fits."""
        own, names = record.of_group(group), groups_in(self._kept.data, None)[1]
        settings = own.settings | {"markets": names[record.groups == group]}
        source = Source(self._kept, batch=_Batch(self, record, group))
        return dataclasses.replace(own, settings=settings), source

    def sums(self, record: Record) -> Checksums:
        """What a file needs in order to know this model and these data again."""
        if record.sums is not None:
            return record.sums
        if self._sums is None:
            try:
                fitted = _fitted(self.estimate(record), record)
            except InputError:  # a pickled fit may have lost its model, and is still worth saving
                is_part = "markets" in record.settings
                return Checksums() if is_part else Checksums.of_data(self._kept, record.estimator)
            with jax.enable_x64(True), single_threaded_blas():
                self._sums = checksums_of(self._part or self._kept, fitted)
            if self._part is not None:
                # Stretched data are read anew, and would lose the transformations of the whole.
                self._sums = self._sums._replace(stretched=None)
        return self._sums

    def estimate(self, record: Record) -> Estimate:
        if self._found is None:
            with jax.enable_x64(True), single_threaded_blas(), self._kept.recording():
                found = _restored(self._study(record), record)
                self._check_away_from_estimate(found, record)
            self._found = found if self._batch is None else _with_checks_of(self._batch, found)
        return self._found

    def _check_away_from_estimate(self, found: Estimate, record: Record) -> None:
        if (sums := record.sums) is None:
            return
        reason = sums.other_model(found.study, record.method)
        if self._part is None:
            reason = reason or sums.other_functions(self._kept, _fitted(found, record))
        # A file that has no roles or probes still has errors, which depend on the clusters and on
        # the model's derivatives.
        if not sums.roles and (record.estimator.se == "cluster" or self._kept.holds_functions):
            reason = reason or _other_errors(found, record)
        if reason is not None:
            raise _mismatch(reason)

    def _part_of_study(self, record: Record) -> Study | None:
        """The study of the fit's own markets, if the data have others too."""
        kept, names = self._kept, groups_in(self._kept.data, None)[1]
        is_own = names.isin(record.settings.get("markets", names))
        if is_own.all() or not is_own.any():
            return None
        if self._batch is not None:
            whole = self._batch.source.estimate(self._batch.record).study
        else:
            whole = study_of(kept.model, kept.data, record.estimator, groups=1 * is_own)
            whole = whole.as_saved(record.settings)
        study, tables = whole.part(is_own)
        self._part = kept.with_tables(tables)
        return study

    def _study(self, record: Record) -> Study:
        study = self._part_of_study(record)
        kept = self._part or self._kept
        if reason := record.sums and record.sums.other_data(kept, record.estimator):
            raise _mismatch(reason)
        if study is None:
            is_local = record.groups is not None or "markets" in record.settings
            pool = {"groups": record.groups, "local": is_local}
            study = study_of(kept.model, kept.data, record.estimator, **pool)
            study = study.as_saved(record.settings)
        if (study.reported, study.labels) != (record.labels, record.parameters.labels):
            raise _mismatch(
                f"it has parameters {listing(record.labels)}, and this model has "
                f"{listing(study.reported)}"
            )
        facts = facts_in_words(study)
        for name in MODEL_FACTS:
            if (saved := record.facts.get(name)) != facts.get(name):
                raise _mismatch(f"its {name.lower()} is {saved}, and not {facts.get(name)}")
        is_rescaled = self._part is not None and record.findings is None
        if (wrong := _other_sizes(study, record)).any() and not is_rescaled:
            saved, now = record.observations[wrong][0], study.observations[wrong][0]
            raise _mismatch(f"it has {saved:,.10g} observations, and they have {now:,.10g}")
        return study


class Portable:
    """A source in a result that must pickle whatever its model holds, as a lambda or an open file.

    It goes by value. If it cannot go, the result arrives without it, as one that was loaded alone.
    """

    def __init__(self, source: Source | None) -> None:
        self._source: Source | bytes | None = source

    def __getstate__(self) -> dict[str, Any]:
        own = self._source
        return {
            "_source": pickled((own._kept.model, own._kept.data))
            if isinstance(own, Source)
            else own
        }

    @property
    def source(self) -> Source | None:
        if isinstance(self._source, bytes):
            copies = unpickled(self._source)
            self._source = copies and Source(Kept(*copies))
        return self._source  # type: ignore[return-value]


def _with_checks_of(batch: _Batch, found: Estimate) -> Estimate:
    """With what the batch found out about this group, and a record does not hold."""
    whole, own = batch.source.estimate(batch.record), slice(batch.group, batch.group + 1)
    error, optimum = whole.study.integration_error, found.optimum
    if isinstance(error, IntegrationError):
        error = IntegrationError._make(part[own] for part in error) if found.converged[0] else None
    if optimum is not None and whole.optimum is not None and whole.optimum.flat is not None:
        optimum = optimum._replace(flat=whole.optimum.flat[own])
    study = dataclasses.replace(found.study, integration_error=error) if error else found.study
    return found._replace(study=study, optimum=optimum)


def _other_sizes(study: Study, record: Record) -> np.ndarray:
    """By group, whether the number of observations differs.

    It may for a group of `fit_each`, whose sampling weights are scaled again to average one.
    """
    return ~np.isclose(study.observations, record.observations, 1e-9, 0)


def _fitted(found: Estimate, record: Record) -> Fitted:
    return Fitted(found.study, record.method, record.route.theta, record.groups)


def _other_errors(found: Estimate, record: Record) -> str | None:
    """How the standard errors differ when they are computed again, if they do."""
    study = found.study
    if found.optimum is None or record.cov is None or not record.converged.any():
        return None
    plan = Plan(curvature=study.curvature, slopes=study.slopes, uses_slopes=study.uses_slopes)
    with np.errstate(all="ignore"):
        cov = study.covariance(study.engine(plan), found.optimum)
    saved, now = record.se**2, np.diagonal(cov, axis1=1, axis2=2)
    # An error that is all rounding, as in data simulated without noise, cannot be repeated.
    slack = _AGREEMENT_OF_VARIANCES * saved + (1e-6 * record.params) ** 2 + 1e-18
    if not (wrong := (np.abs(now - saved) > slack) & record.converged[:, None]).any():
        return None
    labels = np.array(record.labels)[wrong.any(0)]
    return f"they give other standard errors of {listing(labels)}, as other clusters would"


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
    is_rescaled = _other_sizes(study, record) & np.isfinite(record.objective)
    agrees |= is_rescaled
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
        objective=np.where(is_rescaled, value, record.objective),
        params=record.params,
        optimum=optimum,
        cov=record.cov,
        held=record.held,
        steps=record.steps,
        messages=record.messages,
        attempts=record.attempts,
    )

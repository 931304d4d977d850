"""`fit` and `fit_each`."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from eqsolve.estimation.checksums import Checksums, Fitted, checksums_of
from eqsolve.estimation.estimate import Estimate, Starts, estimate
from eqsolve.estimation.family import Data, Kept, Model, groups_in, result_type, study_of
from eqsolve.estimation.optimizers.progress import Progress, Step
from eqsolve.estimation.options import Estimator, Method, Nested
from eqsolve.estimation.parameters import limits_of
from eqsolve.estimation.results.fit import Fit
from eqsolve.estimation.results.fits import Fits, warn_of_failures
from eqsolve.estimation.results.record import Record
from eqsolve.estimation.results.source import Source
from eqsolve.estimation.storage.checkpoint import Checkpoint
from eqsolve.estimation.study import Study
from eqsolve.runtime.errors import warn
from eqsolve.runtime.threads import single_threaded_blas

FamilyFit = TypeVar("FamilyFit", bound=Fit)


def _start(study: Study, init: Any) -> Starts:
    if init is None:
        return Starts(study.parameters.start)
    return Starts(study.parameters.start_from(init.theta if isinstance(init, Fit) else init))


def _starts_by_group(study: Study, init: Any, method: Method) -> Starts:
    """Where a default start comes from the data, each group has the one it would have alone."""
    start, default = _start(study, init).search, study.parameters.start
    if not (study.own_starts and isinstance(method, Method)):
        return Starts(start)
    limits, starts = (
        limits_of(method, study.labels, start, {}),
        np.tile(start, (study.pool.size, 1)),
    )
    for label, own in study.own_starts.items():
        k = study.labels.index(label)
        if start[k] == default[k] and limits.lower[k] < limits.upper[k]:
            starts[:, k] = own
    return Starts(starts)


@contextlib.contextmanager
def fitting(progress: Progress) -> Iterator[Progress]:
    with jax.enable_x64(True), single_threaded_blas(), progress:
        yield progress


def fit(
    model: Model[FamilyFit],
    data: Data[Any],
    *,
    estimator: Estimator | None = None,
    method: Method = Nested(),
    init: Any = None,
    callback: Callable[[Step], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> FamilyFit:
    """Estimate one θ from all the markets, in float64, and return a `Fit`.

    A fit that has not converged warns, and says why in `.message`. Ctrl-C returns the best fit so
    far. Under `jax.distributed`, each process passes its own markets and all get the same fit.

    Args:
        model: A `MatchingModel` or a `DemandModel`.
        data: The `MatchingData` or `DemandData` that goes with it.
        estimator: `MLE`, `GMM` or `MinimumDistance`. The default is `MLE` for matching and for
            individual choices, and two-step `GMM` for market shares.
        method: `Nested` or `MPEC`, with any bounds, fixed parameters and further starts.
        init: A θ to start from instead of the model's, some values by label, or an earlier fit.
        callback: Called after each step with an object that has `step`, `theta` and `objective`.
        checkpoint: A file in which to keep the optimiser's progress. If it exists, the fit resumes
            from it, so a script that was killed need only be run again.
    """
    kept = Kept(model, data)
    with fitting(Progress(callback)) as progress, kept.recording():
        study = study_of(kept.model, kept.data, estimator, local=False)
        progress.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, study, kept)
        return fit_of(kept, estimate(study, method, _start(study, init), progress))


def fit_of(kept: Kept, found: Estimate) -> Any:
    """The result, with its warnings."""
    # The record's method has its own copies of the bounds and fixed values, for the bootstrap.
    record = Record.of(found)
    result = result_type(kept.model)(record, Source(kept, found._replace(method=record.method)))
    doubts = found.study.doubts(found.point)
    if not result.converged:
        warn(f"The fit has not converged: {result.message}.", RuntimeWarning)
    for caution in found.study.cautions() + doubts:
        warn(caution)
    return result


def fit_each(
    model: Model[Fit],
    data: Data[Any],
    *,
    by: Any = None,
    estimator: Estimator | None = None,
    method: Method = Nested(),
    init: Any = None,
    callback: Callable[[Step], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fits:
    """Estimate a separate θ for each market, or each group of markets, in one vectorised run.

    Each fit has its own errors and status, and one that fails leaves the others untouched.
    `fits[key]` is one group's whole `Fit`.

    Args:
        by: A column that is constant within markets and names the groups, such as replicates of
            a simulation; a dict or a Series by market; or one label for each market, in sorted
            order. By default each market is a group.

    The other arguments are those of `fit`.
    """
    groups, names = groups_in(data, by)
    kept = Kept(model, data)
    with fitting(Progress(callback, batched=True)) as progress, kept.recording():
        study = study_of(kept.model, kept.data, estimator, groups=groups)
        progress.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, study, kept)
        found = estimate(study, method, _starts_by_group(study, init, method), progress)
        doubts = found.study.doubts(found.point)
        # Pickled fits may lose their model, so it is probed now, unless its labels tell it.
        if kept.holds_functions and not progress.interrupted:
            sums = checksums_of(kept, Fitted(found.study, method, found.route.theta, groups))
        else:
            sums = Checksums.of_data(kept, study.estimator)
    warn_of_failures(found.messages, found.converged, "fits")
    for caution in found.study.cautions() + doubts:
        warn(caution)
    record = dataclasses.replace(Record.of(found, groups), sums=sums)
    source = Source(kept, found._replace(method=record.method))
    return Fits(record, names, result_type(kept.model), source)

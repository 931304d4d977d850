"""`fit` and `fit_each`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eqsolve.estimation.estimate import estimate
from eqsolve.estimation.optimizers.progress import Progress, Step
from eqsolve.estimation.options import Estimator, Method, Nested
from eqsolve.estimation.results.fit import Fit
from eqsolve.estimation.results.fits import Fits, warn_of_failures
from eqsolve.estimation.study import Setting, Study, study_of
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.threads import single_threaded_blas


def _start(study: Study, init: Any) -> np.ndarray:
    if init is None:
        return study.start
    return np.asarray(study.parameters.vector(init.theta if isinstance(init, Fit) else init), float)


def fit(
    model: Any,
    data: Any,
    *,
    estimator: Estimator | None = None,
    method: Method = Nested(),
    init: Any = None,
    callback: Callable[[Step], Any] | None = None,
) -> Any:
    """Estimate one θ from all the markets, in float64, and return a `Fit`.

    A fit that has not converged warns, and says why in `.message`. Ctrl-C returns the best fit so
    far. Under `jax.distributed`, each process passes its own markets and all get the same fit.

    Args:
        model: A `MatchingModel` or a `DemandModel`.
        data: The `MatchingData` or `DemandData` that goes with it.
        estimator: `MLE` or `GMM`. The default is `MLE` for matching and for individual choices,
            and two-step `GMM` for market shares.
        method: `Nested` or `MPEC`, with any bounds, fixed parameters and further starts.
        init: A θ to start from instead of the model's, or an earlier fit to resume.
        callback: Called after each step with an object that has `step`, `theta` and `objective`.
    """
    with jax.enable_x64(True), single_threaded_blas(), Progress(callback) as progress:
        study = study_of(model, data, Setting(estimator))
        result = study.result(estimate(study, method, _start(study, init), progress))
    if not result.converged:
        warnings.warn(f"The fit has not converged: {result.message}.", RuntimeWarning, stacklevel=2)
    return result


def fit_each(
    model: Any,
    data: Any,
    *,
    by: Any = None,
    estimator: Estimator | None = None,
    method: Method = Nested(),
    init: Any = None,
    callback: Callable[[Step], Any] | None = None,
) -> Fits:
    """Estimate a separate θ for each market, or each group of markets, in one vectorised run.

    Each fit has its own errors and status, and one that fails leaves the others untouched.

    Args:
        by: A column that is constant within markets and names the groups, such as replicates of
            a simulation; or one label per market. By default each market is a group.

    The other arguments are those of `fit`.
    """
    if not hasattr(data, "_groups"):
        raise InputError("data must be an eq.MatchingData or an eq.DemandData.")
    groups, names = data._groups(by)
    with jax.enable_x64(True), single_threaded_blas(), Progress(callback, batched=True) as progress:
        study = study_of(model, data, Setting(estimator, local=True, groups=groups))
        found = estimate(study, method, _start(study, init), progress)
    warn_of_failures(found.messages, found.converged, "fits")
    return Fits(found, names)

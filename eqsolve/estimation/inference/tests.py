"""Intervals and tests from estimates and their covariance."""

import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from eqsolve.runtime.errors import InputError


class Test(NamedTuple):
    """A test's result. `df` is 0 for a normal statistic."""

    statistic: float
    df: float
    pvalue: float


def chi_squared(statistic: float, df: float) -> Test:
    return Test(float(statistic), df, float(scipy.special.chdtrc(df, max(statistic, 0))))


def upper_tail(z: float) -> float:
    """Of the standard normal. A summary needs nothing more, and so need not import SciPy's."""
    return math.erfc(z / math.sqrt(2)) / 2


def normal_test(statistic: float, alternative: str) -> Test:
    tail = upper_tail(statistic if alternative == "greater" else -statistic)
    return Test(float(statistic), 0, float(tail))


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"A confidence level is between 0 and 1, such as 0.95, not {level!r}.")
    return level


def interval(estimate: Any, se: Any, level: float) -> dict[str, Any]:
    half = statistics.NormalDist().inv_cdf((1 + checked_level(level)) / 2) * se
    return {"se": se, "lower": estimate - half, "upper": estimate + half}


def root_of(cov: np.ndarray) -> np.ndarray:
    """An R with `R @ R.T = cov`, accurate whatever the units; NaN if `cov` has any."""
    if not np.isfinite(cov).all():
        return np.full_like(cov, np.nan)
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    eigenvalues, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))


class Propagated(NamedTuple):
    """A function of the parameters, by the delta method."""

    values: pd.Series  # labelled by their place in the function's result
    cov: np.ndarray
    constants: list[str]  # the labels of values that seem to have been computed beforehand


def propagate(function: Callable[[Any], Any], params: np.ndarray, cov: np.ndarray) -> Propagated:
    """The values of a JAX function of the parameters, and their covariance."""
    labels: list[str] = []

    def flat(vector: Any) -> tuple[Any, Any]:
        leaves = jax.tree.leaves_with_path(function(vector))
        labels[:] = [
            jax.tree_util.keystr(path, simple=True, separator=".") + str(list(index) or "")
            or "value"
            for path, leaf in leaves
            for index in np.ndindex(np.shape(leaf))
        ]
        values = jnp.concatenate([jnp.asarray(leaf, float).ravel() for _, leaf in leaves])
        return values, values

    with jax.enable_x64(True):
        try:
            jacobian, values = map(np.asarray, jax.jacfwd(flat, has_aux=True)(jnp.asarray(params)))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The function must be written with jax.numpy, so that it can be differentiated."
            ) from error
    # A parameter with no standard error spoils only the values that depend on it.
    unknown = np.isnan(np.diag(cov))
    spoilt = np.any(jacobian[:, unknown] != 0, axis=1)
    covariance = jacobian @ np.nan_to_num(cov) @ jacobian.T
    covariance = np.where(spoilt | spoilt[:, None], np.nan, covariance)
    # Beside values that move, a whole number that does not is as a rule part of the structure, as
    # a normalization or the diagonal of a correlation matrix is.
    is_constant = ~jacobian.any(1)
    if not is_constant.all():
        is_constant &= values != values.round()
    constants = [labels[k] for k in np.flatnonzero(is_constant)]
    return Propagated(pd.Series(values, labels), covariance, constants)


def wald(values: np.ndarray, cov: np.ndarray) -> Test:
    scale = np.sqrt(np.diag(cov))
    if not np.all(scale > 0):
        raise InputError("A restriction has no variance: it involves a fixed or unidentified term.")
    correlation = cov / scale / scale[:, None]
    if np.linalg.matrix_rank(correlation, tol=1e-10) < len(values):
        raise InputError("Some restrictions follow from the others. Remove them.")
    return chi_squared(values / scale @ np.linalg.solve(correlation, values / scale), len(values))


def corrected_ratio(statistic: float, cov: np.ndarray, inverse_information: np.ndarray) -> Test:
    """Rao and Scott's second-order correction, for a weighted sum of chi-squares."""
    weights = np.linalg.eigvals(np.linalg.solve(inverse_information, cov)).real
    scale, df = (weights @ weights) / weights.sum(), weights.sum() ** 2 / (weights @ weights)
    return Test(float(statistic), len(weights), float(scipy.special.chdtrc(df, statistic / scale)))

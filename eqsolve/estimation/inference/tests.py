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
    """The test of a statistic that is χ² with `df` degrees of freedom under the null."""
    return Test(float(statistic), df, float(scipy.special.chdtrc(df, max(statistic, 0))))


def upper_tail(z: float) -> float:
    """P(Z > z) for a standard normal Z. It spares a summary the import of `scipy.special`."""
    return math.erfc(z / math.sqrt(2)) / 2


def normal_test(statistic: float, alternative: str) -> Test:
    """The one-sided test of a standard normal statistic.

    The p-value is the upper tail if `alternative` is "greater", and otherwise the lower tail.
    """
    tail = upper_tail(statistic if alternative == "greater" else -statistic)
    return Test(float(statistic), 0, float(tail))


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"A confidence level is between 0 and 1, such as 0.95, not {level!r}.")
    return level


def interval(estimate: Any, se: Any, level: float) -> dict[str, Any]:
    """The columns "se", "lower" and "upper" of the normal interval, estimate ± z · se."""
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


def flattened(result: Any) -> tuple[list[str], jax.Array]:
    """The numbers in a pytree as one vector, with a label for each that tells its place."""
    leaves = jax.tree.leaves_with_path(result)
    if not leaves:
        raise InputError("The function must return a number, an array, or a dict of them.")
    labels = [
        jax.tree_util.keystr(path, simple=True, separator=".") + str(list(index) or "") or "value"
        for path, leaf in leaves
        for index in np.ndindex(np.shape(leaf))
    ]
    return labels, jnp.concatenate([jnp.asarray(leaf, float).ravel() for _, leaf in leaves])


def propagate(function: Callable[[Any], Any], params: np.ndarray, cov: np.ndarray) -> Propagated:
    """The values f(θ) of a JAX function, and their covariance J V Jᵀ by the delta method.

    J is the Jacobian of f at θ = `params`, and V is `cov`.
    """
    labels: list[str] = []

    def flat(vector: Any) -> tuple[Any, Any]:
        labels[:], values = flattened(function(vector))
        return values, values

    with jax.enable_x64(True):
        try:
            jacobian, values = map(np.asarray, jax.jacfwd(flat, has_aux=True)(jnp.asarray(params)))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The function must be written with jax.numpy, so that it can be differentiated."
            ) from error
    # A parameter with no standard error gives NaN only to the values that depend on it.
    unknown = np.isnan(np.diag(cov))
    is_affected = np.any(jacobian[:, unknown] != 0, axis=1)
    covariance = jacobian @ np.nan_to_num(cov) @ jacobian.T
    covariance = np.where(is_affected | is_affected[:, None], np.nan, covariance)
    # A value with no derivative may have been computed outside the function by mistake. A whole
    # number among values that do move is more likely meant, like the diagonal of a correlation.
    is_constant = ~jacobian.any(1)
    if not is_constant.all():
        is_constant &= values != values.round()
    constants = [labels[k] for k in np.flatnonzero(is_constant)]
    return Propagated(pd.Series(values, labels), covariance, constants)


def wald(values: np.ndarray, cov: np.ndarray) -> Test:
    """Wald's test that `values` r are all zero: rᵀ V⁻¹ r is χ², where V is their `cov`."""
    scale = np.sqrt(np.diag(cov))
    if not np.all(scale > 0):
        raise InputError("A restriction has no variance: it involves a fixed or unidentified term.")
    correlation = cov / scale / scale[:, None]
    if np.linalg.matrix_rank(correlation, tol=1e-10) < len(values):
        raise InputError("Some restrictions follow from the others. Remove them.")
    return chi_squared(values / scale @ np.linalg.solve(correlation, values / scale), len(values))


def corrected_ratio(statistic: float, cov: np.ndarray, inverse_information: np.ndarray) -> Test:
    """The likelihood ratio test when the covariance is not the inverse information.

    Under the null, the statistic is then distributed as Σ λₖ χ²₁, where the λₖ are the eigenvalues
    of `inverse_information`⁻¹ `cov` for the restricted parameters. Rao and Scott's second-order
    correction replaces that sum by c χ²_d with the same mean and variance: c = Σλ² / Σλ and d =
    (Σλ)² / Σλ².
    """
    weights = np.linalg.eigvals(np.linalg.solve(inverse_information, cov)).real
    scale, df = (weights @ weights) / weights.sum(), weights.sum() ** 2 / (weights @ weights)
    return Test(float(statistic), len(weights), float(scipy.special.chdtrc(df, statistic / scale)))

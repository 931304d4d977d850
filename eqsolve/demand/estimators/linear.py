"""The linear part of mean utility: absorbed effects, instruments and concentrated coefficients.

Everything is built from sums over rows, so the rows may be spread over several processes.
"""

from typing import Any, NamedTuple

import numpy as np

from eqsolve.estimation.inference.fixed_effects import FixedEffects
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.hosts import Hosts
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.table import rounding_of

_DEPENDENT = 1e-13  # columns are collinear if their correlation matrix has a smaller eigenvalue


def orthonormal(columns: np.ndarray, hosts: Hosts) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the columns' span, and a mask of those that are collinear."""
    dependent = np.zeros(columns.shape[1], bool)
    # One pass loses accuracy with the square of the condition number; a second restores it.
    for first in (True, False):
        gram = hosts.sum(columns.T @ columns)
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        eigenvalues, vectors = np.linalg.eigh(gram / scale / scale[:, None])
        kept = eigenvalues > _DEPENDENT
        if first:
            dependent = (vectors[:, ~kept] ** 2).sum(1) > 1e-8
        columns = columns @ (vectors[:, kept] / np.sqrt(eigenvalues[kept]) / scale[:, None])
    return columns, dependent


class Columns(NamedTuple):
    """A matrix, and the name of each of its columns."""

    values: np.ndarray
    names: list[str]

    def take(self, rows: Any) -> "Columns":
        return Columns(self.values[rows], self.names)


class GroupRegression:
    """One group's regression of the index on X, with the fixed effects removed from `x`.

    `basis` is an orthonormal matrix Z, and the moments are Zᵀ index. With instruments, Z spans
    them. Without, Z spans X and the fixed effects, so the part of the index outside its span is ξ.
    `loadings` is ZᵀX, and `problems` lists the reasons why β is not identified.
    """

    def __init__(self, x: Columns, z: Columns | None, effects: FixedEffects, hosts: Hosts) -> None:
        self.effects, self.hosts, self.problems = effects, hosts, list[str]()
        self.x, self.basis = self._checked(x, "The mean's terms")
        if z is not None:
            _, self.basis = self._checked(z, "The instruments")
        elif effects:
            rows, levels = effects.dummies.shape
            remedy = "Absorb fewer effects, or use eq.GMM()."
            require_memory(
                6.0 * levels * (rows + levels), "This likelihood's fixed effects", remedy
            )
            self.basis = np.hstack([self.basis, orthonormal(effects.dummies.toarray(), hosts)[0]])
        self.loadings = hosts.sum(self.basis.T @ self.x)
        if not self.problems:
            scale = np.sqrt(hosts.sum((self.x**2).sum(0)))
            weak = np.linalg.norm(self.loadings, axis=0) < 1e-9 * scale
            if (lost := weak | orthonormal(self.loadings, Hosts(False))[1]).any():
                self.problems.append(
                    f"The instruments leave {listing(np.array(x.names)[lost])} not identified. Add "
                    "demand_instruments that move the endogenous terms."
                )

    def _checked(self, columns: Columns, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The columns net of the fixed effects, and an orthonormal basis of their span.

        Columns that are zero, absorbed or collinear are named in `problems`.
        """
        values, names = self.effects.removed(columns.values), np.array(columns.names)
        before, after = (self.hosts.sum((v**2).sum(0)) for v in (columns.values, values))
        is_whole = self.hosts.sum(rounding_of(columns.values) > 1e-9) == 0
        gone = after <= np.where(is_whole, 1e-20, 1e-14) * before  # the rounding of float32
        basis, dependent = orthonormal(values * ~gone, self.hosts)
        for mask, fault in (
            (
                before == 0,
                "are all zero. Drop them. In fit_each, dummies have the levels of all the data, so "
                "pass a group that lacks a level to eq.fit",
            ),
            (
                gone & (before > 0),
                "are absorbed by the fixed effects, and so not identified. Drop them",
            ),
            (
                dependent & ~gone,
                "are collinear, and so not identified. Drop one of each dependent set",
            ),
        ):
            if mask.any():
                self.problems.append(f"{what} {listing(names[mask], 12)} {fault}.")
        return values, basis

    def residuals(self, index: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return self.effects.removed(index) - self.x @ beta


def scaled_pinv(matrix: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, over the last two axes, whatever the units of the columns."""
    finite = np.isfinite(matrix).all((-1, -2), keepdims=True)
    matrix = np.where(finite, matrix, 0)
    norms = np.linalg.norm(matrix, axis=-2, keepdims=True)
    norms = np.where(norms > 0, norms, 1)
    return np.where(finite, np.linalg.pinv(matrix / norms, rtol=1e-14) / norms.mT, np.nan)


def check_moments(moments: int, beta: int, theta: int) -> None:
    """Raise if there are fewer moments than coefficients in the mean and other parameters."""
    if moments < beta + theta:
        raise InputError(
            f"There are fewer moments ({moments}) than parameters ({beta} in the mean and {theta} "
            "others). Add columns demand_instruments0, demand_instruments1, ...; or, if no term "
            "is endogenous, say so with endogenous=()."
        )

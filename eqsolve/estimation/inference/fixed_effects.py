"""Least squares on fixed effects, whose dummies are never held as a dense matrix.

A *way* is one column of labels, such as products or years, and each of its *levels* has an effect.
With D for the dummies of all the ways, the effects a of a variable y solve DᵀD a = Dᵀy.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from eqsolve.runtime.errors import InputError, SolveError
from eqsolve.runtime.hosts import Hosts

Columns = Float[np.ndarray, "levels columns"]


def dummies_of(ways: Sequence[np.ndarray], sizes: Sequence[int]) -> sparse.csr_array:
    """D, from each way's code for every observation and its number of levels."""
    indices = (np.column_stack(ways) + np.cumsum([0, *sizes[:-1]])).ravel()
    starts = np.arange(0, len(indices) + 1, len(ways))
    return sparse.csr_array((np.ones(len(indices)), indices, starts), (len(ways[0]), sum(sizes)))


def conjugate_gradients(
    multiply: Callable[[Columns], Columns],
    target: Columns,
    tolerances: Float[np.ndarray, "columns"],
    most_steps: int,
    precondition: Callable[[Columns], Columns] = lambda residual: residual,
) -> tuple[Columns, int]:
    """Solve A x = b for each column b of `target`, by conjugate gradients from x = 0.

    `multiply` applies the positive semidefinite A, and `precondition` roughly applies its inverse.
    A column stops once ‖b − A x‖ is within its tolerance. Returns the solutions and the number of
    steps. If that number is `most_steps`, the solutions are NaN.
    """
    solution, residual, direction = 0 * target, target, 0 * target
    last = np.ones(target.shape[1])
    for step in range(most_steps):
        going = np.linalg.norm(residual, axis=0) > tolerances
        if not going.any():
            return solution, step
        guess = precondition(residual)
        size = np.where(going, (residual * guess).sum(0), 1)
        direction, last = (guess + size / last * direction) * going, size
        image = multiply(direction)
        length = size / np.where(going, (direction * image).sum(0), 1)
        solution, residual = solution + length * direction, residual - length * image
    return solution * np.nan, most_steps


class FixedEffects:
    """Regressions on any number of ways, for rows that may lie in several processes.

    With several ways, many effects fit equally well. The ones found here have the least
    Σ nₗ aₗ², where nₗ is the number of rows at level l.
    """

    def __init__(self, ways: Sequence[tuple[np.ndarray, Any]], hosts: Hosts) -> None:
        """Each way is a code for every row, and the names of the codes."""
        self._hosts, self._ways = hosts, ways
        if ways:
            self.dummies = dummies_of(*zip(*(hosts.codes(*way) for way in ways)))
            self._sizes = hosts.sum(self.dummies.sum(0))[:, None]
            self._totals = self.dummies.T  # the matrix that adds up the rows of each level

    def weighted(self, weights: np.ndarray) -> "FixedEffects":
        """The same regressions, with a positive weight for each row."""
        own = copy.copy(self)
        if self:
            own._totals = self.dummies.multiply(weights[:, None]).T.tocsr()
            own._sizes = self._hosts.sum(own._totals.sum(1))[:, None]
        return own

    def __bool__(self) -> bool:
        return bool(self._ways)

    def removed(self, values: np.ndarray) -> np.ndarray:
        """The residuals y − D a of each column y of `values`."""
        if not self or not values.size:
            return values
        columns = values.reshape(len(values), -1)
        return (columns - self.dummies @ self._effects(columns)).reshape(values.shape)

    def at(self, values: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
        """The fitted values of each column of `values` in new rows, given their labels by way.

        A label that the fitted rows lack gets its way's mean effect over those rows.
        """
        if self._hosts.several:
            raise InputError("A new product's absorbed effects need all markets in one process.")
        effects, first = self._effects(values), 0
        total = np.zeros((len(levels[0]), values.shape[1]))
        for (codes, names), labels in zip(self._ways, levels):
            known = names[np.unique(codes)]
            own = slice(first, first := first + len(known))
            mean = self._sizes[own].T @ effects[own] / self._sizes[own].sum()
            total += np.vstack([effects[own], mean])[known.get_indexer(labels)]
        return total

    def _effects(self, columns: np.ndarray) -> Columns:
        """The effects a of each column. A column that is not finite gets NaN in several ways."""
        totals = self._hosts.sum(self._totals @ columns)
        if len(self._ways) == 1:
            return totals / self._sizes
        lengths, root = np.sqrt(self._hosts.sum((columns**2).sum(0))), np.sqrt(self._sizes)

        def multiply(v: Columns) -> Columns:
            return self._hosts.sum(self._totals @ (self.dummies @ (v / root))) / root

        target, most = np.where(np.isfinite(lengths), totals / root, np.nan), 20 * len(root) + 100
        effects, steps = conjugate_gradients(multiply, target, 1e-13 * lengths + 1e-300, most)
        if steps == most:
            raise SolveError("The fixed effects could not be absorbed accurately. Absorb fewer.")
        return effects / root

"""The instrumented equations of a fit, and the units in which their errors are independent.

Demand's equation is index = Xβ + ξ. With a supply side there is a second, cost = Wγ + ω. Each is a
*side*: it has an outcome that depends on θ, some terms, and instruments of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from eqsolve.demand.estimators.regression import Regression
from eqsolve.estimation.inference.scores import Units
from eqsolve.runtime.hosts import Hosts, sum_by

_MOST_LEVELS = 1500  # of absorbed effects, for which an exact rank is cheap


class Side(NamedTuple):
    name: str  # "demand" or "supply"
    regression: Regression
    terms: list[str]
    endogenous: Bool[np.ndarray, "terms"]

    @property
    def labels(self) -> list[str]:
        """The labels of the terms' coefficients."""
        return [f"{'beta' if self.name == 'demand' else 'cost'}:{term}" for term in self.terms]

    @property
    def titles(self) -> list[str]:
        """The terms' names in a table. Those of costs have a prefix, to tell them apart."""
        return self.terms if self.name == "demand" else self.labels

    def basis(self, group: int) -> Float[np.ndarray, "rows instruments"]:
        """An orthonormal basis of one group's instruments, net of the absorbed effects."""
        return self.regression.parts[group].basis

    def net(self, group: int, by_flat_row: np.ndarray) -> np.ndarray:
        """One group's rows of some columns, net of the absorbed effects."""
        regression = self.regression
        return regression.parts[group].effects.removed(by_flat_row[regression.members[group]])

    def absorbed(self, group: int) -> int:
        """The number of independent absorbed effects.

        With very many levels in several ways, only one is taken to be redundant for each further
        way. That can overstate the number, which makes the tests conservative.
        """
        part, ways = self.regression.parts[group], len(self.regression.absorbed)
        if not ways:
            return 0
        dummies = part.effects.dummies
        if ways == 1 or dummies.shape[1] > _MOST_LEVELS:
            return dummies.shape[1] - ways + 1
        gram = part.hosts.sum((dummies.T @ dummies).toarray())
        return int(np.linalg.matrix_rank(gram, hermitian=True))


class Sampling(NamedTuple):
    """How one group's product rows were sampled: one by one, or in `clusters`."""

    rows: float  # their number, over all processes
    clusters: Units | None
    hosts: Hosts

    def totals(self, by_row: np.ndarray) -> np.ndarray:
        """The sum within each sampled unit. Every process gets the totals of all the clusters."""
        if self.clusters is None:
            return by_row
        return self.hosts.sum(sum_by(self.clusters.codes, by_row, self.clusters.count))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ_c l_c r_cᵀ over all the sampled units, for two results of `totals`."""
        return self.hosts.sum(left.T @ right) if self.clusters is None else left.T @ right

    def by_row(self, by_unit: np.ndarray) -> np.ndarray:
        """For each row, the value of its unit."""
        return by_unit if self.clusters is None else by_unit[self.clusters.codes]


def split_like(bases: Sequence[np.ndarray], by_moment: np.ndarray) -> list[np.ndarray]:
    """An array with a row for each moment, cut into those of each side."""
    return np.split(by_moment, np.cumsum([basis.shape[1] for basis in bases])[:-1])

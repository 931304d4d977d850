"""The levels of a regression's absorbed effects, and which of them a row of new data has."""

import numpy as np
from scipy import sparse

from eqsolve.demand.estimators.regression import Regression
from eqsolve.estimation.inference.fixed_effects import dummies_of
from eqsolve.tables.table import Table


class Levels:
    """The levels of all the absorbed columns, side by side.

    Attributes:
        dummies: The matrix D, with a row for each fitted product. A good with no xi has zeros.
        names: By absorbed column, its levels.
    """

    def __init__(self, regression: Regression, fitted: Table) -> None:
        rows, ways, self.names = regression.rows, [], {}
        for column in regression.absorbed:
            codes, names = fitted.labels(column)
            used, renumbered = np.unique(codes[rows], return_inverse=True)
            ways.append(renumbered)
            self.names[column] = names[used]
        sizes = [len(own) for own in self.names.values()]
        flat = dummies_of(ways, sizes) if ways else sparse.csr_array((len(rows), 0))
        self.dummies = placed(flat, rows, len(fitted))

    def at(self, labels: list[np.ndarray]) -> sparse.csr_array:
        """The dummies of new rows, from their labels by column. A new label gets the mean row."""
        shares, parts, first = self.dummies.sum(0), [], 0
        for names, own in zip(self.names.values(), labels):
            sizes = shares[first : (first := first + len(names))]
            rows = sparse.vstack([sparse.eye_array(len(names)), [sizes / sizes.sum()]], "csr")
            parts.append(rows[names.get_indexer(own)])
        return sparse.hstack(parts, "csr")

    def label(self, level: int) -> str:
        return [f"{column} {name}" for column, own in self.names.items() for name in own][level]


def placed(matrix: sparse.csr_array, rows: np.ndarray, count: int) -> sparse.csr_array:
    """A matrix of `count` rows, with those of `matrix` at `rows` and zeros in the others."""
    entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_array(entries, (count, len(rows))) @ matrix

"""Whether some columns of numbers are linear combinations of others, whatever their names."""

import numpy as np
from jaxtyping import Bool, Float

_TOLERANCE = 1e-6  # of a residual beside its column; it allows for data stored as float32
Columns = Float[np.ndarray, "N K"]


def combinations(
    targets: Float[np.ndarray, "N T"], columns: Columns
) -> tuple[Bool[np.ndarray, "T"], Float[np.ndarray, "K T"]]:
    """Which targets the columns span, and the coefficients that give them.

    Of columns that are collinear, the earlier ones get the coefficients.
    """
    basis, kept = np.zeros((len(columns), min(columns.shape)), order="F"), list[int]()
    for k, column in enumerate(columns.T):
        rest, known = column, basis[:, : len(kept)]
        for _ in range(2):  # the second pass restores what the first loses to rounding
            rest = rest - known @ (rest @ known)
        if (size := np.linalg.norm(rest)) > _TOLERANCE * np.linalg.norm(column):
            basis[:, len(kept)] = rest / size
            kept.append(k)
    basis = basis[:, : len(kept)]
    projections, sizes = basis.T @ targets, np.linalg.norm(targets, axis=0)
    is_spanned = np.linalg.norm(targets - basis @ projections, axis=0) <= _TOLERANCE * sizes
    coefficients = np.zeros((columns.shape[1], targets.shape[1]))
    coefficients[kept] = np.linalg.solve(basis.T @ columns[:, kept], projections)
    matters = np.abs(coefficients) * np.linalg.norm(columns, axis=0)[:, None] > 1e-10 * sizes
    return is_spanned, coefficients * (matters & is_spanned)


def is_spanned(targets: Float[np.ndarray, "N T"], *columns: np.ndarray) -> Bool[np.ndarray, "T"]:
    """Which targets are linear combinations of these vectors and matrices' columns."""
    stacked = np.column_stack(columns)
    # A few rows are as a rule enough to show that none is, which spares the work on all of them.
    few = slice(None, None, max(len(stacked) // (4 * stacked.shape[1] + 200), 1))
    found = combinations(targets[few], stacked[few])[0]
    return combinations(targets, stacked)[0] if found.any() else found


def is_constant_within(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each column of `values`, whether it takes one value in each group of rows."""
    _, first, codes = np.unique(groups, return_index=True, return_inverse=True)
    return (values == values[first][codes]).all(0)

"""A few numbers for each column, by which a table is known again in any order of its rows."""

import zlib

import numpy as np
import pandas as pd

from eqsolve.tables.table import Table


def _as_numbers(column: pd.Series) -> np.ndarray:
    """Text stands for its checksum, so the way that a column is stored does not matter."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(float)

    def number(value: object) -> float:
        try:
            return float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return zlib.crc32(str(value).encode(errors="replace")) / 2**32

    try:
        codes, values = pd.factorize(column)
    except TypeError:  # lists or dicts, which no model reads
        return np.zeros(len(column))
    return np.array([*map(number, values), np.nan])[codes]


def column_sums(table: Table) -> dict[str, list[float]]:
    """Each column's sum, and that of its sizes, with the rows weighted by their keys."""
    weights = np.ones(len(table))
    for key in (key for key in table.keys if key in table):
        ranks = pd.factorize(_as_numbers(table[key]), sort=True)[0]
        weights = (np.sqrt(2) * weights + np.sqrt(3) * ranks) % 1 + 0.5
    found = {}
    for name, column in table.frame.items():
        values = np.nan_to_num(_as_numbers(column), nan=0.123, posinf=1e9, neginf=-1e9) * weights
        found[f"column {name!r} of {table.name}"] = [values.sum(), np.abs(values).sum()]
    return found

"""A few numbers for each column, by which a table is known again in any order of its rows."""

import copy
import zlib
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.tables.table import Table

_STRETCH = 3.0  # saved files rely on this number, and on the weights below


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


def row_weights(table: Table, keys: Iterable[Any]) -> np.ndarray:
    """For each row, a number between 0.5 and 1.5 that depends on its values of the keys alone."""
    weights = np.ones(len(table))
    for key in (key for key in keys if key in table):
        ranks = pd.factorize(_as_numbers(table[key]), sort=True)[0]
        weights = (np.sqrt(2) * weights + np.sqrt(3) * ranks) % 1 + 0.5
    return weights


def weighted_sum(values: np.ndarray, weights: np.ndarray) -> list[float]:
    """The weighted sum of the values, and that of their sizes."""
    terms = np.nan_to_num(values, nan=0.123, posinf=1e9, neginf=-1e9) * weights
    return [float(terms.sum()), float(np.abs(terms).sum())]


def grouping_sum(codes: np.ndarray, weights: np.ndarray) -> list[float]:
    """Such a sum that depends on which rows share a code, and not on the codes themselves."""
    # Whole numbers add up exactly, in whatever order the rows are.
    totals = np.bincount(codes + 1, np.round(2**20 * weights))
    return weighted_sum(np.sqrt(totals[codes + 1]), weights)


def column_sums(table: Table) -> dict[str, list[float]]:
    """Each column's sum, with the rows weighted by their keys."""
    weights = row_weights(table, table.keys)
    return {
        f"column {name!r} of {table.name}": weighted_sum(_as_numbers(column), weights)
        for name, column in table.frame.items()
    }


def stretched(table: Table, spared: Collection[Any]) -> Table:
    """The table with its continuous columns tripled. Whole numbers may be codes, and so stay."""
    found = copy.copy(table)
    found.frame, found.problems = table.frame.copy(deep=False), []
    for name, column in table.frame.items():
        kind = pd.api.types.infer_dtype(column)
        if name not in spared and kind in ("floating", "mixed-integer-float", "decimal"):
            values = _as_numbers(column)
            if (np.abs(values - values.round()) > 1e-9).any():
                found.frame[name] = _STRETCH * values
    return found

"""Whatever holds a user's table, as a plain pandas frame of its own."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.runtime.errors import InputError, listing


def as_frame(table: Any, name: str) -> pd.DataFrame:
    """A copy, in which named levels of the index are columns too."""
    frame = _converted(table, name)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(
            f"{name} has several levels of column names (a MultiIndex), such as "
            f"{frame.columns[0]!r}. Give each column one name, as with .droplevel(1, axis=1)."
        )
    if (repeated := frame.columns[frame.columns.duplicated()]).size:
        raise InputError(f"{name} has several columns named {listing(repeated)}. Rename them.")
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    for position, level in enumerate(frame.index.names):
        if level is not None and level not in frame.columns:
            frame[level] = frame.index.get_level_values(position)
    for column, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
            frame[column] = frame[column].array.__arrow_array__().to_pandas().array
    return frame


def _converted(table: Any, name: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table.copy()
    if isinstance(table, str | os.PathLike):
        raise InputError(f"{name} must be a data frame; read the file first, as with pd.read_csv.")
    if hasattr(table, "collect"):
        table = table.collect()
    if hasattr(table, "to_pandas"):
        try:
            return table.to_pandas()
        except ImportError:  # Polars without PyArrow
            return pd.DataFrame(table.to_dict(as_series=False))
    if fields := getattr(getattr(table, "dtype", None), "names", None):
        table = {field: table[field] for field in fields}
    if not isinstance(table, Mapping):
        kind = type(table).__name__
        raise InputError(f"{name} must be a pandas, Polars or Arrow table, not {kind}.")
    try:
        return pd.DataFrame(_matrices_split(table))
    except ValueError as error:
        raise InputError(f"{name} must have columns of one length: {error}") from None


def _matrices_split(table: Mapping[Any, Any]) -> dict[Any, Any]:
    """As in PyBLP, a matrix named `nodes` stands for the columns `nodes0`, `nodes1`, ..."""
    columns = {}
    for name, values in table.items():
        if getattr(values, "ndim", 1) != 2:
            columns[name] = values
        elif values.shape[1] == 1:
            columns[name] = np.asarray(values)[:, 0]
        else:
            columns |= {f"{name}{k}": column for k, column in enumerate(np.asarray(values).T)}
    return columns

"""Starting values with PyBLP's conventions for sigma, pi and rho, and their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.estimation.parameters import Parameters
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError, raise_problems, suggestion

Named = tuple[np.ndarray, dict[str, int]]  # a start, and the labels of the entries that are free


def all_free(start: np.ndarray, labels: list[str]) -> Named:
    return start, {label: k for k, label in enumerate(labels)}


def parameters_of(parts: Mapping[str, Named]) -> Parameters:
    names = sorted(parts)  # JAX flattens a dict in sorted order
    first = dict(zip(names, np.cumsum([0, *(parts[name][0].size for name in names)])))
    labels = {label: first[name] + k for name in parts for label, k in parts[name][1].items()}
    return Parameters({name: start for name, (start, _) in parts.items()}, labels)


def is_named(given: Any, rows: list[str]) -> bool:
    """A pandas object counts only if its labels are the terms'."""
    if isinstance(given, pd.Series | pd.DataFrame):
        return set(given.index) <= {*rows, "1"}
    return isinstance(given, Mapping)


def _by_name(name: str, given: Any, rows: list[str], columns: list[str]) -> np.ndarray:
    """From {row: {column: value}} or {(row, column): value}; for sigma, also {term: value}."""
    entries: dict[Any, Any] = {}
    for key, value in (given.T if isinstance(given, pd.DataFrame) else given).items():
        if hasattr(value, "items"):
            entries |= {(key, column): own for column, own in value.items()}
        elif isinstance(key, tuple):
            entries[key] = value
        else:
            entries[key, columns[0] if len(columns) == 1 else key] = value
    start = np.zeros((len(rows), len(columns)))
    for pair, value in entries.items():
        place = []
        for term, known in zip(pair, (rows, columns)):
            term = "Intercept" if term == "1" else term
            if term not in known:
                raise InputError(
                    f"{name} names {term!r}, which is no term. {suggestion(term, known)}"
                )
            place.append(known.index(term))
        start[tuple(place)] = value
    return start


def matrix_start(name: str, given: Any, rows: list[str], columns: list[str]) -> Named:
    if is_named(given, rows):
        given = _by_name(name, given, rows, columns)
    start = np.asarray(as_array(given, name), float)
    if start.ndim < 2 and 1 in (len(rows), len(columns)) and start.size == len(rows) * len(columns):
        start = start.reshape(len(rows), len(columns))
    if start.shape != (len(rows), len(columns)):
        raise InputError(
            f"{name} has shape {start.shape}, but needs a row for each of {rows} and a column for "
            f"each of {columns}. A formula has an intercept unless it starts with '0 +'."
        )
    labels = {
        f"{name}:{rows[j]}" + f":{columns[k]}" * (name != "sigma" or j != k): j * len(columns) + k
        for j, k in np.argwhere(start).tolist()
    }
    return start, labels


def sigma_start(given: Any, terms: list[str]) -> Named:
    given = _by_name("sigma", given, terms, terms) if is_named(given, terms) else given
    start = np.asarray(as_array(given, "sigma"))
    part = matrix_start("sigma", np.diag(start) if start.ndim == 1 else start, terms, terms)
    upper = np.triu(part[0], 1).any()
    raise_problems(
        ["sigma is a lower Cholesky root, so it must be zero above its diagonal."] * int(upper)
    )
    return part


def rho_start(given: Any, nests: pd.Index) -> Named:
    if isinstance(given, pd.Series) and set(given.index) == set(nests):
        given = given.reindex(nests)
    start = np.asarray(as_array(given, "rho"), float)
    if start.shape not in ((), (len(nests),)) or not np.all(np.isfinite(start) & (start < 1)):
        raise InputError(f"rho must be below 1: one number, or one for each of {list(nests)}.")
    return start, {f"rho:{nest}": k for k, nest in enumerate(nests)} if start.ndim else {"rho": 0}

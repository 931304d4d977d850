"""Reading a table with one row for each pair of types."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.matching.inputs.grid import grid_of
from eqsolve.matching.inputs.matches import Matches, Roles, read_common, side_of
from eqsolve.runtime.errors import listing
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.table import Table, joint_codes, repeats


def read_cells(frame: Any, roles: Roles, absent: str | None, singles: bool) -> Matches:
    reread = functools.partial(read_cells, roles=roles, absent=absent, singles=singles)
    data = _as_given(frame, roles, singles, reread)
    if data.grid is not None:
        data.check_totals()
        data.table.finish()
        return data
    _check_cells(data, absent)
    missing = _missing_cells(data, most=None if absent == "zero" else 4)
    if len(missing[0]) and absent is None:
        _report_missing(data, *missing)
    data.table.finish()
    if len(missing[0]) and absent == "zero":
        data = _as_given(_with_zero_cells(data, *missing), roles, singles, reread)
        data.table.finish()
    return data


def _as_given(frame: Any, roles: Roles, singles: bool, reread: Callable[..., Matches]) -> Matches:
    table = Table(frame, "the table")
    roles = roles.resolved(table)
    table.keys = [*roles.market, *roles.x, *roles.y]
    grid = None if singles else grid_of(table, roles)
    common = read_common(table, roles, None if grid is None else grid["markets"])
    counts = table.numbers(roles.count)
    table.flag(counts < 0, "The count is negative", "Counts are zero or more.")
    if grid is not None:
        return Matches(
            **common | grid, counts=counts, singles=False, by_couple=False, reread=reread
        )
    sides = [table.labels(name, blanks=True) for name in (*roles.x, *roles.y)]
    blanks = np.sum([side.codes < 0 for side in sides], axis=0)
    remedy = "Fill it in; or, if such rows count singles, pass singles=True."
    table.flag(blanks > singles, "A type is blank or NaN", remedy)
    if any(name not in table for name in (*roles.x, *roles.y)) or common["markets"].codes.min() < 0:
        table.finish()
    x, y = (side_of(common["markets"], side) for side in sides)
    return Matches(
        **common, x=x, y=y, counts=counts, singles=singles, by_couple=False, reread=reread
    )


def _check_cells(data: Matches, absent: str | None) -> None:
    table = data.table
    cells = joint_codes(data.x.of_row + 1, data.y.of_row + 1)
    remedy = "Sum such rows, name a market= column, or use MatchingData.from_couples."
    table.flag(repeats(cells), "The same cell is repeated", remedy)
    data.check_totals()
    if not data.singles:
        return
    if data.transfers is not None:
        alone = ~data.couples & np.isfinite(data.transfers)
        table.flag(alone, "Singles have a transfer", "Leave it blank.")
    for name, side in ((data.roles.x[0], data.x), (data.roles.y[0], data.y)):
        counted = side.of_row[~data.couples & (side.of_row >= 0)]
        lacking = np.setdiff1d(np.arange(len(side.row)), counted)
        if lacking.size and absent != "zero":
            table.problems.append(
                f"No row counts the singles of {name} "
                f"{listing(side.labels[lacking])}. Add rows with a blank partner, or pass "
                'absent="zero" if there are none.'
            )


def _missing_cells(data: Matches, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The x and y types of the pairs that have no row; of only a few x types if `most`."""
    x, y, couples = data.x, data.y, data.couples
    listed = np.bincount(x.of_row[couples], minlength=len(x.row))
    short = np.flatnonzero(listed < y.types.sizes[x.types.market])[:most]
    width = int(y.types.sizes.max())
    require_memory(20.0 * len(short) * width, "Adding the absent cells", "Use fewer types.")
    partners = y.types.slots(x.types.market[short], width)
    rows = np.flatnonzero(couples & np.isin(x.of_row, short)) if short.size else short
    partners[np.searchsorted(short, x.of_row[rows]), y.types.position[y.of_row[rows]]] = -1
    return short[np.nonzero(partners >= 0)[0]], partners[partners >= 0]


def _report_missing(data: Matches, x: np.ndarray, y: np.ndarray) -> None:
    count = data.x.types.sizes @ data.y.types.sizes - data.couples.sum()
    markets = data.markets.names[data.x.types.market[x]]
    cells = [
        f"({data.roles.x[0]}={a}, {data.roles.y[0]}={b})"
        + f" in market {market}" * bool(data.roles.market)
        for market, a, b in zip(markets[:4], data.x.labels[x], data.y.labels[y])
    ]
    data.table.problems.append(
        f"{max(count, len(cells))} cells have no row, such as {listing(cells)}. Add them, or "
        'pass absent="zero" if they were possible, or absent="impossible" if not.'
    )


def _with_zero_cells(data: Matches, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    """A new row takes a column's value from other rows only where the types determine it."""
    table, roles, old = data.table, data.roles, np.flatnonzero(data.couples)
    of_x, of_y = np.append(data.x.of_row[old], x), np.append(data.y.of_row[old], y)
    pair = joint_codes(pd.factorize(data.x.labels)[0][of_x], pd.factorize(data.y.labels)[0][of_y])
    added = {}
    for name, column in table.frame.items():
        if name in (*roles.x, *roles.y, *roles.market):
            rows = data.y.row[y] if name in roles.y else data.x.row[x]
        else:
            rows = _determining_rows(column.iloc[old], (of_x, of_y, pair))
            rows = np.where((rows < 0) | (name == roles.transfer), -1, old[rows])
        added[name] = np.concatenate([np.arange(len(table)), rows])
    frame = pd.DataFrame({k: table.frame[k].reindex(rows).array for k, rows in added.items()})
    frame[roles.count] = np.append(data.counts, np.zeros(len(x)))
    frame.index = [*table.index, *['added by absent="zero"'] * len(x)]
    return frame


def _determining_rows(column: pd.Series, keys: Sequence[np.ndarray]) -> np.ndarray:
    """For each new row, an old one with its value, or -1. Each key covers old rows, then new."""
    known = len(column)
    source = np.full(len(keys[0]) - known, -1)
    try:
        values = pd.factorize(column)[0]
    except TypeError:  # a column of lists, say, which no model can read
        return source
    disputed = np.zeros(len(source), bool)
    for key in keys:
        first = np.full(key.max() + 1, -1)
        first[key[:known]] = np.arange(known)
        if np.array_equal(values[first[key[:known]]], values):
            found = first[key[known:]]
            disputed |= (source >= 0) & (found >= 0) & (values[source] != values[found])
            source = np.where(found >= 0, found, source)
    return np.where(disputed, -1, source)

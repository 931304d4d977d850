"""The market of each row, and groups of markets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.runtime.hosts import pooled_hosts
from eqsolve.tables.table import Labels, Table, first_rows


def markets_of(table: Table, column: Any) -> Labels:
    """With no column, all the rows are one market."""
    return (
        Labels(np.zeros(len(table), int), pd.Index([0])) if column is None else table.labels(column)
    )


def by_market(table: Table, markets: Labels, column: Any) -> Labels:
    """The labels of a column that must be constant within markets, one per market."""
    codes, names = table.labels(column)
    table.finish()
    first = codes[first_rows(markets.codes)]
    remedy = "Each market must belong to one group."
    table.flag(codes != first[markets.codes], f"Column {column!r} varies within a market", remedy)
    table.finish()
    return Labels(first, names)


def groups_of(table: Table, markets: Labels, by: Any) -> Labels:
    """`fit_each`'s groups, from a column, one label per market, or None for the markets."""
    if by is None:
        return Labels(np.arange(len(markets.names)), markets.names)
    if isinstance(by, Mapping | pd.Series):
        by = _by_name(by, markets.names)
    elif np.shape(by) == (len(markets.names),):
        _warn_if_unsorted(markets)
    if np.ndim(by) == 0:
        return by_market(table, markets, by)
    if np.shape(by) != (len(markets.names),):
        raise InputError(
            f"by must name a column, or give {len(markets.names)} labels, one a market."
        )
    listed = Table({"by": np.asarray(by)}, "by")
    groups = listed.labels("by")
    listed.finish()
    return groups


def _by_name(by: Any, names: pd.Index) -> pd.Series:
    """Groups that are labelled by market, in the markets' sorted order."""
    given = pd.Series(by)
    if given.index.is_unique and names.isin(given.index).all():
        return given.reindex(names)
    if isinstance(by, Mapping) or len(given) != len(names):
        raise InputError(
            f"by must give one label for each market, by its name: {listing(names)}. For a label "
            "on each row, put it in the table and name that column."
        )
    warn(
        "The index of by does not name the markets, so its labels go to them in sorted order. "
        "Index it by market, or name a column of the table."
    )
    return given


def _warn_if_unsorted(markets: Labels) -> None:
    if np.any(np.diff(first_rows(markets.codes)) < 0):
        warn(
            f"The labels in by go to the markets in sorted order, {listing(markets.names, 3)}, "
            "which is not the order of the table. Pass a dict by market, or name a column."
        )


def numbering(
    ids: dict[Any, pd.Index], table: Table, column: Any, blanks: bool = False
) -> pd.Index:
    """The column's ids as `ids` first met them, in all the processes of a fit."""
    if column not in ids:
        names = ids[column] = table.labels(column, blanks).names
        if (hosts := pooled_hosts()).several:
            own = pd.Series(names, dtype=table[column].dtype)
            ids[column] = (
                Table({column: pd.concat(hosts.each(own))}, table.name).labels(column).names
            )
    return ids[column]


def positions_in(
    names: pd.Index, table: Table, column: Any, owner: str, blanks: bool = False
) -> np.ndarray:
    """Each row's position among another table's ids, or -1, which is recorded as a problem."""
    codes, own = table.labels(column, blanks)
    positions = np.append(names.get_indexer(own), -1)[codes]
    remedy = "Spell ids the same way, and with the same type, in both tables; or drop the rows."
    table.flag(
        (positions < 0) & (codes >= 0), f"Column {column!r} has an id that {owner} lack", remedy
    )
    return positions

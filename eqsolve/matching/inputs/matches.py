"""`Matches`: observed matches that have passed their checks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.runtime.errors import InputError, check_choice, listing
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import markets_of
from eqsolve.tables.table import Labels, Table, first_rows, joint_codes


class Side(NamedTuple):
    """The types of one side. A type that occurs in two markets counts as two."""

    of_row: np.ndarray  # each row's type, or -1 for a single of the other side
    types: Members
    labels: pd.Index
    row: np.ndarray  # for each type, a row that has it


def side_of(markets: Labels, labels: Labels) -> Side:
    present = np.flatnonzero(labels.codes >= 0)
    of_row = np.full(len(labels.codes), -1)
    of_row[present] = joint_codes(markets.codes[present], labels.codes[present])
    row = present[first_rows(of_row[present])]
    types = Members.of(markets.codes[row], len(markets.names))
    return Side(of_row, types, labels.names[labels.codes[row]], row)


def merged(parts: list[Labels]) -> Labels:
    """One label for each combination: a tuple, or the label itself if there is only one part."""
    if len(parts) == 1:
        return parts[0]
    codes = joint_codes(*(part.codes for part in parts))
    first = first_rows(codes)
    names = pd.MultiIndex.from_arrays([part.names[part.codes[first]] for part in parts])
    return Labels(codes, names.to_flat_index())


class Roles(NamedTuple):
    """The user's names for the columns."""

    x: list[Any]  # one column of types, or several of traits
    y: list[Any]
    market: list[Any]  # together they name a market
    transfer: Any
    cluster: list[Any]  # each is one way of clustering
    count: Any  # for couples, their sampling weights
    transfer_is: str | None = None
    shocks: str = "type"

    def resolved(self, table: Table) -> "Roles":
        lists = {name: getattr(self, name) for name in ("x", "y", "market", "cluster")}
        changes: Any = {name: list(map(table.resolved, own)) for name, own in lists.items()}
        changes |= {"transfer": table.resolved(self.transfer), "count": table.resolved(self.count)}
        return self._replace(**changes)

    def check(self) -> None:
        check_choice("transfer_is", self.transfer_is, (None, "paid", "received", "wedge"))
        check_choice("shocks", self.shocks, ("type", "person"))
        if self.transfer_is is not None and self.transfer is None:
            raise InputError("transfer_is= says what the transfers are, but there are none.")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Matches:
    """Arrays follow the rows of `table`, which are cells or, if `by_couple`, couples."""

    table: Table
    roles: Roles
    markets: Labels
    x: Side
    y: Side
    counts: np.ndarray
    transfers: np.ndarray | None
    clusters: list[Labels]
    singles: bool
    by_couple: bool
    reread: Callable[[Any], "Matches"]  # reads another table as this one was read
    grid: tuple[int, int, int] | None = None  # if the rows are markets × X × Y in order
    # With `sample_size=`, the households of the population that each one in `counts` stands for.
    # It is the same in all the rows of a market.
    inflation: np.ndarray | None = None

    @property
    def population(self) -> np.ndarray:
        """The counts as the user gave them, which predictions are in the units of."""
        return self.counts if self.inflation is None else self.counts * self.inflation

    def inflation_of(self, markets: np.ndarray) -> np.ndarray:
        """The inflation of each of some markets; 1 without `sample_size=`."""
        if self.inflation is None:
            return np.ones(len(markets))
        return self.inflation[self.x.row[first_rows(self.x.types.market)]][markets]

    @property
    def couples(self) -> np.ndarray:
        """The rows that have both partners."""
        return (self.x.of_row >= 0) & (self.y.of_row >= 0)

    def check_totals(self) -> None:
        codes, names = self.markets
        if self.grid is not None:
            totals = self.counts.reshape(self.grid).sum((1, 2))
        else:
            totals = np.bincount(codes[self.couples], self.counts[self.couples], len(names))
        if (empty := names[totals == 0]).size:
            self.table.problems.append(f"Markets {listing(empty)} have no matches. Drop them.")


def read_common(table: Table, roles: Roles, markets: Labels | None = None) -> dict[str, Any]:
    """The fields that cells and couples read alike."""
    roles.check()
    if markets is None:
        parts = [table.labels(name) for name in roles.market] or [markets_of(table, None)]
        if len(parts) > 1:
            table.finish()
        markets = merged(parts)
    transfers = None if roles.transfer is None else table.numbers(roles.transfer, needed=False)
    if transfers is not None:
        table.flag(np.isinf(transfers), "The transfer is infinite", "Leave it blank.")
    clusters = [table.labels(name) for name in roles.cluster]
    found = {"markets": markets, "transfers": transfers, "clusters": clusters}
    return found | {"table": table, "roles": roles}

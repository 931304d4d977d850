"""`SystemData`: a table with one row for each good in each market."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.estimation.family import Data
from eqsolve.estimation.inference.ids import Ids, Levels, for_statistic, ranks_of
from eqsolve.runtime.errors import Unsaid
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import groups_of, markets_of, numbering, positions_in
from eqsolve.tables.sums import column_sums
from eqsolve.tables.table import Labels, Table, joint_codes, plain_spelling, repeats


class Goods(NamedTuple):
    """The checked table. `good`, `market` and `cluster` name its columns."""

    table: Table
    good: Any
    market: Any
    cluster: Any
    markets: Labels
    members: Members  # each row's place in its market, in the order of the rows
    clusters: Labels | None

    @classmethod
    def of(cls, table: Table, good: Any, market: Any, cluster: Any = None) -> "Goods":
        table.keys = [table.resolved(key) for key in (market, good) if key is not None]
        markets = markets_of(table, market)
        goods = None if good is None else table.labels(good)
        clusters = None if cluster is None else table.labels(cluster)
        table.finish()
        if goods is not None:
            remedy = "Give each good one row in each market"
            remedy += ", and name the column of markets with market=." if market is None else "."
            table.flag(repeats(joint_codes(markets.codes, goods.codes)), "A good repeats", remedy)
            table.finish()
        members = Members.of(markets.codes, len(markets.names))
        return cls(table, good, market, cluster, markets, members, clusters)

    def like(self, table: Any) -> "Goods":
        """New data, whose columns have the same roles. One market needs no column of markets."""
        new = Table(table, "new_data")
        is_one = len(self.markets.names) == 1 and self.market not in new
        return Goods.of(new, self.good, None if is_one else self.market)


class ColumnReader:
    """Gives a table's columns as the arrays that a user's functions get.

    Args:
        fitted: The table that was fitted. A text stands for its position among that table's
            values, in new data too. They are sorted, unless they are ordered categories.
    """

    def __init__(self, fitted: Table) -> None:
        self._fitted = fitted
        self._ids: dict[Any, pd.Index] = {}

    def __call__(self, table: Table, name: Any) -> np.ndarray:
        """Numbers come as floats, but for the ids of goods and markets."""
        if self._is_text(table, name):
            values = positions_in(self._fitted_ids(table, name), table, name, "the fitted data")
        else:
            values = table.numbers(name)
            if _kind(table[name]) in "iu" and table.resolved(name) in table.keys:
                values = values.astype(int)
        table.finish()
        return values

    def _is_text(self, table: Table, name: Any) -> bool:
        table.has(name)
        table.finish()
        series, fitted = table[name], self._fitted if name in self._fitted else table
        if _kind(series) in "fiub" or table.is_numeric(name) or fitted.is_numeric(name):
            return False
        is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
        if not (table.resolved(name) in table.keys or is_categorical or _kind(series) in "Mm"):
            table.refuse_numbers_as_text(name)
        return True

    def _fitted_ids(self, table: Table, name: Any) -> pd.Index:
        """A column that only new data have is numbered afresh in each table."""
        if name in self._fitted:
            return numbering(self._ids, self._fitted, name)
        return table.labels(name).names

    def for_statistic(self, table: Table, name: Any, rows: np.ndarray, new: Table) -> np.ndarray:
        """Those rows of a column, as the model's functions get it, except that text stays text.

        Texts that only the `new` table has, such as new markets, are numbered after the others.
        """
        if not self._is_text(table, name):
            return for_statistic(name, pd.Series(self(table, name)[rows]))
        names = self._fitted_ids(table, name)
        tables = [own for own in (self._fitted, new) if name in own]
        if name in new and not new.is_numeric(name):
            # Another spelling of a fitted text is not added, so that `positions_in` reports it.
            known, given = set(map(plain_spelling, names)), new.labels(name).names
            names = names.append(given[[plain_spelling(own) not in known for own in given]])
        codes = positions_in(names, table, name, "the fitted data")
        table.finish()
        orders = [order for own in tables if (order := ranks_of(own[name])) is not None]
        ranked = max(orders, key=len, default=None)
        return Ids.of(names.to_numpy(object)[codes[rows]], Levels(name, names, ranked))


def _kind(series: pd.Series) -> str:
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    return (series.cat.categories if is_categorical else series).dtype.kind


class Market(Mapping[Any, Any]):
    """What a user's functions get as `market`: arrays by good, by the name of their column."""

    def __init__(self, names: list[Any], read: Callable[[Any], Any]) -> None:
        self._names, self._read = names, read

    def __getitem__(self, name: Any) -> Any:
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def get(self, name: Any, default: Any = None) -> Any:
        return self._read(name) if name in self._names else default

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class SystemData(Data[Goods]):
    """The data of a `SystemModel`: one row for each good in each market.

    A model's functions see a market's goods in the order of its rows. The table is copied, and a
    column is checked when a function first reads it.

    Args:
        table: A pandas, Polars or Arrow table, or a dict of columns.
        good: The column that names the goods. With None, the rows need no names.
        market: The column that names the markets, which may differ in size. With None, or if the
            default is left and the table has no such column, all the rows are one market.
        cluster: The column of clusters, for `se="cluster"`. It may be that of the markets, and
            clusters may also cross markets.
    """

    def __init__(
        self, table: Any, good: Any = "good", market: Any = Unsaid("market"), cluster: Any = None
    ) -> None:
        own = Table(table, "the table")
        if isinstance(market, Unsaid):
            # A column with a similar name was probably meant, and is then named in an error.
            is_meant = market in own or own.matching(r"^market_?(ids?|s)?$")
            market = str(market) if is_meant else None
        self._checked = Goods.of(own, good, market, cluster)

    def _groups(self, by: Any) -> Labels:
        return groups_of(self._checked.table, self._checked.markets, by)

    def _sums(self) -> dict[str, list[float]]:
        return column_sums(self._checked.table)

    def __repr__(self) -> str:
        sizes = self._checked.members.sizes
        return (
            f"SystemData({len(sizes)} markets of up to {sizes.max()} goods, {sizes.sum():,} rows)"
        )

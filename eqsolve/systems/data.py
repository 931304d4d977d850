"""`SystemData`: a table with one row for each good in each market."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.estimation.family import Data
from eqsolve.runtime.errors import Unsaid
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import groups_of, markets_of, numbering, positions_in
from eqsolve.tables.sums import column_sums
from eqsolve.tables.table import Labels, Table, joint_codes, repeats

_LARGEST_CODE = 2**15  # larger whole numbers become floats, since their products could overflow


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
        fitted: The table that was fitted. A text stands for its sorted position in that table, in
            new data too.
    """

    def __init__(self, fitted: Table) -> None:
        self._fitted = fitted
        self._ids: dict[Any, pd.Index] = {}

    def __call__(self, table: Table, name: Any) -> np.ndarray:
        table.has(name)
        table.finish()
        series = table[name]
        is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
        kind = (series.cat.categories if is_categorical else series).dtype.kind
        is_id = table.resolved(name) in table.keys
        fitted = self._fitted if name in self._fitted else table
        if kind in "fiub" or table.is_numeric(name):
            values = table.numbers(name)
            if kind in "iu" and (is_id or np.abs(values).max() < _LARGEST_CODE):
                values = values.astype(int)
        elif fitted.is_numeric(name):
            values = table.numbers(name)  # which reports the text
        else:
            if not (is_id or is_categorical or kind in "Mm"):
                table.refuse_numbers_as_text(name)
            ids = numbering(self._ids, fitted, name)
            values = positions_in(ids, table, name, "the fitted data")
        table.finish()
        return values

    def for_statistic(self, table: Table, name: Any, rows: np.ndarray) -> np.ndarray:
        """Those rows of a column, as the model's functions get it. Text also compares as text."""
        values = self(table, name)[rows]
        if table.is_numeric(name):
            return values
        coded = values.view(_Coded)
        coded.texts = self._ids.get(name)
        return values if coded.texts is None else coded


class _Coded(np.ndarray):
    """The positions of a column's texts. Comparing it with a text compares the texts."""

    texts: pd.Index | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.texts = getattr(source, "texts", None)

    def _like(self, other: Any) -> np.ndarray:
        """The texts, unless `other` holds numbers."""
        kind = (other if hasattr(other, "dtype") else np.asarray(other)).dtype.kind
        plain = np.asarray(self)
        return plain if kind in "biuf" or self.texts is None else self.texts.to_numpy(object)[plain]

    def __eq__(self, other: Any) -> Any:
        return self._like(other) == other

    def __ne__(self, other: Any) -> Any:
        return self._like(other) != other

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.isin and args[0] is self and len(args) > 1:
            return np.isin(self._like(args[1]), *args[1:], **kwargs)
        return super().__array_function__(function, types, args, kwargs)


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

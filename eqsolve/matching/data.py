"""`MatchingData`: observed matches, as a table of cells or as one row a couple."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.matching.inputs.arrays import table_from_arrays
from eqsolve.runtime.errors import InputError, check_choice, listing
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import groups_of, markets_of
from eqsolve.tables.table import Labels, Table, first_rows, joint_codes, repeats


class Side(NamedTuple):
    """The types of one side. A type that occurs in two markets counts as two."""

    of_row: np.ndarray  # each row's type, or -1 for a single of the other side
    types: Members
    labels: pd.Index
    row: np.ndarray  # for each type, a row that has it


def _side(markets: Labels, labels: Labels) -> Side:
    present = np.flatnonzero(labels.codes >= 0)
    of_row = np.full(len(labels.codes), -1)
    of_row[present] = joint_codes(markets.codes[present], labels.codes[present])
    row = present[first_rows(of_row[present])]
    types = Members.of(markets.codes[row], len(markets.names))
    return Side(of_row, types, labels.names[labels.codes[row]], row)


class MatchingData:
    """Counts of matches, one row for each pair of types in each market.

    Types are put in sorted order, which is the order of the arrays that a model sees.

    Args:
        table: A pandas, Polars or Arrow frame. It is copied, and never changed.
        x: The column of one side's types.
        y: The column of the other side's.
        count: The column of counts, or of any nonnegative flows.
        market: The column of markets, if there are several.
        transfer: The column of transfers from y to x, each one noisy observation of its cell's.
            Blank means that it was not observed.
        cluster: The column of clusters, for `se="cluster"`.
        absent: What a pair with no row means: "impossible", or "zero" for possible but unseen.
        singles: Whether agents may stay unmatched. A row with a blank partner counts singles.
    """

    def __init__(
        self,
        table: Any,
        x: Any,
        y: Any,
        count: Any,
        *,
        market: Any = None,
        transfer: Any = None,
        cluster: Any = None,
        absent: str | None = None,
        singles: bool = False,
    ) -> None:
        check_choice("absent", absent, (None, "impossible", "zero"))
        self._options = {"x": x, "y": y, "count": count, "market": market, "transfer": transfer}
        self._options |= {"cluster": cluster, "absent": absent, "singles": singles}
        self._traits: tuple[list[Any], list[Any]] | None = None
        self._singles = bool(singles)
        self._table = Table(table, "the table")
        self._table.keys = [key for key in (market, x, y) if key is not None]
        self._read_cells()
        self._check_cells()
        missing = self._missing_cells(most=None if absent == "zero" else 4)
        if len(missing[0]) and absent is None:
            self._report_missing(*missing)
        self._table.finish()
        if len(missing[0]) and absent == "zero":
            self._add_zero_cells(*missing)

    @classmethod
    def from_arrays(
        cls,
        counts: ArrayLike,
        columns: Mapping[str, ArrayLike] | None = None,
        *,
        transfers: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        singles: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Self:
        """From X × Y counts, markets × X × Y counts, or a list of matrices of any sizes.

        Markets and types are numbered from 0, in columns "market", "x" and "y".

        Args:
            counts: The matches.
            columns: Covariates by name, each shaped like `counts` or broadcasting to it.
            transfers: Likewise, with NaN where none was observed.
            allowed: Likewise, a mask of the pairs that can match.
            singles: The counts of singles of each side, `(single_x, single_y)`.
        """
        extras = {**(columns or {}), **({} if transfers is None else {"transfer": transfers})}
        return cls(
            table_from_arrays(counts, extras, allowed, singles),
            "x",
            "y",
            "count",
            market="market",
            transfer=None if transfers is None else "transfer",
            absent="impossible",
            singles=singles is not None,
        )

    @classmethod
    def from_couples(
        cls,
        table: Any,
        x: Any | Sequence[Any],
        y: Any | Sequence[Any],
        *,
        weight: Any = None,
        market: Any = None,
        transfer: Any = None,
        cluster: Any = None,
    ) -> Self:
        """From one row a couple. People of a market with the same traits are merged into a type.

        Args:
            table: A pandas, Polars or Arrow frame.
            x: The columns of one partner's traits, discrete or continuous.
            y: The columns of the other's.
            weight: The column of sampling weights. They are scaled to average one.
            market: The column of markets, if there are several.
            transfer: The column of each couple's transfer from y to x; blank if not observed.
            cluster: The column of clusters, for `se="cluster"`.
        """
        data = cls.__new__(cls)
        traits = [
            list(side) if isinstance(side, list | tuple | pd.Index) else [side] for side in (x, y)
        ]
        if not all(traits) or set(traits[0]) & set(traits[1]):
            raise InputError("x and y must each name some columns, with none in common.")
        data._options = {"x": x, "y": y, "weight": weight, "market": market}
        data._options |= {"transfer": transfer, "cluster": cluster}
        data._traits, data._singles = (traits[0], traits[1]), False
        data._table = rows = Table(table, "the couples")
        weights = np.ones(len(rows)) if weight is None else rows.numbers(weight)
        rows.flag(weights < 0, f"Column {weight!r} is negative", "Weights are zero or more.")
        codes = [[rows.labels(column) for column in side] for side in traits]
        data._read_common()
        rows.finish()
        data._counts = weights / (weights.mean() or 1)
        data._x, data._y = (_side(data._markets, _merged(side)) for side in codes)
        data._check_totals()
        rows.finish()
        cells = data._x.types.sizes @ data._y.types.sizes.astype(float)
        require_memory(20 * cells, f"A table of {cells:,.0f} pairs of types", "Round the traits.")
        return data

    def _like(self, table: Any) -> "MatchingData":
        """Another table, read as this one was."""
        if isinstance(table, MatchingData):
            return table
        reader: Any = type(self) if self._traits is None else self.from_couples
        return reader(table, **self._options)

    def _read_common(self) -> None:
        table, options = self._table, self._options
        self._markets = markets_of(table, options["market"])
        transfer, cluster = options["transfer"], options["cluster"]
        self._transfers = None if transfer is None else table.numbers(transfer, needed=False)
        if self._transfers is not None:
            table.flag(np.isinf(self._transfers), "The transfer is infinite", "Leave it blank.")
        self._clusters = None if cluster is None else table.labels(cluster)

    def _read_cells(self) -> None:
        table, options = self._table, self._options
        self._read_common()
        self._counts = table.numbers(options["count"])
        table.flag(self._counts < 0, "The count is negative", "Counts are zero or more.")
        sides = [table.labels(options[side], blanks=True) for side in "xy"]
        blanks = np.sum([side.codes < 0 for side in sides], axis=0)
        remedy = "Fill it in; or, if such rows count singles, pass singles=True."
        table.flag(blanks > self._singles, "A type is blank or NaN", remedy)
        if any(options[name] not in table for name in "xy") or self._markets.codes.min() < 0:
            table.finish()
        self._x, self._y = (_side(self._markets, side) for side in sides)

    @property
    def _couples(self) -> np.ndarray:
        """The rows that have both partners."""
        return (self._x.of_row >= 0) & (self._y.of_row >= 0)

    def _check_cells(self) -> None:
        table = self._table
        cells = joint_codes(self._x.of_row + 1, self._y.of_row + 1)
        remedy = "Sum such rows, name a market= column, or use MatchingData.from_couples."
        table.flag(repeats(cells), "The same cell is repeated", remedy)
        self._check_totals()
        if not self._singles:
            return
        if self._transfers is not None:
            alone = ~self._couples & np.isfinite(self._transfers)
            table.flag(alone, "Singles have a transfer", "Leave it blank.")
        for name, side in (("x", self._x), ("y", self._y)):
            counted = side.of_row[~self._couples & (side.of_row >= 0)]
            lacking = np.setdiff1d(np.arange(len(side.row)), counted)
            if lacking.size and self._options["absent"] != "zero":
                table.problems.append(
                    f"No row counts the singles of {self._options[name]} "
                    f"{listing(side.labels[lacking])}. Add rows with a blank partner, or pass "
                    'absent="zero" if there are none.'
                )

    def _check_totals(self) -> None:
        couples = self._couples
        totals = np.bincount(
            self._markets.codes[couples], self._counts[couples], len(self._markets.names)
        )
        if (empty := self._markets.names[totals == 0]).size:
            self._table.problems.append(f"Markets {listing(empty)} have no matches. Drop them.")

    def _missing_cells(self, most: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The x and y types of the pairs that have no row; of only a few x types if `most`."""
        x, y, couples = self._x, self._y, self._couples
        listed = np.bincount(x.of_row[couples], minlength=len(x.row))
        short = np.flatnonzero(listed < y.types.sizes[x.types.market])[:most]
        width = int(y.types.sizes.max())
        require_memory(20.0 * len(short) * width, "Adding the absent cells", "Use fewer types.")
        partners = y.types.slots(x.types.market[short], width)
        rows = np.flatnonzero(couples & np.isin(x.of_row, short)) if short.size else short
        partners[np.searchsorted(short, x.of_row[rows]), y.types.position[y.of_row[rows]]] = -1
        return short[np.nonzero(partners >= 0)[0]], partners[partners >= 0]

    def _report_missing(self, x: np.ndarray, y: np.ndarray) -> None:
        count = self._x.types.sizes @ self._y.types.sizes - self._couples.sum()
        markets = self._markets.names[self._x.types.market[x]]
        cells = [
            f"({self._options['x']}={a}, {self._options['y']}={b})"
            + f" in market {market}" * (self._options["market"] is not None)
            for market, a, b in zip(markets[:4], self._x.labels[x], self._y.labels[y])
        ]
        self._table.problems.append(
            f"{max(count, len(cells))} cells have no row, such as {listing(cells)}. Add them, or "
            'pass absent="zero" if they were possible, or absent="impossible" if not.'
        )

    def _add_zero_cells(self, x: np.ndarray, y: np.ndarray) -> None:
        """A new row takes a column's value from other rows only where the types determine it."""
        table, options, old = self._table, self._options, np.flatnonzero(self._couples)
        of_x, of_y = np.append(self._x.of_row[old], x), np.append(self._y.of_row[old], y)
        pair = joint_codes(
            pd.factorize(self._x.labels)[0][of_x], pd.factorize(self._y.labels)[0][of_y]
        )
        added = {}
        for name, column in table.frame.items():
            if name in (options["x"], options["y"], options["market"]):
                rows = self._y.row[y] if name == options["y"] else self._x.row[x]
            else:
                rows = _determining_rows(column.iloc[old], (of_x, of_y, pair))
                rows = np.where((rows < 0) | (name == options["transfer"]), -1, old[rows])
            added[name] = np.concatenate([np.arange(len(table)), rows])
        frame = pd.DataFrame({k: table.frame[k].reindex(rows).array for k, rows in added.items()})
        frame[options["count"]] = np.append(self._counts, np.zeros(len(x)))
        frame.index = [*table.index, *['added by absent="zero"'] * len(x)]
        self._table = Table(frame, table.name)
        self._table.keys = table.keys
        self._read_cells()
        self._table.finish()

    def _groups(self, by: Any) -> Labels:
        return groups_of(self._table, self._markets, by)

    def __repr__(self) -> str:
        return (
            f"MatchingData({len(self._markets.names)} markets of up to {self._x.types.sizes.max()} "
            f"× {self._y.types.sizes.max()} types, {self._counts.sum():,.10g} households)"
        )


def _merged(traits: list[Labels]) -> Labels:
    """One type for each combination of traits, named by its trait if there is only one."""
    if len(traits) == 1:
        return traits[0]
    codes = joint_codes(*(trait.codes for trait in traits))
    first = first_rows(codes)
    names = pd.MultiIndex.from_arrays([trait.names[trait.codes[first]] for trait in traits])
    return Labels(codes, names.to_flat_index())


def _determining_rows(column: pd.Series, keys: Sequence[np.ndarray]) -> np.ndarray:
    """For each new row, an old one with its value, or -1. Each key covers old rows, then new."""
    values, known = pd.factorize(column)[0], len(column)
    source = np.full(len(keys[0]) - known, -1)
    disputed = np.zeros(len(source), bool)
    for key in keys:
        first = np.full(key.max() + 1, -1)
        first[key[:known]] = np.arange(known)
        if np.array_equal(values[first[key[:known]]], values):
            found = first[key[known:]]
            disputed |= (source >= 0) & (found >= 0) & (values[source] != values[found])
            source = np.where(found >= 0, found, source)
    return np.where(disputed, -1, source)

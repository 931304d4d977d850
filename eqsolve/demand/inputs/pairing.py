"""Which fitted product each row of a new table is. Every counterfactual asks here.

A product is known by its `market_ids` and `product_ids`. If either table has no `product_ids`,
the label in the frame's index stands in for them. Sorting or filtering followed by `reset_index`
hands those labels to other products, so they are checked against the tables' other columns.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.table import Table, first_rows, joint_codes, plain_spelling, repeats

KEYS = ("market_ids", "product_ids")
_REMEDY = (
    "Give both tables a product_ids column, or keep the fitted frame's own unique index, with no "
    "reset after sorting or filtering."
)


def shared_codes(first: Any, second: Any) -> np.ndarray:
    """One code for each distinct value of two columns or indexes, the first one's rows first."""
    (codes, names), (more, others) = (pd.factorize(own) for own in (first, second))
    both = pd.factorize(np.append(names.to_numpy(object), others.to_numpy(object)))[0] + 1
    # A blank has the code -1, and so picks the zero at the end.
    return np.append(
        np.append(both[: len(names)], 0)[codes], np.append(both[len(names) :], 0)[more]
    )


def are_equal(first: pd.Series, second: pd.Series) -> np.ndarray:
    """Row by row. Blanks equal each other, and floats may bear the rounding of their storage."""
    if first.dtype.kind == second.dtype.kind == "f":
        is_single = min(getattr(own.dtype, "itemsize", 8) for own in (first, second)) < 8
        values, others = (own.to_numpy(float, na_value=np.nan) for own in (first, second))
        return np.isclose(values, others, 1e-6 if is_single else 1e-12, 0, equal_nan=True)
    try:
        codes = shared_codes(first, second)
    except TypeError:  # lists or dicts, which no model reads
        return np.ones(len(first), bool)
    return codes[: len(first)] == codes[len(first) :]


def rows_by_ids(source: Table, target: Table, keys: Sequence[str] = KEYS) -> np.ndarray:
    """For each row of `target`, the row of `source` that has the same ids, or -1."""
    _refuse_other_spellings(source, target, keys)
    codes = joint_codes(*(shared_codes(source[key], target[key]) for key in keys))
    source.flag(repeats(codes[: len(source)]), "A product is repeated", "Keep one row for each.")
    source.finish()
    return pd.Index(codes[: len(source)]).get_indexer(codes[len(source) :])


def matching_rows(source: pd.DataFrame, target: pd.DataFrame, keys: Sequence[str]) -> np.ndarray:
    """For each row of `target`, the first row of `source` that has the same ids, or -1."""
    codes = joint_codes(*(shared_codes(source[key], target[key]) for key in keys))
    first = first_rows(codes)[codes[len(source) :]]
    return np.where(first < len(source), first, -1)


def _refuse_other_spellings(source: Table, target: Table, keys: Sequence[str]) -> None:
    """Otherwise the market "1990" would pass for a new one, beside the fitted market 1990."""
    for key in keys:
        known, asked = (set(own[key].drop_duplicates().tolist()) for own in (source, target))
        spelt = {plain_spelling(name): name for name in known - asked}
        pairs = [(name, spelt.get(plain_spelling(name))) for name in asked - known]
        if clashes := sorted(f"{new!r} for {old!r}" for new, old in pairs if old is not None):
            raise InputError(
                f"The two tables spell their {key} differently: {listing(clashes, 3)}. Spell ids "
                "the same way, and with the same type, in both."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Pairing:
    """The rows are paired when first needed, since some results do not depend on the pairing."""

    fitted: Table
    new: Table
    are_same_rows: bool = False  # if the new table is known to have the fitted rows, in order

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """For each new row, its row among the fitted ones, or -1 for a new product."""
        if self.are_same_rows:
            return np.arange(len(self.new))
        if "product_ids" in self.fitted and "product_ids" in self.new:
            return rows_by_ids(self.fitted, self.new)
        _refuse_other_spellings(self.fitted, self.new, KEYS[:1])
        return _rows_by_index(self.fitted, self.new)

    @property
    def places(self) -> np.ndarray:
        """Each new row's place among its market's rows in the fitted table, or -1."""
        places = self.fitted.frame.groupby("market_ids", observed=True, sort=False).cumcount()
        return np.append(places, -1)[self.rows]

    def changed(self, name: Any) -> np.ndarray:
        """The fitted products whose value in a new column is not one that they were fitted with."""
        rows = self.rows
        if name not in self.new or name not in self.fitted:
            return (rows >= 0) & (name in self.new)
        return (rows >= 0) & ~are_equal(self.fitted[name].iloc[rows], self.new[name])


def _rows_by_index(fitted: Table, new: Table) -> np.ndarray:
    """Pair the rows by market and label, and check that the other columns bear this out."""
    count = len(fitted)
    markets = shared_codes(fitted["market_ids"], new["market_ids"])
    names = shared_codes(*(t.index.to_flat_index() for t in (fitted, new)))
    labels = joint_codes(markets, names)
    # A label that is repeated within a market is told apart by its turn.
    turns = [pd.Series(own).groupby(own).cumcount() for own in np.split(labels, [count])]
    keys = joint_codes(labels, np.concatenate(turns))
    rows = pd.Index(keys[:count]).get_indexer(keys[count:])

    shared = fitted.frame.columns.intersection(new.frame.columns)
    found = (_value_codes(fitted[name], new[name]) for name in shared)
    columns = [joint_codes(markets, own) for own in found if own is not None]
    is_fresh = ~np.isin(names[count:], names[:count])
    is_confirmed, is_misplaced = _evidence(columns, rows, count, is_fresh)
    is_doubtful = _cannot_be_told_apart(fitted, [markets, *columns], rows, is_confirmed)

    is_repeated = np.isin(labels[count:], labels[np.concatenate(turns) > 0])
    is_repeated &= np.isin(markets[count:], markets[:count])
    # A row with a label of its own and a xi may well be a new product that replaces a similar one.
    is_declared = (rows < 0) & (new["xi"].notna().to_numpy() if "xi" in new else False)
    faults = {
        "other columns show that the index labels now belong to other products": (
            is_misplaced & ~is_declared
        ),
        "an index label is repeated within its market": is_repeated & (is_doubtful | (rows < 0)),
    }
    for fault, where in faults.items():
        if where.any():
            raise InputError(
                f"The new products cannot be paired with the fitted ones: in {new.rows(where)}, "
                f"{fault}. {_REMEDY}"
            )
    if is_misplaced.any():
        warn(
            f"The products in {new.rows(is_misplaced)} are taken to be new, since their index "
            f"labels are, although they resemble fitted products that are missing. {_REMEDY}"
        )
    if is_doubtful.any():
        warn(
            f"The products in {new.rows(is_doubtful)} are paired with the fitted ones by their "
            "index labels alone, and no other column confirms it. That is wrong if the rows were "
            "renumbered. Give both tables a product_ids column, or keep the columns that did not "
            "change, such as shares."
        )
    return rows


def _value_codes(old: pd.Series, new: pd.Series) -> np.ndarray | None:
    """As `shared_codes`, blind to how floats were stored; or None for a column of lists."""
    if old.dtype.kind == new.dtype.kind == "f":
        with np.errstate(over="ignore"):
            both = np.concatenate([own.to_numpy(np.float32, na_value=np.nan) for own in (old, new)])
        return pd.factorize(both)[0] + 1
    try:
        return shared_codes(old, new)
    except TypeError:
        return None


def _evidence(
    columns: list[np.ndarray], rows: np.ndarray, count: int, is_fresh: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The new rows whose pairing the columns confirm, and those whose pairing they contradict.

    A value that just one fitted product of a market has is a vote for that product. A pairing is
    contradicted if a row has more votes for another product than for its own, and more than the
    row paired with that product has. So one product may still be given another's traits.

    A row `is_fresh` if no fitted row has its label. If other rows confirm that the labels were
    kept, it is an entrant, which may share a value with a missing product by chance. It is taken
    for that product only if it has half or more of the values that single the product out, in the
    columns that did not change.
    """
    votes = np.empty((len(columns), len(rows)), int)
    is_alone = np.array([~repeats(codes[:count]) for codes in columns])
    for vote, codes, where in zip(votes, columns, is_alone):
        holders, alone = np.full(codes.max() + 1, -1), np.flatnonzero(where)
        holders[codes[alone]] = alone
        vote[:] = holders[codes[count:]]
    own = ((votes == rows) & (rows >= 0)).sum(0)
    held = np.zeros(count, int)
    held[rows[rows >= 0]] = own[rows >= 0]
    is_misplaced, is_entrant = np.zeros(len(rows), bool), is_fresh & own.any()
    marks = is_alone[_are_unchanged(columns, rows, count)].sum(0)
    for vote in votes:
        at = np.flatnonzero((vote >= 0) & (vote != rows))
        support = (votes[:, at] == vote[at]).sum(0)
        is_chance = is_entrant[at] & (2 * support < marks[vote[at]])
        is_misplaced[at] |= ~is_chance & (support > np.maximum(own[at], held[vote[at]]))
    return own > 0, is_misplaced


def _are_unchanged(columns: list[np.ndarray], rows: np.ndarray, count: int) -> np.ndarray:
    """For each column, whether all the paired rows have their fitted values in it."""
    return np.array([(own[rows] == own[count:])[rows >= 0].all() for own in columns])


def _cannot_be_told_apart(
    fitted: Table, columns: list[np.ndarray], rows: np.ndarray, is_confirmed: np.ndarray
) -> np.ndarray:
    """The new rows that the unchanged columns, taken together, would let be another product."""
    count, is_open = len(fitted), (rows >= 0) & ~is_confirmed
    if not is_open.any():
        return is_open
    unchanged = np.flatnonzero(_are_unchanged(columns, rows, count))
    looks = joint_codes(*(columns[k][:count] for k in unchanged))
    # It does no harm to mistake a product for one that is the same in every fitted column.
    found = (_value_codes(column, column[:0]) for _, column in fitted.frame.items())
    whole = joint_codes(*(own for own in found if own is not None))
    unclaimed = np.setdiff1d(np.arange(count), rows[is_confirmed])
    distinct = unclaimed[first_rows(joint_codes(whole[unclaimed]))]
    return is_open & (np.bincount(looks[distinct], minlength=looks.max() + 1)[looks[rows]] > 1)

"""A user's data frame, copied and checked column by column."""

import copy
import decimal
import numbers
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.runtime.errors import InputError, listing, raise_problems, suggestion
from eqsolve.tables.frames import as_frame

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+−(]?\s*[$€£¥]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)]?\s*"
)


class Labels(NamedTuple):
    """A column of identifiers: each row's position in the sorted `names`, or -1 if blank."""

    codes: np.ndarray
    names: pd.Index


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def tidied(column: object) -> str:
    """A column's name without stray spaces or a byte-order mark, however that was decoded."""
    return str(column).removeprefix("ï»¿").replace("\ufeff", "").strip()


def plain_spelling(name: object) -> str:
    """What is left of an id without its type, its case, stray spaces and how accents are coded."""
    return unicodedata.normalize("NFC", tidied(name)).casefold()


def rounding_of(values: np.ndarray) -> np.ndarray:
    """For each column, the relative error that it may bear from having been stored as float32."""
    return np.where((values == np.round(values)).all(0), 1e-10, 1e-7)


class Table:
    """Checks gather their findings in `problems`, so that one error can list them all.

    Columns whose names match the pattern `reserved`, in any case, are renamed to lower case. They
    still answer to their own names too.
    """

    def __init__(self, table: Any, name: str, reserved: str | None = None) -> None:
        frame = as_frame(table, name)
        self.name, self.index = name, frame.index
        self.frame = frame.reset_index(drop=True)
        self.problems: list[str] = []
        # The columns that say which row a message is about.
        self.keys: list[Any] = []
        # Columns that must not be read, and why.
        self.withheld: dict[Any, str] = {}
        self._reserved = reserved
        renamed: dict[str, Any] = {}
        for column in self.frame.columns:
            if (proper := self._reserved_name(column)) is None or proper in self.frame.columns:
                continue
            if proper in renamed:
                raise InputError(
                    f"{name} has columns {renamed[proper]!r} and {column!r}, which could both be "
                    f"{proper}. Rename or drop one."
                )
            renamed[proper] = column
        if renamed:
            self.frame = self.frame.rename(columns={old: new for new, old in renamed.items()})

    @property
    def index(self) -> pd.Index:
        """The user's labels of the rows. Each result gets its own, which the user may rename."""
        return self._index.view()

    @index.setter
    def index(self, labels: pd.Index) -> None:
        self._index = labels

    def _reserved_name(self, column: object) -> str | None:
        proper = re.sub(r"\s+", "_", tidied(column).casefold())
        return proper if self._reserved and re.fullmatch(self._reserved, proper) else None

    def resolved(self, column: Any) -> Any:
        """The frame's own name for a column."""
        if isinstance(column, list | set | dict | np.ndarray | pd.Index | pd.Series):
            if isinstance(column, list) and len(column) == 1:
                return self.resolved(column[0])
            raise InputError(
                f"Expected the name of one column of {self.name}, but got a "
                f"{type(column).__name__}, {listing(column, 3)}. Put the values in a column; to "
                "combine several columns into one id, use table.groupby([...]).ngroup()."
            )
        columns = self.frame.columns
        if not isinstance(column, str) or column in columns:
            return column
        if (proper := self._reserved_name(column)) is not None:
            return proper
        alike = [own for own in columns if isinstance(own, str) and tidied(own) == tidied(column)]
        return alike[0] if len(alike) == 1 else column

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: object) -> bool:
        return self.resolved(column) in self.frame.columns

    def __getitem__(self, column: object) -> pd.Series:
        return self.frame[self.resolved(column)]

    def matching(self, pattern: str) -> list[str]:
        """The columns in whose names the pattern is found, in any case."""
        return [c for c in self.frame.columns if re.search(pattern, tidied(c), re.IGNORECASE)]

    def take(self, rows: np.ndarray) -> "Table":
        taken = Table(self.frame.iloc[rows], self.name, self._reserved)
        taken.index, taken.keys, taken.withheld = self.index[rows], self.keys, self.withheld
        return taken

    def with_columns(self, columns: Mapping[Any, Any]) -> "Table":
        """A copy in which these columns are added or replaced, row by row."""
        table = copy.copy(self)
        table.frame, table.problems = self.frame.copy(), []
        for name, values in columns.items():
            table.frame[self.resolved(name)] = values
        return table

    def finish(self) -> None:
        """Raise whatever has been found so far."""
        found = list(self.problems)
        self.problems.clear()
        raise_problems(found)

    def rows(self, mask: np.ndarray) -> str:
        """Some rows, in the user's own labels."""
        positions = np.flatnonzero(mask)

        def label(row: int) -> str:
            keys = ", ".join(f"{key}={self[key].iloc[row]}" for key in self.keys if key in self)
            return f"{self.index[row]}" + (f" ({keys})" if keys else "")

        shown = ", ".join(label(row) for row in positions[:4])
        more = f" and {len(positions) - 4} more" if len(positions) > 4 else ""
        return f"row{'s' * (len(positions) > 1)} {shown}{more}"

    def has(self, column: Any) -> bool:
        """Whether the column exists; if not, that is recorded as a problem."""
        if column not in self:
            advice = suggestion(column, self.frame.columns)
            self.problems.append(f"{self.name} has no column {column!r}. {advice}")
        elif (reason := self.withheld.get(self.resolved(column))) is not None:
            self.problems.append(reason)
        return column in self

    def flag(self, mask: np.ndarray, what: str, remedy: str) -> None:
        if mask.any():
            self.problems.append(f"{what} in {self.rows(mask)} of {self.name}. {remedy}")

    def is_numeric(self, column: Any) -> bool:
        series = self[column]
        if isinstance(series.dtype, pd.CategoricalDtype):
            return False
        if series.dtype == object:
            return all(map(_is_real, series.dropna().unique()))
        return series.dtype.kind in "fiub"

    def numbers(self, column: Any, needed: np.ndarray | bool = True) -> np.ndarray:
        """The column as floats. It must be finite wherever it is `needed`."""
        if not self.has(column):
            return np.ones(len(self))
        series = self[column]
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
            values = np.asarray(series.array, float)
        elif series.dtype.kind in "fiub" or all(map(_is_real, series.dropna().unique())):
            values = series.astype(object).to_numpy(dtype=float, na_value=np.nan)
        else:
            self._report_text(column)
            return np.ones(len(self))
        if not (bad := ~np.isfinite(values) & needed).any():
            return values
        self.flag(bad, f"Column {column!r} is NaN or infinite", "Fill or drop those rows.")
        return np.where(bad, 1.0, values)

    def _report_text(self, column: Any) -> None:
        texts = [v for v in self[column].dropna().unique() if not _is_real(v)]
        odd = [text for text in texts if np.isnan(pd.to_numeric(str(text), errors="coerce"))]
        self.problems.append(
            f"Column {column!r} of {self.name} should hold numbers, but holds text or other "
            f"values such as {(odd or texts)[0]!r}. Convert it (see "
            f"pd.to_numeric, or decimal= in pd.read_csv); in a formula, C({column}) makes dummies."
        )

    def refuse_numbers_as_text(self, column: Any) -> None:
        values = self[column].dropna().unique()[:1000]
        numeric = sum(bool(_NUMBER_AS_TEXT.fullmatch(str(value))) for value in values)
        if 2 * numeric >= len(values) > 0:
            self._report_text(column)

    def labels(self, column: Any, blanks: bool = False) -> Labels:
        """The column as identifiers, numbered in sorted order, whatever the order of the rows."""
        if not self.has(column):
            return Labels(np.zeros(len(self), int), pd.Index([0]))
        series = self[column]
        codes, found = pd.factorize(series)
        ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered
        names = pd.Index(np.asarray(found) if isinstance(found, pd.CategoricalIndex) else found)
        blank = np.zeros(len(names), bool)
        if names.dtype == object or pd.api.types.is_string_dtype(names):
            blank = np.array([isinstance(name, str) and not name.strip() for name in names], bool)
            self._check_spelling(column, names[~blank])
        try:
            order = np.flatnonzero(~blank)[(found if ordered else names)[~blank].argsort()]
        except TypeError:  # of mixed kinds, which has been reported
            order = np.flatnonzero(~blank)
        rank = np.full(len(names) + 1, -1)
        rank[order] = np.arange(len(order))
        codes = rank[codes]
        if not blanks:
            self.flag(codes < 0, f"Column {column!r} is blank or NaN", "Fill or drop those rows.")
        return Labels(codes, names[order])

    def _check_spelling(self, column: Any, names: pd.Index) -> None:
        spellings: dict[str, list[Any]] = {}
        for name in names:
            spellings.setdefault(plain_spelling(name), []).append(name)
        clashes = [" and ".join(map(ascii, own)) for own in spellings.values() if len(own) > 1]
        kinds = {isinstance(name, str): name for name in names}
        if clashes:
            self.problems.append(
                f"Column {column!r} of {self.name} has ids that differ only in type, case or "
                f"spaces, or in how an accent is encoded: {listing(clashes)}. Spell each id one "
                "way, or rename those that differ."
            )
        elif len(kinds) > 1:
            self.problems.append(
                f"Column {column!r} of {self.name} mixes text and other ids, such as "
                f"{kinds[True]!r} and {kinds[False]!r}. Convert it to one type with .astype(str)."
            )


def joint_codes(*codes: np.ndarray) -> np.ndarray:
    """One code, in sorted order, for each distinct combination of nonnegative codes."""
    joint = np.zeros(len(codes[0]), np.int64)
    for part in codes:
        joint = joint * (part.max(initial=0) + 1) + part
        if joint.max(initial=0) < 4 * len(joint):
            joint = (np.cumsum(np.bincount(joint) > 0) - 1)[joint]
        else:
            joint = np.unique(joint, return_inverse=True)[1]
    return joint


def first_rows(codes: np.ndarray) -> np.ndarray:
    """For each code from 0 up, the first row that has it."""
    first = np.zeros(codes.max(initial=-1) + 1, int)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def repeats(codes: np.ndarray) -> np.ndarray:
    """The rows whose code some other row has too."""
    return np.bincount(codes)[codes] > 1

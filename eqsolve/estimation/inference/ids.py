"""Columns of ids and of text, as a user's `statistic` gets them.

They are NumPy arrays, but for two things that NumPy gets wrong without a word: a comparison with a
text that the column never holds, and whole numbers that overflow.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.runtime.errors import InputError, listing, suggestion

_GROWING = (np.multiply, np.power, np.square)
_LARGEST_EXACT = 2.0**53
_DATES = ("datetime", "datetime64")  # as pandas names the kind of an index


class Levels(NamedTuple):
    """The values that a column may hold."""

    column: Any
    names: pd.Index
    ranked: pd.Index | None = None  # from the lowest, if they are ordered categories

    def check(self, values: Any, known: pd.Index) -> None:
        if unknown := [own for own in values if own not in known]:
            texts = [own for own in known if isinstance(own, str)]
            raise InputError(
                f"The statistic compares column {self.column!r} with {unknown[0]!r}, which is not "
                f"among its values: {listing(map(repr, known))}. "
                + (suggestion(unknown[0], texts) if texts else "Compare it with a number.")
            )


def ranks_of(column: pd.Series) -> pd.Index | None:
    return column.cat.categories if getattr(column.dtype, "ordered", False) else None


def _holds_numbers(values: Any) -> bool:
    return (values if hasattr(values, "dtype") else np.asarray(values)).dtype.kind in "biuf"


class Ids(np.ndarray):
    """An array of ids. It has `levels` unless it is the result of arithmetic."""

    levels: Levels | None = None

    @classmethod
    def of(cls, values: np.ndarray, levels: Levels) -> "Ids":
        ids = values.view(cls)
        ids.levels = levels
        return ids

    def __array_finalize__(self, source: Any) -> None:
        self.levels = getattr(source, "levels", None)

    @property
    def codes(self) -> np.ndarray:
        """Each value's position among the levels. In a system, that is what `build` gets."""
        assert self.levels is not None
        return self.levels.names.get_indexer(np.asarray(self).ravel()).reshape(self.shape)

    def _compared(self, compare: Callable[..., Any], other: Any, by_order: bool = False) -> Any:
        own, is_column, other = np.asarray(self), isinstance(other, Ids), _plain(other)
        if (levels := self.levels) is None:
            return compare(own, other)
        if _holds_numbers(other):
            if np.size(other) and levels.names.inferred_type in ("string", *_DATES):
                raise InputError(
                    f"The statistic compares column {levels.column!r} with a number, but its "
                    f"values are {listing(map(repr, levels.names))}. Compare it with one of those."
                )
            return compare(own, other)
        if levels.names.inferred_type in _DATES and not is_column:
            dates = pd.to_datetime(np.ravel(other)).to_numpy(object)
            return compare(own, dates.reshape(np.shape(other)))
        if by_order and (ranked := levels.ranked) is not None:
            sides = [np.asarray(side, object) for side in (own, other)]
            levels.check(pd.unique(np.append(*sides)), ranked)
            return compare(*(ranked.get_indexer(s.ravel()).reshape(s.shape) for s in sides))
        # Another column may well hold other values, so only what was written out is checked.
        is_written = isinstance(other, str | list | tuple) or compare is np.isin
        if is_written and not (by_order or is_column):
            texts = [text for text in np.asarray(other, object).flat if isinstance(text, str)]
            levels.check(texts, levels.names)
        return compare(own, other)

    def __eq__(self, other: Any) -> Any:
        return self._compared(operator.eq, other)

    def __ne__(self, other: Any) -> Any:
        return self._compared(operator.ne, other)

    def __lt__(self, other: Any) -> Any:
        return self._compared(operator.lt, other, by_order=True)

    def __le__(self, other: Any) -> Any:
        return self._compared(operator.le, other, by_order=True)

    def __gt__(self, other: Any) -> Any:
        return self._compared(operator.gt, other, by_order=True)

    def __ge__(self, other: Any) -> Any:
        return self._compared(operator.ge, other, by_order=True)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.isin and args[0] is self and len(args) == 2:
            wanted = list(args[1]) if isinstance(args[1], set | frozenset) else args[1]
            return self._compared(np.isin, wanted) ^ kwargs.get("invert", False)
        return super().__array_function__(function, types, args, kwargs)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        """Whole numbers become floats where a product or a power would not be exact."""
        plain = [_plain(own) for own in inputs]
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        elif ufunc in _GROWING and method == "__call__" and self.dtype.kind in "iu":
            floats = ufunc(*(np.asarray(own, float) for own in plain), **options)
            is_reciprocal = ufunc is np.power and np.any(np.less(plain[1], 0))
            if is_reciprocal or np.any(np.abs(floats) > _LARGEST_EXACT):
                return floats
        found = getattr(ufunc, method)(*plain, **options)
        return found.view(Ids) if type(found) is np.ndarray and found.dtype.kind == "i" else found


def _plain(values: Any) -> Any:
    return np.asarray(values) if isinstance(values, Ids) else values


def for_statistic(name: Any, column: pd.Series) -> np.ndarray:
    """A column of a result, as an array."""
    values = column.to_numpy(object if column.dtype.kind == "M" else None)
    if values.dtype.kind not in "iuO":
        return values
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    names = column.cat.categories if is_categorical else pd.unique(values)
    levels = Levels(name, pd.Index(names, dtype=object, tupleize_cols=False), ranks_of(column))
    return Ids.of(values if values.dtype == object else values.astype(int), levels)

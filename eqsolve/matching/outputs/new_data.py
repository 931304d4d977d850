"""The new inputs of a prediction, joined to the fitted data by the ids of markets and types.

No index and no order of rows plays any part, except in an array of margins, which has no ids.
"""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.estimation.family import checked
from eqsolve.matching.data import MatchingData
from eqsolve.matching.design import LinearSpecification, Specification
from eqsolve.matching.inputs.matches import Matches, Side
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.table import joint_codes


def read_new_data(fitted: Matches, new_data: Any) -> Matches:
    """A frame or a `MatchingData`, read so that the fitted model means the same on it."""
    data = checked(new_data) if isinstance(new_data, MatchingData) else fitted.reread(new_data)
    old, new = fitted.roles, data.roles
    if (data.singles, data.by_couple) != (fitted.singles, fitted.by_couple):
        raise InputError("new_data must be of the same kind as the fitted data, singles or not.")
    if set(new.x) & set(old.y) or set(new.y) & set(old.x):
        raise InputError(
            f"new_data has {listing(new.x)} for x and {listing(new.y)} for y, but the fit has "
            f"{listing(old.x)} for x and {listing(old.y)} for y. Keep each on its side."
        )
    if new.shocks not in (old.shocks, "type"):
        raise InputError(f"The fit has shocks={old.shocks!r}. Leave shocks= out of new_data.")
    data = _in_fitted_order(fitted, data)
    _warn_of_respelled_ids(fitted, data)
    counts = data.population
    if data.by_couple and old.count is not None and new.count == old.count:
        # A weight stands for the same mass as in the fit, whichever other couples are listed.
        counts = data.table.numbers(new.count) / fitted.table.numbers(old.count).mean()
    # The kind of shocks, and the transfer whose level was estimated, belong to the model.
    roles = new._replace(shocks=old.shocks, transfer_is=old.transfer_is)
    return dataclasses.replace(data, roles=roles, counts=counts, inflation=None)


def _in_fitted_order(fitted: Matches, data: Matches) -> Matches:
    """Types keep their fitted order, even if only one table has them as ordered categories.

    A `Pin`, and any array in the model with an entry for each type, depend on that order.
    """
    reordered = {}
    for name in {*fitted.roles.x, *fitted.roles.y} & {*data.roles.x, *data.roles.y}:
        if not any(getattr(own.table[name].dtype, "ordered", False) for own in (fitted, data)):
            continue
        old, new = (own.table.labels(name, blanks=True).names for own in (fitted, data))
        positions = old.get_indexer(new)
        if np.any(np.diff(positions[positions >= 0]) < 0):
            order = old.append(new[positions < 0])
            codes = order.get_indexer(data.table[name].astype(object))
            reordered[name] = pd.Categorical.from_codes(codes, order, ordered=True)
    if not reordered:
        return data
    frame = data.table.frame.copy()
    for name, column in reordered.items():
        frame[name] = column
    return data.reread(frame.set_axis(data.table.index))


def _warn_of_respelled_ids(fitted: Matches, data: Matches) -> None:
    def spelling(value: Any) -> str:
        return str(value).strip().casefold().removesuffix(".0")

    ids = {
        "markets": (fitted.markets.names, data.markets.names),
        "x types": (fitted.x.labels, data.x.labels),
        "y types": (fitted.y.labels, data.y.labels),
    }
    for what, (old, new) in ids.items():
        known, given = set(old.unique()), set(new.unique())
        missing = {spelling(value): value for value in known - given}
        pairs = [
            f"{value!r} for {missing[spelling(value)]!r}"
            for value in given - known
            if spelling(value) in missing
        ]
        if pairs:
            warn(
                f"new_data spells some {what} differently from the fitted data, such as "
                f"{min(pairs)}, so they are taken for new ones. If they are the same, spell them "
                "the same way and with the same type."
            )


def _codes(old: pd.Series, new: pd.Series) -> np.ndarray:
    """For the old values and then the new, a code that equal values share. A blank has 0."""
    codes, known = pd.factorize(old)
    own, given = pd.factorize(new)
    numbers: dict[Any, int] = {"": 0}

    def numbered(values: Any) -> np.ndarray:
        plain = ("" if isinstance(value, str) and not value.strip() else value for value in values)
        return np.array([*(numbers.setdefault(value, len(numbers)) for value in plain), 0])

    return np.append(numbered(known)[codes], numbered(given)[own])


def same_rows(old: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    """For each row of ids in `new`, the position of the row of `old` that equals it, or -1."""
    keys = joint_codes(*(_codes(old.iloc[:, k], new.iloc[:, k]) for k in range(old.shape[1])))
    rows = np.full(keys.max() + 1, -1)
    rows[keys[: len(old)]] = np.arange(len(old))
    return rows[keys[len(old) :]]


def same_counts(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Which counts are equal, but for rounding such as that of a CSV file."""
    return np.isclose(old, new, rtol=1e-12, atol=0)


def are_the_sample(fitted: np.ndarray, new: np.ndarray, market: np.ndarray) -> np.ndarray:
    """Which counts are the fitted ones, though perhaps stored in fewer digits or as integers.

    `fitted` is NaN for a new cell.
    """

    def total(by_cell: np.ndarray) -> np.ndarray:
        return np.bincount(market, np.nan_to_num(by_cell))[market]

    is_kept = np.isclose(fitted, new, rtol=1e-3, atol=0) | ((new == fitted.round()) & (new >= 10))
    scaled = fitted * total(new * np.isfinite(fitted)) / np.maximum(total(fitted), 1e-300)
    is_near = np.abs(new - scaled) <= 1e-3 * scaled + 0.75 * ((new % 1 == 0) & (new >= 3))
    is_scaled = (total(1.0 * ~(is_near | is_kept)) == 0) & (total(1.0 * is_near * (new > 0)) > 3)
    if (is_scaled & (2 * total(new * ~is_kept) > total(new))).any():
        warn(
            "The counts in new_data are the fitted ones, rescaled. Counts that differ from the "
            "fitted ones are taken as known, so the intervals leave out the sampling error of "
            "those margins. To count it, keep the fitted counts and rescale the result. If the "
            'margins are known, pass margins="known".'
        )
    # Zeros survive when all the counts of a market are replaced, but are no sample.
    return is_kept & (total(is_kept * new) > 0)


def same_types(fitted: Matches, data: Matches, side: str) -> np.ndarray:
    """For each fitted type of side "x" or "y", its position among the types of `data`, or -1."""

    def ids(own: Matches) -> pd.DataFrame:
        types: Side = getattr(own, side)
        return pd.DataFrame({"market": own.markets.names[types.types.market], "type": types.labels})

    return same_rows(ids(data), ids(fitted))


def changed_terms(fitted: Specification, new: Specification) -> list[str]:
    """For a linear model of cells with no singles, the terms that have any new values."""
    assert isinstance(fitted, LinearSpecification) and isinstance(new, LinearSpecification)
    old, given = (own.data.table.frame[own.data.table.keys] for own in (fitted, new))
    if old.shape[1] != given.shape[1] or (rows := same_rows(old, given)).min() < 0:
        return fitted.parameters.labels
    terms: Any = fitted.terms, new.terms
    return [
        f"{field}:{name}"
        for field, own in terms[0].items()
        for name, before, after in zip(own.names, own.columns, terms[1][field].columns)
        if not np.allclose(before[rows], after, rtol=1e-12, atol=0)
    ]


def warn_of_unread_changes(fitted: Matches, data: Matches, read: set[Any]) -> None:
    """Warn if the new cells differ from the fitted ones only in columns that nothing reads."""
    old, new = fitted.table, data.table
    if data.by_couple or data.grid is not None or old.keys != new.keys:
        return
    rows = same_rows(old.frame[old.keys], new.frame[new.keys])
    if rows.min() < 0 or not same_counts(fitted.population[rows], data.counts).all():
        return

    def differs(name: Any) -> bool:
        # Singles, and the cells that absent="zero" adds, may have blanks in only one table.
        filled = old[name].notna().to_numpy()[rows] & new[name].notna().to_numpy()
        before, after = old[name].iloc[rows[filled]], new[name][filled]
        if before.dtype.kind in "fiub" and after.dtype.kind in "fiub":
            return not np.allclose(before.to_numpy(float), after.to_numpy(float), 1e-12, 0)
        try:
            return not np.array_equal(*_codes(before, after).reshape(2, -1))
        except TypeError:  # a column of lists, say
            return False

    used = {old.resolved(name) for name in read if name is not None}
    if any(name not in new or differs(name) for name in used):
        return
    others = [name for name in new.frame.columns if name in old and name not in used]
    if changed := [name for name in others if differs(name)]:
        warn(
            f"new_data changes only {listing(map(repr, changed))}, which the model does not read, "
            "so the predictions are those of the fitted data. Recompute any column that is "
            f"derived from it; the model reads {listing(sorted(map(repr, used))) or 'none'}."
        )


def margins_of(data: Matches, side: str, given: Any) -> np.ndarray:
    """The mass of each type of side "x" or "y": the total of its counts, unless it is `given`."""
    types: Side = getattr(data, side)
    argument, present = "n" if side == "x" else "m", types.of_row >= 0
    masses = np.bincount(types.of_row[present], data.population[present], len(types.row))
    if given is None:
        return masses
    if isinstance(given, pd.DataFrame) or not hasattr(given, "items"):
        if np.shape(given) != masses.shape or len(data.markets.names) > 1:
            raise InputError(f"{argument} must give masses by type, as a dict or a Series.")
        return _masses(given, argument)
    if isinstance(given, pd.Series):
        given = _by_named_levels(given, data, side, argument)
    listed = [key for key, _ in given.items()]
    keys = list(map(_flat, listed))
    if repeated := [listed[keys.index(key)] for key, count in Counter(keys).items() if count > 1]:
        raise InputError(
            f"{argument} has several masses for {listing(repeated)}. Give "
            "each type one; with several markets, index by (market, type)."
        )
    new, used = dict(zip(keys, _masses([value for _, value in given.items()], argument))), set()
    for index, ids in enumerate(zip(data.markets.names[types.types.market], types.labels)):
        for key in (_flat(ids[1]), _flat(ids)):  # a mass for one market outranks one for all
            if key in new:
                masses[index] = new[key]
                used.add(key)
    if unknown := [own for own, key in zip(listed, keys) if key not in used]:
        raise InputError(
            f"{argument} names types that the data lack: {listing(map(repr, unknown))}. Index it "
            "by type, or by (market, type); a new type needs rows in new_data."
        )
    return masses


def given_types(data: Matches, side: str, given: Any) -> np.ndarray:
    """A mask of the types of side "x" or "y" whose masses are `given`."""
    if given is None:
        return np.zeros(len(getattr(data, side).row), bool)
    blank = dataclasses.replace(data, counts=np.full(len(data.counts), np.nan))
    return np.isfinite(margins_of(blank, side, given))


def _flat(key: Any) -> tuple[Any, ...]:
    """A market or a type of several columns is a tuple, which a key may nest or spell out."""
    return sum(map(_flat, key), ()) if isinstance(key, tuple) else (key,)


def _by_named_levels(given: pd.Series, data: Matches, side: str, argument: str) -> pd.Series:
    """With the index's levels in the order of the data's columns, where their names say so."""
    roles, names = data.roles, list(given.index.names)
    types = getattr(roles, side)
    for wanted in (types, [*roles.market, *types]):
        if len(names) == len(wanted) and set(names) == set(wanted):
            return given.reorder_levels(wanted) if len(names) > 1 else given
    # Masses of the other side's types are accepted, to give both sides the same margins.
    misplaced = [
        name for k, name in enumerate(names[::-1]) if name in roles.market and k < len(types)
    ]
    if misplaced:
        raise InputError(
            f"{argument} is indexed by {listing(names)}, but it must be indexed by "
            f"{listing(types)} or by {listing([*roles.market, *types])}."
        )
    return given


def _masses(values: Any, argument: str) -> np.ndarray:
    try:
        masses = np.asarray(values, float)
    except (TypeError, ValueError):
        masses = np.array([np.nan])
    if masses.ndim != 1 or not np.all(np.isfinite(masses) & (masses >= 0)):
        raise InputError(
            f"Each mass in {argument} must be one finite number, zero or more. Leave out the types "
            "that are to keep theirs."
        )
    return masses

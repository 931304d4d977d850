"""Costs, qualities and masks that a user gives for new products, one value for each row.

NaN stands for "keep what the fit implies". Frames are joined by their ids. A Series has only index
labels, which may be the fitted table's or the new one's, so its values are asked which they are.
"""

from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.pairing import KEYS, Pairing, are_equal, rows_by_ids
from eqsolve.demand.inputs.products import RESERVED
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError, warn
from eqsolve.tables.layout import gather
from eqsolve.tables.table import Table

_PASS_IDS = (
    "Pass a frame with market_ids, product_ids and costs, or an array in the order of the new rows."
)
_A_MASK = (
    'Give True or False for each row, as products["firm_ids"] == 1 does, or the name of such a '
    "column. A held row keeps the price that is in its column prices."
)


def changes_in(
    pairing: Pairing, name: Any, estimates: np.ndarray, of_origin: np.ndarray | None = None
) -> np.ndarray:
    """What a column of the new table says anew of the fitted products, with NaN elsewhere.

    `estimates` are the fit's own values, by fitted row. A value says nothing new if it is the
    estimate, or if it was in the fitted table already, as `xi` and `costs` are after `simulate`.
    In a bootstrap replicate, nor does it if it is among `of_origin`, the values of the fit itself.
    """
    table, is_changed = pairing.new, pairing.changed(name)
    if not is_changed.any():
        return np.full(len(table), np.nan)
    values = table.numbers(name, False)
    table.flag(np.isinf(values), f"Column {name!r} is infinite", "Give a number, or NaN.")
    table.finish()
    references = [estimates] if of_origin is None else [estimates, of_origin]
    if any(_follows_other_rows(pairing, values, own) for own in references):
        warn(
            f"Column {name!r} of the new products is not used for the fitted ones, since it holds "
            "other products' values. That happens when a result of the fit is assigned to a table "
            "that was renumbered. Assign it before sorting, filtering or resetting the index."
        )
        return np.full(len(table), np.nan)
    rounding = 1e-6 if getattr(table[name].dtype, "itemsize", 8) < 8 else 1e-9
    differs = np.ones(len(table), bool)
    for reference in references:
        own = gather(reference, pairing.rows, np.nan)
        differs &= np.abs(values - own) > rounding * np.abs(np.nan_to_num(reference)).mean()
        differs &= ~np.isclose(values, own, rounding, 0)
    if (is_changed & differs).any() and (is_stale := differs & ~is_changed).any():
        warn(
            f"Column {name!r} was in the fitted table, with other values than the fit's own. It "
            f"is used where it has changed, but not in {table.rows(is_stale)}. To use only the "
            "changed values, put NaN in the other rows, or start from the fit's own values."
        )
    return np.where(is_changed & differs, values, np.nan)


def given_costs(given: Any, pairing: Pairing, implied: np.ndarray) -> np.ndarray:
    """From a frame, a Series, an array or a column's name. `implied` is by fitted row."""
    table = pairing.new
    if isinstance(given, pd.Series) and "product_ids" in given.index.names:
        given = given.to_frame("costs")
    if hasattr(given, "columns") and not isinstance(given, pd.Series):
        costs = Table(given, "costs", f"{RESERVED}|costs")
        if "costs" in costs or costs.frame.shape[1] > 1:
            return _from_frame(costs, pairing, implied)
        given = costs.frame.iloc[:, 0].set_axis(costs.index)
    if isinstance(given, pd.Series):
        return gather(_numbers(given), _by_labels(given, pairing, implied), np.nan)
    values = table.numbers(given, False) if isinstance(given, str) else _numbers(given)
    table.finish()
    if len(values) != len(table):
        raise InputError(f"costs has {values.size:,} values for {len(table):,} rows of products.")
    if _follows_other_rows(pairing, values, implied):
        warn(
            "The costs are used in the order of the new rows, but they seem to be in the order of "
            f"the fitted ones, which differs. {_PASS_IDS}"
        )
    else:
        _warn_of_others_costs(values, pairing, implied)
    return values


def given_mask(given: Any, pairing: Pairing) -> np.ndarray:
    """The rows that `hold=` names, from a column's name, a Series, an array or one truth value."""
    table = pairing.new
    if isinstance(given, str):
        values = table.numbers(given, False)
        table.finish()
    elif isinstance(given, pd.Series):
        labels = {*table.index, *pairing.fitted.index}
        if "product_ids" not in given.index.names and not labels.issuperset(given.index):
            raise InputError(
                "hold has index labels that neither the new products nor the fitted ones have, as "
                "if it were made from another table, such as the choices. Put it in a column of "
                "the new table and pass that name, or pass an array with a value for each product."
            )
        values = gather(_truths(given), _entries_of_mask(given, pairing), np.nan)
    elif isinstance(given, bool | np.bool_):
        values = np.full(len(table), float(given))
    elif len(values := _truths(given)) != len(table):
        raise InputError(
            f"hold has {values.size:,} values for {len(table):,} rows of products. {_A_MASK}"
        )
    table.flag(np.isnan(values), "hold has no value", "Give True or False for every row.")
    table.flag(~np.isin(np.nan_to_num(values), (0, 1)), "hold is neither true nor false", _A_MASK)
    table.finish()
    return values == 1


def _truths(given: Any) -> np.ndarray:
    """As numbers, with NaN for a blank."""
    is_a_list = not hasattr(given, "columns") and np.ndim(given) == 1
    values = Table(pd.DataFrame({"hold": np.asarray(given)}), "hold") if is_a_list else None
    if values is None or not values.is_numeric("hold"):
        raise InputError(f"hold must be a mask of the new products' rows. {_A_MASK}")
    return values.numbers("hold", False)


def _entries_of_mask(given: pd.Series, pairing: Pairing) -> np.ndarray:
    """For each new row, its entry in the Series, or -1.

    As with costs, the labels are read as the new table's, unless they plainly are the fitted one's.
    """
    new, values = pairing.new, _truths(given)
    if "product_ids" in given.index.names and "product_ids" in new:
        ids = Table(given.index.to_frame(index=False), "hold", RESERVED)
        ids.keys = [key for key in KEYS if key in ids]
        return rows_by_ids(ids, new, ids.keys)
    of_new, of_fitted, via_fit = _readings(given, pairing)
    as_new, as_fitted = (gather(values, own, np.nan) for own in (of_new, via_fit))
    if np.array_equal(as_new, as_fitted, equal_nan=True):
        return of_new
    if of_new.min() < 0:
        return via_fit if (via_fit >= 0).sum() > (of_new >= 0).sum() else of_new
    if via_fit.min() < 0 and not given.index.equals(pairing.fitted.index):
        return of_new
    for_new = _is_a_test_of(as_new, new, given.name)
    for_fitted = _is_a_test_of(gather(values, of_fitted, np.nan), pairing.fitted, given.name)
    if for_new == for_fitted:
        warn(
            "The labels of hold are taken to be those of the new products' index. They could also "
            "be those of the fitted table's, where they belong to other products. Pass an array in "
            "the order of the new rows, or the name of one of their columns."
        )
    return via_fit if for_fitted and not for_new else of_new


def _is_a_test_of(mask: np.ndarray, table: Table, name: Any) -> bool:
    """Whether a mask is plainly made from the column that it is named after.

    It must be the same wherever the column is, as `table[name].isin(...)` is. That proves nothing
    if the values never repeat, and the mask must then pick one range of them, or all but one.
    """
    if name is None or name not in table.frame.columns:
        return False
    by_value = pd.Series(mask).groupby(table[name].to_numpy())
    if (by_value.nunique() > 1).any():
        return False
    switches = np.count_nonzero(np.diff(by_value.first().dropna()))
    return bool(2 * by_value.ngroups <= len(mask) or switches <= 2)


def _numbers(given: Any) -> np.ndarray:
    if isinstance(given, pd.Series) and given.dtype.kind in "fiu":
        return given.to_numpy(float, na_value=np.nan)
    return np.asarray(as_array(given, "costs"), float).ravel()


def _from_frame(costs: Table, pairing: Pairing, implied: np.ndarray) -> np.ndarray:
    values, new = costs.numbers("costs", False), pairing.new
    costs.finish()
    keys = costs.keys = [key for key in KEYS if key in costs]
    is_keyed = "product_ids" in keys and "product_ids" in new
    if is_keyed and (len(keys) == 2 or costs["product_ids"].is_unique):
        rows = rows_by_ids(costs, new, keys)
        if (rows >= 0).any():
            _warn_of_strangers(costs, pairing, rows)
            return gather(values, rows, np.nan)
        if not costs.index.equals(new.index):
            raise InputError(f"costs has none of the new products' ids. {_PASS_IDS}")
        warn(f"costs has none of the new products' ids, so it is read row by row. {_PASS_IDS}")
        return values
    rows = _by_labels(pd.Series(values, costs.index), pairing, implied)
    for key in (key for key in keys if key in new):
        fault = f"The row of costs that has the same index label has other {key}"
        differs = (rows >= 0) & (pairing.rows >= 0) & ~are_equal(costs[key].iloc[rows], new[key])
        new.flag(differs, fault, _PASS_IDS)
    new.finish()
    return gather(values, rows, np.nan)


def _warn_of_strangers(costs: Table, pairing: Pairing, used: np.ndarray) -> None:
    """Rows of `costs` for products that neither table has, in the new markets, may be misspelt."""
    is_known = np.isin(np.arange(len(costs)), used)
    if "product_ids" in pairing.fitted:
        fitted = rows_by_ids(costs, pairing.fitted, costs.keys)
        is_known[fitted[fitted >= 0]] = True
    if "market_ids" in costs:
        is_known |= ~costs["market_ids"].isin(pairing.new["market_ids"]).to_numpy()
    if not is_known.all():
        warn(
            f"The costs in {costs.rows(~is_known)} are not used, since neither the new products "
            "nor the fitted ones have those ids. Correct the ids, or drop the rows."
        )


def _warn_of_others_costs(values: np.ndarray, pairing: Pairing, implied: np.ndarray) -> None:
    """Some products may be given another's cost, but if most are, the rows have been mixed up."""
    is_fitted = pairing.rows >= 0
    is_changed = is_fitted & ~np.isclose(values, implied[pairing.rows], 1e-9, 0)
    if len(np.intersect1d(values[is_changed], implied)) > max(is_fitted.sum() / 2, 1):
        warn(
            "Most products are given the implied cost of another, as happens when fit.costs() is "
            f"sorted or filtered and then renumbered. {_PASS_IDS}"
        )


def _by_labels(given: pd.Series, pairing: Pairing, implied: np.ndarray) -> np.ndarray:
    """For each new row, its entry in the Series, or -1."""
    entries = _meant_entries(given, pairing, implied)
    _warn_of_others_costs(gather(_numbers(given), entries, np.nan), pairing, implied)
    return entries


def _readings(given: pd.Series, pairing: Pairing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries of the Series, or -1: by new row and by fitted row, each under its own index label.

    The third is by new row, under the label that its product had in the fitted table. A product
    that was not in the fit has only its new label.
    """
    rows = pairing.rows
    of_new, of_fitted = (_entries(given.index, own.index) for own in (pairing.new, pairing.fitted))
    via_fit = np.where(rows >= 0, of_fitted[rows], np.where(np.isin(of_new, of_fitted), -1, of_new))
    return of_new, of_fitted, via_fit


def _meant_entries(given: pd.Series, pairing: Pairing, implied: np.ndarray) -> np.ndarray:
    """The labels are read as the new table's, unless they plainly are the fitted one's."""
    values, rows, new = _numbers(given), pairing.rows, pairing.new
    of_new, of_fitted, via_fit = _readings(given, pairing)
    as_new, as_fitted = (gather(values, own, np.nan) for own in (of_new, via_fit))
    is_for_each_row = given.index.equals(new.index)
    if max(of_new.max(), via_fit.max()) < 0:
        raise InputError(f"costs cannot be aligned with the new products' index. {_PASS_IDS}")
    if np.array_equal(as_new, as_fitted, equal_nan=True):
        return of_new
    if of_new.max() < 0:
        return via_fit
    for_new = _derived(as_new, gather(implied, rows, np.nan))
    for_fitted = _derived(gather(values, of_fitted, np.nan), implied)
    half = np.isfinite(values).sum() / 2
    if for_fitted > max(for_new, half):
        if via_fit.max() < 0 or (is_for_each_row and (via_fit[rows >= 0] < 0).any()):
            raise InputError(
                "costs has the new products' index, but holds the costs of the products that had "
                f"those labels in the fitted table. {_PASS_IDS}"
            )
        return via_fit
    is_plainly_new = (
        for_new > max(for_fitted, np.isfinite(as_new).sum() / 2)
        or via_fit.max() < 0
        or (is_for_each_row and via_fit.min() < 0)
        or (given.name in new.frame.columns and _is_column(as_new, new, given.name))
    )
    if not is_plainly_new:
        warn(
            "The labels of costs are taken to be those of the new products' index. They could also "
            f"be those of the fitted table's, where they belong to other products. {_PASS_IDS}"
        )
    return of_new


def _is_column(values: np.ndarray, table: Table, name: Any) -> bool:
    return table.is_numeric(name) and np.array_equal(
        values, table.numbers(name, False), equal_nan=True
    )


def _entries(labels: pd.Index, index: pd.Index) -> np.ndarray:
    """For each row of a table with this index, its position among the labels, or -1."""
    if labels.equals(index):
        return np.arange(len(index))
    if not (labels.is_unique and index.is_unique):
        return np.full(len(index), -1)
    return labels.to_flat_index().get_indexer(index.to_flat_index())


def _derived(values: np.ndarray, estimates: np.ndarray) -> int:
    """How many values are plainly made from the estimates beside them.

    Such a value equals its estimate, or has the same ratio to it, or the same difference from it,
    as another value has to another estimate. Estimates are not round, so this is no coincidence.
    """
    kept = np.isfinite(values) & np.isfinite(estimates) & (values != 0) & (estimates != 0)
    values, estimates = values[kept], estimates[kept]
    found = np.isclose(values, estimates, 1e-9, 0)
    for change in (values / estimates, values - estimates):
        order = np.argsort(change)
        changes, bases = change[order], estimates[order]
        alike = np.isclose(changes[1:], changes[:-1], 1e-11, 0)
        group = np.append(0, np.cumsum(~alike))[: len(order)]
        varied = alike & ~np.isclose(bases[1:], bases[:-1], 1e-6, 0)
        found[order] |= np.isin(group, group[1:][varied])
    return int(found.sum())


def _follows_other_rows(pairing: Pairing, values: np.ndarray, estimates: np.ndarray) -> bool:
    """Whether the values are made from the estimates of the rows' namesakes in the fitted table.

    A namesake has the same index label or, in a table of the same length, the same position.
    """
    rows, fitted, new = pairing.rows, pairing.fitted, pairing.new
    readings = [_entries(fitted.index, new.index)]
    readings += [np.arange(len(new))] * (len(new) == len(fitted))
    values = np.where(rows >= 0, values, np.nan)

    def support(reading: np.ndarray) -> int:
        return _derived(values, gather(estimates, reading, np.nan))

    return any(
        support(own) > max(support(rows), np.isfinite(values).sum() / 2)
        for own in readings
        if not np.array_equal(own, rows)
    )

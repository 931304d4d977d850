"""Arrays of matches as a long table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.labels import Alignment
from eqsolve.runtime.policy import can_copy

_AXES = ("x types", "y types")


def table_from_arrays(
    counts: Any, columns: Mapping[str, Any], allowed: Any, singles: Any
) -> pd.DataFrame:
    if taken := sorted({"market", "x", "y", "count"} & set(columns)):
        raise InputError(f"The column names {taken} are taken. Choose others.")
    if isinstance(counts, list | tuple) and _differ(counts):
        return _ragged(counts, columns, allowed, singles)
    aligned = Alignment()
    counts = np.asarray(as_array(_each_aligned(aligned, counts, "counts"), "counts"))
    columns = {name: _each_aligned(aligned, value, name) for name, value in columns.items()}
    allowed = _each_aligned(aligned, allowed, "allowed")
    if counts.ndim not in (2, 3):
        raise InputError(f"counts must be X × Y or markets × X × Y, not of shape {counts.shape}.")
    counts = counts.reshape(-1, *counts.shape[-2:])
    table = {
        name: np.broadcast_to(numbers, counts.shape).ravel()
        for name, numbers in zip(("market", "x", "y"), _numbers(counts.shape))
    }
    table |= {"count": counts.ravel()}
    table |= {name: _spread(name, value, counts.shape) for name, value in columns.items()}
    frame = pd.DataFrame(table, copy=False)
    if allowed is not None:
        possible = _spread("allowed", allowed, counts.shape) != 0
        if (seen := frame[~possible & (frame["count"] > 0)]).size:
            market, x, y = seen[["market", "x", "y"]].iloc[0]
            raise InputError(
                f"Cell ({x}, {y}) of market {market} is not allowed, but has matches. Allow it, or "
                "set its count to zero."
            )
        frame = frame[possible]
    if singles is None:
        return frame
    if not isinstance(singles, tuple | list) or len(singles) != 2:
        raise InputError("singles must be a pair, (single_x, single_y).")
    frames = [frame]
    for side, size, values in zip("xy", counts.shape[1:], singles):
        market, types = np.indices((len(counts), size)).reshape(2, -1)
        values = aligned(values, f"single_{side}", f"{side} types")
        count = _spread(f"single_{side}", values, (len(counts), size), least=1)
        frames.append(pd.DataFrame({"market": market, side: types, "count": count}))
    return pd.concat(frames, ignore_index=True).astype({"x": "Int64", "y": "Int64"})


def _numbers(shape: tuple[int, ...]) -> Any:
    return np.indices(shape, int if can_copy(math.prod(shape)) else np.int32, sparse=True)


def _differ(markets: Any) -> bool:
    """Whether the markets have different shapes, or different labels."""
    labels = {
        tuple(map(frozenset, market.axes)) for market in markets if isinstance(market, pd.DataFrame)
    }
    return len({np.shape(market) for market in markets}) > 1 or len(labels) > 1


def _each_aligned(aligned: Alignment, value: Any, name: str) -> Any:
    """One matrix, or a list of them by market."""
    if isinstance(value, list | tuple):
        return [aligned(market, name, *_AXES) for market in value]
    return aligned(value, name, *_AXES)


def _spread(name: str, value: Any, shape: tuple[int, ...], least: int = 2) -> np.ndarray:
    array = np.asarray(as_array(value, name))
    fits = all(size in (1, full) for size, full in zip(array.shape[::-1], shape[::-1]))
    if not fits or array.ndim > len(shape) or 0 < array.ndim < least:
        raise InputError(
            f"{name} has shape {array.shape}, which does not fit {shape}. Rows go with x and "
            "columns with y; write v[:, None] or v[None, :] for one value per type."
        )
    return np.broadcast_to(array, shape).ravel()


def _ragged(counts: Any, columns: Mapping[str, Any], allowed: Any, singles: Any) -> pd.DataFrame:
    listed = [*columns.values(), *([] if allowed is None else [allowed]), *(singles or ())]
    if any(not isinstance(value, list | tuple) or len(value) != len(counts) for value in listed):
        raise InputError("With markets of different sizes, give every array as a list by market.")
    frames = [
        table_from_arrays(
            matrix,
            {name: value[market] for name, value in columns.items()},
            None if allowed is None else allowed[market],
            None if singles is None else [side[market] for side in singles],
        ).assign(market=market)
        for market, matrix in enumerate(counts)
    ]
    return pd.concat(frames, ignore_index=True)

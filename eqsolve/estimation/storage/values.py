"""Values as JSON and plain arrays, so that reading them runs no code."""

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.dichotomy import Dichotomy
from eqsolve.core.solvers.jacobi import GaussSeidel, Jacobi
from eqsolve.core.solvers.newton import Newton
from eqsolve.estimation.options import GMM, MLE, MPEC, MinimumDistance, Nested
from eqsolve.runtime.errors import InputError

_KINDS = (GMM, MLE, MinimumDistance, Nested, MPEC, Auto, Newton, Jacobi, GaussSeidel, Dichotomy)
_SETTINGS = {kind.__name__: kind for kind in _KINDS}


def encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Whatever JSON lacks becomes `{tag: contents}`. Arrays are appended to `arrays`."""

    def each(items: Any) -> list[Any]:
        return [encoded(item, arrays) for item in items]

    if isinstance(value, pd.Index):
        labels = value.to_numpy() if _is_plain(value.dtype) else list(value)
        levels = value.nlevels if isinstance(value, pd.MultiIndex) else 0
        return {"index": each([labels, list(value.names), levels])}
    if isinstance(value, np.generic):
        return encoded(value.item(), arrays)
    if hasattr(value, "__array__"):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {"fields": dict(zip(value, each(value.values())))}
        return {"pairs": [each(pair) for pair in value.items()]}
    if isinstance(value, list | tuple):
        return each(value) if isinstance(value, list) else {"tuple": each(value)}
    if type(value) in _SETTINGS.values():
        fields = {own.name: getattr(value, own.name) for own in dataclasses.fields(value)}
        return {"settings": each([type(value).__name__, fields])}
    if isinstance(value, pd.Interval):
        return {"interval": each([value.left, value.right, value.closed])}
    return _label(value)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufMm"


def _label(value: Any) -> dict[str, Any]:
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, datetime.datetime):
        zone = value.tzinfo
        return {"time": [value.isoformat(), getattr(zone, "key", getattr(zone, "zone", None))]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"duration": pd.Timedelta(value).value}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    raise InputError(
        f"{value!r:.60}, a {type(value).__name__}, cannot be saved. Use numbers, text or dates."
    )


def _index(labels: Any, names: list[Any], levels: int) -> pd.Index:
    if levels:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _time(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "pairs": dict,
    "index": lambda parts: _index(*parts),
    "settings": lambda parts: _SETTINGS[parts[0]](**parts[1]),
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(*parts),
    "time": lambda parts: _time(*parts),
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "decimal": decimal.Decimal,
}


def decoded(value: Any, array: Callable[[int], np.ndarray]) -> Any:
    if isinstance(value, list):
        return [decoded(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, contents),) = value.items()
    if tag == "fields":
        return {name: decoded(own, array) for name, own in contents.items()}
    return array(contents) if tag == "array" else _READERS[tag](decoded(contents, array))

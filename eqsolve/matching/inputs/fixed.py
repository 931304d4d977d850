"""The fixed fields of a linear model that hold a value for each type, or each pair of types."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.matching.inputs.layout import Layout
from eqsolve.matching.inputs.matches import Matches, Side
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.runtime.labels import is_reordering


class _Axis(NamedTuple):
    """Where each type of one side has its entry along one axis of a field."""

    side: str  # "x" or "y"
    by_type: dict[Any, int]
    by_market: dict[tuple[Any, Any], int]  # by market and type; empty if the axis has labels

    @classmethod
    def by_position(cls, data: Matches, side: str) -> "_Axis":
        """Each market's types take the entries in order."""
        own: Side = getattr(data, side)
        ids = zip(data.markets.names[own.types.market], own.labels)
        by_market = dict(zip(ids, own.types.position.tolist()))
        by_type = {label: k for (_, label), k in by_market.items()}
        unsettled = {label for (_, label), k in by_market.items() if by_type[label] != k}
        return cls(side, {t: k for t, k in by_type.items() if t not in unsettled}, by_market)

    def entries(self, data: Matches, name: str) -> np.ndarray:
        """The entry of each type of `data`."""
        own: Side = getattr(data, self.side)
        ids = zip(data.markets.names[own.types.market], own.labels)
        found = np.array([self.by_market.get(key, self.by_type.get(key[1], -1)) for key in ids])
        if (missing := own.labels[found < 0].unique()).size:
            raise InputError(
                f"{name} has no value for the {self.side} types {listing(map(repr, missing))}. "
                "Give the model a pandas object that is labelled with every type, those of any "
                "new data included."
            )
        return found


def _names_types(labels: pd.Index, data: Matches, side: str) -> bool:
    is_default = isinstance(labels, pd.RangeIndex) and (labels.start, labels.step) == (0, 1)
    return not is_default and labels.is_unique and set(getattr(data, side).labels) <= set(labels)


def _sides(name: str, value: Any, data: Matches) -> str:
    """The side that each axis of a field runs along; empty if it is not known to be by type."""
    if np.ndim(value) == 2:
        return "xy"
    if name in ("nests_x", "nests_y") and np.ndim(value) == 1:
        return name[-1]
    if not isinstance(value, pd.Series):
        return ""
    sides = [side for side in "xy" if _names_types(value.index, data, side)]
    if len(sides) < 2 or list(data.x.labels) == list(data.y.labels):
        return "".join(sides[:1])
    if name.endswith(("_x", "_y")):
        return name[-1]
    warn(
        f"The labels of {name} fit the types of both sides, so it is passed on in its own order. "
        "To have it joined to one side's types, end the field's name in _x or _y."
    )
    return ""


def _axis(name: str, value: Any, axis: int, data: Matches, side: str) -> _Axis | None:
    """None if the axis broadcasts, or has a length that the matching function must judge."""
    own: Side = getattr(data, side)
    length = np.shape(value)[axis]
    labels = value.axes[axis] if hasattr(value, "iloc") else pd.RangeIndex(length)
    fits, has_labels = length == own.types.sizes.max(), not labels.equals(pd.RangeIndex(length))
    if length == 1:
        return None
    is_partial = has_labels and not fits and not set(labels).isdisjoint(own.labels)
    if is_partial or _names_types(labels, data, side):
        return _Axis(side, dict(zip(labels, range(length))), {}) if labels.is_unique else None
    if not fits:
        return None
    found = _Axis.by_position(data, side)
    if has_labels:
        warn(
            f"{name} is labelled [{listing(map(repr, labels))}], but the {side} types are "
            f"[{listing(map(repr, own.labels.unique()))}], so it is read by position in that "
            "order. Label it with the types, or pass .to_numpy() if that order is right."
        )
    elif unsettled := [label for label in own.labels.unique() if label not in found.by_type]:
        warn(
            f"{name} is read by position, and the markets have different {side} types, so "
            f"{listing(map(repr, unsettled))} take different entries in different markets. Pass a "
            "pandas object that is labelled with the types."
        )
    return found


def _nest_names(fields: dict[str, Any], name: str) -> np.ndarray | None:
    """If the field has one parameter for each nest, the nests in sorted order."""
    nests: Any = fields.get(name.replace("rho_", "nests_"))
    if name not in ("rho_x", "rho_y") or np.ndim(fields[name]) != 1 or np.ndim(nests) != 1:
        return None
    return np.unique(np.asarray(nests))


def _oriented(name: str, fields: dict[str, Any], data: Matches) -> Any:
    """The field with x types in rows and y types in columns, or with its nests in sorted order."""
    value = fields[name]
    if isinstance(value, pd.DataFrame):
        straight, crossed = (
            sum(_names_types(labels, data, side) for labels, side in zip(value.axes, sides))
            for sides in ("xy", "yx")
        )
        return value.T if crossed == 2 > straight else value
    if not isinstance(value, pd.Series) or (nests := _nest_names(fields, name)) is None:
        return value
    if set(value.index) == set(nests):
        return value.loc[nests] if is_reordering(value.index, nests) else value
    if _names_types(value.index, data, name[-1]):
        return value.to_frame() if name == "rho_x" else value.to_frame().T
    if not value.index.equals(pd.RangeIndex(len(value))):
        warn(
            f"{name} is labelled [{listing(value.index)}], but the nests are [{listing(nests)}], "
            "so it is read by position in that order. Label it with the nests."
        )
    return value


class FixedFields(NamedTuple):
    """The fields that are not estimated, each value tied to its type in the fitted data."""

    given: dict[str, Any]
    values: dict[str, Any]
    axes: dict[str, list[_Axis | None]]
    differs_by_position: bool  # whether ignoring the labels would give another model

    @classmethod
    def of(cls, fields: dict[str, Any], data: Matches) -> "FixedFields":
        arrays = {name: value for name, value in fields.items() if _is_array(value)}
        values = fields | {name: _oriented(name, fields, data) for name in arrays}
        differs = any(values[name] is not fields[name] for name in arrays)
        axes = {}
        for name in arrays:
            if _nest_names(values, name) is None:
                sides = enumerate(_sides(name, values[name], data))
                axes[name] = [_axis(name, values[name], k, data, side) for k, side in sides]
                for axis in filter(None, axes[name]):
                    positions = getattr(data, axis.side).types.position
                    differs |= not np.array_equal(axis.entries(data, name), positions)
        return cls(fields, values, axes, differs)

    def without_labels(self, data: Matches) -> "FixedFields":
        plain = {name: own.to_numpy() for name, own in self.given.items() if hasattr(own, "iloc")}
        return self.of(self.given | plain, data)

    def on(self, layout: Layout) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The fields that the layout's markets share, and those that have a leading market axis."""
        shared, by_market = dict(self.values), {}
        for name, axes in self.axes.items():
            value = self.values[name]
            entries = [
                np.tile(np.arange(length), (len(layout.markets), 1))
                if axis is None
                else _entries(axis, layout, name)
                for axis, length in zip(axes, np.shape(value) if axes else ())
            ]
            if all((own == own[0]).all() for own in entries):
                shared[name] = _taken(value, [own[0] for own in entries])
            elif len(entries) == 2:
                rows, columns = entries
                by_market[name] = np.asarray(shared.pop(name), float)[
                    rows[:, :, None], columns[:, None]
                ]
            else:
                shared[name] = _common(value, entries[0], name)
        for name in ("rho_x", "rho_y"):
            nests = _nest_names(self.values, name) if name in self.values else None
            if nests is not None and len(nests) == len(shared[name]):
                present = np.isin(nests, _nest_names(shared, name))  # type: ignore[arg-type]
                shared[name] = _taken(shared[name], [np.flatnonzero(present)])
        return shared, by_market


def _is_array(value: Any) -> bool:
    if isinstance(value, list | tuple):
        try:
            return np.asarray(value).dtype.kind in "biufU"
        except (TypeError, ValueError):
            return False
    return hasattr(value, "take") and np.ndim(value) > 0


def _entries(axis: _Axis, layout: Layout, name: str) -> np.ndarray:
    """Markets × types. Padding takes the entries of the market that has the most types."""
    slots = getattr(layout, axis.side)
    fullest = slots[(slots >= 0).sum(1).argmax()]
    return axis.entries(layout.data, name)[np.where(slots >= 0, slots, fullest)]


def _taken(value: Any, entries: list[np.ndarray]) -> Any:
    for axis, own in enumerate(entries):
        if not np.array_equal(own, np.arange(np.shape(value)[axis])):
            value = (value if hasattr(value, "iloc") else np.asarray(value)).take(own, axis=axis)
    return value


def _common(value: Any, entries: np.ndarray, name: str) -> np.ndarray:
    """The one vector that serves markets with different types."""
    by_market = np.asarray(value)[entries]
    if not (by_market == by_market[0]).all():
        raise InputError(
            f"The markets have different types, so {name} would differ between them, which it "
            "cannot. Give every market rows for all the types, with counts of zero where needed."
        )
    return by_market[0]

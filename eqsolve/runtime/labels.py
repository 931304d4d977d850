"""pandas' labels on array arguments, so that two of them are never paired by position."""

from typing import Any

import jax
import numpy as np

from eqsolve.runtime.errors import InputError, listing


class Labelled(np.ndarray):
    """An array that remembers the axes of the Series or frame that it came from."""

    axes: tuple[Any, ...] = ()  # the results of arithmetic on it have none


def with_labels(array: np.ndarray, source: Any) -> np.ndarray:
    if not (hasattr(source, "iloc") and hasattr(source, "axes")):
        return source if isinstance(source, Labelled) else array
    labelled = array.view(Labelled)
    labelled.axes = tuple(source.axes)
    return labelled


def labels_of(value: Any) -> Any:
    """The labels along the first axis of a pandas argument, or None."""
    axes: Any = getattr(value, "axes", ())
    return axes[0] if len(axes) else None


def with_axes(array: Any, *axes: Any) -> Any:
    """An array that was derived from a pandas argument, with labels or None for each axis."""
    if not isinstance(array, np.ndarray) or all(labels is None for labels in axes):
        return array
    labelled = array.view(Labelled)
    labelled.axes = axes
    return labelled


def is_reordering(labels: Any, other: Any) -> bool:
    same_set = len(labels) == len(other) and set(labels) == set(other)
    return same_set and list(labels) != list(other)


def refuse_reordered(what: str, *sources: tuple[Any, int]) -> None:
    """Each source is a pytree of arguments, and the axis along which they list the same `what`."""
    found = [
        leaf.axes[axis]
        for tree, axis in sources
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "axes") and len(leaf.axes) and leaf.axes[axis] is not None
    ]
    for position, labels in enumerate(found):
        for other in found[:position]:
            if is_reordering(labels, other):
                raise InputError(
                    f"Two pandas arguments list the {what} in different orders: [{listing(other)}] "
                    f"and [{listing(labels)}]. Put them in one order with .reindex or .loc."
                )


def refuse_unsorted_nests(name: str, rho: Any, nests: np.ndarray) -> None:
    """Parameters by nest are read in the sorted order of `nests`, so their labels must have it."""
    labels = labels_of(rho)
    if labels is not None and np.ndim(rho) == 1 and is_reordering(labels, nests):
        raise InputError(
            f"{name} lists the nests as [{listing(labels)}], but it is read in the order "
            f"[{listing(nests)}]. Put it in that order with .sort_index()."
        )


def refuse_transposed(cells: Any, n: Any, m: Any) -> None:
    """Refuse a frame among `cells` whose rows are the other arguments' y types, or the reverse."""
    axes = [leaf.axes for leaf in jax.tree.leaves(cells) if len(getattr(leaf, "axes", ())) == 2]
    axes += [(labels_of(n), None), (None, labels_of(m))]
    sets = [[None if labels is None else set(labels) for labels in own] for own in axes]
    for position, (rows, columns) in enumerate(sets):
        if rows is None or columns is None or rows == columns:
            continue
        x, y = zip(*sets[:position], *sets[position + 1 :])
        crossed = [rows in y, columns in x]
        # Default labels are too common to show by themselves which side they belong to.
        is_named = [not _is_numbering(labels) for labels in axes[position]]
        is_straight = rows in x or columns in y
        if all(crossed) or (all(is_named) and any(crossed) and not is_straight):
            raise InputError(
                f"A frame has [{listing(axes[position][0])}] in its rows and "
                f"[{listing(axes[position][1])}] in its columns, but other arguments have those "
                "types on the opposite sides. Rows go with n and columns with m; transpose with .T."
            )


class Alignment:
    """Puts pandas arguments in the order of the first one that has labels for each axis."""

    def __init__(self) -> None:
        self._labels: dict[str, Any] = {}

    def __call__(self, value: Any, name: str, *axes: str) -> Any:
        if not hasattr(value, "iloc") or value.ndim > len(axes):
            return value
        for position, (axis, labels) in enumerate(zip(axes[-value.ndim :], value.axes)):
            wanted = self._labels.get(axis)
            if wanted is None or (_is_numbering(wanted) and set(labels) != set(wanted)):
                self._labels[axis] = labels
            elif is_reordering(labels, wanted) and labels.is_unique:
                value = value.reindex(wanted, axis=position)
            elif len(labels) > 1 and list(labels) != list(wanted) and not _is_numbering(labels):
                raise InputError(
                    f"{name} labels its {axis} [{listing(labels)}], but another argument has "
                    f"[{listing(wanted)}]. Use the same labels, or pass .to_numpy() to pair them "
                    "by position."
                )
        return value


def _is_numbering(labels: Any) -> bool:
    return list(labels) == list(range(len(labels)))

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


def is_reordering(labels: Any, other: Any) -> bool:
    same_set = len(labels) == len(other) and set(labels) == set(other)
    return same_set and list(labels) != list(other)


def refuse_reordered(what: str, *sources: tuple[Any, int]) -> None:
    """Each source is a pytree of arguments, and the axis along which they list the same `what`."""
    found = [
        leaf.axes[axis]
        for tree, axis in sources
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "axes") and len(leaf.axes)
    ]
    for position, labels in enumerate(found):
        for other in found[:position]:
            if is_reordering(labels, other):
                raise InputError(
                    f"Two pandas arguments list the {what} in different orders: [{listing(other)}] "
                    f"and [{listing(labels)}]. Put them in one order with .reindex or .loc."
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

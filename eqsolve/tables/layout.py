"""Markets of different sizes, as a few padded arrays."""

from typing import NamedTuple

import numpy as np

from eqsolve.runtime.policy import is_small

_MOST_BUCKETS = 4
_WORTH_A_BUCKET = 200_000  # padded cells; fewer are cheaper than another compilation


def is_padded_fully(cells: int) -> bool:
    """Whether a block this large gives every cell a row, whether or not the table has one.

    Its shapes then do not depend on which cells were observed, so similar tables share programs.
    """
    return is_small(cells)


class Members(NamedTuple):
    """Items (types, goods, agents) that each belong to one market."""

    market: np.ndarray
    position: np.ndarray  # within the market
    sizes: np.ndarray  # by market

    @classmethod
    def of(cls, market: np.ndarray, markets: int, key: np.ndarray | None = None) -> "Members":
        """Number the items of each market in the order of `key`, or as they come."""
        order = np.argsort(market, kind="stable") if key is None else np.lexsort((key, market))
        sizes = np.bincount(market, minlength=markets)
        position = np.empty(len(market), int)
        position[order] = np.arange(len(market)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return cls(market, position, sizes)

    def slots(self, markets: np.ndarray, width: int) -> np.ndarray:
        """The item in each slot of these markets, or -1 in padding. Markets may repeat."""
        order = np.lexsort((self.position, self.market))
        first = (np.cumsum(self.sizes) - self.sizes)[markets, None]
        real = np.arange(width) < self.sizes[markets, None]
        return np.where(
            real, np.append(order, -1)[np.where(real, first + np.arange(width), -1)], -1
        )


def gather(values: np.ndarray, slots: np.ndarray, fill: float | None = 0) -> np.ndarray:
    """`values` laid out in `slots`. With `fill=None`, padding copies a real item of its market."""
    if slots.min(initial=0) >= 0:
        return values[slots]
    if fill is None:
        flat = slots.reshape(len(slots), -1)
        return values[np.where(flat < 0, flat.max(1, keepdims=True), flat).reshape(slots.shape)]
    return np.concatenate([values, np.full((1, *values.shape[1:]), fill, values.dtype)])[slots]


def buckets(sizes: np.ndarray, exact: bool = False) -> list[np.ndarray]:
    """Groups of markets to pad to a common shape. `sizes` is markets × dimensions."""
    if (sizes == sizes[0]).all():
        return [np.arange(len(sizes))]
    if exact:
        shapes = np.unique(sizes, axis=0, return_inverse=True)[1].ravel()
        return [np.flatnonzero(shapes == shape) for shape in range(shapes.max() + 1)]
    groups = [np.arange(len(sizes))]
    while len(groups) < _MOST_BUCKETS:
        splits = [_best_split(sizes, group) for group in groups]
        best = int(np.argmax([saving for saving, _ in splits]))
        total = sum(len(group) * sizes[group].max(0).prod(dtype=float) for group in groups)
        if splits[best][0] < max(_WORTH_A_BUCKET, total / 5):
            break
        groups[best : best + 1] = splits[best][1]
    return groups


def _best_split(sizes: np.ndarray, group: np.ndarray) -> tuple[float, list[np.ndarray]]:
    """The cut, along any one dimension, that saves the most padded cells."""
    best: tuple[float, list[np.ndarray]] = 0.0, [group]
    for key in sizes[group].T:
        order = group[np.argsort(key, kind="stable")]
        counts = np.arange(1, len(order) + 1)
        head, tail = (
            counts * np.maximum.accumulate(sizes[part]).prod(1, dtype=float)
            for part in (order, order[::-1])
        )
        savings = head[-1] - head[:-1] - tail[-2::-1]
        if savings.max(initial=0) > best[0]:
            cut = savings.argmax() + 1
            best = savings.max(), [np.sort(order[:cut]), np.sort(order[cut:])]
    return best

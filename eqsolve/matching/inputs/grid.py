"""A huge table whose rows are markets × X × Y in order, read with no index for each cell."""

import math
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.matching.inputs.matches import Roles, Side
from eqsolve.runtime.policy import can_copy
from eqsolve.tables.layout import Members
from eqsolve.tables.table import Labels, Table


class Stacked:
    """Arrays of markets × X × Y, as one of markets × arrays × X × Y that is formed in parts."""

    def __init__(self, layers: list[np.ndarray]) -> None:
        self._layers, self.dtype = layers, np.dtype(float)
        self.shape = len(layers[0]), len(layers), *layers[0].shape[1:]
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, markets: Any) -> np.ndarray:
        return np.stack([layer[markets] for layer in self._layers], -3, dtype=float)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[:]


def _run(values: np.ndarray) -> int:
    """How many equal values there are at the start."""
    return int(np.argmax(values != values[0])) or len(values)


def grid_of(table: Table, roles: Roles) -> dict[str, Any] | None:
    """The markets and the types, if the table is such a grid with whole numbers for ids."""
    keys = [*roles.market, *roles.x, *roles.y]
    if can_copy(len(table)) or len(keys) != 3 or any(key not in table for key in keys):
        return None
    if not all(isinstance(own, np.dtype) and own.kind in "iu" for own in table.frame.dtypes[keys]):
        return None
    market, x, y = (table[key].to_numpy() for key in keys)
    cells = _run(market)
    shape = len(table) // cells, cells // _run(x[:cells]), _run(x[:cells])
    if math.prod(shape) != len(table):
        return None
    market, x, y = (own.reshape(shape) for own in (market, x, y))
    edges = market[:, :1, :1], x[:, :, :1], y[:, :1]
    for axis, (own, edge) in enumerate(zip((market, x, y), edges)):
        ordered = np.moveaxis(edge, axis, 0)
        if not (np.all(own == edge) and np.all(ordered[1:] > ordered[:-1])):
            return None
    index = np.int32 if len(table) < 2**31 else np.int64
    markets = np.arange(shape[0], dtype=index)

    def side(edge: np.ndarray) -> Side:
        count = edge[0].size
        positions = np.arange(count, dtype=index).reshape(edge.shape[1:])
        numbers = count * markets[:, None, None] + positions
        rows = cells * markets[:, None, None] + positions * (shape[2] if edge is edges[1] else 1)
        members = Members(markets.repeat(count), numbers.ravel() % count, np.full(shape[0], count))
        of_row = np.broadcast_to(numbers, shape).ravel()
        return Side(of_row, members, pd.Index(edge.ravel()), rows.ravel())

    names = Labels(markets.repeat(cells), pd.Index(edges[0].ravel().astype(int)))
    return {"markets": names, "x": side(edges[1]), "y": side(edges[2]), "grid": shape}

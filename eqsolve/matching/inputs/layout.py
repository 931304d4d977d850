"""Some markets of the matches, laid out as padded arrays."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.matching.inputs.matches import Matches, Side
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import Members, gather, is_padded_fully
from eqsolve.tables.markets import numbering, positions_in


class Layout:
    """Index arrays, each with a leading market axis, that hold -1 in padding."""

    def __init__(self, data: Matches, markets: np.ndarray) -> None:
        self.data, self.markets = data, markets
        x, y = data.x.types, data.y.types
        self.shape = rows, columns = int(x.sizes[markets].max()), int(y.sizes[markets].max())
        self.require(12)
        self.x, self.y = x.slots(markets, rows), y.slots(markets, columns)
        self.width = rows * columns + (rows + columns) * data.singles
        self.is_rounded = is_padded_fully(len(markets) * rows * columns) and not data.by_couple
        # The table's rows are the observations. Each falls in a unit: a cell, or a type's singles.
        observations = Members.of(data.markets.codes, len(data.markets.names))
        most = self.width if self.is_rounded else int(observations.sizes[markets].max())
        self.rows = observations.slots(markets, most)
        of_x, of_y = data.x.of_row[self.rows], data.y.of_row[self.rows]
        at_x, at_y = x.position[of_x], y.position[of_y]
        alone = rows * columns + np.where(of_y < 0, at_x, rows + at_y)
        self.units = np.where((of_x < 0) | (of_y < 0), alone, at_x * columns + at_y) * (
            self.rows >= 0
        )

    @classmethod
    def of(cls, data: Matches, markets: np.ndarray) -> "Layout":
        is_whole = data.grid is not None and np.array_equal(markets, np.arange(data.grid[0]))
        return GridLayout(data, markets) if is_whole else Layout(data, markets)

    def by_observation(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Values by row of the table."""
        return gather(values, self.rows, fill)

    def by_cell(self, values: np.ndarray, fill: float | None = 0) -> np.ndarray:
        return gather(values, self.cells, fill)

    def require(self, arrays: int) -> None:
        size = f"{len(self.markets):,} markets of {self.shape[0]:,} × {self.shape[1]:,} types"
        numbers = arrays * len(self.markets) * float(np.prod(self.shape))
        require_memory(numbers, f"Fitting {size}", "Use fewer types or terms, or more hosts.")

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the observations' weights in each unit."""
        flat = np.arange(len(self.markets))[:, None] * self.width + self.units
        sums = np.bincount(flat.ravel(), weights.ravel(), len(self.markets) * self.width)
        return sums.reshape(-1, self.width)

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """For a table of cells, the row of each."""
        rows = self.totals(self.rows + 1.0)[:, : self.shape[0] * self.shape[1]]
        return rows.astype(int).reshape(-1, *self.shape) - 1

    @property
    def allowed(self) -> np.ndarray:
        if not self.data.by_couple:
            return self.cells >= 0
        return (self.x >= 0)[:, :, None] & (self.y >= 0)[:, None]

    @property
    def padding(self) -> np.ndarray:
        return np.column_stack([(slots < 0).sum(1) for slots in (self.x, self.y)])

    def of_types(self, side: int, values: np.ndarray) -> np.ndarray:
        """Values by row of the table, for each type of side 0 or 1."""
        types: Side = (self.data.x, self.data.y)[side]
        return gather(values[types.row], (self.x, self.y)[side], fill=None)

    def column(self, name: Any, ids: dict[Any, pd.Index]) -> np.ndarray:
        """A column for `build`: by cell, or by type if one side determines it.

        `ids` remembers how each column of text was first numbered.
        """
        data, table = self.data, self.data.table
        name, traits = table.resolved(name), (data.roles.x, data.roles.y)
        if not table.has(name):
            table.finish()
        if name in (*traits[0], *traits[1], *data.roles.market) and not table.is_numeric(name):
            names = numbering(ids, table, name, blanks=True)
            values = positions_in(names, table, name, "the fitted data", blanks=True)
        else:
            needed = data.couples
            values = table.numbers(name, needed)
            if table.frame[name].dtype.kind in "iu" and name in (*traits[0], *traits[1]):
                values = np.nan_to_num(values).astype(int)  # so that types can index θ
        table.finish()
        return self._smallest(name, values)

    def _smallest(self, name: Any, values: np.ndarray) -> np.ndarray:
        data = self.data
        traits = data.roles.x, data.roles.y
        for side, types in enumerate((data.x, data.y)):
            known = np.flatnonzero((types.of_row >= 0) & np.isfinite(values))
            by_type = np.zeros(len(types.row), values.dtype)
            by_type[types.of_row[known]] = values[known]
            if name not in traits[1 - side] and np.array_equal(
                by_type[types.of_row[known]], values[known]
            ):
                return np.expand_dims(gather(by_type, (self.x, self.y)[side], None), 2 - side)
        if data.by_couple:
            raise InputError(f"Column {name!r} is not a trait of either side. List it in x= or y=.")
        return self.by_cell(values, fill=None)


class GridLayout(Layout):
    """All the markets of a grid. Its arrays are views of the table's, and its indices are lazy."""

    def __init__(self, data: Matches, markets: np.ndarray) -> None:
        assert data.grid is not None
        self.data, self.markets, self.shape = data, markets, data.grid[1:]
        self.width, self.is_rounded = self.shape[0] * self.shape[1], False
        self.x, self.y = (
            np.arange(len(markets) * size, dtype=data.x.of_row.dtype).reshape(-1, size)
            for size in self.shape
        )
        self.units = np.broadcast_to(np.arange(self.width), (len(markets), self.width))

    @functools.cached_property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(self.units.size).reshape(self.units.shape)

    @property
    def cells(self) -> np.ndarray:  # type: ignore[override]
        return self.rows.reshape(-1, *self.shape)

    @property
    def allowed(self) -> np.ndarray:
        return np.broadcast_to(True, (len(self.markets), *self.shape))

    def by_observation(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        return values.reshape(self.units.shape)

    def by_cell(self, values: np.ndarray, fill: float | None = 0) -> np.ndarray:
        return values.reshape(-1, *self.shape)

    def totals(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray(weights, float)

    def _smallest(self, name: Any, values: np.ndarray) -> np.ndarray:
        cells = self.by_cell(values)
        edges = {"y": cells[:, :, :1], "x": cells[:, :1]}
        for other, edge in edges.items():
            if name not in getattr(self.data.roles, other) and np.all(cells == edge):
                return edge.copy()
        return cells

"""Reading a table with one row for each couple."""

import functools
from typing import Any

import numpy as np

from eqsolve.matching.inputs.matches import Matches, Roles, merged, read_common, side_of
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.table import Table


def read_couples(frame: Any, roles: Roles) -> Matches:
    reread = functools.partial(read_couples, roles=roles)
    table = Table(frame, "the couples")
    roles = roles.resolved(table)
    if not (roles.x and roles.y) or set(roles.x) & set(roles.y):
        raise InputError("x and y must each name some columns, with none in common.")
    weights = np.ones(len(table)) if roles.count is None else table.numbers(roles.count)
    table.flag(weights < 0, f"Column {roles.count!r} is negative", "Weights are zero or more.")
    traits = [[table.labels(column) for column in side] for side in (roles.x, roles.y)]
    common = read_common(table, roles)
    table.finish()
    x, y = (side_of(common["markets"], merged(side)) for side in traits)
    counts = weights / (weights.mean() or 1)
    data = Matches(**common, x=x, y=y, counts=counts, singles=False, by_couple=True, reread=reread)
    data.check_totals()
    table.finish()
    cells = x.types.sizes @ y.types.sizes.astype(float)
    require_memory(20 * cells, f"A table of {cells:,.0f} pairs of types", "Round the traits.")
    return data

"""How a market's columns respond when each good's own value of one variable changes."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import Observed
from eqsolve.demand.maps.base import Goods
from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas.derivatives import is_linear, slopes
from eqsolve.tables.formulas.design import Design
from eqsolve.tables.layout import gather


class Slope(eqx.Module):
    """An array's derivatives in the variable."""

    first: Any
    second: Any = None
    axis: int = eqx.field(static=True, default=0)  # of the goods, within one market

    def change(self, step: Goods) -> Array:
        """Exact to second order, and monotone beyond."""
        step = step.reshape(-1, *[1] * (self.first.ndim - self.axis - 1))
        if self.second is None:
            return self.first * step
        bend = self.second * step / 2
        # Where a parabola would turn back, a hyperbola levels off.
        levelling = bend * self.first < 0
        ratio = jnp.where(levelling, bend, 0) / jnp.where(levelling, self.first, 1)
        return step * jnp.where(levelling, self.first / (1 - ratio), self.first + bend)


class Response(eqx.Module):
    mean: Slope
    offset: Any
    columns: dict[int, Slope]
    inside: Any  # 1 for the goods that have the variable

    def index_change(self, beta: Float[Array, "B"], step: Goods) -> Goods:
        return self.mean.change(step) @ beta + self.offset * step

    def moved(self, market: Observed, step: Goods) -> Observed:
        changed = {k: market.columns[k] + own.change(step) for k, own in self.columns.items()}
        return market._replace(columns=market.columns | changed)


def _designs_of(specification: Specification, name: str) -> dict[str, tuple[Design, Any]]:
    """Those that have the variable, and its name in their tables."""
    found = {}
    for key, part in specification.parts.items():
        if part.source in ("products", "choices"):
            column = part.table(specification.data).resolved(name)
            if column in specification.designs[key].columns:
                found[key] = specification.designs[key], column
    return found


def enters_linearly(specification: Specification, name: str) -> bool:
    """Whether first derivatives give every formula's response exactly."""
    return all(is_linear(*own) for own in _designs_of(specification, name).values())


def responses(
    specification: Specification, blocks: Sequence[DemandBlock], name: str, kind: str = "level"
) -> list[Response]:
    """By block. The `kind` is "level", "log", or "curved" for second derivatives too."""
    orders = (1, 2) if kind == "curved" and not enters_linearly(specification, name) else (1,)
    moving = {}
    for key, (design, column) in _designs_of(specification, name).items():
        table = specification.parts[key].table(specification.data)
        scale = table.numbers(column)[:, None] if kind == "log" else 1
        moving[key] = [scale * slopes(design, column, order) for order in orders]
    found = [_response(specification, block, name, moving, kind == "log") for block in blocks]
    if not (moving or found[0].columns or found[0].offset.any()):
        raise InputError(f"The model does not use {name!r}. Name one of the columns that it reads.")
    return found


def _response(
    specification: Specification, block: DemandBlock, name: str, moving: dict, in_logs: bool
) -> Response:
    layout, table, columns = block.layout, specification.data.products.table, {}
    inside = (layout.rows >= 0) * 1.0
    for k, key in enumerate(block.keys):
        source = specification.source(key)
        axis = int(source == "choices")
        if key[0] == "design" and key[1] in moving:
            first, *second = (layout.laid_out(own, source) for own in moving[key[1]])
            columns[k] = Slope(first, second[0] if second else None, axis)
        elif key[0] in ("products", "choices") and key[1] in (name, table.resolved(name)):
            ones = inside[:, None] if axis else inside
            columns[k] = Slope(ones * block.markets.columns[k] if in_logs else ones, None, axis)
    mean = moving.get("mean", [np.zeros_like(specification.mean.values)])
    offset = inside * (table.resolved(name) == table.resolved(specification.definition.offset))
    if in_logs and offset.any():
        offset = gather(table.numbers(name), layout.rows)
    first, *second = (gather(own, layout.rows) for own in mean)
    return Response(Slope(first, second[0] if second else None), offset, columns, inside)

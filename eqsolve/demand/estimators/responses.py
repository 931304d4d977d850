"""How a market's columns respond when each good's own value of one variable changes.

A variable such as the price can enter the mean's formula, the offset, and the columns that `build`
reads. Elasticities and markups need all of these to move together.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import Observed
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.maps.base import Goods
from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas.derivatives import is_linear, slopes
from eqsolve.tables.formulas.design import Design
from eqsolve.tables.layout import gather
from eqsolve.tables.table import Table


class Derivatives(eqx.Module):
    """An array's first and second derivatives in the variable. `second` is None if not needed."""

    first: Any
    second: Any = None
    axis: int = eqx.field(static=True, default=0)  # of the goods, within one market

    def change(self, step: Goods) -> Array:
        """The array's change for a step h in each good's variable: f′h + f″h² / 2.

        If f′ and f″h have opposite signs, that parabola would turn back. The change is then f′h /
        (1 − f″h / 2f′), which agrees with it to second order and is monotone.
        """
        step = step.reshape(-1, *[1] * (self.first.ndim - self.axis - 1))
        if self.second is None:
            return self.first * step
        bend = self.second * step / 2
        # Where a parabola would turn back, a hyperbola levels off.
        levelling = bend * self.first < 0
        ratio = jnp.where(levelling, bend, 0) / jnp.where(levelling, self.first, 1)
        return step * jnp.where(levelling, self.first / (1 - ratio), self.first + bend)


class Response(eqx.Module):
    """The derivatives in one variable of the mean's terms, the offset and `build`'s columns."""

    mean: Derivatives
    offset: Any
    columns: dict[int, Derivatives]
    inside: Any  # 1 for the goods that have the variable

    def index_change(self, beta: Float[Array, "B"], step: Goods) -> Goods:
        """The change in each good's index, for a `step` in its variable."""
        return self.mean.change(step) @ beta + self.offset * step

    def moved(self, market: Observed, step: Goods) -> Observed:
        """The market, with the columns that `build` reads changed by a `step` in the variable."""
        changed = {k: market.columns[k] + own.change(step) for k, own in self.columns.items()}
        return market._replace(columns=market.columns | changed)


def designs_with(specification: Specification, name: str) -> dict[str, tuple[Design, Any]]:
    """By part of the model, each formula that reads the variable, and its name in that table."""
    found = {}
    for key, part in specification.parts.items():
        if part.source in ("products", "choices"):
            column = part.table(specification.data).resolved(name)
            if column in specification.designs[key].columns:
                found[key] = specification.designs[key], column
    return found


def table_with(specification: Specification, name: str) -> Table:
    """The table that holds a variable: the choices if it is their own column, else the products."""
    products, choices = specification.data.products, specification.data.choices
    is_personal = choices is not None and choices.table.resolved(name) in choices.own
    return choices.table if choices is not None and is_personal else products.table


def values_of(specification: Specification, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The variable's values in the table that holds it, and the product row of each."""
    table, choices = table_with(specification, name), specification.data.choices
    values = table.numbers(name)
    table.finish()
    is_personal = choices is not None and table is choices.table
    return values, choices.product if choices and is_personal else np.arange(len(table))


def is_offset(specification: Specification, name: str) -> bool:
    table = specification.data.products.table
    return bool(table.resolved(name) == table.resolved(specification.definition.offset))


def is_read_directly(block: DemandBlock, name: str) -> bool:
    """Whether `build` or `link` reads the variable, apart from any formula."""
    return any(_is_column(block, key, name) for key in block.keys)


def _is_column(block: DemandBlock, key: Key, name: str) -> bool:
    resolved = block.layout.data.products.table.resolved(name)
    return key[0] in ("products", "choices") and key[1] in (name, resolved)


def _is_read_from_agents(specification: Specification, block: DemandBlock, name: str) -> bool:
    read = [*block.keys]
    for key, part in specification.parts.items():
        read += [(part.source, column) for column in specification.designs[key].columns]
    return any(source in ("agents", "pairs") and column == name for source, column in read)


def enters_linearly(specification: Specification, name: str) -> bool:
    """Whether first derivatives give every formula's response exactly."""
    return all(is_linear(*own) for own in designs_with(specification, name).values())


def responses(
    specification: Specification, blocks: Sequence[DemandBlock], name: str, kind: str = "level"
) -> list[Response]:
    """By block, the response to the variable `name`.

    With `kind` "level" the derivatives are in the variable, and with "log" in its logarithm.
    "curved" is "level" with second derivatives too.
    """
    orders = (1, 2) if kind == "curved" and not enters_linearly(specification, name) else (1,)
    moving = {}
    for key, (design, column) in designs_with(specification, name).items():
        table = specification.parts[key].table(specification.data)
        scale = table.numbers(column)[:, None] if kind == "log" else 1
        moving[key] = [scale * slopes(design, column, order) for order in orders]
    if not (moving or is_read_directly(blocks[0], name) or is_offset(specification, name)):
        if _is_read_from_agents(specification, blocks[0], name):
            raise InputError(
                f"The model reads {name!r} from the agents, and this method needs a column of the "
                "products or of the choices. To see its effect, compare the shares that predict "
                "gives for a DemandData whose agents have other values."
            )
        raise InputError(f"The model does not use {name!r}. Name one of the columns that it reads.")
    rate = np.positive if kind == "log" else np.ones_like
    return [_response(specification, block, name, moving, rate) for block in blocks]


def jumps(
    specification: Specification,
    blocks: Sequence[DemandBlock],
    name: str,
    matrices: Mapping[str, np.ndarray],
    value: Any = None,
) -> list[Response]:
    """By block, the response to a discrete change, which is made by a step of 1.

    That step takes the formulas' matrices to `matrices`. If `value` is given, it also takes the
    variable to `value` wherever the variable is read as a number.
    """
    moving = {key: [own - specification.designs[key].values] for key, own in matrices.items()}
    stays = value is None or str(name).endswith("_ids")
    rate = np.zeros_like if stays else lambda present: value - present
    return [_response(specification, block, name, moving, rate) for block in blocks]


def _response(
    specification: Specification,
    block: DemandBlock,
    name: str,
    moving: Mapping[str, list[np.ndarray]],
    rate: Callable[[np.ndarray], np.ndarray],
) -> Response:
    """One block's response.

    `moving` holds the derivatives of the formulas' matrices. `rate` takes the variable's values to
    its own change for each unit of step.
    """
    layout, table, columns = block.layout, specification.data.products.table, {}
    inside = (layout.rows >= 0) * 1.0
    for k, key in enumerate(block.keys):
        source = specification.source(key)
        axis = int(source == "choices")
        if key[0] == "design" and key[1] in moving:
            first, *second = (layout.laid_out(own, source) for own in moving[key[1]])
            columns[k] = Derivatives(first, second[0] if second else None, axis)
        elif _is_column(block, key, name):
            ones = inside[:, None] if axis else inside
            columns[k] = Derivatives(ones * rate(block.markets.columns[k]), None, axis)
    mean = moving.get("mean", [np.zeros_like(specification.mean.values)])
    offset = 0 * inside
    if is_offset(specification, name):
        offset = gather(rate(table.numbers(name)), layout.rows)
    first, *second = (gather(own, layout.rows) for own in mean)
    return Response(Derivatives(first, second[0] if second else None), offset, columns, inside)

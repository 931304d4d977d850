"""Who sets each price, and whose profits count with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.inputs.products import Products
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import Members, gather
from eqsolve.tables.table import first_rows, joint_codes


class Owners(NamedTuple):
    """A firm sets some prices, to maximise a weighted sum of the goods' profits."""

    sets: Float[Array, "J F"]  # 0 or 1; no firm for the outside good and for padding
    weighs: Float[Array, "F J"]

    @property
    def matrix(self) -> Float[Array, "J J"]:
        return self.sets @ self.weighs


def has_owners(products: Products) -> bool:
    return "firm_ids" in products.table or "ownership0" in products.table


def owners_of(products: Products, blocks: Sequence[DemandBlock]) -> list[Owners]:
    if not has_owners(products):
        raise InputError(
            "The products need their owners: a column firm_ids, or the rows of each market's "
            "ownership matrix in columns ownership0, ownership1, ..."
        )
    matrix = _matrix(products) if "ownership0" in products.table else None
    if matrix is None:
        firms = products.table.labels("firm_ids").codes
        products.table.finish()
    else:
        firms = np.unique(matrix, axis=0, return_inverse=True)[1].ravel()
    markets = products.markets.codes
    pair = joint_codes(markets, firms)
    place = Members.of(markets[first_rows(pair)], len(products.markets.names)).position[pair]
    found = []
    for layout in (block.layout for block in blocks):
        firm = gather(place, layout.rows, -1)
        sets = 1.0 * (firm[..., None] == np.arange(firm.max() + 1))
        weighs = sets.mT
        if matrix is not None:
            rows = gather(matrix, layout.rows)[..., : layout.inside.shape[1]]
            rows = np.pad(rows, ((0, 0), (0, 0), (layout.offset, 0)))
            weighs = sets.mT @ rows / np.maximum(sets.sum(1), 1)[..., None]
        found.append(Owners._make([sets, weighs]))
    return found


def _matrix(products: Products) -> np.ndarray:
    """By row, the weight on each good of its market, in the model's order of the goods.

    The columns' numbers follow the market's rows: as fitted, or as they now stand.
    """
    table, markets, goods = products.table, products.markets.codes, products.goods
    count = len(table.matching(r"^ownership\d+$"))
    values = np.column_stack([table.numbers(f"ownership{k}", False) for k in range(count)])
    table.finish()
    rivals, readings = goods.slots(markets, goods.sizes.max()), []
    for places in (products.listed, Members.of(markets, len(goods.sizes)).position):
        if places.min() >= 0 and places.max() < count:
            matrix = np.where(rivals >= 0, np.take_along_axis(values, places[rivals], 1), 0)
            own = matrix[np.arange(len(table)), goods.position]
            readings += [matrix] * bool(np.isfinite(matrix).all() and np.all(own == 1))
    if not readings:
        raise InputError(
            "The columns ownership0, ... must have a number for each of the market's rows, in "
            "their order, with 1 on the diagonal."
        )
    if not np.array_equal(readings[0], readings[-1]):
        raise InputError(
            "The ownership columns could follow the fitted rows or the new ones, which differ. "
            "Pass the new products in a DemandData, where they follow its own rows."
        )
    return readings[0]


def refuse_stale_matrix(fitted: Products, new: Products, rows: np.ndarray) -> None:
    """`rows` are the new products' among the fitted ones."""
    names = fitted.table.matching(r"^ownership\d+$")
    if not names or not all(
        name in own.table for name in [*names, "firm_ids"] for own in (fitted, new)
    ):
        return

    def is_same(name: str) -> bool:
        old = fitted.table[name].iloc[rows[rows >= 0]].reset_index(drop=True)
        return old.equals(new.table[name][rows >= 0].reset_index(drop=True))

    if not is_same("firm_ids") and all(map(is_same, names)):
        raise InputError(
            "firm_ids have changed, but the ownership columns, which take their place, have not. "
            "Change those too, or drop them."
        )

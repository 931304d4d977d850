"""Which firm sets each price, and which goods' profits it counts."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.inputs.pairing import Pairing
from eqsolve.demand.inputs.products import Products
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.layout import Members, gather
from eqsolve.tables.table import Table, first_rows, joint_codes, tidied


class Owners(NamedTuple):
    """The F firms of one market. Each sets some prices to maximise a weighted sum of profits."""

    controls: Float[Array, "J F"]  # 1 if the firm sets the price. The outside good has no firm
    stakes: Float[Array, "F J"]  # the weight that each firm puts on the profit from each good

    @property
    def matrix(self) -> Float[Array, "J J"]:
        """The ownership matrix: the weight that the firm of good j puts on good k's profit."""
        return self.controls @ self.stakes


def _matrix_columns(table: Table) -> list[str]:
    """The columns `ownership0`, ... in the order of their numbers. `ownership_0` counts too."""
    names = table.matching(r"^ownership[_ ]?\d+$")
    return sorted(names, key=_number)


def _number(name: str) -> int:
    return int(re.sub(r"\D", "", tidied(name)))


def has_owners(products: Products) -> bool:
    """Whether the products have `firm_ids` or an ownership matrix."""
    return "firm_ids" in products.table or bool(_matrix_columns(products.table))


def owners_of(products: Products, blocks: Sequence[DemandBlock]) -> list[Owners]:
    """The owners in each block of markets, from the ownership columns or else from `firm_ids`.

    With an ownership matrix, the goods of a market that have equal rows form one firm.
    """
    names = _matrix_columns(products.table)
    if not has_owners(products):
        raise InputError(
            "The products need their owners: a column firm_ids, or the rows of each market's "
            "ownership matrix in columns ownership0, ownership1, ..."
        )
    try:
        matrix = _matrix(products, names) if names else None
    except InputError as error:
        if "ownership0" in names or "firm_ids" not in products.table:
            raise
        # Under these other names they may be something else, such as dummies for kinds of owner.
        warn(f"The owners are read from firm_ids, and {listing(names, 3)} are not used. {error}")
        matrix = None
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
        controls = 1.0 * (firm[..., None] == np.arange(firm.max() + 1))
        stakes = controls.mT
        if matrix is not None:
            rows = gather(matrix, layout.rows)[..., : layout.inside.shape[1]]
            rows = np.pad(rows, ((0, 0), (0, 0), (layout.offset, 0)))
            stakes = controls.mT @ rows / np.maximum(controls.sum(1), 1)[..., None]
        found.append(Owners._make([controls, stakes]))
    return found


def _matrix(products: Products, names: list[str]) -> np.ndarray:
    """For each product, its weight on each good of its market, in the model's order of the goods.

    The columns' numbers follow the market's rows, either as they were fitted or as they now stand.
    A reading is valid if it puts 1 on the diagonal. Two valid readings that differ are refused.
    """
    table, markets, goods = products.table, products.markets.codes, products.goods
    count, numbers = len(names), list(map(_number, names))
    if numbers not in (list(range(count)), list(range(1, count + 1))):
        raise InputError(
            "The columns of an ownership matrix are numbered from 0 or from 1, with no gap or "
            f"repeat, but the products have {listing(names, 30)}."
        )
    values = np.column_stack([table.numbers(name, False) for name in names])
    table.finish()
    rivals, readings = goods.slots(markets, goods.sizes.max()), []
    pairing = products.pairing if products.may_follow_fit else None
    for places in [products.places] if pairing is None else [pairing.places, products.places]:
        if places.min() >= 0 and places.max() < count:
            matrix = np.where(rivals >= 0, np.take_along_axis(values, places[rivals], 1), 0)
            own = matrix[np.arange(len(table)), goods.position]
            readings += [matrix] * bool(np.isfinite(matrix).all() and np.all(own == 1))
    if not readings:
        raise InputError(
            f"The columns {names[0]}, ... must have a number for each of the market's rows, in "
            "their order, with 1 on the diagonal."
        )
    if not np.array_equal(readings[0], readings[-1]):
        raise InputError(
            "The ownership columns could follow the fitted rows or the new ones, which differ. "
            "Pass the new products in a DemandData, where they follow its own rows."
        )
    return readings[0]


def warn_of_lost_matrix(fitted: Products, new: Products) -> None:
    """Warn if new products lack a fitted ownership matrix that said more than `firm_ids` do."""
    names, table = _matrix_columns(fitted.table), fitted.table
    if not names or _matrix_columns(new.table) or "firm_ids" not in new.table:
        return
    try:
        matrix = _matrix(fitted, names)
    except InputError:  # which `owners_of` reports
        return
    if "firm_ids" in table:
        firms = pd.factorize(table["firm_ids"])[0]
        rivals = fitted.goods.slots(fitted.markets.codes, fitted.goods.sizes.max())
        if np.array_equal(matrix, gather(firms, rivals, -2) == firms[:, None]):
            return
    warn(
        f"The new products lack the fitted columns {listing(names, 3)}, so their owners are read "
        "from firm_ids, and the stakes in those columns are gone. To keep them, keep the columns."
    )


def refuse_stale_matrix(pairing: Pairing, new: Products) -> None:
    """Refuse new `firm_ids` beside an unchanged ownership matrix, which would override them."""
    names = _matrix_columns(new.table)
    if not (names and "firm_ids" in pairing.fitted and pairing.changed("firm_ids").any()):
        return
    try:
        _matrix(new, names)
    except InputError:  # which `owners_of` reports
        return
    if not any(pairing.changed(name).any() for name in names):
        raise InputError(
            "firm_ids have changed, but the ownership columns, which take their place, have not. "
            "Change those too, or drop them."
        )

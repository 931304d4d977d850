"""Taxes on sales, which part the price that consumers pay from the one that firms get.

The column `prices` is always what consumers pay. With a tax u on each unit, and an ad valorem tax
at the rate t that is levied on top of it, a firm gets the *producer price*

    r = p / (1 + t) − u.

A negative tax is a subsidy. Profit on a unit is r − c = (p − b) / (1 + t), where b = (c + u)(1 + t)
is the consumer price at which the firm breaks even. So taxed firms price like untaxed ones whose
costs are b, and who weight the profit from each good by 1 / (1 + t).
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.responses import designs_with, is_offset, is_read_directly
from eqsolve.demand.inputs.pairing import Pairing
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.layout import gather
from eqsolve.tables.table import Table

COLUMNS = ("unit_tax", "ad_valorem_tax")
_LOOKS_LIKE_A_TAX = r"(^|[\W_]|unit|valorem)(tax|taxes|subsidy|subsidies|vat|excise)($|[\W_])"
_LARGEST_LIKELY_RATE = 4.0


class Taxes(NamedTuple):
    """By product row, or by good of a market."""

    unit: Any  # u
    rate: Any  # t

    def producer_prices(self, prices: Any) -> Any:
        """What firms get of these consumer prices."""
        return prices / (1 + self.rate) - self.unit

    def consumer_prices(self, producer_prices: Any) -> Any:
        """What consumers pay, if firms are to get these prices."""
        return (producer_prices + self.unit) * (1 + self.rate)

    def in_block(self, block: DemandBlock) -> "Taxes":
        """By market and good. The outside good has no tax."""
        return Taxes(*(gather(own, block.layout.rows) for own in self))


def tax_columns(specification: Specification, block: DemandBlock) -> list[str]:
    """The products' columns of taxes that firms pay. One that demand reads is a trait instead."""
    table = specification.data.products.table
    return [n for n in COLUMNS if n in table and not _is_a_trait(specification, block, n)]


def _is_a_trait(specification: Specification, block: DemandBlock, name: str) -> bool:
    is_in_a_formula = bool(designs_with(specification, name))
    return is_in_a_formula or is_read_directly(block, name) or is_offset(specification, name)


def taxes_of(specification: Specification, block: DemandBlock) -> Taxes:
    """By product row, with zeros where there is no column. `block` is any of the model's."""
    data, paid = specification.data, tax_columns(specification, block)
    table = data.products.table
    for name in COLUMNS:
        if name in table and name not in paid:
            warn(
                f"The model of demand reads {name!r}, so that column is taken as a trait, and "
                "firms do not pay it out of their prices. If that is meant, rename the column. If "
                "the prices include the tax, keep the column and let the model read a copy of it."
            )
        elif data.has_separate_values(name) and not _is_a_trait(specification, block, name):
            raise InputError(
                f"Column {name!r} of the choices is not the products' own. A tax has one value "
                "for each product, so give it in the table of products only."
            )
    taxes = Taxes(*(table.numbers(n) if n in paid else np.zeros(len(table)) for n in COLUMNS))
    remedy = "It is a fraction of the price before that tax, such as -0.2 for a subsidy of 20%."
    table.flag(taxes.rate <= -1, "The ad_valorem_tax is -1 or less", remedy)
    table.finish()
    if taxes.rate.max() > _LARGEST_LIKELY_RATE:
        warn(
            f"The ad_valorem_tax reaches {taxes.rate.max():g}, which is a tax of "
            f"{100 * taxes.rate.max():,.0f}%. If it is in percent, divide it by 100."
        )
    return taxes


def refuse_lost_taxes(earlier: Table, paid: Collection[str], new: Table) -> None:
    """A table that leaves out an earlier tax could mean to keep it, or to repeal it."""
    if lost := [name for name in paid if name not in new and earlier.numbers(name).any()]:
        raise InputError(
            f"The products have lost the column {listing(map(repr, lost))}, which holds taxes "
            "that were in force. Keep the column, or set it to 0 to repeal the tax."
        )


def warn_of_unread_taxes(pairing: Pairing, read: Collection[Any]) -> None:
    """Name each new or changed column that looks like a tax, and that nothing reads."""
    new = pairing.new
    given = [new.numbers(name, False) for name in COLUMNS if name in new]
    for name in new.matching(_LOOKS_LIKE_A_TAX):
        is_a_result = str(name).startswith("tax_revenue")
        if name in read or name in COLUMNS or is_a_result or not new.is_numeric(name):
            continue
        if name in pairing.fitted and not pairing.changed(name).any():
            continue
        size = np.abs(new.numbers(name, False))
        if not any(np.allclose(size, np.abs(own), 1e-9, 0) for own in given):
            warn(
                f"Column {name!r} of the new products is not used. Taxes are read from the columns "
                "unit_tax and ad_valorem_tax, in which a subsidy is negative. Rename it or drop it."
            )

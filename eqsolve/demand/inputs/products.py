"""`Products`: goods in markets, in PyBLP's conventions."""

import copy
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.pairing import Pairing
from eqsolve.runtime.arrays import ROUNDING_GAP
from eqsolve.runtime.errors import listing
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import markets_of
from eqsolve.tables.table import Labels, Table, first_rows, joint_codes, repeats

RESERVED = (
    r"(market|product|nesting|clustering|firm)_ids|shares|prices|xi|counts|market_size"
    r"|(demand|supply)_instruments.*|ownership\d+|unit_tax|ad_valorem_tax"
)
_ENOUGH_COUNTS = 16  # so many distinct counts seldom have a common factor by chance


@dataclasses.dataclass(frozen=True, eq=False)
class Products:
    """Arrays follow the rows of `table`."""

    table: Table
    markets: Labels
    ids: Labels | None
    goods: Members  # in the order that a model sees
    outside: bool
    shares: np.ndarray | None = None
    pairing: Pairing | None = None  # with the fitted products, if these are new ones
    # Whether columns numbered by a market's rows, such as ownership0, may follow the fitted rows.
    may_follow_fit: bool = False

    @property
    def places(self) -> np.ndarray:
        """Each one's place among its market's rows, in the order of this table."""
        return Members.of(self.goods.market, len(self.goods.sizes)).position

    @property
    def names(self) -> pd.Index:
        """Each row's product id, or else its label in the user's index."""
        return self.table.index if self.ids is None else self.ids.names[self.ids.codes]

    @property
    def has_counts(self) -> bool:
        """Whether the number of consumers behind the shares is known."""
        return "market_size" in self.table or ("counts" in self.table and not self.outside)

    def market_sizes(self) -> np.ndarray:
        table, codes = self.table, self.markets.codes
        if "market_size" not in table and not self.outside:
            return np.bincount(codes, table.numbers("counts"))
        sizes = table.numbers("market_size")
        first = sizes[first_rows(codes)]
        fault = "market_size is not positive, or varies within a market,"
        table.flag((sizes != first[codes]) | (sizes <= 0), fault, "Give each market one size.")
        return first

    def doubts_of_counts(self) -> list[str]:
        """A caution if the counts look scaled up to a population, for errors that rely on them."""
        if "counts" not in self.table or not self.table.is_numeric("counts"):
            return []
        counts = self.table.frame["counts"].to_numpy(float, na_value=0.0)
        whole = np.rint(counts).astype(np.int64)
        if not np.allclose(counts, whole, 1e-7, 1e-6):
            sign = "are not whole numbers"
        elif len(np.unique(whole)) >= _ENOUGH_COUNTS and (factor := np.gcd.reduce(whole)) > 1:
            sign = f"are all multiples of {factor:,}"
        else:
            return []
        return [
            f"The counts {sign}, as if they were scaled up to a population. The standard errors "
            "take each counted consumer as sampled, and are then too small. Give shares, with the "
            'number of people who were sampled as market_size; or use se="cluster".'
        ]

    def name_the_market_in(self, table: Table) -> None:
        """With one market, another table need not name it."""
        if "market_ids" not in table and len(self.markets.names) == 1:
            table.frame["market_ids"] = self.markets.names[0]

    def with_new_firms(self, frame: Any) -> "Products | None":
        """If a frame differs from these products in its `firm_ids` alone."""
        old = self.table
        if not (isinstance(frame, pd.DataFrame) and "firm_ids" in old.frame):
            return None
        if not (frame.index.equals(old.index) and frame.columns.equals(old.frame.columns)):
            return None
        table = copy.copy(old)
        table.frame, table.problems = frame.reset_index(drop=True), []
        same = table.frame.drop(columns="firm_ids").equals(old.frame.drop(columns="firm_ids"))
        return dataclasses.replace(self, table=table) if same else None

    def paired_with(self, fitted: "Products") -> Pairing:
        """The pairing of these products with the fitted ones, which they may be themselves."""
        if self.pairing is not None:
            return self.pairing
        return Pairing(fitted.table, self.table, are_same_rows=self.goods is fitted.goods)

    def with_shares(self) -> "Products":
        table, is_placed = self.table, self.markets.codes.min() >= 0
        if "shares" not in table and "counts" in table and is_placed:
            sizes = self.market_sizes()
            table.finish()
            table.frame["shares"] = table.numbers("counts") / sizes[self.markets.codes]
        shares = table.numbers("shares")
        if "shares" in table and table.is_numeric("shares") and is_placed:
            self._check_shares(shares)
        return dataclasses.replace(self, shares=shares)

    def flag_zeros(self, shares: np.ndarray) -> None:
        remedy = (
            "No finite mean utility gives that: drop the product from that market, or pool. With "
            "a column market_size, xi=False takes zeros."
        )
        self.table.flag(shares <= 0, "The share is zero or negative", remedy)

    def _check_shares(self, shares: np.ndarray) -> None:
        table = self.table
        if not self.has_counts or shares.min() < 0:
            self.flag_zeros(shares)
        known = np.isfinite(table.frame["shares"].to_numpy(float, na_value=np.nan))
        totals = np.bincount(self.markets.codes, shares * known)
        bad = totals >= 1 - 1e-14 if self.outside else np.abs(totals - 1) > ROUNDING_GAP
        if not bad.any():
            return
        remedy = "With outside=False they must sum to one."
        if self.outside:
            remedy = (
                "They must leave the outside good a share: divide sales by the size of the "
                "potential market, or pass outside=False if there is no outside good."
            )
        if shares.max() > 1:
            remedy = "If they are in percent, divide them by 100; if sales, by the market's size."
        markets = [
            f"{name} ({total:.6g})" for name, total in zip(self.markets.names[bad], totals[bad])
        ]
        table.problems.append(
            f"The shares have the wrong sum in markets {listing(markets)}. {remedy}"
        )


def read_products(frame: Any, outside: bool) -> Products:
    """Faults are left in the table's `problems`."""
    table = Table(frame, "the products", RESERVED)
    table.keys = ["market_ids", "product_ids"]
    markets = markets_of(table, "market_ids")
    codes, count = np.maximum(markets.codes, 0), len(markets.names)
    ids = table.labels("product_ids") if "product_ids" in table else None
    if ids is not None and "market_ids" in table:
        twice = repeats(joint_codes(codes, ids.codes + 1))
        remedy = "Merge the rows, or keep brands in a column with another name."
        table.flag(twice, "A product is repeated within its market", remedy)
    goods = Members.of(codes, count, None if ids is None else ids.codes)
    return Products(table, markets, ids, goods, outside)

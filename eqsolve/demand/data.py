"""`DemandData`: products, and perhaps agents and individual choices, in PyBLP's conventions."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.runtime.arrays import ROUNDING_GAP, as_array
from eqsolve.runtime.errors import InputError, listing
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import groups_of, markets_of, positions_in
from eqsolve.tables.table import Labels, Table, joint_codes, repeats


def node_columns(table: Table) -> list[str]:
    """The columns `nodes0`, `nodes1`, ... in order, with whatever gaps their numbers have."""
    matches = (re.fullmatch(r"nodes_?(\d*)", str(name)) for name in table.frame.columns)
    return [name for _, name in sorted((int(m[1] or -1), m[0]) for m in matches if m)]


class DemandData:
    """Products in markets, with PyBLP's column names and no row for the outside good.

    Within a market, goods are in the order of `product_ids` if there are any, and otherwise in
    the order of the rows. Results by row always follow the input.

    Args:
        products: A pandas, Polars or Arrow frame with `market_ids` and `shares`, and as needed
            `prices`, `product_ids`, `nesting_ids`, `clustering_ids`, `demand_instruments0`, ...
            and any traits. It is copied, and never changed.
        agents: A frame with `market_ids`, `weights`, `nodes0`, ... and any demographics; or a
            rule for standard normal nodes, `GaussHermite` or `Sobol`. With None the rule is
            Gauss–Hermite in up to three dimensions, and `Sobol(1024)` beyond.
        choices: Individual choices: a frame with one row for each person and each good open to
            her, with `market_ids`, `agent_ids`, `product_ids`, `chosen` and any covariates. With
            no `shares` among the products, the sample's own are used.
        outside: False if the markets have no outside good, so that the shares sum to one.
    """

    def __init__(
        self, products: Any, agents: Any = None, *, choices: Any = None, outside: bool = True
    ) -> None:
        self._read(products, agents, outside)
        table = self._products
        self._shares = None
        if choices is None or "shares" in table:
            self._shares = table.numbers("shares")
            if "shares" in table and table.is_numeric("shares") and self._markets.codes.min() >= 0:
                self._check_shares(self._shares)
        table.finish()
        self._choices = None if choices is None else Choices(choices, self)

    def _read(self, products: Any, agents: Any, outside: bool) -> None:
        self._outside = bool(outside)
        self._products = table = Table(products, "the products")
        table.keys = ["market_ids", "product_ids"]
        self._markets = markets_of(table, "market_ids")
        markets = np.maximum(self._markets.codes, 0)
        self._ids = table.labels("product_ids") if "product_ids" in table else None
        if self._ids is not None and "market_ids" in table:
            twice = repeats(joint_codes(markets, self._ids.codes + 1))
            remedy = "Merge the rows, or keep brands in a column with another name."
            table.flag(twice, "A product is repeated within its market", remedy)
        self._goods = Members.of(markets, len(self._markets.names), self._ids and self._ids.codes)
        self._rule = agents if isinstance(agents, Rule) else None
        self._agents: Table | None = None
        if agents is not None and self._rule is None:
            self._read_agents(agents)

    def _read_agents(self, agents: Any) -> None:
        self._agents = table = Table(agents, "the agents", self._products.problems)
        table.keys = ["market_ids"]
        self._weights = table.numbers("weights")
        if not table.has("market_ids") or "market_ids" not in self._products:
            return
        markets = positions_in(self._markets.names, table, "market_ids", "the products")
        self._people = Members.of(np.maximum(markets, 0), len(self._markets.names))
        if (empty := self._markets.names[self._people.sizes == 0]).size:
            table.problems.append(f"Markets {listing(empty)} have no agents. Add rows for them.")

    def _check_shares(self, shares: np.ndarray) -> None:
        table = self._products
        remedy = "No finite mean utility gives that: drop the product from that market, or pool."
        table.flag(shares <= 0, "The share is zero or negative", remedy)
        known = np.isfinite(table.frame["shares"].to_numpy(float, na_value=np.nan))
        totals = np.bincount(self._markets.codes, shares * known)
        bad = totals >= 1 - 1e-14 if self._outside else np.abs(totals - 1) > ROUNDING_GAP
        if not bad.any():
            return
        remedy = "With outside=False they must sum to one."
        if self._outside:
            remedy = (
                "They must leave the outside good a share: divide sales by the size of the "
                "potential market, or pass outside=False if there is no outside good."
            )
        if shares.max() > 1:
            remedy = "If they are in percent, divide them by 100; if sales, by the market's size."
        markets = [
            f"{name} ({total:.6g})" for name, total in zip(self._markets.names[bad], totals[bad])
        ]
        table.problems.append(
            f"The shares have the wrong sum in markets {listing(markets)}. {remedy}"
        )

    @classmethod
    def from_arrays(
        cls,
        shares: ArrayLike,
        columns: Mapping[str, ArrayLike] | None = None,
        *,
        instruments: ArrayLike | None = None,
        agents: Any = None,
        outside: bool = True,
    ) -> Self:
        """From markets × goods arrays, with no column for the outside good.

        Markets and goods are numbered from 0, in `market_ids` and `product_ids`.

        Args:
            shares: The goods' shares.
            columns: Prices and traits by name, each shaped like `shares` or broadcasting to it.
            instruments: The excluded instruments, markets × goods × instruments.
            agents: As for `DemandData`.
            outside: As for `DemandData`.
        """
        inside = np.atleast_2d(as_array(shares, "shares"))
        if inside.ndim != 2:
            raise InputError(f"shares must be markets × goods, not of shape {inside.shape}.")
        named = {"shares": inside, **(columns or {})}
        if instruments is not None:
            layers = np.moveaxis(np.atleast_3d(as_array(instruments, "instruments")), -1, 0)
            named |= {f"demand_instruments{k}": layer for k, layer in enumerate(layers)}
        table = dict(zip(("market_ids", "product_ids"), np.indices(inside.shape).reshape(2, -1)))
        for name, value in named.items():
            try:
                table[name] = np.broadcast_to(value, inside.shape).ravel()
            except ValueError:
                raise InputError(
                    f"{name} has shape {np.shape(value)}, but the shares have {inside.shape}."
                ) from None
        return cls(pd.DataFrame(table), agents, outside=outside)

    def _like(self, products: Any) -> "DemandData":
        """Other products, perhaps with no shares, facing this data's consumers."""
        if isinstance(products, DemandData):
            return products
        data = type(self).__new__(type(self))
        data._read(products, self._rule, self._outside)
        data._products.finish()
        if self._agents is not None:
            kept = self._markets.names[self._people.market].isin(data._markets.names)
            data._read_agents(self._agents.frame[kept] if kept.any() else self._agents.frame)
            data._products.finish()
        data._shares = None
        data._choices = None if self._choices is None else self._choices.among(data)
        return data

    def _groups(self, by: Any) -> Labels:
        return groups_of(self._products, self._markets, by)

    def __repr__(self) -> str:
        return (
            f"DemandData({len(self._markets.names)} markets of up to {self._goods.sizes.max()} "
            f"goods, {len(self._products):,} rows)"
        )


@contextlib.contextmanager
def naming_goods(data: DemandData, market: int) -> Iterator[None]:
    """Add the user's own names to an error that speaks of one market's goods by position."""
    try:
        yield
    except InputError as error:
        rows = data._goods.slots(np.array([market]), data._goods.sizes[market])[0]
        names = (
            data._products.index[rows]
            if data._ids is None
            else data._ids.names[data._ids.codes[rows]]
        )
        mentioned = set(map(int, re.findall(r"(?<![\d.])\d+(?!\.?\d)", str(error))))
        key = [
            f"{k} is {name}" for k, name in enumerate(names, int(data._outside)) if k in mentioned
        ]
        where = f" (In market {data._markets.names[market]}, good {listing(key, 12)}.)"
        raise InputError(f"{error}{where * bool(key)}") from None

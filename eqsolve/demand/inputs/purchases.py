"""`Purchases`: the tables of a `DemandData`, once they have passed their checks."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.agents import Agents, read_agents
from eqsolve.demand.inputs.choices import (
    Choices,
    are_choices,
    products_in,
    read_choices,
    refuse_empty_cells,
)
from eqsolve.demand.inputs.products import Products, fitted_rows, read_products
from eqsolve.demand.inputs.surveys import Survey
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.runtime.errors import InputError, listing


@dataclasses.dataclass(frozen=True, eq=False)
class Purchases:
    products: Products
    agents: Agents | None
    rule: Rule | None  # for nodes, if there are no agents
    choices: Choices | None
    surveys: tuple[Survey, ...] = ()
    has_own_products: bool = True  # if not, they are those that the choices speak of

    @classmethod
    def read(cls, frame: Any, consumers: Any, chosen: Any, outside: bool) -> "Purchases":
        if frame is None and chosen is None:
            raise InputError("DemandData needs a table of products, or choices=.")
        products = read_products(products_in(chosen) if frame is None else frame, outside)
        if chosen is None or "shares" in products.table:
            products = products.with_shares()
        choices = None
        if chosen is not None:
            products.table.finish()
            choices = read_choices(chosen, products)
        found = cls.of(products, consumers, choices)
        return dataclasses.replace(found, has_own_products=frame is not None)

    @classmethod
    def of(cls, products: Products, consumers: Any, choices: Choices | None) -> "Purchases":
        rule = consumers if isinstance(consumers, Rule) else None
        agents = None if consumers is None or rule else read_agents(consumers, products, choices)
        products.table.finish()
        return cls(products, agents, rule, choices)

    @property
    def consumers(self) -> Any:
        """As `DemandData` takes them."""
        return self.rule if self.agents is None else self.agents.table.frame

    def refuse_zero_shares(self) -> None:
        if self.products.shares is not None:
            self.products.flag_zeros(self.products.shares)
            self.products.table.finish()
        elif self.choices is not None:
            refuse_empty_cells(self.choices, self.products)

    def facing(self, frame: Any) -> "Purchases":
        """Other products, perhaps with no shares, for the same consumers; or other choices."""
        fitted, agents, consumers = self.products, self.agents, self.consumers
        new_choices = frame if self.choices is not None and are_choices(frame) else None
        if new_choices is not None:
            frame = self._products_of(new_choices)
        products = read_products(frame, fitted.outside)
        products.table.finish()
        rows = fitted_rows(fitted, products)
        products = dataclasses.replace(
            products, listed=np.where(rows >= 0, fitted.listed[rows], -1)
        )
        if agents is not None and agents.owners is None:
            kept = fitted.markets.names[agents.members.market].isin(products.markets.names)
            consumers = consumers[kept] if kept.any() else consumers
        choices = None
        if new_choices is not None:
            choices = read_choices(new_choices, products, observed=False)
        elif self.choices is not None:
            choices = self.choices.among(fitted, products)
        return Purchases.of(products, consumers, choices)

    def _products_of(self, choices: Any) -> pd.DataFrame:
        spoken_of, table = products_in(choices), self.products.table
        if not self.has_own_products:
            return spoken_of
        own = table.frame.set_axis(table.index)
        if len(self.products.markets.names) > 1:
            own = own[own["market_ids"].isin(spoken_of["market_ids"]).to_numpy()]
        return own

    @contextlib.contextmanager
    def naming_goods(self, market: int) -> Iterator[None]:
        """Add the user's own names to an error that speaks of one market's goods by position."""
        try:
            yield
        except InputError as error:
            products, goods = self.products, self.products.goods
            names = products.names[goods.slots(np.array([market]), goods.sizes[market])[0]]
            mentioned = set(map(int, re.findall(r"(?<![\d.])\d+(?!\.?\d)", str(error))))
            numbered = enumerate(names, int(products.outside))
            key = [f"{k} is {name}" for k, name in numbered if k in mentioned]
            where = f" (In market {products.markets.names[market]}, good {listing(key, 12)}.)"
            raise InputError(f"{error}{where * bool(key)}") from None

"""`Purchases`: the tables of a `DemandData`, once they have passed their checks."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from eqsolve.demand.inputs.agents import Agents, read_agents
from eqsolve.demand.inputs.choices import Choices, read_choices
from eqsolve.demand.inputs.products import Products, fitted_rows, read_products
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.runtime.errors import InputError, listing


@dataclasses.dataclass(frozen=True, eq=False)
class Purchases:
    products: Products
    agents: Agents | None
    rule: Rule | None  # for nodes, if there are no agents
    choices: Choices | None

    @classmethod
    def read(cls, frame: Any, consumers: Any, choices: Any, outside: bool) -> "Purchases":
        products = read_products(frame, outside)
        rule = consumers if isinstance(consumers, Rule) else None
        agents = None if consumers is None or rule else read_agents(consumers, products)
        if choices is None or "shares" in products.table:
            products = products.with_shares()
        products.table.finish()
        return cls(
            products, agents, rule, None if choices is None else read_choices(choices, products)
        )

    def facing(self, frame: Any) -> "Purchases":
        """Other products, perhaps with no shares, for the same consumers."""
        fitted, agents = self.products, self.agents
        products = read_products(frame, fitted.outside)
        products.table.finish()
        rows = fitted_rows(fitted, products)
        products = dataclasses.replace(
            products, listed=np.where(rows >= 0, fitted.listed[rows], -1)
        )
        if agents is not None:
            kept = fitted.markets.names[agents.members.market].isin(products.markets.names)
            own = agents.table.frame
            agents = read_agents(own[kept] if kept.any() else own, products)
            products.table.finish()
        choices = None if self.choices is None else self.choices.among(fitted, products)
        return Purchases(products, agents, self.rule, choices)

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

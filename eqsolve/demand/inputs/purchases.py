"""`Purchases`: the tables of a `DemandData`, once they have passed their checks."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.agents import (
    Agents,
    read_agents,
    warn_if_meant_by_person,
    warn_if_nodes_differ_by_market,
)
from eqsolve.demand.inputs.choices import (
    Choices,
    are_choices,
    products_in,
    read_choices,
    refuse_empty_cells,
)
from eqsolve.demand.inputs.pairing import KEYS, Pairing, are_equal, rows_by_ids
from eqsolve.demand.inputs.products import Products, read_products
from eqsolve.demand.inputs.surveys import Survey
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.runtime.errors import InputError, NoEquilibriumError, listing
from eqsolve.tables.table import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Purchases:
    products: Products
    agents: Agents | None
    rule: Rule | None  # for nodes, if there are no agents
    choices: Choices | None
    surveys: tuple[Survey, ...] = ()
    has_own_products: bool = True  # if not, they are those that the choices speak of

    @classmethod
    def read(
        cls, frame: Any, consumers: Any, chosen: Any, outside: bool, people: str | None = None
    ) -> "Purchases":
        if frame is None and chosen is None:
            raise InputError("DemandData needs a table of products, or choices=.")
        products = read_products(products_in(chosen) if frame is None else frame, outside)
        if chosen is None or "shares" in products.table:
            products = products.with_shares()
        choices = None
        if chosen is not None:
            products.table.finish()
            choices = read_choices(chosen, products, people)
        found = cls.of(products, consumers, choices)
        if choices is not None:
            choices.warn_if_people_are_unclear()
            if found.agents is not None:
                warn_if_meant_by_person(found.agents, choices)
                warn_if_nodes_differ_by_market(found.agents, choices)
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

    @property
    def has_idle(self) -> bool:
        """Whether on some occasion of choice no good is open."""
        return self.choices is not None and bool(self.choices.is_idle.any())

    def without_idle(self) -> "Purchases":
        if self.choices is None or not self.has_idle:
            return self
        agents = self.agents
        if agents is not None and agents.owners is not None:
            agents = dataclasses.replace(agents, owners=agents.owners[~self.choices.is_idle])
        return dataclasses.replace(self, agents=agents, choices=self.choices.without_idle())

    def refuse_too_many_buyers(self, market: int) -> None:
        """Only those to whom some good is open can buy, so the given shares must sum to less."""
        choices, products = self.choices, self.products
        if choices is None or products.shares is None or not self.has_idle:
            return
        weights = (choices.occasions.market == market) * 1.0
        weights *= 1 if choices.weights is None else choices.weights
        reached = weights[~choices.is_idle].sum() / weights.sum()
        if (total := products.shares[products.markets.codes == market].sum()) >= reached:
            raise InputError(
                f"In market {products.markets.names[market]} the shares sum to {total:.4g}, but "
                f"only {reached:.4g} of the people have any good available. If the shares are of "
                "those people only, drop the others' rows from the choices."
            )

    def refuse_zero_shares(self) -> None:
        if self.products.shares is not None:
            self.products.flag_zeros(self.products.shares)
            self.products.table.finish()
        elif self.choices is not None:
            refuse_empty_cells(self.choices, self.products)

    def facing(self, frame: Any) -> "Purchases":
        """Other products, perhaps with no shares, for the same consumers; or other choices."""
        fitted, choices = self.products, self.choices
        are_new_choices = choices is not None and are_choices(frame)
        products = read_products(
            self._products_of(frame) if are_new_choices else frame, fitted.outside
        )
        products.table.finish()
        pairing = Pairing(fitted.table, products.table)
        products = dataclasses.replace(products, pairing=pairing, may_follow_fit=True)
        if choices is not None and are_new_choices:
            choices = read_choices(frame, products, choices.reading, fitted=choices)
        elif choices is not None:
            choices = choices.among(fitted, products)
        return self._with_same_consumers(products, self._as_fitted(choices))

    def meeting(self, new: "Purchases") -> "Purchases":
        """The tables of another `DemandData`, paired with these.

        If it says nothing of the consumers, it has the fitted ones, provided that they cover it.
        """
        pairing = Pairing(self.products.table, new.products.table)
        products = dataclasses.replace(new.products, pairing=pairing)
        new = dataclasses.replace(new, choices=self._as_fitted(new.choices))
        if new.consumers is None and self.consumers is not None:
            with contextlib.suppress(InputError):
                return self._with_same_consumers(products, new.choices)
        agents = None if new.agents is None else new.agents.in_order_of(self.agents)
        return dataclasses.replace(new, products=products, agents=agents)

    def _as_fitted(self, choices: Choices | None) -> Choices | None:
        if choices is None or self.choices is None:
            return choices
        choices.refuse_stranded(self.choices)
        return choices.weighted_like(self.choices)

    def with_columns(self, columns: Mapping[Any, np.ndarray]) -> "Purchases":
        """The same products, row for row, with other values in some columns."""
        products = dataclasses.replace(
            self.products, table=self.products.table.with_columns(columns)
        )
        choices = None if self.choices is None else self.choices.among(self.products, products)
        return dataclasses.replace(self, products=products, choices=choices)

    def _with_same_consumers(self, products: Products, choices: Choices | None) -> "Purchases":
        agents, consumers = self.agents, self.consumers
        if agents is not None and agents.owners is None:
            kept = self.products.markets.names[agents.members.market].isin(products.markets.names)
            consumers = consumers[kept] if kept.any() else consumers
        found = Purchases.of(products, consumers, choices)
        if found.agents is None:
            return found
        return dataclasses.replace(found, agents=dataclasses.replace(found.agents, are_fitted=True))

    def _products_of(self, choices: Any) -> pd.DataFrame:
        """The products behind new choices, with whatever those say of a product as a whole."""
        spoken_of, table = products_in(choices, observed=False), self.products.table
        if not self.has_own_products:
            return spoken_of
        if len(self.products.markets.names) > 1:
            is_kept = table["market_ids"].isin(spoken_of["market_ids"]).to_numpy()
            table = table.take(np.flatnonzero(is_kept)) if is_kept.any() else table
        keys = KEYS if len(self.products.markets.names) > 1 else KEYS[1:]
        rows, columns = rows_by_ids(Table(spoken_of, "the choices"), table, keys), {}
        for name in spoken_of.columns.difference(list(KEYS), sort=False):
            if (name in table or name == "xi") and not self.has_separate_values(name):
                said = spoken_of[name].iloc[rows].reset_index(drop=True)
                old = table[name] if name in table else pd.Series(np.nan, said.index)
                if not are_equal(said, old)[rows >= 0].all():
                    columns[name] = (
                        said if rows.min() >= 0 else said.astype(object).where(rows >= 0, old)
                    )
        return table.with_columns(columns).frame.set_axis(table.index)

    def has_separate_values(self, name: Any) -> bool:
        """Whether the choices have a column of this name that is no mere copy of the products'."""
        choices, table = self.choices, self.products.table
        if choices is None or name not in choices.own:
            return False
        return (
            name not in table
            or not are_equal(table[name].iloc[choices.product], choices.own[name]).all()
        )

    @contextlib.contextmanager
    def naming_goods(self, market: int) -> Iterator[None]:
        """Add the user's own names to an error that speaks of one market's goods by position."""
        try:
            yield
        except (InputError, NoEquilibriumError) as error:
            products, goods = self.products, self.products.goods
            names = products.names[goods.slots(np.array([market]), goods.sizes[market])[0]]
            mentioned = set(map(int, re.findall(r"(?<![\d.])\d+(?!\.?\d)", str(error))))
            numbered = enumerate(names, int(products.outside))
            key = [f"{k} is {name}" for k, name in numbered if k in mentioned]
            where = f" (In market {products.markets.names[market]}, good {listing(key, 12)}.)"
            raise type(error)(f"{error}{where * bool(key)}") from None

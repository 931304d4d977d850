"""Individual choices: their table, and the demand map of a sample of people."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from eqsolve.demand.maps.base import Available, Consumers, DemandMap, Goods
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import positions_in
from eqsolve.tables.table import Table, first_rows, joint_codes, repeats

if TYPE_CHECKING:
    from eqsolve.demand.data import DemandData


class Choices:
    """The checked table. It also holds the products' columns, for formulas that mix the two."""

    def __init__(self, choices: Any, data: "DemandData", observed: bool = True) -> None:
        table = Table(choices, "the choices")
        table.keys = ["market_ids", "agent_ids", "product_ids"]
        self._own = table.frame.copy()
        if data._ids is None:
            raise InputError("With choices=, the products need a product_ids column.")
        markets = positions_in(data._markets.names, table, "market_ids", "the products")
        ids = positions_in(data._ids.names, table, "product_ids", "the products")
        agents, self.chosen = table.labels("agent_ids"), table.numbers("chosen")
        table.flag(~np.isin(self.chosen, (0, 1)), "chosen is not 0 or 1", "Mark the choice by 1.")
        table.finish()
        products = pd.MultiIndex.from_arrays([data._markets.codes, data._ids.codes])
        self.product = products.get_indexer(pd.MultiIndex.from_arrays([markets, ids]))
        table.flag(self.product < 0, "The product is not in that market", "Add it to the products.")
        table.finish()
        self.person = joint_codes(markets, agents.codes)
        self.first_row = first_rows(self.person)
        self.people = Members.of(markets[self.first_row], len(data._markets.names))
        for name, column in data._products.frame.items():
            if name not in table and name != "clustering_ids":
                table.frame[name] = column.array[self.product]
        self.table = table
        table.flag(
            repeats(joint_codes(self.person, self.product)), "A row is repeated", "Keep one."
        )
        remedy = "Add people who face it, or drop it."
        unseen = np.bincount(self.product, minlength=len(data._products)) == 0
        data._products.flag(unseen, "The product is open to nobody in the choices", remedy)
        if observed:
            self._check(data)
        table.problems += data._products.problems
        table.finish()

    def _check(self, data: "DemandData") -> None:
        picks = np.bincount(self.person, self.chosen)
        wrong = picks > 1 if data._outside else picks != 1
        remedy = "Each person chooses one good, or none if there is an outside good."
        self.table.flag(wrong[self.person], "A person has the wrong number of choices", remedy)
        if data._shares is not None:
            return
        never = np.bincount(self.product, self.chosen, len(data._products)) == 0
        data._products.flag(never, "Nobody chose the product", "Drop it, or give market shares.")
        if data._outside and not np.bincount(self.people.market, picks == 0).all():
            self.table.problems.append(
                "In some market nobody chose the outside good. Pass outside=False if there is none."
            )

    def among(self, data: "DemandData") -> "Choices":
        """The same people, facing those of their goods that `data` still has."""
        keys = ["market_ids", "product_ids"]
        if any(key not in data._products for key in keys):
            raise InputError("The new products need market_ids and product_ids.")
        own, offered = (
            pd.MultiIndex.from_frame(f[keys]) for f in (self._own, data._products.frame)
        )
        return Choices(self._own[own.isin(offered)], data, observed=False)


class Population(DemandMap):
    """People who each have their own demand map and choice set."""

    members: DemandMap  # every leaf has a leading axis of people
    open_to: Bool[Array, "P J"]
    weights: Consumers

    @property
    def invariant(self) -> bool:  # type: ignore[override]
        return self.members.invariant

    def _each(self, method: str, *args: Any, available: Available) -> Any:
        def of(member: DemandMap, own: Available) -> Any:
            return getattr(member, method)(*args, own & available)

        return jax.vmap(of)(self.members, self.open_to)

    def by_person(self, delta: Goods, available: Available) -> Float[Array, "P J"]:
        return self._each("market_shares", delta, available=available)

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        return self.weights @ self.by_person(delta, available) / self.weights.sum()

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        if (found := self._each("welfare", delta, available=available)) is None:
            return None
        return found[0].ravel(), (found[1] * (self.weights / self.weights.sum())[:, None]).ravel()

    def start(self, log_shares: Goods, available: Available) -> Goods:
        starts = jax.vmap(lambda member: member.start(log_shares, available))(self.members)
        return self.weights @ starts / self.weights.sum()

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return jnp.all(self._each("in_range", available=available))

    @property
    def nodes_per_good(self) -> int:
        first = jax.tree.map(lambda leaf: np.empty(leaf.shape[1:], bool), self.members)
        return len(self.weights) * first.nodes_per_good

    def refined(self) -> "Population":
        return Population(jax.vmap(lambda m: m.refined())(self.members), self.open_to, self.weights)

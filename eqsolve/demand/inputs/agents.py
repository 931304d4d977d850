"""`Agents`: each market's simulated consumers, in PyBLP's conventions."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.inputs.pairing import are_equal, matching_rows, shared_codes
from eqsolve.demand.inputs.products import Products
from eqsolve.runtime.errors import listing, warn
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import positions_in
from eqsolve.tables.table import Table, first_rows, joint_codes

_RESERVED = r"(market|agent)_ids|weights|nodes_?\d*|availability\d*"


@dataclasses.dataclass(frozen=True, eq=False)
class Agents:
    table: Table
    weights: np.ndarray
    members: Members  # of the markets, or of the people if each has her own
    owners: np.ndarray | None = None  # in that case, whose draws each occasion has
    are_fitted: bool = False  # whether they came with the fitted products, and now face new ones

    @property
    def node_columns(self) -> list[str]:
        """The columns `nodes0`, `nodes1`, ... in order, with whatever gaps their numbers have."""
        names = self.table.frame.columns.tolist()
        matches = (re.fullmatch(r"nodes_?(\d*)", str(name)) for name in names)
        return [name for _, name in sorted((int(m[1] or -1), m[0]) for m in matches if m)]

    def is_by_product(self, name: Any) -> bool:
        """Whether columns such as `distance0`, `distance1`, ... give `name` for each product."""
        return self.owners is None and name not in self.table and f"{name}0" in self.table

    def shares_ids_with(self, fitted: "Agents") -> bool:
        return "agent_ids" in self.table and "agent_ids" in fitted.table

    def rows_among(self, fitted: "Agents") -> np.ndarray:
        """Each agent's row among the fitted ones, or -1: by any ids of both, and then by order."""
        keys = [key for key in _keys_of_people(self.table) if key in fitted.table]
        frames = (own.table.frame[keys] for own in (fitted, self))
        old, new = (
            own.assign(place=own.groupby(keys, dropna=False, observed=True).cumcount().to_numpy())
            for own in frames
        )
        return matching_rows(old, new, [*keys, "place"])

    def has_changed(self, name: Any, fitted: "Agents") -> bool:
        """Whether a column of both tables has other values. Without ids, their order is ignored."""
        if self is fitted or self.are_fitted or name not in self.table or name not in fitted.table:
            return False
        rows = self.rows_among(fitted)
        old, new = fitted.table[name].iloc[rows[rows >= 0]], self.table[name][rows >= 0]
        if not self.shares_ids_with(fitted):
            codes, market = shared_codes(old, new).reshape(2, -1), self.members.market[rows >= 0]
            keys = (old, new) if self.table.is_numeric(name) else codes
            old, new = (own.iloc[np.lexsort((key, market))] for own, key in zip((old, new), keys))
        return not are_equal(old, new).all()

    def in_order_of(self, fitted: "Agents | None") -> "Agents":
        """The same agents, each laid out in the place that her id had in the fit."""
        if fitted is None or not self.shares_ids_with(fitted):
            return self
        rows, (market, _, sizes) = self.rows_among(fitted), self.members
        members = Members.of(market, len(sizes), np.where(rows < 0, len(fitted.table), rows))
        return dataclasses.replace(self, members=members)

    def pairs(self, products: Products, names: Iterable[Any]) -> Table:
        """Some columns, with a row for each agent and then each good of her market.

        The number in a column's name is the product's place among its market's rows.
        """
        goods, table, markets = products.goods, self.table, self.members.market
        widest = int(goods.sizes.max())
        require_memory(8.0 * len(table) * widest, "Agents' values by product", "Use fewer agents.")
        slots = goods.slots(markets, widest)
        agent = np.nonzero(slots >= 0)[0]
        columns = {}
        for name in names:
            if not self.is_by_product(name):
                columns[name] = table[name].array[agent]
                continue
            pairing = products.pairing if self.are_fitted else None
            places = products.places if pairing is None else pairing.places
            listed = places[slots[slots >= 0]]
            remedy = "Pass a DemandData whose agents have a column for it."
            fault = f"The agents have no {name} for the new product"
            products.table.flag(places < 0, fault, remedy)
            products.table.finish()
            own = [
                table.numbers(f"{name}{k}", np.isin(np.arange(len(table)), agent[listed == k]))
                for k in range(listed.max() + 1)
            ]
            table.finish()
            columns[name] = np.column_stack(own)[agent, listed]
        return Table(columns, "the agents, by product")


def read_agents(frame: Any, products: Products, choices: Choices | None) -> Agents | None:
    """Faults are added to the products' `problems`, and some leave no result."""
    table = Table(frame, "the agents", _RESERVED)
    table.keys, table.problems = ["market_ids"], products.table.problems
    weights, names = table.numbers("weights"), products.markets.names
    if choices is not None and (personal := _by_person(table, weights, choices)) is not None:
        return personal
    products.name_the_market_in(table)
    if not table.has("market_ids") or "market_ids" not in products.table:
        return None
    markets = positions_in(names, table, "market_ids", "the products")
    members = Members.of(np.maximum(markets, 0), len(names))
    if (empty := names[members.sizes == 0]).size:
        table.problems.append(f"Markets {listing(empty)} have no agents. Add rows for them.")
    return Agents(table, weights, members)


def _keys_of_people(table: Table) -> list[str]:
    return [key for key in ("market_ids", "agent_ids") if key in table]


def warn_if_nodes_differ_by_market(agents: Agents, choices: Choices) -> None:
    """A person who chooses in several markets has one set of nodes, which is her first market's."""
    if agents.owners is None:
        return
    if not (varies := choices.varies_within_people(agents.owners) & ~choices.is_idle).any():
        return
    owner, table = agents.members.market, agents.table
    first = agents.owners[first_rows(choices.person)][choices.person]
    for name in agents.node_columns:
        totals = np.bincount(owner, table.numbers(name, False) * (1 + agents.members.position))
        if not np.allclose(totals[agents.owners[varies]], totals[first[varies]]):
            warn(
                "Some people choose in several markets, and the agents give them other nodes in "
                "each. Where a person keeps her tastes, only her first market's are used. Give "
                "each one set of nodes, and drop market_ids from the agents."
            )
            return


def warn_if_meant_by_person(agents: Agents, choices: Choices) -> None:
    """Agents that are read as a whole market's may still have been meant for the people named."""
    if agents.owners is not None or "agent_ids" not in agents.table:
        return
    keys = _keys_of_people(agents.table)
    listed, choosing = (
        pd.MultiIndex.from_frame(f[keys]) for f in (agents.table.frame, choices.own)
    )
    # Agents that are merely numbered have one row each, and need not be as many as the people.
    if choosing.isin(listed).all() and (not listed.is_unique or listed.isin(choosing).all()):
        warn(
            "The agents have the agent_ids of the people who choose, but all the agents of a "
            "market are taken to describe each of its people. To give each person her own nodes, "
            "list several for her, with weights that sum to one; her own traits belong in the "
            "choices. To keep this reading, drop agent_ids from the agents."
        )


def _by_person(table: Table, weights: np.ndarray, choices: Choices) -> Agents | None:
    """`agent_ids` names the people if each id has several nodes, whose weights sum to one."""
    if "agent_ids" not in table:
        return None
    keys = _keys_of_people(table)
    owner = joint_codes(*(table.labels(key).codes + 1 for key in keys))
    members = Members.of(owner, owner.max() + 1)
    if members.sizes.max() == 1 or not np.allclose(np.bincount(owner, weights), 1, atol=0.1):
        return None
    listed = pd.MultiIndex.from_frame(table.frame[keys].iloc[first_rows(owner)])
    owners = listed.get_indexer(pd.MultiIndex.from_frame(choices.who[keys]))
    fault, remedy = "A person has no nodes among the agents", "Add rows with her agent_ids."
    choices.table.flag((owners < 0)[choices.occasion], fault, remedy)
    choices.table.finish()
    # Tastes do not matter where no good is open, so there anyone's nodes will do.
    return Agents(table, weights, members, np.where(owners < 0, owners[0], owners))

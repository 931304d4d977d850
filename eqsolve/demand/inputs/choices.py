"""`Choices`: one row for each occasion of choice and each good that is open on it."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.products import RESERVED, Products
from eqsolve.runtime.errors import InputError, listing
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import positions_in
from eqsolve.tables.table import Labels, Table, first_rows, joint_codes, repeats

_RESERVED = f"{RESERVED}|(agent|choice)_ids|chosen|weights|availab(le|ility)"
_PERSONAL = "(agent|choice|clustering)_ids|chosen|weights|availab(le|ility)"
_KEYS = ["market_ids", "product_ids"]
_NO_OUTSIDE = "In {} market nobody chose the outside good. Pass outside=False if there is none."


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """`table` also holds the products' columns, for formulas that mix the two."""

    table: Table
    own: pd.DataFrame  # the columns that came with the choices
    product: np.ndarray  # by row, as are the next two
    occasion: np.ndarray
    chosen: np.ndarray
    first_row: np.ndarray  # by occasion, as are the next three
    occasions: Members  # of the markets
    person: np.ndarray
    weights: np.ndarray | None  # scaled to average one

    @property
    def people(self) -> int:
        return int(self.person.max()) + 1

    @property
    def is_panel(self) -> bool:
        return self.people < len(self.person)

    @property
    def spans_markets(self) -> bool:
        """Whether anyone chooses in several."""
        return bool(self.varies_within_people(self.occasions.market).any())

    def varies_within_occasions(self, by_row: np.ndarray) -> np.ndarray:
        return by_row != by_row[self.first_row][self.occasion]

    def varies_within_people(self, by_occasion: np.ndarray) -> np.ndarray:
        return by_occasion != by_occasion[first_rows(self.person)][self.person]

    def clusters(self) -> Labels:
        """Each occasion's."""
        codes, names = self.table.labels("clustering_ids")
        varies = self.varies_within_people(codes[self.first_row])[self.occasion]
        fault, remedy = "clustering_ids varies within a person", "Put each in one cluster."
        self.table.flag(varies | self.varies_within_occasions(codes), fault, remedy)
        self.table.finish()
        return Labels(codes[self.first_row], names)

    def person_names(self) -> pd.Index:
        """With the market too, where the same id stands for different people."""
        rows = self.own.iloc[self.first_row[first_rows(self.person)]]
        if rows["agent_ids"].is_unique:
            return pd.Index(rows["agent_ids"])
        return pd.MultiIndex.from_frame(rows[["market_ids", "agent_ids"]])

    def among(self, fitted: Products, products: Products) -> "Choices":
        """The same people, facing those of their goods that `products` still has."""
        if any(key not in products.table for key in _KEYS):
            raise InputError("The new products need market_ids and product_ids.")
        faced, offered = (
            pd.MultiIndex.from_frame(f[_KEYS]) for f in (self.own, products.table.frame)
        )
        rows = offered.get_indexer(faced)
        own, before, after = self.own[rows >= 0], self.product[rows >= 0], rows[rows >= 0]
        withheld = {}
        for name in own.columns.intersection(products.table.frame.columns).difference(
            _KEYS, sort=False
        ):
            new = products.table[name].iloc[after]
            old = fitted.table[name].iloc[before] if name in fitted.table else None
            if _same(new, own[name]) or (old is not None and _same(new, old)):
                continue
            if old is not None and _same(old, own[name]):  # a mere copy, which follows the original
                own = own.drop(columns=name)
                continue
            withheld[name] = (
                f"Column {name!r} has changed in the new products, but the model reads the "
                "choices' own values of it. Pass a DemandData with the new choices."
            )
        found = read_choices(own, products, observed=False)
        found.table.withheld = withheld
        return found


def _same(first: pd.Series, second: pd.Series) -> bool:
    codes = pd.factorize(np.append(first.to_numpy(object), second.to_numpy(object)))[0]
    return np.array_equal(*codes.reshape(2, -1))


def products_in(frame: Any) -> pd.DataFrame:
    """The products that the choices speak of, with each column that is constant within them."""
    table = _available_rows(_table(frame))
    if "market_ids" not in table:
        table.frame["market_ids"] = 0
    product = joint_codes(*(table.labels(key).codes + 1 for key in _KEYS))
    table.finish()
    first, constant = first_rows(product), []
    for name, column in table.frame.items():
        if not re.fullmatch(_PERSONAL, str(name)):
            codes = pd.factorize(column)[0]
            constant += [name] * np.array_equal(codes, codes[first][product])
    return table.frame[constant].iloc[first].reset_index(drop=True)


def are_choices(frame: Any) -> bool:
    return "agent_ids" in _table(frame)


def _table(frame: Any) -> Table:
    return Table(frame, "the choices", _RESERVED)


def read_choices(frame: Any, products: Products, observed: bool = True) -> Choices:
    """Unless they are `observed`, what was chosen does not matter."""
    table = _table(frame)
    if not observed:
        table.frame["chosen"] = 0
    table = _available_rows(table)
    if products.ids is None:
        raise InputError("With choices=, the products need a product_ids column.")
    products.name_the_market_in(table)
    own = table.frame.copy()
    markets = positions_in(products.markets.names, table, "market_ids", "the products")
    ids = positions_in(products.ids.names, table, "product_ids", "the products")
    agents, chosen = table.labels("agent_ids").codes, table.numbers("chosen")
    times = table.labels("choice_ids").codes if "choice_ids" in table else None
    table.flag(~np.isin(chosen, (0, 1)), "chosen is not 0 or 1", "Mark the choice by 1.")
    table.finish()
    known = pd.Index(products.markets.codes * len(products.ids.names) + products.ids.codes)
    product = known.get_indexer(markets * len(products.ids.names) + ids)
    table.flag(product < 0, "The product is not in that market", "Add it to the products.")
    table.finish()
    occasion, person = _occasions(markets, agents, times)
    first_row = first_rows(occasion)
    occasions = Members.of(markets[first_row], len(products.markets.names))
    choices = Choices(
        table, own, product, occasion, chosen, first_row, occasions, person[first_row], None
    )
    choices = dataclasses.replace(choices, weights=_weights(choices))
    for name, column in products.table.frame.items():
        if name not in table and name != "clustering_ids":
            table.frame[name] = column.array[product]
    remedy = "Keep one; or tell a person's several occasions apart by choice_ids."
    table.flag(repeats(joint_codes(occasion, product)), "A row is repeated", remedy)
    if observed:
        _check(choices, products)
    elif (empty := products.markets.names[occasions.sizes == 0]).size:
        table.problems.append(f"Nobody chooses in markets {listing(empty)}. Drop their products.")
    table.problems += products.table.problems
    table.finish()
    return choices


def _occasions(
    markets: np.ndarray, agents: np.ndarray, times: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's occasion and person."""
    local = joint_codes(markets, agents)
    if times is None:
        return local, local
    occasion = joint_codes(local, times)
    # An occasion lies in one market. So if its ids recur in another, they are someone else's.
    ids_restart = joint_codes(agents, times).max() < occasion.max()
    return occasion, local if ids_restart else joint_codes(agents)


def _available_rows(table: Table) -> Table:
    """A row that is marked as not available is as good as absent."""
    table.keys = ["market_ids", "agent_ids", "choice_ids", "product_ids"]
    for name in ("available", "availability"):
        if name in table and table.is_numeric(name) and table[name].isin((0, 1)).all():
            closed = table.numbers(name) == 0
            taken = closed & ("chosen" in table and table.numbers("chosen") == 1)
            table.flag(taken, f"A good with {name} = 0 is chosen", "Correct one of the two.")
            table.finish()
            table = table.take(np.flatnonzero(~closed))
    return table


def _weights(choices: Choices) -> np.ndarray | None:
    """A column of that name which varies within an occasion is a trait, and no sampling weight."""
    table = choices.table
    if "weights" not in table:
        return None
    weights = table.numbers("weights")
    if choices.varies_within_occasions(weights).any():
        return None
    table.flag(weights < 0, "Column 'weights' is negative", "Weights are zero or more.")
    weights = weights[choices.first_row]
    table.flag(
        choices.varies_within_people(weights)[choices.occasion],
        "A person's weight differs between her occasions",
        "Give each person one weight.",
    )
    return weights / (weights.mean() or 1)


def _check(choices: Choices, products: Products) -> None:
    unseen = np.bincount(choices.product, minlength=len(products.table)) == 0
    remedy = "Add people who face it, or drop it."
    products.table.flag(unseen, "The product is open to nobody in the choices", remedy)
    picks = np.bincount(choices.occasion, choices.chosen)
    wrong = picks > 1 if products.outside else picks != 1
    remedy = "On each occasion she chooses one good, or none if there is an outside good."
    choices.table.flag(wrong[choices.occasion], "A person has the wrong number of choices", remedy)
    if products.outside and products.shares is None and picks.all():
        choices.table.problems.append(_NO_OUTSIDE.format("every"))


def refuse_empty_cells(choices: Choices, products: Products) -> None:
    """The sample's own shares can be inverted only if every good was chosen."""
    weights = np.ones(len(choices.person)) if choices.weights is None else choices.weights
    bought = choices.chosen * weights[choices.occasion]
    sales = np.bincount(choices.product, bought, len(products.table))
    remedy = "Drop it, give market shares, or fit with xi=False."
    products.table.flag(sales == 0, "Nobody chose the product", remedy)
    stayed_out = np.bincount(choices.occasion, choices.chosen) == 0
    if products.outside and not np.bincount(choices.occasions.market, stayed_out * weights).all():
        products.table.problems.append(_NO_OUTSIDE.format("some"))
    products.table.finish()

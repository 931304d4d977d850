"""`Choices`: one row for each person and each good open to her."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.products import RESERVED, Products
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import Members
from eqsolve.tables.markets import positions_in
from eqsolve.tables.table import Labels, Table, first_rows, joint_codes, repeats

_RESERVED = f"{RESERVED}|agent_ids|chosen|weights|availab(le|ility)"
_KEYS = ["market_ids", "product_ids"]


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """`table` also holds the products' columns, for formulas that mix the two."""

    table: Table
    own: pd.DataFrame  # the columns that came with the choices
    product: np.ndarray  # by row, as are the next two
    person: np.ndarray
    chosen: np.ndarray
    first_row: np.ndarray  # by person, as are the next two
    people: Members
    weights: np.ndarray | None  # scaled to average one

    def varies_within_people(self, values: np.ndarray) -> np.ndarray:
        return values != values[self.first_row][self.person]

    def clusters(self) -> Labels:
        """Each person's."""
        codes, names = self.table.labels("clustering_ids")
        fault = "clustering_ids varies within a person"
        self.table.flag(self.varies_within_people(codes), fault, "Put each in one cluster.")
        self.table.finish()
        return Labels(codes[self.first_row], names)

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
        found = read_choices(own.assign(chosen=0), products, observed=False)
        found.table.withheld = withheld
        return found


def _same(first: pd.Series, second: pd.Series) -> bool:
    codes = pd.factorize(np.append(first.to_numpy(object), second.to_numpy(object)))[0]
    return np.array_equal(*codes.reshape(2, -1))


def read_choices(frame: Any, products: Products, observed: bool = True) -> Choices:
    table = _available_rows(Table(frame, "the choices", _RESERVED))
    own = table.frame.copy()
    if products.ids is None:
        raise InputError("With choices=, the products need a product_ids column.")
    markets = positions_in(products.markets.names, table, "market_ids", "the products")
    ids = positions_in(products.ids.names, table, "product_ids", "the products")
    agents, chosen = table.labels("agent_ids"), table.numbers("chosen")
    table.flag(~np.isin(chosen, (0, 1)), "chosen is not 0 or 1", "Mark the choice by 1.")
    table.finish()
    known = pd.MultiIndex.from_arrays([products.markets.codes, products.ids.codes])
    product = known.get_indexer(pd.MultiIndex.from_arrays([markets, ids]))
    table.flag(product < 0, "The product is not in that market", "Add it to the products.")
    table.finish()
    person = joint_codes(markets, agents.codes)
    first_row = first_rows(person)
    people = Members.of(markets[first_row], len(products.markets.names))
    choices = Choices(table, own, product, person, chosen, first_row, people, None)
    choices = dataclasses.replace(choices, weights=_weights(choices))
    for name, column in products.table.frame.items():
        if name not in table and name != "clustering_ids":
            table.frame[name] = column.array[product]
    table.flag(repeats(joint_codes(person, product)), "A row is repeated", "Keep one.")
    remedy = "Add people who face it, or drop it."
    unseen = np.bincount(product, minlength=len(products.table)) == 0
    products.table.flag(unseen, "The product is open to nobody in the choices", remedy)
    if observed:
        _check(choices, products)
    table.problems += products.table.problems
    table.finish()
    return choices


def _available_rows(table: Table) -> Table:
    """A row that is marked as not available is as good as absent."""
    table.keys = ["market_ids", "agent_ids", "product_ids"]
    for name in ("available", "availability"):
        if name in table and table.is_numeric(name) and table[name].isin((0, 1)).all():
            closed = table.numbers(name) == 0
            taken = closed & (table.numbers("chosen") == 1)
            table.flag(taken, f"A good with {name} = 0 is chosen", "Correct one of the two.")
            table.finish()
            table = table.take(np.flatnonzero(~closed))
    return table


def _weights(choices: Choices) -> np.ndarray | None:
    """A column of that name which varies within a person is a trait, and no sampling weight."""
    table = choices.table
    if "weights" not in table:
        return None
    weights = table.numbers("weights")
    if choices.varies_within_people(weights).any():
        return None
    table.flag(weights < 0, "Column 'weights' is negative", "Weights are zero or more.")
    return weights[choices.first_row] / (weights[choices.first_row].mean() or 1)


def _check(choices: Choices, products: Products) -> None:
    picks = np.bincount(choices.person, choices.chosen)
    wrong = picks > 1 if products.outside else picks != 1
    remedy = "Each person chooses one good, or none if there is an outside good."
    choices.table.flag(wrong[choices.person], "A person has the wrong number of choices", remedy)
    if products.shares is not None:
        return
    weights = np.ones(len(picks)) if choices.weights is None else choices.weights
    sales = np.bincount(
        choices.product, choices.chosen * weights[choices.person], len(products.table)
    )
    products.table.flag(sales == 0, "Nobody chose the product", "Drop it, or give market shares.")
    if products.outside and not np.bincount(choices.people.market, (picks == 0) * weights).all():
        choices.table.problems.append(
            "In some market nobody chose the outside good. Pass outside=False if there is none."
        )

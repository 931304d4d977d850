"""A demand model on some of its markets, in which each parameter keeps its meaning."""

import dataclasses

import numpy as np
import pandas as pd

from eqsolve.demand.design import Specification
from eqsolve.demand.inputs.choices import ACROSS, WITHIN, Choices, read_choices
from eqsolve.demand.inputs.products import Products
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.tables.layout import Members
from eqsolve.tables.parts import design_in, labels_in


def in_markets(specification: Specification, is_kept: np.ndarray) -> Specification:
    """The specification on the markets in a mask, as if the data had no others."""
    whole = specification.data
    rows = {"products": np.flatnonzero(is_kept[whole.products.markets.codes])}
    products, choices, consumers = _products_in(whole.products, rows["products"]), None, whole.rule
    if not whole.has_own_products:  # their labels are then the library's own numbers
        products.table.index = pd.RangeIndex(len(products.table))
    if whole.choices is not None:
        is_made = is_kept[whole.choices.occasions.market]
        rows["choices"] = np.flatnonzero(is_made[whole.choices.occasion])
        choices = _choices_in(whole.choices, rows["choices"], is_made, products)
    if (agents := whole.agents) is not None:
        if agents.owners is None:
            is_used = is_kept[agents.members.market]
            goods = whole.products.goods.sizes[agents.members.market]
            rows["pairs"] = np.flatnonzero(is_used.repeat(goods))
        else:
            is_used = np.isin(agents.members.market, agents.owners[is_made])
        rows["agents"] = np.flatnonzero(is_used)
        consumers = agents.table.frame[is_used].set_axis(agents.table.index[is_used])
    own = Purchases.of(products, consumers, choices)
    data = dataclasses.replace(whole, products=products, agents=own.agents, choices=choices)
    parts = dict(specification.parts)
    designs = {k: design_in(own, rows[parts[k].source]) for k, own in specification.designs.items()}
    # Otherwise an estimator that drops the intercept would make the mean again, from these rows.
    parts["mean"] = parts["mean"]._replace(absorbs_intercept=bool(specification.mean.skipped))
    tastes = specification.definition.family.tastes(designs, data, specification.ids)
    return dataclasses.replace(
        specification, data=data, parts=parts, designs=designs, tastes=tastes
    )


def _products_in(products: Products, rows: np.ndarray) -> Products:
    markets = labels_in(products.markets, rows)
    return dataclasses.replace(
        products,
        table=products.table.take(rows),
        markets=markets,
        ids=products.ids and labels_in(products.ids, rows),
        goods=Members.of(markets.codes, len(markets.names), products.goods.position[rows]),
        shares=None if products.shares is None else products.shares[rows],
    )


def _choices_in(
    choices: Choices, rows: np.ndarray, is_made: np.ndarray, products: Products
) -> Choices:
    """`is_made` is a mask of the occasions that stay, among them any with no good and no row."""

    def here(ids: pd.DataFrame) -> pd.DataFrame:
        return ids[ids["market_ids"].isin(products.markets.names)]

    frame = choices.own.iloc[rows].set_axis(choices.table.index[rows])
    people = WITHIN if "market_ids" in choices.person_keys else ACROSS
    found = read_choices(frame, products, people, staying=choices.who[is_made])
    return dataclasses.replace(
        found,
        reading=choices.reading,
        names_markets=choices.names_markets,
        closed=here(choices.closed),
        stranded=here(choices.stranded),
    )

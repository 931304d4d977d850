"""What a saved fit notes of its matching data, beyond the values in each column."""

import dataclasses

import numpy as np

from eqsolve.matching.inputs.matches import Matches
from eqsolve.tables.sums import grouping_sum, row_weights, stretched, weighted_sum


def roles_of(data: Matches, is_clustered: bool) -> dict[str, object]:
    """By the argument that sets it, an option's value or a sum over the column in that role."""
    table, roles = data.table, data.roles
    weights = row_weights(table, [*roles.market, *roles.x, *roles.y])
    transfers = None if roles.transfer is None else data.transfers  # not the marks of outcomes
    found: dict[str, object] = {
        "market=": grouping_sum(data.markets.codes, weights),
        "x=": grouping_sum(data.x.of_row, weights),
        "y=": grouping_sum(data.y.of_row, weights),
        "weight=" if data.by_couple else "count=": weighted_sum(data.counts, weights),
        "transfer=": None if transfers is None else weighted_sum(transfers, weights),
        "transfer_is=": None if transfers is None else roles.transfer_is or "wedge",
        "singles=": data.singles,
        "shocks=": roles.shocks,
        "whether a row is a couple": data.by_couple,
    }
    if is_clustered:
        ways = [grouping_sum(codes, weights) for codes, _ in data.clusters]
        found["cluster="] = np.sum([[0.0, 0.0], *ways], 0).tolist()
    return found


def with_stretched_traits(data: Matches) -> Matches:
    spared = [data.roles.count, data.roles.transfer]
    return dataclasses.replace(data, table=stretched(data.table, spared))

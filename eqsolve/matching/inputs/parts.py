"""Some markets of observed matches."""

import dataclasses
from typing import Any

import numpy as np

from eqsolve.matching.inputs.matches import Matches, side_of
from eqsolve.tables.parts import labels_in
from eqsolve.tables.table import Labels


def matches_in(data: Matches, rows: np.ndarray) -> Matches:
    """These rows, which make up whole markets, as if the table had no others."""
    markets = labels_in(data.markets, rows)
    changes: dict[str, Any] = {
        name: own[rows] for name, own in vars(data).items() if isinstance(own, np.ndarray)
    }
    for name, side in (("x", data.x), ("y", data.y)):
        changes[name] = side_of(markets, Labels(side.of_row[rows], side.labels))
    if data.by_couple:  # sampling weights average one
        changes["counts"] = changes["counts"] / changes["counts"].mean()
    clusters = [labels_in(way, rows) for way in data.clusters]
    table = data.table.take(rows)
    return dataclasses.replace(
        data, table=table, markets=markets, clusters=clusters, grid=None, **changes
    )

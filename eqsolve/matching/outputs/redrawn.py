"""The counts and the margins of a prediction in one bootstrap replicate.

They follow the rules of the analytic intervals. A count in new data moves with the replicate if it
equals the fitted count of its cell. Other counts, and masses in `n` and `m`, stay as they are.
"""

from typing import Any

import numpy as np
import pandas as pd

from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.outputs.new_data import are_the_sample, given_types, same_rows
from eqsolve.tables.layout import gather


def count_changes(
    scenario: Any, fitted: MatchingStudy, units: list[Any], redrawn: list[np.ndarray]
) -> np.ndarray:
    """How the replicate moves the count in each of a `Scenario`'s cells.

    `units` has the `units_of` each fitted block, and `redrawn` the changes in its counts.
    """

    def by_cell(by_block: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [
                own[market, unit] * fitted.data.inflation_of(block.layout.markets)[market]
                for own, block, (_, market, unit) in zip(by_block, fitted.blocks, units)
            ]
        )

    market = scenario.market_of_type
    old, new, ends = pd.concat([own[0] for own in units]), scenario.cells(), scenario.types_of_cell
    rows = same_rows(old, new) if old.shape[1] == new.shape[1] else np.full(len(new), -1)
    counts, given = [b.markets.sample.counts for b in fitted.blocks], scenario.by_cell("observed")
    is_kept = are_the_sample(gather(by_cell(counts), rows, np.nan), given, market[ends.max(1)])
    return is_kept * gather(by_cell(redrawn), rows)


def redrawn_margins(scenario: Any, by_cell: np.ndarray) -> list[np.ndarray]:
    """By block, the margins of a `Scenario` that has yet to be solved, given `count_changes`."""
    data, changes, market = scenario.data, scenario.changes, scenario.market_of_type
    moves = np.bincount(scenario.types_of_cell.ravel() + 1, by_cell.repeat(2), len(market) + 1)[1:]
    is_free = ~np.append(given_types(data, "x", changes.n), given_types(data, "y", changes.m))
    before = scenario.in_types(scenario.margins)
    after = before + (is_free & (before > 0)) * moves
    if not data.singles and not is_free.all():
        # The two sides must keep one total, so the free types of a side share what they had.
        side = 2 * market + (np.arange(len(market)) >= len(data.x.row))
        had, have = (np.bincount(side, is_free * own)[side] for own in (before, after))
        is_held = is_free & (np.bincount(market, ~is_free) > 0)[market] & (have > 0)
        after *= np.divide(had, have, np.ones_like(had), where=is_held)
    return [gather(after, slots) for slots in scenario.type_slots]

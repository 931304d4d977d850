"""Putting a study's blocks to the tests of `separation`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.study import Existence
from eqsolve.matching.design import Specification
from eqsolve.matching.estimators.equations import MatchingBlock
from eqsolve.matching.existence.separation import (
    Graph,
    doubtful_groups,
    examine,
    separated_by_effects,
)

# Numbers in a design. Beyond this, forming it costs as much as the fit, which then has to tell.
_LARGEST_DESIGN = 2e7


def _with_masses(block: MatchingBlock) -> np.ndarray:
    """The pairs of types that both have some mass."""
    matched = block.couples != 0
    if block.layout.data.singles:
        return (block.layout.x >= 0)[:, :, None] & (block.layout.y >= 0)[:, None]
    return matched.any(2)[:, :, None] & matched.any(1)[:, None]


def _open_cells(block: MatchingBlock) -> np.ndarray:
    allowed = block.markets.allowed
    return _with_masses(block) & (True if allowed is None else allowed)


def _graph(blocks: Sequence[MatchingBlock], masks: Sequence[np.ndarray]) -> Graph:
    x, y, matched, first = [], [], [], 0
    for block, mask in zip(blocks, masks):
        market, row, column = np.nonzero(mask)
        x.append(first + market * block.goods + row)
        y.append(first + market * block.goods + mask.shape[1] + column)
        matched.append(block.couples[: len(mask)][mask] != 0)
        first += len(mask) * block.goods
    return Graph(
        np.concatenate(x), np.concatenate(y), np.concatenate(matched), blocks[0].layout.data.singles
    )


def _shut(
    blocks: Sequence[MatchingBlock], masks: Sequence[np.ndarray], edges: np.ndarray
) -> list[MatchingBlock]:
    parts = np.split(edges, np.cumsum([mask.sum() for mask in masks]))
    narrowed = []
    for block, mask, part in zip(blocks, masks, parts):
        separated = np.zeros_like(mask)
        separated[mask] = part
        narrowed.append(block.shut(separated))
    return narrowed


def without_crowded_cells(blocks: Sequence[MatchingBlock]) -> list[MatchingBlock]:
    """With the cells shut that the margins leave no room for, whatever θ is."""
    narrowed = []
    for block in blocks:
        mask = _open_cells(block)
        if np.array_equal(mask, _with_masses(block)) or block.couples[mask].all():
            narrowed.append(block)
        else:
            narrowed += _shut([block], [mask], separated_by_effects(_graph([block], [mask])))
    return narrowed


@dataclasses.dataclass(frozen=True)
class Screening:
    """For a linear TU or NTU model. Only the `free` parameters are examined."""

    specification: Specification
    pool: Pool
    free: np.ndarray

    def _design(self, block: MatchingBlock, mask: np.ndarray) -> np.ndarray:
        columns = jax.tree.map(lambda leaf: leaf[: len(mask)], block.markets.columns)
        design = self.specification.design(columns)
        assert design is not None
        return np.moveaxis(design, 1, -1)[mask][:, self.free]

    def _one_market_settles_it(self, block: MatchingBlock, mask: np.ndarray) -> bool:
        if self.pool.size > 1 or mask[0].size * len(self.free) > _LARGEST_DESIGN:
            return False
        graph, design = _graph([block], [mask[:1]]), self._design(block, mask[:1])
        return not doubtful_groups(graph, design, np.zeros(len(design), int), 1)[0]

    def run(self, blocks: Sequence[MatchingBlock]) -> tuple[list[MatchingBlock], Existence] | None:
        """The blocks with their separated cells shut. None if the design is too large."""
        pool, masks = self.pool, [_open_cells(block) for block in blocks]
        flags = np.zeros((pool.size, len(self.free)), bool)
        found = Existence(flags, flags.copy(), np.zeros(flags.shape), np.ones(pool.size, bool))
        if self._one_market_settles_it(blocks[0], masks[0]):
            return list(blocks), found
        if sum(mask.size for mask in masks) * len(self.free) > _LARGEST_DESIGN:
            return None
        graph = _graph(blocks, masks)
        design = np.concatenate([self._design(*own) for own in zip(blocks, masks)])
        groups = np.concatenate(
            [pool.groups[block.ids].repeat(mask.sum((1, 2))) for block, mask in zip(blocks, masks)]
        )
        order = np.argsort(groups, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(groups, minlength=pool.size)))
        separated = np.zeros(len(groups), bool)
        for group in np.flatnonzero(doubtful_groups(graph, design, groups, pool.size)):
            edges = members[group]
            verdict = examine(graph.take(edges), design[edges])
            separated[edges], found.decided[group] = verdict.separated, verdict.decided
            found.redundant[group, self.free] = verdict.redundant
            found.arbitrary[group, self.free] = verdict.arbitrary
            found.drift[group, self.free] = verdict.drift
        return _shut(blocks, masks, separated), found

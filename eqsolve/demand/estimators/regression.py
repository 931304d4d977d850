"""The regression of the index on the mean's terms, in every group of a pool.

Rows that have a xi are kept in one flat order: by block, then market, then good.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.linear import Columns, GroupRegression, check_moments
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.inference.fixed_effects import FixedEffects
from eqsolve.estimation.inference.scores import members_of


def flat(blocks: Sequence[DemandBlock], by_block: Sequence[Any]) -> np.ndarray:
    """Arrays by block, market and good, as one array in the flat order."""
    return np.concatenate([own[block.markets.used] for block, own in zip(blocks, by_block)])


def unflattened(blocks: Sequence[DemandBlock], values: np.ndarray) -> list[np.ndarray]:
    """The inverse of `flat`: arrays by block, with zeros for the goods that have no ξ."""
    masks = [block.markets.used for block in blocks]
    arrays = [np.zeros((*mask.shape, *values.shape[1:])) for mask in masks]
    parts = np.split(values, np.cumsum([mask.sum() for mask in masks]))
    for array, mask, part in zip(arrays, masks, parts):
        array[mask] = part
    return arrays


def endogenous_columns(specification: Specification) -> set[Any]:
    table = specification.data.products.table
    return {table.resolved(name) for name in specification.definition.endogenous}


def excluded_instruments(specification: Specification, side: str = "demand") -> list[str]:
    """The names of the columns demand_instruments0, ..., or those of the "supply" side."""
    columns = specification.data.products.table.frame.columns.tolist()
    return sorted(name for name in columns if str(name).startswith(f"{side}_instruments"))


def _instruments(specification: Specification, offset: np.ndarray) -> Columns:
    """The excluded instruments, the mean's exogenous terms, and the offset if it is exogenous."""
    table, mean = specification.data.products.table, specification.mean
    endogenous, name = endogenous_columns(specification), specification.definition.offset
    for column in endogenous - {"prices"}:
        table.has(column)
    named = {column: table.numbers(column) for column in excluded_instruments(specification)}
    for term, values, used in zip(mean.names, mean.values.T, mean.variables):
        if not used & endogenous:
            named[term] = values
    if name is not None and table.resolved(name) not in endogenous:
        named[name] = offset
    return Columns(np.reshape(list(named.values()), (len(named), len(table))).T, list(named))


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """The regressions of all the groups. A group with a narrower basis is padded with zeros."""

    absorbed: list[str]
    rows: np.ndarray  # by flat row, its row among the products
    markets: np.ndarray  # by flat row, its market in the pool
    groups: np.ndarray  # by flat row, its group
    members: list[np.ndarray]  # by group, its flat rows
    parts: list[GroupRegression]  # by group
    offset: np.ndarray
    basis: np.ndarray  # flat rows × moments
    loadings: np.ndarray  # groups × moments × terms

    @classmethod
    def of(
        cls,
        specification: Specification,
        markets: tuple[Sequence[DemandBlock], Pool],
        absorbed: list[str],
        instrumented: bool,
    ) -> "Regression":
        """The regression of the index on the model's mean, with instruments if `instrumented`."""
        table, name = specification.data.products.table, specification.definition.offset
        offset = np.zeros(len(table)) if name is None else table.numbers(name)
        x = Columns(specification.mean.values, specification.mean.names)
        z = _instruments(specification, offset) if instrumented else None
        table.finish()
        if z is not None:
            check_moments(len(z.names), len(x.names), 0)
        found = cls.on(x, z, markets, absorbed)
        return dataclasses.replace(found, offset=offset[found.rows])

    @classmethod
    def on(
        cls,
        x: Columns,
        z: Columns | None,
        markets: tuple[Sequence[DemandBlock], Pool],
        absorbed: list[str],
    ) -> "Regression":
        """The regression of any variable on `x`, with instruments `z`. Both are by product row."""
        blocks, pool = markets
        table = blocks[0].layout.data.products.table
        effects = [table.labels(name) for name in absorbed]
        table.finish()
        rows = flat(blocks, [block.layout.rows for block in blocks])
        owners = flat(
            blocks, [np.broadcast_to(b.ids[:, None], b.layout.rows.shape) for b in blocks]
        )
        groups = pool.groups[owners]
        members, parts = members_of(groups, pool.size), []
        for own in (rows[positions] for positions in members):
            removed = FixedEffects([(codes[own], names) for codes, names in effects], pool.hosts)
            parts.append(GroupRegression(x.take(own), z and z.take(own), removed, pool.hosts))
        width = max(part.basis.shape[1] for part in parts)
        basis, loadings = np.zeros((len(rows), width)), np.zeros((pool.size, width, len(x.names)))
        for group, (positions, part) in enumerate(zip(members, parts)):
            basis[positions, : part.basis.shape[1]] = part.basis
            loadings[group, : part.basis.shape[1]] = part.loadings
        return cls(absorbed, rows, owners, groups, members, parts, 0.0 * rows, basis, loadings)

    @property
    def moments(self) -> int:
        return self.basis.shape[1]

    def attached(self, blocks: Sequence[DemandBlock]) -> list[DemandBlock]:
        """The blocks, with the offset and the basis among their data."""
        columns = zip(blocks, unflattened(blocks, self.offset), unflattened(blocks, self.basis))
        return [
            dataclasses.replace(
                block.with_data(offset=own, basis=basis), statistics=2 + self.moments
            )
            for block, own, basis in columns
        ]

    def residuals(self, index: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """ξ = index − Xβ net of the fixed effects, in the flat order. `beta` is by group."""
        xi = np.empty_like(index)
        for members, part, own in zip(self.members, self.parts, beta):
            xi[members] = part.residuals(index[members], own)
        return xi

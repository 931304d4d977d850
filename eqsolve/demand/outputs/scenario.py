"""A fitted demand model facing some products: the fitted ones, or a counterfactual's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eqsolve.demand.data import DemandData
from eqsolve.demand.estimators.base import DemandStudy, free_slopes
from eqsolve.demand.estimators.blocks import DemandBlock, blocks_of
from eqsolve.demand.inputs.products import fitted_rows
from eqsolve.demand.outputs.readouts import Position, Slopes
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import WithVariance
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.family import checked
from eqsolve.estimation.inference.tests import root_of
from eqsolve.runtime.errors import InputError, suggestion
from eqsolve.tables.formulas.derivatives import slopes as formula_slopes
from eqsolve.tables.layout import gather


def by_row(blocks: Sequence[DemandBlock], by_block: Sequence[np.ndarray]) -> np.ndarray:
    """Values by good, in the order of the product rows."""
    values = np.zeros((len(blocks[0].layout.data.products.table), *by_block[0].shape[2:]))
    for block, own in zip(blocks, by_block):
        rows = block.layout.rows
        values[rows[rows >= 0]] = own[rows >= 0]
    return values


class Scenario:
    """Each product keeps its xi and its absorbed effects; the rest follows the new columns."""

    def __init__(
        self, estimate: Estimate, new_data: Any, market: Any = None, finer: bool = False
    ) -> None:
        study = estimate.study
        assert isinstance(study, DemandStudy)
        self._estimate, self._study = estimate, study
        self.specification, fitted = study.specification, study.data
        if new_data is not None:
            data = (
                checked(new_data) if isinstance(new_data, DemandData) else fitted.facing(new_data)
            )
            same_outside = data.products.outside == fitted.products.outside
            if not same_outside or (data.choices is None) != (fitted.choices is None):
                raise InputError(
                    "new_data must be like the fitted data in its outside good and choices."
                )
            self.specification = self.specification.on(data)
        self.products = self.specification.data.products
        names = self.products.markets.names
        if market is not None and market not in names:
            raise InputError(f"There is no market {market!r}. {suggestion(market, names)}")
        chosen = np.arange(len(names)) if market is None else names.get_indexer([market])
        self.blocks = blocks_of(self.specification, chosen, finer=finer)
        self._source = fitted_rows(fitted.products, self.products)

    def _carried(self, fitted: np.ndarray) -> np.ndarray:
        """Columns by fitted row, for these products. A new one has only its absorbed part."""
        values, entering = gather(fitted, self._source), self._source < 0
        regression, table = self._study.regression, self.products.table
        if entering.any() and regression.absorbed:
            levels = [
                table[name].to_numpy(object)[entering]
                if name in table
                else np.full(entering.sum(), None)
                for name in regression.absorbed
            ]
            values[entering] = regression.parts[0].effects.at(fitted[regression.rows], levels)
        return values

    def _positions(self, uncertain: bool) -> list[Position]:
        study, estimate, table = self._study, self._estimate, self.products.table
        definition, point, entering = (
            self.specification.definition,
            estimate.point,
            self._source < 0,
        )
        remedy = "Give its residual in a column xi (0 for an average one)."
        table.flag(entering & ("xi" not in table), "A product was not in the fit", remedy)
        xi = table.numbers("xi", entering) if entering.any() and "xi" in table else 0
        offset = 0 if definition.offset is None else table.numbers(definition.offset)
        table.finish()
        index = by_row(study.blocks, [outputs.rows for outputs in point.outputs])
        by_theta = np.zeros((len(index), len(study.labels)))
        if uncertain and estimate.optimum is not None:
            slopes = free_slopes(Engine(study.blocks, study.pool), estimate.optimum)
            by_theta = by_row(study.blocks, [part.rows for part in slopes])
        terms = study.specification.mean.values
        carried = self._carried(np.column_stack([index, terms, by_theta]))
        index, terms, by_theta = np.split(carried, [1, 1 + terms.shape[1]], axis=1)
        change = self.specification.mean.values - terms
        index = index[:, 0] + np.where(entering, xi, 0) + offset
        index += change @ estimate.params[0, : change.shape[1]]
        deltas, positions = gather(by_row(study.blocks, point.p), self._source), []
        for block in self.blocks:
            rows = block.layout.rows
            others = np.where(rows >= 0, deltas[rows], float(definition.normalization.value))
            params = np.broadcast_to(estimate.params[0], (len(rows), estimate.params.shape[1]))
            moving = (gather(values, rows) for values in (index, by_theta, change))
            positions.append(Position._make([params, *moving, others]))
        return positions

    def run(self, readout: Any, uncertain: bool, slopes: Sequence[Any] = ()) -> list[Any]:
        """Each block's readout. If `uncertain`, the variance of its first result comes last."""
        found, cov = [], self._estimate.cov
        for index, (block, position) in enumerate(zip(self.blocks, self._positions(uncertain))):
            kernel, shared, extras = readout(), [position.estimate], []
            if slopes:
                axes, own = slopes[index]
                kernel, extras = readout(axes), [own, (block.layout.rows >= 0) * 1.0]
            if uncertain:
                size = position.estimate.shape[1]
                root: Any = root_of(np.full((size, size), np.nan) if cov is None else cov[0])
                kernel = WithVariance(kernel, block.work * block.goods)
                shared.append(np.broadcast_to(root, (len(block.ids), size, size)))  # type: ignore[arg-type]
            found.append(Runner(block)(kernel, *shared, position, *extras))
        return found

    def slopes(self, name: str, in_logs: bool = False) -> list[tuple[Any, Slopes]]:
        """By block, the columns' axes of goods and the derivatives in the column `name`."""
        specification, moving = self.specification, {}
        for key, part in specification.parts.items():
            if part.source not in ("products", "choices"):
                continue
            table, design = part.table(specification.data), specification.designs[key]
            if (column := table.resolved(name)) in design.columns:
                moving[key] = formula_slopes(design, column)
                moving[key] *= table.numbers(column)[:, None] if in_logs else 1
        found = [self._slopes(block, name, moving, in_logs) for block in self.blocks]
        if not (moving or found[0][0] or self._is_offset(name)):
            raise InputError(
                f"The model does not use {name!r}. Name one of its columns with name=."
            )
        return found

    def _is_offset(self, name: str) -> bool:
        table = self.products.table
        return table.resolved(name) == table.resolved(self.specification.definition.offset)

    def _slopes(
        self, block: DemandBlock, name: str, moving: dict[str, np.ndarray], in_logs: bool
    ) -> tuple[Any, Slopes]:
        layout, specification, columns, axes = block.layout, self.specification, {}, []
        inside = (layout.rows >= 0) * 1.0
        for k, key in enumerate(block.keys):
            source, own = key
            if source == "design" and own in moving:
                source = specification.parts[own].source
                columns[k] = layout.laid_out(moving[own], source)
            elif source in ("products", "choices") and own in (
                name,
                self.products.table.resolved(name),
            ):
                columns[k] = inside if source == "products" else inside[:, None]
                columns[k] = columns[k] * block.markets.columns[k] if in_logs else columns[k]
            if k in columns:
                axes.append((k, int(source == "choices")))
        mean = gather(moving.get("mean", 0 * specification.mean.values), layout.rows)
        offset = inside * self._is_offset(name)
        if in_logs and self._is_offset(name):
            offset = gather(self.products.table.numbers(name), layout.rows)
        return tuple(axes), Slopes._make([mean, offset, columns])

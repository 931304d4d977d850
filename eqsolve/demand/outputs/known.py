"""What is known of a model's parameters and of its products' qualities: from a fit, or given."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.base import DemandStudy, SpecifiedStudy, free_slopes
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.inputs.products import Products, fitted_rows
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.tests import root_of
from eqsolve.tables.layout import gather


def by_row(blocks: Sequence[DemandBlock], by_block: Sequence[np.ndarray]) -> np.ndarray:
    """Values by good, in the order of the product rows."""
    values = np.zeros((len(blocks[0].layout.data.products.table), *by_block[0].shape[2:]))
    for block, own in zip(blocks, by_block):
        rows = block.layout.rows
        values[rows[rows >= 0]] = own[rows >= 0]
    return values


class Qualities(NamedTuple):
    """By product row. The index is `level + (X - terms) @ beta`, plus any offset."""

    level: np.ndarray
    terms: np.ndarray
    by_theta: np.ndarray  # the index's slopes, since it must reproduce the observed shares
    delta: np.ndarray  # it matters only for a good with no xi


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """As it stands, for products whose xi is zero, or in a column of that name."""

    specification: Specification
    params: np.ndarray  # beta, then θ, then anything else
    cov: np.ndarray | None = None

    @property
    def root(self) -> np.ndarray:
        return root_of(np.full((len(self.params),) * 2, np.nan) if self.cov is None else self.cov)

    def variance(self, jacobian: np.ndarray) -> np.ndarray:
        return ((jacobian @ self.root) ** 2).sum(-1)

    def qualities(self, products: Products, uncertain: bool) -> Qualities:
        specification, rows = self.specification, len(products.table)
        xi = products.table.numbers("xi") if specification.definition.xi else np.zeros(rows)
        sizes = len(specification.mean.names), len(specification.tastes.parameters.labels)
        level = np.full(rows, float(specification.definition.normalization.value))
        return Qualities(xi, np.zeros((rows, sizes[0])), np.zeros((rows, sizes[1])), level)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Inverted(Known):
    """Each product keeps its xi and its absorbed effects."""

    study: DemandStudy
    estimate: Estimate
    without: np.ndarray | float = 0.0  # by fitted row, a part of xi to leave out

    def qualities(self, products: Products, uncertain: bool) -> Qualities:
        study, point, table = self.study, self.estimate.point, products.table
        source = fitted_rows(study.data.products, products)
        entering = source < 0
        remedy = "Give its residual in a column xi (0 for an average one)."
        table.flag(entering & ("xi" not in table), "A product was not in the fit", remedy)
        xi = table.numbers("xi", entering) if entering.any() and "xi" in table else 0
        table.finish()
        index = by_row(study.blocks, study.indices(point.outputs)) - self.without
        by_theta = np.zeros((len(index), len(self.specification.tastes.parameters.labels)))
        if uncertain and by_theta.size and (optimum := self.estimate.optimum) is not None:
            slopes = free_slopes(Engine(study.blocks, study.pool), optimum)
            by_theta = by_row(study.blocks, study.indices(slopes))[:, -by_theta.shape[1] :]
        terms = self.specification.mean.values
        carried = self._carried(np.column_stack([index, terms, by_theta]), products, source)
        index, terms, by_theta = np.split(carried, [1, 1 + terms.shape[1]], axis=1)
        deltas = gather(by_row(study.blocks, point.p), source)
        return Qualities(index[:, 0] + np.where(entering, xi, 0), terms, by_theta, deltas)

    def _carried(self, fitted: np.ndarray, products: Products, source: np.ndarray) -> np.ndarray:
        """Columns by fitted row, for these products. A new one has only its absorbed part."""
        values, entering = gather(fitted, source), source < 0
        regression, table = self.study.regression, products.table
        if entering.any() and regression.absorbed:
            levels = [
                table[name].to_numpy(object)[entering]
                if name in table
                else np.full(entering.sum(), None)
                for name in regression.absorbed
            ]
            values[entering] = regression.parts[0].effects.at(fitted[regression.rows], levels)
        return values


def known_from(estimate: Estimate) -> Known:
    study = estimate.study
    assert isinstance(study, SpecifiedStudy)
    found = (
        study.specification,
        estimate.params[0],
        None if estimate.cov is None else estimate.cov[0],
    )
    if isinstance(study, DemandStudy):
        return Inverted(*found, study=study, estimate=estimate)
    return Known(*found)

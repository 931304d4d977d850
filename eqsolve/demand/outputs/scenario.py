"""A fitted demand model facing some products: the fitted ones, or a counterfactual's."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eqsolve.demand.covariance import free_slopes
from eqsolve.demand.data import DemandData
from eqsolve.demand.design import Stock, laid_out, stocks_of, table_of
from eqsolve.demand.outputs.readouts import Position, Slopes
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.tests import root_of
from eqsolve.estimation.kernels import WithVariance
from eqsolve.estimation.runner import Runner
from eqsolve.runtime.errors import InputError, suggestion
from eqsolve.tables.layout import gather

if TYPE_CHECKING:
    from eqsolve.demand.estimators.base import DemandStudy


def by_row(source: "DemandStudy | Scenario", by_block: list[np.ndarray]) -> np.ndarray:
    """Values by good, in the order of the product rows."""
    values = np.zeros((len(source.data._products), *by_block[0].shape[2:]))
    for stock, own in zip(source.stocks, by_block):
        values[stock.shelf.rows[stock.shelf.rows >= 0]] = own[stock.shelf.rows >= 0]
    return values


def _fitted_rows(fitted: DemandData, data: DemandData) -> np.ndarray:
    """For each of `data`'s products, its row in the fitted data, or -1."""
    if data is fitted:
        return np.arange(len(data._products))
    both = fitted._ids is not None and data._ids is not None

    def keys(of: DemandData) -> pd.MultiIndex:
        own = of._ids.names[of._ids.codes] if both and of._ids else of._products.index
        return pd.MultiIndex.from_arrays([of._markets.names[of._markets.codes], own])

    same_index = both or (keys(fitted).is_unique and keys(data).is_unique)
    # A frame that was filtered and then renumbered would pair the wrong products in silence.
    renumbered = len(data._products) != len(fitted._products) and data._products.index.equals(
        pd.RangeIndex(len(data._products))
    )
    if not same_index or (renumbered and not both):
        raise InputError(
            "The new products cannot be paired with the fitted ones. Give both a product_ids "
            "column, or keep the fitted frame's own unique index."
        )
    return keys(fitted).get_indexer(keys(data))


class Scenario:
    """Each product keeps its xi and its absorbed effects; the rest follows the new columns."""

    def __init__(
        self, estimate: Estimate, new_data: Any, market: Any = None, finer: bool = False
    ) -> None:
        study: DemandStudy = estimate.study  # type: ignore[assignment]
        self.estimate, self.model = estimate, study.model
        self.data = data = study.data if new_data is None else study.data._like(new_data)
        if data._outside != study.data._outside or (data._choices is None) != (
            study.data._choices is None
        ):
            raise InputError(
                "new_data must be like the fitted data in its outside good and choices."
            )
        self.binding = study.binding if new_data is None else study.model._bind(data, study.binding)
        chosen = np.arange(len(data._markets.names))
        if market is not None:
            if market not in data._markets.names:
                raise InputError(
                    f"There is no market {market!r}. {suggestion(market, data._markets.names)}"
                )
            chosen = data._markets.names.get_indexer([market])
        self.stocks = stocks_of(self.binding, data, chosen, "moments", finer)
        self._study, self._source = study, _fitted_rows(study.data, data)

    def _positions(self, uncertain: bool) -> list[Position]:
        study, estimate, source, table = (
            self._study,
            self.estimate,
            self._source,
            self.data._products,
        )
        point, known = estimate.point, source >= 0
        unobserved = np.zeros(len(table))
        if not known.all():
            remedy = (
                "Give its xi, with any absorbed effects, in a column xi (0 for an average one)."
            )
            table.flag(~known & ("xi" not in table), "A product was not in the fit", remedy)
            unobserved = table.numbers("xi", ~known) if "xi" in table else unobserved
        offset = 0 if self.model.offset is None else table.numbers(self.model.offset)
        table.finish()
        change = self.binding.designs["mean"].design.values - gather(study.mean.values, source)
        index = np.where(
            known, by_row(study, [outputs.rows for outputs in point.outputs])[source], unobserved
        )
        index = index + offset + change @ estimate.params[0, : change.shape[1]]
        by_theta = np.zeros((len(table), len(study.labels)))
        if uncertain and estimate.optimum is not None:
            slopes = free_slopes(estimate.engine, estimate.optimum)
            by_theta = gather(by_row(study, [part.rows for part in slopes]), source)
        deltas, positions = gather(by_row(study, point.p), source), []
        for stock in self.stocks:
            rows = stock.shelf.rows
            others = np.where(rows >= 0, deltas[rows], float(self.binding.normalization.value))
            params = np.broadcast_to(estimate.params[0], (len(rows), estimate.params.shape[1]))
            moving = (gather(values, rows) for values in (index, by_theta, change))
            positions.append(Position._make([params, *moving, others]))
        return positions

    def run(
        self, readouts: list[Any], extras: list[tuple[Any, ...]] | None, uncertain: bool
    ) -> list[Any]:
        """Each block's readout. If `uncertain`, the variance of its first result comes last."""
        found = []
        for index, (stock, position) in enumerate(zip(self.stocks, self._positions(uncertain))):
            kernel, shared = readouts[index], [position.estimate]
            if uncertain:
                cov = self.estimate.cov
                root = root_of(
                    np.full((position.estimate.shape[1],) * 2, np.nan) if cov is None else cov[0]
                )
                kernel = WithVariance(kernel, stock.block.work * stock.block.goods)
                shared.append(np.broadcast_to(root, (len(position.estimate), *root.shape)))  # type: ignore[arg-type]
            found.append(
                Runner(stock.block)(kernel, *shared, position, *(extras[index] if extras else ()))
            )
        return found

    def slopes(self, variable: str) -> list[tuple[tuple[tuple[int, int], ...], Slopes]]:
        """By block, the columns' axes of goods and the derivatives in `variable`."""
        data, designs = self.data, self.binding.designs
        moving = {
            name: evaluated.formula.slopes(table_of(data, evaluated.source), variable)
            for name, evaluated in designs.items()
            if evaluated.source != "agents"
            and any(variable in used for used in evaluated.design.variables)
        }
        found = [self._slopes(stock, variable, moving) for stock in self.stocks]
        if not (moving or found[0][0] or variable == self.model.offset):
            raise InputError(
                f"The model does not use {variable!r}. Name one of its columns with name=."
            )
        return found

    def _slopes(
        self, stock: Stock, variable: str, moving: dict[str, np.ndarray]
    ) -> tuple[Any, Slopes]:
        shelf, designs, columns, axes = stock.shelf, self.binding.designs, {}, []
        inside = (shelf.rows >= 0) * 1.0
        for k, (source, name) in enumerate(stock.keys):
            if source == "design" and name in moving:
                source = designs[name].source
                columns[k] = laid_out(shelf, moving[name], source)
            elif source in ("products", "choices") and name == variable:
                columns[k] = inside if source == "products" else inside[:, None]
            if k in columns:
                axes.append((k, int(source == "choices")))
        mean = gather(moving.get("mean", 0 * designs["mean"].design.values), shelf.rows)
        return tuple(axes), Slopes(mean, inside * (variable == self.model.offset), columns)  # type: ignore[arg-type]

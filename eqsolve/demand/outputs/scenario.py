"""A demand model with known parameters, facing some products: the fitted ones, or others."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from eqsolve.demand.data import DemandData
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import blocks_of
from eqsolve.demand.estimators.responses import Response, responses
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.inputs.overlooked import overlooked, warn_if_owners_are_traits
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.outputs.errors.propagation import Errors, widened
from eqsolve.demand.outputs.known import Known, Qualities, by_row
from eqsolve.demand.outputs.readouts import Position
from eqsolve.estimation.engine.kernels import WithGradients, WithJacobian, WithVariance
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.family import checked
from eqsolve.runtime.errors import InputError, listing, suggestion, warn
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import gather

Found = TypeVar("Found")


def purchases_in(new_data: Any, fitted: Purchases) -> Purchases:
    """From a frame of products or of choices, or a `DemandData`."""
    if isinstance(new_data, Purchases):
        return new_data
    if not isinstance(new_data, DemandData):
        return fitted.facing(new_data)
    data = checked(new_data)
    same_outside = data.products.outside == fitted.products.outside
    if not same_outside or (data.choices is None) != (fitted.choices is None):
        raise InputError("new_data must be like the fitted data in its outside good and choices.")
    return fitted.meeting(data)


def _refuse_personal_values(specification: Specification, data: Purchases) -> None:
    """Products that are taken from the choices lack each column that varies between people."""
    if data.choices is None:
        return
    read = {specification.definition.offset}.union(
        *(
            own.columns
            for k, own in specification.designs.items()
            if specification.parts[k].source == "products"
        )
    )
    if names := [n for n in data.choices.own if n in read and n not in data.products.table]:
        raise InputError(
            f"Column {listing(map(repr, names))} varies between people in the new choices, but the "
            "model reads one value of it for each product, as it does of all the columns in its "
            "first formula. Give it one value for each product, or fit with it in individual=."
        )


class Scenario:
    def __init__(self, known: Known, new_data: Any = None, market: Any = None) -> None:
        self.known, self.specification = known, known.specification
        if new_data is not None:
            data = purchases_in(new_data, self.specification.data)
            _refuse_personal_values(self.specification, data)
            self.specification = self.specification.on(data)
        self.products = self.specification.data.products
        names = self.products.markets.names
        if market is not None and market not in names:
            raise InputError(f"There is no market {market!r}. {suggestion(market, names)}")
        chosen = np.arange(len(names)) if market is None else names.get_indexer([market])
        self.blocks = blocks_of(self.specification, chosen)
        self._runners = [Runner(block) for block in self.blocks]
        self._remembered: dict[Hashable, Any] = {}
        if not isinstance(new_data, Purchases | None):
            has_xi = self.specification.definition.xi
            tables = known.specification.data, self.specification.data
            for caution in overlooked(*tables, self.columns_read, has_xi):
                warn(caution)
            is_a_trait = any(name == "firm_ids" for _, name in self._traits)
            if is_a_trait and not tables[1].has_separate_values("firm_ids"):
                warn_if_owners_are_traits(self.products.paired_with(tables[0].products), "utility")

    @property
    def _traits(self) -> set[Key]:
        """The table and the name of each column that the formulas, `build` or `link` read."""
        specification = self.specification
        read = {key for key in self.blocks[0].keys if key[0] != "design"}
        for name, design in specification.designs.items():
            read |= {(specification.parts[name].source, column) for column in design.columns}
        return read

    @property
    def columns_read(self) -> set[Key]:
        """The table and the name of each column that demand depends on."""
        definition, table = self.specification.definition, self.products.table
        others = [name for name in (*definition.absorb, definition.offset) if name is not None]
        return self._traits | {("products", table.resolved(name)) for name in others}

    def facing(self, new_data: Any) -> "Scenario":
        """Other products, for which firms are to set prices.

        A merger leaves demand as it is, and so shares all that is laid out.
        """
        if new_data is None:
            return self
        read = {name for _, name in self.columns_read}
        if "firm_ids" in read or (products := self.products.with_new_firms(new_data)) is None:
            scenario = Scenario(self.known, new_data)
            scenario._refuse_unoffered()
            return scenario
        merged = copy.copy(self)
        merged.products = products
        return merged

    def _refuse_unoffered(self) -> None:
        if (choices := self.specification.data.choices) is not None:
            fault = "The new choices offer the product to nobody, so it has no best price,"
            remedy = "To withdraw it, drop it from the products; or else offer it to someone."
            self.products.table.flag(choices.unoffered(self.products), fault, remedy)
            self.products.table.finish()

    def remembered(self, key: Hashable, compute: Callable[[], Found]) -> Found:
        """For what does not depend on the owners."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def _qualities(self, uncertain: bool) -> Qualities:
        compute = functools.partial(self.known.qualities, self.products, uncertain)
        return self.remembered(("qualities", uncertain), compute)

    @property
    def errors(self) -> Errors:
        """What the columns of this scenario's slopes stand for."""
        return self.known.errors(self.products, self._qualities(True).local)

    def _positions(self, uncertain: bool, width: int) -> list[Position]:
        """With slopes in the parameters, in any local columns, and in more up to `width`."""
        definition, table = self.specification.definition, self.products.table
        index, terms, by_theta, deltas, local = self._qualities(uncertain)
        offset = 0 if definition.offset is None else table.numbers(definition.offset)
        table.finish()
        change, params, positions = self.specification.mean.values - terms, self.known.params, []
        index = index + offset + change @ params[: change.shape[1]]
        first = change.shape[1] + by_theta.shape[1]
        by_rest = [np.zeros((len(index), len(params) - first)), *(own.slopes for own in local)]
        slopes = by_theta, change, widened(np.hstack(by_rest), width - first)
        params = widened(params, first + slopes[2].shape[1])
        for rows in (block.layout.rows for block in self.blocks):
            others = np.where(rows >= 0, deltas[rows], float(definition.normalization.value))
            moving = (gather(values, rows) for values in (index, *slopes))
            estimate = np.broadcast_to(params, (len(rows), len(params)))
            positions.append(Position._make([estimate, *moving, others]))
        return positions

    def placed(self, uncertain: bool, width: int = 0) -> list[Position]:
        """By block, where each market stands; if `uncertain`, with the slopes of `errors`."""
        compute = functools.partial(self._positions, uncertain, width)
        return self.remembered(("positions", uncertain, width), compute)

    def run(
        self, readout: Any, *extras: Sequence[Any], then: str | None = None, width: int = 0
    ) -> list[Any]:
        """Each block's readout; and `then` the "variance" or "jacobian" of its first result.

        The Jacobian has the columns of `errors`, and further ones up to `width`.
        """
        found, positions = [], self.placed(then is not None, width)
        errors = self.errors if then == "variance" else None
        for runner, position, *own in zip(self._runners, positions, *extras):
            kernel, shared, block = readout, [position.estimate], runner.block
            if then == "jacobian":
                kernel = WithJacobian(readout, block.work * block.goods)
            elif errors is not None:
                kernel = WithVariance(readout, block.work * block.goods)
                shared.append(errors.roots(block.layout.markets))  # type: ignore[arg-type, attr-defined]
            found.append(runner(kernel, *shared, position, *own))
        return found

    def variances_of_sums(
        self, readout: Any, weights: Sequence[tuple[np.ndarray, ...]], *extras: Sequence[Any]
    ) -> np.ndarray:
        """Of S weighted sums, over all the markets, of a readout's first results.

        By block, `weights` has an array in the shape of each result, with a last axis of S.
        """
        errors, count = self.errors, weights[0][0].shape[-1]
        numbers = float(count) * errors.markets * errors.width
        require_memory(3 * numbers, "This statistic", "Return fewer numbers.")
        slopes = np.zeros((errors.markets, count, errors.width))
        by_block = zip(self.blocks, self._runners, self.placed(True), weights, *extras)
        for block, runner, position, on_results, *own in by_block:
            kernel = WithGradients(readout, block.work * block.goods)
            found = runner(kernel, position.estimate, on_results, position, *own)
            slopes[block.layout.markets] = found
        return errors.variances_of_sums(slopes.swapaxes(0, 1))

    def responses(self, name: str, kind: str = "level") -> list[Response]:
        compute = functools.partial(responses, self.specification, self.blocks, name, kind)
        return self.remembered((name, kind), compute)

    def by_row(self, by_block: Sequence[np.ndarray]) -> np.ndarray:
        return by_row(self.blocks, by_block)

    def by_market(self, by_block: Sequence[np.ndarray]) -> np.ndarray:
        order = np.argsort(np.concatenate([block.ids for block in self.blocks]))
        return np.concatenate(by_block)[order]

    def laid_out(self, by_row: np.ndarray) -> list[np.ndarray]:
        return [gather(by_row, block.layout.rows) for block in self.blocks]

"""A fitted matching model in some markets: the fitted ones, or a counterfactual's."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.core.equilibrium import Options, equilibrium
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.status import STALLED, UNSOLVED
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Theta
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.study import failure
from eqsolve.matching.equilibrium.support import blocks
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.equations import MatchingBlock, MatchingEquations, Observed
from eqsolve.matching.existence.screening import without_crowded_cells
from eqsolve.matching.inputs.layout import Layout
from eqsolve.matching.outputs.new_data import (
    changed_terms,
    margins_of,
    read_new_data,
    same_types,
    warn_of_unread_changes,
)
from eqsolve.matching.outputs.redrawn import count_changes, redrawn_margins
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.layout import gather


class Outcomes(NamedTuple):
    """The first three are by unit: cells, then each type's singles. The next two are by type."""

    masses: Any
    paid: Any
    received: Any
    effects: Any
    welfare: Any
    bargain: Any = None  # these two are by unit, and only for a frontier from utilities
    pareto_weight: Any = None


def outcomes_at(
    model: MatchingEquations, market: Observed, theta: Theta, margins: Vector, p: Vector
) -> Outcomes:
    """One market's outcomes at the effects `p`."""
    system = model.problem(theta, market, margins).system
    assert isinstance(system, Market)
    masses = jnp.append(system.mass(p), system.margins.unmatched(p))
    bargain = (system.bargain(p), system.pareto_weight(p)) if system.function.has_bargain else ()
    paid, received, *bargains = (
        jnp.append(jnp.where(system.pairs, own, jnp.nan), jnp.full_like(p, jnp.nan))
        for own in (*(system.payments(p) or (jnp.nan, jnp.nan)), *bargain)
    )
    effects = jnp.where(system.active, system.margins.signs * p, -jnp.inf)
    scales = system.shock_scales()
    # The margins as given, and not the system's, so that a type's welfare reads only its own.
    welfare = scales * (jnp.log(jnp.where(system.active, margins, 1)) - system.margins.signs * p)
    welfare = jnp.where(system.active, welfare, jnp.nan)
    return Outcomes(masses, paid, received, effects, welfare, *bargains)


@dataclasses.dataclass(frozen=True)
class _Predict(Kernel):
    """The outcomes, the status and the equilibrium."""

    solver: Solver

    def __call__(self, model: MatchingEquations, market: Observed, *at: Array) -> Any:
        theta, margins = at
        p, report = equilibrium(model.problem(theta, market, margins), None, Options(self.solver))
        return outcomes_at(model, market, theta, margins, p), report.status, p


class Changes(NamedTuple):
    """The arguments that describe a counterfactual."""

    new_data: Any = None
    n: Any = None
    m: Any = None
    normalization: AbstractNormalization | None = None


class Scenario:
    """The equilibria at the estimate."""

    def __init__(self, estimate: Estimate, changes: Changes) -> None:
        fitted = estimate.study
        assert isinstance(fitted, MatchingStudy)
        specification = fitted.specification
        if specification.level_is_outside and estimate.point.theta[0, -1] != 0:
            raise InputError(
                "This saved fit added transfer:level to the transfers outside the frontier, so its "
                "equilibria are not those of the model. Fit again."
            )
        if changes.new_data is not None:
            specification = specification.on(read_new_data(fitted.data, changes.new_data))
            if all(given is None for given in changes[1:]):
                read = specification.columns_read(fitted.blocks[0].markets.columns)
                warn_of_unread_changes(fitted.data, specification.data, read)
        if changes.normalization is not None:
            specification = dataclasses.replace(specification, normalization=changes.normalization)
        self.data = data = specification.data
        masses = margins_of(data, "x", changes.n), margins_of(data, "y", changes.m)
        is_counterfactual = any(given is not None for given in changes[:3])
        is_missing = np.isnan(estimate.params[0])
        arbitrary = [label for label, flag in zip(fitted.reported, is_missing) if flag]
        if specification.absorb and (unknown := arbitrary_parameters(estimate)):
            # A term that absorbed effects stand in for does no harm until its values change.
            changed = changed_terms(fitted.specification, specification)
            arbitrary = [label for label in unknown if label in changed]
        if is_counterfactual and len(arbitrary):
            warn(
                f"There is no estimate of {listing(arbitrary)}, so any prediction that depends on "
                "them is arbitrary. Separated cells stay empty. See fit.message, and drop or fix "
                "those terms."
            )
        study, theta = fitted.counterfactual(specification, estimate.point), estimate.point.theta[0]
        self.blocks = list(study.blocks)
        if is_missing.any() or not is_counterfactual:
            self.blocks = [block.shut(_separated_in(block, fitted)) for block in self.blocks]
        if changes.new_data is not None and changes.n is None and changes.m is None:
            self.blocks = [
                without_crowded_cells([block])[0] if _is_crowded_as_observed(block) else block
                for block in self.blocks
            ]
        margins = [
            np.hstack([gather(masses[0], block.layout.x), gather(masses[1], block.layout.y)])
            for block in self.blocks
        ]
        self.theta, self.margins, self.changes = theta, margins, changes
        self.count_changes: np.ndarray | float = 0.0  # by cell, in a bootstrap replicate
        if estimate.redrawn is not None:
            units = [units_of(block.layout) for block in fitted.blocks]
            self.count_changes = count_changes(self, fitted, units, estimate.redrawn)
            self.margins = margins = redrawn_margins(self, self.count_changes)
        found = [_solved(block, theta, own) for block, own in zip(self.blocks, margins)]
        self.outcomes, status, self.p = map(list, zip(*found))
        if any(own.any() for own in status):

            def problem(index: int, slot: int) -> Any:
                block, own = self.blocks[index], jnp.asarray(margins[index][slot])
                return block.model.problem(jnp.asarray(theta), cast(block.market(slot)), own)

            raise failure(study, status, problem, "in this prediction")

    def _arrays(self, name: str) -> list[np.ndarray]:
        if name == "observed":
            return [block.markets.sample.counts for block in self.blocks]
        return [getattr(own, name) for own in self.outcomes]

    @functools.cached_property
    def _units(self) -> list[tuple[pd.DataFrame, np.ndarray, np.ndarray]]:
        return [units_of(block.layout) for block in self.blocks]

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(
            np.concatenate([table.index for table, _, _ in self._units]), kind="stable"
        )

    def cells(self) -> pd.DataFrame:
        """The keys of the rows that `by_cell` follows: the input's, or each pair of types."""
        table = pd.concat([table for table, _, _ in self._units]).iloc[self._order]
        return table.set_axis(
            pd.RangeIndex(len(table)) if self.data.by_couple else self.data.table.index
        )

    def by_cell(self, name: str) -> np.ndarray:
        return self.in_cells(self._arrays(name))

    def in_cells(self, by_block: list[np.ndarray]) -> np.ndarray:
        """Arrays of markets × units, as one array that follows the rows of `cells`."""
        parts = zip(by_block, self._units)
        return np.concatenate([own[market, unit] for own, (_, market, unit) in parts])[self._order]

    @functools.cached_property
    def cell_slots(self) -> list[np.ndarray]:
        """By block, market and unit, its row of `cells`, or -1."""
        rows, first, found = np.argsort(self._order), 0, []
        for own, (_, market, unit) in zip(self.outcomes, self._units):
            found.append(np.full(own.masses.shape, -1))
            found[-1][market, unit] = rows[first : (first := first + len(unit))]
        return found

    @functools.cached_property
    def type_slots(self) -> list[np.ndarray]:
        """By block, market and entry of p, its row of `types`, or -1."""
        first, layouts = len(self.data.x.row), [block.layout for block in self.blocks]
        return [np.hstack([own.x, np.where(own.y < 0, -1, first + own.y)]) for own in layouts]

    @functools.cached_property
    def market_of_type(self) -> np.ndarray:
        return np.append(self.data.x.types.market, self.data.y.types.market)

    @functools.cached_property
    def types_of_cell(self) -> np.ndarray:
        """For each row of `cells`, the rows of `types` of its x and its y; -1 for no partner."""
        found = []
        for block, slots in zip(self.blocks, self.type_slots):
            rows, columns = block.layout.shape
            x, y = np.indices((rows, columns)).reshape(2, -1)
            alone, is_x = np.arange(rows + columns), np.arange(rows + columns) < rows
            ends = (
                np.append(x, np.where(is_x, alone, -1)),
                np.append(rows + y, np.where(is_x, -1, alone)),
            )
            found.append(
                np.pad(slots, ((0, 0), (0, 1)), constant_values=-1)[:, np.column_stack(ends)]
            )
        return self.in_cells(found)

    def types(self) -> pd.DataFrame:
        """The keys of the rows that `by_type` follows: the x types of all markets, then the y."""
        data = self.data
        markets = data.table.frame[data.roles.market].rename(
            columns={name: f"market_{name}" for name in ("side", "type", "effect")}
        )
        tables = [
            markets.loc[side.row].assign(side=name, type=side.labels)
            for name, side in (("x", data.x), ("y", data.y))
        ]
        return pd.concat(tables, ignore_index=True)

    def split_markets(self) -> list[Any]:
        """The markets whose types fall into groups with no match between them.

        Each group would need a normalization of its own to settle its fixed effects.
        """
        found: list[Any] = []
        for block, own in zip([] if self.data.singles else self.blocks, self.outcomes):
            rows, columns = block.layout.shape
            matched = own.masses[:, : rows * columns].reshape(-1, rows, columns) > 0
            # One type that matches with all of the other side links the whole market.
            is_linked = (matched == matched.any(1, keepdims=True)).all(2).any(1)
            split = [k for k in np.flatnonzero(~is_linked) if len(blocks(matched[k])) > 1]
            found += list(self.data.markets.names[block.layout.markets[split]])
        return found

    def by_type(self, name: str) -> np.ndarray:
        return self.in_types(self._arrays(name))

    def in_types(self, by_block: list[np.ndarray]) -> np.ndarray:
        """Arrays of markets × entries of p, as one array that follows the rows of `types`."""
        values = np.zeros((len(self.market_of_type), *by_block[0].shape[2:]))
        for slots, own in zip(self.type_slots, by_block):
            values[slots[slots >= 0]] = own[slots >= 0]
        return values

    def each(self, kernel: Kernel, *arrays: list[Any]) -> list[Any]:
        """By block, `kernel(model, market, theta, margins, p, *arrays)` at the equilibria."""
        return [
            Runner(block)(kernel, np.tile(self.theta, (len(block.ids), 1)), *own)
            for block, *own in zip(self.blocks, self.margins, self.p, *arrays)
        ]


def _solved(block: MatchingBlock, theta: np.ndarray, margins: np.ndarray) -> Any:
    runner, thetas = Runner(block), np.broadcast_to(theta, (len(margins), len(theta)))
    for solver in (Auto().first_stage(), Auto()):
        found = runner(_Predict(solver), thetas, margins)
        if not np.isin(found[1], (UNSOLVED, STALLED)).any():
            break
    return found


def _separated_in(block: MatchingBlock, fitted: MatchingStudy) -> np.ndarray:
    """The cells of a block that have the market and types of one that the fit keeps shut."""
    data, layout = block.layout.data, block.layout
    shut = np.zeros(block.couples.shape, bool)
    for own in fitted.blocks:
        if own.separated is None:
            continue
        market, row, column = np.nonzero(own.separated)
        x = same_types(fitted.data, data, "x")[own.layout.x[market, row]]
        y = same_types(fitted.data, data, "y")[own.layout.y[market, column]]
        slot = pd.Index(layout.markets).get_indexer(data.x.types.market[x])
        here = (x >= 0) & (y >= 0) & (slot >= 0)
        shut[slot[here], data.x.types.position[x[here]], data.y.types.position[y[here]]] = True
    return shut


def _is_crowded_as_observed(block: MatchingBlock) -> bool:
    """Whether the block's counts are a matching that it allows, so that they show its room."""
    is_log_linear = block.function.exponent is not None and not block.layout.data.singles
    return is_log_linear and (block.separated is None or not block.couples[block.separated].any())


def arbitrary_parameters(estimate: Estimate) -> list[str]:
    """Those that are not identified or have no estimate, and so depend on the start."""
    study = estimate.study
    flags = np.isnan(estimate.params[0])
    if estimate.optimum is not None:
        flags[study.positions] |= estimate.optimum.unknown[0]
    return [label for label, flag in zip(study.reported, flags) if flag]


def units_of(layout: Layout) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The keys of a block's rows of results, indexed so that sorting gives the final order.

    Each row's market and unit in the block come back too.
    """
    data, roles = layout.data, layout.data.roles
    if not data.by_couple:
        market, slot = np.nonzero(layout.rows >= 0)
        table = data.table.frame.loc[layout.rows[market, slot], data.table.keys]
        return table, market, layout.units[market, slot]
    market, x, y = np.nonzero(layout.allowed)
    rows = np.arange(len(data.table))
    x_rows, y_rows = layout.of_types(0, rows)[market, x], layout.of_types(1, rows)[market, y]
    with_x = [*roles.market, *roles.x]
    columns = {name: data.table[name].array[x_rows] for name in with_x}
    columns |= {name: data.table[name].array[y_rows] for name in roles.y}
    return pd.DataFrame(columns, layout.markets[market]), market, x * layout.shape[1] + y

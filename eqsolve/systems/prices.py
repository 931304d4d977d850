"""The equilibrium prices of a table at the estimate, and their Jacobian in θ."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Problem
from eqsolve.core.solvers.base import Solver
from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.engine.kernels import Kernel, WithJacobian
from eqsolve.estimation.engine.markets import Pool, Theta
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.study import failure
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.systems.blocks import Equilibria, Sample
from eqsolve.systems.data import Goods
from eqsolve.systems.study import SystemStudy, wrong_levels
from eqsolve.tables.layout import Members


class _Prices(Kernel):
    runs_once: ClassVar[bool] = True

    def __call__(self, model: Equilibria, market: Sample, theta: Theta, p: Vector) -> tuple[Vector]:
        solution = attach(Equilibrium(model.problem(theta, market)), p)
        return (model.prices(theta, solution, market),)


class _PinnedPlace(Kernel):
    runs_once: ClassVar[bool] = True

    def __call__(self, model: Equilibria, market: Sample, theta: Theta) -> Any:
        pin: Any = model.problem(theta, market).normalization
        return jnp.argmax(pin.mask(len(market.weights)))


class _PricesAndSlopes(WithJacobian):
    runs_once: ClassVar[bool] = True


class Prices(NamedTuple):
    """For the `rows` of a table that were solved, in their order."""

    rows: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray  # rows × parameters; zeros if it was not asked for


class Predictor(NamedTuple):
    """Solves a fitted model on any table."""

    study: SystemStudy
    theta: np.ndarray
    solver: Solver | None

    def fitted(self, equilibria: list[np.ndarray], slopes: bool) -> Prices:
        """In the fit's own markets, from the equilibria at which it ended."""
        pool = self.study.pool
        own = Pool.of(self.study.data.markets.names, chosen=pool.chosen)
        return self._solved(self.study.data, own, equilibria, slopes)

    def new(self, data: Goods, slopes: bool) -> Prices:
        pool = Pool.of(data.markets.names)
        found = self._solved(data, pool, None, slopes)
        if (members := _in_fitted_order(data, self.study.data)) is not None:
            other = self._solved(data._replace(members=members), pool, None, False).values
            if np.abs(other - found.values).max() > 1e-6 * np.abs(found.values).max():
                warn(
                    "new_data lists a market's goods in another order than the fitted data, and "
                    "the prices depend on that order: the model knows some goods by position, as "
                    "through eq.Pin or a matrix that Q closes over. They are taken in the order "
                    "of the new rows. If that was not meant, sort new_data like the fitted data."
                )
        elif self.study.blocks[0].normalization == "Pin" and data.good is not None:
            self._warn_of_other_pins(data)
        return found

    def _warn_of_other_pins(self, data: Goods) -> None:
        """A `Pin` names a position, which another good takes if rows are dropped or added."""
        fitted = self.study.data
        if fitted.good is None or _ids(data).equals(_ids(fitted)):
            return
        old, new = self._pinned(fitted), self._pinned(data)
        if len(old) == len(new) == 1:
            new = dict(zip(old, new.values()))
        if moved := [name for name, good in new.items() if old.get(name, good) != good]:
            warn(
                f"eq.Pin now holds the price of good {new[moved[0]]!r}, where the fit held that of "
                f"{old[moved[0]]!r}, in market {listing(moved, 3)}. The levels of the prices there "
                "cannot be compared with the fitted ones. Keep the pinned good in its position."
            )

    def _pinned(self, data: Goods) -> dict[Any, Any]:
        """By market, the good whose price is pinned."""
        pool, found = Pool.of(data.markets.names), dict[Any, Any]()
        for block in self.study.specification._replace(function=None).blocks(
            data, pool, self.theta
        ):
            if block.normalization == "Pin":
                places = Runner(block)(_PinnedPlace(), np.tile(self.theta, (len(block.ids), 1)))
                rows = block.rows[np.arange(len(places)), places]
                found |= zip(pool.names[block.ids], data.table[data.good].iloc[rows])
        return found

    def _solved(self, data: Goods, pool: Pool, warm: Any, slopes: bool) -> Prices:
        blocks = self.study.specification._replace(function=None).blocks(data, pool, self.theta)
        engine = Engine(blocks, pool, Plan(solver=self.solver))
        point = engine.solve(self.theta[None], warm, thorough=True)

        def problem(index: int, slot: int) -> Problem:
            block = blocks[index]
            return block.model.problem(jnp.asarray(self.theta), cast(block.market(slot)))

        if not point.solved[0]:
            own = dataclasses.replace(self.study, pool=pool, blocks=blocks)
            raise failure(own, point.status, problem, "at the estimate")
        if faults := wrong_levels(blocks, pool, point):
            raise InputError(faults[0])
        work = max(block.work for block in blocks)
        results = engine.each(_PricesAndSlopes(_Prices(), work) if slopes else _Prices(), point)
        rows = np.concatenate([block.rows.ravel() for block in blocks])
        values, *jacobian = (
            np.concatenate([own.reshape(block.rows.size, -1) for own, block in zip(part, blocks)])
            for part in zip(*results)
        )
        order = np.argsort(rows)
        moves = jacobian[0][order] if slopes else np.zeros((len(rows), len(self.theta)))
        return Prices(rows[order], values[order, 0], moves)


def _ids(data: Goods) -> pd.MultiIndex:
    """Each row's market and good. A lone market needs no name."""
    codes, names = data.markets
    markets = names[codes] if len(names) > 1 else codes
    return pd.MultiIndex.from_arrays([markets, data.table[data.good].to_numpy(object)])


def aligned(baseline: Prices, fitted: Goods, new: Goods) -> Prices:
    """The fitted prices in the markets of `new`; in the order of its rows, if it has their goods.

    If none of those markets was fitted, all the fitted prices are kept.
    """
    names = new.markets.names
    is_lone = len(names) == len(fitted.markets.names) == 1  # a lone market needs no name
    markets = np.zeros(1, int) if is_lone else fitted.markets.names.get_indexer(names)
    if not is_lone and (new.market is None or fitted.market is None):
        markets[:] = -1
    if (markets >= 0).any():
        is_kept = np.isin(fitted.markets.codes[baseline.rows], markets)
        baseline = Prices._make(own[is_kept] for own in baseline)

    def ids(data: Goods, codes: np.ndarray) -> pd.MultiIndex:
        has_names = new.good is not None and fitted.good is not None
        goods = data.table[data.good].to_numpy(object) if has_names else data.members.position
        return pd.MultiIndex.from_arrays([codes, goods])

    is_as_long = len(new.table) == len(baseline.rows)
    if is_as_long:
        known = ids(fitted, fitted.markets.codes)[baseline.rows]
        if (order := known.get_indexer(ids(new, markets[new.markets.codes]))).min() >= 0:
            return Prices._make(own[order] for own in baseline)
    if (markets < 0).any():
        warn(
            f'after["baseline"] has no rows for market {listing(names[markets < 0], 3)}, which '
            "the fit lacks, so its rows and those of after do not correspond. For a change within "
            "markets, leave the new ones out of new_data."
        )
    elif is_as_long:
        warn(
            "new_data has as many rows as the fit has in its markets, but other goods, so the "
            'rows of after["baseline"] do not correspond to those of after. Do not subtract them '
            "row by row."
        )
    return baseline


def _in_fitted_order(new: Goods, fitted: Goods) -> Members | None:
    """The new rows in the order that their goods had in the fit, if that is another order."""
    if new.good is None or fitted.good is None:
        return None
    is_known = new.market is not None and new.markets.names.isin(fitted.markets.names).all()
    if is_known and fitted.market is not None:
        known, own = (
            pd.MultiIndex.from_arrays([data.table[data.market], data.table[data.good]])
            for data in (fitted, new)
        )
    else:
        known, own = (pd.Index(data.table[data.good]) for data in (fitted, new))
        if known.nunique() > fitted.members.sizes.min():  # the markets have no common order
            return None
    if ((rank := known.unique().get_indexer(own)) < 0).any():
        return None
    members = Members.of(new.markets.codes, len(new.markets.names), rank)
    return None if np.array_equal(members.position, new.members.position) else members

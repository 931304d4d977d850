"""The likelihood of TU and NTU with further fixed effects, such as gravity's pairs.

Those effects tie the markets together, so all of them are solved at once, as one Poisson
regression on the open cells. The optimiser, its verdicts and the kinds of error are the usual ones.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from eqsolve.core.status import CONVERGED, STALLED
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.engine.markets import Outputs
from eqsolve.estimation.engine.phases import LONGEST_MOVE, Solution, trial_sums
from eqsolve.estimation.engine.points import Evaluation, Local
from eqsolve.estimation.inference.poisson_effects import PoissonEffects
from eqsolve.estimation.inference.scores import Scores
from eqsolve.estimation.study import Optimum
from eqsolve.matching.design import Specification
from eqsolve.matching.estimators.likelihood import MatchLikelihood
from eqsolve.matching.existence.screening import without_crowded_cells
from eqsolve.matching.inputs.matches import Matches
from eqsolve.runtime.errors import InputError, SolveError, listing, warn
from eqsolve.tables.layout import gather
from eqsolve.tables.markets import positions_in
from eqsolve.tables.table import joint_codes

_TOLERANCE = 1e-11


class _Regression(NamedTuple):
    """On the cells that are open."""

    rows: np.ndarray  # of the table
    counts: np.ndarray
    design: np.ndarray  # in log masses, as is the offset
    offset: np.ndarray
    effects: PoissonEffects  # x types, y types, then the absorbed ways
    constant: float  # Σ over markets of N log N


class _Engine(Engine):
    """It has one block of one market, whose `p` holds all the effects."""

    def __init__(self, regression: _Regression, plan: Plan) -> None:
        self.regression, self.plan, self.markets = regression, plan, np.ones(1)
        self.runners = []
        self._net: tuple[Any, Any] = None, None

    def log_masses(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        own = self.regression
        return own.design @ theta + own.offset + own.effects.dummies @ effects

    def solve(self, theta: np.ndarray, warm: Any, thorough: bool = False) -> Evaluation:
        start = np.zeros(self.regression.effects.ends[-1]) if warm is None else warm[0][0]
        return self._solved(theta, start, np.full(1, np.inf))

    def stepped(
        self, point: Evaluation, local: Local, step: np.ndarray, theta: np.ndarray, steps: Any
    ) -> Evaluation:
        move = self._move(local, step).clip(-LONGEST_MOVE, LONGEST_MOVE)
        return self._solved(theta, point.p[0][0] + move, point.solutions[0].misfit)

    def distance(self, point: Evaluation, local: Local, step: np.ndarray) -> np.ndarray:
        return np.abs(self._move(local, step)).mean(keepdims=True)

    def _move(self, local: Local, step: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(local.moves[0] @ step[0], posinf=0, neginf=0)

    def _solved(self, theta: np.ndarray, start: np.ndarray, earlier_misfit: Any) -> Evaluation:
        own = self.regression
        with np.errstate(all="ignore"):
            index = own.design @ theta[0] + own.offset
            effects, solved = own.effects.fitted(index, own.counts, start, _TOLERANCE)
            log_masses = self.log_masses(theta[0], effects)
            loss = own.constant + np.sum(np.exp(log_masses) - own.counts * (1 + log_masses))
            misfit: Any = np.max(np.log(own.counts) - log_masses, initial=0, keepdims=True)
        fields: Any = effects[None], np.array([CONVERGED if solved else STALLED]), np.zeros(1)
        outputs = Outputs._make([np.array([[loss]]), np.zeros((1, 0))])
        solution = Solution._make([*fields, earlier_misfit])
        sums = trial_sums(solution, outputs, misfit)
        return Evaluation.of(theta, [solution._replace(misfit=misfit)], [outputs], sums)

    def net(self, point: Evaluation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The masses, how the effects move with θ, and the design net of that."""
        if self._net[0] is not point:
            design, effects = self.regression.design, self.regression.effects
            masses = np.exp(self.log_masses(point.theta[0], point.p[0][0]))
            moves = -effects.solve(masses, effects.dummies.T @ (masses[:, None] * design), 1e-9)
            self._net = point, (masses, moves, design + effects.dummies @ moves)
        return self._net[1]

    def local(
        self, point: Evaluation, criterion: Criterion, exact: bool, last: bool = False
    ) -> Local:
        (masses, moves, net), own = self.net(point), self.regression
        weight, exposed = criterion.slope(point.totals)[0, 0], masses + own.counts
        gradient, hessian = (masses - own.counts) @ net, net.T @ (masses[:, None] * net)
        reference = exposed @ own.design**2 / exposed.sum()
        squares = (moves.T @ moves / len(moves))[None]
        return Local(
            weight * gradient[None], weight * hessian[None], reference[None], [moves], squares
        )


class AbsorbingLikelihood(MatchLikelihood):
    def check(self) -> None:
        data, pool = self.data, self.pool
        is_plain = not (data.singles or data.by_couple) and data.transfers is None
        if not (self.is_convex and is_plain and self.estimator.name == "MLE"):
            raise InputError(
                "absorb= is for eq.MLE() of TU or NTU on a table of cells, with no singles or "
                "transfers. Elsewhere, write the effects as dummies, C(column)."
            )
        if pool.size > 1 or pool.hosts.several:
            raise InputError("Absorbed effects span the markets, so use eq.fit, in one process.")
        super().check()

    @functools.cached_property
    def _levels(self) -> list[Any]:
        levels = [self.data.table.labels(name) for name in self.specification.absorb]
        self.data.table.finish()
        return levels

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        """A level with no matches is separated, and so is whatever the margins then crowd out."""
        empty = np.zeros(len(self.data.counts), bool)
        for codes, _ in self._levels:
            empty |= (np.bincount(codes, self.data.counts) == 0)[codes]
        blocks = [block.shut(gather(empty, block.layout.cells)) for block in self.blocks]
        return dataclasses.replace(self, blocks=without_crowded_cells(blocks))

    @functools.cached_property
    def regression(self) -> _Regression:
        data, exponent, rows, designs = self.data, self.function.exponent or 0, [], []
        for block in self.blocks:
            matched: Any = block.couples > 0
            is_open = block.layout.allowed & matched.any(2)[:, :, None] & matched.any(1)[:, None]
            is_open &= True if block.separated is None else ~block.separated
            design = self.specification.design(block.markets.columns)
            design = np.zeros((len(is_open), 0, *block.layout.shape)) if design is None else design
            rows.append(block.layout.cells[is_open])
            designs.append(np.moveaxis(design, 1, -1)[is_open])
        cells, offsets = np.concatenate(rows), self.specification.offsets()
        ways = [data.x.of_row, data.y.of_row, *(codes for codes, _ in self._levels)]
        totals = np.bincount(data.markets.codes, data.counts)
        return _Regression(
            rows=cells,
            counts=data.counts[cells],
            design=exponent * np.concatenate(designs),
            offset=exponent * (np.zeros(len(cells)) if offsets is None else offsets[cells]),
            effects=PoissonEffects([joint_codes(codes[cells]) for codes in ways]),
            constant=float(totals @ np.log(totals)),
        )

    def engine(self, plan: Plan) -> Engine:
        if plan.relaxed or plan.solver is not None:
            raise InputError("With absorb=, use eq.Nested() with its default solver.")
        return _Engine(self.regression, plan._replace(spares_hessians=False))

    def refuse_start(self, point: Evaluation) -> None:
        if not point.solved[0]:
            raise SolveError(
                "The fixed effects could not be solved at the starting values. Look for cells "
                "that they separate, or try other starting values."
            )

    def refuse_separate_markets(self, what: str) -> None:
        raise InputError(
            f"{what} treats the markets one by one, but absorbed effects span them. Write the "
            "effects as dummies, C(column), or use eq.fit's default method and analytic errors."
        )

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        assert isinstance(engine, _Engine)
        own, kind, bread = self.regression, self.estimator.se, optimum.bread / self.observations
        if kind == "model" or not self.labels:
            return bread
        masses, _, net = engine.net(optimum.point)
        influence = Scores(net @ bread[0], own.rows, np.zeros_like(own.rows), self.pool)
        return self.sampling.covariance_of(influence, own.counts - masses)

    def facts(self) -> dict[str, object]:
        return super().facts() | {"Absorbed": listing(self.specification.absorb)}

    def degrees_of_freedom(self, free: Sequence[str]) -> int:
        return len(free) + self.regression.effects.rank_beyond_two_ways()

    def absorbed_effects(self, point: Evaluation) -> dict[Any, pd.Series]:
        """Of all the values that fit alike, these have the least sum of squares."""
        smallest = self.regression.effects.smallest(point.p[0][0], free=2)
        return self._by_level(smallest / (self.function.exponent or 1))

    def _by_level(self, effects: np.ndarray) -> dict[Any, pd.Series]:
        """The regression's absorbed effects by column. A level with no matches has -inf."""
        own, found = self.regression, {}
        by_way = np.split(effects, own.effects.ends[2:] - own.effects.ends[1])
        for name, (codes, names), fitted in zip(self.specification.absorb, self._levels, by_way):
            values = np.full(len(names), -np.inf)
            values[np.unique(codes[own.rows])] = fitted
            found[name] = pd.Series(values, names)
        return found

    def counterfactual(self, specification: Specification, point: Evaluation) -> Self:
        """The absorbed effects become an offset; a level that had no matches still has none."""
        study, data = super().counterfactual(specification, point), specification.data
        total = _sum_by_row(self.absorbed_effects(point), data)
        if data is not self.data and not self._determines(data):
            warn(
                f"new_data combine types and levels of {listing(specification.absorb)} in ways "
                "that the fitted data cannot tell apart from the types' own effects. So the "
                "predictions depend on how the absorbed effects are normalized, which is arbitrary."
            )
        blocks = []
        for block in study.blocks:
            offset = gather(total, block.layout.cells)
            given = 0 if block.markets.offset is None else block.markets.offset
            blocks.append(block.with_data(offset=offset + given).shut(np.isneginf(offset)))
        return dataclasses.replace(study, blocks=blocks)

    def _determines(self, data: Matches) -> bool:
        """Whether the masses in these cells are the same under any normalization.

        A random change of the absorbed effects that the types' effects make up for in the fitted
        cells must be one that they can make up for in these cells too.
        """
        effects = self.regression.effects
        drawn = np.random.default_rng(0).normal(size=effects.ends[-1])
        unseen = drawn[effects.ends[1] :] - effects.smallest(drawn, free=2)
        change = _sum_by_row(self._by_level(unseen), data)
        is_open = np.isfinite(change)
        if not is_open.any():
            return True
        types = PoissonEffects([joint_codes(side.of_row[is_open]) for side in (data.x, data.y)])
        return bool(np.abs(types.residuals(change[is_open])).max() < 1e-6)


def _sum_by_row(effects: dict[Any, pd.Series], data: Matches) -> np.ndarray:
    total = np.zeros(len(data.table))
    for name, own in effects.items():
        total += own.to_numpy()[positions_in(own.index, data.table, name, "the fitted data")]
    data.table.finish()
    return total

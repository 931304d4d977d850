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
from eqsolve.estimation.inference.scores import Scores, members_of
from eqsolve.estimation.study import Optimum, Replicate
from eqsolve.matching.design import Specification
from eqsolve.matching.estimators.bootstrap import (
    cell_weights,
    change_of,
    household_counts,
    with_totals_of,
)
from eqsolve.matching.estimators.likelihood import MatchLikelihood
from eqsolve.matching.existence.screening import without_crowded_cells
from eqsolve.matching.inputs.matches import Matches
from eqsolve.runtime.errors import InputError, SolveError, listing, warn
from eqsolve.tables.layout import gather
from eqsolve.tables.markets import positions_in
from eqsolve.tables.table import joint_codes

_TOLERANCE = 1e-11
_NO_MISFIT = np.full(1, np.inf)


class _Regression(NamedTuple):
    """On the cells that are open."""

    rows: np.ndarray  # of the table
    counts: np.ndarray
    design: np.ndarray  # in log masses, as is the offset
    offset: np.ndarray
    effects: PoissonEffects  # x types, y types, then the absorbed ways
    constant: float  # Σ over markets of N log N
    start: np.ndarray | None = None  # of the effects

    def log_masses(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return self.design @ theta + self.offset + self.effects.dummies @ effects

    def solved(self, theta: np.ndarray, start: np.ndarray, earlier_misfit: Any) -> tuple[Any, ...]:
        """The `Solution`, the `Outputs` and the sums of one market whose p is all the effects."""
        with np.errstate(all="ignore"):
            index = self.design @ theta + self.offset
            effects, solved = self.effects.fitted(index, self.counts, start, _TOLERANCE)
            log_masses = self.log_masses(theta, effects)
            loss = self.constant + np.sum(np.exp(log_masses) - self.counts * (1 + log_masses))
            misfit: Any = np.max(np.log(self.counts) - log_masses, initial=0, keepdims=True)
        fields: Any = effects[None], np.array([CONVERGED if solved else STALLED]), np.zeros(1)
        outputs = Outputs._make([np.array([[loss]]), np.zeros((1, 0))])
        solution = Solution._make([*fields, earlier_misfit])
        return solution._replace(misfit=misfit), outputs, trial_sums(solution, outputs, misfit)

    def net(self, theta: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, ...]:
        """The masses, how the effects move with θ, and the design net of that."""
        masses, dummies = np.exp(self.log_masses(theta, effects)), self.effects.dummies
        moves = -self.effects.solve(masses, dummies.T @ (masses[:, None] * self.design), 1e-9)
        return masses, moves, self.design + dummies @ moves


class _Engine(Engine):
    """Each group has a regression, which stands for a block of one market."""

    def __init__(self, regressions: Sequence[_Regression], plan: Plan) -> None:
        self.regressions, self.plan, self.markets = regressions, plan, np.ones(len(regressions))
        self.runners, self._needed = [], np.ones(len(regressions), bool)

    def narrow(self, groups: np.ndarray) -> None:
        self._needed = groups.copy()

    def solve(self, theta: np.ndarray, warm: Any, thorough: bool = False) -> Evaluation:
        found = []
        for k, own in enumerate(self.regressions):
            start = np.zeros(own.effects.ends[-1]) if own.start is None else own.start
            found.append(own.solved(theta[k], start if warm is None else warm[k][0], _NO_MISFIT))
        return _evaluation(theta, found)

    def stepped(
        self, point: Evaluation, local: Local, step: np.ndarray, theta: np.ndarray, steps: Any
    ) -> Evaluation:
        found = []
        for k, (own, old) in enumerate(zip(self.regressions, point.solutions)):
            if self._needed[k]:
                move = _move(local, step, k).clip(-LONGEST_MOVE, LONGEST_MOVE)
                found.append(own.solved(theta[k], np.asarray(old.p)[0] + move, old.misfit))
            else:
                outputs = point.kept_outputs[k]
                found.append((old, outputs, trial_sums(old, outputs, old.misfit)))
        return _evaluation(theta, found)

    def distance(self, point: Evaluation, local: Local, step: np.ndarray) -> np.ndarray:
        return np.array([np.abs(_move(local, step, k)).mean() for k in range(len(step))])

    def merged(self, chosen: np.ndarray, new: Evaluation, old: Evaluation) -> Evaluation:
        sources = [new if own else old for own in chosen]
        solutions = [own.solutions[k] for k, own in enumerate(sources)]
        lists = solutions, [own.kept_outputs[k] for k, own in enumerate(sources)]
        by_group = (np.where(chosen, a.T, b.T).T for a, b in zip(new[2:], old[2:]))
        return Evaluation._make([*lists, *by_group])

    def local(
        self, point: Evaluation, criterion: Criterion, exact: bool, last: bool = False
    ) -> Local:
        (count, size), weights = point.theta.shape, criterion.slope(point.totals)[:, 0]
        gradient, reference = np.zeros((2, count, size))
        hessian, squares = np.zeros((2, count, size, size))
        by_group = [np.zeros((1, size))] * count
        for k in np.flatnonzero(self._needed & point.solved).tolist():
            own = self.regressions[k]
            masses, moves, net = own.net(point.theta[k], np.asarray(point.solutions[k].p)[0])
            gradient[k] = weights[k] * (masses - own.counts) @ net
            hessian[k] = weights[k] * net.T @ (masses[:, None] * net)
            exposed = masses + own.counts
            reference[k] = exposed @ own.design**2 / exposed.sum()
            by_group[k], squares[k] = moves, moves.T @ moves / len(moves)
        return Local(gradient, hessian, reference, by_group, squares)


def _move(local: Local, step: np.ndarray, group: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(local.moves[group] @ step[group], posinf=0, neginf=0)


def _evaluation(theta: np.ndarray, found: list[Any]) -> Evaluation:
    solutions, outputs, sums = map(list, zip(*found))
    totals = {name: np.concatenate([own[name] for own in sums]) for name in sums[0]}
    return Evaluation.of(theta, solutions, outputs, totals)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class AbsorbingLikelihood(MatchLikelihood):
    drawn: Sequence[_Regression] | None = None  # in a bootstrap, each replicate's

    def check(self) -> None:
        data, pool = self.data, self.pool
        is_plain = not (data.singles or data.by_couple) and data.transfers is None
        if not (self.is_convex and is_plain and self.estimator.name == "MLE"):
            raise InputError(
                "absorb= is for eq.MLE() of TU or NTU on a table of cells, with no singles or "
                "transfers. Elsewhere, write the effects as dummies, C(column)."
            )
        if pool.hosts.several:
            raise InputError("Absorbed effects span the markets, so fit them in one process.")
        super().check()

    @functools.cached_property
    def _levels(self) -> list[Any]:
        levels = [self.data.table.labels(name) for name in self.specification.absorb]
        self.data.table.finish()
        return levels

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        """A level with no matches is separated, and so is whatever the margins then crowd out."""
        if self.drawn is not None:  # positive weights leave the same cells empty
            return self
        empty = np.zeros(len(self.data.counts), bool)
        for codes, _ in self._levels:
            levels = joint_codes(self.pool.groups[self.data.markets.codes], codes)
            empty |= (np.bincount(levels, self.data.counts) == 0)[levels]
        blocks = [block.shut(gather(empty, block.layout.cells)) for block in self.blocks]
        return dataclasses.replace(self, blocks=without_crowded_cells(blocks))

    @property
    def regression(self) -> _Regression:
        return self.regressions[0]

    @functools.cached_property
    def regressions(self) -> Sequence[_Regression]:
        """By group."""
        if self.drawn is not None:
            return self.drawn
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
        totals, design = np.bincount(data.markets.codes, data.counts), np.concatenate(designs)
        constants, found = np.bincount(self.pool.groups, totals * np.log(totals)), []
        groups = members_of(self.pool.groups[data.markets.codes[cells]], self.pool.size)
        for members, constant in zip(groups, constants):
            own = cells[members]
            offset = np.zeros(len(own)) if offsets is None else offsets[own]
            effects = PoissonEffects([joint_codes(codes[own]) for codes in ways])
            linear = exponent * design[members], exponent * offset
            found.append(_Regression(own, data.counts[own], *linear, effects, float(constant)))
        return found

    @functools.cached_property
    def observations(self) -> np.ndarray:
        if self.drawn is not None:
            return np.array([own.counts.sum() for own in self.drawn])
        return self.by_group(lambda sample: sample.counts.sum(1))

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Self:
        """The draws of `bootstrap.py`. The replicates share the design and the dummies."""
        assert self.original is not None
        own, effects = self.regression, self.original.optimum.point.p[0][0]
        counts, weights = self.data.counts, np.ones((replicates, len(own.rows)))

        def by_cell(by_block: list[np.ndarray]) -> np.ndarray:
            values = np.zeros((replicates, len(counts) + 1))
            for block, drawn in zip(self.blocks, by_block):
                values[:, block.layout.cells.ravel()] = drawn.reshape(replicates, -1)
            return values[:, own.rows]

        def by_block(values: np.ndarray) -> list[np.ndarray]:
            by_row = np.bincount(own.rows, values, len(counts))
            return [b.layout.totals(b.layout.by_observation(by_row)) for b in self.blocks]

        if self.is_of_flows:
            weights = by_cell(cell_weights(self, rng, replicates))
            drawn = weights * own.counts
        else:
            is_model = self.estimator.se == "model"
            means = by_block(np.exp(own.log_masses(theta, effects)) if is_model else own.counts)
            copies = [np.tile(mean, (replicates, 1)) for mean in means]
            drawn = by_cell(household_counts(self, copies, rng))
        regressions = [
            own._replace(counts=n, offset=own.offset + np.log(w), start=effects)
            for n, w in zip(drawn, weights)
        ]

        def replicate(point: Evaluation, k: int) -> Replicate:
            lists = (part[k : k + 1] for part in point)
            alone = Evaluation._make(lists)
            if self.is_of_flows:
                masses = np.exp(own.log_masses(alone.theta[0], alone.p[0][0]))
                return Replicate(None, alone, by_block(change_of(own.counts, masses, weights[k])))
            pairs = zip(means, by_block(drawn[k]))
            return Replicate(None, alone, [with_totals_of(old, new) - old for old, new in pairs])

        return dataclasses.replace(
            self,
            pool=self.pool.repeated(replicates),
            drawn=regressions,
            replicates_at=lambda point: functools.partial(replicate, point),
        )

    def engine(self, plan: Plan) -> Engine:
        if plan.relaxed or plan.solver is not None:
            raise InputError("With absorb=, use eq.Nested() with its default solver.")
        return _Engine(self.regressions, plan._replace(spares_hessians=False))

    def refuse_start(self, point: Evaluation) -> None:
        if not point.solved[0]:
            raise SolveError(
                "The fixed effects could not be solved at the starting values. Look for cells "
                "that they separate, or try other starting values."
            )

    def refuse_separate_markets(self, what: str) -> None:
        raise InputError(
            f"{what} treats the markets one by one, but absorbed effects span them. Write the "
            "effects as dummies, C(column), or use eq.fit's default method."
        )

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        point, bread = optimum.point, optimum.bread / self.observations[:, None, None]
        if self.estimator.se == "model" or not self.labels:
            return bread
        parts = []
        for group, (own, effects) in enumerate(zip(self.regressions, point.p)):
            masses, net = np.nan * own.counts, np.nan * own.design
            if point.solved[group]:
                masses, _, net = own.net(point.theta[group], effects[0])
            parts.append((net @ bread[group], own.rows, 0 * own.rows + group, own.counts - masses))
        influence, rows, groups, residuals = map(np.concatenate, zip(*parts))
        return self.sampling.covariance_of(Scores(influence, rows, groups, self.pool), residuals)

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
                "predictions depend on how the absorbed effects are normalized, which is "
                "arbitrary. Keep to the fitted combinations, or absorb coarser levels."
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

"""The objective of every group, and its derivatives, from the sums over its markets."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.newton import WarmNewton
from eqsolve.core.status import STALLED, UNSOLVED
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.derivatives import Curvature, Slopes
from eqsolve.estimation.engine.kernels import Phase
from eqsolve.estimation.engine.markets import Block, Pool
from eqsolve.estimation.engine.phases import (
    SQUARE,
    Build,
    Choose,
    FirstDerivatives,
    Fused,
    GradientAlone,
    Measure,
    Predict,
    Responses,
    SecondDerivatives,
    Solve,
    Start,
)
from eqsolve.estimation.engine.placement import fetched
from eqsolve.estimation.engine.points import Evaluation, Local, Totals
from eqsolve.estimation.engine.runner import Call, Runner

ALL_STEPS = 2**30
# A warm start needs a handful of steps. One that needs this many has a θ worth backing off from.
QUICK = WarmNewton(max_steps=100)


class Plan(NamedTuple):
    """How the equilibria are solved, and what will be asked after that."""

    solver: Solver | None = None
    relaxed: bool = False  # MPEC: derivatives then have a last coordinate τ
    first_derivatives: type[Slopes] | type[Curvature] | None = None  # which of the two kernels
    influence: bool = False
    curvature: type[Curvature] = Curvature
    slopes: type[Slopes] = Slopes
    uses_slopes: bool = False  # whether they are needed wherever the curvature is
    spares_hessians: bool = False  # whether they cost so much that most steps should do without
    # Given a runner, θ and p, prepares the kernels that come after the last step.
    prepare: Callable[[Runner, np.ndarray, np.ndarray], None] | None = None


class _Derivatives(NamedTuple):
    point: Evaluation | None
    by_block: list[Any]  # on the devices, with the columns in the kernels' order
    totals: Totals


class Engine:
    """Evaluates the groups' objectives, and remembers the derivatives at the latest point."""

    def __init__(self, blocks: Sequence[Block], pool: Pool, plan: Plan = Plan()) -> None:
        self.blocks, self.pool, self.plan = blocks, pool, plan
        self.groups = [pool.groups[block.ids] for block in blocks]
        self.runners = [Runner(block, own, pool.size) for block, own in zip(blocks, self.groups)]
        self._first = self._second = _Derivatives(None, [], {})

    def pooled(self, by_block: Sequence[np.ndarray]) -> np.ndarray:
        """The sum over each group's markets, of values by market."""
        return self.pool.total(self.blocks, by_block)

    @functools.cached_property
    def markets(self) -> np.ndarray:
        """The number of markets in each group."""
        return self.pooled([np.ones(len(groups)) for groups in self.groups])

    def each(self, kernel: Any, point: Evaluation, *arrays: list[Any]) -> list[Any]:
        """By block, the results of `kernel(model, market, theta, p, *arrays)` in NumPy."""
        by_block = zip(self.runners, self.groups, point.solutions, *arrays)
        return [
            runner(kernel, runner.block.padded(point.theta)[groups], solution.p, *rest)
            for runner, groups, solution, *rest in by_block
        ]

    def narrow(self, groups: np.ndarray) -> None:
        """Compute only these groups from now on. What is returned for the others means nothing."""
        for runner in self.runners:
            if runner.needed is not None:
                if (groups & ~runner.needed).any():
                    self._first = self._second = _Derivatives(None, [], {})
                runner.needed = groups.copy()

    def _columns(self, theta: np.ndarray) -> Any:
        """Where a kernel's results have θ's entries, followed by any τ."""
        size = theta.shape[1]
        return np.roll(np.arange(size + 1), -1) if self.plan.relaxed else slice(size)

    def _added(self, by_block: Sequence[Totals]) -> Totals:
        """The totals over all blocks and processes."""
        with np.errstate(invalid="ignore", over="ignore"):
            return {
                name: self.pool.hosts.sum(sum(own[name] for own in by_block))
                for name in by_block[0]
            }

    def solve(
        self,
        theta: np.ndarray,
        warm: Sequence[Any] | None,
        thorough: bool = False,
    ) -> Evaluation:
        """Solve every market at its group's θ, from the equilibria `warm` if they are given.

        If `thorough`, markets that the quick solver leaves unfinished go on to `Auto`.
        """
        steps = np.full(len(theta), ALL_STEPS)
        found = []
        for k, (runner, groups) in enumerate(zip(self.runners, self.groups)):
            p = np.full((len(groups), runner.block.goods), np.nan) if warm is None else warm[k]
            start = Start._make([p, np.full(len(groups), np.inf)])
            calls = self._trial(runner, self.plan.solver or QUICK, theta, steps)
            if runner.is_idle:
                runner.programs(calls, start)
                self._prepare(runner, theta, start)
            results, totals = runner.run(calls, start)
            if thorough and self.plan.solver is None and totals["unfinished"].any():
                solution = fetched(results[0])
                left = np.isin(solution.status, (UNSOLVED, STALLED))
                start = Start._make([np.where(left[:, None], np.nan, solution.p), start.misfit])
                results, totals = runner.run(self._trial(runner, Auto(), theta, steps), start)
            found.append((results, totals))
        return self._evaluation(theta, found)

    def stepped(
        self,
        point: Evaluation,
        local: Local,
        step: np.ndarray,
        theta: np.ndarray,
        steps: np.ndarray,
    ) -> Evaluation:
        """Solve every market at θ, from the equilibria that the tangent at `point` predicts.

        `step` is the change in θ, followed under MPEC by τ. The solver takes at most `steps`.
        """
        found = []
        for runner, start, moves in zip(self.runners, point.starts, local.moves):
            calls = self._trial(runner, self.plan.solver or QUICK, theta, steps)
            found.append(
                runner.run([self._prediction(runner, point, step), *calls], (start, moves))
            )
        return self._evaluation(theta, found)

    def corrected(self, trial: Evaluation, origin: Evaluation, steps: np.ndarray) -> Evaluation:
        """Take further steps of the solver at a trial that was made from `origin`."""
        found = []
        for runner, own, before in zip(self.runners, trial.solutions, origin.solutions):
            calls = self._trial(runner, self.plan.solver or QUICK, trial.theta, steps)
            found.append(runner.run(calls, Start(own.p, before.misfit)))
        return self._evaluation(trial.theta, found)

    def distance(self, point: Evaluation, local: Local, step: np.ndarray) -> np.ndarray:
        """By group, the mean absolute change in prices that the tangent predicts for a step."""
        found = [
            runner.run([self._prediction(runner, point, step)], (start, moves))[1]
            for runner, start, moves in zip(self.runners, point.starts, local.moves)
        ]
        return self._added(found)["distance"] / self.markets

    def _prediction(self, runner: Runner, point: Evaluation, step: np.ndarray) -> Call:
        size = point.theta.shape[1]
        return Call(Predict(), np.hstack([step[:, size:], runner.block.padded(step[:, :size])]))

    def _trial(
        self, runner: Runner, solver: Solver, theta: np.ndarray, steps: np.ndarray
    ) -> list[Call]:
        """The calls that take each market from a `Start` to its outputs at θ."""
        phases = Build(), Solve(solver, self.plan.relaxed), Measure()
        given = runner.block.padded(theta), steps, runner.block.padded(theta)
        # In a program of its own, the solver is compiled once for all models of one shape. A model
        # with a padded θ is shared whole, and large work gains more from staying in cache.
        if runner.is_small and runner.block.model.entries_in_use() is None:
            return list(map(Call, phases, given))
        return [Call(Fused(phases), given)]

    def _evaluation(self, theta: np.ndarray, found: list[tuple[Any, Totals]]) -> Evaluation:
        solutions, outputs = map(list, zip(*(results for results, _ in found)))
        return Evaluation.of(theta, solutions, outputs, self._added([own for _, own in found]))

    def _slopes(self, runner: Runner) -> FirstDerivatives:
        return FirstDerivatives(self.plan.slopes(runner.block.work, self.plan.relaxed))

    def _curvature(self, runner: Runner, influence: bool = False) -> SecondDerivatives:
        plan = self.plan
        # In small work, the influence at every step costs less than compiling a second program.
        influence |= plan.influence and (runner.is_small or plan.curvature.is_long)
        return SecondDerivatives(
            plan.curvature(runner.block.work, plan.relaxed, influence, plan.uses_slopes)
        )

    def _prepare(self, runner: Runner, theta: np.ndarray, start: Start) -> None:
        """While the solver compiles in the background, trace what will be needed next."""
        plan, block, padded = self.plan, runner.block, runner.block.padded(theta)
        if plan.first_derivatives is Slopes:
            runner.programs([Call(self._slopes(runner), padded)], start.p)
        elif plan.first_derivatives is Curvature:
            phases: list[Phase] = [self._curvature(runner)]
            if plan.spares_hessians:
                phases += [GradientAlone(plan.relaxed), self._curvature(runner, plan.influence)]
            for phase in phases:
                runner.programs([Call(phase, (padded, np.zeros((1, block.statistics))))], start.p)
        if plan.first_derivatives is not None:
            step = np.zeros((1, padded.shape[1] + plan.relaxed))
            moves = np.zeros((1, block.goods, step.shape[1]))
            runner.programs([Call(Predict(), step)], (start, moves))
        if plan.prepare is not None:
            plan.prepare(runner, padded[:1], np.zeros((1, block.goods)))

    def _at(
        self, point: Evaluation, phase: Callable[[Runner], Phase], *weights: np.ndarray
    ) -> _Derivatives:
        """Run a phase of derivatives at the point's equilibria."""
        by_block, totals, columns = [], [], self._columns(point.theta)
        for runner, solution in zip(self.runners, point.solutions):
            theta = runner.block.padded(point.theta)
            call = Call(phase(runner), (theta, *weights) if weights else theta)
            results, sums = runner.run([call], solution.p)
            sums |= {name: sums[name][:, columns] for name in SQUARE & sums.keys()}
            by_block.append(results)
            totals.append({name: own[..., columns] for name, own in sums.items()})
        return _Derivatives(point, by_block, self._added(totals))

    def _first_order(self, point: Evaluation) -> _Derivatives:
        if self._first.point is not point:
            self._first = self._at(point, self._slopes)
        return self._first

    def _second_order(self, point: Evaluation, slope: np.ndarray, influence: bool) -> _Derivatives:
        self._second = _Derivatives(None, [], {})  # its memory is needed for the next
        self._second = found = self._at(point, lambda own: self._curvature(own, influence), slope)
        if "jacobian" in found.totals:
            slopes = [(own.outputs, own.moves) for own in found.by_block]
            self._first = found._replace(by_block=slopes)
        return found

    def _in_numpy(self, point: Evaluation, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[..., self._columns(point.theta)], tree)

    def slopes(self, point: Evaluation) -> list[tuple[Any, np.ndarray]]:
        """By block, the Jacobians of the outputs and of the equilibria; θ's columns come first."""
        return self._in_numpy(point, self._first_order(point).by_block)

    def jacobian(self, point: Evaluation) -> np.ndarray:
        """By group, the Jacobian of the totals in θ."""
        return self._first_order(point).totals["jacobian"][..., : point.theta.shape[1]]

    def second_order(
        self, point: Evaluation, criterion: Criterion, influence: bool = False
    ) -> list[Responses]:
        """By block, how each equilibrium moves with θ; if asked, also the `influence`."""
        found = self._second
        if found.point is not point or (influence and found.by_block[0].influence is None):
            found = self._second_order(point, criterion.slope(point.totals), influence)
        size = point.theta.shape[1]
        return jax.tree.map(lambda leaf: leaf[..., :size], self._in_numpy(point, found.by_block))

    def influence(self, point: Evaluation, criterion: Criterion) -> list[Any]:
        """By block, the derivative of the objective's gradient in each observation's weight."""
        return [own.influence for own in self.second_order(point, criterion, influence=True)]

    def with_gradient(
        self, theta: np.ndarray, warm: list[np.ndarray], criterion: Criterion
    ) -> tuple[np.ndarray, np.ndarray]:
        """By group, the totals and the objective's gradient at θ; NaN where a market fails."""
        point = self.solve(theta, warm, thorough=True)
        with np.errstate(all="ignore"):
            gradient = self.gradient(point, criterion)
        failures = np.where(point.solved, 0, np.nan)[:, None]
        return point.totals + failures, gradient + failures

    def gradient(self, point: Evaluation, criterion: Criterion) -> np.ndarray:
        """By group, the objective's gradient in θ. It costs far less than `local`."""
        phase = GradientAlone(self.plan.relaxed)
        found = self._at(point, lambda _: phase, criterion.slope(point.totals))
        return found.totals["gradient"][:, : point.theta.shape[1]]

    def local(
        self, point: Evaluation, criterion: Criterion, exact: bool, last: bool = False
    ) -> Local:
        """The quadratic model. Unless `exact`, a least-squares criterion gets Gauss–Newton's.

        The objective is c(s), where s sums the markets' statistics. With J the Jacobian of s in θ,
        the gradient is Jᵀc′, and the Hessian is Jᵀc″J + Σᵢ c′ᵢ s″ᵢ. Gauss–Newton drops the sum. At
        what is likely the `last` point, the same pass gives what the covariance will need.
        """
        totals, count = point.totals, self.markets[:, None]
        with np.errstate(all="ignore"):
            slope = criterion.slope(totals)
            if exact or self.plan.relaxed or not criterion.is_least_squares:
                _, by_block, sums = self._second_order(point, slope, last and self.plan.influence)
                moves = [own.moves for own in by_block]
            else:
                _, by_block, sums = self._first_order(point)
                gradient = np.einsum("bs,bsk->bk", slope, sums["jacobian"])
                # An earlier pass of second order at this point may have left its Hessian in `sums`.
                sums = {"gradient": gradient, "squares": sums["squares"]}
                moves = [own for _, own in by_block]
            hessian: Any = sums.get("hessian", 0)
            if not criterion.is_linear:
                hessian = hessian + criterion.bend(
                    totals, self._first_order(point).totals["jacobian"]
                )
            squares, exposure = sums["squares"] / count[..., None], sums.get("exposure", 0) / count
            reference = np.where(exposure > 0, exposure, squares.diagonal(0, 1, 2))
            reference *= criterion.row_weight(totals)[:, None]
        return Local(sums["gradient"], (hessian + hessian.mT) / 2, reference, moves, squares)

    def merged(self, chosen: np.ndarray, new: Evaluation, old: Evaluation) -> Evaluation:
        """`new` for the chosen groups, and `old` for the rest."""
        if chosen.all() or not chosen.any():
            return new if chosen.all() else old
        pairs = zip(zip(new.solutions, new.kept_outputs), zip(old.solutions, old.kept_outputs))
        picked = [
            runner.run([Call(Choose(), chosen)], pair)[0]
            for runner, pair in zip(self.runners, pairs)
        ]
        solutions, outputs = map(list, zip(*picked))
        by_group = (np.where(chosen, a.T, b.T).T for a, b in zip(new[2:], old[2:]))
        return Evaluation(solutions, outputs, *by_group)

"""The objective of every group, and its derivatives, from the kernels of its markets."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.newton import WarmNewton
from eqsolve.core.status import CONVERGED, STALLED, UNSOLVED
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.derivatives import Curvature, SecondOrder, Slopes
from eqsolve.estimation.engine.kernels import Gradient, Measure, Solve, SolveProblem
from eqsolve.estimation.engine.markets import Block, Pool
from eqsolve.estimation.engine.places import OnDevices, Place
from eqsolve.estimation.engine.runner import Runner

ALL_STEPS = 2**30
# A warm start needs a handful of steps. One that needs this many has a θ worth backing off from.
QUICK = WarmNewton(max_steps=100)


class Evaluation(NamedTuple):
    """The groups' θ, with each block's equilibria and outputs there."""

    theta: np.ndarray
    p: list[np.ndarray]
    status: list[np.ndarray]
    outputs: list[Any]  # `Outputs`, stacked in NumPy
    misfit: list[np.ndarray]
    totals: np.ndarray
    solved: np.ndarray  # by group
    violation: np.ndarray  # by group: the sum over markets of the norm of their equations


class Local(NamedTuple):
    """A quadratic model of each group's objective around a point."""

    gradient: np.ndarray
    hessian: np.ndarray
    # The curvature that each parameter would have if nothing absorbed its effect. Against it, a
    # curvature that is only rounding can be told from a small one.
    reference: np.ndarray
    moves: list[np.ndarray]  # by block, the Jacobian of the equilibria


class Plan(NamedTuple):
    """How the equilibria are solved, and what will be asked after that."""

    solver: Solver | None = None
    relaxed: bool = False  # MPEC: derivatives then have a last coordinate τ
    first_derivatives: type[Slopes] | type[Curvature] | None = None  # which of the two kernels
    influence: bool = False
    curvature: type[Curvature] = Curvature
    slopes: type[Slopes] = Slopes
    uses_slopes: bool = False  # whether they are needed wherever the curvature is
    eager_slopes: bool = False  # whether every trial computes them, which spares them a call
    spares_hessians: bool = False  # whether they cost so much that most steps should do without
    # Given a runner, θ and p, prepares the kernels that come after the last step.
    prepare: Callable[[Runner, np.ndarray, np.ndarray], None] | None = None


class Engine:
    """Runs kernels on the blocks, and remembers the derivatives at the latest point.

    A point is in NumPy, unless it comes from `kept` or `tried`.
    """

    def __init__(self, blocks: Sequence[Block], pool: Pool, plan: Plan = Plan()) -> None:
        self.blocks, self.pool, self.plan = blocks, pool, plan
        self.runners = [Runner(block) for block in blocks]
        self.groups = [pool.groups[block.ids] for block in blocks]
        self.places = [
            Place(own, pool.size) if run.shards is None else OnDevices(own, pool.size, run.shards)
            for own, run in zip(self.groups, self.runners)
        ]
        self._slopes: tuple[Any, Any] = None, None
        self._second: tuple[Any, list[SecondOrder]] = None, []

    def pooled(self, by_block: Sequence[np.ndarray]) -> np.ndarray:
        """The sum over each group's markets."""
        return self.pool.hosts.sum(sum(p.total(own) for p, own in zip(self.places, by_block)))

    @functools.cached_property
    def markets(self) -> np.ndarray:
        """Their number, by group."""
        return self.pooled([np.ones(len(groups)) for groups in self.groups])

    def mean(self, by_block: Sequence[np.ndarray]) -> np.ndarray:
        """Likewise the mean, of markets × values."""
        return self.pooled(by_block) / self.markets[:, None]

    def _moved(self, point: Evaluation, how: str) -> Evaluation:
        if all(type(place) is Place for place in self.places):
            return point
        moved = Evaluation._make(
            [getattr(place, how)(own) for place, own in zip(self.places, field)]
            if isinstance(field, list)
            else field
            for field in point
        )
        self._slopes, self._second = (
            (moved if at is point else at, found) for at, found in (self._slopes, self._second)
        )
        return moved

    def kept(self, point: Evaluation) -> Evaluation:
        """With its values by market where they are computed."""
        return self._moved(point, "kept")

    def fetched(self, point: Evaluation) -> Evaluation:
        return self._moved(point, "fetched")

    def _in_numpy(self, by_block: Sequence[Any]) -> list[Any]:
        return [place.fetched(own) for place, own in zip(self.places, by_block)]

    def _at(self, point: Evaluation) -> Iterator[tuple[Runner, Place, Any, Any]]:
        """By block, also θ, which may be padded, and p."""
        for runner, place, p in zip(self.runners, self.places, point.p):
            yield runner, place, place.spread(runner.block.padded(point.theta)), p

    def each(self, kernel: Any, point: Evaluation, *arrays: list[Any]) -> list[Any]:
        """By block, the results of `kernel(model, market, theta, p, *arrays)`."""
        return [
            runner(kernel, theta, p, *rest)
            for (runner, _, theta, p), *rest in zip(self._at(point), *arrays)
        ]

    def solve(
        self,
        theta: np.ndarray,
        warm: list[np.ndarray] | None,
        steps: Any = None,
        thorough: bool = False,
    ) -> Evaluation:
        """Equilibria at θ. With `steps` (by group), only that many are taken towards them.

        If `thorough`, markets that the quick solver leaves go on to `Auto`.
        """
        if warm is None:
            warm = [np.full((len(block.ids), block.goods), np.nan) for block in self.blocks]
        warm = [place.kept(own) for place, own in zip(self.places, warm)]
        return self.fetched(self.tried(theta, warm, steps, thorough))

    def tried(
        self, theta: np.ndarray, warm: list[Any], steps: Any = None, thorough: bool = False
    ) -> Evaluation:
        """As `solve`, from equilibria that are kept, and to a point that is."""
        steps = np.full(len(theta), ALL_STEPS) if steps is None else steps

        def in_block(runner: Runner, place: Place, init: Any) -> Any:
            own, allowed = place.spread(runner.block.padded(theta)), place.spread(steps)
            found = self._solved(runner, self.plan.solver or QUICK, own, (init, allowed))
            if not thorough or self.plan.solver is not None:
                return found
            p, status = found[:2]
            left = ((status == UNSOLVED) | (status == STALLED)) & (allowed == ALL_STEPS)
            if not left.any():
                return found
            restart = place.xp.where(left[:, None], np.nan, p)
            return self._solved(runner, Auto(), own, (restart, allowed))

        by_block = map(in_block, self.runners, self.places, warm)
        p, status, violation, outputs, misfit, *slopes = map(list, zip(*by_block))
        packed = [
            place.xp.column_stack([out.statistics, code != CONVERGED, gap])
            for place, out, code, gap in zip(self.places, outputs, status, violation)
        ]
        with np.errstate(invalid="ignore"):
            sums = self.pooled(packed)
        solved = sums[:, -2] == 0
        point = Evaluation(theta, p, status, outputs, misfit, sums[:, :-2], solved, sums[:, -1])
        if slopes:
            self._keep_slopes(point, slopes[0])
        return point

    def _slopes_kernel(self, runner: Runner) -> Slopes:
        return self.plan.slopes(runner.block.work, self.plan.relaxed)

    def _measure(self, runner: Runner) -> Measure:
        return Measure((self._slopes_kernel(runner),) if self.plan.eager_slopes else ())

    def _solved(self, runner: Runner, solver: Solver, theta: Any, warm: Any) -> Any:
        solve = Solve(SolveProblem(solver, self.plan.relaxed), self._measure(runner))
        if runner.is_idle:
            runner.prepare_solve(solve, theta, *warm)
            self._prepare_derivatives(runner, theta, warm[0])
        return runner.solved(solve, theta, *warm)

    def _prepare_derivatives(self, runner: Runner, theta: Any, p: Any) -> None:
        """While the solver compiles in the background, trace what will be needed next."""
        if self.plan.first_derivatives is Slopes and not self.plan.eager_slopes:
            runner.prepare(self._slopes_kernel(runner), theta, p)
        elif self.plan.first_derivatives is Curvature:
            weights = np.zeros((len(theta), runner.block.statistics))
            runner.prepare(self._curvature(runner), theta, p, weights)
            if self.plan.spares_hessians:
                runner.prepare(Gradient(), theta, p, weights)
                runner.prepare(self._curvature(runner, self.plan.influence), theta, p, weights)
        if self.plan.prepare is not None:
            self.plan.prepare(runner, theta, p)

    def _curvature(self, runner: Runner, influence: bool = False) -> Curvature:
        # In small work, the influence at every step costs less than compiling a second program.
        influence |= self.plan.influence and (runner.is_small or self.plan.curvature.is_long)
        return self.plan.curvature(
            runner.block.work, self.plan.relaxed, influence, self.plan.uses_slopes
        )

    def _columns(self, point: Evaluation) -> Any:
        """Where a kernel's results have θ's entries, followed by any τ."""
        size = point.theta.shape[1]
        return np.roll(np.arange(size + 1), -1) if self.plan.relaxed else slice(size)

    def slopes(self, point: Evaluation) -> list[tuple[Any, np.ndarray]]:
        """By block, the Jacobians of the outputs and of the equilibria; θ's columns come first."""
        return self._in_numpy(self._kept_slopes(point))

    def _kept_slopes(self, point: Evaluation) -> list[tuple[Any, Any]]:
        if self._slopes[0] is not point:
            found = [
                runner.kept(self._measure(runner), theta, p)[-1]
                if self.plan.eager_slopes
                else runner.kept(self._slopes_kernel(runner), theta, p)
                for runner, _, theta, p in self._at(point)
            ]
            self._keep_slopes(point, found)
        return self._slopes[1]

    def _keep_slopes(self, point: Evaluation, by_block: list[Any]) -> None:
        columns = self._columns(point)
        self._slopes = point, jax.tree.map(lambda leaf: leaf[..., columns], by_block)

    def _second_order(
        self, point: Evaluation, slope: np.ndarray, influence: bool = False
    ) -> list[SecondOrder]:
        found, columns = [], self._columns(point)
        self._second = None, []  # its memory is needed for the next
        for runner, place, theta, p in self._at(point):
            own = runner.kept(self._curvature(runner, influence), theta, p, place.spread(slope))
            own = jax.tree.map(lambda leaf: leaf[..., columns], own)
            found.append(own._replace(hessian=own.hessian[:, columns]))
        self._second = point, found
        if all(own.outputs is not None for own in found):
            self._slopes = point, [(own.outputs, own.moves) for own in found]
        return found

    def second_order(
        self, point: Evaluation, criterion: Criterion, influence: bool = False
    ) -> list[SecondOrder]:
        """By block, in θ alone. With `influence`, also each observation's on the gradient."""
        at, found = self._second
        if at is not point or (influence and any(own.influence is None for own in found)):
            found = self._second_order(point, criterion.slope(point.totals), influence)
        return jax.tree.map(lambda leaf: leaf[..., : point.theta.shape[1]], self._in_numpy(found))

    def influence(self, point: Evaluation, criterion: Criterion) -> list[Any]:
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
        slope = criterion.slope(point.totals)
        found = [
            runner.kept(Gradient(), theta, p, place.spread(slope))
            for runner, place, theta, p in self._at(point)
        ]
        return self.pooled(found)[:, : point.theta.shape[1]]

    def local(
        self, point: Evaluation, criterion: Criterion, exact: bool, last: bool = False
    ) -> Local:
        """The quadratic model. Unless `exact`, a least-squares criterion gets Gauss–Newton's.

        At what is likely the `last` point, the same pass gives what the covariance will need.
        """
        totals = point.totals
        with np.errstate(all="ignore"):
            slope = criterion.slope(totals)
            hessian: Any = 0
            exposure: Any = 0
            if exact := exact or self.plan.relaxed or not criterion.is_least_squares:
                second: list[Any] = self._second_order(point, slope, last and self.plan.influence)
                gradient = self.pooled([own.gradient for own in second])
                hessian = self.pooled([own.hessian for own in second])
                exposure = self.mean([own.exposure for own in second])
                moves = [own.moves for own in second]
            if not criterion.is_linear:
                found = self._kept_slopes(point)
                jacobian = self.pooled([outputs.statistics for outputs, _ in found])
                hessian = hessian + criterion.bend(totals, jacobian)
                if not exact:
                    gradient = np.einsum("bs,bsk->bk", slope, jacobian)
                    moves = [move for _, move in found]
            squares = [
                place.xp.einsum("tnk,tnk->tk", move, move) / move.shape[1]
                for place, move in zip(self.places, moves)
            ]
            reference = np.where(exposure > 0, exposure, self.mean(squares))
            reference *= criterion.row_weight(totals)[:, None]
        return Local(gradient, (hessian + hessian.mT) / 2, reference, moves)

    def merged(self, chosen: np.ndarray, new: Evaluation, old: Evaluation) -> Evaluation:
        """`new` for the chosen groups, and `old` for the rest."""
        if chosen.all() or not chosen.any():
            return new if chosen.all() else old

        def pick(xp: Any, mask: Any, first: Any, second: Any) -> Any:
            return jax.tree.map(
                lambda a, b: xp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
            )

        is_kept = isinstance(new.p[0], jax.Array)
        masks: list[tuple[Any, Any]] = [
            (place.xp, place.spread(chosen)) if is_kept else (np, chosen[groups])
            for place, groups in zip(self.places, self.groups)
        ]
        pairs: Any = zip(new, old)
        return Evaluation._make(
            [pick(*mask, a, b) for mask, a, b in zip(masks, first, second)]
            if isinstance(first, list)
            else pick(np, chosen, first, second)
            for first, second in pairs
        )

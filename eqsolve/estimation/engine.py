"""The objective of every group, and its derivatives, from the kernels of its markets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.equilibrium import out_of_range
from eqsolve.core.problem import Problem
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.solvers.newton import WarmNewton
from eqsolve.core.status import CONVERGED, INVALID_INPUT, NO_EQUILIBRIUM, STALLED, UNSOLVED, Status
from eqsolve.estimation.kernels import Curvature, Slopes, Solve
from eqsolve.estimation.runner import Runner
from eqsolve.estimation.study import Point, Study
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, NoEquilibriumError, SolveError, listing
from eqsolve.runtime.hosts import sum_by

ALL_STEPS = 2**30
# A warm start needs a handful of steps. One that needs this many has a θ worth backing off from.
QUICK = WarmNewton(max_steps=100)


class Local(NamedTuple):
    """A quadratic model of each group's objective around a point."""

    gradient: np.ndarray
    hessian: np.ndarray
    # The curvature that each parameter would have if equilibrium prices absorbed none of its
    # effect. Against it, a curvature that is only rounding can be told from a small one.
    reference: np.ndarray
    moves: list[np.ndarray]  # by block, the Jacobian of the equilibria


class Engine:
    def __init__(self, study: Study, solver: Solver | None = None, relaxed: bool = False) -> None:
        self.study, self.relaxed = study, relaxed
        self.runners = [Runner(block) for block in study.blocks]
        self.groups = [study.groups[block.ids] for block in study.blocks]
        self._solvers = [QUICK, Auto()] if solver is None else [solver]
        self._slopes: tuple[Any, Any] = None, None

    def pooled(self, by_block: list[np.ndarray]) -> np.ndarray:
        """The sum over each group's markets."""
        count = self.study.count
        sums = [sum_by(groups, values, count) for groups, values in zip(self.groups, by_block)]
        return self.study.hosts.sum(sum(sums))

    def each(self, kernel: type, point: Point, *arrays: list[Any], **options: Any) -> list[Any]:
        """A derivative kernel's results at `point`, by block."""
        return [
            runner(kernel(runner.block.work, **options), point.theta[groups], p, *rest)
            for runner, groups, p, *rest in zip(self.runners, self.groups, point.p, *arrays)
        ]

    def solve(
        self,
        theta: np.ndarray,
        warm: list[np.ndarray] | None,
        steps: Any = None,
        thorough: bool = False,
    ) -> Point:
        """Equilibria at θ. With `steps` (by group), only that many are taken towards them.

        If `thorough`, markets that the quick solver leaves go on to `Auto`.
        """
        first, *fallbacks = (Solve(solver, self.relaxed) for solver in self._solvers)

        def in_block(runner: Runner, groups: np.ndarray, init: np.ndarray) -> Any:
            allowed = np.full(len(groups), ALL_STEPS) if steps is None else steps[groups]
            found = runner(first, theta[groups], init, allowed)
            p, _, status, _ = found
            left = np.isin(status, (UNSOLVED, STALLED)) & (allowed == ALL_STEPS)
            if not (thorough and fallbacks and left.any()):
                return found
            return runner(fallbacks[0], theta[groups], np.where(left[:, None], np.nan, p), allowed)

        if warm is None:
            warm = [np.full((len(b.ids), b.goods), np.nan) for b in self.study.blocks]
        p, outputs, status, violation = map(
            list, zip(*map(in_block, self.runners, self.groups, warm))
        )
        packed = [
            np.column_stack([out.statistics, code != CONVERGED, gap])
            for out, code, gap in zip(outputs, status, violation)
        ]
        with np.errstate(invalid="ignore"):
            sums = self.pooled(packed)
        return Point(theta, p, outputs, status, sums[:, :-2], sums[:, -2] == 0, sums[:, -1])

    def value(self, point: Point) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.study.criterion.value(point.totals)

    def slopes(self, point: Point) -> list[tuple[Any, np.ndarray]]:
        """By block, the Jacobians of the outputs and of the equilibria; θ's columns come first."""
        if self._slopes[0] is not point:
            self._slopes = point, self.each(Slopes, point, relaxed=self.relaxed)
        return self._slopes[1]

    def local(self, point: Point, exact: bool) -> Local:
        """The quadratic model. Unless `exact`, a least-squares criterion gets Gauss–Newton's."""
        criterion, totals = self.study.criterion, point.totals
        with np.errstate(all="ignore"):
            slope = criterion.slope(totals)
            hessian: Any = 0
            if not criterion.is_linear:
                found = self.slopes(point)
                moves = [move for _, move in found]
                jacobian = self.pooled([outputs.statistics for outputs, _ in found])
                gradient = np.einsum("bs,bsk->bk", slope, jacobian)
                hessian = criterion.bend(totals, jacobian)
            if exact or not criterion.is_least_squares:
                weights = [slope[groups] for groups in self.groups]
                found = self.each(Curvature, point, weights, relaxed=self.relaxed)
                gradients, hessians, moves = map(list, zip(*found))
                gradient, hessian = self.pooled(gradients), hessian + self.pooled(hessians)
            squares = [np.einsum("tnk,tnk->tk", move, move) / move.shape[1] for move in moves]
            markets = self.pooled([np.ones((len(move), 1)) for move in moves])
            reference = self.pooled(squares) / markets * criterion.row_weight(totals)[:, None]
        return Local(gradient, (hessian + hessian.mT) / 2, reference, moves)

    def merged(self, chosen: np.ndarray, new: Point, old: Point) -> Point:
        """`new` for the chosen groups, and `old` for the rest."""
        if chosen.all() or not chosen.any():
            return new if chosen.all() else old

        def pick(mask: np.ndarray, first: Any, second: Any) -> Any:
            return jax.tree.map(
                lambda a, b: np.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
            )

        pairs: Any = zip(new, old)
        fields = [
            [pick(chosen[groups], a, b) for groups, a, b in zip(self.groups, first, second)]
            if isinstance(first, list)
            else pick(chosen, first, second)
            for first, second in pairs
        ]
        return Point._make(fields)

    def failure(self, point: Point, where: str) -> Exception:
        def problem(index: int, slot: int) -> Problem:
            block = self.study.blocks[index]
            return block.program.problem(jnp.asarray(point.theta[0]), cast(block.market(slot)))

        return failure(self.study, point.status, problem, where)


def failure(
    study: Study, codes: list[np.ndarray], problem: Callable[[int, int], Problem], where: str
) -> Exception:
    """One error for all the failed markets. `problem(block, slot)` rebuilds one to look into."""
    status = np.zeros(len(study.markets), int)
    for block, own in zip(study.blocks, codes):
        status[block.ids] = own
    if not status.any():
        return SolveError(f"Markets of another process could not be solved {where}.")
    kinds = "; ".join(
        f"{Status(code).name.lower().replace('_', ' ')}: {listing(study.markets[status == code])}"
        for code in np.unique(status[status != CONVERGED])
    )
    share = f"{np.count_nonzero(status)} of {len(status)}"
    head = f"{share} markets could not be solved {where} ({kinds})."
    index = next(k for k, own in enumerate(codes) if own.any())
    slot = int(np.flatnonzero(codes[index])[0])
    market, failed = study.blocks[index].ids[slot], jax.tree.map(np.asarray, problem(index, slot))
    try:
        study.explain(failed, market)
        error = out_of_range(failed)
    except (InputError, SolveError) as found:
        error = found
    if error is not None:
        return type(error)(f"{head} In market {study.markets[market]}: {error}")
    kind = {INVALID_INPUT: InputError, NO_EQUILIBRIUM: NoEquilibriumError}
    return kind.get(status[market], SolveError)(
        f"{head} Check that the model is finite there, and try other parameter values or another "
        "normalization."
    )

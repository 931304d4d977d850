"""Damped Newton descent for many groups at once, nested or with the equilibria relaxed (MPEC).

SciPy's and optax's optimisers take one problem at a time, and cannot back off from a θ at which a
market has no equilibrium; hence this one.
"""

import itertools
from typing import NamedTuple

import numpy as np

from eqsolve.core.status import CONVERGED, STALLED, UNSOLVED
from eqsolve.estimation.engine import ALL_STEPS, Engine, Local
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.optimizers.quadratic import Shape, secant_corrected, shape_of
from eqsolve.estimation.parameters import Limits
from eqsolve.estimation.study import Point

# Newton decrements, relative to the objective: the one to aim for, and the largest that passes
# when rounding stops progress. They put θ within about 1e-9 and 1e-6 of its own scale.
# Gauss–Newton gains digits at a steady rate only, and so aims lower.
_AIM, _GAUSS_NEWTON_AIM = 1e-19, 1e-15
ACCEPTED = 1e-12
_NOISE = 1e-11  # a relative change in the objective that the solver's tolerance could hide
_GAUSS_NEWTON_STEPS = 25
_NEAR = 1e-2  # the decrement below which the objective is taken to be nearly quadratic
_SECANTS = 4
_DRIFT_STEPS = 8
_FEASIBLE = 1e-9


class Outcome(NamedTuple):
    """Where an optimiser ended, by group."""

    point: Point
    local: Local | None
    steps: np.ndarray
    drift: np.ndarray  # the direction in which θ was running off, or zeros
    accepted: float = ACCEPTED
    interrupted: bool = False


class Descent:
    def __init__(self, engine: Engine, limits: Limits, point: Point) -> None:
        self.engine, self.limits, self.point = engine, limits, point
        count, self.size = point.theta.shape
        self.exact = engine.relaxed or not engine.study.criterion.is_least_squares
        self.local: Local | None = None
        self.running = point.solved & np.isfinite(engine.value(point))
        self.running[list(engine.study.unusable)] = False
        self.steps = np.zeros(count, int)
        self.damping = np.full(count, 1e-5)
        self.rejections = np.zeros(count, int)
        self.largest_scale = np.zeros((count, self.size))
        self.last_decrement = np.full(count, np.inf)
        self.last_step = np.zeros((count, self.size))
        self.streak = np.zeros(count, int)
        self.drift = np.zeros((count, self.size))
        self.penalty = np.zeros(count)
        self.failures = 0
        self.visited: list[tuple[np.ndarray, np.ndarray]] = []  # the latest θ and gradients

    def run(self, max_steps: int, progress: Progress) -> Outcome:
        engine = self.engine
        try:
            while self.size:
                shape = self._survey()
                self.running &= self.steps < max_steps
                if not self.running.any():
                    break
                self._advance(shape)
                progress.update(engine.study.parameters, self.point.theta, engine.value(self.point))
        except KeyboardInterrupt:
            return Outcome(self.point, None, self.steps, self.drift, interrupted=True)
        if engine.relaxed and not self.point.solved.all():
            self.point, self.local = (
                engine.solve(self.point.theta, self.point.p, thorough=True),
                None,
            )
        return Outcome(self.point, self.local, self.steps, self.drift)

    def _survey(self) -> Shape:
        """Model the objective at the current point, and retire the groups that are done."""
        engine, point = self.engine, self.point
        if self.local is None:
            self.local = engine.local(point, self.exact)
        shape = shape_of(self.local, point.theta, self.limits)
        relative = shape.decrement / engine.study.criterion.unit(point.totals)
        at_rounding = (relative <= ACCEPTED) & (shape.decrement >= self.last_decrement / 2)
        aim = _AIM if self.exact else _GAUSS_NEWTON_AIM
        done = ((relative <= aim) | at_rounding) & (point.violation <= _FEASIBLE * self._markets())
        stuck = self.rejections > 12

        # Gauss–Newton cannot see a saddle, and crawls when the residuals are large.
        doubtful = done & (shape.flat.any(1) | (self.steps == 0))
        slow = ~done & ((self.steps >= _GAUSS_NEWTON_STEPS) | (self.rejections > 4))
        if not self.exact and np.any(self.running & (doubtful | slow)):
            self.exact, self.local = True, None
            self.rejections[:], self.damping = 0, np.minimum(self.damping, 1e-3)
            return self._survey()

        escaping = self.running & (self.streak >= _DRIFT_STEPS) & (relative < 1e-8)
        self.drift[escaping] = (self.last_step * self.largest_scale)[escaping]
        self.running &= shape.finite & ~(done & ~shape.concave) & ~stuck & ~escaping
        self.largest_scale = np.maximum(self.largest_scale, shape.scale)
        return shape

    def _markets(self) -> np.ndarray:
        return np.bincount(self.engine.study.groups)

    def _refined(self, local: Local, shape: Shape) -> tuple[Local, Shape]:
        """Near a minimum, add what the last steps show of the curvature that Gauss–Newton omits."""
        theta = self.point.theta
        near = shape.decrement < _NEAR * self.engine.study.criterion.unit(self.point.totals)
        if self.exact or not near.any():
            self.visited = []
            return local, shape
        here = np.where(near[:, None], theta, np.nan), local.gradient
        self.visited = [*self.visited[-_SECANTS:], here]
        hessian = local.hessian
        for before, after in itertools.pairwise(self.visited):
            hessian = secant_corrected(hessian, after[0] - before[0], after[1] - before[1])
        local = local._replace(hessian=hessian)
        return local, shape_of(local, theta, self.limits)

    def _proposal(self, shape: Shape) -> np.ndarray:
        """The step in θ, followed under MPEC by the share τ of the violation that it removes."""
        local, theta, size = self.local, self.point.theta, self.size
        assert local is not None
        gradient, tau = local.gradient[:, :size], 1 / (1 + self.damping[:, None])
        if self.engine.relaxed:
            gradient = gradient + tau * local.hessian[:, :size, size]
        step = shape.step(gradient, self.damping[:, None] * self.largest_scale**2)
        # At a saddle the gradient gives no direction, so take that of the negative curvature.
        unit = self.engine.study.criterion.unit(self.point.totals)
        saddle = shape.concave & (shape.decrement < 1e-8 * unit)
        length = saddle * 0.03 * np.sqrt(unit) / (1 + self.damping)
        length *= np.where(shape.gradient[:, 0] > 0, -1, 1)
        step += length[:, None] * shape.vectors[:, :, 0] / shape.scale
        step = self.limits.clip(theta + step) - theta
        step = np.hstack([step, tau]) if self.engine.relaxed else step
        return np.where(self.running[:, None], step, 0)

    def _trial(self, step: np.ndarray) -> Point:
        engine, point = self.engine, self.point
        assert self.local is not None
        warm = [
            # The tangent predicts well only nearby, so a long way along it is cut short.
            p + np.clip(np.nan_to_num(np.einsum("tnk,tk->tn", move, step[groups])), -10, 10)
            for p, move, groups in zip(point.p, self.local.moves, engine.groups)
        ]
        # MPEC adds one correction to the linearised equilibria, against the Maratos effect.
        steps = self.running * (1 if engine.relaxed else ALL_STEPS)
        theta = self.limits.clip(point.theta + step[:, : self.size])
        trial = engine.solve(theta, warm, steps, thorough=self.failures >= 3)
        if not engine.relaxed:
            self.failures += bool(np.any(self.running & ~trial.solved))
            return trial
        refused = [~np.isin(status, (CONVERGED, UNSOLVED, STALLED)) for status in trial.status]
        valid = engine.pooled([flags[:, None] * 1.0 for flags in refused])[:, 0] == 0
        return trial._replace(violation=np.where(valid, trial.violation, np.nan))

    def _advance(self, shape: Shape) -> None:
        engine, point, local = self.engine, self.point, self.local
        assert local is not None
        local, shape = self._refined(local, shape)
        step = self._proposal(shape)
        trial = self._trial(step)
        with np.errstate(all="ignore"):
            curved = local.gradient + np.einsum("bjk,bk->bj", local.hessian, step) / 2
            predicted = -np.einsum("bk,bk->b", curved, step)
            gained = engine.value(point) - engine.value(trial)
            unit = engine.study.criterion.unit(point.totals)
            usable = trial.solved
            if engine.relaxed:
                # An exact penalty, raised until the step promises a gain.
                removed = step[:, -1] * point.violation
                pull = np.abs(local.gradient[:, -1]) / point.violation
                needed = np.where(point.solved, 0, np.fmax(-2 * predicted / removed, 2 * pull))
                self.penalty = np.fmax(needed, self.penalty / 4)
                predicted += self.penalty * removed
                gained += self.penalty * (point.violation - trial.violation)
                usable = trial.violation < np.fmax(0.5 * self._markets(), point.violation)
            negligible = (np.abs(predicted) < _NOISE * unit) & (gained > -_NOISE * unit)
            ratio = np.where(negligible, 1, np.where(predicted > 0, gained / predicted, -1))
            good = self.running & usable & (ratio > 1e-4) & np.isfinite(gained)

        bad = self.running & ~good
        self.rejections = np.where(good, 0, self.rejections + bad)
        factor = np.where(ratio > 0.75, 0.05, np.where(ratio > 0.25, 0.5, 2))
        raised = np.maximum(self.damping * 2.0 ** (1 + self.rejections), 1e-3 * shape.sizes.min(1))
        raised = np.where(self.rejections > 1, np.maximum(raised, 1e-2), raised)
        self.damping = np.where(good, self.damping * factor, np.where(bad, raised, self.damping))
        self.steps += self.running
        if good.any():
            self._follow_drift(good, step[:, : self.size], predicted >= shape.decrement / 2)
            self.last_decrement = np.where(good, shape.decrement, self.last_decrement)
            self.point, self.local = engine.merged(good, trial, point), None

    def _follow_drift(self, moved: np.ndarray, step: np.ndarray, full: np.ndarray) -> None:
        """Count full Newton steps in one direction that do not shrink; near a minimum they must."""
        new, old = step * self.largest_scale, self.last_step * self.largest_scale
        lengths = np.linalg.norm(new, axis=1), np.linalg.norm(old, axis=1)
        aligned = np.einsum("bk,bk->b", new, old) > 0.9 * lengths[0] * lengths[1]
        onward = full & aligned & (lengths[0] > 0.9 * lengths[1])
        self.streak = np.where(moved, (self.streak + 1) * onward, self.streak)
        self.last_step = np.where(moved[:, None], step, self.last_step)

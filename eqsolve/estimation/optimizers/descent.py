"""Damped Newton descent for many groups at once, nested or with the equilibria relaxed (MPEC).

SciPy's and optax's optimisers take one problem at a time, and cannot back off from a θ at which a
market has no equilibrium; hence this one.
"""

import itertools
from typing import NamedTuple

import numpy as np

from eqsolve.estimation.engine.evaluation import ALL_STEPS, Engine
from eqsolve.estimation.engine.points import Evaluation, Local
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.optimizers.quadratic import Shape, secant_corrected, shape_of
from eqsolve.estimation.parameters import Limits
from eqsolve.estimation.storage.checkpoint import Reached
from eqsolve.estimation.study import Study

# Newton decrements, relative to the objective: the one to aim for, and the largest that passes
# when rounding stops progress. They put θ within about 1e-9 and 1e-6 of its own scale.
# Gauss–Newton gains digits at a steady rate only, and so aims lower.
_AIM, _GAUSS_NEWTON_AIM = 1e-19, 1e-15
ACCEPTED = 1e-12
_ACCEPTED_AT_A_KINK = 1e-5  # where no gradient vanishes; a few hundredths of a standard error
_NOISE = 1e-11  # a relative change in the objective that the solver's tolerance could hide
_GAUSS_NEWTON_STEPS = 25  # after these, the exact Hessian is worth compiling
_NEAR = 1e-2  # the decrement below which the objective is taken to be nearly quadratic
_SECANTS = 4  # more would bring in curvature from too far away
# Full steps in one direction that do not shrink. Each lowers a vanishing cell by a factor e, so
# after the first count θ may be running off, and after the second no real flow could stop it.
_DRIFT_STEPS, _ESCAPE_STEPS = 8, 45
_FEASIBLE = 1e-9  # under MPEC, the violation of one market's equations
_ASTRAY = 0.02  # and the most that a step may leave; with more, a saturating model loses its way
# How far a first step may be predicted to move an average price. Further, the trial is slow to
# solve and seldom accepted; nearer, good steps are cut short.
_REACH = 8.0
_MOST_UPDATES = 20  # of a costly Hessian by secants; after more, a new one saves steps
_MOST_REJECTIONS = 14  # in a row; the step has then shrunk to nothing


class Outcome(NamedTuple):
    """Where an optimiser ended, by group."""

    point: Evaluation
    local: Local | None
    steps: np.ndarray
    drift: np.ndarray  # the direction in which θ was running off, or zeros
    accepted: float = ACCEPTED
    interrupted: bool = False
    is_frozen: bool = False  # whether an optax optimiser had long ceased to move θ


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(rows, rows))


class Descent:
    """Levenberg and Marquardt's method, inside a trust region (Nocedal and Wright 2006, ch. 4).

    A gain in the objective does not prove a step good: one parameter can leap into a flat region
    while the others pay for it. So a step that makes an observed count far less likely is refused.

    All that steers a group is kept by group, so that it takes the steps that it would take alone.
    """

    def __init__(self, study: Study, engine: Engine, limits: Limits, point: Evaluation) -> None:
        self.study, self.engine, self.limits, self.point = study, engine, limits, point
        self.criterion, self.relaxed = study.criterion, engine.plan.relaxed
        self.has_kinks = study.has_kinks
        count, self.size = point.theta.shape
        # Whether each group uses the exact Hessian, and not Gauss–Newton's.
        self.exact = np.full(count, self.relaxed or not self.criterion.is_least_squares)
        self.local: Local | None = None
        self.surveyed: tuple[Local, Shape] | None = None  # the last model, final where not running
        self.value, self.unit = self._measured(point)  # at the current point
        self.running = point.solved & np.isfinite(self.value)
        self.running[list(study.unusable)] = False
        self.steps = np.zeros(count, int)
        self.damping = np.full(count, 1e-5)
        self.rejections = np.zeros(count, int)
        self.largest_scale = np.zeros((count, self.size))
        self.last_decrement = np.full(count, np.inf)
        self.last_step = np.zeros((count, self.size))
        self.streak = np.zeros(count, int)
        self.drift = np.zeros((count, self.size))
        self.penalty = np.zeros(count)
        self.stale: tuple[np.ndarray, Local, Shape] | None = None  # the last θ and its model
        self.age = 0  # steps since the Hessian was computed
        self.reach = np.full(count, _REACH)
        self.longest = np.full(count, np.inf)  # the next step, in the metric of `largest_scale`
        self.visited: list[tuple[np.ndarray, np.ndarray]] = []  # the latest θ and gradients

    def run(self, max_steps: int, progress: Progress) -> Outcome:
        engine = self.engine
        if progress.resumed is not None:
            self.steps = progress.resumed.steps.copy()
        try:
            while self.size:
                shape = self._survey()
                self.running &= self.steps < max_steps
                if not self.running.any():
                    break
                self._advance(shape)
                reached = Reached(self.point.theta, self.steps.copy(), [])
                progress.update(self.study.parameters, reached, self.value)
        except KeyboardInterrupt:
            return Outcome(self.point, None, self.steps, self.drift, interrupted=True)
        finally:
            engine.narrow(np.ones_like(self.running))
        if self.relaxed and not self.point.solved.all():
            self.point, self.local = (
                engine.solve(self.point.theta, self.point.p, thorough=True),
                None,
            )
        accepted = _ACCEPTED_AT_A_KINK if self.has_kinks else ACCEPTED
        # The checks of a user's derivatives need one kind of Hessian for all the groups.
        local = None if self.age or self.exact.any() != self.exact.all() else self.local
        return Outcome(self.point, local, self.steps, self.drift, accepted)

    def _measured(self, point: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return self.criterion.value(point.totals), self.criterion.unit(point.totals)

    def _survey(self) -> Shape:
        """Model the objective at the current point, and retire the groups that are done."""
        point = self.point
        if self.local is None and self.stale is not None:
            self.local, self.age = self._updated(*self.stale), self.age + 1
        elif self.local is None:
            self.age = 0
            self.local = self._modelled()
        self.local, shape = self.surveyed = self._with_finished(self.local)
        relative = shape.decrement / self.unit
        at_rounding = (relative <= ACCEPTED) & (shape.decrement >= self.last_decrement / 2)
        aim = np.where(self.exact, _AIM, _GAUSS_NEWTON_AIM)
        newton = shape.newton_step
        # The objective hardly sees the parameter of a tiny flow, so its own step must be small too.
        settled = (np.abs(newton) <= 1e-7 * np.maximum(np.abs(point.theta), 0.1)).all(1)
        done = ((relative <= aim) & (settled | ~self.exact)) | at_rounding
        if self.has_kinks:
            done |= relative <= np.where(self.rejections > 0, _ACCEPTED_AT_A_KINK, ACCEPTED)
        done &= point.violation <= _FEASIBLE * self.engine.markets
        stuck = self.rejections > _MOST_REJECTIONS

        if self.age and np.any(done | (self.rejections > 2) | (self.age > _MOST_UPDATES)):
            self.stale, self.age, self.last_decrement[:] = None, 0, np.inf
            self.local = self._modelled(last=bool(done.all()))
            return self._survey()

        # Gauss–Newton cannot see a saddle, and crawls when the residuals are large.
        doubtful = done & (shape.flat.any(1) | (self.steps == 0))
        slow = ~done & ((self.steps >= _GAUSS_NEWTON_STEPS) | (self.rejections > 4))
        # Between kinks, the exact Hessian is no better a guide.
        if not self.has_kinks and (switch := self.running & ~self.exact & (doubtful | slow)).any():
            self.exact, self.local = self.exact | switch, None
            self.rejections[switch] = 0
            self.damping = np.where(switch, np.minimum(self.damping, 1e-3), self.damping)
            return self._survey()

        self._judge_drift(shape, newton, relative)
        escaped = (self.streak >= _ESCAPE_STEPS) & self.drift.any(1)
        self.running &= shape.finite & ~(done & ~shape.concave) & ~stuck & ~escaped
        self.largest_scale = np.maximum(self.largest_scale, shape.scale)
        return shape

    def _modelled(self, last: bool = False) -> Local:
        """The quadratic model at the current point, with each running group's kind of Hessian."""
        engine, exact = self.engine, self.exact & self.running
        if self.exact.all() or (exact.any() and np.array_equal(exact, self.running)):
            return engine.local(self.point, self.criterion, True, last)
        local = engine.local(self.point, self.criterion, False)
        if not exact.any():
            return local
        engine.narrow(exact)
        own = engine.local(self.point, self.criterion, True).of_groups(exact)
        engine.narrow(self.running)
        return local.with_groups(exact, own._replace(moves=local.moves))

    def _with_finished(self, local: Local) -> tuple[Local, Shape]:
        """The model and its shape, in which each group that has finished keeps its last ones."""
        theta, running = self.point.theta, self.running
        if self.surveyed is None or running.all():
            return local, shape_of(local, theta, self.limits)
        (last, shape), own = self.surveyed, local.of_groups(running)
        found = shape_of(own, theta[running], self.limits.of_groups(running))
        return last.with_groups(running, own), shape.with_groups(running, found)

    def _updated(self, theta: np.ndarray, local: Local, shape: Shape) -> Local:
        """The model here, from an earlier one and the gradient alone."""
        gradient = self.engine.gradient(self.point, self.criterion)
        convex = shape.matrix(shape.sizes) * shape.scale[:, None] * shape.scale[..., None]
        hessian = secant_corrected(convex, self.point.theta - theta, gradient - local.gradient)
        return local._replace(gradient=gradient, hessian=hessian)

    def _judge_drift(self, shape: Shape, newton: np.ndarray, relative: np.ndarray) -> None:
        """Suspect a long run in one direction, until it ends at a proper minimum."""
        suspect = self.running & (self.streak >= _DRIFT_STEPS) & (relative < 1e-8)
        if self.study.existence is not None:
            suspect &= ~self.study.existence.decided
        if not suspect.any() and not self.drift.any():
            return
        self.drift[suspect] = (self.last_step * self.largest_scale)[suspect]
        length = _norms(self.drift)
        lost = (shape.unidentified & (np.abs(self.drift) > 0.1 * length[:, None])).any(1)
        arrived = _norms(newton * self.largest_scale) < 1e-4 * length
        self.drift[self.running & shape.finite & arrived & ~lost] = 0

    def _refined(self, local: Local, shape: Shape) -> tuple[Local, Shape]:
        """Near a minimum, add what the last steps show of the curvature that Gauss–Newton omits."""
        theta = self.point.theta
        near = (shape.decrement < _NEAR * self.unit) & self.running & ~self.exact
        if not near.any():
            self.visited = []
            return local, shape
        # A group that is not near forgets its steps, since a secant with NaN changes nothing.
        visited = [*self.visited[-_SECANTS:], (theta, local.gradient)]
        self.visited = [(np.where(near[:, None], at, np.nan), slope) for at, slope in visited]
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
        if self.relaxed:
            gradient = gradient + tau * local.hessian[:, :size, size]
        # A scale from a nearly singular point on the way must not freeze θ ever after.
        present = np.fmax(shape.scale, np.sqrt(local.reference[:, :size]))
        metric = np.minimum(self.largest_scale, 30 * present)
        step = shape.step(gradient, self.damping[:, None] * metric**2)
        # At a saddle the gradient gives no direction, so take that of the negative curvature.
        if (saddle := shape.concave & (shape.decrement < 1e-8 * self.unit)).any():
            length = saddle * 0.03 * np.sqrt(self.unit) / (1 + self.damping)
            length *= np.where(shape.gradient[:, 0] > 0, -1, 1)
            step += length[:, None] * shape.vectors[:, :, 0] / shape.scale
        step = self.limits.clip(theta + step) - theta
        step = np.hstack([step, tau]) if self.relaxed else step
        return np.where(self.running[:, None], step, 0)

    def _length(self, step: np.ndarray) -> np.ndarray:
        return _norms(step[:, : self.size] * self.largest_scale)

    def _shortened(self, step: np.ndarray) -> np.ndarray:
        """The step, cut to the trust region in θ and to the one in the equilibria."""
        assert self.local is not None
        with np.errstate(all="ignore"):
            cut = np.fmin(1, self.longest / self._length(step))
            # Most steps are far within reach, which a bound shows with no call to the devices.
            if not np.all(cut * self.local.longest_move(step) <= 0.99 * self.reach):
                distance = self.engine.distance(self.point, self.local, step)
                cut = np.fmin(cut, self.reach / distance)
                self.reach *= np.where(cut * distance > 0.99 * self.reach, 2, 1)
        return cut[:, None] * step

    def _trial(self, step: np.ndarray) -> Evaluation:
        """The markets after the step. Under MPEC they need not be in equilibrium."""
        engine, point = self.engine, self.point
        assert self.local is not None
        # MPEC adds one correction to the linearised equilibria, against the Maratos effect.
        patience = self.study.trial_steps if engine.plan.solver is None else ALL_STEPS
        steps = self.running * (1 if self.relaxed else patience)
        theta = self.limits.clip(point.theta + step[:, : self.size])
        trial = engine.stepped(point, self.local, step, theta, steps)
        if not self.relaxed:
            return trial
        astray = self.running & (trial.violation > _ASTRAY * engine.markets)
        if astray.any():
            trial = engine.corrected(trial, point, astray * ALL_STEPS)
        return trial._replace(violation=np.where(trial.is_valid, trial.violation, np.nan))

    def _advance(self, shape: Shape) -> None:
        engine, point, local = self.engine, self.point, self.local
        assert local is not None
        engine.narrow(self.running)
        local, shape = self._refined(local, shape)
        step = self._shortened(self._proposal(shape))
        trial = self._trial(step)
        with np.errstate(all="ignore"):
            curved = local.gradient + np.vecdot(local.hessian, step[:, None]) / 2
            predicted = -np.vecdot(curved, step)
            gained, unit = self.value - self.criterion.value(trial.totals), self.unit
            usable = trial.solved
            if self.relaxed:
                # An exact penalty, raised until the step promises a gain.
                removed = step[:, -1] * point.violation
                pull = np.abs(local.gradient[:, -1]) / point.violation
                needed = np.where(point.solved, 0, np.fmax(-2 * predicted / removed, 2 * pull))
                self.penalty = np.fmax(needed, self.penalty / 4)
                predicted += self.penalty * removed
                gained += self.penalty * (point.violation - trial.violation)
                usable = trial.violation < np.fmax(_ASTRAY * self.engine.markets, point.violation)
            usable = usable & ~trial.has_leapt
            negligible = (np.abs(predicted) < _NOISE * unit) & (gained > -_NOISE * unit)
            ratio = np.where(negligible, 1, np.where(predicted > 0, gained / predicted, -1))
            good = self.running & usable & (ratio > 1e-4) & np.isfinite(gained)

        bad = self.running & ~good
        self.rejections = np.where(good, 0, self.rejections + bad)
        factor = np.where(ratio > 0.75, 0.05, np.where(ratio > 0.25, 0.5, 2))
        self.damping = np.where(good, self.damping * factor, self.damping)
        self.longest = np.where(good, 4 * self.longest, self.longest)
        if bad.any():
            self._back_off(bad, usable, step, shape)
        self.steps += self.running
        if good.any():
            full = predicted >= shape.decrement / 2
            self._follow_drift(good, step[:, : self.size], full)
            # Only a full step that leaves the decrement as it was shows rounding at work.
            reached = np.where(full, shape.decrement, np.inf)
            self.last_decrement = np.where(good, reached, self.last_decrement)
            self.stale = (point.theta, local, shape) if engine.plan.spares_hessians else None
            self.point, self.local = engine.merged(good, trial, point), None
            self.value, self.unit = self._measured(self.point)

    def _back_off(
        self, bad: np.ndarray, usable: np.ndarray, step: np.ndarray, shape: Shape
    ) -> None:
        assert self.local is not None
        raised = np.maximum(self.damping * 2.0 ** (1 + self.rejections), 1e-3 * shape.sizes.min(1))
        raised = np.where(self.rejections > 1, np.maximum(raised, 1e-2), raised)
        self.damping = np.where(bad, raised, self.damping)
        # From now on, damp in the metric of what a parameter does to the observed counts.
        gross = np.sqrt(np.nan_to_num(self.local.reference[:, : self.size]))
        self.largest_scale = np.maximum(self.largest_scale, (bad & ~usable)[:, None] * gross)
        shorter = self._length(step) * np.where(usable, 0.5, 0.25)
        self.longest = np.where(bad & (shorter > 0), shorter, self.longest)

    def _follow_drift(self, moved: np.ndarray, step: np.ndarray, full: np.ndarray) -> None:
        """Count full Newton steps in one direction that do not shrink; near a minimum they must."""
        new, old = step * self.largest_scale, self.last_step * self.largest_scale
        lengths = _norms(new), _norms(old)
        aligned = np.vecdot(new, old) > 0.9 * lengths[0] * lengths[1]
        onward = full & aligned & (lengths[0] > 0.9 * lengths[1])
        self.streak = np.where(moved, (self.streak + 1) * onward, self.streak)
        self.last_step = np.where(moved[:, None], step, self.last_step)

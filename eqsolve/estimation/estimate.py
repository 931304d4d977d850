"""From a study to estimates: run the optimiser, then judge honestly where it ended."""

from typing import Any, NamedTuple

import numpy as np

from eqsolve.estimation.engine import Engine, Local
from eqsolve.estimation.optimizers.descent import Descent, Outcome
from eqsolve.estimation.optimizers.first_order import descend
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.optimizers.quadratic import Shape, shape_of
from eqsolve.estimation.options import MPEC, Method, Nested
from eqsolve.estimation.parameters import Limits, limits_of
from eqsolve.estimation.study import Optimum, Point, Study
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.memory import require_memory

_MOST_FOR_A_HESSIAN = 1000  # parameters
CONVERGED = "converged"


class Estimate(NamedTuple):
    """Arrays have a leading group axis, and follow `study.reported`."""

    engine: Engine
    method: Method
    point: Point
    objective: np.ndarray
    params: np.ndarray
    optimum: Optimum | None
    cov: np.ndarray | None  # zero for parameters that are held, NaN for the unidentified
    held: np.ndarray
    steps: np.ndarray
    messages: list[str]

    @property
    def study(self) -> Study:
        return self.engine.study

    @property
    def converged(self) -> np.ndarray:
        return np.array([message == CONVERGED for message in self.messages])

    @property
    def se(self) -> np.ndarray:
        if self.cov is None:
            return np.full_like(self.params, np.nan)
        variances = np.diagonal(self.cov, axis1=1, axis2=2)
        return np.sqrt(np.where(self.held | ~(variances >= 0), np.nan, variances))


def estimate(
    study: Study, method: Method, start: np.ndarray, progress: Progress, errors: bool = True
) -> Estimate:
    """Fit every group from `start`, a vector like `study.start`."""
    if not isinstance(method, Method):
        raise InputError(f"method must be eq.Nested() or eq.MPEC(), not {method!r:.60}.")
    limits = limits_of(method, study.labels, start, study.bounds)
    study.check_free(int(np.sum(limits.lower < limits.upper)))
    engine = Engine(study, getattr(method, "solver", None), relaxed=isinstance(method, MPEC))
    starts = [
        start,
        *(np.asarray(study.parameters.vector(theta), float) for theta in method.starts),
    ]
    thetas = [np.tile(limits.clip(theta), (study.count, 1)) for theta in starts]
    points = [engine.solve(theta, None, thorough=True) for theta in thetas]
    if study.count == 1 and not any(point.solved[0] for point in points):
        raise engine.failure(points[0], "at the starting values")

    outcome = _best(
        engine, [_minimize(engine, limits, point, method, progress) for point in points]
    )
    try:
        optimum, messages = _judged(engine, limits, outcome)
        if not outcome.interrupted and study.next_step(outcome.point):
            second = _minimize(engine, limits, outcome.point, method, progress)
            outcome = second._replace(steps=outcome.steps + second.steps)
            optimum, verdicts = _judged(engine, limits, outcome)
            # The second step's weights are right only if the first step found its minimum.
            messages = [
                f"{first} (in the first step)" if last == CONVERGED != first else last
                for first, last in zip(messages, verdicts)
            ]
        return _concluded(engine, method, outcome, optimum if errors else None, messages)
    except KeyboardInterrupt:
        progress.interrupted, outcome = True, outcome._replace(interrupted=True)
        return _concluded(engine, method, outcome, *_judged(engine, limits, outcome))


def _minimize(
    engine: Engine, limits: Limits, point: Point, method: Method, progress: Progress
) -> Outcome:
    size = point.theta.shape[1]
    if progress.interrupted or (engine.study.count == 1 and not point.solved[0]):
        steps = np.zeros(len(point.theta), int)
        return Outcome(point, None, steps, 0 * point.theta, interrupted=progress.interrupted)
    if isinstance(method, Nested) and method.optimizer is not None and size:
        outcome = descend(engine, limits, point, method, progress)
    else:
        if size > _MOST_FOR_A_HESSIAN:
            raise InputError(
                f"{size} parameters are too many for Newton steps. Pass "
                "method=eq.Nested(optimizer=optax.adam(1e-3))."
            )
        numbers = sum(len(b.ids) * (size + 2 * b.goods) * size for b in engine.study.blocks)
        require_memory(2 * numbers, "The Hessians of these markets", "Use an optax optimizer.")
        max_steps = 200 if method.max_steps is None else method.max_steps
        outcome = Descent(engine, limits, point).run(max_steps, progress)
    progress.interrupted |= outcome.interrupted
    return outcome


def _best(engine: Engine, outcomes: list[Outcome]) -> Outcome:
    """For each group, the start that ended lowest."""

    def value(outcome: Outcome) -> np.ndarray:
        found = engine.value(outcome.point)
        return np.where(outcome.point.solved & np.isfinite(found), found, np.inf)

    best = outcomes[0]
    for other in outcomes[1:]:
        better = value(other) < value(best) * (1 - 1e-10 * np.sign(value(best)))
        best = best._replace(
            point=engine.merged(better, other.point, best.point),
            local=None,
            steps=np.where(better, other.steps, best.steps),
            drift=np.where(better[:, None], other.drift, best.drift),
            interrupted=best.interrupted or other.interrupted,
        )
    return best


def _judged(engine: Engine, limits: Limits, outcome: Outcome) -> tuple[Optimum | None, list[str]]:
    study, point = engine.study, outcome.point
    count, size = point.theta.shape
    if outcome.interrupted:
        return None, ["interrupted; pass this fit as init= to resume"] * count
    if size > _MOST_FOR_A_HESSIAN:
        return None, [f"with {size} parameters, the optimum and its errors are not checked"]
    if size:
        local = outcome.local or engine.local(point, exact=True)
    else:
        empty = np.zeros((count, 0))
        local = Local(empty, np.zeros((count, 0, 0)), empty, [])
    shape = shape_of(local, point.theta, limits)
    with np.errstate(all="ignore"):
        stationary = shape.decrement <= outcome.accepted * study.criterion.unit(point.totals)
    finite = np.isfinite(engine.value(point)) & shape.finite
    runaway = np.abs(outcome.drift) > 0.1 * np.abs(outcome.drift).max(1, initial=0, keepdims=True)
    unknown = shape.unidentified | runaway
    sound = point.solved & finite & stationary & ~shape.concave & ~unknown.any(1)
    messages = [
        study.unusable.get(g)
        or (CONVERGED if sound[g] else _trouble(study, outcome, shape, runaway, g))
        for g in range(count)
    ]
    unknown |= ~(point.solved & finite)[:, None]
    return Optimum(point, shape.bread, shape.held, unknown), messages


def _trouble(study: Study, outcome: Outcome, shape: Shape, runaway: np.ndarray, group: int) -> str:
    labels, point = np.array(study.labels), outcome.point
    if not point.solved[group]:
        return "some market could not be solved; try other starting values"
    with np.errstate(all="ignore"):
        unit = study.criterion.unit(point.totals)[group]
    if not (shape.finite[group] and np.isfinite(unit)):
        return (
            "the objective or its derivatives are not finite; look for observations that the "
            "model makes impossible, or try other starting values"
        )
    if runaway[group].any():
        ends = [
            f"{label} runs off to {'+' if way > 0 else '-'}infinity"
            for label, way in zip(labels[runaway[group]], outcome.drift[group, runaway[group]])
        ]
        return (
            f"the estimate does not exist: the objective keeps improving as {listing(ends)}; "
            "drop or bound the term, which may be predicting empty cells perfectly"
        )
    flat = f"not identified: {listing(labels[shape.unidentified[group]], 12)}"
    if shape.decrement[group] > outcome.accepted * unit:
        return (
            f"the gradient is not yet small after {outcome.steps[group]} steps (one more could "
            f"gain {shape.decrement[group]:.1e}); raise max_steps, or try other starting values"
        ) + f"; here these are also {flat}" * bool(shape.unidentified[group].any())
    if shape.concave[group]:
        return "the curvature is wrong, so this is a saddle point; try other starting values"
    return (
        f"{flat}; the objective is flat along them, so drop or fix one of each collinear set, "
        "and any term that fixed effects absorb"
    )


def _concluded(
    engine: Engine, method: Method, outcome: Outcome, optimum: Optimum | None, messages: list[str]
) -> Estimate:
    study, point = engine.study, outcome.point
    positions = study.positions
    with np.errstate(all="ignore"):
        params = study.params(point)
        cov: Any = None if optimum is None else study.covariance(engine, optimum)
    held = np.zeros(params.shape, bool)
    failed = ~point.solved & (not outcome.interrupted)
    failed[list(study.unusable)] = True
    if optimum is not None:
        unknown = np.tile(failed[:, None], params.shape[1])
        held[:, positions] = optimum.held
        unknown[:, positions] |= optimum.unknown
        cov = np.where(unknown[:, None] | unknown[..., None], np.nan, (cov + cov.mT) / 2)
    params = np.where(failed[:, None], np.nan, params)
    value = np.where(failed, np.nan, engine.value(point))
    return Estimate(
        engine, method, point, value, params, optimum, cov, held, outcome.steps, messages
    )

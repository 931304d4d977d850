"""From a study to estimates: run the optimiser from each start, and conclude."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from eqsolve.core.problem import Problem
from eqsolve.estimation.checks.integration import integration_error
from eqsolve.estimation.engine.derivatives import Curvature, Slopes
from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.optimizers.descent import Descent, Outcome
from eqsolve.estimation.optimizers.first_order import FIRST_ORDER, descend
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.options import MPEC, Method, Nested
from eqsolve.estimation.parameters import limits_of
from eqsolve.estimation.study import IntegrationError, Optimum, Study, failure
from eqsolve.estimation.verdicts import CONVERGED, MOST_FOR_A_HESSIAN, Feasible, judged
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.memory import require_memory


class Attempt(NamedTuple):
    """Where one start led, by group, in the estimator's first step."""

    params: np.ndarray
    objective: np.ndarray  # NaN if some market could not be solved
    steps: np.ndarray


class Starts(NamedTuple):
    search: np.ndarray  # one θ, or one for each group
    weights: np.ndarray | None = None  # where any first weights are computed, if not there


class Route(NamedTuple):
    """The points that determine an estimate and its weights. The last two are by group."""

    start: np.ndarray
    weights: np.ndarray | None  # as in `Starts`
    first: np.ndarray | None  # the first step's θ, if there was a second
    theta: np.ndarray


class Estimate(NamedTuple):
    """Arrays have a leading group axis, and follow `study.reported`."""

    study: Study
    method: Method
    route: Route
    point: Evaluation
    objective: np.ndarray
    params: np.ndarray
    optimum: Optimum | None
    cov: np.ndarray | None  # zero for parameters that are held, NaN for the unidentified
    held: np.ndarray
    steps: np.ndarray
    messages: list[str]
    attempts: list[Attempt]
    redrawn: Any = None  # in a bootstrap replicate, as in `Replicate`
    origin: "Estimate | None" = None  # in a bootstrap replicate, the estimate of the fit itself

    @property
    def converged(self) -> np.ndarray:
        return np.array([message == CONVERGED for message in self.messages])


def estimate(
    study: Study, method: Method, starts: Starts, progress: Progress, errors: bool = True
) -> Estimate:
    """Fit every group, from vectors like the model's own start."""
    if not isinstance(method, Method):
        raise InputError(f"method must be eq.Nested() or eq.MPEC(), not {method!r:.60}.")
    search = _Search.of(study, method, starts, (progress, lambda own: _plan(own, method, errors)))
    study, engine = search.study, search.engine
    outcomes = list(search.from_each_start(starts.search))
    if study.pool.size == 1 and all(np.isinf(search.value(own.point)) for own in outcomes):
        study.refuse_start(outcomes[0].point)
        if not any(outcome.point.solved[0] for outcome in outcomes):
            raise search.failure(outcomes[0].point)
    attempts = [search.attempt(outcome) for outcome in outcomes]
    outcome = _best(engine, outcomes, attempts)
    try:
        later = None if outcome.interrupted else study.next_step(outcome.point)
        optimum, messages = search.judged(outcome, errors and later is None)
        if later is not None:
            search = dataclasses.replace(search, study=later, first=outcome.point.theta)
            second = search.minimize(outcome.point)
            outcome = second._replace(steps=outcome.steps + second.steps)
            optimum, verdicts = search.judged(outcome, errors)
            # The second step's weights are right only if the first step found its minimum.
            messages = [
                f"{first} (in the first step)" if last == CONVERGED != first else last
                for first, last in zip(messages, verdicts)
            ]
        if not errors:
            return search.concluded(outcome, None, messages, attempts)
        found = search.concluded(outcome, optimum, messages, attempts)
        while True:
            found = search.with_integration_error(found)
            error, may_move = found.study.integration_error, method.max_steps != 0
            if not (may_move and isinstance(error, IntegrationError)):
                return found
            if (finer := found.study.refined(error)) is None:
                return found
            search = dataclasses.replace(
                search, study=finer, engine=finer.engine(_plan(finer, method, errors))
            )
            further = search.minimize(search.solve(outcome.point.theta, thorough=True))
            outcome = further._replace(steps=outcome.steps + further.steps)
            found = search.concluded(outcome, *search.judged(outcome), attempts)
    except KeyboardInterrupt:
        progress.interrupted, outcome = True, outcome._replace(interrupted=True)
        return search.concluded(outcome, *search.judged(outcome), attempts)


def retraced(study: Study, method: Method, route: Route) -> tuple[Study, Evaluation]:
    """The study as an earlier fit left it, and its last point, with no step of the optimiser."""
    plan = Plan(solver=method.solver if isinstance(method, Nested) else None)
    search = _Search.of(study, method, Starts(*route[:2]), (Progress(), lambda _: plan))
    study = search.study
    if route.first is not None:
        study = study.next_step(search.solve(route.first, thorough=True)) or study
    return study, search.solve(route.theta, thorough=True)


def _plan(study: Study, method: Method, errors: bool) -> Plan:
    relaxed = isinstance(method, MPEC)
    first = Slopes if study.criterion.is_least_squares and not relaxed else Curvature
    # A gradient takes about as long as three of a Hessian's columns, and needs its own program.
    size, work = len(study.labels), max(block.work for block in study.blocks)
    is_costly = size >= 12 and size * work >= 1e7 and study.pool.size == 1
    is_costly &= not study.pool.hosts.several
    return Plan(
        solver=method.solver if isinstance(method, Nested) else None,
        relaxed=relaxed,
        first_derivatives=first if 0 < len(study.labels) <= MOST_FOR_A_HESSIAN else None,
        influence=errors and study.uses_influence,
        curvature=study.curvature if study.curvature.can_relax or not relaxed else Curvature,
        slopes=study.slopes,
        uses_slopes=study.uses_slopes,
        spares_hessians=is_costly and not (relaxed or study.criterion.is_least_squares),
        prepare=study.prepare_covariance if errors and size <= MOST_FOR_A_HESSIAN else None,
    )


@dataclasses.dataclass(frozen=True)
class _Search:
    study: Study
    engine: Engine
    method: Method
    feasible: Feasible
    progress: Progress
    starts: Starts
    first: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        study: Study,
        method: Method,
        starts: Starts,
        how: tuple[Progress, Callable[[Study], Plan]],
    ) -> "_Search":
        start = starts.search
        asked = limits_of(method, study.labels, np.atleast_2d(start)[0], study.bounds)
        limits = asked.within(study.domain, study.labels)
        unbounded = np.isinf(asked.lower) & np.isinf(asked.upper)
        study = study.screened(asked.lower < asked.upper, unbounded)
        if study.existence is not None:
            limits = limits.holding(study.existence.redundant, start)
        progress, plan = how
        search = cls(
            study, study.engine(plan(study)), method, Feasible(asked, limits), progress, starts
        )
        anchor = functools.partial(search.solve, start, thorough=True)
        if starts.weights is not None:
            anchor = functools.partial(search.engine.solve, starts.weights[None], None, True)
        weighted = study.weighted_at(anchor)
        return dataclasses.replace(search, study=weighted)

    def solve(self, theta: np.ndarray, thorough: bool) -> Evaluation:
        thetas = np.broadcast_to(theta, (self.study.pool.size, theta.shape[-1]))
        return self.engine.solve(self.feasible.limits.clip(thetas), None, thorough=thorough)

    def value(self, point: Evaluation) -> np.ndarray:
        found = self.study.criterion.at(point.totals)
        return np.where(point.solved & np.isfinite(found), found, np.inf)

    def from_each_start(self, start: np.ndarray) -> Iterator[Outcome]:
        parameters, further = self.study.parameters, self.method.starts
        listed = [] if isinstance(further, int | np.integer) else further
        starts = [parameters.start_from(theta) for theta in listed]
        yield (first := self.minimize(self._first_point(start)))
        for theta in starts:
            yield self.minimize(self.solve(theta, thorough=True))
        if listed is not further:
            # A start of zero says nothing of a parameter's scale, but its first estimate does.
            scale = np.abs(np.where(start == 0, first.point.theta, start))
            rng = np.random.default_rng(self.method.seed)
            for shocks in rng.normal(size=(further, start.shape[-1])):  # type: ignore[arg-type]
                yield self.minimize(self.solve(start + scale * shocks, thorough=False))

    def _first_point(self, start: np.ndarray) -> Evaluation:
        default = self.study.parameters.start
        by_newton = getattr(self.method, "optimizer", None) is None and self.method.max_steps != 0
        is_good = self.study.original is not None or np.array_equal(start, default)
        if is_good or not (self.study.is_convex and by_newton):
            return self.solve(start, thorough=True)
        # With one minimum, a start that is worse than the default only costs steps.
        given, own = self.solve(start, thorough=False), self.solve(default, thorough=True)
        return self.engine.merged(self.value(own) < self.value(given), own, given)

    def minimize(self, point: Evaluation) -> Outcome:
        study, method, progress = self.study, self.method, self.progress
        size, limits = point.theta.shape[1], self.feasible.limits
        if progress.interrupted or (study.pool.size == 1 and not point.solved[0]):
            steps = np.zeros(len(point.theta), int)
            return Outcome(point, None, steps, 0 * point.theta, interrupted=progress.interrupted)
        if (reached := progress.begin(point.theta, self.value(point))) is not None:
            point = self.solve(reached.theta, thorough=True)
        if isinstance(method, Nested) and method.optimizer is not None and size:
            outcome = descend(study, self.engine, limits, point, (method, progress))
        else:
            if size > MOST_FOR_A_HESSIAN:
                raise InputError(
                    f"{size} parameters are too many for Newton steps. Pass "
                    "method=eq.Nested(optimizer=optax.adam(1e-3))."
                )
            numbers = sum(len(b.ids) * (size + 2 * b.goods) * size for b in study.blocks)
            require_memory(2 * numbers, "The Hessians of these markets", "Use an optax optimizer.")
            max_steps = 200 if method.max_steps is None else method.max_steps
            outcome = Descent(study, self.engine, limits, point).run(max_steps, progress)
            if not max_steps:  # the point is the user's own, as from a first-order method
                outcome = outcome._replace(accepted=max(outcome.accepted, FIRST_ORDER))
        progress.end()
        progress.interrupted |= outcome.interrupted
        return outcome

    def attempt(self, outcome: Outcome) -> Attempt:
        value = self.value(outcome.point)
        with np.errstate(all="ignore"):
            params = self.study.params(outcome.point)
        return Attempt(params, np.where(np.isinf(value), np.nan, value), outcome.steps)

    def judged(self, outcome: Outcome, checks: bool = True) -> tuple[Optimum | None, list[str]]:
        """`checks` of the derivatives can be spared in a first step, and in replicates."""
        return judged(self.study, self.engine, self.feasible, outcome, checks)

    def with_integration_error(self, found: Estimate) -> Estimate:
        study, optimum = self.study, found.optimum
        if optimum is None or found.cov is None or not found.converged.any():
            return found
        error: IntegrationError | str
        try:
            finer = study.finer()
        except InputError as refusal:
            error = f"a finer rule is refused: {refusal}"
        else:
            if finer is None:
                return found
            error = integration_error(study, finer, self.engine, optimum, found.cov)
            error = error.among(found.converged)
        return found._replace(study=dataclasses.replace(found.study, integration_error=error))

    def failure(self, point: Evaluation) -> Exception:
        def problem(index: int, slot: int) -> Problem:
            block = self.study.blocks[index]
            return block.model.problem(jnp.asarray(point.theta[0]), cast(block.market(slot)))

        return failure(self.study, point.status, problem, "at the starting values")

    def concluded(
        self,
        outcome: Outcome,
        optimum: Optimum | None,
        messages: list[str],
        attempts: list[Attempt],
    ) -> Estimate:
        study, point, positions = self.study, outcome.point, self.study.positions
        with np.errstate(all="ignore"):
            params = study.params(point)
            cov: Any = None if optimum is None else study.covariance(self.engine, optimum)
            study = study if optimum is None else study.examined(self.engine, point)
        failed = ~point.solved & (not outcome.interrupted)
        failed[list(study.unusable)] = True
        objective = np.where(failed, np.nan, study.criterion.at(point.totals))
        # The objective puts a floor under probabilities, and so hides those that are zero.
        impossible = {} if outcome.interrupted else study.impossible(point)
        impossible = {group: why for group, why in impossible.items() if not failed[group]}
        objective[list(impossible)] = np.inf
        held, missing = np.zeros(params.shape, bool), np.tile(failed[:, None], params.shape[1])
        if study.existence is not None:
            missing[:, positions] |= study.existence.arbitrary
        if optimum is not None:
            unknown = missing.copy()
            unknown[list(impossible)] = True
            held[:, positions] = optimum.held
            unknown[:, positions] |= optimum.unknown
            cov = np.where(unknown[:, None] | unknown[..., None], np.nan, (cov + cov.mT) / 2)
        point.leave_devices()
        return Estimate(
            study=study,
            method=self.method,
            route=Route(*self.starts, self.first, point.theta),
            point=point,
            objective=objective,
            params=np.where(missing, np.nan, params),
            optimum=optimum,
            cov=cov,
            held=held,
            steps=outcome.steps,
            messages=[impossible.get(group, own) for group, own in enumerate(messages)],
            attempts=attempts,
        )


def _best(engine: Engine, outcomes: list[Outcome], attempts: list[Attempt]) -> Outcome:
    """For each group, the start that ended lowest."""
    values = [np.nan_to_num(attempt.objective, nan=np.inf) for attempt in attempts]
    best, lowest = outcomes[0], values[0]
    for other, value in zip(outcomes[1:], values[1:]):
        better = value < lowest * (1 - 1e-10 * np.sign(lowest))
        lowest = np.where(better, value, lowest)
        best = best._replace(
            point=engine.merged(better, other.point, best.point),
            local=None,
            steps=np.where(better, other.steps, best.steps),
            drift=np.where(better[:, None], other.drift, best.drift),
            interrupted=best.interrupted or other.interrupted,
        )
    return best

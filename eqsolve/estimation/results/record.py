"""`Record`: all that a result shows without its model and its data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eqsolve.estimation.checksums import Checksums
from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.estimate import Attempt, Estimate, Route
from eqsolve.estimation.options import MPEC, Estimator, Method, Nested
from eqsolve.estimation.parameters import Parameters
from eqsolve.estimation.study import Study
from eqsolve.estimation.verdicts import CONVERGED
from eqsolve.runtime.errors import InputError

MODEL_FACTS = ("Model", "Normalization", "Absorbed")  # the same in any of the markets


class Findings(NamedTuple):
    """Of a single fit."""

    degrees_of_freedom: int
    has_likelihood: bool
    has_exact_information: bool
    statistics: dict[str, Any]  # a text says why the fit has none


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """Arrays have a leading group axis. `bread` and `unknown` follow θ, and the rest `labels`."""

    family: str
    estimator: Estimator
    method: Method  # only as far as it defines the estimate
    labels: list[str]
    parameters: Parameters
    facts: dict[str, Any]
    settings: dict[str, Any]  # what the library chose for this fit, as `Study.settings` gives it
    groups: np.ndarray | None  # of the markets, in `fit_each`
    route: Route
    params: np.ndarray
    cov: np.ndarray | None
    held: np.ndarray
    bread: np.ndarray | None
    unknown: np.ndarray | None
    objective: np.ndarray
    observations: np.ndarray
    steps: np.ndarray
    messages: list[str]
    attempts: list[Attempt]
    findings: Findings | None
    sums: Checksums | None = None  # made when it is first saved

    @classmethod
    def of(cls, estimate: Estimate, groups: np.ndarray | None = None) -> "Record":
        study, optimum = estimate.study, estimate.optimum
        return cls(
            family=study.family,
            estimator=study.estimator,
            method=_plain(estimate.method),
            labels=study.reported,
            parameters=study.parameters,
            facts=facts_in_words(study),
            settings=dict(study.settings),
            groups=groups,
            route=estimate.route,
            params=estimate.params,
            cov=estimate.cov,
            held=estimate.held,
            bread=None if optimum is None else optimum.bread,
            unknown=None if optimum is None else optimum.unknown,
            objective=estimate.objective,
            observations=study.observations,
            steps=estimate.steps,
            messages=estimate.messages,
            attempts=estimate.attempts,
            findings=_findings(estimate) if groups is None else None,
        )

    def of_group(self, group: int) -> "Record":
        """One group's numbers. Only its own study can give the rest, which `described` adds."""

        def own(values: Any) -> Any:
            return None if values is None else values[group : group + 1]

        start, weights, first, theta = self.route
        by_group = "params cov held bread unknown objective observations steps messages"
        return dataclasses.replace(
            self,
            facts={name: text for name, text in self.facts.items() if name in MODEL_FACTS},
            groups=None,
            route=Route(
                start if start.ndim == 1 else start[group], weights, own(first), own(theta)
            ),
            attempts=[Attempt._make(map(own, attempt)) for attempt in self.attempts],
            sums=None,
            **{name: own(getattr(self, name)) for name in by_group.split()},
        )

    def described(self, estimate: Estimate) -> "Record":
        """With the facts and the tests of the estimate that these numbers belong to."""
        study = estimate.study
        if estimate.cov is not None and estimate.point.solved.all():
            study = study.examined(study.engine(Plan(slopes=study.slopes)), estimate.point)
        return dataclasses.replace(
            self,
            facts=facts_in_words(study),
            findings=_findings(estimate),
            objective=estimate.objective,
            observations=estimate.study.observations,
        )

    @property
    def positions(self) -> np.ndarray:
        """Where θ's entries are among the parameters."""
        position = {label: k for k, label in enumerate(self.labels)}
        return np.array([position[label] for label in self.parameters.labels], int)

    @property
    def converged(self) -> np.ndarray:
        return np.array([message == CONVERGED for message in self.messages])

    @property
    def se(self) -> np.ndarray:
        if self.cov is None:
            return np.full_like(self.params, np.nan)
        variances = np.diagonal(self.cov, axis1=1, axis2=2)
        return np.sqrt(np.where(self.held | ~(variances >= 0), np.nan, variances))


def facts_in_words(study: Study) -> dict[str, str]:
    return {name: str(value) for name, value in study.facts().items()}


def _plain(method: Method) -> Method:
    def ends(pair: Any) -> tuple[Any, ...]:
        return tuple(None if end is None else float(end) for end in pair)

    bounds: Any = {label: ends(pair) for label, pair in (method.bounds or {}).items()}
    fixed: Any = [method.fixed] if isinstance(method.fixed, str) else method.fixed or {}
    fixed = {k: float(v) for k, v in fixed.items()} if hasattr(fixed, "items") else list(fixed)
    if isinstance(method, Nested):
        return Nested(bounds=bounds, fixed=fixed, solver=method.solver)
    return MPEC(bounds=bounds, fixed=fixed)


def _findings(estimate: Estimate) -> Findings:
    def tried(statistic: Callable[[], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return statistic()
        except InputError as error:
            return str(error)

    study = estimate.study
    free = [label for label, held in zip(study.reported, estimate.held[0]) if not held]
    statistics = study.statistics(estimate.point, len(free))
    # The likelihood is not maximised over a direction in which it is flat.
    flat = 0 if (optimum := estimate.optimum) is None or optimum.flat is None else optimum.flat[0]
    return Findings(
        study.degrees_of_freedom(free) - int(flat),
        study.has_likelihood,
        study.has_exact_information,
        {name: tried(statistic) for name, statistic in statistics.items()},
    )

"""`Study`: an estimator, with its model and data. Each estimator is one subclass, in one file."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from eqsolve.core.equilibrium import out_of_range
from eqsolve.core.problem import Problem
from eqsolve.core.status import CONVERGED, INVALID_INPUT, NO_EQUILIBRIUM, Status
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.derivatives import Curvature, Slopes
from eqsolve.estimation.engine.evaluation import ALL_STEPS, Engine, Plan
from eqsolve.estimation.engine.markets import Block, Pool
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.parameters import Bounds, Parameters
from eqsolve.runtime.arrays import as_numpy
from eqsolve.runtime.errors import InputError, NoEquilibriumError, SolveError, listing


class Optimum(NamedTuple):
    point: Evaluation
    # By group, K × K: a generalised inverse of the Hessian over the parameters that are free.
    bread: np.ndarray
    held: np.ndarray  # by group and parameter: fixed, or at a bound
    unknown: np.ndarray  # likewise: not identified, or running off to infinity
    # By group, the number of directions in which the objective is flat, if nothing runs off.
    flat: np.ndarray | None = None

    def inverse(self, matrix: np.ndarray) -> np.ndarray:
        """Like `bread`, for another matrix of curvatures."""
        diagonal = np.abs(np.diagonal(matrix, axis1=1, axis2=2))
        usable = (
            ~self.held & ~self.unknown & (diagonal > 0) & np.isfinite(matrix).all((1, 2))[:, None]
        )
        weight = usable / np.sqrt(np.where(usable, diagonal, 1))
        weights = weight[:, None] * weight[..., None]
        return np.linalg.pinv(np.nan_to_num(matrix) * weights, rtol=1e-15, hermitian=True) * weights


class Original(NamedTuple):
    """The fit that a bootstrap draws from."""

    optimum: Optimum
    at_bound: np.ndarray  # like `optimum.held`, without the parameters that are fixed


class Replicate(NamedTuple):
    """What one bootstrap replicate's outputs need, beside its parameters."""

    study: "Study | None" = None  # if it is not the fitted one
    point: Evaluation | None = None  # if it is not the fitted markets' at the replicate's θ
    redrawn: Any = None  # whatever the family's outputs read of the sample


class Existence(NamedTuple):
    """What the design and the zero cells prove before any step, by group and parameter."""

    redundant: np.ndarray  # held at their start, which loses no fit
    arbitrary: np.ndarray  # with no estimate: those, and the ones that move with them
    drift: np.ndarray  # the sign of the infinity to which each runs off, or 0
    decided: np.ndarray  # by group: whether all the other estimates are known to exist


class IntegrationError(NamedTuple):
    """What a finer rule of integration would change, by group. NaN if it gives no objective."""

    shifts: np.ndarray  # of each reported parameter, in its standard errors
    log_likelihood: np.ndarray  # zero if there is no likelihood
    curvature: np.ndarray  # the relative change in the log-likelihood's, and so in the errors

    def among(self, groups: np.ndarray) -> "IntegrationError":
        """With zeros outside a mask of the groups."""
        return IntegrationError._make(np.where(groups, own.T, 0).T for own in self)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Study(abc.ABC):
    family: ClassVar[str]

    estimator: Estimator
    pool: Pool
    parameters: Parameters
    blocks: Sequence[Block]
    bounds: Bounds = dataclasses.field(default_factory=dict)  # unless the user gives others
    domain: Bounds = dataclasses.field(default_factory=dict)  # whatever the user gives
    # Groups whose data cannot give an estimate, and why.
    unusable: Mapping[int, str] = dataclasses.field(default_factory=dict)
    # By label, each group's own default start, where the data set it.
    own_starts: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    existence: Existence | None = None
    # Known once the fit has ended. A text says why the rule could not be checked.
    integration_error: IntegrationError | str | None = None
    original: Original | None = None  # known when `resampled` is called
    # In a study of bootstrap samples, a function of their last point that gives each replicate by
    # its group. None if a replicate's outputs need only its parameters.
    replicates_at: Callable[[Evaluation], Callable[[int], Replicate]] | None = None

    @property
    @abc.abstractmethod
    def criterion(self) -> Criterion: ...

    @property
    @abc.abstractmethod
    def observations(self) -> np.ndarray:
        """Their number, by group."""

    @property
    def labels(self) -> list[str]:
        return self.parameters.labels

    @property
    def reported(self) -> list[str]:
        """The labels of θ and of the parameters that are concentrated out."""
        return self.labels

    @property
    def positions(self) -> list[int]:
        """Where θ's entries are among the reported parameters."""
        position = {label: k for k, label in enumerate(self.reported)}
        return [position[label] for label in self.labels]

    def params(self, point: Evaluation) -> np.ndarray:
        """By group, the reported parameters."""
        return point.theta

    @abc.abstractmethod
    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """By group, their covariance."""

    def prepare_covariance(self, runner: Runner, theta: np.ndarray, p: np.ndarray) -> None:  # noqa: B027
        """Start to compile what `covariance` will run, for arguments like these."""

    @abc.abstractmethod
    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> "Study":
        """A study with one group for each bootstrap sample. Its draws depend on `rng` alone."""

    def part(self, is_kept: np.ndarray) -> tuple["Study", Any]:
        """A study of one group, on the markets in a mask alone; and its checked tables.

        Each parameter keeps its meaning, so formulas keep their levels and transformations.
        """
        raise InputError("For this kind of model, fit that group's rows with eq.fit.")

    @abc.abstractmethod
    def explain(self, problem: Problem, market: int) -> None:
        """Raise if a failed market's inputs show the reason."""

    @abc.abstractmethod
    def facts(self) -> dict[str, object]:
        """The lines at the head of a summary."""

    @abc.abstractmethod
    def cautions(self, errors: bool = True) -> list[str]:
        """Whatever the user seems to have meant, and the fit or its `errors` do not do."""

    @abc.abstractmethod
    def statistics(self, point: Evaluation, free: int) -> dict[str, Callable[[], Any]]:
        """The family's tests and measures of one fit. Each raises if this estimator has none."""

    def examined(self, engine: Engine, point: Evaluation) -> Self:
        """This study with whatever its `facts` and `doubts` need of the derivatives at the end."""
        return self

    def doubts(self, point: Evaluation) -> list[str]:
        """Warnings that only the estimate can show."""
        return []

    @property
    def has_likelihood(self) -> bool:
        return True

    @property
    def has_exact_information(self) -> bool:
        """Whether inverse information is the estimates' covariance when the model is right."""
        return True

    @property
    def uses_slopes(self) -> bool:
        """Whether the steps or the covariance need the Jacobians of the outputs."""
        return not self.criterion.is_linear

    @property
    def uses_influence(self) -> bool:
        """Whether `covariance` will ask the engine for each observation's influence."""
        return False

    @property
    def slopes(self) -> type[Slopes]:
        """The kernel of first derivatives, if the model has a shorter one."""
        return Slopes

    @property
    def curvature(self) -> type[Curvature]:
        """Likewise of second derivatives."""
        return Curvature

    @property
    def trial_steps(self) -> int:
        """The solver's steps, after which a trial θ is given up for a nearer one."""
        return ALL_STEPS

    @property
    def has_kinks(self) -> bool:
        """Whether quadrature leaves tiny kinks in the objective, on which a minimum can lie."""
        return False

    @property
    def has_own_functions(self) -> bool:
        """Whether the user wrote any of the model's code, whose derivatives may then be wrong."""
        return False

    @property
    def is_convex(self) -> bool:
        """Whether the start is known not to matter."""
        return False

    def degrees_of_freedom(self, free: Sequence[str]) -> int:
        """How many parameters the likelihood is maximised over, given the free labels."""
        return len(free)

    def engine(self, plan: Plan) -> Engine:
        return Engine(self.blocks, self.pool, plan)

    def refuse_separate_markets(self, what: str) -> None:  # noqa: B027 - optional
        """Raise if the objective is more than a function of the sums over separate markets."""

    @property
    def settings(self) -> dict[str, Any]:
        """The choices that the library made for this fit, such as a default rule of integration.

        They are saved with the fit, so that it loads as it was after a default has changed.
        """
        return {}

    def as_saved(self, settings: Mapping[str, Any]) -> Self:
        """This study under a saved fit's `settings`. Files of format version 1 have none."""
        return self

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        """This study with its `existence` settled, given masks of θ. It may raise instead."""
        return self

    def refuse_start(self, point: Evaluation) -> None:  # noqa: B027 - optional
        """Raise if the start is unusable for any other reason than a market's failure."""

    def weighted_at(self, start: Callable[[], Evaluation]) -> Self:
        """This study, with any weights that are computed at the start."""
        return self

    def finer(self) -> Self | None:
        """This study with about twice the nodes, if it integrates by a rule that can be refined."""
        return None

    def refined(self, error: IntegrationError) -> Self | None:
        """The study in which the fit should go on, if the library chose too coarse a rule."""
        return None

    def impossible(self, point: Evaluation) -> dict[int, str]:
        """The groups with observations to which the model gives no probability, and which ones."""
        return {}

    def next_step(self, point: Evaluation) -> Self | None:
        """The estimator's next step, on the same blocks, if it has one."""
        return None


def failure(
    study: Study, codes: list[np.ndarray], problem: Callable[[int, int], Problem], where: str
) -> Exception:
    """One error for all the failed markets. `problem(block, slot)` rebuilds one to look into."""
    status = np.zeros(len(study.pool.names), int)
    for block, own in zip(study.blocks, codes):
        status[block.ids] = own
    if not status.any():
        return SolveError(f"Markets of another process could not be solved {where}.")
    names = study.pool.names
    kinds = "; ".join(
        f"{Status(code).name.lower().replace('_', ' ')}: {listing(names[status == code])}"
        for code in np.unique(status[status != CONVERGED])
    )
    share = f"{np.count_nonzero(status)} of {len(status)}"
    head = f"{share} markets could not be solved {where} ({kinds})."
    index = next(k for k, own in enumerate(codes) if own.any())
    slot = int(np.flatnonzero(codes[index])[0])
    market, failed = study.blocks[index].ids[slot], as_numpy(problem(index, slot))
    try:
        study.explain(failed, market)
        error = out_of_range(failed)
    except (InputError, SolveError) as found:
        error = found
    if error is not None:
        return type(error)(f"{head} In market {study.pool.names[market]}: {error}")
    kind = {INVALID_INPUT: InputError, NO_EQUILIBRIUM: NoEquilibriumError}
    return kind.get(status[market], SolveError)(
        f"{head} Check that the model is finite there, and try other parameter values or another "
        "normalization."
    )

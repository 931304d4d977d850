"""What a family of models hands to the estimation engine.

Each market maps θ to a vector of statistics, through its equilibrium. Statistics add up over the
markets of a group, and a criterion turns the totals into that group's objective. `fit` has one
group; `fit_each` and the bootstrap have many.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Problem
from eqsolve.estimation.criteria import Criterion
from eqsolve.estimation.options import MLE, Estimator
from eqsolve.estimation.parameters import Bounds, Parameters
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import Hosts

Theta = Float[Array, "K"]


class Outputs(NamedTuple):
    statistics: Float[Array, "S"]  # the first is the market's own loss
    rows: Float[Array, "R"]  # whatever else the family needs at the estimate


class Program(eqx.Module):
    """The JAX side of a model: what one market computes."""

    @abc.abstractmethod
    def problem(self, theta: Theta, market: Any) -> Problem: ...

    @abc.abstractmethod
    def outputs(self, theta: Theta, p: Vector, market: Any) -> Outputs: ...

    def by_observation(self, market: Any, by_sample: Any) -> Any:
        """A derivative in `market.sample`, the observed counts, gathered for each observation."""
        return by_sample


class Block(NamedTuple):
    """Markets padded to one shape. Every leaf of `markets` has a leading market axis."""

    program: Program
    markets: Any
    ids: np.ndarray  # positions among the study's markets
    padding: np.ndarray  # markets × axes: how much of each axis is padding
    goods: int  # the length of p
    work: int  # numbers in one market's largest array

    def market(self, slot: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[slot], self.markets)


class Point(NamedTuple):
    """The groups' θ, with each block's equilibria and outputs there."""

    theta: np.ndarray
    p: list[np.ndarray]
    outputs: list[Any]  # `Outputs`, stacked in NumPy
    status: list[np.ndarray]
    totals: np.ndarray
    solved: np.ndarray  # by group
    violation: np.ndarray  # by group: the sum over markets of the norm of their equations


class Optimum(NamedTuple):
    point: Point
    # By group, K × K: a generalised inverse of the Hessian over the parameters that are free.
    bread: np.ndarray
    held: np.ndarray  # by group and parameter: fixed, or at a bound
    unknown: np.ndarray  # likewise: not identified, or running off to infinity

    def inverse(self, matrix: np.ndarray) -> np.ndarray:
        """Like `bread`, for another matrix of curvatures."""
        diagonal = np.abs(np.diagonal(matrix, axis1=1, axis2=2))
        usable = (
            ~self.held & ~self.unknown & (diagonal > 0) & np.isfinite(matrix).all((1, 2))[:, None]
        )
        weight = usable / np.sqrt(np.where(usable, diagonal, 1))
        weights = weight[:, None] * weight[..., None]
        return np.linalg.pinv(np.nan_to_num(matrix) * weights, rtol=1e-15, hermitian=True) * weights


class Setting(NamedTuple):
    """How a study is to be set up."""

    estimator: Estimator | None
    local: bool = False  # leave out the markets of other processes
    groups: np.ndarray | None = None  # by market; None pools them all
    markets: np.ndarray | None = None  # the data's markets to use, perhaps with repeats


class Study(abc.ABC):
    """A model bound to data and an estimator. Subclasses fill in the attributes."""

    estimator: Estimator
    parameters: Parameters
    reported: list[str]  # the labels of θ and of the parameters that are concentrated out
    bounds: Bounds
    blocks: list[Block]
    criterion: Criterion
    statistics: int  # how many each market has
    observations: np.ndarray  # by group

    def __init__(self, markets: pd.Index, setting: Setting) -> None:
        self.chosen = np.arange(len(markets)) if setting.markets is None else setting.markets
        self.markets = markets[self.chosen]
        self.hosts = Hosts(pooled=not setting.local)
        self.groups = np.zeros(len(self.markets), int) if setting.groups is None else setting.groups
        self.count = int(self.groups.max()) + 1
        self.bounds = {}
        # Groups whose data cannot give an estimate, and why.
        self.unusable: dict[int, str] = {}

    @property
    def labels(self) -> list[str]:
        return self.parameters.labels

    @property
    def start(self) -> np.ndarray:
        return self.parameters.start

    @property
    def positions(self) -> list[int]:
        """Where θ's entries are among the reported parameters."""
        position = {label: k for k, label in enumerate(self.reported)}
        return [position[label] for label in self.labels]

    @abc.abstractmethod
    def params(self, point: Point) -> np.ndarray:
        """By group, the reported parameters."""

    @abc.abstractmethod
    def covariance(self, engine: Any, optimum: Optimum) -> np.ndarray:
        """By group, their covariance."""

    @abc.abstractmethod
    def explain(self, problem: Problem, market: int) -> None:
        """Raise if a failed market's inputs show the reason."""

    @abc.abstractmethod
    def result(self, estimate: Any) -> Any:
        """The family's `Fit`."""

    @abc.abstractmethod
    def resampled(self, estimate: Any, rng: np.random.Generator, replicates: int) -> "Study":
        """A study with one group for each bootstrap sample."""

    @abc.abstractmethod
    def facts(self, point: Point) -> dict[str, object]:
        """The lines at the head of a summary."""

    @property
    def has_likelihood(self) -> bool:
        return isinstance(self.estimator, MLE)

    @property
    def has_exact_information(self) -> bool:
        """Whether inverse information is the estimates' covariance when the model is right."""
        return True

    def check_free(self, free: int) -> None:  # noqa: B027 - optional
        """Raise if the estimator cannot identify this many free parameters."""

    def next_step(self, point: Point) -> bool:
        """Set the criterion of the estimator's next step, if it has one."""
        return False


def study_of(model: Any, data: Any, setting: Setting) -> Study:
    if not hasattr(model, "_study"):
        raise InputError(
            f"Expected an eq.MatchingModel or an eq.DemandModel first and the data second, but "
            f"the first argument is a {type(model).__name__}."
        )
    if not isinstance(setting.estimator, Estimator | None):
        raise InputError(f"estimator must be eq.MLE() or eq.GMM(), not {setting.estimator!r:.60}.")
    study = model._study(data, setting)
    if len(set(study.reported)) < len(study.reported):
        raise InputError(f"Two parameters share a label, among {study.reported}. Rename one.")
    if any(labels != study.reported for labels in study.hosts.lists(study.reported)):
        raise InputError(
            "The processes' models have different parameters, as happens when a category is "
            "missing from one process's data. Build such dummies before you split the data."
        )
    return study


def padded_safely(
    make: Callable[[np.ndarray | None, bool], list[Block]], theta: np.ndarray
) -> list[Block]:
    """Padded blocks, unless padding changes what the user's `build` computes.

    `make(markets, exact)` gives blocks for some markets. A `build` that takes a mean over the
    cells, say, would see the padding, and then each shape gets a block of its own.
    """
    blocks = make(None, False)
    probe = cast(theta + 0.05 * (1 + np.abs(theta)) * np.cos(np.arange(len(theta))) ** 2)

    def residuals(block: Block, slot: int) -> np.ndarray:
        residual, active = _probe(block.program, probe, cast(block.market(slot)))
        return np.asarray(residual)[np.asarray(active)]

    for block in blocks:
        for slot in {int(axis.argmax()) for axis in block.padding.T if axis.any()}:
            (alone,) = make(block.ids[slot : slot + 1], True)
            padded, plain = residuals(block, slot), residuals(alone, 0)
            if not np.allclose(padded, plain, rtol=0, atol=1e4 * np.finfo(padded.dtype).eps):
                return make(None, True)
    return blocks


@compiled("a check of the padding", hasty=True)
def _probe(program: Program, theta: Theta, market: Any) -> tuple[Vector, Array]:
    system = program.problem(theta, market).system
    uneven = jnp.where(system.active, jnp.sin(jnp.cumsum(system.active)) / 3, 0)
    return system.residual(uneven.astype(theta.dtype)), system.active

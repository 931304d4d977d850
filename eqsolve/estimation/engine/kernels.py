"""What the engine computes for one market, apart from the derivatives of a step."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Problem
from eqsolve.core.solvers.base import Solver
from eqsolve.estimation.engine.markets import MarketModel, Theta
from eqsolve.runtime.batching import jacobian_columns


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A hashable function, as a rule `(model, market, *arrays)`."""

    # If not, it takes the arrays alone, and one program serves all models of the same shape.
    reads_data: ClassVar[bool] = True
    # Whether a fit runs it only once, so that in small work it repays no optimising.
    runs_once: ClassVar[bool] = False
    # Whether its time goes to a loop over one market's numbers, which suits `natively`.
    is_a_solver: ClassVar[bool] = False


class BuildProblem(Kernel):
    def __call__(self, model: MarketModel, market: Any, theta: Theta) -> Problem:
        return model.problem(theta, market)


@dataclasses.dataclass(frozen=True)
class SolveProblem(Kernel):
    """From a warm start (NaN for none), in at most `allowed` steps.

    It gives the solution, its status and, with `measure`, the norm of the equations.
    """

    solver: Solver
    measure: bool = False
    reads_data: ClassVar[bool] = False
    is_a_solver: ClassVar[bool] = True

    def __call__(self, problem: Problem, init: Vector, allowed: Array) -> tuple[Array, ...]:
        state = problem.begin(init)
        spent = jnp.maximum(self.solver.max_steps - allowed, 0).astype(state.steps.dtype)
        state = self.solver.run(problem, state._replace(steps=spent))
        violation = jnp.linalg.norm(problem.equations(state.p)) if self.measure else state.error * 0
        return state.p, state.status, violation


@dataclasses.dataclass(frozen=True)
class Measure(Kernel):
    """The outputs and the misfit, followed by the results of any `further` kernels."""

    further: tuple[Callable[..., Any], ...] = ()

    def __call__(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> tuple[Any, ...]:
        rest = (kernel(model, market, theta, p) for kernel in self.further)
        return model.outputs(theta, p, market), model.misfit(theta, p, market), *rest


@dataclasses.dataclass(frozen=True)
class Solve(Kernel):
    """The three kernels above in one, which keeps a large problem in the processor's cache."""

    solve: SolveProblem
    measure: Measure

    def __call__(self, model: MarketModel, market: Any, theta: Theta, *warm: Array) -> Any:
        found = self.solve(model.problem(theta, market), *warm)
        return *found, *self.measure(model, market, theta, found[0])


def _reweighted(model: MarketModel, market: Any, p: Vector) -> Callable[[Theta, Any], Array]:
    """The statistics as a function of θ and the sample, through the equilibrium `p`."""

    def statistics(theta: Theta, sample: Any) -> Array:
        moved = market._replace(sample=sample)
        solution = attach(Equilibrium(model.problem(theta, moved)), p)
        return model.outputs(theta, solution, moved).statistics

    return statistics


class Gradient(Kernel):
    """That of `weights @ statistics`."""

    def __call__(self, model: MarketModel, market: Any, theta: Theta, *at: Array) -> Theta:
        p, weights = at
        return jax.grad(lambda t: weights @ _reweighted(model, market, p)(t, market.sample))(theta)


@dataclasses.dataclass(frozen=True)
class Spread(Kernel):
    """`D.T @ diag(variance) @ D`, where D is the sample's influence on the gradient."""

    work: int

    def __call__(self, model: MarketModel, market: Any, theta: Theta, *at: Any) -> Any:
        p, weights, sample, variance = at
        statistics = _reweighted(model, market, p)
        gradient = jax.grad(lambda theta, sample: weights @ statistics(theta, sample), (0, 1))
        _, linear = jax.linearize(gradient, theta, sample)

        def column(v: Array) -> tuple[Array, Array, Array]:
            curvature, influence = linear(v, jax.tree.map(jnp.zeros_like, sample))
            weighted = jax.tree.map(jnp.multiply, variance, influence)
            return curvature, linear(jnp.zeros_like(theta), weighted)[0], weighted.counts.sum()

        return jacobian_columns(column, len(theta), self.work)


class Sensitivity(Kernel):
    """How each statistic (along the last axis) responds to each observation, at a fixed θ."""

    def __call__(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> Any:
        by_sample = jax.jacrev(_reweighted(model, market, p), 1)(theta, market.sample)
        return jax.vmap(lambda row: model.by_observation(market, row), out_axes=-1)(by_sample)


@dataclasses.dataclass(frozen=True)
class WithJacobian(Kernel):
    """A kernel's results, followed by the Jacobian of the first in its parameters."""

    kernel: Callable[..., tuple[Any, ...]]
    work: int

    def __call__(self, model: MarketModel, market: Any, params: Array, *rest: Any) -> Any:
        def first(moved: Array) -> tuple[Any, Any]:
            value, *extra = self.kernel(model, market, moved, *rest)
            return value, extra

        value, linear, extra = jax.linearize(first, params, has_aux=True)
        return value, *extra, jacobian_columns(linear, len(params), self.work)


class WithVariance(WithJacobian):
    """Likewise by its delta-method variance. After the parameters comes their covariance's root."""

    def __call__(self, model: MarketModel, market: Any, params: Array, *rest: Any) -> Any:
        *results, jacobian = super().__call__(model, market, params, *rest[1:])
        return *results, ((jacobian @ rest[0]) ** 2).sum(-1)

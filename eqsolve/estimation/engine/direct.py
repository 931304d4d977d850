"""Objectives that are sums of losses in θ alone, with no equilibrium to solve."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.problem import Problem
from eqsolve.core.solvers.base import Solver
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.derivatives import Curvature, SecondOrder
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Phase, Sums
from eqsolve.estimation.engine.markets import MarketModel, Theta
from eqsolve.estimation.engine.phases import Measure, SecondDerivatives, Solution
from eqsolve.estimation.engine.points import Evaluation, Local
from eqsolve.estimation.engine.runner import Call, Runner
from eqsolve.runtime.batching import jacobian_columns

Expansion = tuple[Float[Array, "K"], Float[Array, "K K"], Float[Array, "... K"]]


class DirectModel(MarketModel):
    """The loss is `-(counts * terms).sum()`. A market is any bundle of observations."""

    has_equilibrium: ClassVar[bool] = False
    is_long: bool = eqx.field(static=True, default=False, kw_only=True)  # as a `Block` may be

    @abc.abstractmethod
    def terms(self, theta: Theta, market: Any) -> Array: ...

    @abc.abstractmethod
    def counts(self, market: Any) -> Array: ...

    @abc.abstractmethod
    def some_utilities(self, theta: Theta, market: Any) -> Float[Array, "I n"]:
        """They give each parameter a scale, and show how far a step goes."""

    def problem(self, theta: Theta, market: Any) -> Problem:
        raise NotImplementedError("This model has no equilibrium.")

    def with_gradient(self, theta: Theta, market: Any) -> tuple[Float[Array, ""], Theta]:
        """The loss and its gradient."""
        counts = self.counts(market)
        return jax.value_and_grad(lambda at: -jnp.sum(counts * self.terms(at, market)))(theta)

    def expansion(self, theta: Theta, market: Any, work: int) -> Expansion:
        """The gradient and the Hessian of the loss, and the gradient of each term."""

        def loss(theta: Theta) -> tuple[Array, Array]:
            terms = self.terms(theta, market)
            return -jnp.sum(self.counts(market) * terms), terms

        first = jax.grad(loss, has_aux=True)
        if not self.is_long:
            (gradient, _), linear = jax.linearize(first, theta)
            return gradient, *jacobian_columns(linear, len(theta), work)

        def column(direction: Theta) -> tuple[Array, ...]:
            """Sharing the values among the columns would make the program twice as long."""
            (gradient, _), changes = jax.jvp(first, (theta,), (direction,))
            return gradient @ direction, *changes

        return jacobian_columns(column, len(theta), work)


@dataclasses.dataclass(frozen=True)
class _Expand(Curvature):
    def __call__(self, model: MarketModel, market: Any, theta: Theta, *at: Array) -> SecondOrder:
        assert isinstance(model, DirectModel)
        (gradient, hessian, scores), (_, (weight,)) = model.expansion(theta, market, self.work), at
        moves = jax.jacfwd(model.some_utilities)(theta, market)
        exposure = (moves**2).mean((0, 1))
        return SecondOrder(weight * gradient, weight * hessian, moves.mean(0), exposure, scores)


class _Loss(Measure):
    """A trial with nothing to solve."""

    def __call__(self, model: MarketModel, market: Any, theta: Theta, start: Any) -> Any:
        p = jnp.zeros_like(start.p)
        return super().__call__(model, market, theta, Solution(p, p[0], p[0], start.misfit))


class _LossAndGradient(Phase):
    runs_once: ClassVar[bool] = True

    def __call__(self, model: DirectModel, market: Any, theta: Theta, _: None) -> tuple[None, Sums]:
        loss, gradient = model.with_gradient(theta, market)
        return None, {"statistics": loss[None], "gradient": gradient}


class DirectEngine(Engine):
    """The engine with no solver. Its `influence` is the gradient of each term."""

    def _trial(
        self, runner: Runner, solver: Solver, theta: np.ndarray, steps: np.ndarray
    ) -> list[Call]:
        return [Call(_Loss(), theta)]

    def stepped(
        self, point: Evaluation, local: Local, step: np.ndarray, theta: np.ndarray, steps: Any
    ) -> Evaluation:
        return self.corrected(point._replace(theta=theta), point, steps)

    def _curvature(self, runner: Runner, influence: bool = False) -> SecondDerivatives:
        return SecondDerivatives(_Expand(runner.block.work))

    def with_gradient(
        self, theta: np.ndarray, warm: list[np.ndarray], criterion: Criterion
    ) -> tuple[np.ndarray, np.ndarray]:
        calls = [Call(_LossAndGradient(), theta)]
        for runner in self.runners:  # the programs then compile side by side
            runner.programs(calls, None)
        sums = self._added([runner.run(calls, None)[1] for runner in self.runners])
        return sums["statistics"], criterion.slope(sums["statistics"]) * sums["gradient"]

"""Objectives that are sums of losses in θ alone, with no equilibrium to solve."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Problem
from eqsolve.core.status import CONVERGED, INVALID_INPUT
from eqsolve.estimation.engine.derivatives import Curvature, SecondOrder
from eqsolve.estimation.engine.evaluation import Engine, Evaluation
from eqsolve.estimation.engine.kernels import Measure
from eqsolve.estimation.engine.markets import MarketModel, Outputs, Theta
from eqsolve.estimation.engine.runner import Runner
from eqsolve.runtime.batching import jacobian_columns

Expansion = tuple[Float[Array, "K"], Float[Array, "K K"], Float[Array, "... K"]]


class DirectModel(MarketModel):
    """The loss is `-(counts * terms).sum()`. A market is any bundle of observations."""

    has_equilibrium: ClassVar[bool] = False

    @abc.abstractmethod
    def terms(self, theta: Theta, market: Any) -> Array: ...

    @abc.abstractmethod
    def counts(self, market: Any) -> Array: ...

    @abc.abstractmethod
    def some_utilities(self, theta: Theta, market: Any) -> Float[Array, "I n"]:
        """They give each parameter a scale, and show how far a step goes."""

    def problem(self, theta: Theta, market: Any) -> Problem:
        raise NotImplementedError("This model has no equilibrium.")

    def outputs(self, theta: Theta, p: Vector, market: Any) -> Outputs:
        loss = -jnp.sum(self.counts(market) * self.terms(theta, market))
        return Outputs(loss[None], jnp.zeros(0, loss.dtype))

    def expansion(self, theta: Theta, market: Any, work: int) -> Expansion:
        """The gradient and the Hessian of the loss, and the gradient of each term."""

        def loss(theta: Theta) -> tuple[Array, Array]:
            terms = self.terms(theta, market)
            return -jnp.sum(self.counts(market) * terms), terms

        (gradient, _), linear = jax.linearize(jax.grad(loss, has_aux=True), theta)
        return gradient, *jacobian_columns(linear, len(theta), work)


@dataclasses.dataclass(frozen=True)
class _Expand(Curvature):
    def __call__(self, model: MarketModel, market: Any, theta: Theta, *at: Array) -> SecondOrder:
        assert isinstance(model, DirectModel)
        (gradient, hessian, scores), (_, (weight,)) = model.expansion(theta, market, self.work), at
        moves = jax.jacfwd(model.some_utilities)(theta, market)
        exposure = (moves**2).mean((0, 1))
        return SecondOrder(weight * gradient, weight * hessian, moves.mean(0), exposure, scores)


class DirectEngine(Engine):
    """Its `influence` is the gradient of each term."""

    def _curvature(self, runner: Runner, influence: bool = False) -> Curvature:
        return _Expand(runner.block.work)

    def solve(
        self,
        theta: np.ndarray,
        warm: list[np.ndarray] | None,
        steps: Any = None,
        thorough: bool = False,
    ) -> Evaluation:
        p = [np.zeros((len(block.ids), block.goods)) for block in self.blocks]
        for runner, groups, own in zip(self.runners, self.groups, p):
            if runner.is_idle:  # the programs then compile side by side
                runner.prepare(Measure(), theta[groups], own)
                if self.plan.first_derivatives is not None:
                    runner.prepare(self._curvature(runner), theta[groups], own, own[:, :1])
        found = [
            runner(Measure(), theta[g], own) for runner, g, own in zip(self.runners, self.groups, p)
        ]
        outputs, misfit = map(list, zip(*found))
        losses = [own.statistics for own in outputs]
        status = [np.where(np.isfinite(own[:, 0]), CONVERGED, INVALID_INPUT) for own in losses]
        with np.errstate(invalid="ignore"):
            totals = self.pooled(losses)
        solved = np.isfinite(totals[:, 0])
        return Evaluation(theta, p, status, outputs, misfit, totals, solved, np.zeros(len(theta)))

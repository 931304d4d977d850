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
from eqsolve.core.status import CONVERGED, INVALID_INPUT
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.derivatives import Curvature, SecondOrder
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Kernel, Measure
from eqsolve.estimation.engine.markets import MarketModel, Theta
from eqsolve.estimation.engine.runner import Runner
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


class _WithGradient(Kernel):
    runs_once: ClassVar[bool] = True

    def __call__(self, model: DirectModel, market: Any, theta: Theta) -> Array:
        return jnp.append(*model.with_gradient(theta, market))


class DirectEngine(Engine):
    """Its `influence` is the gradient of each term."""

    def _curvature(self, runner: Runner, influence: bool = False) -> Curvature:
        return _Expand(runner.block.work)

    def with_gradient(
        self, theta: np.ndarray, warm: list[np.ndarray], criterion: Criterion
    ) -> tuple[np.ndarray, np.ndarray]:
        thetas = [place.spread(theta) for place in self.places]
        for runner, own in zip(self.runners, thetas):  # the programs then compile side by side
            runner.prepare(_WithGradient(), own)
        sums = self.pooled(
            [run.kept(_WithGradient(), own) for run, own in zip(self.runners, thetas)]
        )
        return sums[:, :1], criterion.slope(sums[:, :1]) * sums[:, 1:]

    def _solved(self, runner: Runner, solver: Solver, theta: Any, warm: Any) -> Any:
        xp = np if runner.shards is None else jnp
        p = xp.zeros_like(warm[0])
        if runner.is_idle:  # the programs then compile side by side
            runner.prepare(Measure(), theta, p)
            if self.plan.first_derivatives is not None:
                runner.prepare(self._curvature(runner), theta, p, p[:, :1])
        outputs, misfit = runner.kept(Measure(), theta, p)
        status = xp.where(xp.isfinite(outputs.statistics[:, 0]), CONVERGED, INVALID_INPUT)
        return p, status, p[:, 0], outputs, misfit

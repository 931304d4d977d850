"""The two kinds of function that the engine maps over markets, and the kernels for errors."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.core.jacobians import Vector
from eqsolve.estimation.engine.markets import MarketModel, Theta
from eqsolve.runtime.batching import jacobian_columns

Sums = dict[str, Any]  # one market's terms of the totals over its group


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A hashable function `(model, market, *arrays)` of one market, whose results are kept."""

    # Whether a fit runs it only once, so that in small work it repays no optimising.
    runs_once: ClassVar[bool] = False


@dataclasses.dataclass(frozen=True)
class Phase(abc.ABC):
    """A hashable function of one market, which can be chained with others on the device."""

    runs_once: ClassVar[bool] = False  # as for a `Kernel`, or so short that it takes no time
    # If not, it gets no model or market, and one program serves all models of the same shape.
    reads_data: ClassVar[bool] = True
    is_a_solver: ClassVar[bool] = False  # whether its time goes to a loop over one market's numbers

    @abc.abstractmethod
    def __call__(self, model: Any, market: Any, given: Any, carried: Any, /) -> tuple[Any, Sums]:
        """The market's results, which are `carried` to the next phase; and its terms of any sums.

        `given` holds the values of the market's group, such as θ.
        """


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


class WithGradients(WithJacobian):
    """The slopes in the parameters of S weighted sums of a kernel's first results, as S × K.

    After the parameters come the weights: for each of those results, an array of its shape with a
    last axis of S. The Jacobian itself is never held. An entry with no weight may be NaN.
    """

    def __call__(self, model: MarketModel, market: Any, params: Array, *rest: Any) -> Any:
        weights = rest[0]
        _, linear = jax.linearize(
            lambda moved: self.kernel(model, market, moved, *rest[1:])[: len(weights)], params
        )

        def summed(slopes: Array, own: Array) -> Array:
            is_finite = jnp.isfinite(slopes)
            total = jnp.tensordot(jnp.where(is_finite, slopes, 0), own, slopes.ndim)
            is_spoilt = jnp.tensordot(1.0 * ~is_finite, jnp.abs(own), slopes.ndim) > 0
            return jnp.where(is_spoilt, jnp.nan, total)

        return jacobian_columns(
            lambda move: sum(map(summed, linear(move), weights)), len(params), self.work
        )

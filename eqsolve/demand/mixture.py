"""The equations of a mixture of logits, in terms of its consumers' probabilities."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import (
    STEP_ACCURACY,
    Border,
    Bordered,
    CheckedInverse,
    Dense,
    Inverse,
    Jacobian,
    Vector,
    dense_limit,
)
from eqsolve.core.problem import largest
from eqsolve.core.solvers.sweeps import head_start
from eqsolve.core.system import Equations, Sweep
from eqsolve.demand.maps.base import Available, Consumers, DemandMap, Goods
from eqsolve.runtime.arrays import safe_log, vanishing
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.control import when
from eqsolve.runtime.special.exponential import SHORTEST, bulk_exp, bulk_log
from eqsolve.runtime.tracing import Module

_MOST_PRODUCTS = 40  # for one step; by then a factorization would have been cheaper


def log_ratio(shares: Goods, target: Goods, available: Available) -> Goods:
    return safe_log(jnp.where(available, shares / target, 1))


class Mixture(Module):
    """The consumers' probabilities and weights.

    The first stay in the order in which they were computed. XLA would copy a transpose into a loop.
    """

    cells: Float[Array, "I J"] | Float[Array, "J I"]
    weights: Consumers
    is_transposed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, demand: DemandMap, delta: Goods, available: Available) -> "Mixture | None":
        if (found := demand.logit_choices(delta, available)) is None:
            return None
        is_transposed = demand.runs_along_consumers
        return cls(found[0].T if is_transposed else found[0], found[1], is_transposed)

    def over_goods(self, values: Goods) -> Consumers:
        return values @ self.cells if self.is_transposed else self.cells @ values

    def over_consumers(self, values: Consumers) -> Goods:
        return self.cells @ values if self.is_transposed else values @ self.cells

    def squares(self, weights: Consumers) -> Float[Array, "J J"]:
        if self.is_transposed:
            return (self.cells * weights) @ self.cells.T
        return (weights[:, None] * self.cells).T @ self.cells

    def linearized(self, target: Goods, available: Available) -> tuple[Vector, Jacobian]:
        shares = self.over_consumers(self.weights)
        residual = log_ratio(shares, target, available)
        scale = target * jnp.exp(residual)  # the shares, but never zero
        odds = jnp.ones_like(scale)
        return residual, _LogitJacobian(self, odds, self.weights, shares / scale, scale)


class _Descent(NamedTuple):
    x: Vector
    left: Vector  # of the right-hand side
    direction: Vector
    size: Array
    products: Array


class _Symmetric(Jacobian):
    """`diag(own) − diag(1 / scale) @ cross`. Products from the left take a fifth of the time."""

    cross: Float[Array, "J J"]
    own: Goods
    scale: Goods

    @property
    def order(self) -> int:
        return len(self.own)

    def apply(self, v: Vector) -> Vector:
        return self.own * v - v @ self.cross / self.scale

    def factor(self, border: Border) -> Inverse:
        return Dense(jnp.diag(self.own) - self.cross / self.scale[:, None]).factor(border)


class _LogitJacobian(Jacobian):
    """`diag(own) − diag(1 / scale) @ C.T @ diag(weights) @ C`, for C the probabilities × odds.

    It is kept as its factors, so that making it takes no pass over the cells.
    """

    mixture: Mixture
    odds: Goods
    weights: Consumers
    own: Goods
    scale: Goods

    @property
    def order(self) -> int:
        return len(self.own)

    def apply(self, v: Vector) -> Vector:
        return self.own * v - self._cross(v) / self.scale

    def _cross(self, v: Vector) -> Vector:
        by_consumer = self.weights * self.mixture.over_goods(self.odds * v)
        return self.odds * self.mixture.over_consumers(by_consumer)

    def _dense(self) -> _Symmetric:
        cross = self.mixture.squares(self.weights)
        return _Symmetric(cross * self.odds * self.odds[:, None], self.own, self.scale)

    def factor(self, border: Border) -> Inverse:
        return self._dense().factor(border)

    def checked_inverse(self, border: Border) -> CheckedInverse:
        if self.order > dense_limit():
            return super().checked_inverse(border)
        return self._dense().checked_inverse(border)

    def step(self, border: Border, rhs: Bordered, sure: bool = True) -> Vector:
        if not runs_natively():
            return super().step(border, rhs)
        most = _MOST_PRODUCTS + (0 if sure else 4 * min(self.mixture.cells.shape))
        found, solved = natively(lambda: self._by_conjugate_gradients(border, rhs, most))
        return when(~solved, lambda _: Jacobian.step(self, border, rhs), found) if sure else found

    def _by_conjugate_gradients(
        self, border: Border, rhs: Bordered, most: int
    ) -> tuple[Vector, Array]:
        """Scaled by the shares, the matrix is symmetric, and a common move changes nothing.

        The damping is made to spare that move too, which is then left to meet the normalization.
        """
        active = border.column
        mass, ease = active * self.scale, 1 / self.scale
        held = mass * border.shift
        diagonal, spread = self.scale * self.own + held, held / held.sum()

        def improve(at: _Descent) -> _Descent:
            image = diagonal * at.direction - self._cross(at.direction)
            image -= spread * jnp.sum(held * at.direction)
            length = at.size / jnp.sum(at.direction * image)
            left = at.left - length * image * ease
            size = jnp.sum(mass * left * left)
            direction = left + size / at.size * at.direction
            return _Descent(at.x + length * at.direction, left, direction, size, at.products + 1)

        left = active * (rhs[:-1] - jnp.sum(mass * rhs[:-1]) / mass.sum())
        goal = STEP_ACCURACY**2 * jnp.sum(left * left)
        end = jax.lax.while_loop(
            lambda at: (jnp.sum(at.left * at.left) > goal) & (at.products < most),
            improve,
            _Descent(0 * left, left, left, jnp.sum(mass * left * left), jnp.array(0)),
        )
        level = (rhs[-1] - jnp.sum(border.row * end.x)) / jnp.sum(border.row * active)
        return end.x + active * level, jnp.sum(end.left * end.left) <= goal


class LogitKernel(Equations):
    """A mixture of logits near an anchor: its probabilities there, rescaled by good."""

    mixture: Mixture
    anchor: Goods
    target: Goods
    available: Available

    def _shares(self, odds: Goods) -> tuple[Goods, Consumers]:
        """And the factor that makes each consumer's probabilities sum to one again."""
        factors = 1 / self.mixture.over_goods(odds)
        return odds * self.mixture.over_consumers(self.mixture.weights * factors), factors

    def residual(self, p: Vector) -> Vector:
        return self.linearize(p)[0]

    @property
    def has_costly_residuals(self) -> bool:
        return True

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        odds = bulk_exp(p - self.anchor, SHORTEST)
        shares, factors = self._shares(odds)
        ratio = jnp.where(self.available, shares / self.target, 1)
        scale = self.target * jnp.where(ratio < vanishing(), vanishing(), ratio)
        weights = self.mixture.weights * factors**2
        jacobian = _LogitJacobian(self.mixture, odds, weights, shares / scale, scale)
        return safe_log(ratio, bulk_log), jacobian

    def sweep(self) -> Sweep:
        # Berry's contraction with the outside good free to move too. That is Sinkhorn's
        # iteration, which a small outside share does not slow down.
        def ratio(odds: Goods) -> Goods:
            return jnp.where(self.available, self.target / self._shares(odds)[0], 1)

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            start = jnp.exp(p - self.anchor)
            odds = head_start(lambda odds: odds * ratio(odds), start, len(p), passes=5)
            last = ratio(odds)
            return self.anchor + jnp.log(odds * last), largest(last - 1)

        return Sweep(sweep)

"""The equations of a mixture of logits, in terms of its consumers' probabilities."""

from typing import NamedTuple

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
from eqsolve.demand.maps.base import Available, Choices, Consumers, Goods
from eqsolve.runtime.arrays import safe_log, vanishing
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.control import when
from eqsolve.runtime.special.exponential import bulk_exp, bulk_log

_MOST_PRODUCTS = 40  # for one step; by then a factorization would have been cheaper


def log_ratio(shares: Goods, target: Goods, available: Available) -> Goods:
    return safe_log(jnp.where(available, shares / target, 1))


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
    """`diag(own) − diag(1 / scale) @ C.T @ diag(weights) @ C`, where C is `choices * odds`.

    It is kept as its factors, so that making it takes no pass over the cells.
    """

    choices: Choices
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
        return (self.weights * (self.choices @ (self.odds * v))) @ self.choices * self.odds

    def _dense(self) -> _Symmetric:
        cross = (self.weights[:, None] * self.choices).T @ self.choices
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
        most = _MOST_PRODUCTS + (0 if sure else 4 * min(self.choices.shape))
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


def linearized(
    choices: Choices, weights: Consumers, target: Goods, available: Available
) -> tuple[Vector, Jacobian]:
    shares = weights @ choices
    residual = log_ratio(shares, target, available)
    scale = target * jnp.exp(residual)  # the shares, but never zero
    return residual, _LogitJacobian(choices, jnp.ones_like(scale), weights, shares / scale, scale)


class LogitKernel(Equations):
    """A mixture of logits near an anchor: its probabilities there, rescaled by good."""

    choices: Choices
    weights: Consumers
    anchor: Goods
    target: Goods
    available: Available

    def _shares(self, odds: Goods) -> Goods:
        return odds * ((self.weights / (self.choices @ odds)) @ self.choices)

    def residual(self, p: Vector) -> Vector:
        return self.linearize(p)[0]

    @property
    def has_costly_residuals(self) -> bool:
        return True

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        odds = bulk_exp(p - self.anchor, 32)
        ease = 1 / (self.choices @ odds)
        shares = odds * ((self.weights * ease) @ self.choices)
        ratio = jnp.where(self.available, shares / self.target, 1)
        scale = self.target * jnp.where(ratio < vanishing(), vanishing(), ratio)
        jacobian = _LogitJacobian(self.choices, odds, self.weights * ease**2, shares / scale, scale)
        return safe_log(ratio, bulk_log), jacobian

    def sweep(self) -> Sweep:
        # Berry's contraction with the outside good free to move too. That is Sinkhorn's
        # iteration, which a small outside share does not slow down.
        def ratio(odds: Goods) -> Goods:
            return jnp.where(self.available, self.target / self._shares(odds), 1)

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            start = jnp.exp(p - self.anchor)
            odds = head_start(lambda odds: odds * ratio(odds), start, len(p), passes=5)
            last = ratio(odds)
            return self.anchor + jnp.log(odds * last), largest(last - 1)

        return Sweep(sweep)

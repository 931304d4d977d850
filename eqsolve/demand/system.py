"""Demand inversion as a supply system, with p = delta and q = the shares."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.core.jacobians import Border, Dense, Inverse, Jacobian, Refined, Vector, dense_limit
from eqsolve.core.problem import largest
from eqsolve.core.solvers.sweeps import head_start
from eqsolve.core.status import INVALID_INPUT, NO_EQUILIBRIUM, UNSOLVED
from eqsolve.core.system import Equations, Sweep, System, Transport
from eqsolve.demand.maps.base import Available, Choices, Consumers, DemandMap, Goods, Slopes
from eqsolve.runtime.arrays import rounding_gap, safe_log
from eqsolve.runtime.batching import jacobian_columns

_MOST_TO_BRACKET = 30  # goods, each of which costs a pass over all the nodes at every trial


def _log_ratio(shares: Goods, target: Goods, available: Available) -> Goods:
    return safe_log(jnp.where(available, shares / target, 1))


class _LogitJacobian(Jacobian):
    """`diag(own) − diag(1 / scale) @ choices.T @ diag(weights) @ choices`, kept as its factors."""

    choices: Choices
    weights: Consumers
    own: Goods
    scale: Goods

    @property
    def order(self) -> int:
        return len(self.own)

    def apply(self, v: Vector) -> Vector:
        return self.own * v - (self.weights * (self.choices @ v)) @ self.choices / self.scale

    def factor(self, border: Border) -> Inverse:
        cross = (self.weights[:, None] * self.choices).T @ self.choices
        return Dense(jnp.diag(self.own) - cross / self.scale[:, None]).factor(border)


def _linearized(
    choices: Choices, weights: Consumers, target: Goods, available: Available
) -> tuple[Vector, Jacobian]:
    shares = weights @ choices
    residual = _log_ratio(shares, target, available)
    scale = target * jnp.exp(residual)  # the shares, but never zero
    return residual, _LogitJacobian(choices, weights, shares / scale, scale)


class _LogitKernel(Equations):
    """A mixture of logits near an anchor: its probabilities there, rescaled by good."""

    choices: Choices
    weights: Consumers
    anchor: Goods
    target: Goods
    available: Available

    def _shares(self, odds: Goods) -> Goods:
        return odds * ((self.weights / (self.choices @ odds)) @ self.choices)

    def residual(self, p: Vector) -> Vector:
        return _log_ratio(self._shares(jnp.exp(p - self.anchor)), self.target, self.available)

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        odds = jnp.exp(p - self.anchor)
        choices = self.choices * odds * (1 / (self.choices @ odds))[:, None]
        return _linearized(choices, self.weights, self.target, self.available)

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


class Inversion(System):
    demand: DemandMap
    observed: Goods
    available: Available

    @property
    def active(self) -> Bool[Array, "n"]:
        return self.available

    @property
    def size(self) -> int:
        return len(self.observed)

    @property
    def has_sweeps(self) -> bool:
        return type(self.demand).logit_choices is not DemandMap.logit_choices

    @property
    def invariant(self) -> bool:
        return self.demand.invariant

    @property
    def cells(self) -> int:
        return self.size * self.demand.nodes_per_good

    @property
    def cost(self) -> int:
        return 10 * self.size * self.cells

    @property
    def target(self) -> Goods:
        """The shares among the weighted consumers, rescaled past any rounding in their sum."""
        shares = jnp.where(self.available, self.observed, 0)
        shares = shares / shares.sum()
        if (mass := self.demand.mass()) is not None:
            shares = (shares - (jnp.arange(len(shares)) == 0) * (1 - mass)) / mass
        return jnp.where(self.available, shares, 1)

    def residual(self, p: Vector) -> Vector:
        return _log_ratio(self.demand.probabilities(p, self.available), self.target, self.available)

    @property
    def suits_bracketing(self) -> bool:
        return self.size <= _MOST_TO_BRACKET or self.is_smooth

    def transport(self) -> Transport | None:
        if not self.demand.can_vanish:
            return None
        return Transport(self.target, lambda p, more: self.demand.rises(p, more, self.available))

    def _in_logs(self, shares: Goods, slopes: Slopes) -> tuple[Vector, Dense]:
        residual = _log_ratio(shares, self.target, self.available)
        return residual, Dense(slopes / (self.target * jnp.exp(residual))[:, None])

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        if not (self.demand.gives_slopes(self.size) and self.demand.has_rough_slopes):
            return self.with_matrix(p)
        residual, product, rough = jax.linearize(self.with_matrix, p, has_aux=True)
        return residual, Refined(product, rough)

    def linearize_roughly(self, p: Vector) -> tuple[Vector, Jacobian]:
        if not self.demand.gives_slopes(self.size):
            return self.with_matrix(p)
        return self._in_logs(*self.demand.with_quick_slopes(p, self.available))

    def with_matrix(self, p: Vector) -> tuple[Vector, Jacobian]:
        """With a Jacobian that is smooth, and right but for the map's own integration error."""
        if (mixture := self.demand.logit_choices(p, self.available)) is not None:
            return _linearized(*mixture, self.target, self.available)
        if self.demand.gives_slopes(self.size):
            return self._in_logs(*self.demand.with_slopes(p, self.available))
        if self.size > dense_limit():
            return super().linearize(p)
        residual, product = jax.linearize(self.residual, p)
        return residual, Dense(jacobian_columns(product, self.size, self.cells))

    @property
    def has_costly_residuals(self) -> bool:
        return self.demand.gives_slopes(self.size)

    def near(self, p: Vector) -> Equations:
        if (mixture := self.demand.logit_choices(p, self.available)) is None:
            return self
        return _LogitKernel(*mixture, p, self.target, self.available)

    def sweep(self) -> Sweep | None:
        if (inverse := self.demand.inverse(self.target, self.available)) is None:
            return None

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            solution = inverse(p)
            # It meets the shares, so only the normalization can be off.
            return solution, jnp.abs(level @ (solution - p))

        return Sweep(sweep)

    def start(self) -> Vector:
        start = self.demand.start(jnp.log(self.target), self.available)
        return jnp.where(jnp.isfinite(start), start, 0)

    @property
    def is_smooth(self) -> bool:
        return self.demand.is_smooth

    def sharpness(self) -> Array | None:
        if (mu := self.demand.tastes()) is None:
            return None
        return jnp.max(jnp.where(self.available & jnp.isfinite(mu), jnp.abs(mu), 0))

    def softened(self, factor: Array) -> "Inversion":
        return eqx.tree_at(lambda own: own.demand.tastes(), self, replace_fn=lambda mu: factor * mu)

    def screen(self) -> Int[Array, ""]:
        valid = jnp.all(jnp.where(self.available, self.observed > 0, ~(self.observed > 0)))
        total = jnp.sum(self.observed, where=self.available)
        valid &= (jnp.abs(total - 1) <= rounding_gap()) & self.demand.in_range(self.available)
        if (mass := self.demand.mass()) is not None:
            valid &= self.available[0] | (mass == 1)
        status = jnp.where(jnp.all(self.target > 0), UNSOLVED, NO_EQUILIBRIUM)
        return jnp.where(valid, status, INVALID_INPUT)

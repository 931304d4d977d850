"""Demand inversion as a supply system, with p = delta and q = the shares.

The residuals are log(share(delta) / target). Their Jacobian is the map's slopes, with each row
divided by its share. The slopes come from the first of these that applies: the formula for a
mixture of logits, the map's own `with_slopes`, and automatic differentiation.

If consumers make mistakes, the floor that those put under the shares is first taken off the target.
The system is then that of the deliberate choices (see `maps/mistakes/mixture.py`).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from eqsolve.core.jacobians import DENSE_AT_MOST, Jacobian, Vector
from eqsolve.core.linear.dense import Dense
from eqsolve.core.linear.refined import Refined
from eqsolve.core.status import INVALID_INPUT, NO_EQUILIBRIUM, UNSOLVED
from eqsolve.core.system import Equations, Sweep, SweepKind, System, Transport
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.demand.maps.mistakes.mixture import WithMistakes
from eqsolve.demand.maps.slopes import AnySlopes, gives_slopes, has_rough_slopes
from eqsolve.demand.mixture import LogitKernel, Mixture, log_ratio
from eqsolve.runtime.arrays import rounding_gap
from eqsolve.runtime.batching import jacobian_columns

_MOST_TO_BISECT = 30  # goods, each of which costs a pass over all the nodes at every trial


class Inversion(System):
    demand: DemandMap
    observed: Goods
    available: Available

    @property
    def deliberate(self) -> DemandMap:
        """The map whose shares must meet the `target`."""
        return self.demand.deliberate() if isinstance(self.demand, WithMistakes) else self.demand

    @property
    def active(self) -> Bool[Array, "n"]:
        return self.available

    @property
    def size(self) -> int:
        return len(self.observed)

    @property
    def sweep_kind(self) -> SweepKind | None:
        if optional.direct_inverse(self.deliberate) is not None:
            return "direct"
        return "iterative" if hasattr(self.deliberate, "logit_choices") else None

    @property
    def invariant(self) -> bool:
        return self.demand.invariant

    @property
    def cells(self) -> int:
        return self.size * self.demand.nodes_per_good

    @property
    def own_residual_cost(self) -> int:
        return 10 * self.size * self.cells

    @property
    def target(self) -> Goods:
        """The shares that the map's consumers must choose, which sum to one.

        If the consumers' weights sum to less than one, the rest of the market takes good 0, and is
        first removed from its share. What is chosen by mistake is removed next. An unavailable good
        has a target of 1, so that its log is zero.
        """
        shares = jnp.where(self.available, self.observed, 0)
        shares = shares / shares.sum()
        if (mass := self.demand.mass()) is not None:
            shares = (shares - (jnp.arange(len(shares)) == 0) * (1 - mass)) / mass
        if isinstance(self.demand, WithMistakes):
            shares = (shares - self.demand.floor(self.available)) / (1 - self.demand.mean_chance)
        return jnp.where(self.available, shares, 1)

    @property
    def observed_deliberate(self) -> Goods:
        """The observed shares, less what is chosen by mistake."""
        if not isinstance(self.demand, WithMistakes):
            return self.observed
        floor, mass = self.demand.floor(self.available), self.demand.mass()
        return self.observed - (floor if mass is None else mass * floor)

    def residual(self, p: Vector) -> Vector:
        return log_ratio(
            self.deliberate.probabilities(p, self.available), self.target, self.available
        )

    @property
    def suits_bisection(self) -> bool:
        return self.size <= _MOST_TO_BISECT or self.is_smooth

    def transport(self) -> Transport | None:
        if not isinstance(demand := self.deliberate, optional.CanVanish):
            return None
        return Transport(self.target, lambda p, more: demand.rises_to_win(p, more, self.available))

    def _in_logs(self, shares: Goods, slopes: AnySlopes) -> tuple[Vector, Jacobian]:
        """The residuals and their Jacobian, given the shares and theirs."""
        residual = log_ratio(shares, self.target, self.available)
        scale = self.target * jnp.exp(residual)  # the shares, but never zero
        if isinstance(slopes, jax.Array):
            return residual, Dense(slopes / scale[:, None])
        return residual, slopes.over(scale)

    def without_fallback(self) -> "Inversion | None":
        demand = optional.first_try(self.demand, self.target)
        return None if demand is None else Inversion(demand, self.observed, self.available)

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        if not (gives_slopes(self.deliberate, self.size) and has_rough_slopes(self.deliberate)):
            return self.with_matrix(p)
        residual, product, rough = jax.linearize(self.with_matrix, p, has_aux=True)
        return residual, Refined(product, rough)

    def residual_for_step(self, residual: Vector) -> Vector:
        """A correction for shares with normal tails, whose logs are far from linear in delta.

        Let d = 1/2 − log(share), which is `depth` now and `wanted` at the target. The cube root of
        d is nearly linear in delta. Newton's step for it is the step for the log that removes
        `3·residual / (1 + ratio + ratio²)`, where ratio is the cube root of `wanted / depth`.
        """
        if not self.deliberate.has_normal_tails:
            return residual
        wanted = 0.5 - jnp.log(self.target)
        depth = jnp.maximum(wanted - residual, 0.5)
        ratio = jnp.cbrt(wanted / depth)
        return 3 * residual / (1 + ratio + ratio * ratio)

    def at_solution(self, p: Vector) -> tuple[Vector, Jacobian | None]:
        if not gives_slopes(self.deliberate, self.size) or has_rough_slopes(self.deliberate):
            return super().at_solution(p)
        residual, jacobian = self._in_logs(
            *self.deliberate.with_slopes_at_solution(p, self.available)
        )
        return residual, jax.lax.stop_gradient(jacobian)

    def linearize_roughly(self, p: Vector) -> tuple[Vector, Jacobian]:
        if not gives_slopes(self.deliberate, self.size):
            return self.with_matrix(p)
        return self._in_logs(*self.deliberate.with_slopes_for_step(p, self.available))

    def with_matrix(self, p: Vector) -> tuple[Vector, Jacobian]:
        """The residuals, and a Jacobian that is smooth in `p` and is solved without refinement.

        If the map's slopes are an integral of their own, this Jacobian has their integration error.
        """
        if (mixture := Mixture.of(self.deliberate, p, self.available)) is not None:
            return mixture.linearized(self.target, self.available)
        if gives_slopes(self.deliberate, self.size):
            return self._in_logs(*self.deliberate.with_slopes(p, self.available))
        if self.size > DENSE_AT_MOST:
            return super().linearize(p)
        residual, product = jax.linearize(self.residual, p)
        return residual, Dense(jacobian_columns(product, self.size, self.cells))

    @property
    def has_costly_residuals(self) -> bool:
        return gives_slopes(self.deliberate, self.size)

    def near(self, p: Vector) -> Equations:
        if (mixture := Mixture.of(self.deliberate, p, self.available)) is None:
            return self
        return LogitKernel(mixture, p, self.target, self.available)

    def sweep(self) -> Sweep | None:
        if (inverse := optional.direct_inverse(self.deliberate)) is None:
            return None

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            solution = inverse(self.target, p, self.available)
            # It meets the shares, so only the normalization can be off.
            return solution, jnp.abs(level @ (solution - p))

        return Sweep(sweep)

    def start(self) -> Vector:
        start = self.deliberate.start(jnp.log(self.target), self.available)
        return jnp.where(jnp.isfinite(start), start, 0)

    @property
    def is_smooth(self) -> bool:
        return self.demand.is_smooth

    def sharpness(self) -> Array | None:
        if (mu := optional.scalable_mu(self.demand)) is None:
            return None
        return jnp.max(jnp.where(self.available & jnp.isfinite(mu), jnp.abs(mu), 0))

    def softened(self, factor: Array) -> "Inversion":
        return eqx.tree_at(
            lambda own: optional.scalable_mu(own.demand), self, replace_fn=lambda mu: factor * mu
        )

    def status_of_inputs(self) -> Int[Array, ""]:
        valid = jnp.all(jnp.where(self.available, self.observed > 0, ~(self.observed > 0)))
        total = jnp.sum(self.observed, where=self.available)
        valid &= (jnp.abs(total - 1) <= rounding_gap()) & self.demand.in_range(self.available)
        if isinstance(self.demand, WithMistakes):  # which accepts goods that cannot be inverted
            valid &= self.demand.inner.in_range(self.available)
        if (mass := self.demand.mass()) is not None:
            valid &= self.available[0] | (mass == 1)
        # A sample of people keeps its mistakes, whose chance can differ between the occasions.
        floor = optional.floor(self.deliberate, self.available)
        is_reachable = jnp.all(self.target > (0 if floor is None else floor))
        status = jnp.where(is_reachable, UNSOLVED, NO_EQUILIBRIUM)
        return jnp.where(valid, status, INVALID_INPUT)

"""The equations of a mixture of logits, in terms of its consumers' choice probabilities.

Consumer i has the weight w[i], and picks good j with the probability P[i, j]. The shares are
`s = w @ P`, and their Jacobian in delta is `diag(s) − Pᵀ diag(w) P`.

If delta moves by log(z), the new probabilities are `P[i, j]·z[j] / (P @ z)[i]`. So a solver takes
the exponentials of the consumers × goods table once, and afterwards only multiplies by it.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Jacobian, Vector
from eqsolve.core.linear.low_rank import SymmetricLowRank
from eqsolve.core.problem import largest
from eqsolve.core.solvers.sweeps import extrapolated_passes
from eqsolve.core.system import Equations, Sweep
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, Consumers, DemandMap, Goods
from eqsolve.runtime.arrays import safe_log, vanishing
from eqsolve.runtime.special.exponential import SHORTEST, bulk_exp, bulk_log
from eqsolve.runtime.tracing import Module


def log_ratio(shares: Goods, target: Goods, available: Available) -> Goods:
    """The residuals of an inversion: log(share / target), and zero for an unavailable good."""
    return safe_log(jnp.where(available, shares / target, 1))


class Mixture(Module):
    """The probabilities P and the weights w.

    P is stored as the map computed it, which may be goods × consumers. A transpose would be
    copied at every turn of a solver's loop.
    """

    cells: Float[Array, "I J"] | Float[Array, "J I"]
    weights: Consumers
    is_transposed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, demand: DemandMap, delta: Goods, available: Available) -> "Mixture | None":
        """The mixture at `delta`, or None if the map is not a mixture of logits."""
        if (found := optional.logit_choices(demand, delta, available)) is None:
            return None
        is_transposed = optional.has_goods_in_rows(demand)
        return cls(found[0].T if is_transposed else found[0], found[1], is_transposed)

    def over_goods(self, values: Goods) -> Consumers:
        """`P @ values`."""
        return values @ self.cells if self.is_transposed else self.cells @ values

    def over_consumers(self, values: Consumers) -> Goods:
        """`values @ P`."""
        return self.cells @ values if self.is_transposed else values @ self.cells

    def squares(self, weights: Consumers) -> Float[Array, "J J"]:
        """`Pᵀ diag(weights) P`."""
        if self.is_transposed:
            return (self.cells * weights) @ self.cells.T
        return (weights[:, None] * self.cells).T @ self.cells

    def linearized(self, target: Goods, available: Available) -> tuple[Vector, Jacobian]:
        """The residuals, and their Jacobian in delta."""
        shares = self.over_consumers(self.weights)
        residual = log_ratio(shares, target, available)
        scale = target * jnp.exp(residual)  # the shares, but never zero
        factors = _Substitution(self, jnp.ones_like(scale), self.weights, shares)
        return residual, SymmetricLowRank(factors, scale)


class _Substitution(Module):
    """The `Factors` of `W = diag(odds) Pᵀ diag(weights) P diag(odds)`, whose sums are `shares`."""

    mixture: Mixture
    odds: Goods
    weights: Consumers
    shares: Goods

    @property
    def rank(self) -> int:
        return min(self.mixture.cells.shape)

    def times(self, v: Vector) -> Vector:
        by_consumer = self.weights * self.mixture.over_goods(self.odds * v)
        return self.odds * self.mixture.over_consumers(by_consumer)

    def column_sums(self, ones: Vector) -> Vector:
        return self.shares

    def slopes(self) -> Float[Array, "J J"]:
        squares = self.mixture.squares(self.weights)
        return jnp.diag(self.shares) - squares * self.odds * self.odds[:, None]


class LogitKernel(Equations):
    """A mixture of logits near `delta = anchor`, in terms of the odds `z = exp(delta − anchor)`."""

    mixture: Mixture
    anchor: Goods
    target: Goods
    available: Available

    def _shares(self, odds: Goods) -> tuple[Goods, Consumers]:
        """The shares, and the factors that make each consumer's probabilities sum to one again."""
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
        substitution = _Substitution(self.mixture, odds, self.mixture.weights * factors**2, shares)
        return safe_log(ratio, bulk_log), SymmetricLowRank(substitution, scale)

    def sweep(self) -> Sweep:
        """The update `z ← z·target / shares(z)`, for every good.

        This is the contraction of Berry, Levinsohn and Pakes (1995), with the outside good free to
        move too. That makes it Sinkhorn's iteration, which a small outside share does not slow.
        """

        def ratio(odds: Goods) -> Goods:
            return jnp.where(self.available, self.target / self._shares(odds)[0], 1)

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            start = jnp.exp(p - self.anchor)
            odds = extrapolated_passes(lambda odds: odds * ratio(odds), start, len(p), passes=5)
            last = ratio(odds)
            return self.anchor + jnp.log(odds * last), largest(last - 1)

        return Sweep(sweep)

"""Jacobians that are a diagonal less a product of two tables, as integrals over nodes give them.

Let W[j, k] ≥ 0 be the rate at which good j loses quantity to good k as the price of k rises. The
quantities have a constant sum, so good k gains what all the others lose, and

    J = diag(1 / scale) @ (diag(column sums of W) − W).

W is a sum over N nodes or consumers, and is kept as its factors. A product with J then takes
about n·N operations, and forming J takes n²·N.
"""

from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import (
    DENSE_AT_MOST,
    STEP_ACCURACY,
    Border,
    Bordered,
    CheckedInverse,
    Inverse,
    Jacobian,
    Vector,
    transpose_of,
)
from eqsolve.core.linear.dense import Dense
from eqsolve.core.linear.krylov import conjugate_gradients, conjugate_residuals
from eqsolve.runtime.control import when
from eqsolve.runtime.special.columns import ones_like

# After this many products, forming and factorizing the matrix would have been cheaper.
_MOST_RESIDUAL_STEPS, _MOST_GRADIENT_STEPS = 24, 40


class Factors(Protocol):
    """The matrix W, by its factors."""

    @property
    def rank(self) -> int:
        """An upper bound on the rank of W."""

    def times(self, v: Vector) -> Vector:
        """The product W v."""

    def column_sums(self, ones: Vector) -> Vector:
        """The product `ones @ W`."""

    def slopes(self) -> Float[Array, "n n"]:
        """The matrix `diag(column sums of W) − W`."""


def from_links(links: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The slopes `diag(column sums of W) − W`, for `W = links`. W's diagonal cancels."""
    links = jnp.where(jnp.eye(len(links), dtype=bool), 0, links)
    return jnp.diag(links.sum(0)) - links


class Links(NamedTuple):
    """The factors of `W = losses @ responses.T`, with a column for each node."""

    losses: Float[Array, "n N"]
    responses: Float[Array, "n N"]

    @property
    def rank(self) -> int:
        return min(self.losses.shape)

    def times(self, v: Vector) -> Vector:
        return self.losses @ (v @ self.responses)

    def column_sums(self, ones: Vector) -> Vector:
        return self.responses @ (ones @ self.losses)

    def matrix(self) -> Float[Array, "n n"]:
        return self.losses @ self.responses.T

    def slopes(self) -> Float[Array, "n n"]:
        return from_links(self.matrix())

    def over(self, scale: Vector) -> "LowRank":
        """The Jacobian, with each row divided by its `scale`."""
        return LowRank(self, scale)


class LowRank(Jacobian):
    """J for any W. The `scale` is the quantities, and the system must have a normalization."""

    factors: Factors
    scale: Vector
    factors_at_most: ClassVar[float] = 32  # goods; their factorization costs only a few products

    @property
    def order(self) -> int:
        return len(self.scale)

    def _column_sums(self) -> Vector:
        return self.factors.column_sums(ones_like(self.scale))

    def apply(self, v: Vector) -> Vector:
        return (self._column_sums() * v - self.factors.times(v)) / self.scale

    def _dense(self) -> Dense:
        return Dense(self.factors.slopes() / self.scale[:, None])

    def factor(self, border: Border) -> Inverse:
        return self._dense().factor(border)

    def checked_inverse(self, border: Border) -> CheckedInverse:
        # Once the matrix is formed, it checks a solution more cheaply than the factors do.
        if self.order <= self.factors_at_most:
            return self._dense().checked_inverse(border)
        return super().checked_inverse(border)

    def iterate(
        self, border: Border, rhs: Bordered, transposed: bool, accuracy: float
    ) -> tuple[Bordered, Array]:
        """Conjugate residuals, preconditioned by the inverse that a plain logit would have.

        A logit's W has rank one, and a common change in prices alters only the normalization. So
        the slack is the mean of `rhs` weighted by the quantities, each price follows from the
        diagonal, and a common change then meets the last equation.
        """
        active, diagonal = border.column, self._column_sums() / self.scale + border.shift
        weights = active * self.scale / (active @ self.scale)
        common = active / (border.row @ active)  # the change that raises ψ by one

        def multiply(v: Bordered) -> Bordered:
            x, slack = v[:-1], v[-1]
            top = diagonal * x - self.factors.times(x) / self.scale + active * slack
            return jnp.append(top, border.row @ x)

        def as_a_logit(rhs: Bordered) -> Bordered:
            slack = weights @ rhs[:-1]
            x = (rhs[:-1] - active * slack) / diagonal
            return jnp.append(x + common * (rhs[-1] - border.row @ x), slack)

        forward, back = (transpose_of(own) if transposed else own for own in (multiply, as_a_logit))
        return conjugate_residuals(forward, back, rhs, accuracy, _MOST_RESIDUAL_STEPS)


class SymmetricLowRank(LowRank):
    """J for a symmetric W, as in a mixture of logits. Newton's steps use conjugate gradients."""

    # A fit's derivatives solve for many right-hand sides, which share one factorization.
    factors_at_most: ClassVar[float] = DENSE_AT_MOST
    # Unlike conjugate residuals, GMRES can restart, as a market too large to factorize may need.
    iterate = Jacobian.iterate

    def step(self, border: Border, rhs: Bordered, must_solve: bool = True) -> Vector:
        """Solve the damped system in three parts.

        Multiplied by `scale`, J is symmetric and sends a common change in prices to zero. The
        damping `d = scale·shift` enters as `diag(d) − d dᵀ / Σd`, which has both properties too.
        So the slack is the mean of `rhs` weighted by `scale`, conjugate gradients solve for the
        rest, and a common change in prices then meets the normalization.
        """
        active = border.column
        weights = active * self.scale
        damping = weights * border.shift
        diagonal, fractions = self._column_sums() + damping, damping / damping.sum()

        def multiply(v: Vector) -> Vector:
            return diagonal * v - self.factors.times(v) - fractions * jnp.sum(damping * v)

        centred = active * (rhs[:-1] - jnp.sum(weights * rhs[:-1]) / weights.sum())
        most = _MOST_GRADIENT_STEPS + (0 if must_solve else 4 * self.factors.rank)
        x, solved = conjugate_gradients(multiply, centred, self.scale, STEP_ACCURACY, most)
        x += active * ((rhs[-1] - jnp.sum(border.row * x)) / jnp.sum(border.row * active))
        return when(~solved, lambda _: Jacobian.step(self, border, rhs), x) if must_solve else x

"""A Jacobian that is a diagonal less a product of two tables, as integrals over nodes give it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import (
    Border,
    Bordered,
    CheckedInverse,
    Dense,
    Inverse,
    Jacobian,
    Linear,
    Vector,
    dense_limit,
    is_negligible,
    transpose_of,
)
from eqsolve.runtime.arrays import limits, with_item
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.control import when
from eqsolve.runtime.special.columns import ones_like

_FEW = 32  # goods, for which a factorization is as quick as a few products
_MOST_PRODUCTS = 24  # by then the matrix would have been cheaper


class Links(NamedTuple):
    """As good k's price rises, good j loses to it at the rate `(losses @ pulls.T)[j, k]`."""

    losses: Float[Array, "n N"]
    pulls: Float[Array, "n N"]

    def matrix(self) -> Float[Array, "n n"]:
        return self.losses @ self.pulls.T

    def over(self, scale: Vector) -> "LowRank":
        return LowRank(self, scale)


def from_links(links: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Slopes, given what each good (in rows) loses to each other. The diagonal is not read."""
    links = jnp.where(jnp.eye(len(links), dtype=bool), 0, links)
    return jnp.diag(links.sum(0)) - links


class _Search(NamedTuple):
    x: Bordered
    left: Bordered  # of the right-hand side
    directions: Float[Array, "most n+1"]
    images: Float[Array, "most n+1"]  # of the directions; they are orthonormal
    products: Array


class LowRank(Jacobian):
    """The slopes that these links make, with each row divided by its `scale`."""

    links: Links
    scale: Vector

    @property
    def order(self) -> int:
        return len(self.scale)

    def _own(self) -> Vector:
        losses, pulls = self.links
        return pulls @ (ones_like(self.scale) @ losses) / self.scale

    def _cross(self, v: Vector) -> Vector:
        return self.links.losses @ (v @ self.links.pulls) / self.scale

    def apply(self, v: Vector) -> Vector:
        return self._own() * v - self._cross(v)

    def _dense(self) -> Dense:
        return Dense(from_links(self.links.matrix()) / self.scale[:, None])

    def factor(self, border: Border) -> Inverse:
        return self._dense().factor(border)

    @property
    def _prefers_products(self) -> bool:
        return self.order > (_FEW if runs_natively() else dense_limit())

    def inverse(self, border: Border, accuracy: float) -> Inverse:
        if not self._prefers_products:
            return self.factor(border)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            found, solved = self._by_products(border, rhs, transposed, accuracy)
            return when(~solved, lambda _: self.factor(border)(rhs, transposed), found)

        return solve

    def checked_inverse(self, border: Border) -> CheckedInverse:
        if not self._prefers_products:
            return self._dense().checked_inverse(border)

        def solve(rhs: Bordered, transposed: bool) -> tuple[Bordered, Array]:
            def directly(_: Any) -> tuple[Bordered, Array]:
                dense = self._dense()
                found = dense.factor(border)(rhs, transposed)
                return found, is_negligible(rhs - dense.multiplier(border, transposed)(found), rhs)

            found = self._by_products(border, rhs, transposed, limits().eps ** 0.75)
            return when(~found[1], directly, found)

        return solve

    def _by_products(
        self, border: Border, rhs: Bordered, transposed: bool, accuracy: float
    ) -> tuple[Bordered, Array]:
        def solve() -> tuple[Bordered, Array]:
            multiply, guess = (
                transpose_of(own) if transposed else own for own in self._multiply_and_guess(border)
            )
            return _by_conjugate_residuals(multiply, guess, rhs, accuracy)

        return natively(solve)

    def _multiply_and_guess(self, border: Border) -> tuple[Linear, Linear]:
        active, diagonal = border.column, self._own() + border.shift
        mass = active * self.scale / (active @ self.scale)
        lift = active / (border.row @ active)

        def multiply(v: Bordered) -> Bordered:
            x, slack = v[:-1], v[-1]
            return jnp.append(diagonal * x - self._cross(x) + active * slack, border.row @ x)

        def guess(rhs: Bordered) -> Bordered:
            """Right for a logit, in which a common move changes nothing but the normalization."""
            slack = mass @ rhs[:-1]
            x = (rhs[:-1] - active * slack) / diagonal
            return jnp.append(x + lift * (rhs[-1] - border.row @ x), slack)

        return multiply, guess


def _by_conjugate_residuals(
    multiply: Linear, guess: Linear, rhs: Bordered, accuracy: float
) -> tuple[Bordered, Array]:
    """Eisenstat, Elman and Schultz's (1983) method, for any matrix; and whether it got there."""

    def improve(at: _Search) -> _Search:
        direction = guess(at.left)
        image = multiply(direction)
        overlaps = at.images @ image
        direction, image = direction - overlaps @ at.directions, image - overlaps @ at.images
        direction, image = (own / jnp.sqrt(image @ image) for own in (direction, image))
        length = image @ at.left
        return _Search(
            at.x + length * direction,
            at.left - length * image,
            with_item(at.directions, at.products, direction),
            with_item(at.images, at.products, image),
            at.products + 1,
        )

    size, none = (
        jnp.abs(rhs).max() + limits().tiny,
        jnp.zeros((_MOST_PRODUCTS, len(rhs)), rhs.dtype),
    )
    end = jax.lax.while_loop(
        lambda at: (at.left @ at.left > accuracy**2) & (at.products < _MOST_PRODUCTS),
        improve,
        _Search(jnp.zeros_like(rhs), rhs / size, none, none, jnp.array(0)),
    )
    return end.x * size, end.left @ end.left <= accuracy**2

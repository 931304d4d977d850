"""Jacobians with no structure: a stored matrix, or a function that multiplies by one."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Border, Inverse, Jacobian, Vector
from eqsolve.runtime.special.elimination import lu_solver


def bordered(matrix: Float[Array, "n n"] | int, border: Border) -> Float[Array, "n+1 n+1"]:
    """The bordered matrix, given J as a matrix or as zero."""
    top = jnp.column_stack([matrix + jnp.diag(border.shift), border.column])
    return jnp.vstack([top, jnp.append(border.row, border.corner)])


class Dense(Jacobian):
    """A stored matrix, whose bordered system has an LU factorization."""

    matrix: Float[Array, "n n"]

    @property
    def order(self) -> int:
        return len(self.matrix)

    def apply(self, v: Vector) -> Vector:
        return self.matrix @ v

    def diagonal(self) -> Vector:
        return jnp.diag(self.matrix)

    def factor(self, border: Border) -> Inverse:
        return lu_solver(bordered(self.matrix, border))


class MatrixFree(Jacobian):
    """A Jacobian known by its products alone, as `jax.linearize` gives them.

    Its matrix is formed, one product to a column, only if the iteration fails.
    """

    product: Callable[[Vector], Vector]
    size: int = eqx.field(static=True)

    @property
    def order(self) -> int:
        return self.size

    def apply(self, v: Vector) -> Vector:
        return self.product(v)

    def factor(self, border: Border) -> Inverse:
        def column(index: Array) -> Vector:
            return self.product(jax.nn.one_hot(index, self.size, dtype=border.row.dtype))

        return Dense(jax.lax.map(column, jnp.arange(self.size), batch_size=16).T).factor(border)

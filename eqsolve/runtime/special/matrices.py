"""Products and solves of small matrices, written as loops that `natively` can compile.

A function that is compiled natively cannot call BLAS or LAPACK. For larger matrices, and away from
a single CPU, these are JAX's own product and solve.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.runtime.arrays import item
from eqsolve.runtime.compilation.native import natively, runs_natively
from eqsolve.runtime.policy import is_one_cpu

# Beyond these, the libraries' routines repay the cost of calling them.
_MOST_MULTIPLIED, _MOST_ELIMINATED = 4095, 64


def product(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`left @ right`."""
    if right.size > _MOST_MULTIPLIED or not runs_natively():
        return left @ right
    return jax.lax.map(lambda row: row @ right, left)


def times_inverse(rows: Float[Array, "m n"], matrix: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """`rows @ inv(matrix)`, for a symmetric matrix that needs no pivoting, as a definite one."""
    if len(matrix) > _MOST_ELIMINATED or not is_one_cpu():
        return jnp.linalg.solve(matrix, rows.T).T
    return natively(_eliminated, rows, matrix)


def _eliminated(rows: Float[Array, "m n"], matrix: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """`rows @ inv(matrix)` by Gauss–Jordan elimination on the columns.

    The matrix A is stacked above the rows R. Column operations multiply both from the right, so
    those that turn A into the identity turn R into R A⁻¹.
    """
    size, stacked = len(matrix), jnp.vstack([matrix, rows])

    # Each round subtracts the product of a column and a row that the round before it chose. XLA can
    # then update the matrix in place with vector instructions, which is five times as fast.
    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stacked = carry[0] - carry[1][:, None] * carry[2]
        row = item(stacked, k)
        return stacked, item(stacked.T, k), (row - (jnp.arange(size) == k)) / item(row, k)

    start = stacked, jnp.zeros_like(stacked[:, 0]), jnp.zeros_like(stacked[0])
    return jax.lax.fori_loop(0, size + 1, eliminate, start)[0][size:]

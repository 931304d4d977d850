"""Gaussian elimination with partial pivoting, in the form that compiles best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import linalg
from jaxtyping import Array, Float

Values = Float[Array, "n"]
_SMALL = 128  # rows


def lu_solver(matrix: Float[Array, "n n"]) -> Callable[[Values, bool], Values]:
    """Factorize `matrix` once. The result, `solve(rhs, transposed)`, may be called many times."""
    size = len(matrix)
    if size > _SMALL or jax.default_backend() != "cpu":
        factors = linalg.lu_factor(matrix)
        return lambda rhs, transposed: linalg.lu_solve(factors, rhs, trans=int(transposed))

    # On a CPU, JAX turns LAPACK's pivots into a permutation by a loop that costs as much as a small
    # factorization. A column of row numbers, carried through the elimination, reveals it instead.
    rows = jnp.arange(size, dtype=matrix.dtype)
    lu, carried = jnp.split(jax.lax.linalg.lu(jnp.column_stack([matrix, rows]))[0], [size], 1)
    order = jnp.round(carried[:, 0] + carried[:, 0] @ jnp.triu(lu.T, 1)).astype(jnp.int32)

    def solve(rhs: Values, transposed: bool) -> Values:
        if not transposed:
            rhs = rhs.at[order].get(mode="clip", wrap_negative_indices=False)
        for lower in (not transposed, transposed):
            rhs = jax.lax.linalg.triangular_solve(
                lu,
                rhs[:, None],
                left_side=True,
                lower=lower,
                unit_diagonal=lower,
                transpose_a=transposed,
            )[:, 0]
        return jnp.where(order[:, None] == rows, rhs[:, None], 0).sum(0) if transposed else rhs

    return solve

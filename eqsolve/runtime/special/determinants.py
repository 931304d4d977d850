"""A log-determinant whose derivatives of every order share one inverse of the matrix.

The rules are d log|det A| = tr(A⁻¹ dA) and d(A⁻¹) = −A⁻¹ dA A⁻¹. JAX's own would factorize the
matrix again for each derivative.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.runtime.arrays import full_precision

Square = Float[Array, "n n"]


@jax.custom_jvp
def log_determinant(matrix: Square) -> Float[Array, ""]:
    """log|det A|, as the sum of the logs of the pivots in the LU factorization of A."""
    return jnp.log(jnp.abs(jnp.diag(jax.lax.linalg.lu(matrix)[0]))).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Array, Array]:
    return log_determinant(*primals), jnp.sum(_inverse(*primals).T * tangents[0])


@jax.custom_jvp
def _inverse(matrix: Square) -> Square:
    return jnp.linalg.inv(matrix)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = _inverse(*primals)
    with full_precision():
        return inverse, -inverse @ tangents[0] @ inverse

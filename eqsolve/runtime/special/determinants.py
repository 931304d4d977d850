"""A determinant with short derivatives. JAX's own factorizes the matrix again for each of them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.runtime.arrays import full_precision

Square = Float[Array, "n n"]


@jax.custom_jvp
def log_determinant(matrix: Square) -> Float[Array, ""]:
    """The log of its absolute value."""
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

"""Iterative solvers of A x = rhs, which need only products with A.

Each returns the solution, and whether it reached the relative accuracy that was asked for. Each
starts from zero, and has a limit on its products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.sparse import linalg
from jaxtyping import Array, Bool, Float

from eqsolve.runtime.arrays import limits, with_item
from eqsolve.runtime.control import small_while

Values = Float[Array, "n"]
Product = Callable[[Values], Values]
Solution = tuple[Values, Bool[Array, ""]]


class _Gradients(NamedTuple):
    x: Values
    residual: Values
    direction: Values
    size: Array  # Σ scale·residual²
    products: Array


def conjugate_gradients(
    multiply: Product, rhs: Values, scale: Values, accuracy: float, most: int
) -> Solution:
    """Solve `A x / scale = rhs`, for a symmetric, positive semidefinite A and a positive `scale`.

    This is the method of Hestenes and Stiefel (1952) for `A x = scale·rhs`, preconditioned by
    `diag(scale)`. If A is singular, `scale·rhs` must be in its range.
    """
    reciprocal, goal = 1 / scale, accuracy**2 * jnp.sum(rhs * rhs)

    def improve(at: _Gradients) -> _Gradients:
        image = multiply(at.direction)
        length = at.size / jnp.sum(at.direction * image)
        residual = at.residual - length * image * reciprocal
        size = jnp.sum(scale * residual * residual)
        direction = residual + size / at.size * at.direction
        return _Gradients(at.x + length * at.direction, residual, direction, size, at.products + 1)

    return small_while(
        lambda at: (jnp.sum(at.residual * at.residual) > goal) & (at.products < most),
        improve,
        _Gradients(0 * rhs, rhs, rhs, jnp.sum(scale * rhs * rhs), jnp.array(0)),
        lambda end: (end.x, jnp.sum(end.residual * end.residual) <= goal),
    )


class _Residuals(NamedTuple):
    x: Values
    residual: Values
    directions: Float[Array, "most n"]
    images: Float[Array, "most n"]  # A times each direction; these rows are orthonormal
    products: Array


def conjugate_residuals(
    multiply: Product, precondition: Product, rhs: Values, accuracy: float, most: int
) -> Solution:
    """Solve `A x = rhs` for any A, given a function that roughly inverts A.

    This is the generalized conjugate residual method of Eisenstat, Elman and Schultz (1983). Each
    new direction is the preconditioned residual, and x minimises |rhs − A x| over the span of the
    directions so far. It keeps them all, so it suits systems that need only a few.
    """

    def improve(at: _Residuals) -> _Residuals:
        direction = precondition(at.residual)
        image = multiply(direction)
        overlaps = at.images @ image
        direction, image = direction - overlaps @ at.directions, image - overlaps @ at.images
        direction, image = (own / jnp.sqrt(image @ image) for own in (direction, image))
        length = image @ at.residual
        return _Residuals(
            at.x + length * direction,
            at.residual - length * image,
            with_item(at.directions, at.products, direction),
            with_item(at.images, at.products, image),
            at.products + 1,
        )

    size, empty = jnp.abs(rhs).max() + limits().tiny, jnp.zeros((most, len(rhs)), rhs.dtype)
    return small_while(
        lambda at: (at.residual @ at.residual > accuracy**2) & (at.products < most),
        improve,
        _Residuals(jnp.zeros_like(rhs), rhs / size, empty, empty, jnp.array(0)),
        lambda end: (end.x * size, end.residual @ end.residual <= accuracy**2),
    )


def gmres(
    multiply: Product, rhs: Values, scales: tuple[Values, Values], accuracy: float, restarts: int
) -> Solution:
    """Solve `A x = rhs` for any A, by JAX's restarted GMRES (Saad and Schultz 1986).

    The rows of A are first multiplied by `scales[0]`, and its columns by `scales[1]`.
    """
    rows, columns = scales
    size = jnp.maximum(jnp.max(jnp.abs(rows * rhs)), limits().tiny)
    target = rows * rhs / size

    def scaled(v: Values) -> Values:
        return rows * multiply(columns * v)

    found, _ = linalg.gmres(
        scaled, target, tol=accuracy, restart=60, maxiter=restarts, solve_method="incremental"
    )
    miss = jnp.linalg.norm(scaled(found) - target)
    return columns * found * size, miss <= 10 * accuracy * jnp.linalg.norm(target)

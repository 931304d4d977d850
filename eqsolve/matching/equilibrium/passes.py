"""A frontier's sweep: a Newton step whose linear system is solved by a few passes over the cells.

Let A = ∂M/∂a and B = ∂M/∂b, cell by cell. For a frontier, A + B = M. Let T be each type's total
mass, singles included, and e = log(T / margin) its residual. Let D be the derivative of T in the
type's own effect. Newton's step lowers a by f and b by g, where

    D[x]·f[x] + Σ_y B[x, y]·g[y] = T[x]·e[x]    for each x,
    D[y]·g[y] + Σ_x A[x, y]·f[x] = T[y]·e[y]    for each y,

and the normalization must still hold. With λ for its gradient in p = (−a, b), that last equation is

    gap + Σ_x λ[x]·f[x] − Σ_y λ[y]·g[y] = 0.

Because A + B = M, lowering every effect by c lowers every log T by exactly c. So the mean residual
is removed first, by such a common step. What remains is solved by block Gauss–Seidel: each pass
solves the first line for f, and then the second for g. A pass costs two products with an X × Y
array, and nothing is factorized.

Plain passes would correct the normalization very slowly. With skewed margins, some type is often
near saturation, so that its D is tiny and its effect alone must move a long way. Each half of a
pass therefore includes that side's response to a common change t in the other side's effects, with
the t that makes the last equation hold. For the x side, the response is −t·Σ_y B[x, y] / D[x].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.jacobians import Vector, ridge
from eqsolve.core.problem import largest
from eqsolve.matching.equilibrium.margins import Margins
from eqsolve.matching.functions.base import Cells
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.special.columns import ones_like
from eqsolve.runtime.special.exponential import bulk_log

_PASSES = 5
_LONGEST_STEP = 8.0  # for any one effect, apart from the common step
_DAMPING = 0.03  # D is raised by this multiple of the absolute right-hand side


class Step(NamedTuple):
    decrease: Vector  # f and then g, with the common step
    size: Array  # the largest absolute entry of `decrease`
    remaining: Array  # an estimate of how much further passes would change g


def newton_by_passes(
    margins: Margins, slopes: tuple[Cells, Cells], singles: Vector, level: Vector
) -> Step:
    """One step, from a point that meets the normalization.

    Args:
        margins: The masses of the types.
        slopes: A and B.
        singles: The mass of singles of each type; zeros under full assignment.
        level: λ, scaled to sum to one. It is not read if there are singles.
    """
    (by_a, by_b), active = slopes, margins.active
    rows, columns = margins.split(ones_like(margins.safe))
    own = jnp.concatenate([by_a @ columns, rows @ by_b]) + singles  # D
    cross = jnp.concatenate([by_b @ columns, rows @ by_a])
    totals = own + cross
    residual = safe_log(jnp.where(active, totals / margins.safe, 1), bulk_log)
    common = residual @ margins.masses / margins.masses.sum()
    rhs = (residual - common) * totals
    reciprocal = jnp.where(active, 1 / (own + _DAMPING * jnp.abs(rhs) + ridge() * totals), 0)

    gap: Array | float = 0.0
    if margins.singles:
        # There is no normalization. Its place is taken by an equation that the others imply: the
        # two sides have equal masses in couples, Σ (n − single x) = Σ (m − single y).
        level = singles / singles.sum()
        gap = jnp.clip(margins.signs @ (singles - margins.masses) / singles.sum(), -1, 1)
    gap -= common * (margins.signs @ level)
    (x_rhs, y_rhs), (x_reciprocal, y_reciprocal) = margins.split(rhs), margins.split(reciprocal)
    x_level, y_level = margins.split(level)
    # Each side's response to the common change on the other side that closes a gap of one.
    x_response, y_response = margins.split(cross * reciprocal)
    x_response /= x_level @ x_response + y_level.sum()
    y_response /= y_level @ y_response + x_level.sum()

    def gap_after(f: Array, g: Array) -> Array:
        return jnp.sum(f * x_level) - jnp.sum(g * y_level) + gap

    def one_pass(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old_g = last[1]
        f = (x_rhs - by_b @ old_g) * x_reciprocal
        f -= x_response * gap_after(f, old_g)
        g = (y_rhs - f @ by_a) * y_reciprocal
        return f, g + y_response * gap_after(f, g), old_g

    f, g, old_g = jax.lax.fori_loop(0, _PASSES, one_pass, (0 * rows, 0 * columns, 0 * columns))
    decrease = jnp.clip(jnp.concatenate([f, g]), -_LONGEST_STEP, _LONGEST_STEP)
    decrease = jnp.where(active, common + decrease, 0)
    return Step(decrease, largest(decrease), largest(g - old_g) / 3)

"""Whether the equations Q(p) = q leave the level of the prices free, judged at a solution.

Without an outside option the solutions form a curve, and the Jacobian J is singular along it. With
one, J is regular. Both tests find the move x of the prices that is most nearly along such a curve.
They compare its effect J x with J (u ∘ x), the effect of the same moves with mixed signs u. The
ratio is about the outside option's share, and it does not depend on the units of the prices.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from eqsolve.core.jacobians import STEP_ACCURACY, Jacobian, Vector
from eqsolve.core.linear.dense import Dense
from eqsolve.core.problem import Problem, largest
from eqsolve.runtime.arrays import limits

_MARGIN = 30  # an outside option must weigh this many times the error of the equations
_PLAIN_SHARE = 1e-4  # an outside option this large cannot be rounding, or a solver's tolerance


def _mixed_signs(p: Vector) -> np.ndarray:
    return np.cos(2.4 * np.arange(len(p))).astype(p.dtype)


def _by_differences(problem: Problem, p: Vector) -> Jacobian:
    """J from values alone, for a Q that has no derivatives. It serves only in the test."""
    lengths = limits().eps ** (1 / 3) * jnp.maximum(jnp.abs(p), 1)
    up, down = (jax.lax.map(problem.system.residual, p + s * jnp.diag(lengths)) for s in (1, -1))
    return Dense((up - down).T / (2 * lengths))


def lacks_normalization(problem: Problem, p: Vector, has_slopes: bool = True) -> Bool[Array, ""]:
    """For a problem with no normalization, whether `p` is only one point of a curve of solutions.

    The move x solves J x = b for a positive b of about one. If J is singular, x is huge or NaN.
    """
    if has_slopes:
        (residual, jacobian), floor = problem.system.linearize(p), limits().eps ** 0.75
    else:
        residual, jacobian = problem.system.residual(p), _by_differences(problem, p)
        floor = limits().eps ** 0.55
    signs = _mixed_signs(p)
    inverse = jacobian.inverse(problem.border(p, 0.0), STEP_ACCURACY)
    move = inverse(jnp.append(1 + signs / 4, 0).astype(p.dtype), False)[:-1]
    condition = largest(jacobian.apply(signs * move))
    is_regular = _MARGIN * condition * jnp.maximum(largest(residual), floor) < 1
    # A Jacobian that is NaN says nothing of the level. It is reported where a derivative is taken.
    return ~is_regular & jnp.isfinite(jacobian.apply(jnp.asarray(signs))).all()


def has_needless_normalization(problem: Problem, p: Vector) -> Bool[Array, ""]:
    """For a problem with a normalization, whether its equations alone determine the level.

    The move x raises ψ by one, and changes all the equations by the same slack. That slack is zero
    if the level is free.
    """
    _, jacobian = problem.system.linearize(p)
    inverse = jacobian.inverse(problem.border(p, 0.0), limits().eps ** 0.5)
    found = inverse(jnp.append(jnp.zeros_like(p), 1), False)
    mixed = largest(jacobian.apply(_mixed_signs(p) * found[:-1]))
    # With one good there is nothing to compare with, and rounding could pass for a slope.
    return (jnp.abs(found[-1]) > _PLAIN_SHARE * mixed) & (len(p) > 1)

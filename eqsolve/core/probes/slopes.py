"""Checking the derivatives that JAX gives for a user's function against the function's values.

JAX differentiates the code, and not the function that the code computes. The two differ for a root
found by bisection or behind `stop_gradient`, and a slope can be NaN where the value is finite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.runtime.arrays import cast, limits
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.errors import InputError, SolveError, listing

REMEDIES = {
    1: (
        "JAX cannot differentiate through a bisection, a search, rounding or stop_gradient. Find a "
        "root with jax.lax.custom_root, or end the search with two Newton steps that JAX "
        "differentiates; remove any stop_gradient on a quantity that moves; and check any "
        "custom_jvp"
    ),
    2: (
        "stop_gradient on a maximiser (the envelope theorem), or a single Newton step after a "
        "search, gives the first derivative only. Remove the stop_gradient, find the maximiser or "
        "the root with jax.lax.custom_root, or end the search with two Newton steps that JAX "
        "differentiates; and check any custom_jvp"
    ),
}
REMEDY_FOR_NAN = (
    "Look for log, sqrt or a power of zero, logaddexp of two -inf, or a jnp.where whose unused "
    "branch is not finite, and give those entries a harmless number first, as in "
    "jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)"
)
_ACCURACY = 1e-3  # relative; a derivative that is further from the differences is wrong


class SlopeError(SolveError, InputError):
    """A solve failed because of the slopes of a function that the user gave."""


class Subject(NamedTuple):
    """A function to be checked, which is called as `function(owner, x)`.

    Its values and `x` both end in an axis of goods, or with `axes=2` in the two axes of the cells.
    """

    name: str
    function: Callable[[Any, Array], Array]
    owner: Any
    places: Callable[[np.ndarray], str]  # words for the rows of `np.argwhere`
    axes: int = 1


class Fault(NamedTuple):
    """A derivative that is not finite, or that disagrees with the function's values."""

    order: int  # of the derivative
    is_finite: bool
    where: np.ndarray  # one row of indices for each good or cell
    point: int
    detail: str


def in_goods(where: np.ndarray) -> str:
    return f"for goods {listing(where[:, 0])}"


def refuse_bad_slopes(subject: Subject, points: list[np.ndarray]) -> None:
    """Raise if the first derivatives explain why a solver failed at or near these points."""
    rng = np.random.default_rng(0)
    nearby = [x + spread * rng.normal(size=x.shape) for x in points for spread in (0.01, 0.5)]
    faults = slope_faults(subject, [*nearby, *points], order=1) or []
    for fault in faults:
        # A given point may lie exactly on a kink, where differences prove nothing.
        if not fault.is_finite or fault.point < len(nearby):
            raise SlopeError(f"{fault.detail}. Without slopes, only eq.Jacobi() can solve it.")


def slope_faults(
    subject: Subject, points: list[np.ndarray], order: int, backward: bool = False
) -> list[Fault] | None:
    """The faults up to this order, or None if JAX cannot differentiate the function at all.

    With `backward`, a NaN that only reverse mode meets is a fault too.
    """
    rng, faults = np.random.default_rng(1), []
    eps = float(limits().eps)
    steps = np.array([eps**0.25, eps**0.375])
    for index, point in enumerate(points):
        direction = rng.uniform(0.5, 1, point.shape) * rng.choice([-1, 1], point.shape)
        # Alternate entries move apart, since moving all prices together may change nothing.
        direction *= np.where(rng.random(point.shape) < 0.5, 1, 0.25)
        given = cast((subject.owner, point, direction, np.concatenate([[0], steps, -steps])))
        try:
            with eval_context():
                found = np.asarray(_along(subject.function, order, *given), float)
        except (TypeError, ValueError, NotImplementedError):
            return None
        defined = np.isfinite(found[0, 0])
        for own in range(1, order + 1):
            if (bad := defined & ~np.isfinite(found[own, 0])).any():
                faults.append(_not_finite(subject, own, bad, index))
                break
            size = np.abs(found[:own]).max((0, 1))
            wrong, slope = _disagreement(found[own - 1], found[own, 0], steps, eps * size)
            if wrong.any():
                faults.append(_wrong(subject, own, wrong, index, (found[own, 0], slope)))
                break
        if backward and defined.all() and (bad := _nan_in_reverse(subject, point)).any():
            faults.append(_not_finite(subject, 1, bad, index))
    return sorted(faults, key=lambda fault: (fault.order, fault.is_finite))


def _disagreement(
    values: np.ndarray, claimed: np.ndarray, steps: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a claimed slope is wrong, and the slope that the values show.

    Differences forward and backward, over a long step and a short one, must agree with each other
    far better than with the claim. At a kink, or in noise, they do not, and nothing is concluded.
    """
    signed = np.concatenate([steps, -steps]).reshape(-1, *[1] * claimed.ndim)
    with np.errstate(all="ignore"):
        differences = (values[1:] - values[0]) / signed
        slope = differences.mean(0)
        gap = np.abs(slope - claimed)
        allowed = _ACCURACY * (np.abs(slope) + np.abs(claimed)) + 1e2 * rounding / steps.min()
        # Values that do not change at all may be rounded too coarsely to show a slope.
        is_shown = (slope != 0) | (np.abs(claimed) > _ACCURACY)
        return (gap > allowed) & (gap > 5 * np.ptp(differences, axis=0)) & is_shown, slope


def _located(subject: Subject, mask: np.ndarray) -> np.ndarray:
    return np.argwhere(mask.any(tuple(range(mask.ndim - subject.axes))))


def _not_finite(subject: Subject, order: int, bad: np.ndarray, point: int) -> Fault:
    where = _located(subject, bad)
    what = "slopes (derivatives)" if order == 1 else "second derivatives"
    detail = (
        f"The values of {subject.name} are finite, but its {what} are NaN or infinite "
        f"{subject.places(where)}. {REMEDY_FOR_NAN}"
    )
    return Fault(order, False, where, point, detail)


def _wrong(
    subject: Subject, order: int, wrong: np.ndarray, point: int, slopes: tuple[np.ndarray, ...]
) -> Fault:
    where, (claimed, shown) = _located(subject, wrong), (own[wrong][0] for own in slopes)
    detail = (
        f"The {'second ' * (order == 2)}derivative of {subject.name} disagrees with its values "
        f"{subject.places(where)}: in one direction JAX gives {claimed:.4g}, and differences give "
        f"{shown:.4g}. {REMEDIES[order]}"
    )
    return Fault(order, True, where, point, detail)


def _nan_in_reverse(subject: Subject, point: np.ndarray) -> np.ndarray:
    try:
        with eval_context():
            return ~np.isfinite(_gradient(subject.function, *cast((subject.owner, point))))
    except (TypeError, ValueError, NotImplementedError):  # a while loop has no reverse mode
        return np.zeros(point.shape, bool)


@compiled("a check of the slopes", runs_once=True)
def _along(
    function: Callable[[Any, Array], Array], order: int, owner: Any, x: Array, *line: Array
) -> Array:
    """The values and their derivatives along a line, by order and then by distance."""
    direction, distances = line

    def values(t: Array) -> Array:
        return function(owner, x + t * direction)[None]

    def with_next(lower: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def higher(t: Array) -> Array:
            known, changes = jax.jvp(lower, (t,), (jnp.ones_like(t),))
            return jnp.concatenate([known, changes[-1:]])

        return higher

    derivatives = with_next(values) if order == 1 else with_next(with_next(values))
    return jnp.swapaxes(jax.lax.map(derivatives, distances), 0, 1)


@compiled("a check of the slopes", runs_once=True)
def _gradient(function: Callable[[Any, Array], Array], owner: Any, x: Array) -> Array:
    return jax.grad(lambda x: function(owner, x).sum())(x)

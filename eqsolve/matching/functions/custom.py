"""Matching functions that the user writes, and the checks of their contracts."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from eqsolve.matching.functions.base import AbstractMatchingFunction, Cells, Frontier, Pairs, Shape
from eqsolve.matching.functions.utilities import FromUtilities
from eqsolve.runtime.arrays import as_array, concrete, is_abstract, working_dtype
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import Traced, as_pytree, trace_array


class ITU(Frontier):
    """Any frontier, by its distance function: `M = exp(-distance(-a - alpha, -b - gamma))`.

    `distance(u, v)` works cell by cell on X × Y arrays, and may close over parameters. It never
    falls when `u` or `v` rises, and `distance(u + t, v + t) = distance(u, v) + t`.
    """

    distance: Callable[[Cells, Cells], Cells] = eqx.field(converter=as_pytree)
    alpha: Cells = eqx.field(converter=as_array)
    gamma: Cells = eqx.field(converter=as_array)

    @staticmethod
    def from_utilities(
        utilities: Callable[[Cells], tuple[Cells, Cells]],
        bounds: tuple[Any, Any] = (0, 1),
        *,
        alpha: ArrayLike = 0.0,
        gamma: ArrayLike = 0.0,
    ) -> Frontier:
        """The frontier on which a bargain `t` gives the partners the utilities `U` and `V`.

        The point on the frontier is found for you, with exact derivatives of every order. The
        equilibrium reports it as `bargain`.

        Args:
            utilities: `utilities(t)` takes an X × Y array and returns the X × Y arrays `(U, V)`,
                cell by cell. `U` is the x side's and rises in `t`, and `V` falls. It may close over
                parameters. A utility of -inf at every `t` makes a pair impossible.
            bounds: The range of `t`. Each end is a number, an array by cell, or None for no bound.
                Where the utilities are finite at a bound, the frontier has a corner, and a
                couple may end there.
            alpha: Added to `U`. What x receives is measured from it.
            gamma: Added to `V`. What y pays is measured from it.
        """
        try:
            low, high = bounds
        except (TypeError, ValueError):
            raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r:.60}.") from None
        return FromUtilities(
            as_pytree(utilities),
            as_array(-np.inf if low is None else low, "The lower bound"),
            as_array(np.inf if high is None else high, "The upper bound"),
            as_array(alpha, "alpha"),
            as_array(gamma, "gamma"),
        )

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        return self.distance(u, v)

    def checked(self, shape: Shape) -> Self:
        distance = _cellwise(self.distance, shape, "ITU's distance")
        _probe(distance, shape, "ITU's distance", translates=True)
        return eqx.tree_at(lambda function: function.distance, super().checked(shape), distance)


class MatchingFunction(AbstractMatchingFunction):
    """Any matching function, by its logarithm: `M = exp(log_mass(a, b))`.

    `log_mass(a, b)` works cell by cell on X × Y arrays (`a` is constant along rows, `b` along
    columns), rises in both, and may close over parameters. It implies no transfers.
    """

    function: Callable[[Cells, Cells], Cells]

    def __init__(self, log_mass: Callable[[Cells, Cells], Cells]) -> None:
        self.function = as_pytree(log_mass)

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return self.function(a, b)

    def possible(self, shape: Shape) -> Pairs:
        return self.guess(shape)[0] != -jnp.inf

    def checked(self, shape: Shape) -> Self:
        function = _cellwise(self.function, shape, "log_mass")
        _probe(function, shape, "log_mass", translates=False)
        return eqx.tree_at(lambda wrapper: wrapper.function, self, function)


def _cellwise(function: Callable[[Cells, Cells], Cells], shape: Shape, name: str) -> Traced:
    """Trace a function of two X × Y arrays; one written for a single cell is vectorised."""
    cells = jax.ShapeDtypeStruct(shape, working_dtype())
    try:
        return trace_array(function, cells, cells, shape=shape, name=name)
    except InputError as error:
        try:
            return trace_array(jax.vmap(jax.vmap(function)), cells, cells, shape=shape, name=name)
        except InputError:
            raise error from error.__cause__


def _probe(function: Traced, shape: Shape, name: str, translates: bool) -> None:
    """Refuse a function that breaks its contract at a few points, if its values are concrete."""
    if is_abstract(function):
        return
    with eval_context():
        falls, drifts = np.asarray(_probe_values(jax.tree.map(concrete, function), shape))
    if falls:
        raise InputError(
            f"{name} is decreasing in one of its arguments, but it must be increasing in both. "
            "Check its signs."
        )
    if drifts and translates:
        raise InputError(
            f"{name} must satisfy distance(u + t, v + t) = distance(u, v) + t, and it does not. "
            "Scale it so that it does, or pass the matching function to eq.MatchingFunction."
        )


@compiled("a check of the matching function", runs_once=True)
def _probe_values(function: Traced, shape: Shape) -> Bool[Array, "2"]:
    def at(point: Array) -> Cells:
        return function(*(jnp.full(shape, value) for value in point))

    points = jnp.array([[0.3, -0.4], [1.3, -0.4], [0.3, 0.6], [1.3, 0.6]], working_dtype())
    base, first, second, both = jax.lax.map(at, points)
    slack = jnp.sqrt(jnp.finfo(base.dtype).eps) * (1 + jnp.abs(base))
    falls = jnp.any(jnp.minimum(first, second) < base - slack)
    return jnp.stack([falls, jnp.any(jnp.abs(both - base - 1) > slack)])

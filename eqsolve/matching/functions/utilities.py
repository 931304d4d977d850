"""A frontier that is traced out by the partners' utilities, U(t) and V(t), of a bargain t.

U rises in t and V falls. The distance d from (u, v) to the frontier, and the bargain, solve

    U(t) = u − d,    V(t) = v − d,    and so    U(t) − V(t) = u − v.

The last equation has one unknown in each cell, and its left side rises. If it has no root within
the bounds, the couple is at a corner: t is at a bound, and d = max(u − U, v − V), because utility
can be thrown away (Galichon, Kominers and Weber 2019). The Pareto weight on U is

    λ = ∂d/∂u = −V'(t) / (U'(t) − V'(t)),

or 0 at the lower corner and 1 at the upper one. The root is found in a coordinate s that sends the
bounds to infinity, such as the logit of t, so a bargain near a bound keeps its relative accuracy.
The functions are never called at a bound, where they or their slopes may be infinite.

At a corner one side is rationed, and burns the utility U − (u − d) or V − (v − d). The payments are
still those of the bargain, U(t) and −V(t).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.core.implicit import attach
from eqsolve.core.roots import Separable, bracketed_roots
from eqsolve.matching.functions.base import Cells, Frontier, Pairs, Shape, check_shape
from eqsolve.runtime.arrays import limits, working_dtype
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.tracing import trace

_NAME = "The function given to from_utilities"
# The values of s at which the utilities' contract is checked. Towards an infinite bound they stop
# at _FURTHEST_PROBE, where t is about 100, since exponentials of t may overflow beyond it.
_PROBES = np.array([-12, -7, -4, -2.5, -1.5, -0.9, -0.4, 0, 0.4, 0.9, 1.5, 2.5, 4, 7, 12])
_FURTHEST_PROBE = 5.0


class _Point(NamedTuple):
    distance: Cells
    bargain: Cells
    weight: Cells
    burnt_x: Cells
    burnt_y: Cells


class FromUtilities(Frontier):
    """What `ITU.from_utilities` returns."""

    function: Callable[[Cells], tuple[Cells, Cells]]
    low: Cells
    high: Cells
    alpha: Cells
    gamma: Cells
    pairs: Pairs | None = None  # outside them, the function's values are not used
    shape: Shape = eqx.field(static=True, default=(1, 1))  # known once it is `checked`

    @property
    def name(self) -> str:
        return "ITU from utilities"

    @property
    def has_bargain(self) -> bool:
        return True

    def utilities_at(self, t: Cells) -> tuple[Cells, Cells]:
        """U and V without `alpha` and `gamma`."""
        u, v = self.function(t)
        if self.pairs is None:
            return u, v
        return jnp.where(self.pairs, u, t), jnp.where(self.pairs, v, -t)

    def _at_probes(self, s: Any) -> tuple[Array, Array]:
        """U and V at each of these values of s, along a first axis, with no derivatives."""
        return _probed(self, np.asarray(s, working_dtype()))

    def _middle(self) -> tuple[Cells, Cells]:
        u, v = self._at_probes([0])
        return u[0], v[0]

    def _point(self, u: Cells, v: Cells) -> _Point:
        return _point(self, jnp.broadcast_to(u, self.shape), jnp.broadcast_to(v, self.shape))

    def _at_effects(self, a: Cells, b: Cells) -> _Point:
        return self._point(-a - self.alpha, -b - self.gamma)

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        return self._point(u, v).distance

    def with_weight(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        point = self._at_effects(a, b)
        return -point.distance, point.weight

    def bargain(self, a: Cells, b: Cells) -> Cells:
        return self._at_effects(a, b).bargain

    def pareto_weight(self, a: Cells, b: Cells) -> Cells:
        return self._at_effects(a, b).weight

    @property
    def has_corners(self) -> bool:
        return True

    def burnt(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        point = self._at_effects(a, b)
        return point.burnt_x, point.burnt_y

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        u, v = self._middle()
        return self.alpha + u, self.gamma + v

    def utility_levels(self) -> list[Cells]:
        return list(self.guess(self.shape))

    def softened(self, factor: Array) -> Self:
        u, v = ((1 - factor) * jnp.where(jnp.isfinite(own), own, 0) for own in self._middle())
        alpha, gamma = factor * self.alpha - u, factor * self.gamma - v
        return dataclasses.replace(self, alpha=alpha, gamma=gamma)

    def possible(self, shape: Shape) -> Pairs:
        """A utility that is -inf at the bargain best for it is -inf throughout."""
        u, v = self._at_probes(_PROBES[[0, -1]])
        return super().possible(shape) & (u[1] != -jnp.inf) & (v[0] != -jnp.inf)

    def cell_fields(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "gamma": self.gamma}

    def restricted(self, pairs: Pairs) -> Self:
        return dataclasses.replace(super().restricted(pairs), pairs=pairs)

    def checked(self, shape: Shape) -> Self:
        for name, bound in (("lower", self.low), ("upper", self.high)):
            check_shape(f"from_utilities' {name} bound", bound.shape, shape)
        bargain = jax.ShapeDtypeStruct(shape, working_dtype())
        function, found = trace(self.function, bargain, name=_NAME)
        is_pair = isinstance(found, tuple | list) and len(found) == 2
        if not is_pair or any(getattr(own, "shape", None) != shape for own in found):
            raise InputError(
                f"{_NAME} must return a pair (U, V) of arrays of shape {shape}, like its argument "
                f"t, but it returns shapes {jax.tree.map(np.shape, found)}."
            )
        return dataclasses.replace(super().checked(shape), function=function, shape=shape)

    def _breaches(self) -> dict[str, Pairs]:
        """For each rule of the contract, the cells that break it at some of the probes."""
        u, v = self._at_probes(_PROBES)

        def falls(values: Array) -> Pairs:
            size = jnp.minimum(jnp.abs(values[1:]), jnp.abs(values[:-1]))
            return (values[1:] < values[:-1] - 64 * limits().eps * (1 + size)).any(0)

        is_ordered = jnp.broadcast_to(self.low < self.high, self.shape)
        is_finite = ~(jnp.isnan(u) | jnp.isnan(v)).any(0) & jnp.isfinite(u + v)[len(u) // 2]
        order = "U is the x side's and must rise in t, and V must fall. Check their order and signs"
        return {
            "The lower bound is not below the upper one in cells {}. Give bounds=(lower, upper); "
            "mark an impossible pair by a utility of -inf, or with allowed=.": ~is_ordered,
            "U or V is NaN or infinite between the bounds in cells {}. Narrow bounds= to where "
            "both are defined, and look for a log or a power of a negative number.": is_ordered
            & ~is_finite,
            f"U falls as t rises in cells {{}}. {order}, and the bounds.": is_ordered & falls(u),
            f"V rises with t in cells {{}}. {order}, and the bounds.": is_ordered & falls(-v),
        }

    def in_range(self) -> Pairs:
        return ~jnp.stack(list(self._breaches().values())).any(0)

    def faults(self, pairs: np.ndarray) -> list[str]:
        return super().faults(pairs) + [
            message.format(listing(map(tuple, cells.tolist())))
            for message, is_broken in self._breaches().items()
            if (cells := np.argwhere(pairs & np.asarray(is_broken))).size
        ]


class _Coordinate(NamedTuple):
    """The map from the whole line of s onto the bargains between the bounds."""

    has_low: Pairs
    has_high: Pairs
    low: Cells  # zero in place of an infinite bound
    high: Cells

    @classmethod
    def of(cls, frontier: FromUtilities) -> "_Coordinate":
        is_valid = jnp.broadcast_to(frontier.low < frontier.high, frontier.shape)
        low, high = jnp.where(is_valid, frontier.low, 0), jnp.where(is_valid, frontier.high, 1)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return cls(has_low, has_high, jnp.where(has_low, low, 0), jnp.where(has_high, high, 0))

    def bargain(self, s: Cells) -> Cells:
        """A logistic function between two bounds, an exponential beside one, and else 2·sinh."""
        has_low, has_high, low, high = self
        # Measuring from the nearer bound keeps the accuracy of a small distance to it.
        part = (high - low) * jax.nn.sigmoid(jnp.where(s < 0, s, -s))
        between = jnp.where(s < 0, low + part, high - part)
        unbounded = jnp.where(has_high, high, jnp.exp(s)) + jnp.where(has_low, low, -jnp.exp(-s))
        return jnp.where(has_low & has_high, between, unbounded)

    def ends(self) -> tuple[Cells, Cells]:
        """The range of s in which t is distinct from its bounds, and 1 / t⁵ does not overflow."""
        width = jnp.where(self.has_low & self.has_high, self.high - self.low, 1)
        least, most = (
            jnp.log(jnp.maximum(4 * limits().eps * jnp.abs(end) / width, limits().tiny ** 0.2))
            for end in (self.low, self.high)
        )
        return least, -most


# These functions are jitted so that each is traced once, however often a program calls it.
@jax.jit
def _probed(frontier: FromUtilities, s: Array) -> tuple[Array, Array]:
    frontier = jax.lax.stop_gradient(frontier)
    coordinate = _Coordinate.of(frontier)
    least, most = coordinate.ends()
    least = jnp.where(coordinate.has_low, least, -_FURTHEST_PROBE)
    most = jnp.where(coordinate.has_high, most, _FURTHEST_PROBE)
    bargains = coordinate.bargain(jnp.clip(s[:, None, None], least, most))
    return jax.vmap(frontier.utilities_at)(bargains)


class _Search(Separable):
    """U − V = `gap`, in the coordinate s."""

    frontier: FromUtilities
    coordinate: _Coordinate
    gap: Cells

    def excess(self, s: Cells) -> Cells:
        return jnp.subtract(*self.frontier.utilities_at(self.coordinate.bargain(s))) - self.gap

    def equations(self, s: Cells) -> Cells:
        # A NaN far out, as from an overflow, turns the search back towards the middle.
        excess = self.excess(s)
        return jnp.where(jnp.isnan(excess), jnp.where(s < 0, -jnp.inf, jnp.inf), excess)


class _OnDiagonal(Separable):
    """U − V = `gap`, in t. At a corner, t moves with its bound instead."""

    frontier: FromUtilities
    gap: Cells
    is_corner: Pairs
    bound: Cells

    def equations(self, t: Cells) -> Cells:
        excess = jnp.subtract(*self.frontier.utilities_at(t)) - self.gap
        return jnp.where(self.is_corner, t - self.bound, excess)


@jax.jit
def _point(frontier: FromUtilities, u: Cells, v: Cells) -> _Point:
    """The point of the frontier on the diagonal through (u, v). NaN if it cannot be found."""
    gap = u - v if frontier.pairs is None else jnp.where(frontier.pairs, u - v, 0)
    coordinate = _Coordinate.of(frontier)
    search = jax.lax.stop_gradient(_Search(frontier, coordinate, gap))
    least, most = search.coordinate.ends()
    first, last = jax.vmap(search.excess)(jnp.stack([least, most]))
    at_low, at_high = first >= 0, (last <= 0) & ~(first >= 0)
    is_corner, bound = at_low | at_high, jnp.where(at_low, coordinate.low, coordinate.high)
    bracket = jnp.where(at_high, most, least), jnp.where(at_low, least, most)
    s = bracketed_roots(search, *bracket, jnp.zeros_like(least), hurried=False)
    t, pace = jax.jvp(search.coordinate.bargain, (s,), (jnp.ones_like(s),))
    t = attach(_OnDiagonal(frontier, gap, is_corner, bound), t)

    (own_u, own_v), (rise, fall) = jax.jvp(frontier.utilities_at, (t,), (pace,))
    is_flat = is_corner | (rise == fall)
    weight = jnp.where(is_flat, at_high, -fall / jnp.where(is_flat, 1, rise - fall))
    # At the root u − U and v − V are equal, so any fixed mix of them has d's derivatives of every
    # order. With the Pareto weights, the rounding of t cancels to first order.
    mix = jax.lax.stop_gradient(weight)
    distance = mix * (u - own_u) + (1 - mix) * (v - own_v)

    # A corner is real only if the utility that binds there has stopped changing. Otherwise the
    # frontier goes on, beyond the numbers that t can hold.
    slack = limits().eps ** 0.4
    u_rests, v_rests = (
        jnp.abs(slope) <= slack * (1 + jnp.abs(value))
        for value, slope in ((own_u, rise), (own_v, fall))
    )
    error = jnp.minimum(mix, 1 - mix) * jnp.abs(own_u - own_v - gap)
    is_root = (error <= slack * (1 + jnp.abs(gap))) & (jnp.abs(mix - 0.5) <= 0.5 + slack)
    is_found = jnp.where(is_corner, jnp.where(at_low, v_rests, u_rests), is_root)
    given = jnp.where(at_low, frontier.low, frontier.high)
    is_bound = is_corner & u_rests & v_rests
    bargain, excess = jnp.where(is_bound, given, t), own_u - own_v - gap
    burnt = jnp.where(is_bound & at_low, excess, 0), jnp.where(is_bound & at_high, -excess, 0)
    found = distance, bargain, weight, *burnt
    return _Point(*(jnp.where(is_found, own, jnp.nan) for own in found))

"""Open intervals for prices, mapped onto the whole line so that no solver can leave them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import Pin
from eqsolve.runtime.arrays import as_array, concrete, limits, log_range
from eqsolve.runtime.errors import InputError, listing


class Box(eqx.Module):
    """Bounds on each price, either of which may be infinite.

    The solvers work in an unbounded coordinate p. The price is `lower + (upper − lower)·sigmoid(p)`
    between two bounds, `lower + exp(p)` or `upper − exp(−p)` with one, and p itself with none.
    """

    lower: Vector
    upper: Vector

    def _ends(self) -> tuple[Vector, ...]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return below, above, jnp.where(below, self.lower, 0), jnp.where(above, self.upper, 0)

    def prices(self, p: Vector) -> Vector:
        below, above, lower, upper = self._ends()
        p = jnp.where(jnp.isnan(p), 0, p)  # a failed solve must not carry Q outside either
        held = jnp.clip(p, -log_range() / 3, log_range() / 3)
        both = lower + (upper - lower) * jax.nn.sigmoid(held)
        one = jnp.where(below, lower + jnp.exp(held), upper - jnp.exp(-held))
        prices = jnp.where(below & above, both, jnp.where(below | above, one, p))
        # Rounding can land on an end itself.
        least = lower + jnp.maximum(jnp.abs(lower) * limits().eps, limits().tiny)
        most = upper - jnp.maximum(jnp.abs(upper) * limits().eps, limits().tiny)
        return jnp.clip(prices, jnp.where(below, least, -jnp.inf), jnp.where(above, most, jnp.inf))

    def coordinates(self, prices: Vector) -> Vector:
        """The inverse of `prices`."""
        below, above, lower, upper = self._ends()
        rise = jnp.log(jnp.where(below, prices - lower, 1))
        room = jnp.log(jnp.where(above, upper - prices, 1))
        return jnp.where(below | above, rise - room, prices)

    def check_inside(self, normalization: object, init: Any) -> None:
        """Raise if the start or a pinned price is known to lie outside the bounds."""
        lower, upper = concrete(self.lower), concrete(self.upper)
        if lower is None or upper is None:
            return
        start = None if init is None else concrete(init)
        if start is not None and (bad := np.flatnonzero((start <= lower) | (start >= upper))).size:
            raise InputError(f"init must be strictly inside the bounds; see goods {listing(bad)}.")
        if isinstance(normalization, Pin):
            index, value = concrete(normalization.index), concrete(normalization.value)
            if index is not None and value is not None and not lower[index] < value < upper[index]:
                raise InputError(
                    f"{normalization} is outside that price's bounds ({lower[index]:g}, "
                    f"{upper[index]:g}). Pass normalization=eq.Pin(index, value) with a value "
                    "strictly inside them."
                )


def checked_box(bounds: Any, size: int) -> Box | None:
    if bounds is None:
        return None
    form = f"bounds must be (lower, upper), each None, a number or {size} numbers"
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError(f"{form}.")
    ends = []
    for given, default in zip(bounds, (-np.inf, np.inf)):
        end = as_array(default if given is None else given, "bounds")
        if end.shape not in ((), (size,)):
            raise InputError(f"{form}, but one has shape {end.shape}.")
        ends.append(end + np.zeros(size, end.dtype))
    lower, upper = map(concrete, ends)
    if lower is not None and upper is not None and not np.all(lower < upper):
        empty = listing(np.flatnonzero(~(lower < upper)))
        raise InputError(f"{form}, with lower < upper. That fails for goods {empty}.")
    return Box(*ends)

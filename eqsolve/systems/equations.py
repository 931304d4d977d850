"""The public `System`, and the form that it takes inside a fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization, Pin
from eqsolve.core.solve import UsersSystem


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """One market's equations `Q(p) = q` and `ψ(p) = K`, which a `SystemModel`'s `build` returns.

    The arguments are those of `solve`. Each may depend on θ and on the market's columns.

    Args:
        Q: A JAX function from prices to quantities. Each quantity rises with its own price and
            falls with the others.
        q: The targets, one for each row of the market.
        normalization: The equation `ψ(p) = K`, or None for a system with an outside option.
        bounds: `(lower, upper)` on the prices, each a number, one number per price, or None.
    """

    Q: Callable[[Vector], Vector]
    q: ArrayLike
    _: dataclasses.KW_ONLY
    normalization: AbstractNormalization | None = dataclasses.field(default_factory=Pin)
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None


def uneven(values: Any, phase: float = 0.0) -> Any:
    """The values with mixed signs and sizes, so that their effects seldom cancel."""
    return values * np.cos(2.4 * np.arange(len(values)) + phase).astype(values.dtype)


class FittedSystem(UsersSystem):
    """A user's system as the engine needs it. Its prices are kept in the solvers' coordinates.

    An equation whose target is zero has no size of its own. The solver measures one (see
    `core/solvers/rescaling.py`). The derivatives need one too, or units could spoil their linear
    solves, so `residual` divides by the equation's response to the prices. That divisor is held
    constant, which changes no derivative of the solution.
    """

    @property
    def may_have_free_level(self) -> bool:
        return False  # a fit checks this once, and not at each θ

    def coordinates(self, prices: Vector) -> Vector:
        """The engine's warm starts are its own earlier iterates, and so need no conversion."""
        return prices

    def with_sizes(self, sizes: Vector | None) -> Any:
        return UsersSystem(sizes, self.function, self.target, self.box, self.has_outside)

    def residual(self, p: Vector) -> Vector:
        if self.sizes is None:
            return super().residual(p)
        fixed, at = jax.lax.stop_gradient((self, p))
        value, linear = jax.linearize(fixed.quantities, at)
        directions = jnp.stack([uneven(jnp.ones_like(p), phase) for phase in (0, np.pi / 2)])
        size = jnp.fmax(jnp.abs(jax.vmap(linear)(directions)).max(0), jnp.abs(value))
        return self.with_sizes(jnp.where((size > 0) & (size < jnp.inf), size, 1)).residual(p)

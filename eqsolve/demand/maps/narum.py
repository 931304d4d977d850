"""Non-additive random utility: the user writes `utility(delta, shock)`."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.demand.maps.base import (
    Available,
    Choices,
    Consumers,
    DemandMap,
    Goods,
    Inverse,
    as_weights,
    total_weight,
    weight_faults,
    weights_in_range,
)
from eqsolve.demand.maps.logit import logit, mixed_shares
from eqsolve.runtime.arrays import as_array, working_dtype
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.tracing import as_pytree, trace_array

Utility = Callable[[Goods, Array], Goods]


class Shocks(eqx.Module):
    """How a NARUM's shocks are distributed, and so how its shares are integrated."""

    @abc.abstractmethod
    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods: ...

    @abc.abstractmethod
    def typical(self, size: int) -> Array:
        """A few shocks, stacked, in the shape that `utility` receives."""

    @abc.abstractmethod
    def nodes_per_good(self) -> int: ...

    def inverse(self, utility: Utility, target: Goods, available: Available) -> Inverse | None:
        return None

    def checked(self) -> Self:
        return self

    def refined(self) -> Self:
        return self

    def in_range(self, utility: Utility, available: Available) -> Bool[Array, ""]:
        return jnp.array(True)

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        return []


class Draws(Shocks):
    """Any shocks, as a list of consumers, each with a logit error of scale `smoothing` on top.

    `utility` receives one row of `nodes`, of whatever shape. `weights` are equal by default, and
    are used as in `MixedLogit`.
    """

    nodes: Float[Array, "I ..."]
    weights: Consumers
    smoothing: Float[Array, ""]

    def __init__(
        self, nodes: ArrayLike, weights: ArrayLike | None = None, smoothing: ArrayLike = 1.0
    ) -> None:
        self.nodes, self.smoothing = as_array(nodes, "nodes"), as_array(smoothing, "smoothing")
        if not self.nodes.ndim or not len(self.nodes) or self.smoothing.ndim:
            raise InputError("nodes must have one row per consumer, and smoothing be one number.")
        self.weights = as_weights(weights, len(self.nodes))

    def utilities(self, utility: Utility, delta: Goods) -> Choices:
        """In units of the logit error."""
        return jax.vmap(utility, (None, 0))(delta, self.nodes) / self.smoothing

    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods:
        fractions = self.weights / self.weights.sum()
        return mixed_shares(self.utilities(utility, delta), fractions, available)

    def typical(self, size: int) -> Array:
        return self.nodes[:: max(len(self.nodes) // 16, 1)]

    def nodes_per_good(self) -> int:
        return self.nodes.shape[0]

    def in_range(self, utility: Utility, available: Available) -> Bool[Array, ""]:
        return weights_in_range(self.weights) & (self.smoothing > 0)

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        faults = weight_faults(np.asarray(self.weights))
        if not self.smoothing > 0:
            faults.append(
                "smoothing must be positive, since simulated shares without it are steps with no "
                "gradient. For no logit error, use eq.Shared, eq.Independent or "
                "eq.PureCharacteristics."
            )
        return faults


class NARUM(DemandMap):
    """Each consumer picks the good with the highest `utility(delta, shock)`.

    `utility` is a JAX function that returns one value per good. Each value rises with the good's
    own `delta` and depends on no other. It may close over prices and parameters. `shocks` is
    `Independent`, `Shared` or `Draws`.
    """

    utility: Utility = eqx.field(converter=as_pytree)
    shocks: Shocks

    def __check_init__(self) -> None:
        if not isinstance(self.shocks, Shocks):
            raise InputError(
                "shocks must be eq.Independent(dist), eq.Shared(dist) or eq.Draws(nodes, weights), "
                f"not {self.shocks!r:.60}."
            )

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        # A good that is left out borrows a delta at which the utility is known to be defined.
        delta = jnp.where(available, delta, jax.lax.stop_gradient(delta[jnp.argmax(available)]))
        return self.shocks.probabilities(self.utility, delta, available)

    def inverse(self, target: Goods, available: Available) -> Inverse | None:
        return self.shocks.inverse(self.utility, target, available)

    def mass(self) -> Float[Array, ""] | None:
        return total_weight(self.shocks.weights) if isinstance(self.shocks, Draws) else None

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        if not isinstance(self.shocks, Draws):
            return None
        best = logit(self.shocks.utilities(self.utility, delta), available)[1]
        return best * self.shocks.smoothing, self.shocks.weights

    def some_utilities(self, delta: Goods) -> Choices:
        shocks = self.shocks.typical(len(delta))
        return jax.vmap(self.utility, (None, 0))(delta, shocks[:: max(len(shocks) // 4, 1)])

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.shocks, Draws)

    @property
    def name(self) -> str:
        return f"NARUM with {type(self.shocks).__name__} shocks"

    @property
    def nodes_per_good(self) -> int:
        return 4 * self.shocks.nodes_per_good()

    def refined(self) -> Self:
        return type(self)(self.utility, self.shocks.refined())

    def checked(self, size: int) -> Self:
        shocks = self.shocks.checked()
        shock = jax.eval_shape(lambda: shocks.typical(size))
        example = [jax.ShapeDtypeStruct(s, working_dtype()) for s in ((size,), shock.shape[1:])]
        utility = trace_array(self.utility, *example, shape=(size,), name="utility(delta, shock)")
        return type(self)(utility, shocks)

    def refuse_broken_functions(self, available: Any) -> None:
        self.refuse_faults(available)

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return self.shocks.in_range(self.utility, available)

    def faults(self, available: np.ndarray) -> list[str]:
        falls = np.flatnonzero(available & np.asarray(_falls_in_delta(self, available)))
        if falls.size:
            return [
                f"utility is decreasing in delta for goods {listing(falls)}, but it must be "
                "increasing. Change the sign of delta."
            ]
        return self.shocks.faults(self.utility, available)


@compiled("a check of the utility", hasty=True)
def _falls_in_delta(demand: NARUM, available: Any) -> Available:
    """The goods whose utility falls in delta at every probe, so that no range of delta works."""
    size = len(available)

    def slopes(level: Array, shock: Array) -> Goods:
        delta = jnp.full(size, level)
        return jax.jvp(lambda d: demand.utility(d, shock), (delta,), (jnp.ones_like(delta),))[1]

    levels = jnp.array([-0.7, 0.4, 1.9], working_dtype())
    found = jax.vmap(jax.vmap(slopes, (None, 0)), (0, None))(levels, demand.shocks.typical(size))
    return jnp.any(found < 0, (0, 1)) & ~jnp.any(found > 0, (0, 1))

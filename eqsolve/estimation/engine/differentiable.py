"""A block's statistics as a plain JAX function of θ, for optax and for the user's own loop."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.equilibrium import Options, equilibrium
from eqsolve.core.jacobians import Vector
from eqsolve.core.solvers.base import Solver
from eqsolve.estimation.engine.markets import Block, MarketModel, Theta
from eqsolve.runtime.arrays import as_numpy, cast
from eqsolve.runtime.batching import map_devices
from eqsolve.runtime.policy import chunk_size


class Markets(eqx.Module):
    """A block as a pytree."""

    model: MarketModel
    markets: Any
    chunk: int = eqx.field(static=True)

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> list["Markets"]:
        whole = [cls(b.model, as_numpy(b.markets), chunk_size(b.work)) for b in blocks]
        return jax.device_put(cast(whole))

    def statistics(
        self, theta: Theta, warm: Float[Array, "T n"] | None, solver: Solver
    ) -> tuple[Float[Array, "T S"], Float[Array, "T n"]]:
        """Each market's statistics and equilibrium; NaN where it fails."""

        def one(
            model: MarketModel, theta: Theta, arrays: tuple[Any, Vector | None]
        ) -> tuple[Array, Vector]:
            market, init = arrays
            if not model.has_equilibrium:
                p = jnp.zeros(1) if init is None else init
                return model.outputs(theta, p, market).statistics, p
            p, _ = equilibrium(model.problem(theta, market), init, Options(solver))
            return model.outputs(theta, p, market).statistics + 0 * p[0], p

        return map_devices(one, (self.markets, warm), self.chunk, self.model, theta)

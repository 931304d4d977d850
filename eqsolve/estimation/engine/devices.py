"""Arrays by market that live on this process's accelerators, or on its several devices."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from eqsolve.runtime.arrays import cast


def is_remote() -> bool:
    """Whether moving an array between NumPy and where it is computed has a cost."""
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


class Shards:
    """Markets divided equally among the devices. The last one is repeated to fill them."""

    def __init__(self, markets: int) -> None:
        devices = jax.local_devices()
        devices = devices if markets >= len(devices) else devices[:1]
        self.markets, self.padded = markets, math.ceil(markets / len(devices)) * len(devices)
        mesh = Mesh(np.array(devices), ("markets",))
        self._divided, self._whole = (
            NamedSharding(mesh, own) for own in (PartitionSpec("markets"), PartitionSpec())
        )

    def sent(self, tree: Any) -> Any:
        """Leaves that are on the devices already stay there."""

        def one(leaf: Any) -> jax.Array:
            if not isinstance(leaf, jax.Array) or len(leaf) < self.padded:
                rows = np.minimum(np.arange(self.padded), self.markets - 1)
                leaf = cast(np.asarray(leaf[rows]))
            return jax.device_put(leaf, self._divided)

        return jax.tree.map(one, tree)

    def shared(self, tree: Any) -> Any:
        return jax.device_put(cast(tree), self._whole)

    def fetched(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.device_get(leaf)[: self.markets], tree)

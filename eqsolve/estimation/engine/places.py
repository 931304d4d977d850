"""Where a block's values by market are kept between steps: in NumPy, or on the devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.estimation.engine.devices import Shards
from eqsolve.runtime.hosts import sum_by


class Place:
    """`xp` is the namespace of its arrays."""

    xp: Any = np

    def __init__(self, groups: np.ndarray, size: int) -> None:
        self._groups, self._size = groups, size

    def spread(self, by_group: np.ndarray) -> Any:
        return by_group[self._groups]

    def total(self, by_market: Any) -> np.ndarray:
        return sum_by(self._groups, by_market, self._size)

    def kept(self, tree: Any) -> Any:
        return tree

    def fetched(self, tree: Any) -> Any:
        return tree


class OnDevices(Place):
    """Only values by group travel, in either direction."""

    xp: Any = jnp

    def __init__(self, groups: np.ndarray, size: int, shards: Shards) -> None:
        super().__init__(groups, size)
        self._shards, self._owners = shards, shards.sent(groups)
        # The markets that only fill the devices belong to no group.
        counted = np.pad(groups, (0, shards.padded - len(groups)), constant_values=size)
        self._counted = jax.device_put(counted, self._owners.sharding)

    def spread(self, by_group: np.ndarray) -> Any:
        return self._shards.shared(by_group)[self._owners]

    def total(self, by_market: Any) -> np.ndarray:
        if not isinstance(by_market, jax.Array):
            return super().total(by_market)
        return jax.device_get(jax.ops.segment_sum(by_market, self._counted, self._size))

    def kept(self, tree: Any) -> Any:
        return self._shards.sent(tree)

    def fetched(self, tree: Any) -> Any:
        return self._shards.fetched(tree)

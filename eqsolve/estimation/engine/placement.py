"""Where a block's markets are computed, and how their values are added up by group.

The markets are cut into slices of one size, so that one program serves every slice. A CPU gives a
slice to each thread. Accelerators, or several devices, take a single slice and share it equally.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from eqsolve.runtime.arrays import cast
from eqsolve.runtime.batching import Slices, device_mesh
from eqsolve.runtime.hosts import sum_by
from eqsolve.runtime.policy import can_copy, is_one_cpu, is_small


class ByMarket:
    """An array with a leading market axis, which stays where it was computed until NumPy asks."""

    def __init__(self, parts: list[jax.Array], slices: Slices) -> None:
        self.shape, self.dtype = (slices.markets, *parts[0].shape[1:]), parts[0].dtype
        self._parts, self._slices = parts, slices
        self._fetched: np.ndarray | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self._fetched is None:
            parts = [np.asarray(part) for part in self._parts]
            self._fetched, self._parts = self._slices.joined(parts, np.concatenate), []
        return np.array(self._fetched, dtype, copy=copy)

    def parts_for(self, slices: Slices) -> list[jax.Array]:
        """Its arrays on the devices, if they are still there and are cut in this way."""
        return self._parts if slices == self._slices else []


def fetched(tree: Any) -> Any:
    """The tree with all its arrays in NumPy."""
    return jax.tree.map(np.asarray, tree)


class Placement:
    """The slices of a block, and the devices that share each one.

    The data are *resident*, which means that they are sent once, unless a CPU could not afford
    the copy. They are then *streamed*: each call reads each slice from the block's own arrays.
    """

    def __init__(self, markets: int, work: int) -> None:
        numbers, devices = markets * work, jax.local_device_count()
        self.devices = devices if markets >= devices else 1
        self.is_streamed = is_one_cpu() and not can_copy(numbers)
        # Slices of a round size let fits with other markets or groups use the same programs.
        self.is_rounded = is_one_cpu() and is_small(numbers)
        if not is_one_cpu():
            self.slices = Slices(markets, math.ceil(markets / self.devices) * self.devices)
        elif self.is_streamed:
            self.slices = Slices.streamed(markets, work)
        elif self.is_rounded:
            self.slices = Slices.by_chunk(markets, work)
        else:
            self.slices = Slices.by_thread(markets, numbers)
        self.starts = self.slices.starts
        self._divided, self._shared = (
            NamedSharding(device_mesh(), own) if self.devices > 1 else None
            for own in (PartitionSpec("markets"), PartitionSpec())
        )

    def part(self, leaf: Any, index: int) -> Any:
        """One slice of an array by market."""
        if isinstance(leaf, ByMarket):
            if parts := leaf.parts_for(self.slices):
                return parts[index]
            leaf = np.asarray(leaf)
        return self.slices.part(leaf, self.starts[index])

    def divided(self, tree: Any) -> Any:
        """Send a slice's arrays, with the leading axis shared among the devices."""
        return jax.device_put(cast(tree), self._divided)

    def shared(self, tree: Any) -> Any:
        """Send arrays that every device needs whole."""
        return jax.device_put(cast(tree), self._shared)

    def like(self, leaf: Any, length: int) -> jax.ShapeDtypeStruct:
        """The shape in which a program receives `length` rows of this array."""
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct((length, *leaf.shape[1:]), dtype, sharding=self._divided)


class BundleIndex(NamedTuple):
    """What one device needs in order to spread values over its markets, and to add them up."""

    of_market: Int[Array, "markets"]
    members: Int[Array, "bundles length"]  # an index past the last market adds nothing

    def spread(self, by_bundle: Array) -> Array:
        return by_bundle[self.of_market]

    def total(self, by_market: Float[Array, "markets W"]) -> Float[Array, "bundles W"]:
        # A scatter, as in `segment_sum`, would add in a different order at each run on a GPU.
        return jnp.take(by_market, self.members, axis=0, mode="fill", fill_value=0).sum(1)


class Bundles:
    """The markets of each group, in bundles of one length that never span two devices or slices.

    Programs take θ and return totals by bundle, so little travels: a pooled fit has one bundle on
    each device. A group with more markets than the length has several bundles, which the host adds.
    Both sums have a fixed order, so a fit repeats to the last bit.

    Attributes:
        owners: The group of each bundle, by slice.
        indexes: By slice, its `BundleIndex`; or None if each market is a bundle of its own.
    """

    def __init__(self, placement: Placement, groups: np.ndarray) -> None:
        slices, count = placement.slices, len(placement.starts)
        markets = np.array([slices.part(np.arange(len(groups)), at) for at in placement.starts])
        # Slices are filled with repeats of some markets, which must be counted only once.
        counted = np.zeros(markets.size, bool)
        counted[np.unique(markets, return_index=True)[1]] = True
        shares = groups[markets].reshape(count * placement.devices, -1)
        most = slices.size if placement.is_rounded else max(len(np.unique(own)) for own in shares)
        self.indexes: list[BundleIndex | None] = [None] * count
        if (length := shares.shape[1] // most) > 1:
            shares, *index = _bundled(shares, counted.reshape(shares.shape), length)
            counted = np.ones(shares.size, bool)
            by_slice = (own.reshape(count, -1, *own.shape[2:]) for own in index)
            self.indexes = [placement.divided(BundleIndex(*own)) for own in zip(*by_slice)]
        self.owners, self._counted = shares.reshape(count, -1), counted

    def total(self, by_slice: list[np.ndarray], groups: int) -> np.ndarray:
        """By group, the sum of the bundles' totals."""
        owners, values = self.owners.ravel(), np.concatenate(by_slice)
        with np.errstate(invalid="ignore", over="ignore"):
            return sum_by(owners[self._counted], values[self._counted], groups)


def _bundled(
    groups: np.ndarray, counted: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bundle's group, and the fields of `BundleIndex`, for each row of markets."""
    rows, slots = np.indices(groups.shape)
    order = np.argsort(groups, axis=1, kind="stable")
    ordered = groups[rows, order]
    first_of_group = np.maximum.accumulate(slots * (np.diff(ordered, prepend=-1) > 0), axis=1)
    place = (slots - first_of_group) % length
    bundle = np.cumsum(place == 0, axis=1) - 1
    owners = np.zeros((len(groups), bundle.max() + 1), int)
    of_market = np.empty(groups.shape, np.int32)
    members = np.full((*owners.shape, length), groups.shape[1], np.int32)
    owners[rows, bundle], of_market[rows, order] = ordered, bundle
    members[rows, bundle, place] = np.where(counted[rows, order], order, groups.shape[1])
    return owners, of_market, members

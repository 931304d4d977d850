"""Many markets at once: vectorised in chunks, and divided among devices and threads."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from eqsolve.runtime.policy import LARGEST_COPY, WORTH_A_THREAD, chunk_size, tangents_at_once
from eqsolve.runtime.threads import workers

SOLUTION = "eqsolve.solution"  # names the results of a solver, for `jax.checkpoint`


def map_chunks(function: Callable[[Any], Any], markets: Any, chunk: int) -> Any:
    """`vmap(function)` over the leading axis, at most `chunk` markets at a time."""
    count = len(jax.tree.leaves(markets)[0])
    if count == 1:
        alone = function(jax.tree.map(lambda leaf: leaf[0], markets))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], alone)
    if count <= chunk:
        return jax.vmap(function)(markets)
    # Reverse mode would keep every chunk's cell-sized arrays. Keeping only the solutions, and
    # computing the rest again while it is in cache, takes less memory and less time.
    policy = jax.checkpoint_policies.save_only_these_names(SOLUTION)
    function = jax.checkpoint(function, prevent_cse=False, policy=policy)
    if chunk == 1:
        return jax.lax.map(function, markets)
    # Padding to equal chunks compiles the function once, where a remainder would do so twice.
    chunks = math.ceil(count / chunk)
    exact = [c for c in range(chunks, 2 * chunks) if count % c == 0]
    chunks = exact[0] if exact else chunks
    chunk = math.ceil(count / chunks)
    stacked = jax.tree.map(
        lambda leaf: repeat_last(leaf, chunks * chunk).reshape(chunks, chunk, *leaf.shape[1:]),
        markets,
    )
    results = jax.lax.map(jax.vmap(function), stacked)
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * chunk, *leaf.shape[2:])[:count], results)


def map_needed(
    of_row: Callable[[jax.Array], Any], needed: jax.Array, results: Any, chunk: int
) -> Any:
    """`results`, with `of_row(k)` in each row k that is `needed`. Other rows take no time.

    The rows are computed `chunk` at a time, and the last chunk is filled with repeats.
    """
    order, count = jnp.argsort(~needed), needed.sum()

    def one_chunk(number: jax.Array, results: Any) -> Any:
        rows = order[jnp.minimum(number * chunk + jnp.arange(chunk), count - 1)]
        found = map_chunks(of_row, rows, chunk)
        return jax.tree.map(lambda whole, own: whole.at[rows].set(own), results, found)

    return jax.lax.fori_loop(0, (count + chunk - 1) // chunk, one_chunk, results)


def for_each_market(tree: Any, is_mapped: Any, size: int) -> Any:
    """In a rule for `vmap`: the tree with a leading axis on the leaves that have none as yet."""
    return jax.tree.map(
        lambda own, flag: own if flag else jnp.broadcast_to(own, (size, *jnp.shape(own))),
        jax.tree.map(jnp.asarray, tree),
        is_mapped,
    )


def rows_of(tree: Any, is_mapped: Any, rows: jax.Array) -> Any:
    """In a rule for `vmap`: those rows of the mapped leaves, and the other leaves whole."""
    return jax.tree.map(lambda own, flag: jnp.asarray(own)[rows] if flag else own, tree, is_mapped)


def device_mesh() -> Mesh:
    """This process's devices, along one axis of markets."""
    return Mesh(np.array(jax.local_devices()), ("markets",))


def on_devices(function: Callable[[Any, Any], Any], divided: Any, shared: Any) -> Any:
    """`function(shared, share)` on each of this process's devices, with the results joined.

    Each device's share is an equal part of the leading axis of every array in `divided`. With fewer
    rows than devices, or inside a user's own mesh, there is just one share.
    """
    count, devices = len(jax.tree.leaves(divided)[0]), jax.local_device_count()
    if devices == 1 or count < devices or not jax.sharding.get_abstract_mesh().empty:
        return function(shared, divided)
    return jax.shard_map(
        function,
        mesh=device_mesh(),
        in_specs=(PartitionSpec(), PartitionSpec("markets")),
        out_specs=PartitionSpec("markets"),
        check_vma=False,
    )(shared, divided)


def map_devices(function: Callable[..., Any], markets: Any, chunk: int, *shared: Any) -> Any:
    """`map_chunks`, with the markets divided among this process's devices.

    `function` gets the `shared` arguments before a market. It must not close over sharded arrays.
    """
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_a_device(arrays: Any, share: Any) -> Any:
        return map_chunks(lambda market: function(*eqx.combine(arrays, rest), market), share, chunk)

    count, devices = len(jax.tree.leaves(markets)[0]), jax.local_device_count()
    if count < devices or count % devices == 0 or not jax.sharding.get_abstract_mesh().empty:
        return on_devices(on_a_device, markets, arrays)
    padded = jax.tree.map(lambda leaf: repeat_last(leaf, count + -count % devices), markets)
    return jax.tree.map(lambda leaf: leaf[:count], on_devices(on_a_device, padded, arrays))


def jacobian_columns(
    linear: Callable[[jax.Array], Any], size: int, work: int, wanted: jax.Array | None = None
) -> Any:
    """`linear` of each basis vector, along a last axis; only of the first `wanted`, if given."""
    basis = jnp.eye(size)
    if wanted is None:
        columns = map_chunks(linear, basis, tangents_at_once(work))
    else:
        once = jax.jit(linear)
        shapes = jax.eval_shape(once, basis[0])

        def fill(k: jax.Array, columns: Any) -> Any:
            return jax.tree.map(lambda all_, one: all_.at[k].set(one), columns, once(basis[k]))

        empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
        columns = jax.lax.fori_loop(0, wanted, fill, empty)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), columns)


def repeat_last(leaf: jax.Array, length: int) -> jax.Array:
    """Copies of a real market make safe padding: they fail only if it does."""
    if len(leaf) == length:
        return leaf
    return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], length - len(leaf), axis=0)])


class Slices(NamedTuple):
    """Markets divided into slices of one size, so that one program serves them all.

    The last slice overlaps the one before it, and a lone slice repeats its last market.
    """

    markets: int
    size: int

    @classmethod
    def by_thread(cls, markets: int, numbers: int) -> "Slices":
        """One slice for each thread that work of this many numbers can keep busy."""
        threads = int(np.clip(numbers // WORTH_A_THREAD, 1, min(workers(), markets)))
        return cls(markets, math.ceil(markets / threads))

    @classmethod
    def balanced(cls, markets: int, work: int) -> "Slices":
        """A slice for each thread; or if those would be large, many that the threads take in turn.

        A thread that meets slow markets then takes fewer slices, and memory is used again.
        """
        own = cls.by_thread(markets, markets * work // 2)
        # A multiple of eight markets starts at an address that XLA can read with no copy.
        most = 8 * math.ceil(LARGEST_COPY / (16 * max(work, 1)))
        return cls(markets, most) if markets > own.size > 2 * most else own

    @classmethod
    def by_chunk(cls, markets: int, work: int) -> "Slices":
        """One chunk a slice, of a round size: a few more markets then need no new program."""
        if work >= WORTH_A_THREAD or markets == 1:
            return cls(markets, 1)
        per_thread = cls.by_thread(markets, markets * work).size
        wanted = math.ceil(per_thread / math.ceil(per_thread / chunk_size(work)))
        step = min(2 ** int(math.log2(WORTH_A_THREAD / work)), 16)
        return cls(markets, math.ceil(wanted / step) * step)

    @classmethod
    def streamed(cls, markets: int, work: int) -> "Slices":
        """Whole chunks, few enough that a slice's copy stays near the processor."""
        chunk = chunk_size(work)
        return cls(markets, min(chunk * max(LARGEST_COPY // (16 * chunk * work), 1), markets))

    @property
    def starts(self) -> list[int]:
        last = max(self.markets - self.size, 0)
        return [*range(0, last, self.size), last]

    def part(self, array: Any, start: int) -> Any:
        """One slice of an array. On a CPU, slicing through NumPy copies nothing."""
        if isinstance(array, jax.Array) and not jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = np.asarray(array)
        if self.size > self.markets:
            return array[np.minimum(np.arange(self.size), self.markets - 1)]
        return array[start : start + self.size]

    def joined(self, parts: Any, concatenate: Callable[..., Any]) -> Any:
        """The inverse of `part`, from each slice's array in turn."""
        if len(parts) == 1:
            return parts[0][: self.markets]
        overlap = self.size * len(parts) - self.markets
        return concatenate([*parts[:-1], parts[-1][overlap:]])

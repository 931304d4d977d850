"""Many markets at once: vectorised in chunks, and spread over devices and cores."""

import concurrent.futures
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from eqsolve.core.arrays import cast, working_dtype
from eqsolve.core.compiling import is_tracing, quickly_compiled
from eqsolve.core.errors import InputError, check_count

Item = TypeVar("Item")
Output = TypeVar("Output")

SOLUTION = "eqsolve.solution"  # names the results of a solver, for `jax.checkpoint`
_WORTH_A_THREAD = 4000  # numbers; less work than this is done before a thread has woken


def chunk_size(numbers_per_market: int) -> int:
    """How many markets to vectorise together.

    A chunk waits for its slowest market, and on a CPU it should stay in cache. An accelerator
    needs far more work at a time.
    """
    numbers, most = (25_000, 64) if jax.default_backend() == "cpu" else (2**24, 8192)
    return int(np.clip(numbers // max(numbers_per_market, 1), 1, most))


def map_chunks(function: Callable[[Any], Any], markets: Any, chunk: int) -> Any:
    """`vmap(function)` over the leading axis, at most `chunk` markets at a time."""
    count = len(jax.tree.leaves(markets)[0])
    if count <= chunk and count != 1:
        return jax.vmap(function)(markets)
    # Reverse mode would keep every chunk's cell-sized arrays. Keeping only the solutions, and
    # computing the rest again while it is in cache, takes less memory and less time.
    policy = jax.checkpoint_policies.save_only_these_names(SOLUTION)
    function = jax.checkpoint(function, prevent_cse=False, policy=policy)
    if chunk == 1 or count == 1:
        return jax.lax.map(function, markets)
    # Padding to equal chunks compiles the function once, where a remainder would do so twice.
    chunks = math.ceil(count / chunk)
    exact = [c for c in range(chunks, 2 * chunks) if count % c == 0]
    chunks = exact[0] if exact else chunks
    chunk = math.ceil(count / chunks)
    stacked = jax.tree.map(
        lambda leaf: _repeat_last(leaf, chunks * chunk).reshape(chunks, chunk, *leaf.shape[1:]),
        markets,
    )
    results = jax.lax.map(jax.vmap(function), stacked)
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * chunk, *leaf.shape[2:])[:count], results)


def map_devices(function: Callable[[Any], Any], markets: Any, chunk: int) -> Any:
    """`map_chunks`, with the markets divided among this process's devices."""
    count, devices = len(jax.tree.leaves(markets)[0]), jax.local_devices()
    if len(devices) == 1 or count < len(devices) or not jax.sharding.get_abstract_mesh().empty:
        return map_chunks(function, markets, chunk)
    padded = math.ceil(count / len(devices)) * len(devices)
    sharded = jax.shard_map(
        lambda share: map_chunks(function, share, chunk),
        mesh=Mesh(np.array(devices), ("markets",)),
        in_specs=PartitionSpec("markets"),
        out_specs=PartitionSpec("markets"),
        check_vma=False,
    )
    results = sharded(jax.tree.map(lambda leaf: _repeat_last(leaf, padded), markets))
    return jax.tree.map(lambda leaf: leaf[:count], results)


def _repeat_last(leaf: jax.Array, length: int) -> jax.Array:
    """Copies of a real market make safe padding: they fail only if it does."""
    if len(leaf) == length:
        return leaf
    return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], length - len(leaf), axis=0)])


def workers() -> int:
    """The threads worth using. XLA runs small operations on one core of a CPU device."""
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    # Keyed by process, since a forked child does not inherit the threads.
    return concurrent.futures.ThreadPoolExecutor(workers(), thread_name_prefix="eqsolve")


def in_threads(function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """`function` of each item, side by side, in the caller's precision."""
    items = list(items)
    if len(items) <= 1 or workers() == 1:
        return [function(item) for item in items]
    x64 = working_dtype() == np.float64

    def run(item: Item) -> Output:
        with jax.enable_x64(x64):
            return jax.block_until_ready(function(item))

    others = [_pool(os.getpid()).submit(run, item) for item in items[1:]]
    return [run(items[0]), *(other.result() for other in others)]


@dataclasses.dataclass(frozen=True)
class Shares:
    """Markets divided among threads. The shares are of one size, so that they compile once."""

    count: int
    numbers: dataclasses.InitVar[int]
    starts: tuple[int, ...] = dataclasses.field(init=False)

    def __post_init__(self, numbers: int) -> None:
        parts = int(np.clip(numbers // _WORTH_A_THREAD, 1, min(workers(), self.count)))
        size = math.ceil(self.count / parts)
        # The last share overlaps the one before it, rather than being shorter.
        starts = sorted({min(k * size, self.count - size) for k in range(parts)})
        object.__setattr__(self, "starts", tuple(starts))

    @property
    def size(self) -> int:
        return self.count - self.starts[-1]

    def part(self, arrays: Any, start: int) -> Any:
        """One share of each array. On a CPU, slicing through NumPy copies nothing."""

        def cut(leaf: Any) -> Any:
            is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            return (leaf if is_key else np.asarray(leaf))[start : start + self.size]

        return jax.tree.map(cut, arrays)

    def join(self, results: list[Any], concatenate: Callable[..., Any]) -> Any:
        if len(results) == 1:
            return results[0]
        overlap = self.size * len(results) - self.count
        return jax.tree.map(
            lambda *parts: concatenate([*parts[:-1], parts[-1][overlap:]]), *results
        )


@functools.partial(jax.jit, static_argnums=1)
def _joined(results: list[Any], shares: Shares) -> Any:
    return shares.join(results, jnp.concatenate)


def map_markets(
    fn: Callable[..., Output], in_axes: Any = 0, *, chunk: int | None = None
) -> Callable[..., Output]:
    """As `jax.vmap(fn, in_axes)`, but compiled once, run in chunks, and spread over devices.

    A market that fails is NaN and has its own status; the others are untouched. As under
    `jax.jit`, values that `fn` reads from outside are fixed at the first call.

    Args:
        fn: A JAX function of one market.
        in_axes: 0 to map every argument over its first axis, or one entry per argument, with None
            for an argument that all markets share.
        chunk: The number of markets vectorised together. The default suits the backend.
    """
    if chunk is not None:
        check_count("chunk", chunk)

    @quickly_compiled(eqx.filter_jit)
    def compiled(mapped: Any, shared: Any) -> Any:
        numbers = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(mapped))

        def one(market: Any) -> Any:
            args, kwargs = eqx.combine(market, shared)
            return fn(*args, **kwargs)

        return map_devices(one, mapped, chunk or chunk_size(numbers))

    @functools.wraps(fn, updated=())
    def mapped_fn(*args: Any, **kwargs: Any) -> Output:
        mapped, shared = _split_arguments(cast((args, kwargs)), in_axes)
        leaves = jax.tree.leaves(mapped)
        shares = Shares(len(leaves[0]), sum(leaf.size for leaf in leaves) // 10)
        if len(shares.starts) == 1 or is_tracing():
            return compiled(mapped, shared)
        results = in_threads(
            lambda start: compiled(shares.part(mapped, start), shared), shares.starts
        )
        return _joined(results, shares)

    return mapped_fn


def _split_arguments(arguments: tuple[tuple[Any, ...], dict[str, Any]], in_axes: Any) -> Any:
    """The leaves that have a market axis, with that axis first, and the leaves that do not."""
    try:
        axes = jax.tree.broadcast(
            (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0),
            arguments,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError:
        raise InputError(
            f"in_axes={in_axes!r} does not fit {len(arguments[0])} arguments. Give one entry each."
        ) from None

    def market_first(leaf: Any, axis: int | None) -> Any:
        if axis is None or not eqx.is_array_like(leaf):
            return None
        if np.ndim(leaf) == 0:
            raise InputError(
                "map_markets got a single number (or a list of them) where it needs an array with "
                "one entry per market. Stack the markets with np.stack, or mark an argument that "
                "they share with in_axes=(0, None, ...)."
            )
        return jnp.moveaxis(leaf, axis, 0) if axis else leaf

    def common(leaf: Any, axis: int | None) -> Any:
        if axis is not None and eqx.is_array_like(leaf):
            return None
        return np.asarray(leaf) if isinstance(leaf, float) else leaf  # a float would retrace

    mapped = jax.tree.map(market_first, arguments, axes)
    counts = sorted({len(leaf) for leaf in jax.tree.leaves(mapped)})
    if len(counts) != 1:
        raise InputError(
            f"map_markets needs arrays with the same number of markets along their first axis, "
            f"but found {counts or 'none'}. Mark shared arguments with in_axes=(0, None, ...)."
        )
    return mapped, jax.tree.map(common, arguments, axes)

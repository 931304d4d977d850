"""`map_markets`, which compiles the solvers' fallbacks only once some market needs them."""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from eqsolve.runtime.arrays import cast
from eqsolve.runtime.batching import Slices, chunk_size, map_devices
from eqsolve.runtime.compilation.compiled import (
    Compiled,
    Signature,
    compiled,
    is_tracing,
    trace_state,
)
from eqsolve.runtime.errors import InputError, check_count
from eqsolve.runtime.threads import in_threads, single_threaded_blas

Output = TypeVar("Output")


class _FirstTry(NamedTuple):
    state: Any
    unfinished: list[Bool[Array, ""]]


_first_try: contextvars.ContextVar[_FirstTry | None] = contextvars.ContextVar("try", default=None)


def first_try() -> list[Bool[Array, ""]] | None:
    """If the caller may leave out its fallbacks, the list on which to put whether it needed them.

    That is so directly under `map_markets`. From inside a further transformation, such as `grad`
    or a loop, no flag could get out.
    """
    current = _first_try.get()
    return current.unfinished if current and current.state == trace_state() else None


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

    def all_markets(mapped: Any, shared: Any, thorough: bool) -> tuple[Any, Array]:
        def one(market: Any) -> tuple[Any, Array]:
            args, kwargs = eqx.combine(market, shared)
            attempt = _FirstTry(trace_state(), [])
            token = _first_try.set(None if thorough else attempt)
            try:
                return fn(*args, **kwargs), jnp.any(jnp.array(attempt.unfinished, bool))
            finally:
                _first_try.reset(token)

        numbers = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(mapped))
        return map_devices(one, mapped, chunk or chunk_size(numbers))

    function = Compiled(all_markets, "the function given to map_markets", pure=False)
    needs_fallbacks = False

    @functools.wraps(fn, updated=())
    def mapped_fn(*args: Any, **kwargs: Any) -> Output:
        nonlocal needs_fallbacks
        mapped, shared = _split_arguments(cast((args, kwargs)), in_axes)
        if is_tracing():
            return function(mapped, shared, True)[0]
        result, unfinished = _in_slices(function, mapped, shared, needs_fallbacks)
        if np.asarray(unfinished).any():
            needs_fallbacks = True
            result, _ = _in_slices(function, mapped, shared, True)
        return result

    return mapped_fn


def _in_slices(function: Compiled, mapped: Any, *shared: Any) -> Any:
    leaves = jax.tree.leaves(mapped)
    slices = Slices.by_thread(len(leaves[0]), sum(leaf.size for leaf in leaves) // 10)
    if len(slices.starts) == 1:
        return function(mapped, *shared)
    calls = [
        Signature.of((jax.tree.map(functools.partial(slices.part, start=start), mapped), *shared))
        for start in slices.starts
    ]
    with single_threaded_blas():
        program = function.executable(*calls[0])
        results = in_threads(program, [arrays for _, arrays in calls])
    return program.structured(_joined(results, *slices))


@compiled("the function given to map_markets")
def _joined(results: list[list[Array]], markets: int, size: int) -> list[Array]:
    return [Slices(markets, size).joined(parts, jnp.concatenate) for parts in zip(*results)]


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

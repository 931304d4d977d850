"""`map_markets`, which compiles the solvers' fallbacks only once some market needs them."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from eqsolve.runtime.arrays import cast, full_precision
from eqsolve.runtime.batching import Slices, chunk_size, effort_for, map_devices
from eqsolve.runtime.compilation.collector import collector_paused
from eqsolve.runtime.compilation.compiled import (
    Compiled,
    Signature,
    compiled,
    is_tracing,
)
from eqsolve.runtime.compilation.options import is_debugging, settings
from eqsolve.runtime.compilation.programs import largest_array
from eqsolve.runtime.errors import InputError, check_count
from eqsolve.runtime.memory import device_memory
from eqsolve.runtime.threads import in_threads, single_threaded_blas
from eqsolve.runtime.tracing import Traced, as_traced

Output = TypeVar("Output")
_WHAT = "the function given to map_markets"
_WORTH_WAITING = 80_000  # numbers; what is mapped is usually called again and again


class _FirstTry(NamedTuple):
    trace: Any
    unfinished: list[Bool[Array, ""]]


_first_try: contextvars.ContextVar[_FirstTry | None] = contextvars.ContextVar("try", default=None)


def _trace_of(tree: Any) -> Any:
    """The trace in which a flag computed from these arrays would live, or None if unknown."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    numbers = [leaf for leaf in tracers if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)]
    flag: Any = False
    for leaf in numbers:
        flag |= jnp.any(leaf != 0)
    return getattr(undifferentiated(flag), "_trace", None)


def undifferentiated(flag: Any) -> Any:
    """An integer or a boolean, without the wrappers that `grad` and `jvp` may have given it."""
    while hasattr(flag, "primal"):
        flag = flag.primal
    return flag


def first_try(problem: Any) -> list[Bool[Array, ""]] | None:
    """If the caller may leave out its fallbacks, the list on which to put whether it needed them.

    That is so under `map_markets`, with at most `grad` or `jvp` between. From inside a loop or
    another `vmap`, no flag could get out.
    """
    if (current := _first_try.get()) is None or current.trace is None:
        return None
    return current.unfinished if _trace_of(problem) is current.trace else None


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

    def one(market: Any, shared: Any, thorough: bool) -> tuple[Any, Array]:
        args, kwargs = eqx.combine(market, shared)
        attempt = _FirstTry(None if thorough else _trace_of(market), [])
        token = _first_try.set(attempt)
        try:
            return fn(*args, **kwargs), jnp.any(jnp.array(attempt.unfinished, bool))
        finally:
            _first_try.reset(token)

    @functools.lru_cache(maxsize=16)
    def traced(signature: Signature, thorough: bool, settings: str) -> tuple[Traced, int]:
        """One market's function, and the size of its largest array."""

        def of_leaves(*leaves: Any) -> tuple[Any, Array]:
            market, shared = signature.filled(leaves)
            return one(market, shared, thorough)

        with full_precision(), collector_paused():
            closed, result = jax.make_jaxpr(of_leaves, return_shape=True)(*signature.shapes)
            mapped = len(Signature.of(signature.filled(signature.shapes)[0])[1])
            work = largest_array(closed.jaxpr, [True] * mapped)
            return as_traced(closed, result, differentiable=False), work

    def all_markets(mapped: Any, shared: Any) -> Any:
        example = jax.tree.map(lambda leaf: leaf[0], mapped)
        alone = jax.make_jaxpr(lambda market: one(market, shared, True)[0], return_shape=True)
        closed, result = alone(example)
        work = largest_array(closed.jaxpr, [True] * len(closed.jaxpr.invars))

        def each(constants: list[Any], market: Any) -> Any:
            flat = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(market))
            return jax.tree.unflatten(jax.tree.structure(result), flat)

        return map_devices(each, mapped, chunk or chunk_size(work), closed.consts)

    def run(mapped: Any, shared: Any, thorough: bool) -> tuple[Any, Array]:
        first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), mapped)
        function, work = traced(Signature.of((first, shared))[0], thorough, settings())
        return _in_slices(function, work, mapped, shared, chunk)

    nested = Compiled(all_markets, _WHAT, pure=False)
    needs_fallbacks = False

    @functools.wraps(fn, updated=())
    def mapped_fn(*args: Any, **kwargs: Any) -> Output:
        nonlocal needs_fallbacks
        mapped, shared = _split_arguments(cast((args, kwargs)), in_axes)
        if is_tracing() or is_debugging():
            return nested(mapped, shared)
        result, unfinished = run(mapped, shared, needs_fallbacks)
        if np.asarray(unfinished).any():
            needs_fallbacks = True
            result, _ = run(mapped, shared, True)
        return result

    return mapped_fn


def _all_markets(one: Traced, mapped: list[Any], shared: list[Any], chunk: int) -> Any:
    return map_devices(lambda own, rest, market: own(market, rest), mapped, chunk, one, shared)


_compiled = Compiled(_all_markets, _WHAT)


def _in_slices(one: Traced, work: int, mapped: Any, shared: Any, asked: int | None) -> Any:
    leaves, rest = Signature.of(mapped)[1], Signature.of(shared)[1]
    chunk, numbers = asked or chunk_size(work), len(leaves[0]) * work
    slices = Slices.by_thread(len(leaves[0]), numbers // 10)
    parts = [leaves]
    if len(slices.starts) > 1:
        parts = [[slices.part(leaf, start) for leaf in leaves] for start in slices.starts]
    while True:
        call = Signature.of((one, parts[0], rest, chunk))
        program = _compiled.executable(*call, effort_for(numbers, _WORTH_WAITING))
        if asked or chunk == 1 or program.scratch * len(parts) <= device_memory() / 2:
            break
        chunk = max(min(chunk, slices.size) // 4, 1)
    calls = [Signature.of((one, part, rest))[1] for part in parts]
    if len(calls) == 1:
        return program.structured(program(calls[0]))
    with single_threaded_blas():
        results = in_threads(program, calls)
    return program.structured(_joined(results, *slices))


@compiled(_WHAT)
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

"""`map_markets`, which compiles the solvers' fallbacks only once some market needs them.

On concrete values, all the markets are solved at an early stage, and those left unfinished are
solved again at the next (see `compilation/attempts.py`). If many are left, all of them move to that
stage, and later calls start there. Under a transformation such as `jit`, no status can be read, so
the last stage is compiled at once.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.runtime.arrays import Rows, cast, full_precision
from eqsolve.runtime.batching import Slices, map_devices
from eqsolve.runtime.compilation.attempts import Stage, attempted
from eqsolve.runtime.compilation.collector import collector_paused
from eqsolve.runtime.compilation.compiled import (
    Compiled,
    Signature,
    compiled,
    is_tracing,
)
from eqsolve.runtime.compilation.native import can_emit, natively, runs_natively
from eqsolve.runtime.compilation.options import is_debugging, settings
from eqsolve.runtime.compilation.programs import body_of, eval_jaxpr, largest_array
from eqsolve.runtime.errors import InputError, check_count
from eqsolve.runtime.memory import device_memory
from eqsolve.runtime.policy import Job, chunk_size, effort_for
from eqsolve.runtime.threads import in_threads, single_threaded_blas, workers
from eqsolve.runtime.tracing import Traced, as_traced

Output = TypeVar("Output")
_WHAT = "the function given to map_markets"
_IN_CACHE = 2**16  # numbers; on larger arrays, dispatch is no cost and XLA's own threads help
_FEW = 0.25  # of the markets; if more need a later stage, all of them start there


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
        chunk: The most markets that are taken together. The default suits the backend.
    """
    if chunk is not None:
        check_count("chunk", chunk)

    def one(market: Any, shared: Any, stage: Stage) -> tuple[Any, Array]:
        args, kwargs = eqx.combine(market, shared)
        return attempted(lambda: fn(*args, **kwargs), market, stage)

    @functools.lru_cache(maxsize=16)
    def traced(signature: Signature, stage: Stage, settings: str) -> _OneMarket:
        def of_leaves(*leaves: Any) -> tuple[Any, Array]:
            market, shared = signature.filled(leaves)
            return one(market, shared, stage)

        with full_precision(), collector_paused():
            closed, result = jax.make_jaxpr(of_leaves, return_shape=True)(*signature.shapes)
            mapped = len(Signature.of(signature.filled(signature.shapes)[0])[1])
            work = largest_array(body_of(closed), [True] * mapped)
            is_native = work <= _IN_CACHE and runs_natively() and can_emit(body_of(closed))
            return _OneMarket(as_traced(closed, result, differentiable=False), work, is_native)

    def all_markets(mapped: Any, shared: Any) -> Any:
        example = jax.tree.map(lambda leaf: leaf[0], mapped)
        alone = jax.make_jaxpr(
            lambda market: one(market, shared, Stage.EVERYTHING)[0], return_shape=True
        )
        closed, result = alone(example)
        work = largest_array(body_of(closed), [True] * len(body_of(closed).invars))

        def each(constants: list[Any], market: Any) -> Any:
            flat = eval_jaxpr(body_of(closed), constants, *jax.tree.leaves(market))
            return jax.tree.unflatten(jax.tree.structure(result), flat)

        return map_devices(each, mapped, chunk or chunk_size(work), closed.consts)

    first_stage = Stage.SWEEPS

    def in_stages(mapped: Any, shared: Any) -> Any:
        nonlocal first_stage
        first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), mapped)
        signature = Signature.of((first, shared))[0]
        last = traced(signature, first_stage, settings())
        found = _in_slices(last, (mapped, shared), chunk)
        for stage in list(Stage)[first_stage + 1 :]:
            if not len(left := np.flatnonzero(np.asarray(found[1]))):
                break
            if (
                own := traced(signature, stage, settings())
            ).function.program == last.function.program:
                continue
            if len(left) > _FEW * len(found[1]):
                first_stage, found = stage, _in_slices(own, (mapped, shared), chunk)
            else:
                found = _solved_again(found, left, own, (mapped, shared), chunk)
            last = own
        return found[0]

    nested = Compiled(all_markets, _WHAT, pure=False)

    @functools.wraps(fn, updated=())
    def mapped_fn(*args: Any, **kwargs: Any) -> Output:
        mapped, shared = _split_arguments(cast((args, kwargs)), in_axes)
        if not len(jax.tree.leaves(mapped)[0]):
            each = jax.vmap(lambda market: one(market, shared, Stage.SWEEPS)[0])
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(each, mapped))
        return (nested if is_tracing() or is_debugging() else in_stages)(mapped, shared)

    return mapped_fn


class _OneMarket(NamedTuple):
    """The user's function, traced for one market at one stage."""

    function: Traced  # gives the result, and whether it is unfinished
    work: int  # the size of its largest array
    is_native: bool


def _all_markets(one: Traced, mapped: Any, shared: Any, chunk: int, is_native: bool) -> Any:
    def each(one: Traced, shared: Any, market: Any) -> Any:
        return natively(one.__call__, market, shared) if is_native else one(market, shared)

    return map_devices(each, mapped, chunk, one, shared)


_compiled = Compiled(_all_markets, _WHAT)


def _in_slices(
    one: _OneMarket, arguments: tuple[Any, Any], asked: int | None, size: int | None = None
) -> Any:
    """Run `one` on every market, in slices that share one program and run in threads.

    `arguments` are the mapped arguments and the shared ones. Each slice has `size` markets, or by
    default a thread's share or less. Unless the user `asked` for a chunk size, it shrinks until the
    program fits in memory.
    """
    leaves, rest = (Signature.of(own)[1] for own in arguments)
    count = len(leaves[0])
    slices = Slices(count, size) if size else Slices.balanced(count, one.work)
    # Native code takes the markets one at a time, and XLA's newer emitters have no part in it.
    chunk = asked or (slices.size if one.is_native else chunk_size(one.work))
    effort = effort_for(0 if size or one.is_native else count * one.work, Job.MAPPED)
    parts = [leaves]
    if len(slices.starts) > 1:
        parts = [[slices.part(leaf, start) for leaf in leaves] for start in slices.starts]
    while True:
        call = Signature.of((one.function, parts[0], rest, chunk, one.is_native))
        program = _compiled.executable(*call, effort)
        needed = program.scratch * min(len(parts), workers())
        if asked or chunk == 1 or needed <= device_memory() / 2:
            break
        chunk = max(min(chunk, slices.size) // 4, 1)
    calls = [Signature.of((one.function, part, rest))[1] for part in parts]
    if len(calls) == 1:
        return program.structured(program(calls[0]))
    shapes, structure = jax.tree.flatten(program.result_shapes())
    whole = [Rows(count, own) for own in shapes]

    # Each thread copies its own results. Joining them afterwards would use a single core.
    def on_slice(index: int) -> None:
        for rows, part in zip(whole, program(calls[index])):
            rows.write(slices.starts[index], part)

    program.wait()
    with single_threaded_blas():
        in_threads(on_slice, range(len(calls)))
    return jax.tree.unflatten(structure, [rows.finished() for rows in whole])


def _solved_again(
    found: Any, left: np.ndarray, one: _OneMarket, arguments: tuple[Any, Any], asked: int | None
) -> Any:
    """The results `found`, with the markets that were `left` solved again by `one`.

    Their number is padded to a power of two of slices, so that few programs serve every number.
    """
    size = min(asked or chunk_size(one.work), math.ceil(_FEW * len(found[1])))
    left = np.resize(left, size * 2 ** math.ceil(math.log2(math.ceil(len(left) / size))))
    again = _in_slices(one, (_taken(arguments[0], left), arguments[1]), asked, size)
    return _replaced(found, left, again)


@compiled(_WHAT)
def _taken(markets: Any, which: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], markets)


@compiled(_WHAT)
def _replaced(results: Any, which: Array, again: Any) -> Any:
    return jax.tree.map(lambda old, new: old.at[which].set(new), results, again)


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

"""Loops over small arrays, compiled as one function and run for one item of a batch at a time.

On a CPU, XLA dispatches each operation on its own, at the cost of hundreds of multiplications.
`vmap` spreads that cost, but its arrays leave the cache and all its items wait for the slowest.
XLA can also compile a whole call into one machine function, as it does for its own smallest loops.
`natively` asks for that where it is known to work, and is an ordinary call everywhere else. The
arithmetic is the same either way, up to rounding.

The request is an undocumented attribute of the call, and XLA aborts the process on a function that
it cannot emit. So it is made only on releases of JAX on which tests/runtime/test_native.py has
passed. Those tests make the request on any release.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from eqsolve.runtime.compilation.programs import (
    ENTRYWISE,
    INTERFACE_ERRORS,
    Jaxpr,
    Program,
    body_of,
    eval_jaxpr,
    inner_programs,
    inputs_of,
    new_primitive,
    run_program,
    without_constants,
)

Output = TypeVar("Output")
Levels = tuple[tuple[bool, ...], ...]  # for each `vmap`, innermost first: which arguments it maps

_NEWEST = (0, 12, 1)  # the newest release of JAX on which the tests have passed
_TYPES = "bool", "int32", "int64", "uint32", "uint64", "float32", "float64"
_STRUCTURAL = frozenset(
    """add_any bitcast_convert_type broadcast_in_dim clamp closed_call clz concatenate cond
    custom_jvp_call custom_vmap_call dynamic_slice dynamic_update_slice floor gather iota jit name
    native pad population_count rem reshape rev scan sealed shift_left shift_right_arithmetic slice
    split squeeze stack stop_gradient transpose unstack while
    """.split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    """argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    """.split()  # noqa: SIM905
)
# XLA hands larger sums, and products of matrices, to libraries that such a function cannot call.
_MOST_REDUCED, _MOST_MULTIPLIED = 4095, 2**16


def runs_natively() -> bool:
    """Whether `natively` can compile a call as one function in this process.

    It needs a single CPU device, because XLA might put the exchanges among several devices inside
    the function, and abort. The answer depends on JAX's version, so it may choose between two forms
    of the same arithmetic, but never between two algorithms.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    has_libraries = any(library in flags for library in ("onednn", "xnn", "ynn"))
    is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    is_tested = _native is not None and jax.__version_info__ <= _NEWEST
    return is_alone and is_tested and not has_libraries


def natively(function: Callable[..., Output], *args: Any) -> Output:
    """`function(*args)`, for arrays that fit in the cache. Derivatives are taken of it as usual."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, leaves = body_of(program), jax.tree.leaves(args)
    is_possible = runs_natively() and jax.sharding.get_abstract_mesh().empty
    if is_possible and jaxpr.outvars and can_emit(jaxpr):
        results = _native.bind(
            *program.consts, *leaves, jaxpr=without_constants(program), levels=()
        )
    else:
        results = eval_jaxpr(jaxpr, program.consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def can_emit(jaxpr: Jaxpr) -> bool:
    """Whether a program holds only operations that XLA is known to emit inside one function."""

    def suits(eqn: Any) -> bool:
        name, shapes = eqn.primitive.name, [atom.aval.shape for atom in eqn.invars]
        if name == "dot_general":
            types = {atom.aval.dtype.name for atom in [*eqn.invars, *eqn.outvars]}
            vector, other = sorted(shapes, key=len)
            is_small = max((0, *other)) <= _MOST_REDUCED and math.prod(other) <= _MOST_MULTIPLIED
            return len(vector) == 1 and is_small and types in ({"float32"}, {"float64"})
        if name in _REDUCTIONS:
            return math.prod(shapes[0]) <= _MOST_REDUCED and all(map(can_emit, inner_programs(eqn)))
        return name in ENTRYWISE | _STRUCTURAL and all(map(can_emit, inner_programs(eqn)))

    values: Any = [*inputs_of(jaxpr), *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
    is_plain = all(var.aval.dtype.name in _TYPES for var in values)
    return not jaxpr.effects and is_plain and all(map(suits, jaxpr.eqns))


def _vectorised(*args: Any, jaxpr: Program, levels: Levels) -> list[Any]:
    """The program under ordinary `vmap`s, as derivatives and other platforms run it."""
    function: Callable[..., Any] = functools.partial(run_program, jaxpr)
    for mapped in levels:
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped))
    return function(*args)


def _in_turn(*args: Any, jaxpr: Program, levels: Levels) -> list[Any]:
    """The program with a loop over the items in place of each `vmap`."""
    if not levels:
        return run_program(jaxpr, *args)

    def one(items: list[Any]) -> list[Any]:
        own = (whole if item is None else item for item, whole in zip(items, args))
        return _in_turn(*own, jaxpr=jaxpr, levels=levels[:-1])

    return jax.lax.map(one, [arg if flag else None for arg, flag in zip(args, levels[-1])])


def _lowered_for_cpu(context: Any, *args: Any, **params: Any) -> Any:
    """A call of `_in_turn`, marked so that XLA emits it as one function.

    XLA aborts on an argument that is never read, even if its own simplifications made it so. So no
    empty array is passed, an extra result reads each argument, and a barrier hides constant ones.
    """

    @jax.jit
    def whole(given: list[Any]) -> tuple[list[Any], list[Any]]:
        args = [
            jnp.zeros(aval.shape, aval.dtype) if arg is None else arg
            for arg, aval in zip(given, context.avals_in)
        ]
        return _in_turn(*args, **params), jax.tree.map(lambda arg: arg[(0,) * arg.ndim], given)

    def call(*args: Any) -> list[Any]:
        return whole(jax.lax.optimization_barrier([arg if arg.size else None for arg in args]))[0]

    results = mlir.lower_fun(call)(context, *args)
    attributes = {"xla_cpu_small_call": "true", "inlineable": "false"}
    marks = ir.DictAttr.get({name: ir.StringAttr.get(value) for name, value in attributes.items()})
    for result in results:
        if getattr(result.owner, "name", None) == "func.call":  # and not an argument passed through
            result.owner.attributes["mhlo.frontend_attributes"] = marks
    return results


def _shapes(*avals: Any, jaxpr: Program, levels: Levels) -> list[Any]:
    """The shapes of the results, which have one leading axis for each `vmap`."""
    shapes, batch = [aval.shape for aval in avals], []
    for mapped in reversed(levels):
        batch.append(shapes[mapped.index(True)][0])
        shapes = [shape[flag:] for shape, flag in zip(shapes, mapped)]
    return [
        ShapedArray((*batch, *aval.shape), aval.dtype, weak_type=aval.weak_type)
        for aval in jaxpr.out_avals
    ]


def _batched(args: Sequence[Any], axes: Sequence[Any], *, jaxpr: Program, levels: Levels) -> Any:
    """The rule for `vmap`, which only records the mapped arguments as one more level."""
    args = [jnp.moveaxis(arg, axis, 0) if axis else arg for arg, axis in zip(args, axes)]
    mapped = tuple(axis is not None for axis in axes)
    results = _native.bind(*args, jaxpr=jaxpr, levels=(*levels, mapped))
    return results, [0] * len(results)


try:
    from jax.core import ShapedArray
    from jax.extend.mlir import ir
    from jax.interpreters import mlir

    _native: Any = new_primitive("native", _vectorised, _shapes, _batched)
    mlir.register_lowering(_native, _lowered_for_cpu, platform="cpu")
except INTERFACE_ERRORS:
    _native = None

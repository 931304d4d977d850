"""Loops over small arrays, compiled whole and run for one item of a batch at a time.

On a CPU, XLA dispatches each operation on its own, at the cost of hundreds of multiplications.
`vmap` spreads that cost, but its arrays leave the cache and all its items wait for the slowest.
XLA can also emit a whole call as one function, as it does for its own smallest loops. `natively`
asks for that where it is known to work, and is an ordinary call everywhere else.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core as jex
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

from eqsolve.runtime.compilation.programs import (
    ENTRYWISE,
    inner_programs,
    inputs_of,
    jvp_of_moving,
    without_constants,
)

Output = TypeVar("Output")
Levels = tuple[tuple[bool, ...], ...]  # for each `vmap` from the inside out, what it maps over

_NEWEST = (0, 12, 1)  # of the releases of JAX that the tests have run on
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
    """Whether loops over single numbers are fast here.

    Among several devices, XLA might put their exchanges inside the function, and abort.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    has_libraries = any(library in flags for library in ("onednn", "xnn", "ynn"))
    is_alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return is_alone and jax.__version_info__ <= _NEWEST and not has_libraries


def natively(function: Callable[..., Output], *args: Any) -> Output:
    """`function(*args)`, for arrays that fit in the cache. Derivatives are taken of it as usual."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, operands = closed.jaxpr, [*closed.consts, *jax.tree.leaves(args)]
    if jaxpr.outvars and can_emit(jaxpr) and jax.sharding.get_abstract_mesh().empty:
        results = _native.bind(*operands, jaxpr=without_constants(closed), levels=())
    else:
        results = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def can_emit(jaxpr: jex.Jaxpr) -> bool:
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


def _vectorised(*args: Any, jaxpr: jex.ClosedJaxpr, levels: Levels) -> list[Any]:
    function = jex.jaxpr_as_fun(jaxpr)
    for mapped in levels:
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped))
    return function(*args)


def _in_turn(*args: Any, jaxpr: jex.ClosedJaxpr, levels: Levels) -> list[Any]:
    if not levels:
        return jex.jaxpr_as_fun(jaxpr)(*args)

    def one(items: list[Any]) -> list[Any]:
        own = (whole if item is None else item for item, whole in zip(items, args))
        return _in_turn(*own, jaxpr=jaxpr, levels=levels[:-1])

    return jax.lax.map(one, [arg if flag else None for arg, flag in zip(args, levels[-1])])


def _lowered_for_cpu(context: Any, *args: Any, **params: Any) -> Any:
    if not runs_natively():
        return mlir.lower_fun(_vectorised)(context, *args, **params)

    # XLA aborts on an argument that is not read, even if its own simplifying made it so. Hence
    # no empty one, a result that reads each, and a barrier behind which none is seen as constant.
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


def _shapes(*avals: Any, jaxpr: jex.ClosedJaxpr, levels: Levels) -> list[Any]:
    shapes, batch = [aval.shape for aval in avals], []
    for mapped in reversed(levels):
        batch.append(shapes[mapped.index(True)][0])
        shapes = [shape[flag:] for shape, flag in zip(shapes, mapped)]
    return [
        jax.core.ShapedArray((*batch, *aval.shape), aval.dtype, weak_type=aval.weak_type)
        for aval in jaxpr.out_avals
    ]


def _batched(args: Sequence[Any], axes: Sequence[Any], *, jaxpr: Any, levels: Levels) -> Any:
    args = [jnp.moveaxis(arg, axis, 0) if axis else arg for arg, axis in zip(args, axes)]
    mapped = tuple(axis is not None for axis in axes)
    results = _native.bind(*args, jaxpr=jaxpr, levels=(*levels, mapped))
    return results, [0] * len(results)


def _differentiated(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    return jvp_of_moving(functools.partial(_vectorised, **params), primals, tangents)


_native = jex.Primitive("native")
_native.multiple_results = True
_native.def_impl(_vectorised)
_native.def_abstract_eval(_shapes)
batching.primitive_batchers[_native] = _batched
ad.primitive_jvps[_native] = _differentiated
mlir.register_lowering(_native, mlir.lower_fun(_vectorised))
mlir.register_lowering(_native, _lowered_for_cpu, platform="cpu")

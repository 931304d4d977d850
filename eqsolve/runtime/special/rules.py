"""Keeping a derivative rule where JAX would lose it.

Reverse mode through `scan` or `map` replaces each `custom_jvp` in the loop by its plain body, in
JAX 0.9 to 0.11. A second derivative then misses the rule, and is wrong with no warning. JAX cannot
look inside a primitive of ours, so a call that is `sealed` in one keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.extend import core as jex
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from eqsolve.runtime.compilation.programs import jvp_of_moving, without_constants

_MENDED = (0, 12, 1)  # the oldest release of JAX that is known to keep rules


def sealed(function: Callable[..., Array], *args: Any) -> Array:
    """`function(*args)`, for one whose body would not give the derivatives that its rule does."""
    if jax.__version_info__ >= _MENDED:
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    closed = jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays)
    return _sealed.bind(*closed.consts, *jax.tree.leaves(arrays), jaxpr=without_constants(closed))


def _opened(*args: Any, jaxpr: jex.ClosedJaxpr) -> Array:
    return jex.jaxpr_as_fun(jaxpr)(*args)[0]


def _batched(args: Sequence[Any], axes: Sequence[Any], *, jaxpr: jex.ClosedJaxpr) -> Any:
    return sealed(jax.vmap(lambda *own: _opened(*own, jaxpr=jaxpr), tuple(axes)), *args), 0


def _differentiated(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any) -> Any:
    return jvp_of_moving(lambda *args: _opened(*args, jaxpr=jaxpr), primals, tangents)


_sealed = jex.Primitive("sealed")
_sealed.def_impl(_opened)
_sealed.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals[0])
batching.primitive_batchers[_sealed] = _batched
ad.primitive_jvps[_sealed] = _differentiated
mlir.register_lowering(_sealed, mlir.lower_fun(_opened, multiple_results=False))

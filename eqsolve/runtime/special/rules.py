"""Keeping a derivative rule where JAX would lose it.

Reverse mode through `scan` or `map` replaces each `custom_jvp` in the loop by its plain body, in
JAX 0.9 to 0.11. A second derivative then misses the rule, and is wrong with no warning. JAX cannot
look inside a primitive of ours, so a call that is `sealed` in one keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend import core as jex
from jax.interpreters import ad, batching, mlir

from eqsolve.runtime.compilation.programs import jvp_of_moving, without_constants

Output = TypeVar("Output")

_MENDED = (0, 12, 1)  # the oldest release of JAX that is known to keep rules


def sealed(function: Callable[..., Output], *args: Any) -> Output:
    """`function(*args)`, for one whose body would not give the derivatives that its rule does."""
    if jax.__version_info__ >= _MENDED:
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    closed, shapes = jax.make_jaxpr(
        lambda arrays: function(*eqx.combine(arrays, rest)), return_shape=True
    )(arrays)
    found = _sealed.bind(*closed.consts, *jax.tree.leaves(arrays), jaxpr=without_constants(closed))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


class LastingRule(jax.custom_jvp):
    """A `custom_jvp` whose calls are all sealed: its body has other derivatives, or longer ones."""

    def __call__(self, *args: Any) -> Any:
        return sealed(super().__call__, *args)


def _opened(*args: Any, jaxpr: jex.ClosedJaxpr) -> list[Any]:
    return jex.jaxpr_as_fun(jaxpr)(*args)


def _batched(args: Sequence[Any], axes: Sequence[Any], *, jaxpr: jex.ClosedJaxpr) -> Any:
    found = sealed(jax.vmap(lambda *own: _opened(*own, jaxpr=jaxpr), tuple(axes)), *args)
    return found, [0] * len(found)


def _differentiated(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any) -> Any:
    return jvp_of_moving(lambda *args: _opened(*args, jaxpr=jaxpr), primals, tangents)


_sealed = jex.Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(_opened)
_sealed.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
batching.primitive_batchers[_sealed] = _batched
ad.primitive_jvps[_sealed] = _differentiated
mlir.register_lowering(_sealed, mlir.lower_fun(_opened))

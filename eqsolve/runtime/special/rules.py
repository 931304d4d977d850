"""Keeping a custom derivative rule where an older JAX would lose it.

Before JAX 0.12.1, reverse mode through `scan` or `map` replaces each `custom_jvp` in the loop by
its plain body. A second derivative then misses the rule, and is wrong with no warning. JAX cannot
look inside a primitive of the library's, so a call that is `sealed` in one keeps its rule. On a
newer JAX this file defines no primitive, and the calls are ordinary ones.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax

from eqsolve.runtime.compilation.programs import (
    Program,
    new_primitive,
    run_program,
    without_constants,
)

Output = TypeVar("Output")

_LOSES_RULES = jax.__version_info__ < (0, 12, 1)


def sealed(function: Callable[..., Output], *args: Any) -> Output:
    """`function(*args)`, in a form that keeps the function's derivative rules inside any loop."""
    if not _LOSES_RULES:
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    program, shapes = jax.make_jaxpr(
        lambda arrays: function(*eqx.combine(arrays, rest)), return_shape=True
    )(arrays)
    operands = *program.consts, *jax.tree.leaves(arrays)
    results = _sealed.bind(*operands, jaxpr=without_constants(program))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class LastingRule(jax.custom_jvp):
    """A `custom_jvp` whose every call is `sealed`.

    Use it where differentiating the function's body would give a wrong result, or a far longer
    program, than its rule does.
    """

    def __call__(self, *args: Any) -> Any:
        return sealed(super().__call__, *args)


def _opened(*args: Any, jaxpr: Program) -> list[Any]:
    return run_program(jaxpr, *args)


def _batched(args: Sequence[Any], axes: Sequence[Any], *, jaxpr: Program) -> Any:
    results = sealed(jax.vmap(lambda *one: run_program(jaxpr, *one), tuple(axes)), *args)
    return results, [0] * len(results)


if _LOSES_RULES:
    _sealed = new_primitive("sealed", _opened, lambda *_, jaxpr: jaxpr.out_avals, _batched)

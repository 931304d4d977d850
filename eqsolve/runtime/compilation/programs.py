"""Traced programs: their inputs and operations, and how large one market's arrays get."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core as jex
from jax.interpreters import ad

ENTRYWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt convert_element_type copy cos cosh
    div eq erf erf_inv erfc exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic
    lt max min mul ne neg not or pow rsqrt select_n sign sin sinh sqrt square sub tan tanh
    """.split()  # noqa: SIM905
)


def inputs_of(jaxpr: jex.Jaxpr) -> list[Any]:
    """The constants, and then the arguments. Releases of JAX keep the first in either list."""
    return [*jaxpr.constvars, *jaxpr.invars]


def without_constants(closed: jex.ClosedJaxpr) -> jex.ClosedJaxpr:
    """It takes them as its first arguments instead."""
    return jex.ClosedJaxpr(closed.jaxpr.replace(constvars=[], invars=inputs_of(closed.jaxpr)), [])


def jvp_of_moving(
    function: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]
) -> Any:
    """`jax.jvp`, for a primitive's rule, to which some tangents come as symbolic zeros."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*moved: Any) -> Any:
        given = dict(zip(moving, moved))
        return function(*(given.get(k, own) for k, own in enumerate(primals)))

    return jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])


def inner_programs(eqn: Any) -> Iterator[jex.Jaxpr]:
    for value in eqn.params.values():
        for own in value if isinstance(value, tuple) else (value,):
            if isinstance(inner := getattr(own, "jaxpr", own), jex.Jaxpr):
                yield inner


def largest_array(jaxpr: jex.Jaxpr, varying: Sequence[bool]) -> int:
    """The most numbers in any array that depends on the `varying` arguments."""
    varies = {var for var, flag in zip(jaxpr.invars, varying) if flag}
    largest = 0
    for eqn in jaxpr.eqns:
        flags = [not isinstance(atom, jex.Literal) and atom in varies for atom in eqn.invars]
        if not any(flags):
            continue
        varies.update(eqn.outvars)
        if eqn.primitive.name == "custom_vmap_call":  # which takes its markets one at a time
            continue
        for inner in inner_programs(eqn):
            is_call = eqn.primitive.name != "scan" and len(inner.invars) == len(flags)
            largest = max(
                largest, largest_array(inner, flags if is_call else [True] * len(inner.invars))
            )
    return max([largest, *(math.prod(getattr(var.aval, "shape", ())) for var in varies)])

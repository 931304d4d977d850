"""Reading traced programs: their operations, and how large one market's arrays get."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core as jex

ENTRYWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt convert_element_type copy cos cosh
    div eq erf erf_inv erfc exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic
    lt max min mul ne neg not or pow rsqrt select_n sign sin sinh sqrt square sub tan tanh
    """.split()  # noqa: SIM905
)


def inputs_of(jaxpr: jex.Jaxpr) -> list[Any]:
    """The constants, and then the arguments. Releases of JAX keep the first in either list."""
    return [*jaxpr.constvars, *jaxpr.invars]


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

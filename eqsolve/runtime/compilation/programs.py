"""Reading, running and wrapping the programs that JAX traces, which it calls jaxprs.

A jaxpr is a list of equations, each of which applies one primitive operation. JAX makes no promise
that these interfaces will last, so the rest of the library should reach them through this file.
The classes `Jaxpr`, `Literal`, `Primitive` and `Var` have no replacement. Every other name here is
looked for in each place where JAX may keep it, or has a fallback.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core as jex
from jax.extend.core import Jaxpr as Jaxpr
from jax.extend.core import Literal as Literal
from jax.extend.core import Primitive as Primitive
from jax.extend.core import Var as Var

# A jaxpr together with the values of its constants, as `jax.make_jaxpr` returns it. Older releases
# of JAX wrap the jaxpr in a second class for this, and newer ones attach the values to the jaxpr.
Program = Any
ClosedJaxpr: Any = Jaxpr if hasattr(Jaxpr, "consts") else jex.ClosedJaxpr
# What Python raises when a release of JAX has moved a name or changed a signature.
INTERFACE_ERRORS = ImportError, AttributeError, KeyError, TypeError
# The primitives for which each entry of the result depends on the same entry of the operands alone.
ENTRYWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt convert_element_type copy cos cosh
    div eq erf erf_inv erfc exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic
    lt max min mul ne neg not or pow rsqrt select_n sign sin sinh sqrt square sub tan tanh
    """.split()  # noqa: SIM905
)


def body_of(program: Program) -> Jaxpr:
    """The jaxpr inside a program."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def with_constants(jaxpr: Any, constants: Sequence[Any]) -> Program:
    """The program in which the jaxpr's constants have these values."""
    return jaxpr.with_consts(constants) if ClosedJaxpr is Jaxpr else ClosedJaxpr(jaxpr, constants)


def inputs_of(jaxpr: Jaxpr) -> list[Any]:
    """The variables of the constants and then of the arguments, in any release of JAX."""
    return [*jaxpr.constvars, *jaxpr.invars]


def without_constants(program: Program) -> Program:
    """The same program, which takes its constants as its first arguments."""
    jaxpr = body_of(program)
    return with_constants(jaxpr.replace(constvars=[], invars=inputs_of(jaxpr)), [])


def run_program(program: Program, *args: Any) -> list[Any]:
    """The flat results of a program for flat arguments."""
    return jex.jaxpr_as_fun(program)(*args)


def _core_function(name: str, fallback: Callable[..., Any]) -> Callable[..., Any]:
    """JAX is moving its functions from `jax.core` to `jax.extend.core`, a few in each release."""
    return getattr(jex, name, None) or getattr(jax.core, name, fallback)


# `eval_jaxpr(jaxpr, constants, *args)` gives the flat results.
eval_jaxpr = _core_function(
    "eval_jaxpr",
    lambda jaxpr, constants, *args: run_program(with_constants(jaxpr, constants), *args),
)
# Inside `with eval_context():`, operations on concrete arrays run at once, even under `jit`.
eval_context = _core_function("eval_context", jax.ensure_compile_time_eval)


def new_primitive(
    name: str, run: Callable[..., Any], shapes: Callable[..., Any], batched: Callable[..., Any]
) -> Primitive:
    """A primitive that computes `run(*args, **params)`, a list, and is differentiated as that is.

    The caller must guard against `INTERFACE_ERRORS`, or use it only on a known release of JAX.

    Args:
        shapes: Gives the shapes and types of the results from those of the arguments.
        batched: The rule for `vmap`. It takes the arguments and their mapped axes, and returns the
            results and theirs.
    """
    from jax.interpreters import ad, batching, mlir

    def differentiated(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        # The tangent of an argument that does not move is a symbol, which `jax.jvp` cannot take.
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

        def of_moving(*moved: Any) -> Any:
            given = dict(zip(moving, moved))
            return run(*(given.get(k, primal) for k, primal in enumerate(primals)), **params)

        return jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = differentiated
    mlir.register_lowering(primitive, mlir.lower_fun(run))
    return primitive


def inner_programs(eqn: Any) -> Iterator[Jaxpr]:
    """The jaxprs that an equation calls, such as the body of a loop or the branches of a `cond`."""
    for value in eqn.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Jaxpr | ClosedJaxpr):
                yield body_of(part)


def _is_a_branch(jaxpr: Jaxpr) -> bool:
    return 0 < len(jaxpr.eqns) <= 2 and jaxpr.eqns[-1].primitive.name == "cond"


def largest_array(jaxpr: Jaxpr, varying: Sequence[bool]) -> int:
    """The most numbers in any array that depends on the arguments that `varying` marks."""
    varies = {var for var, flag in zip(jaxpr.invars, varying) if flag}
    largest = 0
    for eqn in jaxpr.eqns:
        flags = [not isinstance(atom, Literal) and atom in varies for atom in eqn.invars]
        if not any(flags):
            continue
        varies.update(eqn.outvars)
        for inner in inner_programs(eqn):
            # A branch with its own rule for `vmap` takes only a few of the markets at a time.
            if eqn.primitive.name == "custom_vmap_call" and _is_a_branch(inner):
                continue
            is_call = eqn.primitive.name != "scan" and len(inner.invars) == len(flags)
            largest = max(
                largest, largest_array(inner, flags if is_call else [True] * len(inner.invars))
            )
    return max([largest, *(math.prod(getattr(var.aval, "shape", ())) for var in varies)])

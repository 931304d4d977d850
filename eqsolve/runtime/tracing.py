"""The library's objects, and users' Python functions, as pytrees.

A user's function is traced afresh at each public call, and the values that it closes over become
the leaves of a pytree. Those values therefore get gradients, a global that has changed since the
last call is never stale, and a new lambda with the same operations reuses the compiled code.
"""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from eqsolve.runtime.arrays import full_precision
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.fingerprints import Fingerprinted, digest_of_values, fingerprint
from eqsolve.runtime.compilation.programs import (
    INTERFACE_ERRORS,
    Jaxpr,
    Literal,
    Program,
    Var,
    body_of,
    eval_jaxpr,
)
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.snapshots.copies import copied_data
from eqsolve.runtime.snapshots.held import recorded_trace

# A number that is an operand of one of these becomes a leaf too, so that changing it does not
# recompile. Other literals, such as exponents, stay where the compiler can exploit them.
_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "neg", "exp", "log", "max", "min"})


class Module(eqx.Module):
    """An Equinox module whose methods are plain ones, for classes that users never call.

    Equinox wraps each method in a pytree whenever it is read, which can take as long as a small
    solve. This class skips that.
    """

    __getattribute__ = object.__getattribute__


class Traced(eqx.Module):
    """A function fixed to one set of argument shapes, with its constants as leaves."""

    program: Fingerprinted = eqx.field(static=True)  # the jaxpr, and the structure of its results
    constants: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        jaxpr, results = self.program.value
        flat = eval_jaxpr(jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(results, flat)


@compiled("your model", runs_once=True)
def evaluated(function: Traced, *args: Any) -> Any:
    """`function(*args)`, run as one compiled program."""
    return function(*args)


def trace(function: Callable[..., Any], *example: Any, name: str) -> tuple[Traced, Any]:
    """`function` as a `Traced`, and the shapes of its result, for arguments like `example`.

    If it cannot be traced, an `InputError` says why, and calls the function by `name`.
    """

    def once() -> tuple[Program, Any]:
        # The fresh lambda defeats JAX's own cache of traces, which would hold stale globals.
        with full_precision():
            return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*example)

    try:
        purpose = name, getattr(function, "__code__", None)
        (closed, result), is_kept = recorded_trace(once, purpose, _digest)
    except InputError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or math, "
            f"and with jnp.where instead of `if`. JAX said: {_first_line(error)}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if advice := advice_on_integers(error):
            raise InputError(f"{name} {advice}") from error
        shapes = ", ".join(str(np.shape(leaf)) for leaf in jax.tree.leaves(example)[:4])
        raise InputError(
            f"{name} failed on arrays of shape {shapes}. Check its arguments and the shapes "
            f"that it expects. It raised: {_first_line(error)}"
        ) from error
    traced = as_traced(closed, result)
    if is_kept:  # a constant may be a view of an array that the user can still edit
        traced = Traced(traced.program, tuple(map(copied_data, traced.constants)))
    return traced, result


def advice_on_integers(error: Exception) -> str | None:
    """The cause and the remedy, if the error comes from mixing up integers and floats."""
    said = _first_line(error)
    if "negative" in said and "power" in said:
        return "raises integers to a negative power. Make them floats, as in (1.0 * x) ** -1."
    if re.search("ind(ex|ices).*(must|should).*integer", said, re.IGNORECASE):
        return (
            "indexes an array by something other than integers. Columns of numbers come as "
            f'floats, so write market["column"].astype(int) for an index. In a statistic, text is '
            f'text, and after["column"].codes gives its positions. It raised: {said}'
        )
    return None


def _digest(found: tuple[Program, Any]) -> bytes:
    return digest_of_values((found[0], jax.tree.structure(found[1])))


def as_traced(closed: Program, result: Any, differentiable: bool = True) -> Traced:
    """A `Traced` from the program and the shapes that `jax.make_jaxpr` has returned."""
    try:
        jaxpr, numbers = _hoist_numbers(body_of(closed))
    except INTERFACE_ERRORS:  # the numbers stay in the program, so each new value recompiles it
        jaxpr, numbers = body_of(closed), []
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    program = jaxpr, jax.tree.structure(result)
    with full_precision():  # custom rules are traced here
        key = fingerprint(program, differentiable)
    return Traced(Fingerprinted(program, key), (*numbers, *constants))


def trace_array(
    function: Callable[..., Any], *example: Any, shape: tuple[int, ...], name: str
) -> Traced:
    """`trace` for a function that must return one array of the given shape."""
    traced, result = trace(function, *example, name=name)
    found = getattr(result, "shape", None)
    if found != shape:
        what = f"a {type(result).__name__}" if found is None else f"shape {found}"
        raise InputError(f"{name} must return an array of shape {shape}, but it returns {what}.")
    return traced


def as_pytree(function: Any) -> Any:
    """A callable that can be a field of a module passed through `jit` or `vmap`."""
    if not callable(function):
        raise InputError(f"Expected a function, but got {function!r:.80}.")
    leaves = jax.tree.leaves(function)
    return (
        jax.tree_util.Partial(function) if len(leaves) == 1 and leaves[0] is function else function
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0]


def _hoist_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """The jaxpr with new leading constants in place of its literal floats, and their values."""
    variables, numbers = [], []

    def hoist(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.dtype.kind != "f":
            return atom
        variables.append(Var(aval.update(weak_type=False)))
        numbers.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [
        eqn.replace(invars=[hoist(atom) for atom in eqn.invars])
        if eqn.primitive.name in _ARITHMETIC
        else eqn
        for eqn in jaxpr.eqns
    ]
    results = [hoist(atom) for atom in jaxpr.outvars]
    constvars = [*variables, *jaxpr.constvars]
    return jaxpr.replace(constvars=constvars, outvars=results, eqns=equations), numbers

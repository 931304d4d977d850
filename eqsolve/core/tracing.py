"""Users' Python functions as pytrees.

A function is traced afresh at each public call, and whatever it closes over becomes a leaf. So
closed-over values get gradients; a global that has changed since the last call is never stale;
and a new lambda with the same structure reuses the compiled code.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core as jex

from eqsolve.core.errors import InputError

# A number that is an operand of one of these becomes a leaf too, so that changing it does not
# recompile. Other literals, such as exponents, stay where the compiler can exploit them.
_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "neg", "exp", "log", "max", "min"})


class _Program:
    """A jaxpr that compares by structure, for use as a static field."""

    def __init__(self, jaxpr: jex.Jaxpr, outputs: Any) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self._key = (_fingerprint(jaxpr), outputs)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class Traced(eqx.Module):
    """A function fixed to one set of argument shapes, with its constants as leaves."""

    program: _Program = eqx.field(static=True)
    constants: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, flat)


@jax.jit
def evaluated(function: Traced, *args: Any) -> Any:
    return function(*args)


def trace(function: Callable[..., Any], *example: Any, name: str) -> tuple[Traced, Any]:
    """`function` as a `Traced`, and the shapes of its result, for arguments like `example`."""
    try:
        # The fresh lambda defeats JAX's own cache of traces, which would hold stale globals.
        closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    except InputError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or math, "
            f"and with jnp.where instead of `if`. JAX said: {_first_line(error)}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        shapes = ", ".join(str(np.shape(leaf)) for leaf in jax.tree.leaves(example)[:4])
        raise InputError(
            f"{name} failed on arrays of shape {shapes}. Check its arguments and the shapes "
            f"that it expects. It raised: {_first_line(error)}"
        ) from error
    jaxpr, numbers = _hoist_numbers(closed.jaxpr)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    return Traced(_Program(jaxpr, jax.tree.structure(result)), (*numbers, *constants)), result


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


def _hoist_numbers(jaxpr: jex.Jaxpr) -> tuple[jex.Jaxpr, list[np.ndarray]]:
    variables, numbers = [], []

    def hoist(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, jex.Literal) or aval.dtype.kind != "f":
            return atom
        variables.append(jex.Var(aval.update(weak_type=False)))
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


def _fingerprint(value: Any) -> Hashable:
    """A key that two values share only if they compute the same thing."""
    if isinstance(value, jex.Jaxpr):
        return _jaxpr_fingerprint(value), _fingerprint(getattr(value, "consts", ()))
    if isinstance(value, jex.ClosedJaxpr):
        return _fingerprint(value.jaxpr), _fingerprint(value.consts)
    if isinstance(value, list | tuple):
        return tuple(map(_fingerprint, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return array.shape, array.dtype.str, array.tobytes()
    return value if isinstance(value, Hashable) else object()


def _jaxpr_fingerprint(jaxpr: jex.Jaxpr) -> Hashable:
    numbering: dict[Any, int] = {}

    def atoms(group: Any) -> Hashable:
        return tuple(
            (atom.aval, _fingerprint(np.asarray(atom.val)))
            if isinstance(atom, jex.Literal)
            else (atom.aval, numbering.setdefault(atom, len(numbering)))
            for atom in group
        )

    def parameter(name: str, value: Any) -> Hashable:
        # A custom derivative rule is wrapped anew at every trace; its source location is stable.
        if name == "jvp_jaxpr_fun":
            return value.debug_info.func_src_info
        return _fingerprint(value)

    inputs = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    equations = tuple(
        (
            eqn.primitive,
            atoms(eqn.invars),
            atoms(eqn.outvars),
            tuple((name, parameter(name, value)) for name, value in eqn.params.items()),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, equations, atoms(jaxpr.outvars)

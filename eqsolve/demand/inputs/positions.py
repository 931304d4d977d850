"""Finding where a `build` compares a column of ids with a constant, as if it held the labels.

In `build`, `market["firm_ids"]` holds positions among the sorted labels, so that it can index an
array. With firms 2, 3 and 5, `market["firm_ids"] == 2` therefore picks firm 3. The column must stay
a plain JAX array, so the comparison is looked for afterwards, in the traced program.
"""

import dataclasses
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.inputs.layout import Key
from eqsolve.runtime.compilation.programs import Jaxpr, Literal, body_of, inputs_of
from eqsolve.runtime.errors import listing
from eqsolve.runtime.tracing import Traced

_RELATIONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
# These move or convert values, and leave them what they are.
_COPYING = frozenset(
    {"broadcast_in_dim", "convert_element_type", "copy", "dynamic_slice", "gather", "reshape"}
    | {"rev", "slice", "squeeze", "transpose"}
)


@dataclasses.dataclass(frozen=True)
class _Ids:
    """What is known of a value that holds a column of ids."""

    name: str
    labels: pd.Index
    first: int  # the first label's position


def mistaken_ids(
    functions: Sequence[tuple[Traced, Any]],
    keys: Sequence[Key],
    ids: Mapping[str, pd.Index],
    firsts: Sequence[int],
) -> list[str]:
    """A warning for each column of ids that `build` or `link` takes for its labels.

    Each function comes with its first arguments. Its last is the columns, in the order of `keys`.
    `firsts` has the position of each column's first label.
    """
    columns = [
        _Ids(name, ids[name], first) if name in ids else None
        for (_, name), first in zip(keys, firsts)
    ]
    if not any(columns):
        return []
    found: dict[str, _Ids] = {}
    unused = set(range(len(columns)))
    for function, first in functions:
        jaxpr, results = function.program.value
        inputs = [*function.constants, *[None] * len(jax.tree.leaves(first)), *columns]
        result = jax.tree.unflatten(results, _follow(jaxpr, inputs, found))
        # A utility is traced apart, and has the columns that it closed over among its constants.
        for inner in _functions_in(result):
            _follow(inner.program.value[0], inner.constants, found)
        used = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
        unused -= {k for k, own in enumerate(jaxpr.invars[-len(columns) :]) if id(own) in used}
    # JAX answers False to a comparison with text, and so leaves the column unused.
    for own in (columns[k] for k in unused):
        if own and own.labels.dtype.kind not in "fiu":
            found[own.name] = own
    return [
        f"The model seems to compare market[{own.name!r}] with a label, but that column holds "
        "positions: "
        f"{listing([f'{k} for {n!r}' for k, n in enumerate(own.labels.tolist(), own.first)], 4)}. "
        "To pick out a label, add a column of ones and zeros to the table, and read that."
        for own in found.values()
    ]


def _functions_in(tree: Any) -> Iterator[Traced]:
    for leaf in jax.tree.leaves(tree, is_leaf=lambda own: isinstance(own, Traced)):
        if isinstance(leaf, Traced):
            yield leaf


def _follow(jaxpr: Jaxpr, inputs: Sequence[Any], found: dict[str, _Ids]) -> list[Any]:
    """What is known of each result: that it is `_Ids`, or its constant values, or nothing (None).

    `inputs` says the same of the constants and then the arguments. Mistakes are added to `found`.
    """
    known = dict(zip(inputs_of(jaxpr), inputs))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known.get(atom)

    for eqn in jaxpr.eqns:
        name, values = eqn.primitive.name, list(map(read, eqn.invars))
        if name in _COPYING:
            is_picked = name in ("dynamic_slice", "gather", "slice")
            if isinstance(values[0], _Ids) or not is_picked:
                known[eqn.outvars[0]] = values[0]
        elif name in _RELATIONS:
            for own in values:
                if isinstance(own, _Ids) and _is_mistaken(name, own, values):
                    found[own.name] = own
        elif (inner := eqn.params.get("jaxpr")) is not None and name in ("jit", "pjit"):
            known |= zip(eqn.outvars, _follow(body_of(inner), [*inner.consts, *values], found))
    return list(map(read, jaxpr.outvars))


def _is_mistaken(relation: str, ids: _Ids, operands: list[Any]) -> bool:
    """Whether the labels would give another answer than their positions do."""
    constant = operands[operands[0] is ids]
    if constant is None or isinstance(constant, _Ids | jax.core.Tracer):
        return False
    if ids.labels.dtype.kind not in "fiu":
        return False  # so a number can only mean a position
    labels, numbers = ids.labels.to_numpy(float), np.unique(np.asarray(constant, float))
    positions = np.arange(len(labels)) + ids.first
    if (
        len(numbers) > 1
        and np.isin(positions, numbers).all()
        and not np.isin(labels, numbers).all()
    ):
        return False  # a dummy for each position
    if relation == "lt" and operands[0] is ids and numbers.tolist() == [0]:
        return False  # JAX's own test for a negative index
    order = 1 if operands[0] is ids else -1
    by_label, by_position = (
        _RELATIONS[relation](*(own[:, None], numbers[None])[::order]) for own in (labels, positions)
    )
    return not np.array_equal(by_label, by_position)

"""Tracing a model's `build`, and finding which columns it reads so that only those are stored."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.runtime.arrays import cast, working_dtype
from eqsolve.runtime.tracing import trace

ColumnReader = Callable[[Any], jax.Array]
Found = TypeVar("Found")

_MOST_REMEMBERED = 128
_remembered: dict[Hashable, Any] = {}


def remembered(signature: Hashable | None, shapes: Any, compute: Callable[[], Found]) -> Found:
    """`compute()`, once for each signature and each set of `shapes` (a pytree of arrays).

    Only the library's own models have a signature. A user's `build` may read anything, and so is
    traced at every fit.
    """
    if signature is None:
        return compute()
    leaves, structure = jax.tree.flatten(shapes)
    key = signature, working_dtype(), structure, tuple((v.shape, v.dtype) for v in leaves)
    if (found := _remembered.get(key)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = compute()
    return found


def columns_read(
    reads: Callable[[jax.Array, ColumnReader], Any],
    theta: np.ndarray,
    column: Callable[[Any], np.ndarray],
) -> dict[Any, np.ndarray]:
    """Trace `reads(theta, read)`, and return `column(name)` for each name that it reads.

    Columns have a leading market axis, which `read` leaves out.
    """
    found: dict[Any, np.ndarray] = {}

    def read(name: Any) -> jax.Array:
        if name not in found:
            found[name] = column(name)
        return jnp.zeros_like(cast(found[name][0]))

    trace(lambda theta: reads(theta, read), cast(theta), name="build")
    return found

"""Finding out which columns a user's `build` reads, so that only those are checked and stored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.arrays import cast
from eqsolve.core.tracing import trace

ColumnReader = Callable[[Any], jax.Array]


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

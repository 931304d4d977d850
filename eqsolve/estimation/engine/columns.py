"""Tracing a model's `build`, and finding which columns it reads so that only those are stored."""

import contextlib
import datetime
import sys
from collections.abc import Callable, Hashable
from types import FrameType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve.runtime.arrays import cast, working_dtype
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import trace

ColumnReader = Callable[[Any], jax.Array]
Found = TypeVar("Found")

_MOST_REMEMBERED = 128
_remembered: dict[Hashable, Any] = {}
_SAFE_INTEGERS = 64  # no power up to the fifth of these overflows, even in 32 bits
_EQUAL, _UNEQUAL = (
    getattr(getattr(jax.core.Tracer, name), "__code__", None) for name in ("__eq__", "__ne__")
)
_LABELS = (str, bytes, datetime.date, pd.Period, pd.Interval)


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


def _refuse_text(frame: FrameType, event: str, _: Any) -> None:
    """A profile function, which raises when a traced array is compared with a text or a date.

    JAX leaves that comparison to Python, which answers False. No trace of it reaches the program,
    so the call itself must be seen. A profile function sees it in this thread alone, and the
    columns stay plain JAX arrays.
    """
    code, caller = frame.f_code, frame.f_back
    if (code is not _EQUAL and code is not _UNEQUAL) or event != "call" or caller is None:
        return
    # JAX's operators may share one function, of `(self, *args)`, which closes over their `name`.
    other = frame.f_locals[code.co_varnames[1]]
    other = other[0] if isinstance(other, tuple) and other else other
    is_comparison = frame.f_locals.get("name", "eq") in ("eq", "ne", "lt", "le", "gt", "ge")
    is_users = not caller.f_globals.get("__name__", "").startswith("jax.")
    if is_comparison and is_users and isinstance(other, _LABELS):
        raise InputError(
            f"The model compares an array with {other!r}, which no entry can "
            "equal: a model's functions get text and dates as integer codes. Make the comparison "
            f'in the table, as in table["flag"] = table["column"] == {other!r}, and read "flag".'
        )


def columns_read(
    reads: Callable[[jax.Array, ColumnReader], Any],
    theta: np.ndarray,
    column: Callable[[Any], np.ndarray],
    name: str = "build",
    numbers: Callable[[Any], bool] = lambda _: False,
) -> dict[Any, np.ndarray]:
    """Trace `reads(theta, read)`, and return `column(key)` for each key that it reads.

    Args:
        column: Gives an array with a leading axis, such as the markets', which `read` leaves out.
        name: What errors call the function.
        numbers: Whether a column's integers are the user's own numbers, and not codes. Large ones
            could overflow in a power, so they become floats unless the function needs integers.
    """
    found: dict[Any, np.ndarray] = {}

    def traced(replaced: dict[Any, np.ndarray]) -> None:
        def read(key: Any) -> jax.Array:
            if key not in found:
                found[key] = column(key)
            # Watching slows the trace, so it starts at the first column that may hold codes.
            if found[key].dtype.kind in "iu" and sys.getprofile() is None:
                sys.setprofile(_refuse_text)
            return jnp.zeros_like(cast(np.asarray(replaced.get(key, found[key])[0])))

        try:
            trace(lambda theta: (reads(theta, read), None)[1], cast(theta), name=name)
        finally:
            if sys.getprofile() is _refuse_text:
                sys.setprofile(None)

    traced({})
    for key, values in list(found.items()):
        if values.dtype.kind in "iu" and numbers(key) and np.abs(values).max() > _SAFE_INTEGERS:
            # Where warnings are errors, JAX's warning of floats in place of integers counts too.
            with contextlib.suppress(InputError, Warning):
                traced({key: values.astype(float)})
                found[key] = values.astype(float)
    return found

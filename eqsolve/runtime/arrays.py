"""Arrays at the boundary: conversion, working precision, and concrete values."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.runtime.errors import InputError
from eqsolve.runtime.labels import with_labels

Tree = TypeVar("Tree")

# Totals that differ by less than this share are taken to differ by rounding alone.
ROUNDING_GAP = 1e-6


def working_dtype() -> np.dtype:
    """float64 if JAX's `jax_enable_x64` flag is on, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Matrix products as exact as the dtype, unless the user has chosen otherwise.

    A GPU's default in float32 keeps three digits, which no tolerance or derivative survives.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def limits() -> np.finfo:
    return np.finfo(working_dtype())


def default_tolerance() -> float:
    return 1e-10 if working_dtype() == np.float64 else 2e-5


def rounding_gap() -> float:
    return max(ROUNDING_GAP, default_tolerance())


def log_range() -> float:
    """The largest number whose exponential is finite."""
    return float(np.log(limits().max))


def vanishing() -> float:
    """A ratio that counts as zero; large enough that second derivatives, 1/x², stay finite."""
    return float(limits().tiny) ** 0.45


def safe_log(x: Array, log: Callable[[Array], Array] = jnp.log) -> Array:
    """`log(x)`, finite and flat where `x` has vanished. NaN stays NaN."""
    return log(jnp.where(x < vanishing(), vanishing(), x))


def entry(vector: Array, index: Array) -> Array:
    """`vector[index]` for indices in range, with none of the checks that others need."""
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def item(array: Array, index: Array | int) -> Array:
    """`array[index]` for one index in range, as a slice. In a loop, that beats a gather."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_item(array: Array, index: Array | int, value: Array) -> Array:
    """`array.at[index].set(value)`, likewise."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def as_array(value: Any, name: str = "An argument") -> Any:
    """Numbers as an array, with no loss of precision: `cast` picks the dtype at the call."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
            if value is None or array.dtype.kind in "USMm":
                raise TypeError
            if array.dtype.kind not in "fc":
                array = array.astype(float)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} must be a number or a rectangular array of numbers, not {value!r:.80}."
            ) from None
        if isinstance(value, np.ma.MaskedArray):
            array = np.where(np.ma.getmaskarray(value), np.nan, array)
        array = with_labels(array, value)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, but it is complex.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_vector(value: Any, name: str) -> Any:
    array = as_array(value, name)
    if array.ndim != 1 or array.size == 0:
        raise InputError(
            f"{name} must be a vector with at least one entry, but its shape is {array.shape}. "
            "To solve many markets, wrap the call in eq.map_markets."
        )
    return array


def as_mask(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    array = value if isinstance(value, jax.Array) else as_array(value, name)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, but its shape is {array.shape}.")
    known = concrete(array)
    if known is not None and known.dtype != bool and not np.isin(known, (0, 1)).all():
        raise InputError(f"{name} must hold only True and False (or 1 and 0).")
    return array.astype(bool)


def cast(tree: Tree) -> Tree:
    """Every floating leaf in the working precision."""
    dtype = working_dtype()

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            # JAX remembers an array, by its identity, in the precision of its first use. A view
            # keeps one that serves in both, such as a default argument's, from being stuck.
            leaf = leaf.view(np.ndarray)
        if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        if leaf.dtype == np.float64 != dtype and leaf.ndim:
            _warn_of_float32()
        return leaf if leaf.dtype == dtype else leaf.astype(dtype)

    return jax.tree.map(convert, tree)


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "eqsolve is cutting float64 input to float32, so equilibria hold to about 1e-5 only. "
        'Put jax.config.update("jax_enable_x64", True) at the top of your script.',
        stacklevel=2,
    )


def concrete(value: Any) -> np.ndarray | None:
    """The value in NumPy, or None under `jit` or `vmap`. Values under `grad` are concrete."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def as_numpy(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)


def is_abstract(tree: Any) -> bool:
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return any(tracer.to_concrete_value() is None for tracer in tracers)


class Rows:
    """An array on a CPU whose rows several threads write, and which JAX then takes whole."""

    _ALIGNMENT = 64  # bytes; at such an address, JAX uses NumPy's memory with no copy

    def __init__(self, count: int, like: Any) -> None:
        """It has `count` rows, each with the shape and the type of a row of `like`."""
        self._keys: Any = None
        if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):  # NumPy can hold only their bits
            self._keys, like = like, jax.eval_shape(jax.random.key_data, like)
        shape, dtype = (count, *like.shape[1:]), np.dtype(like.dtype)
        memory = np.empty(math.prod(shape) * dtype.itemsize + self._ALIGNMENT, np.uint8)
        self._array = np.ndarray(shape, dtype, memory, -memory.ctypes.data % self._ALIGNMENT)

    def write(self, start: int, part: Array) -> None:
        if self._keys is not None:
            self._keys, part = part, jax.random.key_data(part)
        self._array[start : start + len(part)] = np.asarray(part)

    def finished(self) -> Array:
        array = jax.device_put(self._array, may_alias=True)
        if self._keys is None:
            return array
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(self._keys))

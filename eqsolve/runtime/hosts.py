"""Sums and labels across the processes of a `jax.distributed` run.

Each process holds its own markets. All processes get the same sums, and so take the same steps.
`sum`, `each` and `codes` communicate, so every process must call them in the same order.
"""

import contextlib
import contextvars
import math
import pickle
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse


def _gathered(values: np.ndarray) -> np.ndarray:
    """Every process's array, stacked."""
    # JAX may move this module, which must then hinder only the fits that span several hosts.
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(values))


class Hosts:
    """The processes that share a fit. With `pooled=False` this process works alone."""

    def __init__(self, pooled: bool) -> None:
        self.several = pooled and jax.process_count() > 1

    def sum(self, values: Any) -> np.ndarray:
        """The sum of an array over the processes, added in the order of their indices."""
        values = np.asarray(values)
        if not self.several or not values.size:
            return values
        return _gathered(values.astype(float)).sum(0)

    def each(self, value: Any) -> list[Any]:
        """Every process's `value`, in the order of their indices. It must be picklable."""
        if not self.several:
            return [value]
        sent = np.frombuffer(pickle.dumps(value), np.uint8)
        longest = int(np.max(_gathered(np.array(len(sent)))))
        received = _gathered(np.pad(sent, (0, longest - len(sent))))
        return [pickle.loads(row.tobytes()) for row in received]

    def own_names(self, count: int) -> np.ndarray:
        """Names for `count` units of this process, such as people, that no other process uses."""
        numbers = np.arange(count)
        return numbers * jax.process_count() + jax.process_index() if self.several else numbers

    def own(self, rng: np.random.Generator) -> np.random.Generator:
        """A generator for draws that each process makes alone.

        Drawing from it leaves `rng` in the same state in all processes.
        """
        return rng.spawn(jax.process_count())[jax.process_index()] if self.several else rng

    def codes(self, codes: np.ndarray, names: Any) -> tuple[np.ndarray, int]:
        """Renumber `codes`, which index `names`, so that a name has one number in all processes.

        Returns the new codes, and the number of distinct names that any process uses.
        """
        used, renumbered = np.unique(codes, return_inverse=True)
        if not self.several:
            return renumbered, len(used)
        own = [str(name) for name in names[used]]
        everyone = np.unique([name for listed in self.each(own) for name in listed])
        return np.searchsorted(everyone, own)[renumbered], len(everyone)


_pooled: contextvars.ContextVar[Hosts | None] = contextvars.ContextVar("pooled", default=None)


@contextlib.contextmanager
def pooling(hosts: Hosts) -> Iterator[None]:
    """Within this context, a model learns from the data of every process.

    For example, a formula's levels and means are then those of all the processes' rows.
    """
    token = _pooled.set(hosts)
    try:
        yield
    finally:
        _pooled.reset(token)


def pooled_hosts() -> Hosts:
    """The `Hosts` of the enclosing `pooling`, or else this process alone."""
    return _pooled.get() or Hosts(pooled=False)


def sum_by(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each code from 0 to `count - 1`, the sum of the rows of `values` that have it.

    If each code has exactly one row, in order, the result is `values` itself and not a copy.
    """
    if count == 1:
        return values.sum(0, keepdims=True)
    if len(codes) == count and np.array_equal(codes, np.arange(count)):
        return values
    members = sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
    return (members @ values.reshape(len(codes), math.prod(values.shape[1:]))).reshape(
        count, *values.shape[1:]
    )

"""Sums and labels across the processes of a `jax.distributed` run."""

import contextlib
import contextvars
import math
import pickle
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from scipy import sparse


class Hosts:
    """Each process holds its own markets, and all take the same steps from the same sums."""

    def __init__(self, pooled: bool) -> None:
        self.several = pooled and jax.process_count() > 1

    def sum(self, values: Any) -> np.ndarray:
        values = np.asarray(values)
        if not self.several or not values.size:
            return values
        return np.asarray(multihost_utils.process_allgather(values.astype(float))).sum(0)

    def each(self, value: Any) -> list[Any]:
        """Every process's value."""
        if not self.several:
            return [value]
        sent = np.frombuffer(pickle.dumps(value), np.uint8)
        longest = int(np.max(multihost_utils.process_allgather(np.array(len(sent)))))
        received = multihost_utils.process_allgather(np.pad(sent, (0, longest - len(sent))))
        return [pickle.loads(row.tobytes()) for row in received]

    def own_names(self, count: int) -> np.ndarray:
        """For units, such as people, that no two processes have in common."""
        numbers = np.arange(count)
        return numbers * jax.process_count() + jax.process_index() if self.several else numbers

    def own(self, rng: np.random.Generator) -> np.random.Generator:
        """For draws that each process makes alone, which must leave the shared ones in step."""
        return rng.spawn(jax.process_count())[jax.process_index()] if self.several else rng

    def codes(self, codes: np.ndarray, names: Any) -> tuple[np.ndarray, int]:
        """Local codes for `names`, renumbered so that all processes agree; and their count."""
        used, renumbered = np.unique(codes, return_inverse=True)
        if not self.several:
            return renumbered, len(used)
        own = [str(name) for name in names[used]]
        everyone = np.unique([name for listed in self.each(own) for name in listed])
        return np.searchsorted(everyone, own)[renumbered], len(everyone)


_pooled: contextvars.ContextVar[Hosts | None] = contextvars.ContextVar("pooled", default=None)


@contextlib.contextmanager
def pooling(hosts: Hosts) -> Iterator[None]:
    """While a model meets its data: what it learns from them, it learns from every process's."""
    token = _pooled.set(hosts)
    try:
        yield
    finally:
        _pooled.reset(token)


def pooled_hosts() -> Hosts:
    return _pooled.get() or Hosts(pooled=False)


def sum_by(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows of `values` that have each code."""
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

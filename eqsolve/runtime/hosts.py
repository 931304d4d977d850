"""Sums and labels across the processes of a `jax.distributed` run."""

import json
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

    def lists(self, items: list[str]) -> list[list[str]]:
        """Every process's list."""
        if not self.several:
            return [items]
        text = np.frombuffer(json.dumps(items).encode(), np.uint8)
        longest = int(np.max(multihost_utils.process_allgather(np.array(len(text)))))
        padded = np.pad(text, (0, longest - len(text)), constant_values=ord(" "))
        return [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]

    def codes(self, codes: np.ndarray, names: Any) -> tuple[np.ndarray, int]:
        """Local codes for `names`, renumbered so that all processes agree; and their count."""
        if not self.several:
            used, renumbered = np.unique(codes, return_inverse=True)
            return renumbered, len(used)
        used, renumbered = np.unique(codes, return_inverse=True)
        own = [str(name) for name in names[used]]
        everyone = np.unique(np.concatenate(self.lists(own)))
        return np.searchsorted(everyone, own)[renumbered], len(everyone)

    def clustered(
        self, scores: np.ndarray, clusters: tuple[np.ndarray, Any], groups: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """By group, the sum of the outer products of the clusters' totals, and their number."""
        if count == 1:
            codes, size = self.codes(*clusters)
            totals = self.sum(sum_by(codes, scores, size))
            return (totals.T @ totals)[None], np.array([size])
        pairs, codes = np.unique(groups * len(clusters[1]) + clusters[0], return_inverse=True)
        totals, owner = sum_by(codes, scores, len(pairs)), pairs // len(clusters[1])
        squares = sum_by(owner, totals[:, None] * totals[..., None], count)
        return squares, np.bincount(owner, minlength=count)


def sum_by(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows of `values` that have each code."""
    if count == 1:
        return values.sum(0, keepdims=True)
    if len(codes) == count and np.array_equal(codes, np.arange(count)):
        return values
    members = sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
    return (members @ values.reshape(len(codes), -1)).reshape(count, *values.shape[1:])

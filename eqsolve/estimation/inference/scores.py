"""Scores, and the independently sampled units to which they belong.

To first order, the error of an estimate is a sum over the observations, θ̂ − θ ≈ Σᵢ ψᵢ. The term ψᵢ
is observation i's *influence*. It is a matrix times the observation's *score*, which is its term
in the gradient or in the moments. `Scores` holds either, since both are summed in the same ways.

A *group* is a set of markets with an estimate of its own. `fit` has one group, and `fit_each` and
the bootstrap have many. Every sum here is taken within each group, and over all processes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from eqsolve.estimation.engine.markets import Pool
from eqsolve.runtime.hosts import Hosts, sum_by


class Units(NamedTuple):
    """The independently sampled unit, such as a person or a cluster, of each row of a table.

    The units are numbered from 0 to `count - 1`, in the same way in every process.
    """

    codes: Int[np.ndarray, "rows"]
    count: int  # type: ignore[assignment]

    @classmethod
    def named(cls, labels: tuple[np.ndarray, Any], hosts: Hosts) -> "Units":
        """From codes and their names. Rows of different processes with one name share a unit."""
        return cls(*hosts.codes(*labels))

    @classmethod
    def local(cls, codes: np.ndarray, hosts: Hosts) -> "Units":
        """From the codes of units, such as people, that no two processes have in common."""
        return cls.named((codes, hosts.own_names(codes.max() + 1)), hosts)

    def crossed(self, other: "Units", hosts: Hosts) -> "Units":
        """One unit for each pair of a unit of `self` and a unit of `other` that has any rows."""
        return self.named(pd.factorize(self.codes * other.count + other.codes), hosts)


class Scores(NamedTuple):
    """A vector sᵢ for each observation i, which stands for nᵢ identical observations."""

    values: Float[np.ndarray, "N K"]  # sᵢ
    rows: Int[np.ndarray, "N"]  # each observation's row in the table that `Units` describe
    groups: Int[np.ndarray, "N"]
    pool: Pool
    counts: Float[np.ndarray, "N"] | None = None  # nᵢ; None if every nᵢ is 1

    @classmethod
    def of_blocks(
        cls,
        values: Sequence[np.ndarray],
        rows: Sequence[np.ndarray],
        groups: Sequence[np.ndarray],
        pool: Pool,
        counts: Sequence[np.ndarray] | None = None,
    ) -> "Scores":
        """From arrays by block, which all start with an axis of markets.

        `groups` has no other axis. `rows` is -1 in padding, and may have axes of length one.
        """
        rows = [np.broadcast_to(row, own.shape[:-1]) for row, own in zip(rows, values)]
        groups = [np.broadcast_to(group, row.shape[::-1]).T for group, row in zip(groups, rows)]
        flat = [unpadded(own, rows) for own in (values, rows, groups)]
        return cls._make([*flat, pool, None if counts is None else unpadded(counts, rows)])

    @property
    def weighted(self) -> Float[np.ndarray, "N K"]:
        """nᵢ sᵢ for each observation."""
        return self.values if self.counts is None else self.counts[:, None] * self.values

    def number(self) -> Float[np.ndarray, "groups"]:
        """Σᵢ nᵢ, the number of observations."""
        return self.pool.hosts.sum(np.bincount(self.groups, self.counts, self.pool.size))

    def total(self) -> Float[np.ndarray, "groups K"]:
        """Σᵢ nᵢ sᵢ."""
        return self.pool.hosts.sum(sum_by(self.groups, self.weighted, self.pool.size))

    def squares(self) -> Float[np.ndarray, "groups K K"]:
        """Σᵢ nᵢ sᵢ sᵢᵀ, which is the total's covariance if the sᵢ are independent with mean 0."""
        size, weighted = self.pool.size, self.weighted
        members = [slice(None)] if size == 1 else members_of(self.groups, size)
        return self.pool.hosts.sum([weighted[own].T @ self.values[own] for own in members])

    def demeaned(self) -> "Scores":
        """sᵢ − s̄, where s̄ is the mean in the observation's group."""
        means = self.total() / self.number()[:, None]
        return self._replace(values=self.values - means[self.groups])

    def by_unit(self, units: Units) -> "Scores":
        """One vector for each sampled unit c in each group, S_c = Σ_{i in c} nᵢ sᵢ.

        The result's `rows` are the units' numbers. A unit may have observations in several
        processes, so every process gets all the totals, and later sums stay within a process.
        """
        hosts = self.pool.hosts
        codes, own = pd.factorize(self.groups * units.count + units.codes[self.rows], sort=True)
        pairs = np.unique(np.concatenate(hosts.each(own))) if hosts.several else own
        totals = hosts.sum(sum_by(np.searchsorted(pairs, own)[codes], self.weighted, len(pairs)))
        groups, numbers = np.divmod(pairs, units.count)
        return Scores(totals, numbers, groups, self.pool._replace(hosts=Hosts(pooled=False)))


def members_of(groups: np.ndarray, size: int) -> list[np.ndarray]:
    """For each of `size` groups, the positions in `groups` that have its number."""
    ends = np.cumsum(np.bincount(groups, minlength=size))[:-1]
    return np.split(np.argsort(groups, kind="stable"), ends)


def unpadded(by_block: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> np.ndarray:
    """The blocks' entries at which `rows` is not -1, along one axis.

    Scores can be many times as large as the data, so one block with no padding is not copied.
    """
    if len(rows) == 1 and rows[0].min(initial=0) >= 0:
        return by_block[0].reshape(rows[0].size, *by_block[0].shape[rows[0].ndim :])
    return np.concatenate([own[row >= 0] for own, row in zip(by_block, rows)])

"""Sums of scores and fixed effects against dense formulas, in one process and as if in two."""

import concurrent.futures
import threading

import numpy as np
import pandas as pd
import pytest

from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.inference.covariance import clustered, clustered_in_ways
from eqsolve.estimation.inference.fixed_effects import FixedEffects
from eqsolve.estimation.inference.scores import Scores, Units
from eqsolve.runtime.hosts import Hosts
from tests.support import close

RNG = np.random.default_rng(0)
GROUPS, FIRMS, YEARS = (RNG.integers(size, size=120) for size in (2, 14, 11))
FIRMS[:30] = np.minimum(FIRMS[:30], 5)  # so the first process lacks some firms
VALUES = RNG.normal(size=(120, 2)) + RNG.normal(size=(14, 2))[FIRMS]
COUNTS = RNG.integers(1, 4, 120) * 1.0


class Threaded(Hosts):
    """Threads stand in for processes."""

    def __init__(self, index, board, barrier):
        self.several, self.index, self.board, self.barrier = True, index, board, barrier

    def each(self, value):
        self.board[self.index] = value
        self.barrier.wait()
        values = list(self.board)
        self.barrier.wait()
        return values

    def sum(self, values):
        return np.sum(self.each(values), 0)


def by_process(compute, processes):
    """Each process's result of `compute(hosts, rows)`."""
    if processes == 1:
        return [compute(Hosts(pooled=False), slice(None))]
    board, barrier = [None, None], threading.Barrier(2, timeout=20)
    hosts = [Threaded(index, board, barrier) for index in (0, 1)]
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        return list(threads.map(compute, hosts, [slice(30), slice(30, None)]))


def over_pairs(are_linked):
    """By group, the sum of sᵢsⱼ' over the linked pairs of observations."""
    by_group = [(COUNTS * (group == GROUPS))[:, None] * VALUES for group in (0, 1)]
    return np.stack([own.T @ are_linked @ own for own in by_group])


@pytest.mark.parametrize("processes", [1, 2])
def test_clustered_covariances(processes):
    def compute(hosts, own):
        pool = Pool.of(pd.RangeIndex(2), np.arange(2))._replace(hosts=hosts)
        scores = Scores(VALUES[own], np.arange(len(VALUES[own])), GROUPS[own], pool, COUNTS[own])
        ways = [Units.named(pd.factorize(way[own]), hosts) for way in (FIRMS, YEARS)]
        return clustered(scores, ways[0]), clustered_in_ways(scores, ways, ["firm", "year"])

    same_firm, same_year = (way[:, None] == way for way in (FIRMS, YEARS))
    years = np.array([len(set(YEARS[group == GROUPS])) for group in (0, 1)])[:, None, None]
    assert years.ravel().tolist() == [10, 11]  # each group has more firms than that
    for one_way, two_ways in by_process(compute, processes):
        close(one_way, over_pairs(same_firm), rtol=1e-12)
        close(two_ways, years / (years - 1) * over_pairs(same_firm | same_year), rtol=1e-12)


@pytest.mark.parametrize("processes", [1, 2])
def test_fixed_effects_in_two_ways(processes):
    values = np.column_stack([VALUES, np.zeros(120), np.append(np.nan, np.ones(119))])

    def compute(hosts, own):
        ways = [pd.factorize(way[own]) for way in (FIRMS, YEARS)]
        return FixedEffects(ways, hosts).removed(values[own])

    found = np.vstack(by_process(compute, processes))
    dummies = np.hstack([np.eye(14)[FIRMS], np.eye(11)[YEARS]])
    finite = values[:, :3]
    close(found[:, :3], finite - dummies @ np.linalg.lstsq(dummies, finite)[0], atol=1e-11)
    assert np.isnan(found[:, 3]).all()

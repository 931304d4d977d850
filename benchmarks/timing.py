"""Timing calls, and the rows of the report."""

import dataclasses
import resource
import sys
import time

import jax
import numpy as np

PATIENCE = 20.0  # seconds; a peer that takes longer is called only once


@dataclasses.dataclass
class Timing:
    name: str
    first: float  # seconds for the first call, compilation included
    best: float
    error: float


@dataclasses.dataclass
class Row:
    work: str
    ours: Timing
    peer: Timing | None = None
    target: float | None = None  # the least peer / ours
    others: list[Timing] = dataclasses.field(default_factory=list)
    megabytes: float = 0.0
    is_cost: bool = False  # whether to report ours / peer
    floor: float | None = None  # seconds for the bare passes over the data


def measure(name, call, error=lambda result: 0.0, budget=3.0, patience=np.inf):
    """The fastest of as many calls as fit in `budget` seconds after the first.

    A first call that outlasts `patience` is the only one, so it must not compile.
    """
    times = []
    while not times or (times[0] < patience and sum(times[1:]) < budget and len(times) < 1000):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return Timing(name, times[0], min(times), float(error(result)))


def in_turns(first, second, rounds=30):
    """Two `(name, call, error)` timed alternately, so that a slow spell falls on both alike."""
    timings = [measure(*entry, budget=0.0) for entry in (first, second)]
    for _ in range(rounds):
        for timing, (name, call, *_) in zip(timings, (first, second)):
            timing.best = min(timing.best, measure(name, call, budget=0.0).best)
    return timings


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def contest(work, ours, peers, accuracy, target):
    """Time eqsolve, then each peer; the rival is the fastest peer that is accurate enough.

    `ours` and each of `peers` is `(name, call, error)`.
    """
    timing = measure(*ours)
    if not timing.error <= accuracy:
        raise AssertionError(f"{work}: eqsolve's error is {timing.error:g}, above {accuracy:g}")
    megabytes = peak_megabytes()
    on_cpu = jax.default_backend() == "cpu"
    tried = [measure(*peer, patience=PATIENCE) for peer in peers if on_cpu]
    accurate = [peer for peer in tried if peer.error <= accuracy]
    if not accurate:
        # Peers that hit their step limit would need longer still, so the ratio is a lower bound.
        accurate = tried = [dataclasses.replace(t, name=f"{t.name}, not converged") for t in tried]
    rival = min(accurate, key=lambda peer: peer.best, default=None)
    return Row(work, timing, rival, target, [t for t in tried if t is not rival], megabytes)

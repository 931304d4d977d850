"""Every choice that depends on the hardware, or on how much work there is to give it.

Work is measured in *numbers*: the entries of one market's largest array, times the markets. The
choices here decide how work is divided and compiled. They change no result beyond rounding, and
they depend only on sizes and on the machine, so a run can be repeated exactly.
"""

import enum

import jax
import numpy as np

from eqsolve.runtime.compilation.options import Effort
from eqsolve.runtime.memory import device_memory

WORTH_A_THREAD = 4000  # numbers; less work than this is done before a thread has woken
LARGEST_COPY = 2_000_000  # numbers; copies of larger arrays would take most of a fit's memory
_ARRAYS_AT_ONCE = 64  # of a market's largest size, with room for a solver's derivatives


class Job(enum.IntEnum):
    """What a program is for. The value is the work from which the longest compilation repays."""

    MAPPED = 80_000  # what `map_markets` compiles is usually called again and again
    SOLVE = 800_000
    FIT = 5_000_000  # a fit compiles long programs, and runs each a few dozen times


def effort_for(numbers: int, job: Job) -> Effort:
    """How hard the compiler should work on a program over this many numbers."""
    if job is Job.FIT and numbers <= WORTH_A_THREAD:
        return Effort.HASTY
    return Effort.THOROUGH if numbers >= job else Effort.BRISK


def is_small(numbers: int) -> bool:
    """Whether a fit of this many numbers spends far longer in the compiler than at work.

    Its programs are then cut and padded so that other fits can share them, at some cost in speed.
    """
    return numbers <= 80_000


def can_copy(numbers: int) -> bool:
    """Whether a second copy of an array of this many numbers costs no memory worth saving."""
    return numbers < LARGEST_COPY


def is_one_cpu() -> bool:
    """Whether programs run on the host's own cores, and so read NumPy's arrays where they lie."""
    return jax.default_backend() == "cpu" and jax.local_device_count() == 1


def chunk_size(numbers_per_market: int) -> int:
    """How many markets to vectorise together.

    A chunk waits for its slowest market, and on a CPU it should stay in cache. An accelerator
    needs far more work at a time.
    """
    numbers, most = 25_000, 64
    if jax.default_backend() != "cpu":
        numbers, most = int(min(2**24, device_memory() / (8 * _ARRAYS_AT_ONCE))), 8192
    return int(np.clip(numbers // max(numbers_per_market, 1), 1, most))


def tangents_at_once(numbers_per_tangent: int) -> int:
    """How many columns of a Jacobian to compute together.

    Columns that are taken together share their passes over the data, until they outgrow the cache.
    """
    return max((2**19 if jax.default_backend() == "cpu" else 2**22) // numbers_per_tangent, 1)


def piece_size(on_a_cpu: int) -> int:
    """The numbers in one piece of a long integral. An accelerator needs far more at a time."""
    return on_a_cpu * (1 if jax.default_backend() == "cpu" else 256)


def long_items_at_once(numbers_per_item: int) -> int:
    """How many tastes, occasions or people to vectorise, when each needs a long integral.

    On a CPU one of them fills the cache, and a batch would only make the program longer.
    """
    if jax.default_backend() == "cpu":
        return 1
    return int(np.clip(2**20 // numbers_per_item, 1, 64))


def rare_items_at_once() -> int:
    """How many markets take a slow fallback together. An accelerator does many as fast as one."""
    return 1 if jax.default_backend() == "cpu" else 32

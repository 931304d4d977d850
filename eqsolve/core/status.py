"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """The codes in a result's `.status`. `Status(int(code))` gives the name.

    - `CONVERGED`: every equation and the normalization hold to `tol`.
    - `MAX_STEPS`: the solver ran out of steps. An equilibrium may still exist.
    - `NO_EQUILIBRIUM`: it was established that there is none.
    - `INVALID_INPUT`: a NaN, a negative mass, or totals that do not balance.
    - `NOT_UNIQUE`: the market splits into blocks that need one normalization each, or it needs a
      normalization and has none.
    - `STALLED`: progress stopped short of `tol`, usually at the limit of the precision.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NO_EQUILIBRIUM = 2
    INVALID_INPUT = 3
    NOT_UNIQUE = 4
    STALLED = 5


# Kernels use plain integers, which JAX types weakly. A market still being solved carries
# UNSOLVED, so that whichever loop runs out of steps leaves the right code behind.
CONVERGED, UNSOLVED, NO_EQUILIBRIUM, INVALID_INPUT, NOT_UNIQUE, STALLED = map(int, Status)

"""The covariance of estimates, from their scores. Every matrix has a leading axis of groups."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from eqsolve.estimation.inference.scores import Scores, Units
from eqsolve.runtime.errors import InputError, warn

Matrices = Float[np.ndarray, "groups K K"]

_ROUNDING = 1e-10  # an eigenvalue this small, relative to its reference, is taken for zero


def sandwich(bread: np.ndarray, meat: np.ndarray) -> Matrices:
    """B M Bᵀ, the covariance of B s for a vector s whose covariance is M.

    For an estimator that minimises a loss, B is the inverse Hessian and s is the total score.
    """
    return bread @ meat @ bread.mT


def centred(squares: Matrices, total: np.ndarray, number: np.ndarray) -> Matrices:
    """Σᵢ (sᵢ − s̄)(sᵢ − s̄)ᵀ, from the `squares` Σᵢ sᵢ sᵢᵀ, the `total` Σᵢ sᵢ and their `number`."""
    return squares - total[:, None] * total[..., None] / number[:, None, None]


def refuse_one_cluster(clusters: Any) -> None:
    """Raise if a single fit has fewer than two clusters. `clusters` is their number, by group."""
    if np.size(clusters) == 1 and np.all(clusters < 2):
        raise InputError('se="cluster" needs at least two clusters.')


def clustered(scores: Scores, units: Units) -> Matrices:
    """V = Σ_c S_c S_cᵀ, where S_c is the total score of unit c. It has no small-sample factor.

    A group with fewer than two units gets NaN.
    """
    totals = scores.by_unit(units)
    return np.where((totals.number() > 1)[:, None, None], totals.squares(), np.nan)


def clustered_in_ways(scores: Scores, ways: Sequence[Units], names: Sequence[Any]) -> Matrices:
    """The covariance clustered in one or more ways, with the small-sample factor G / (G − 1).

    Let V_a be the V of `clustered` for the way a. Two ways give V_a + V_b − V_ab, where the
    clusters of V_ab are the pairs of a cluster of a and a cluster of b. More ways continue by
    inclusion and exclusion (Cameron, Gelbach and Miller 2011). G is the least number of clusters in
    any way, and a group with G < 2 gets NaN. The ways' `names` appear in a warning.
    """
    cross = functools.partial(Units.crossed, hosts=scores.pool.hosts)
    signed, unsigned, numbers = np.zeros(()), np.zeros(()), []
    for size in range(1, len(ways) + 1):
        for some in itertools.combinations(ways, size):
            totals = scores.by_unit(functools.reduce(cross, some))
            squares = totals.squares()
            signed, unsigned = signed - (-1) ** size * squares, unsigned + squares
            numbers.append(totals.number())
    fewest = np.min(numbers, 0)
    refuse_one_cluster(fewest)
    if len(ways) > 1:
        signed = _repaired(signed, unsigned, names)
    return signed * (fewest / np.where(fewest > 1, fewest - 1, np.nan))[:, None, None]


def _repaired(signed: Matrices, unsigned: Matrices, names: Sequence[Any]) -> Matrices:
    """Inclusion and exclusion can give a negative variance. This removes it, with a warning."""
    repairs = list(map(_without_negative_part, signed, unsigned))
    if count := sum(own is not None for own in repairs):
        where = f" in {count} of {len(repairs)} fits" * (len(repairs) > 1)
        warn(
            f"The covariance clustered by {' and '.join(map(str, names))} is "
            f"not positive semidefinite{where}: it gives some combination of the estimates a "
            "negative variance, as can happen with few clusters. Its negative eigenvalues are "
            "set to zero, as in Cameron, Gelbach and Miller (2011). An error can then be far "
            "too small, or zero, so compare with the errors clustered in each way alone."
        )
    return np.stack([old if new is None else new for old, new in zip(signed, repairs)])


def _without_negative_part(cov: np.ndarray, reference: np.ndarray) -> np.ndarray | None:
    """`cov` with its negative eigenvalues set to zero, or None if it has none.

    The eigenvalues are taken in the coordinates in which the positive semidefinite `reference` is
    the identity. So the result does not depend on the terms' units, or on how they are combined.
    """
    if not (np.isfinite(reference).all() and reference.any()):
        return None
    scale = np.sqrt(np.where(np.diag(reference) > 0, np.diag(reference), 1))
    sizes, axes = np.linalg.eigh(reference / scale / scale[:, None])
    sizes, axes = sizes[sizes > _ROUNDING], axes[:, sizes > _ROUNDING]
    inward, outward = axes / np.sqrt(sizes) / scale[:, None], axes * np.sqrt(sizes) * scale[:, None]
    eigenvalues, vectors = np.linalg.eigh(inward.T @ cov @ inward)
    if eigenvalues[0] > -_ROUNDING:
        return None
    root = outward @ vectors * np.sqrt(np.maximum(eigenvalues, 0))
    # A parameter that is held has no variance, and rounding must not give it one.
    root[np.diag(reference) == 0] = 0
    return root @ root.T

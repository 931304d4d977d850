"""How the absorbed effects move with the counts and with θ.

The effects e of all the ways solve Dᵀμ = Dᵀn, where D holds their dummies, n the counts, and
log μ = Zθ + De plus any offset. With W = diag(μ), a change in the counts or in θ moves them by

    δe = (DᵀWD)⁻ Dᵀ(δn − W Z δθ).

Some combinations of the effects change no mass, so the inverse is a generalised one. The fit
reports the absorbed effects c with the least sum of squares. So δc is the absorbed part of δe, less
its projection on those combinations.
"""

import numpy as np
import scipy
from scipy import sparse

from eqsolve.matching.estimators.absorbed import AbsorbingLikelihood
from eqsolve.matching.inputs.matches import Matches
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.markets import positions_in


class AbsorbedEffects:
    """The linear map from (δθ, δn) to δc, in units of `phi`. Arrays have a column for each case.

    The way with the most levels has a diagonal block in DᵀWD, and is eliminated exactly. Of the
    other effects, a set with independent dummies is kept and factorized.
    """

    def __init__(self, study: AbsorbingLikelihood, masses: np.ndarray) -> None:
        """`masses` are the fitted ones, by row of the table."""
        own, self._data, self._ways = study.regression, study.data, study.specification.absorb
        self.exponent, self._rows = study.function.exponent or 1.0, own.rows
        self._dummies, ends = sparse.csr_array(own.effects.dummies), own.effects.ends
        weights, sizes = masses[own.rows], np.diff(ends, prepend=0)
        self._first, self.size = int(ends[1]), int(ends[-1] - ends[1])
        self._design = own.design
        self._by_theta = self._dummies.T @ (weights[:, None] * own.design)
        way = np.repeat(np.arange(len(sizes)), sizes)
        self._wide, rest = (np.flatnonzero((way == sizes.argmax()) == is_) for is_ in (True, False))
        require_memory(
            4.0 * len(rest) ** 2, "An interval with these absorbed effects", "Use fit.bootstrap."
        )
        counts, links, reduced, root = self._eliminated(np.ones(len(weights)), rest)
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(reduced, tol=1e-9)
        rank, order = rank * (reduced.max() > 1e-9), order - 1
        free = np.zeros((len(rest), len(rest) - rank))
        free[order[:rank]] = -scipy.linalg.solve_triangular(
            factor[:rank, :rank], factor[:rank, rank:]
        )
        free[order[rank:]] = np.eye(len(rest) - rank)
        unseen = np.zeros((ends[-1], free.shape[1]))
        unseen[rest] = free / root
        unseen[self._wide] = -(links @ unseen[rest]) / counts
        basis, lengths, _ = np.linalg.svd(
            (unseen / np.linalg.norm(unseen, axis=0))[self._first :], full_matrices=False
        )
        self._unseen, self._rest = basis[:, lengths > 1e-8], rest[order[:rank]]
        self._own, self._links, reduced, self._root = self._eliminated(weights, self._rest)
        self._factor = scipy.linalg.lu_factor(reduced)

    def _eliminated(self, weights: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, ...]:
        """The widest way's diagonal, its links to the `rest`, their scaled system, and scales."""
        wide, others = self._dummies[:, self._wide], self._dummies[:, rest]
        weighted = others.multiply(weights[:, None]).tocsr()
        own, links = (wide.T @ weights)[:, None], (wide.T @ weighted).tocsr()
        reduced = (others.T @ weighted - links.T @ links.multiply(1 / own).tocsr()).toarray()
        root = np.sqrt(others.T @ weights)[:, None]
        return own, links, reduced / root / root.T, root

    def _solve(self, totals: np.ndarray) -> np.ndarray:
        effects, wide = np.zeros_like(totals), totals[self._wide] / self._own
        target = (totals[self._rest] - self._links.T @ wide) / self._root
        effects[self._rest] = (
            scipy.linalg.lu_solve(self._factor, target, check_finite=False) / self._root
        )
        effects[self._wide] = wide - self._links @ effects[self._rest] / self._own
        return effects

    def _smallest(self, effects: np.ndarray) -> np.ndarray:
        return (effects - self._unseen @ (self._unseen.T @ effects)) / self.exponent

    def moved(self, theta: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """δc, for the changes δθ and δn."""
        totals = self._dummies.T @ counts[self._rows] - self._by_theta @ theta
        return self._smallest(self._solve(totals)[self._first :])

    def pulled(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients in θ and in the counts, for one in c. It is the transpose of `moved`."""
        effects = self._solve(np.pad(self._smallest(gradient), ((self._first, 0), (0, 0))))
        counts = np.zeros((len(self._data.counts), gradient.shape[1]))
        counts[self._rows] = self._dummies @ effects
        return -self._by_theta.T @ effects, counts

    def net_design(self) -> np.ndarray:
        """By row of the table, d log μ / dθ as the effects move to keep their totals."""
        net = np.zeros((len(self._data.counts), self._design.shape[1]))
        net[self._rows] = self._design - self._dummies @ self._solve(self._by_theta)
        return net

    def levels_of(self, data: Matches) -> sparse.csr_array:
        """The dummies of c in the rows of a table. A level with no matches has no effect."""
        parts = []
        for name in self._ways:
            codes, names = self._data.table.labels(name)
            fitted = sparse.eye_array(len(names), format="csr")[:, np.unique(codes[self._rows])]
            parts.append(fitted[positions_in(names, data.table, name, "the fitted data")])
        return sparse.hstack(parts, format="csr")

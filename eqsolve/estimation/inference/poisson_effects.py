"""The fixed effects of a Poisson regression, in two or more ways.

Observation i has the mean μᵢ = exp(indexᵢ + (D a)ᵢ), where D holds the dummies of all the ways and
a holds their effects. The likelihood is highest where Dᵀμ = Dᵀ counts. Newton's step for those
equations is a regression on D with the weights μ. All the observations are in one process.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy import sparse

from eqsolve.estimation.inference.fixed_effects import conjugate_gradients, dummies_of
from eqsolve.runtime.errors import SolveError

_DENSE_AT_MOST = 3000  # effects; beyond, their factorization costs more than the steps it saves
_WORTH_REFACTORING = 12  # steps of conjugate gradients that cost as much as a new factorization
_MOST_STEPS = 5000
_RIDGE = 1e-11  # settles the effects that the data leave free; rounding must stay well below it


def _linked(*ways: np.ndarray) -> int:
    """The number of groups of levels that the observations link together."""
    starts = np.cumsum([0, *(codes.max() + 1 for codes in ways)])
    tails = np.tile(ways[0], len(ways) - 1)
    heads = np.concatenate([codes + start for codes, start in zip(ways[1:], starts[1:])])
    links = sparse.coo_array((np.ones(len(tails)), (tails, heads)), (starts[-1],) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[0]


class PoissonEffects:
    """Weighted regressions on the dummies, and the Poisson effects that they lead to.

    Write D = [D₁ D₂], where D₁ is the way with the most levels, and let W = diag(weights). D₁ᵀWD₁
    is diagonal, so the effects of D₁ are eliminated exactly. That leaves a system in the other
    effects, with the matrix

        D₂ᵀWD₂ − D₂ᵀWD₁ (D₁ᵀWD₁)⁻¹ D₁ᵀWD₂.

    It is solved by conjugate gradients. The weights change little from one call to the next, so the
    Cholesky factor for earlier weights is kept as the preconditioner.
    """

    def __init__(self, ways: Sequence[np.ndarray]) -> None:
        """Each way has a code for every observation, with none unused."""
        self.ways, sizes = ways, np.array([codes.max() + 1 for codes in ways])
        self.ends, self.dummies = np.cumsum(sizes), dummies_of(ways, sizes.tolist())
        widest = int(sizes.argmax())
        self._is_widest = np.repeat(np.arange(len(ways)) == widest, sizes)
        self._wide, self._rest = self.dummies[:, self._is_widest], self.dummies[:, ~self._is_widest]
        self._factor: tuple[np.ndarray, bool] | None = None
        self._factor_root = np.ones(())

    def solve(self, weights: np.ndarray, totals: np.ndarray, accuracy: float) -> np.ndarray:
        """The a with DᵀWD a = t, for each column t of `totals`, to a relative `accuracy`."""
        weighted = self._rest.multiply(weights[:, None]).tocsr()
        links, own = (self._wide.T @ weighted).tocsr(), (self._wide.T @ weights)[:, None]
        inner, diagonal = (self._rest.T @ weighted).tocsr(), (self._rest.T @ weights)[:, None]
        root = np.sqrt(diagonal)
        if self._factor is None and len(root) <= _DENSE_AT_MOST:
            reduced = inner.toarray() - (links.T @ links.multiply(1 / own).tocsr()).toarray()
            reduced = reduced / root / root.T + _RIDGE * np.eye(len(root))
            self._factor = scipy.linalg.cho_factor(reduced, overwrite_a=True, check_finite=False)
            self._factor_root = root

        def multiply(v: np.ndarray) -> np.ndarray:
            return (inner @ (v / root) - links.T @ (links @ (v / root) / own)) / root + _RIDGE * v

        def precondition(v: np.ndarray) -> np.ndarray:
            if self._factor is None:
                return v
            # In the factor's own units, the effects that the data leave free are the same ones.
            units = root / self._factor_root
            return units * scipy.linalg.cho_solve(self._factor, units * v, check_finite=False)

        wide = totals[self._is_widest] / own
        target = (totals[~self._is_widest] - links.T @ wide) / root
        floor = 1e-14 * np.linalg.norm(np.abs(totals[~self._is_widest]) / root, axis=0)
        enough = np.maximum(accuracy * np.linalg.norm(target, axis=0), floor)
        scaled, steps = conjugate_gradients(multiply, target, enough, _MOST_STEPS, precondition)
        if _WORTH_REFACTORING <= steps < _MOST_STEPS:
            self._factor = None
        rest = scaled / root
        effects = np.empty_like(totals)
        effects[self._is_widest], effects[~self._is_widest] = wide - links @ rest / own, rest
        return effects

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The residuals of an unweighted regression of a vector on the dummies."""
        for _ in range(2):  # the second pass removes what the ridge left of the first
            totals = self.dummies.T @ values[:, None]
            values = values - self.dummies @ self.solve(np.ones(len(values)), totals, 1e-10)[:, 0]
        return values

    def smallest(self, effects: np.ndarray, free: int) -> np.ndarray:
        """The effects beyond the first `free` ways, with the least possible sum of squares.

        They fit the same values as `effects`, once those of the first ways have made up for the
        change. From a start of zero, LSQR converges to the solution of least length.
        """
        first, dummies = PoissonEffects(self.ways[:free]), self.dummies[:, self.ends[free - 1] :]
        values = dummies @ effects[self.ends[free - 1] :]
        target = first.residuals(values)
        if np.linalg.norm(target) <= 1e-11 * np.linalg.norm(values):
            return np.zeros(dummies.shape[1])
        lengths = sparse.linalg.LinearOperator(
            dummies.shape,
            lambda own: first.residuals(dummies @ own),
            lambda own: dummies.T @ first.residuals(own),
            dtype=float,
        )
        found, _, steps = sparse.linalg.lsqr(
            lengths, target, atol=1e-11, btol=1e-11, iter_lim=_MOST_STEPS
        )[:3]
        if steps == _MOST_STEPS or not np.isfinite(found).all():
            raise SolveError("The absorbed effects could not be normalized. Merge sparse levels.")
        return found

    def rank_beyond_two_ways(self) -> int:
        """How many independent effects the later ways add to the first two.

        With too many effects to factorize, this counts only the redundancies between a later way
        and one of the first two. That is exact for gravity's directed pairs, and never too few.
        """
        x, y, *later = self.ways
        if self._rest.shape[1] > _DENSE_AT_MOST:
            return sum(
                int(own.max()) + 1 - _linked(x, own) - _linked(y, own) + _linked(x, y, own)
                for own in later
            )
        links, root = self._wide.T @ self._rest, np.sqrt(self._rest.sum(0))
        explained = links.T @ links.multiply(1 / self._wide.sum(0)[:, None])
        reduced = (self._rest.T @ self._rest - explained).toarray() / root / root[:, None]
        rank = scipy.linalg.lapack.dpstrf(reduced, tol=1e-9)[2] if reduced.max() > 1e-9 else 0
        return int(self._wide.shape[1] + rank - self.ends[1] + _linked(x, y))

    def fitted(
        self, index: np.ndarray, counts: np.ndarray, effects: np.ndarray, tol: float
    ) -> tuple[np.ndarray, bool]:
        """Newton's method for Dᵀ exp(index + D a) = Dᵀ counts, starting from a = `effects`.

        Returns the effects, and whether every equation holds to the relative tolerance `tol`. No
        Newton step changes a log mean by more than 2.
        """
        targets, effects = self.dummies.T @ counts, effects.copy()
        for _ in range(100):
            # Scaling one way at a time is exact, and repairs a poor start before Newton's step.
            for start, end in zip([0, *self.ends], self.ends):
                totals = self.dummies.T @ np.exp(index + self.dummies @ effects)
                effects[start:end] += np.log(targets / totals)[start:end]
            means = np.exp(index + self.dummies @ effects)
            gaps = targets - self.dummies.T @ means
            error = np.abs(gaps / targets).max()
            if not error > tol:
                return effects, bool(error <= tol)
            step = self.solve(means, gaps[:, None], float(np.clip(error, 1e-4, 0.05)))[:, 0]
            effects += step / max(np.abs(self.dummies @ step).max() / 2, 1)
        return effects, False

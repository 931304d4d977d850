"""How strongly the instruments move each regressor.

The first stage of a regressor d is its regression on the instruments, d = Zπ + v. Here Z is
orthonormal, so π = Zᵀd, and its covariance is V = Σᵢ vᵢ² zᵢzᵢᵀ, summed first within any clusters.

Only the part of π that the other regressors' π cannot match identifies the coefficient on d. That
part lies in a space of k dimensions, the number of instruments less that of the other regressors.
With π and V taken in that space, and v the residual of the combination that leaves that part,

    F = πᵀV⁻¹π / k,    effective F = πᵀπ / trace V.

If the others are the exogenous terms, these are the usual robust F and the effective F of Montiel
Olea and Pflueger (2013). If they include the other endogenous terms, F is the conditional F of
Sanderson and Windmeijer (2016), in a form that is χ²(k) / k under the null for any kind of errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqsolve.demand.instruments.sides import Sampling, split_like

_DEPENDENT = 1e-10  # a combination of unit regressors with a shorter π is not moved at all
_EXACT = 1e-20  # a first stage that leaves a smaller part of the squares has no error
_SINGULAR = 1e-12  # the least ratio of V's eigenvalues


class Strength(NamedTuple):
    """One regressor's first stage, given some other regressors."""

    f: float  # NaN if V is singular, as it is with no more clusters than instruments
    effective: float
    explained: float  # the partial R²
    instruments: int  # k

    @property
    def least(self) -> float:
        """The lesser F. Few clusters can inflate the robust one, but not the effective one."""
        return float(np.fmin(self.f, self.effective))

    def classical(self, spare_rows: float) -> float:
        """The F for independent errors of one variance, given their degrees of freedom."""
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = np.divide(self.explained, 1 - self.explained)
            return float(odds * spare_rows / self.instruments)


def strengths(
    bases: Sequence[Float[np.ndarray, "rows _"]],
    regressors: Sequence[Float[np.ndarray, "rows P"]],
    wanted: Sequence[int],
    sampling: Sampling,
) -> list[Strength]:
    """The first stage of each `wanted` column, given all the other columns.

    `bases` and `regressors` have one matrix for each side. A parameter has a column in each side's
    regressors, so its π stacks those of the sides.
    """
    hosts = sampling.hosts
    lengths = np.sqrt(hosts.sum(sum(np.einsum("ip,ip->p", own, own) for own in regressors)))
    lengths = np.where(lengths > 0, lengths, 1)
    slopes = np.vstack([hosts.sum(z.T @ own) for z, own in zip(bases, regressors)]) / lengths
    left, values, right = np.linalg.svd(slopes)
    rank = int((values > _DEPENDENT).sum())
    # Column j of `weights` combines the regressors into j's residual on the others, by two-stage
    # least squares. Its π is column j of `parts`, which has length one.
    inverse = right[:rank].T / values[:rank]
    norms = np.linalg.norm(inverse[wanted], axis=1)
    directions = inverse[wanted].T / np.where(norms > 0, norms, 1)
    weights, parts = inverse @ directions / lengths[:, None], left[:, :rank] @ directions
    # From here on the rows lie along the last axis, along which NumPy multiplies fastest.
    fitted = [own.T @ z.T for z, own in zip(bases, split_like(bases, parts))]
    residuals = [weights.T @ own.T - fit for own, fit in zip(regressors, fitted)]
    squares = hosts.sum(sum(np.vecdot(own, own) for own in residuals))
    # The space of k dimensions holds that π, and whatever no regressor's π reaches.
    spare = [own.T @ z.T for z, own in zip(bases, split_like(bases, left[:, rank:]))]
    count, found = len(slopes) - rank + 1, []
    for j, column in enumerate(wanted):
        if (right[rank:, column] ** 2).sum() > 1e-8:
            found.append(Strength(0.0, 0.0, 0.0, count - 1))
        elif squares[j] < _EXACT:
            found.append(Strength(np.inf, np.inf, 1.0, count))
        else:
            scores = [np.vstack([a[j], b]) * v[j] for a, b, v in zip(fitted, spare, residuals)]
            totals = sampling.totals(sum(scores[1:], scores[0]).T)
            sizes, axes = np.linalg.eigh(sampling.products(totals, totals))
            is_regular = sizes[0] > _SINGULAR * max(sizes[-1], squares[j] / sampling.rows)
            f = (axes[0] ** 2 / sizes).sum() / count if is_regular else np.nan
            effective = 1 / sizes.sum() if sizes.sum() > _EXACT * squares[j] else np.nan
            found.append(Strength(float(f), float(effective), 1 / (1 + squares[j]), count))
    return found

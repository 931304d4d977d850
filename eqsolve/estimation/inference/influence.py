"""The errors of many further estimates, such as fixed effects, beside those of the parameters.

Each sampled unit c has an influence ψ_c on the K parameters, and an influence φ_c on N further
estimates. A unit moves few of those, so their covariance is kept as a sparse matrix.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from eqsolve.estimation.inference.tests import root_of
from eqsolve.runtime.hosts import Hosts
from eqsolve.runtime.memory import require_memory


class Covariances(NamedTuple):
    """Of N further estimates: with the parameters, Σ n_c φ_c ψ_cᵀ, and with each other."""

    cross: Float[np.ndarray, "N K"]
    own: sparse.csr_array  # Σ n_c φ_c φ_cᵀ

    @classmethod
    def of(
        cls,
        on_params: Float[np.ndarray, "units K"],
        on_others: sparse.csr_array,
        counts: Float[np.ndarray, "units"] | None = None,
    ) -> "Covariances":
        """From each unit's ψ_c, its φ_c, and the number n_c of times that it counts."""
        weighted = on_others if counts is None else sparse.diags_array(counts) @ on_others
        if 4 * on_others.nnz > np.prod(on_others.shape, dtype=float):  # dense products are faster
            own = weighted.toarray().T @ on_others.toarray()
        else:
            own = weighted.T @ on_others
        return cls(weighted.T @ on_params, sparse.csr_array(own))

    def through(self, matrix: sparse.csr_array) -> "Covariances":
        """Those of `matrix` times the further estimates."""
        return Covariances(matrix @ self.cross, sparse.csr_array(matrix @ self.own @ matrix.T))

    def plus(self, other: "Covariances") -> "Covariances":
        """With the errors from another sample, which is independent of this one."""
        return Covariances(self.cross + other.cross, self.own + other.own)

    def with_params(self, cov: Float[np.ndarray, "K K"]) -> Float[np.ndarray, "K+N K+N"]:
        """The whole covariance, of the parameters followed by the further estimates."""
        return np.block([[cov, self.cross.T], [self.cross, self.own.toarray()]])


def inverse_gram(dummies: sparse.csr_array, hosts: Hosts) -> sparse.csr_array:
    """(DᵀD)⁻ for the dummies D of fixed effects. It takes a variable's totals Dᵀy to its effects.

    With several ways it picks the same effects as `FixedEffects`: those with the least Σ nₗ aₗ².
    """
    sizes = hosts.sum(dummies.sum(0))
    if dummies.nnz == dummies.shape[0]:
        return sparse.diags_array(1 / sizes).tocsr()
    require_memory(8.0 * len(sizes) ** 2, "The errors of these effects", "Absorb fewer levels.")
    scale = np.sqrt(np.outer(sizes, sizes))
    gram = hosts.sum((dummies.T @ dummies).toarray()) / scale
    return sparse.csr_array(np.linalg.pinv(gram, rtol=1e-11, hermitian=True) / scale)


def variances_net_of_effects(
    cov: sparse.csr_array, dummies: sparse.csr_array, hosts: Hosts
) -> Float[np.ndarray, "N"]:
    """The diagonal of Q V Q: the variance of each residual, once fixed effects are removed.

    V is `cov`, the covariance of the variable, and Q = I − D (DᵀD)⁻ Dᵀ for the `dummies` D.
    """
    inverse, with_totals = inverse_gram(dummies, hosts), cov @ dummies
    totals = dummies.T @ with_totals
    totals = sparse.csr_array(hosts.sum(totals.toarray())) if hosts.several else totals
    of_effects = (dummies @ (inverse @ totals @ inverse)).multiply(dummies).sum(1)
    return cov.diagonal() - 2 * (with_totals @ inverse).multiply(dummies).sum(1) + of_effects


def positive_part(cov: np.ndarray, reference: np.ndarray) -> Float[np.ndarray, "K K"]:
    """`cov` with its negative eigenvalues set to zero.

    They are taken in the coordinates in which `reference`, a covariance at least as large, is the
    identity. So the result does not depend on the terms' units, or on how they are combined.
    """
    if not (np.isfinite(cov).all() and np.isfinite(reference).all()):
        return np.full_like(cov, np.nan)
    scale = np.sqrt(np.where(np.diag(reference) > 0, np.diag(reference), 1))[:, None]
    outward = root_of(reference)
    inward = np.linalg.pinv(outward / scale, rtol=1e-7) / scale.T
    eigenvalues, vectors = np.linalg.eigh(inward @ cov @ inward.T)
    negative = outward @ vectors * np.sqrt(np.maximum(-eigenvalues, 0))
    return cov + negative @ negative.T

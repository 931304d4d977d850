"""GMM on the moments E[z ξ] = 0 (Berry, Levinsohn and Pakes 1995), in one or two steps.

With g = Zᵀ(index(θ) − Xβ) for the total moments, the objective is gᵀWg. The first step uses W =
(ZᵀZ)⁻¹, unless the weights are updated at the start. The second uses W = S⁻¹, where S is the
moments' covariance at the first step's estimate. W is held as a root R, with W = RᵀR.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np

from eqsolve.demand.estimators.linear import check_moments, scaled_pinv
from eqsolve.demand.instruments.study import InstrumentedStudy
from eqsolve.estimation.engine.criteria import Criterion, WeightedMoments
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.covariance import sandwich
from eqsolve.estimation.inference.tests import Test, chi_squared
from eqsolve.estimation.options import GMM
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DemandGMM(InstrumentedStudy):
    kinds_of_se: ClassVar[tuple[str, ...]] = ("robust", "cluster")
    has_likelihood = False

    estimator: GMM
    # By group, R for the weighting matrix R'R. None until it is updated: the instruments'
    # orthonormal basis makes (Z'Z)⁻¹ the identity.
    efficient_root: np.ndarray | None = None
    step: int = 1

    @property
    def loadings(self) -> np.ndarray:
        """ZᵀX, as groups × moments × the coefficients that are concentrated out."""
        return self.regression.loadings

    @property
    def moments(self) -> int:
        return self.loadings.shape[1]

    @property
    def root(self) -> np.ndarray:
        """By group, the root R of the weighting matrix."""
        if self.efficient_root is not None:
            return self.efficient_root
        return np.broadcast_to(np.eye(self.moments), (self.pool.size, self.moments, self.moments))

    @functools.cached_property
    def projection(self) -> np.ndarray:
        """By group, the matrix A = (R ZᵀX)⁺ R, for which β = A Zᵀ index minimises the objective."""
        return scaled_pinv(self.root @ self.loadings) @ self.root

    @functools.cached_property
    def criterion(self) -> Criterion:
        return self.weighted_moments()

    def weighted_moments(self) -> WeightedMoments:
        """The objective with β concentrated out, ‖R (I − ZᵀX A) Zᵀ index‖²."""
        explained = self.root @ self.loadings @ self.projection
        is_first = np.full(self.pool.size, self.efficient_root is None)
        return WeightedMoments(self.root - explained, self.observations, is_first)

    def moment_values(self, point: Evaluation) -> np.ndarray:
        """By group, the total moments with every concentrated coefficient at zero."""
        return point.totals[:, 2:]

    def survey_covariances(self, point: Evaluation) -> list[np.ndarray]:
        """The covariance of each survey's moments. Only `JointGMM` has any."""
        return []

    def whole_jacobian(self, engine: Engine, point: Evaluation) -> np.ndarray:
        """By group, the Jacobian of the total moments in every reported parameter, held or not."""
        return np.concatenate([-self.loadings, self._totals_jacobian(engine, point)[:, 2:]], -1)

    def _totals_jacobian(self, engine: Engine, point: Evaluation) -> np.ndarray:
        return engine.jacobian(point) if self.labels else np.zeros((*point.totals.shape, 0))

    @property
    def other_information(self) -> str | None:
        return "the surveys" if self.data.surveys else None

    @property
    def updates_at_start(self) -> bool:
        return bool(self.estimator.initial_update)

    @property
    def description(self) -> str:
        update = ", weighted at the start" * self.updates_at_start
        return f"{self.step}-step GMM, with {self.moments} moments{update}"

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        check_moments(self.moments, self.loadings.shape[2], movable.sum())
        return super().screened(movable, unbounded)

    def weighted_at(self, start: Callable[[], Evaluation]) -> Self:
        if not self.updates_at_start:
            return self
        point = start()
        # A start that fails is reported by the search.
        is_usable = point.solved & np.isfinite(self.criterion.at(point.totals))
        return self._reweighted(point) if is_usable.any() else self

    def next_step(self, point: Evaluation) -> Self | None:
        if self.estimator.steps == 1:
            return None
        return dataclasses.replace(self._reweighted(point), step=2)

    def _reweighted(self, point: Evaluation) -> Self:
        """This study with W = S⁻¹ at `point`. A group whose S is singular becomes unusable."""
        with np.errstate(all="ignore"):
            covariance = np.nan_to_num(self.moment_covariance(point))
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        scale = np.where(scale > 0, scale, 1)[:, None]
        eigenvalues, vectors = np.linalg.eigh(covariance / scale / scale.mT)
        singular = eigenvalues.min(1, initial=np.inf) <= 1e-13 * eigenvalues.max(1, initial=0)
        fault = (
            "The moments' covariance is singular, so it cannot weight a second step. Use more "
            "clusters or rows than instruments, or eq.GMM(steps=1)."
        ) + " Drop any survey moment that follows from the others." * bool(self.data.surveys)
        if self.pool.size == 1 and singular[0]:
            raise InputError(fault)
        failed = dict.fromkeys(np.flatnonzero(singular & point.solved).tolist(), fault)
        root = vectors.mT / np.sqrt(np.where(singular[:, None], 1, eigenvalues))[..., None] / scale
        return dataclasses.replace(self, efficient_root=root, unusable={**failed, **self.unusable})

    def specification_test(self, point: Evaluation, free: int) -> Test:
        """Hansen's J test: after a second step the objective is χ², with moments − free degrees."""
        if self.step == 1:
            return super().specification_test(point, free)
        if self.moments <= free:
            raise InputError("The model is exactly identified, so there is nothing to test.")
        return chi_squared(self.criterion.at(point.totals)[0], self.moments - free)

    def influence(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """By group, the matrix B that takes an error in the moments to the error in (β, θ).

        B = −(GᵀWG)⁻¹GᵀW, where G is the Jacobian of the moments in (β, θ).
        """
        jacobian = np.concatenate([self.loadings, -self.moment_jacobian(engine, optimum)], -1)
        return scaled_pinv(self.root @ jacobian) @ self.root

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """B S Bᵀ, for B from `influence` and S from `moment_covariance`."""
        return sandwich(self.influence(engine, optimum), self.moment_covariance(optimum.point))

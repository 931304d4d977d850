"""GMM on the moments E[z·xi] = 0 (Berry, Levinsohn and Pakes 1995), in one or two steps."""

import dataclasses
import functools
from typing import ClassVar, Self

import numpy as np

from eqsolve.demand.estimators.base import DemandStudy, free_slopes
from eqsolve.demand.estimators.linear import check_moments, scaled_pinv
from eqsolve.estimation.engine.criteria import WeightedMoments
from eqsolve.estimation.engine.evaluation import Engine, Evaluation
from eqsolve.estimation.options import GMM
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DemandGMM(DemandStudy):
    kinds_of_se: ClassVar[tuple[str, ...]] = ("robust", "cluster")

    estimator: GMM
    # By group, R for the weighting matrix R'R. None in the first step, where the instruments'
    # orthonormal basis makes (Z'Z)⁻¹ the identity.
    efficient_root: np.ndarray | None = None

    @property
    def root(self) -> np.ndarray:
        if self.efficient_root is not None:
            return self.efficient_root
        moments = self.regression.moments
        return np.broadcast_to(np.eye(moments), (self.pool.size, moments, moments))

    @functools.cached_property
    def projection(self) -> np.ndarray:
        return scaled_pinv(self.root @ self.regression.loadings) @ self.root

    @functools.cached_property
    def criterion(self) -> WeightedMoments:
        explained = self.root @ self.regression.loadings @ self.projection
        is_first = np.full(self.pool.size, self.efficient_root is None)
        return WeightedMoments(self.root - explained, self.observations, is_first)

    @property
    def has_likelihood(self) -> bool:
        return False

    @property
    def efficient_moments(self) -> int | None:
        return None if self.efficient_root is None else self.regression.moments

    @property
    def description(self) -> str:
        step = 1 if self.efficient_root is None else 2
        return f"{step}-step GMM, with {self.regression.moments} moments"

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        check_moments(self.regression.moments, len(self.specification.mean.names), movable.sum())
        return self

    def next_step(self, point: Evaluation) -> Self | None:
        if self.estimator.steps == 1:
            return None
        with np.errstate(all="ignore"):
            eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(self.moment_covariance(point)))
        singular = eigenvalues.min(1, initial=np.inf) <= 1e-13 * eigenvalues.max(1, initial=0)
        fault = (
            "The moments' covariance is singular, so it cannot weight a second step. Use more "
            "clusters or rows than instruments, or eq.GMM(steps=1)."
        )
        if self.pool.size == 1 and singular[0]:
            raise InputError(fault)
        failed = dict.fromkeys(np.flatnonzero(singular & point.solved).tolist(), fault)
        root = vectors.mT / np.sqrt(np.where(singular[:, None], 1, eigenvalues))[..., None]
        return dataclasses.replace(self, efficient_root=root, unusable={**failed, **self.unusable})

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """The sandwich, with no small-sample factor."""
        by_theta = engine.pooled([own.statistics for own in free_slopes(engine, optimum)])[:, 2:]
        jacobian = np.concatenate([self.regression.loadings, -by_theta], -1)
        influence = scaled_pinv(self.root @ jacobian) @ self.root
        return influence @ self.moment_covariance(optimum.point) @ influence.mT

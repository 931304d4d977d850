"""The generalised method of moments for a system (Hansen 1982).

Let g(θ) = Σᵢ gᵢ(θ, p(θ)) sum the moments over the N goods of all markets. The estimate minimises
gᵀ W g. The first step has W = I / N. The second has W = S⁻¹, where S is the covariance of g at the
first estimate, from centred moments. With G the total derivative of g, through the prices too, the
estimate's covariance is (GᵀWG)⁻¹ GᵀW S W G (GᵀWG)⁻¹, with S taken at the last estimate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from eqsolve.estimation.engine.criteria import WeightedMoments
from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.covariance import sandwich
from eqsolve.estimation.inference.moments import Conditions
from eqsolve.estimation.inference.scores import Scores
from eqsolve.estimation.inference.tests import chi_squared
from eqsolve.estimation.options import GMM
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.errors import InputError, listing
from eqsolve.systems.study import SystemStudy

_WIDEST_GAP = 1e4  # between the moments' sizes; under equal weights, smaller ones would be lost
_COLLINEAR = 1e-11  # an eigenvalue of the moments' correlations that is only rounding
_NOISELESS = 1e-8  # moments whose squares are this share of their squared sizes are only rounding


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Distance(WeightedMoments):
    """gᵀ W g, for moments and prices in any units. `Measured` describes the statistics."""

    @property
    def _least_weight(self) -> np.ndarray:
        return (self.root**2).sum(1).min(1)

    def unit(self, totals: np.ndarray) -> np.ndarray:
        noise = np.where(self.in_row_units, 0.01 * self._least_weight * totals[:, 1], 1)
        return self.value(totals) + noise

    def row_weight(self, totals: np.ndarray) -> np.ndarray:
        return 1e-3 * self._least_weight * totals[:, 0]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SystemMoments(SystemStudy):
    kinds_of_errors: ClassVar[tuple[str, ...]] = ("robust", "cluster")

    estimator: GMM
    weights: WeightedMoments | None = None  # None for equal ones
    first_weights: str = "equal"
    is_second_step: bool = False

    @property
    def count(self) -> int:
        """The number of moments."""
        return self.blocks[0].statistics - 2

    @property
    def criterion(self) -> WeightedMoments:
        if self.weights is not None:
            return self.weights
        root = np.eye(self.count) / np.sqrt(self.rows)[:, None, None]
        return _Distance(root, self.rows, np.ones(self.pool.size, bool))

    @property
    def has_likelihood(self) -> bool:
        return False

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        if self.count < movable.sum():
            raise InputError(
                f"There are too few moments: {self.count} for {movable.sum()} free parameters. Add "
                "moments, or fix parameters with method=eq.Nested(fixed=...)."
            )
        return self

    def moments_at(self, point: Evaluation) -> Scores:
        """Each good's moments."""
        return self.scores(self.terms(point))

    def spread_at(self, point: Evaluation) -> np.ndarray:
        """By group, the covariance S of the moments' total."""
        return self.variance_of_total(self.moments_at(point).demeaned())

    def _squared_sizes(self, point: Evaluation) -> np.ndarray:
        return self.pool.total(self.blocks, [own.rows[:, -self.count :] for own in point.outputs])

    def started_at(self, point: Evaluation) -> Self:
        study = super().started_at(point)
        if self.estimator.initial_update:
            study = study._efficient_at(point)
            # Far from the estimate, the moments' spread says little of what is a small objective.
            own = dataclasses.replace(study.criterion, in_row_units=np.ones(self.pool.size, bool))
            return dataclasses.replace(study, weights=own, first_weights="efficient at the start")
        with np.errstate(all="ignore"):
            sizes = np.sqrt(self._squared_sizes(point))
            is_uneven = point.solved & (sizes.max(1) > _WIDEST_GAP * sizes.min(1))
            is_uneven &= ((sizes > 0) & (sizes < np.inf)).all(1)
            scaled = np.eye(self.count) / sizes[:, None]
        if not is_uneven.any():
            return study
        root = np.where(is_uneven[:, None, None], scaled, study.criterion.root)
        return dataclasses.replace(
            study,
            weights=dataclasses.replace(study.criterion, root=root),
            first_weights="by each moment's size at the start, since their units differ widely",
        )

    def _efficient_at(self, point: Evaluation) -> Self:
        """This study with W = S⁻¹. A group that is unsolved, or has no noise, keeps its weights."""
        with np.errstate(all="ignore"):
            spread, squares = self.spread_at(point), self.moments_at(point).squares()
            noise = np.diagonal(squares, axis1=1, axis2=2)
            is_noisy = (noise > _NOISELESS * self._squared_sizes(point)).any(1) & point.solved
        is_noisy &= np.isfinite(noise).all(1)
        root, in_row_units = self.criterion.root.copy(), self.criterion.in_row_units.copy()
        faults = {}
        for group in np.flatnonzero(is_noisy):
            scale = np.sqrt(np.where(noise[group] > 0, noise[group], 1))
            sizes, axes = np.linalg.eigh(np.nan_to_num(spread[group]) / scale / scale[:, None])
            if (is_flat := sizes <= _COLLINEAR * max(sizes[-1], _COLLINEAR)).any():
                involved = np.flatnonzero((axes[:, is_flat] ** 2).sum(1) > 1e-6)
                faults[int(group)] = (
                    f"The covariance of moments {listing(involved)} (counted from 0) is singular, "
                    "so they cannot be weighted. Drop any that is constant or follows from the "
                    "others; there must also be more goods, or clusters, than moments. Or pass "
                    "estimator=eq.GMM(steps=1)."
                )
            else:
                root[group], in_row_units[group] = (axes / np.sqrt(sizes)).T / scale, False
        weights = _Distance(root, self.rows, in_row_units)
        return dataclasses.replace(self.without(faults), weights=weights)

    def next_step(self, point: Evaluation) -> Self | None:
        if self.estimator.steps == 1 or self.is_second_step or self.is_replicate:
            return None
        return dataclasses.replace(self._efficient_at(point), is_second_step=True)

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Self:
        """Every replicate keeps the fit's last W."""
        weights = jax.tree.map(lambda own: own.repeat(replicates, 0), self.criterion)
        return dataclasses.replace(super().resampled(theta, rng, replicates), weights=weights)

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        if not self.labels:
            return optimum.bread
        root = self.criterion.root
        weighted = root @ engine.jacobian(optimum.point)[:, 2:]
        # A parameter that is not identified is still estimated, and so adds to the others' errors.
        moving = optimum._replace(unknown=np.zeros_like(optimum.unknown))
        bread = np.where(
            optimum.unknown[..., None].any(1, keepdims=True),
            2 * optimum.bread,
            moving.inverse(weighted.mT @ weighted),
        )
        influence = bread @ np.where(optimum.held[:, None], 0, weighted).mT @ root
        return sandwich(influence, self.spread_at(optimum.point))

    def conditions(self, point: Evaluation) -> Conditions:
        """The means of one fit's moments, with their Jacobian, weights and covariance."""
        rows, jacobian = self.rows[0], self.engine(Plan()).jacobian(point)[0, 2:]
        return Conditions(
            values=point.totals[0, 2:] / rows,
            jacobian=jacobian / rows,
            root=self.criterion.root[0] * np.sqrt(rows),
            covariance=self.spread_at(point)[0] / rows,
            names=[f"moment[{k}]" for k in range(self.count)],
            labels=self.labels,
        )

    def facts(self) -> dict[str, object]:
        steps = "1 step" if self.estimator.steps == 1 else "2 steps"
        return super().facts() | {
            "Moments": f"{self.count}, in {steps}",
            "First weights": self.first_weights,
        }

    def statistics(self, point: Evaluation, free: int) -> dict[str, Callable[[], Any]]:
        def j_test() -> tuple[float, ...]:
            if self.count <= free:
                raise InputError("The J test needs more moments than free parameters.")
            if not self.is_second_step:
                raise InputError("The J test needs efficient weights. Fit with eq.GMM(steps=2).")
            if self.criterion.in_row_units[0]:
                raise InputError("There is no J test, since the moments have no variance.")
            return tuple(chi_squared(self.criterion.at(point.totals)[0], self.count - free))

        return {"j_test": j_test}

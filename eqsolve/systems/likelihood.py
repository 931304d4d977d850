"""Maximum likelihood for a system: θ maximises Σᵢ ℓᵢ(θ, p(θ)) over the goods i of all markets.

With H the Hessian of −Σ ℓᵢ, the covariance is H⁻¹ if the model is right. Otherwise it is
H⁻¹ (Σ sᵢ sᵢᵀ) H⁻¹, where the score sᵢ is the total derivative of ℓᵢ, through the prices too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from eqsolve.estimation.engine.criteria import Criterion, MeanLoss
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.covariance import sandwich
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.errors import InputError
from eqsolve.systems.study import SystemStudy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Loss(MeanLoss):
    """The mean loss, for prices in any units. The second statistic is `Measured`'s response."""

    def row_weight(self, totals: np.ndarray) -> np.ndarray:
        # A squared score overstates the curvature where the model fits badly.
        return 1e-3 * totals[:, 1] / self.observations / self.unit(totals)


class SystemLikelihood(SystemStudy):
    kinds_of_errors: ClassVar[tuple[str, ...]] = ("robust", "model", "cluster")

    @property
    def criterion(self) -> Criterion:
        return _Loss(self.rows)

    @property
    def uses_slopes(self) -> bool:
        return True  # for the scores

    @property
    def has_exact_information(self) -> bool:
        return self.estimator.se != "cluster"

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        bread = optimum.bread / self.rows[:, None, None]
        if self.estimator.se == "model" or not self.labels:
            return bread
        size = len(self.labels)
        scores = self.scores([own.rows[..., :size] for own, _ in engine.slopes(optimum.point)])
        return sandwich(bread, self.variance_of_total(scores))

    def statistics(self, point: Evaluation, free: int) -> dict[str, Callable[[], Any]]:
        def j_test() -> Any:
            raise InputError("The J test is for a SystemModel with moments=.")

        return {"j_test": j_test}

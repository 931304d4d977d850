"""Maximum likelihood from the matches and the transfers, which are observed with normal noise.

A market's statistics are the matches' loss and the sum of squares Σ (observed − model transfer)².
Let L and Q be their totals, T the number of observed transfers, and N the number of households. The
noise's variance is profiled out as σ² = Q / T, which leaves the objective

    (L + T (1 + log 2πσ²) / 2) / N.

σ is reported as "transfer:sd".
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from eqsolve.core.jacobians import Vector
from eqsolve.estimation.engine.criteria import ProfiledNormal
from eqsolve.estimation.engine.derivatives import Slopes
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Sensitivity
from eqsolve.estimation.engine.markets import Outputs, Theta
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.study import Optimum
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.covariance import Influence
from eqsolve.matching.estimators.equations import MatchingEquations, Observed, Sample
from eqsolve.runtime.errors import InputError, warn

_ENOUGH_OF_A_TYPE = 1000  # households; the log of its mass is then known to 0.03
_MEANINGS = {
    "paid": "paid: what y gives up, gamma - V",
    "received": "received: what x gains, U - alpha",
    "wedge": "wedge: what y pays plus what x receives",
}


class _Equations(MatchingEquations):
    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        system, sample = self.system(theta, market), market.sample
        assert sample.transfers is not None and sample.transfer_weights is not None
        loss = self.match_loss(system, p, market)
        errors = sample.transfers - self.observed_transfers(theta, p, market)
        return Outputs(jnp.stack([loss, sample.transfer_weights @ errors**2]), p[:0])


class TransferLikelihood(MatchingStudy):
    equations = _Equations
    is_poisson = False
    has_exact_information = False

    def check(self) -> None:
        if not self.function.has_transfers:
            raise InputError(
                f"The data have transfers, but {self.function.name} predicts none. Leave "
                "transfer= out, or use TU, ETU, LTU or ITU."
            )
        super().check()
        if self.pool.size == 1 and self.criterion.errors[0] <= 1:
            raise InputError("The data have hardly any observed transfers. Leave transfer= out.")

    @property
    def _level_moves_masses(self) -> bool:
        """Whether "transfer:level" is estimated inside a frontier other than TU's."""
        own = self.specification
        return own.units == 3 and self.function.exponent is None and not own.level_is_outside

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | ({"level_is_inside": True} if self._level_moves_masses else {})

    def as_saved(self, settings: Mapping[str, Any]) -> Self:
        """A fit without the setting added the level to the transfers after solving the frontier."""
        study = super().as_saved(settings)
        if settings.get("level_is_inside") or not self._level_moves_masses:
            return study
        warn(
            "The saved fit added transfer:level to the transfers outside the frontier, so that "
            "part of them escaped any tax or friction. Unless the level was fixed at 0, its "
            "estimates are not those of the model, and it gives no predictions. Fit again."
        )
        return study.on(dataclasses.replace(study.specification, level_is_outside=True), self.pool)

    @functools.cached_property
    def criterion(self) -> ProfiledNormal:
        errors = self.by_group(lambda sample: sample.transfer_weights.sum(1))
        return ProfiledNormal(self.observations, errors)

    @property
    def reported(self) -> list[str]:
        return [*self.labels, "transfer:sd"]

    def noise_variance(self, point: Evaluation) -> np.ndarray:
        return point.totals[:, 1] / self.criterion.errors

    def params(self, point: Evaluation) -> np.ndarray:
        return np.column_stack([point.theta, np.sqrt(self.noise_variance(point))])

    def prepare_covariance(self, runner: Runner, theta: np.ndarray, p: np.ndarray) -> None:
        super().prepare_covariance(runner, theta, p)
        if self.estimator.se != "model" and self.labels:
            runner.prepare(Slopes(runner.block.work, False), theta, p)
            runner.prepare(Sensitivity(), theta, p)

    def influence(self, engine: Engine, optimum: Optimum) -> list[Influence]:
        """By block, the influence on (θ, σ) of each observation's count and of its transfer.

        At a fixed θ, an observation changes σ² by d = (ΔQ − σ² ΔT) / T. That changes the weight of
        Q in the objective, so with w for that weight, s for the observation's score, and H for the
        Hessian,

            Δθ = −H⁻¹ (s − w ∇Q d / σ²),    Δσ = (d + ∇Qᵀ Δθ / T) / 2σ.
        """
        point = optimum.point
        slope, variance = self.criterion.slope(point.totals), self.noise_variance(point)
        of_squares = engine.jacobian(point)[:, 1]
        influence, effects = engine.influence(point, self.criterion), []
        for block, groups, scores, direct in zip(
            self.blocks, engine.groups, influence, engine.each(Sensitivity(), point)
        ):
            noise, gradient = variance[groups, None, None], of_squares[groups, None]
            count, both = self.criterion.errors[groups, None, None], []
            for score, change in zip(scores, (direct[0][..., 1:], direct[1][..., 1:] - noise)):
                on_variance = change / count
                score = score - on_variance * gradient * slope[groups, 1, None, None] / noise
                on_theta = -score @ optimum.bread[groups]
                on_variance = on_variance + on_theta @ gradient.mT / count
                both.append(np.concatenate([on_theta, on_variance / (2 * np.sqrt(noise))], -1))
            seen = block.markets.sample.transfer_weights[..., None]
            effects.append(Influence(both[0], both[1] * seen))
        return effects

    def variances(self, expected: Any, point: Evaluation, groups: np.ndarray) -> Sample:
        noise: Any = self.noise_variance(point)[groups, None] + 0 * expected.transfers
        return Sample(super().variances(expected, point, groups).counts, 0 * noise, noise)

    def covariance_at_fit(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """With a last row and column for σ, which has the variance σ² / 2T and is uncorrelated."""
        cov = np.pad(super().covariance_at_fit(engine, optimum), ((0, 0), (0, 1), (0, 1)))
        variance = self.noise_variance(optimum.point)
        cov[:, -1, -1] = self.design_effect * variance / (2 * self.criterion.errors)
        return cov

    def facts(self) -> dict[str, object]:
        facts = super().facts()
        observed = _MEANINGS[self.data.roles.transfer_is or "wedge"]
        return facts | {"Model": f"{facts['Model']}, with transfers", "Transfers": observed}

    def r_squared(self, point: Evaluation) -> np.ndarray:
        """By group, the share of the observed transfers' variance that the model explains."""

        def total(power: int) -> np.ndarray:
            return self.by_group(lambda own: (own.transfer_weights * own.transfers**power).sum(1))

        return 1 - point.totals[:, 1] / (total(2) - total(1) ** 2 / total(0))

    def cautions(self, errors: bool = True) -> list[str]:
        unsaid = (
            "The transfers are taken for the paper's wedge, what y pays plus what x receives, "
            'which under TU is twice the wage. Pass transfer_is="paid" for a gross wage, '
            '"received" for a net one, or "wedge".'
        )
        noisy = (
            "Transfers move with the logs of the types' masses, and these types have so few "
            "households that sampling noise in the masses can bias the scales towards zero, "
            'beyond their errors. Use coarser types, or shocks="person" in from_couples.'
        )
        own = [unsaid] * (self.data.roles.transfer_is is None) + [noisy] * self._has_noisy_masses()
        return super().cautions(errors) + own

    def _has_noisy_masses(self) -> bool:
        """Whether scales are estimated from types too small for their log masses to be accurate."""
        has_scales = any(own.startswith(("scale:x", "scale_x:", "scale_y:")) for own in self.labels)
        if not has_scales or self.data.roles.shocks == "person":
            return False
        sizes = np.concatenate(
            [b.couples.sum(side).ravel() for b in self.blocks for side in (1, 2)]
        )
        return bool(np.mean(1 / sizes[sizes > 0]) > 1 / _ENOUGH_OF_A_TYPE)

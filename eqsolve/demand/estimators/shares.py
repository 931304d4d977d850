"""The likelihood of market shares, with normal ξ and exogenous terms.

The density of the shares is that of ξ, divided by |det ∂shares/∂ξ| (Jiang, Manchanda and Rossi
2009). With N free shares, the variance of ξ is profiled out as σ² = ξᵀξ / N. The objective is

    (Σ_markets log |det ∂shares/∂ξ|) / N + (1 + log 2πσ²) / 2,

and σ is reported as "xi:sd".
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.jacobians import Bordered, Vector
from eqsolve.demand.estimators.base import DemandStudy, free_slopes
from eqsolve.demand.estimators.equations import DemandEquations, InverseLink, Observed, outputs_of
from eqsolve.demand.estimators.linear import scaled_pinv
from eqsolve.demand.estimators.regression import excluded_instruments, flat
from eqsolve.demand.system import Inversion
from eqsolve.estimation.engine.criteria import ProfiledNormal
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.markets import Outputs, Theta
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.covariance import sandwich
from eqsolve.estimation.inference.scores import Scores
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import sum_by


class _Equations(DemandEquations):
    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        return self.with_equations(theta, p, market)[0]

    def with_equations(self, theta: Theta, p: Vector, market: Observed) -> tuple[Outputs, Bordered]:
        """The loss is log |det ∂shares/∂xi|, over all the goods but one, as shares sum to one."""
        problem, index = self.problem(theta, market), self.index(theta, p, market)
        system, identity = problem.system, jnp.eye(len(p), dtype=p.dtype)
        assert isinstance(system, Inversion)
        residual, jacobian = system.with_matrix(p)
        slopes = jax.vmap(jacobian.apply, out_axes=1)(identity)
        free = market.used & (jnp.any(market.available & ~market.used) | (jnp.arange(len(p)) > 0))
        total = jnp.linalg.slogdet(jnp.where(free & free[:, None], slopes, identity))[1]
        factors = system.observed_deliberate
        if self.link is not None:
            linked = InverseLink(self.link, theta, market.columns, p, jnp.ones_like(p))
            factors *= linked.with_slope(index)[1]
        loss = total + jnp.log(jnp.abs(jnp.where(free, factors, 1))).sum()
        return outputs_of(loss, index, market), jnp.append(residual, problem.gap(p))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ShareLikelihood(DemandStudy):
    equations = _Equations
    is_instrumented = False

    # Fits in files of format version 1 left a constant out of the density. See `criterion`.
    is_normalized: bool = True

    @property
    def description(self) -> str:
        return "likelihood of market shares, with normal xi"

    @property
    def _is_pinned(self) -> bool:
        """Whether some good's delta is given."""
        markets = self.blocks[0].markets
        return bool(np.any(markets.available & ~markets.used))

    def check(self) -> None:
        if not self._is_pinned and not self.is_levelless:
            raise InputError("With no outside good, this likelihood needs eq.Pin. Or use eq.GMM().")
        super().check()

    @functools.cached_property
    def observations(self) -> np.ndarray:
        # With no good whose delta is given, each market has one free share fewer than goods.
        lost = 0 if self._is_pinned else self.count_by_group(self.pool.groups)
        return self.count_by_group(self.regression.groups) - lost

    @functools.cached_property
    def criterion(self) -> ProfiledNormal:
        """The objective, with a constant of (log J) / 2 for each market whose level is not seen.

        In such a market only J − 1 differences of ξ are observed. Their covariance is σ²(I + 11ᵀ),
        whose determinant is J times a power of σ².
        """
        goods = self.data.products.goods.sizes[self.pool.chosen]
        halves = np.log(goods) / 2 * (self.is_levelless and self.is_normalized)
        constant = self.count_by_group(self.pool.groups, halves)
        return ProfiledNormal(self.observations, self.observations, constant)

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"is_normalized": self.is_normalized}

    def as_saved(self, settings: Mapping[str, Any]) -> Self:
        """Fits in files of format version 1 left the constant of `criterion` out of the density."""
        study = super().as_saved(settings)
        if not self.is_levelless or settings.get("is_normalized"):
            return study
        return dataclasses.replace(study, is_normalized=False)

    def degrees_of_freedom(self, free: Sequence[str]) -> int:
        """The free parameters and the absorbed effects, less any levels that are not seen."""
        effects = self.regression.moments - len(self.specification.mean.names)
        levels = self.count_by_group(self.pool.groups)[0] if self.is_levelless else 0
        return len(free) + effects - int(levels)

    @property
    def reported(self) -> list[str]:
        return [*super().reported, "xi:sd"]

    def params(self, point: Evaluation) -> np.ndarray:
        deviation = np.sqrt(self.criterion.squares(point.totals) / self.observations)
        return np.column_stack([super().params(point), deviation])

    def cautions(self, errors: bool = True) -> list[str]:
        found = super().cautions(errors)
        if self.has_kinks:
            found.append(
                "With several traits and no logit error, the Jacobian of the shares jumps from "
                "node to node. So does this likelihood, whose gradient and errors miss the jumps. "
                "Use eq.GMM(), or eq.Probit(loadings=x) with a small scale."
            )
        if excluded_instruments(self.specification) and self.specification.definition.endogenous:
            found.append(
                "The likelihood of market shares takes every term as exogenous, prices too, and "
                "does not use the instruments. Use eq.GMM(), or pass endogenous=()."
            )
        return found

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """The covariance of (β, θ, σ).

        With se="model" it is the inverse information,

            B = F H⁻¹ Fᵀ / N + diag(σ² (XᵀX)⁻¹, 0, σ² / 2N),

        where H is the Hessian of the profiled objective and F is the Jacobian of (β, θ, σ) in θ.
        Otherwise it is B (Σ_c S_c S_cᵀ) B, where S_c is the total score of a market or a cluster.
        """
        bread, totals = self.bread_and_scores(engine, optimum)
        return bread if totals is None else sandwich(bread, totals.squares())

    def bread_and_scores(
        self, engine: Engine, optimum: Optimum
    ) -> tuple[np.ndarray, Scores | None]:
        """B of `covariance`, and the S_c unless se="model". A unit's influence is −B S_c."""
        point, hosts, slopes = optimum.point, self.pool.hosts, free_slopes(engine, optimum)
        xi, moved = self.xi(point), flat(self.blocks, [part.rows for part in slopes])
        sd, x = self.params(point)[:, -1], np.zeros((len(xi), len(self.specification.mean.names)))
        inverses, regression = [], self.regression
        for group, (members, part) in enumerate(zip(regression.members, regression.parts)):
            x[members], moved[members] = part.x, part.effects.removed(moved[members])
            count, variance = self.observations[group], sd[group] ** 2
            own = scaled_pinv(hosts.sum(part.x.T @ part.x))
            # F: the Jacobian of (β, θ, σ) in θ, with β and σ at their best for each θ.
            of_beta = own @ hosts.sum(part.x.T @ moved[members])
            of_sd = hosts.sum(xi[members] @ moved[members]) / (count * sd[group])
            with_theta = np.vstack([of_beta, np.eye(moved.shape[1]), of_sd])
            inverse = with_theta @ optimum.bread[group] @ with_theta.T / count
            inverse[: len(own), : len(own)] += own * variance
            inverse[-1, -1] += variance / (2 * count)
            inverses.append(inverse)
        bread = np.array(inverses)
        if self.estimator.se == "model":
            return bread, None

        markets, row_sd = len(self.pool.names), sd[self.regression.groups, None]
        standard = xi[:, None] / row_sd
        by_row = np.hstack([-standard * x, standard * moved, 1 - standard**2]) / row_sd
        scores = sum_by(self.regression.markets, by_row, markets).copy()
        scores[:, -1] -= (not self._is_pinned) / sd[self.pool.groups]
        for block, own_slopes in zip(self.blocks, slopes):
            scores[block.ids, x.shape[1] : -1] += own_slopes.statistics[:, 0]
        totals = Scores(scores, self.pool.chosen, self.pool.groups, self.pool).by_unit(self.units)
        if (fewest := totals.number().min()) <= scores.shape[1]:
            raise InputError(
                f"Robust errors for this likelihood need more markets or clusters ({fewest}) "
                f'than parameters ({scores.shape[1]}). Use eq.MLE(se="model").'
            )
        return bread, totals

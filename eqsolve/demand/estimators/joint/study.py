"""GMM on demand's moments together with those of costs, of surveys, or of both."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.base import free_slopes
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.joint.costs import CostSide
from eqsolve.demand.estimators.joint.criterion import SurveyGaps, WithSurveys
from eqsolve.demand.estimators.joint.equations import JointData, JointEquations, SurveySquares
from eqsolve.demand.estimators.joint.surveys import SurveySide
from eqsolve.demand.estimators.regression import flat
from eqsolve.demand.instruments.sides import Side
from eqsolve.estimation.engine.criteria import Criterion
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.markets import Outputs, Pool
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.parameters import WithCoefficients
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.errors import InputError, raise_problems


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class JointGMM(DemandGMM):
    """GMM as in `gmm.py`, on the moments of demand, then of costs, then of the surveys.

    The coefficients that are concentrated out are the cost's, and those of the mean that do not
    enter the markups.
    """

    costs: CostSide | None
    surveys: Sequence[SurveySide]

    @classmethod
    def of(cls, specification: Specification, estimator: Estimator, pool: Pool) -> Self:
        alone = DemandGMM.of(specification, estimator, pool)
        supply = specification.definition.supply
        _check_surveys(alone)
        costs = None if supply is None else CostSide.of(alone, supply)
        surveys = [SurveySide.of(alone, survey) for survey in alone.data.surveys]
        fields = {field.name: getattr(alone, field.name) for field in dataclasses.fields(alone)}
        fields["blocks"] = [_joined(own, k, costs, surveys) for k, own in enumerate(alone.blocks)]
        if costs is not None:
            raise_problems(list(costs.faults.values()) if pool.size == 1 else [])
            fields["unusable"] = costs.faults | dict(alone.unusable)
            starts = _logit_start(alone, costs)
            common = {label: np.median(own) for label, own in starts.items()}
            fields["parameters"] = WithCoefficients(common, alone.parameters)
            fields["own_starts"] = starts if pool.size > 1 else {}
        return cls(**fields, costs=costs, surveys=surveys)

    @property
    def priced(self) -> np.ndarray:
        """A mask of the mean's terms whose coefficients enter the markups, and so are part of θ."""
        terms = len(self.specification.mean.names)
        return np.zeros(terms, bool) if self.costs is None else self.costs.priced

    @property
    def _mean_labels(self) -> np.ndarray:
        return np.array([f"beta:{name}" for name in self.specification.mean.names], object)

    @property
    def _cost_labels(self) -> list[str]:
        return [] if self.costs is None else self.costs.labels

    @property
    def reported(self) -> list[str]:
        tastes = self.specification.tastes.parameters.labels
        return [*self._mean_labels, *tastes, *self._cost_labels]

    @functools.cached_property
    def _order(self) -> list[int]:
        """The position of each reported parameter among the concentrated ones followed by θ."""
        own = [*self._mean_labels[~self.priced], *self._cost_labels, *self.labels]
        return [own.index(label) for label in self.reported]

    @functools.cached_property
    def loadings(self) -> np.ndarray:
        parts = [self.regression.loadings[..., ~self.priced]]
        parts += [] if self.costs is None else [self.costs.regression.loadings]
        parts += [np.zeros((1, len(own.survey.observed), 0)) for own in self.surveys]
        return np.stack([scipy.linalg.block_diag(*own) for own in zip(*parts)])

    @functools.cached_property
    def criterion(self) -> Criterion:
        inner = self.weighted_moments()
        if not self.surveys:
            return inner
        observed: Any = np.concatenate(
            [list(own.survey.observed.values()) for own in self.surveys], dtype=float
        )
        moments, sizes = zip(*((own.moments, 1 + own.means) for own in self.surveys))
        return WithSurveys(inner, SurveyGaps(moments, observed, sizes))

    @property
    def updates_at_start(self) -> bool:
        return bool(self.surveys or self.estimator.initial_update)

    def moment_values(self, point: Evaluation) -> np.ndarray:
        if isinstance(self.criterion, WithSurveys):
            return self.criterion.expanded(point.totals)[0][:, 2:]
        return point.totals[:, 2:]

    def params(self, point: Evaluation) -> np.ndarray:
        linear = np.einsum("bkm,bm->bk", self.projection, self.moment_values(point))
        return np.hstack([linear, point.theta])[:, self._order]

    def beta(self, point: Evaluation) -> np.ndarray:
        return self.params(point)[:, : len(self.priced)]

    def implied_costs(self, outputs: Sequence[Outputs]) -> np.ndarray:
        """The left-hand side of the cost equation, by flat row."""
        return flat(self.blocks, [own.rows[:, b.goods :] for b, own in zip(self.blocks, outputs)])

    def omega(self, point: Evaluation) -> np.ndarray:
        """The residual ω of the cost equation, by flat row."""
        assert self.costs is not None
        gamma = self.params(point)[:, len(self.reported) - len(self._cost_labels) :]
        return self.costs.regression.residuals(self.implied_costs(point.outputs), gamma)

    @property
    def sides(self) -> list[Side]:
        if self.costs is None:
            return super().sides
        design = self.costs.design
        endogenous = np.array(["shares" in used for used in design.variables], bool)
        supply = Side("supply", self.costs.regression, list(design.names), endogenous)
        return [*super().sides, supply]

    def outcomes(self, outputs: Sequence[Any]) -> list[np.ndarray]:
        costs = [] if self.costs is None else [self.implied_costs(outputs)]
        return super().outcomes(outputs) + costs

    def residuals(self, point: Evaluation) -> list[np.ndarray]:
        return super().residuals(point) + ([] if self.costs is None else [self.omega(point)])

    def moments_by_row(self, point: Evaluation) -> np.ndarray:
        demand = super().moments_by_row(point)
        if self.costs is None:
            return demand
        return np.hstack([demand, self.costs.regression.basis * self.omega(point)[:, None]])

    def survey_covariances(self, point: Evaluation) -> list[np.ndarray]:
        """The covariance of each survey's moments: the one that it gives, or else F C Fᵀ / n.

        C is the model's covariance of one respondent's answers, F is the Jacobian of the moments in
        the answers' means, and n is the survey's number of observations.
        """
        if not isinstance(criterion := self.criterion, WithSurveys):
            return []
        engine, sizes = Engine(self.blocks, self.pool), criterion.gaps.sizes
        squares = [engine.pooled(own)[0] for own in zip(*engine.each(SurveySquares(), point))]
        jacobian, found = criterion.expanded(point.totals)[1], []
        row, column = len(jacobian) - len(criterion.gaps.observed), jacobian.shape[1] - sum(sizes)
        for side, size, own in zip(self.surveys, sizes, squares):
            rows = slice(row, row := row + len(side.survey.observed))
            columns = slice(column + 1, column := column + size)
            weight = point.totals[0, columns.start - 1]
            means, slopes = point.totals[0, columns] / weight, jacobian[rows, columns] * weight
            model = slopes @ (own / weight - np.outer(means, means)) @ slopes.T
            given = side.survey.cov
            found.append(model / side.survey.observations if given is None else given)
        return found

    def moment_covariance(self, point: Evaluation) -> np.ndarray:
        """The surveys are independent of the products and of each other, so S is block diagonal."""
        surveys = self.survey_covariances(point)
        by_group = super().moment_covariance(point)
        return np.stack([scipy.linalg.block_diag(own, *surveys) for own in by_group])

    def moment_jacobian(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        slopes = engine.pooled([own.statistics for own in free_slopes(engine, optimum)])
        if isinstance(self.criterion, WithSurveys):
            slopes = self.criterion.expanded(optimum.point.totals)[1] @ slopes
        return slopes[:, 2:]

    def _totals_jacobian(self, engine: Engine, point: Evaluation) -> np.ndarray:
        slopes = super()._totals_jacobian(engine, point)
        if isinstance(self.criterion, WithSurveys):
            return self.criterion.expanded(point.totals)[1] @ slopes
        return slopes

    def whole_jacobian(self, engine: Engine, point: Evaluation) -> np.ndarray:
        return super().whole_jacobian(engine, point)[..., self._order]

    def influence(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        return super().influence(engine, optimum)[:, self._order]

    def refuse_start(self, point: Evaluation) -> None:
        if not point.solved[0]:
            return
        if self.costs and (bad := ~np.isfinite(self.implied_costs(point.outputs))).any():
            in_logs = " or not positive. Pass Supply(..., floor=0.001), or start"
            raise InputError(
                f"At the starting values, {bad.sum():,} implied costs are not finite"
                f"{in_logs if self.costs.supply.log else '. Start'} where demand is more elastic."
            )
        raise InputError(
            "A survey's moments are not finite at the starting values. Look for a mean given "
            "something that never happens, or for a column used outside answers.mean(...)."
        )

    def doubts(self, point: Evaluation) -> list[str]:
        found = super().doubts(point)
        if self.costs is None or (floor := self.costs.supply.floor) is None:
            return found
        costs = self.implied_costs(point.outputs)
        costs = np.exp(costs) if self.costs.supply.log else costs
        if (low := costs <= floor + 1e-12 * abs(floor)).any():
            found.append(
                f"{low.sum():,} of {len(costs):,} implied costs were raised to the floor, so the "
                "firms' conditions do not hold for those products. See fit.costs()."
            )
        return found

    def unused(self, keys: Sequence[Any], errors: bool) -> list[str]:
        return super().unused([*keys, *(key for own in self.surveys for key in own.keys)], errors)

    def facts(self) -> dict[str, object]:
        facts = super().facts()
        if self.costs is not None:
            kind = "log" if self.costs.supply.log else "linear"
            facts["Supply"] = f"Bertrand, {kind} costs, {self.costs.regression.moments} moments"
        if self.surveys:
            facts["Survey moments"] = sum(len(own.survey.observed) for own in self.surveys)
        return facts


def _check_surveys(study: DemandGMM) -> None:
    if not study.data.surveys:
        return
    if study.pool.size > 1:
        raise InputError("Surveys describe one set of markets, so fit_each cannot take them.")
    if study.data.choices is not None:
        raise InputError("Surveys go with market shares and agents. Leave out choices=.")
    if study.estimator.initial_update is False:
        raise InputError("Surveys are weighted at the start. Leave out initial_update=False.")


def _joined(
    block: DemandBlock, index: int, costs: CostSide | None, surveys: Sequence[SurveySide]
) -> DemandBlock:
    """The `index`-th block of demand, with the equations and data of the costs and surveys."""
    equation, firms = (None, None) if costs is None else costs.parts[index]
    priced = () if costs is None else tuple(np.flatnonzero(costs.priced).tolist())
    inner: Any = block.model
    more = sum(1 + own.means for own in surveys) + (
        0 if costs is None else costs.regression.moments
    )
    return dataclasses.replace(
        block.with_data(extra=JointData(firms, [own.parts[index][1] for own in surveys])),
        model=JointEquations(inner, equation, [own.parts[index][0] for own in surveys], priced),
        statistics=block.statistics + more,
    )


def _logit_start(study: DemandGMM, costs: CostSide) -> dict[str, np.ndarray]:
    """By group, the plain logit's estimates of the coefficients on prices, as their starts."""
    logs = []
    for market in (block.markets for block in study.blocks):
        shares = market.sample.sum(1) if market.shares is None else market.shares
        logs.append(np.log(np.where(market.available, shares / shares[:, :1], 1)))
    regression = study.regression
    index = (flat(study.blocks, logs) - regression.offset)[:, None]
    totals = [
        study.pool.hosts.sum((regression.basis * index)[own].sum(0)) for own in regression.members
    ]
    beta = np.einsum("bkm,bm->kb", study.projection, np.array(totals))
    names = study.specification.mean.names
    return {f"beta:{names[k]}": beta[k] for k in np.flatnonzero(costs.priced)}

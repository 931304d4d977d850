"""The bootstrap of demand with ξ. Every replicate keeps all the markets and all the products.

Each sampled unit gets a positive weight w with mean 1 and variance 1. The units are those of the
analytic errors, and to first order the two agree.

- Under GMM they are the products, or their clusters, which may cross markets. A replicate's moments
  are Σ w z ξ(θ, β) less the fit's own Σ z ξ, so that they hold at the estimate even if there are
  more moments than parameters (Hall and Horowitz 1996). The cost's moments take the same weights.
  A survey's values are drawn from a normal law with its covariance. Every replicate keeps the fit's
  last weighting matrix.
- With individual choices they are the people or their clusters, and also the products.
- In the likelihood of market shares they are the markets or their clusters. With se="model", new
  normal ξ are drawn instead, and give new shares.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn

import jax
import numpy as np
import scipy

from eqsolve.core.jacobians import Bordered, Vector
from eqsolve.core.problem import Problem
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.estimators.joint.criterion import WithSurveys
from eqsolve.demand.estimators.linear import orthonormal, scaled_pinv
from eqsolve.demand.estimators.regression import Regression, flat, unflattened
from eqsolve.estimation.engine.criteria import Criterion, MeanLoss, ProfiledNormal, WeightedMoments
from eqsolve.estimation.engine.derivatives import Curvature, Slopes
from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import MarketModel, Outputs, Theta
from eqsolve.estimation.engine.placement import fetched
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.resampling import copies_of, positive_weights
from eqsolve.estimation.inference.scores import Units
from eqsolve.estimation.inference.tests import root_of
from eqsolve.estimation.study import Replicate, Study


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _Replicates(Study):
    """Many replicates of a fit, which need estimates and nothing else."""

    family: ClassVar[str] = "demand"
    fitted: Any
    objective: Criterion
    estimates: Callable[[Evaluation], np.ndarray]

    @property
    def criterion(self) -> Criterion:
        return self.objective

    @property
    def observations(self) -> np.ndarray:
        return self.fitted.observations.repeat(self.pool.size)

    @property
    def reported(self) -> list[str]:
        return self.fitted.reported

    def params(self, point: Evaluation) -> np.ndarray:
        return self.estimates(point)

    @property
    def slopes(self) -> type[Slopes]:
        return self.fitted.slopes

    @property
    def curvature(self) -> type[Curvature]:
        return self.fitted.curvature

    @property
    def trial_steps(self) -> int:
        return self.fitted.trial_steps

    @property
    def has_kinks(self) -> bool:
        return self.fitted.has_kinks

    def _unused(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError

    covariance = resampled = explain = facts = cautions = statistics = _unused


def replicates_of(fitted: Any, rng: np.random.Generator, replicates: int) -> Study:
    """A study with a group for each replicate of a `DemandStudy`."""
    draws = _Draws(fitted, rng, replicates)
    if fitted.estimator.name == "GMM":
        return draws.of_moments()
    if fitted.samples_people:
        return draws.of_choices()
    return draws.of_new_xi() if fitted.estimator.se == "model" else draws.of_markets()


class _Draws:
    """Arrays by product are replicates × the regression's flat rows."""

    def __init__(self, fitted: Any, rng: np.random.Generator, replicates: int) -> None:
        self.fitted, self.rng, self.count = fitted, rng, replicates
        self.hosts, self.pool = fitted.pool.hosts, fitted.pool.repeated(replicates)
        self.point: Evaluation = fitted.original.optimum.point
        markets = len(fitted.pool.names)
        self.blocks = [copies_of(block, replicates, markets)[0] for block in fitted.blocks]

    def _row_weights(self) -> np.ndarray:
        rows, clusters = self.fitted.regression.rows, self.fitted.clusters
        named = (np.arange(len(rows)), self.hosts.own_names(len(rows)))
        units = Units.named(
            named if clusters is None else (clusters[0][rows], clusters[1]), self.hosts
        )
        sizes = self.hosts.sum(np.bincount(units.codes, minlength=units.count))
        weights = positive_weights(units, self.count, self.rng).averaging_one(sizes)
        return weights.values[:, units.codes]

    def _laid_out(self, values: np.ndarray) -> list[np.ndarray]:
        by_block = unflattened(self.fitted.blocks, np.moveaxis(values, 0, 1))
        return [np.concatenate(np.moveaxis(own, 2, 0)) for own in by_block]

    def _instruments(self, regression: Regression, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """WZ, with the absorbed effects taken out of Z by a weighted regression; and ZᵀWX."""
        (part,) = regression.parts
        basis = np.stack(
            [w[:, None] * part.effects.weighted(w).removed(part.basis) for w in weights]
        )
        return basis, self.hosts.sum(basis.mT @ part.x)

    def _study(
        self, blocks: Any, objective: Criterion, estimates: Any, weights: np.ndarray
    ) -> Study:
        fitted = self.fitted
        return _Replicates(
            estimator=fitted.estimator,
            pool=self.pool,
            parameters=fitted.parameters,
            blocks=blocks,
            bounds=fitted.bounds,
            domain=fitted.domain,
            original=fitted.original,
            fitted=fitted,
            objective=objective,
            estimates=estimates,
            replicates_at=functools.partial(_replicates_at, fitted, estimates, weights),
        )

    def of_moments(self) -> Study:
        fitted, weights, point = self.fitted, self._row_weights(), self.point
        basis, loadings = self._instruments(fitted.regression, weights)
        blocks = [b.with_data(basis=own) for b, own in zip(self.blocks, self._laid_out(basis))]
        if (costs := getattr(fitted, "costs", None)) is not None:
            basis, of_costs = self._instruments(costs.regression, weights)
            pairs = zip(loadings[..., ~costs.priced], of_costs)
            loadings = np.stack([scipy.linalg.block_diag(*pair) for pair in pairs])
            blocks = [
                block.with_data(extra=extra._replace(firms=extra.firms._replace(basis=own)))
                for block, own in zip(blocks, self._laid_out(basis))
                for extra in [block.markets.extra]
            ]
        root, linear = fitted.root[0], loadings.shape[1]
        loadings = np.pad(loadings, ((0, 0), (0, len(root) - linear), (0, 0)))
        projection = scaled_pinv(root @ loadings) @ root
        own = fitted.weighted_moments()
        fields = root - root @ loadings @ projection, own.rows, own.in_row_units
        inner = WeightedMoments(fields[0], *(part.repeat(self.count) for part in fields[1:]))
        centre, shift = self._centre(), np.zeros(point.totals.shape[1])
        shift[2 : 2 + linear] = centre[:linear]
        parts: list[Criterion] = [inner]
        if isinstance(fitted.criterion, WithSurveys):
            gaps = fitted.criterion.gaps
            noise = root_of(scipy.linalg.block_diag(*fitted.survey_covariances(point)))
            drawn = self.rng.normal(size=(self.count, noise.shape[1])) @ noise.T
            parts = [
                WithSurveys(
                    jax.tree.map(lambda leaf, k=k: leaf[k : k + 1], inner),
                    dataclasses.replace(gaps, observed=values),
                )
                for k, values in enumerate(np.asarray(gaps.observed) + centre[linear:] + drawn)
            ]
        objective = _Recentred(parts, shift)

        def estimates(at: Evaluation) -> np.ndarray:
            params = np.empty((self.count, len(fitted.reported)))
            params[:, fitted.positions] = at.theta
            params[:, _concentrated(fitted)] = np.vecdot(projection, objective.moments(at)[:, None])
            return params

        return self._study(blocks, objective, estimates, weights)

    def _centre(self) -> np.ndarray:
        """The fit's moments, less any part that presses a parameter against its bound."""
        fitted, point = self.fitted, self.point
        optimum, at_bound = fitted.original
        values = _Recentred([fitted.criterion], np.zeros(1)).moments(point)[0]
        moments = values - fitted.loadings[0] @ fitted.params(point)[0, _concentrated(fitted)]
        if not at_bound.any():
            return moments
        engine = fitted.engine(Plan(curvature=fitted.curvature, slopes=fitted.slopes))
        slopes = fitted.moment_jacobian(engine, optimum._replace(held=optimum.held & ~at_bound))
        jacobian, root = np.hstack([fitted.loadings[0], slopes[0]]), fitted.root[0]
        return moments - jacobian @ scaled_pinv(root @ jacobian) @ root @ moments

    def of_choices(self) -> Study:
        fitted, blocks = self.fitted, []
        people = positive_weights(fitted.units, self.count, self.rng)
        for block in self.blocks:
            occasions = np.tile(block.layout.occasions, (self.count, 1))
            drawn = people.at(self.pool.groups[block.ids], occasions)
            blocks.append(block.with_data(sample=block.markets.sample * drawn[..., None]))
        weights = 1 + self._part_of_xi(blocks) * (self._row_weights() - 1)
        basis, loadings = self._instruments(fitted.regression, weights)
        blocks = [b.with_data(basis=own) for b, own in zip(blocks, self._laid_out(basis))]
        centre = self.hosts.sum(fitted.moments_by_row(self.point).sum(0))
        projection = scaled_pinv(loadings)

        def estimates(at: Evaluation) -> np.ndarray:
            return np.hstack(
                [np.vecdot(projection, (at.totals[:, 2:] - centre)[:, None]), at.theta]
            )

        objective = MeanLoss(fitted.observations.repeat(self.count))
        return self._study(blocks, objective, estimates, weights)

    def _part_of_xi(self, blocks: Sequence[Any]) -> float:
        """The root of the share of the residuals' variance that is ξ's own.

        The rest comes from sampling the people, and their weights already repeat it.
        """
        fitted, point = self.fitted, self.point
        warm = [np.tile(own, (self.count, 1)) for own in point.p]
        moved = Engine(blocks, self.pool).solve(point.theta.repeat(self.count, 0), warm)
        changes = [
            np.moveaxis(new.reshape(self.count, *old.shape) - old, 0, -1)[..., moved.solved]
            for new, old in zip(fitted.indices(moved.outputs), fitted.indices(point.outputs))
        ]
        (part,), basis = fitted.regression.parts, fitted.regression.basis
        noise, on_beta = flat(fitted.blocks, changes), basis @ fitted.projection[0].T
        noise = part.effects.removed(noise) - part.x @ self.hosts.sum(on_beta.T @ noise)
        squares = np.stack([(noise**2).sum(1) / max(noise.shape[1], 1), fitted.xi(point) ** 2])
        of_people, in_all = self.hosts.sum(squares @ on_beta**2)
        shares = np.divide(of_people, in_all, np.ones_like(in_all), where=in_all > 0)
        return float(np.sqrt(np.clip(1 - shares.mean(), 0, 1))) if shares.size else 1.0

    def of_markets(self) -> Study:
        fitted, (part,) = self.fitted, self.fitted.regression.parts
        units, own = fitted.units, fitted.criterion
        by_market = positive_weights(units, self.count, self.rng).values[:, units.codes]
        weights, bases, loadings = by_market[:, fitted.regression.markets], [], []
        for w, root in zip(weights, np.sqrt(weights)[..., None]):
            bases.append(orthonormal(root * part.basis, self.hosts)[0] / root)
            x = part.effects.weighted(w).removed(part.x)
            loadings.append(self.hosts.sum(bases[-1].T @ (w[:, None] * x)))
        blocks = [
            dataclasses.replace(
                block.with_data(basis=basis, extra=by_market[:, old.ids].ravel()),
                model=_Weighted(block.model),
            )
            for block, old, basis in zip(
                self.blocks, fitted.blocks, self._laid_out(np.stack(bases))
            )
        ]
        # A market whose level is not seen has one free share fewer than it has rows.
        lost = (self.hosts.sum(weights.shape[1]) - own.errors) / self.hosts.sum(by_market.shape[1])
        errors = self.hosts.sum(weights.sum(1) - lost * by_market.sum(1))
        return self._of_shares(blocks, errors, scaled_pinv(np.stack(loadings)), weights)

    def of_new_xi(self) -> Study:
        fitted, point = self.fitted, self.point
        xi, deviation = fitted.xi(point), fitted.params(point)[0, -1]
        drawn = self.hosts.own(self.rng).normal(0, deviation, (self.count, len(xi)))
        index = flat(fitted.blocks, fitted.indices(point.outputs)) - xi + drawn
        blocks = []
        for runner, p, own in zip(
            Engine(self.blocks, self.pool).runners, point.p, self._laid_out(index)
        ):
            at = point.theta.repeat(len(own), 0), np.tile(p, (self.count, 1)), own
            blocks.append(runner.block.with_data(shares=runner(_Shares(), *at)))
        errors = fitted.observations.repeat(self.count)
        return self._of_shares(blocks, errors, fitted.projection, self._row_weights())

    def _of_shares(
        self, blocks: Any, errors: np.ndarray, projection: np.ndarray, weights: np.ndarray
    ) -> Study:
        objective = ProfiledNormal(errors, errors)

        def estimates(at: Evaluation) -> np.ndarray:
            beta = np.vecdot(projection, at.totals[:, None, 2:])
            return np.column_stack([beta, at.theta, np.sqrt(objective.squares(at.totals) / errors)])

        return self._study(blocks, objective, estimates, weights)


def _concentrated(fitted: Any) -> np.ndarray:
    """Where the coefficients of `loadings` are among the reported parameters."""
    others = np.setdiff1d(np.arange(len(fitted.reported)), fitted.positions)
    return others[: fitted.projection.shape[1]]


def _replicates_at(
    fitted: Any, estimates: Any, weights: np.ndarray, batch: Evaluation
) -> Callable[[int], Replicate]:
    """Each replicate has the fitted products, whose ξ is recovered at its parameters.

    Its absorbed effects are those of its weighted regression. Where the shares are those of the
    sampled people, its mean utilities are estimates too, and come from its own people.
    """
    params, engine = estimates(batch), fitted.engine(Plan())
    is_sampled = fitted.samples_people and fitted.data.products.shares is None
    costs = getattr(fitted, "costs", None)

    def replicate(k: int) -> Replicate:
        if is_sampled:
            by_market = jax.tree.map(
                lambda own: np.split(own, len(params))[k], fetched(tuple(batch[:2]))
            )
            point = Evaluation._make([*by_market, *(own[k : k + 1] for own in batch[2:])])
        else:
            warm = [np.split(own, len(params))[k] for own in batch.p]
            point = engine.solve(batch.theta[k : k + 1], warm, thorough=True)
        # A study reads its coefficients off the moments, so these are moved until they give them.
        gap = (params[k] - fitted.params(point)[0])[_concentrated(fitted)]
        linear = fitted.regression.moments + (0 if costs is None else costs.regression.moments)
        loadings = getattr(fitted, "loadings", fitted.regression.loadings)[0, :linear]
        totals = point.totals.copy()
        totals[0, 2 : 2 + linear] += loadings @ gap
        changes: Any = {"regression": _with_weighted_effects(fitted.regression, weights[k])}
        if costs is not None:
            regression = _with_weighted_effects(costs.regression, weights[k])
            changes["costs"] = dataclasses.replace(costs, regression=regression)
        return Replicate(dataclasses.replace(fitted, **changes), point._replace(totals=totals))

    return replicate


def _with_weighted_effects(regression: Regression, weights: np.ndarray) -> Regression:
    part = copy.copy(regression.parts[0])
    part.effects = part.effects.weighted(weights)
    part.x = part.effects.removed(part.x)
    return dataclasses.replace(regression, parts=[part])


@dataclasses.dataclass(frozen=True)
class _Recentred(Criterion):
    """A GMM objective of the totals less `shift`. The `parts` share the groups equally."""

    parts: Sequence[Criterion]
    shift: np.ndarray
    is_least_squares = True

    def _each(self, method: str, totals: np.ndarray, *more: np.ndarray) -> np.ndarray:
        arrays = (np.split(own, len(self.parts)) for own in (totals - self.shift, *more))
        return np.concatenate(
            [getattr(part, method)(*own) for part, *own in zip(self.parts, *arrays)]
        )

    def moments(self, point: Evaluation) -> np.ndarray:
        """By group, the moments with every concentrated coefficient at zero."""
        totals = np.split(point.totals - self.shift, len(self.parts))
        found = [
            part.expanded(own)[0] if isinstance(part, WithSurveys) else own
            for part, own in zip(self.parts, totals)
        ]
        return np.concatenate(found)[:, 2:]

    def value(self, totals: Any) -> Any:
        return self._each("value", totals)

    def slope(self, totals: np.ndarray) -> np.ndarray:
        return self._each("slope", totals)

    def bend(self, totals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        return self._each("bend", totals, jacobian)

    def unit(self, totals: np.ndarray) -> np.ndarray:
        return self._each("unit", totals)

    def row_weight(self, totals: np.ndarray) -> np.ndarray:
        return self._each("row_weight", totals)


class _Weighted(MarketModel):
    """A market whose statistics are multiplied by its weight, which is in `market.extra`."""

    inner: MarketModel

    def problem(self, theta: Theta, market: Observed) -> Problem:
        return self.inner.problem(theta, market)

    def utilities(self, theta: Theta, p: Vector, market: Observed) -> Any:
        return self.inner.utilities(theta, p, market)

    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        return self.with_equations(theta, p, market)[0]

    def with_equations(self, theta: Theta, p: Vector, market: Observed) -> tuple[Outputs, Bordered]:
        outputs, equations = self.inner.with_equations(theta, p, market)
        return outputs._replace(statistics=market.extra * outputs.statistics), equations


class _Shares(Kernel):
    """The shares at another index."""

    runs_once: ClassVar[bool] = True

    def __call__(self, model: DemandEquations, market: Observed, theta: Theta, *at: Any) -> Any:
        p, index = at
        delta = model.delta(theta, index + market.offset, market, p)
        return model.demand(theta, market).market_shares(delta, market.available)

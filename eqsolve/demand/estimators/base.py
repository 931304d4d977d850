"""What the estimators of demand share.

At each θ, a `DemandStudy` inverts every market's shares for the mean utilities δ. A product's
*index* is its δ, or the value that the model's `link` takes to δ, less any offset. The index is Xβ
+ ξ plus any fixed effects. β is concentrated out by a linear regression, so the optimiser searches
over θ alone.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from eqsolve.core.problem import Problem
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.accuracy import Rules
from eqsolve.demand.estimators.blocks import DemandBlock, blocks_of
from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.estimators.cautions import doubts_of_exogeneity, negative_rho, unused_columns
from eqsolve.demand.estimators.derivatives.logit import Loadings, LogitSlopes, with_loadings
from eqsolve.demand.estimators.derivatives.refinement import RefinedCurvature, RefinedSlopes
from eqsolve.demand.estimators.equations import DemandEquations, EffectiveNodes, LowestRho
from eqsolve.demand.estimators.linear import scaled_pinv
from eqsolve.demand.estimators.regression import (
    Regression,
    endogenous_columns,
    excluded_instruments,
    flat,
)
from eqsolve.demand.estimators.samples.parts import in_markets
from eqsolve.demand.estimators.samples.replicates import replicates_of
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.integration import Integration
from eqsolve.demand.invert import explain
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.faults import FEWEST_NODES, too_few_nodes
from eqsolve.demand.maps.logit import NestedLogit
from eqsolve.demand.maps.slopes import gives_slopes, has_rough_slopes
from eqsolve.estimation.engine.derivatives import Curvature, Slopes
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Outputs, Pool
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.covariance import clustered, refuse_one_cluster
from eqsolve.estimation.inference.scores import Scores, Units
from eqsolve.estimation.inference.tests import Test
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import IntegrationError, Optimum, Study
from eqsolve.runtime.errors import InputError, Unsaid, check_choice, listing, raise_problems, warn
from eqsolve.runtime.hosts import pooling
from eqsolve.tables.markets import by_market
from eqsolve.tables.table import Labels, Table


def free_slopes(engine: Engine, optimum: Optimum) -> list[Any]:
    """By block, the Jacobians of the outputs in θ.

    The columns of parameters that are held or not identified are zero.
    """
    point, free = optimum.point, ~optimum.held & ~optimum.unknown
    size = free.shape[1]
    if not size:
        return [
            Outputs._make(np.zeros((*part.shape, 0)) for part in outputs)
            for outputs in point.outputs
        ]
    return [
        Outputs(*(part[..., :size] * free[groups, None] for part in outputs))
        for (outputs, _), groups in zip(engine.slopes(point), engine.groups)
    ]


def without_idle(specification: Specification) -> Specification:
    """The same model, without the occasions of choice on which no good is open."""
    return dataclasses.replace(specification, data=specification.data.without_idle())


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SpecifiedStudy(Study):
    """Any estimator of demand, with or without the unobserved quality ξ."""

    family: ClassVar[str] = "demand"
    # Whether the people in any table of choices are what was sampled, and not the products.
    samples_people: ClassVar[bool] = False
    finds_lowest_rho: ClassVar[type[Kernel]] = LowestRho
    specification: Specification
    blocks: Sequence[Any]  # each has the `keys` that the model reads, and its `demand`
    note_on_rho: str | None = None  # known once the fit has ended

    @classmethod
    @abc.abstractmethod
    def of(cls, specification: Specification, estimator: Estimator, pool: Pool) -> Self: ...

    @property
    def data(self) -> Purchases:
        return self.specification.data

    @functools.cached_property
    def units(self) -> Units:
        """The sampled unit of each occasion of choice, or else of each of the data's markets.

        It is a cluster with se="cluster", and otherwise the person or the market itself.
        """
        products, hosts = self.data.products, self.pool.hosts
        choices = self.data.choices if self.samples_people else None
        if self.estimator.se != "cluster":
            codes = np.arange(len(products.markets.names)) if choices is None else choices.person
            return Units.local(codes, hosts)
        if choices is not None:
            return Units.named(choices.clusters(), hosts)
        return Units.named(by_market(products.table, products.markets, "clustering_ids"), hosts)

    @property
    def has_own_functions(self) -> bool:
        return is_custom(self.specification) or self.specification.definition.normalization.is_own

    @property
    def has_kinks(self) -> bool:
        """Whether the likelihood of people who make mistakes has kinks, on which it can peak.

        The slopes of two goods' probabilities jump where a third good between them drops out.
        """
        inner = optional.without_mistakes(demand := self.blocks[0].demand)
        if not (self.samples_people and inner is not demand and optional.has_cutoffs(inner)):
            return False
        return max(self.pool.hosts.each(max(block.goods for block in self.blocks))) > 2

    @property
    def rules(self) -> Rules:
        """The model's rules of integration, as its widest block uses them."""
        widest = max(self.blocks, key=lambda block: block.goods)
        return Rules(self.specification, widest.keys, widest.demand, widest.goods)

    @property
    def markets(self) -> Pool:
        """The pool of markets that this study was made from."""
        return self.pool

    def _integrated_by(self, integration: Integration) -> Self:
        return self._remade(self.specification.integrated_by(integration))

    def _remade(self, specification: Specification) -> Self:
        """The same estimator on the same markets, for another specification."""
        with pooling(self.pool.hosts):
            return self.of(specification, self.estimator, self.markets)

    def part(self, is_kept: np.ndarray) -> tuple[Self, Purchases]:
        own = in_markets(self.specification, is_kept)
        return self.of(own, self.estimator, Pool.of(own.data.products.markets.names)), own.data

    def finer(self) -> Self | None:
        integration = self.rules.finer()
        return None if integration is None else self._integrated_by(integration)

    def refined(self, error: IntegrationError) -> Self | None:
        integration = self.rules.refined(error, self.observations) if self.has_likelihood else None
        is_agreed = all(self.pool.hosts.each(integration is not None))
        return self._integrated_by(integration) if integration and is_agreed else None

    @property
    def settings(self) -> dict[str, Any]:
        found = {"rules": self.specification.integration.saved(self.rules.by_dimension)}
        return found | ({"separates_outside": True} if self._misread_columns else {})

    @property
    def _misread_columns(self) -> list[str]:
        own = self.specification
        return [] if own.misreads_outside else own.misread_columns(self.blocks[0].keys)

    def as_saved(self, settings: Mapping[str, Any]) -> Self:
        """This study under a saved fit's rules of integration, and its reading of the choices."""
        if self._misread_columns and not settings.get("separates_outside"):
            warn(
                "The saved fit gave the outside good an inside good's value of "
                f"{listing(map(repr, self._misread_columns))}, so its estimates may be wrong. "
                "Fit again."
            )
            misread = dataclasses.replace(self.specification, misreads_outside=True)
            return SpecifiedStudy.as_saved(self._remade(misread), settings)
        saved = self.specification.integration.as_saved(settings.get("rules"))
        if all(saved.rule(count) == rule for count, rule in self.rules.by_dimension.items()):
            return self
        return self._integrated_by(saved)

    @property
    def _places_of_rho(self) -> dict[str, int]:
        """By label, the places in θ of a formula's nesting parameters, which alone have domains."""
        return {label: self.labels.index(label) for label in self.specification.tastes.domain}

    def examined(self, engine: Engine, point: Evaluation) -> Self:
        """This study with its `note_on_rho`, if a nesting parameter is negative at the estimate."""
        if not isinstance(optional.without_mistakes(self.blocks[0].demand), NestedLogit):
            return self
        lowest = point.theta[:, list(self._places_of_rho.values())].min(1, initial=0)
        if not self._places_of_rho:  # the user's `build` makes rho, which then has no label
            for groups, own in zip(engine.groups, engine.each(self.finds_lowest_rho(), point)):
                np.fmin.at(lowest, groups, own)
            lowest = np.min(self.pool.hosts.each(lowest), 0)
        note = negative_rho(np.where(point.solved, lowest, 0))
        return dataclasses.replace(self, note_on_rho=note)

    @property
    def model_facts(self) -> dict[str, object]:
        """The summary's lines about the demand map."""
        note = {"Nesting": self.note_on_rho} if self.note_on_rho else {}
        return {"Model": self.blocks[0].demand.name, **note}

    def doubts(self, point: Evaluation) -> list[str]:
        found, tastes = [], self.specification.tastes
        # A formula's rho is negative only if the bounds ask for it, but a build's has no bounds.
        if self.note_on_rho and tastes.signature is None:
            found.append(f"In this nested logit, {self.note_on_rho} To prevent it, bound rho at 0.")
        for label, k in self._places_of_rho.items():
            if self.parameters.start[k] < 0 and np.any(point.theta[:, k] == 0):
                found.append(
                    f"{label} was given a negative start, but is held at its bound of 0. To let it "
                    f"be negative, pass method=eq.Nested(bounds={{{label!r}: (None, 0.99)}})."
                )
        if isinstance(error := self.integration_error, IntegrationError):
            found += self.rules.doubts(error, self.observations, self.reported)
        return found

    def unexplained(
        self, groups: np.ndarray, rows: np.ndarray, table: Table, what: str
    ) -> dict[int, str]:
        """By group, a message about the observations to which the model gives no probability.

        `groups` and `rows` hold the group, and the row in `table`, of each such observation.
        """
        found = {}
        counts = self.pool.hosts.sum(np.bincount(groups, minlength=self.pool.size))
        for group in np.flatnonzero(counts).tolist():
            own = np.isin(np.arange(len(table)), rows[groups == group])
            where = f"{table.rows(own)} of {table.name}" if own.any() else "another process"
            found[group] = (
                f"the model gives no probability to {counts[group]:,.0f} of the observed {what}, "
                f"in {where}, so the likelihood is zero and its gradient leaves them out; start "
                "where they are possible, allow for mistakes in the model with eq.with_mistakes, "
                "or correct those rows"
            )
        return found

    def statistics(self, point: Evaluation, free: int) -> dict[str, Callable[[], Any]]:
        return {"j_test": lambda: self.specification_test(point, free)}

    def specification_test(self, point: Evaluation, free: int) -> Test:
        raise InputError("This fit has xi=False, so it has no xi and no moments.")

    def unused(self, keys: Sequence[Key], errors: bool) -> list[str]:
        """Cautions about columns that the fit does not use. `keys` are those that `build` reads."""
        specification = self.specification
        found = [*specification.tastes.cautions, *unused_columns(specification, keys)]
        sampled = (self.samples_people and self.data.choices) or self.data.products
        if errors and isinstance(self.estimator.se, Unsaid) and "clustering_ids" in sampled.table:
            found.append(
                "The data have clustering_ids, but the standard errors do not use them. Pass "
                f'estimator=eq.{type(self.estimator).__name__}(se="cluster"), or se="robust" to go '
                "without."
            )
        return found


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DemandStudy(SpecifiedStudy):
    """An estimator that inverts the shares, and regresses the index on the mean's terms."""

    equations: ClassVar[type[DemandEquations]] = DemandEquations
    is_instrumented: ClassVar[bool] = True
    kinds_of_se: ClassVar[tuple[str, ...]] = ("robust", "cluster", "model")

    blocks: Sequence[DemandBlock]
    regression: Regression
    # Whether adding a constant to a market's deltas leaves its shares unchanged, with no outside
    # good to fix the level. Each market then gets a fixed effect.
    is_levelless: bool

    @classmethod
    def of(cls, specification: Specification, estimator: Estimator, pool: Pool) -> Self:
        check_choice("se", estimator.se, cls.kinds_of_se)
        definition, tastes = specification.definition, specification.tastes
        specification.data.refuse_zero_shares()
        blocks = blocks_of(specification, pool.chosen, cls.equations)
        is_levelless = not specification.data.products.outside and blocks[0].demand.invariant
        is_levelless &= definition.link is None
        if is_levelless:
            specification = specification.without_intercept()
        absorbed = list(dict.fromkeys(definition.absorb + ["market_ids"] * is_levelless))
        regression = Regression.of(specification, (blocks, pool), absorbed, cls.is_instrumented)
        faults = {group: own.problems for group, own in enumerate(regression.parts) if own.problems}
        if pool.size == 1:
            raise_problems(faults.get(0, []))
        study = cls(
            estimator=estimator,
            pool=pool,
            parameters=tastes.parameters,
            bounds=tastes.bounds,
            domain=tastes.domain,
            unusable={group: " ".join(problems) for group, problems in faults.items()},
            specification=specification,
            blocks=[with_loadings(own, tastes) for own in regression.attached(blocks)],
            regression=regression,
            is_levelless=is_levelless,
        )
        study.check()
        return study

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | ({"counts_idle": True} if self.data.has_idle else {})

    def as_saved(self, settings: Mapping[str, Any]) -> Self:
        """Fits in files of format version 1 left out the occasions on which no good is open."""
        study = super().as_saved(settings)
        if settings.get("counts_idle") or not self.data.has_idle:
            return study
        warn(
            "The saved fit left out the occasions on which no good is available, so its shares "
            "and mean utilities are those of the other people only. Fit again to count everyone."
        )
        return self._remade(without_idle(study.specification))

    @functools.cached_property
    def _gives_slopes(self) -> bool:
        """Whether every block's demand map computes its own Jacobian in δ."""
        return all(gives_slopes(block.demand, block.goods) for block in self.blocks)

    @property
    def slopes(self) -> type[Slopes]:
        if all(isinstance(block.markets.extra, Loadings) for block in self.blocks):
            return LogitSlopes
        is_rough = self._gives_slopes and has_rough_slopes(self.blocks[0].demand)
        return RefinedSlopes if is_rough else Slopes

    @property
    def curvature(self) -> type[Curvature]:
        return RefinedCurvature if self._gives_slopes else Curvature

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        # This is not in `check`, which an old saved fit that left out idle occasions must pass.
        if self.pool.size == 1 and self.data.has_idle:
            for market in np.unique(self.pool.chosen).tolist():
                self.data.refuse_too_many_buyers(market)
        return self

    def check(self) -> None:
        """Raise, before any step, if the data cannot give these estimates or their errors."""
        self.clusters  # noqa: B018

    @functools.cached_property
    def clusters(self) -> Labels | None:
        """The cluster of each product row, or None if the errors do not cluster the products."""
        if self.estimator.se != "cluster" or self.samples_people:
            return None
        clusters = self.data.products.table.labels("clustering_ids")
        self.data.products.table.finish()
        return clusters

    @property
    def reported(self) -> list[str]:
        return [f"beta:{name}" for name in self.specification.mean.names] + self.labels

    def count_by_group(self, groups: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """By group, the number of items or the sum of their `weights`, over all processes."""
        return self.pool.hosts.sum(np.bincount(groups, weights, self.pool.size).astype(float))

    @functools.cached_property
    def observations(self) -> np.ndarray:
        return self.count_by_group(self.regression.groups)

    @functools.cached_property
    def projection(self) -> np.ndarray:
        """By group, the matrix A = (ZᵀX)⁺ for which β = A Zᵀ index.

        Z is the regression's orthonormal basis, so with instruments this is two-stage least
        squares.
        """
        return scaled_pinv(self.regression.loadings)

    def beta(self, point: Evaluation) -> np.ndarray:
        return np.einsum("bkm,bm->bk", self.projection, point.totals[:, 2:])

    def params(self, point: Evaluation) -> np.ndarray:
        return np.hstack([self.beta(point), point.theta])

    def xi(self, point: Evaluation) -> np.ndarray:
        """The residual ξ of each product, in the flat order of `regression.py`."""
        index = flat(self.blocks, self.indices(point.outputs))
        return self.regression.residuals(index, self.beta(point))

    def indices(self, outputs: Sequence[Any]) -> list[np.ndarray]:
        """By block, each good's index, which comes first in the outputs' rows."""
        return [own.rows[:, : block.goods] for block, own in zip(self.blocks, outputs)]

    def moments_by_row(self, point: Evaluation) -> np.ndarray:
        """Each product's term in the moments, gᵢ = zᵢ ξᵢ, in the flat order."""
        return self.regression.basis * self.xi(point)[:, None]

    def moment_jacobian(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """By group, the Jacobian of the total moments in θ."""
        return engine.pooled([own.statistics for own in free_slopes(engine, optimum)])[:, 2:]

    def moment_covariance(self, point: Evaluation) -> np.ndarray:
        """By group, the covariance of the total moments, S = Σᵢ (gᵢ − ḡ)(gᵢ − ḡ)ᵀ.

        With se="cluster", the gᵢ − ḡ are first summed within each cluster. There is no small-sample
        factor. A group with only one cluster gets NaN.
        """
        rows, groups = self.regression.rows, self.regression.groups
        moments = Scores(self.moments_by_row(point), rows, groups, self.pool).demeaned()
        if self.clusters is None:
            return moments.squares()
        units = Units.named(self.clusters, self.pool.hosts)
        if self.pool.size == 1:
            refuse_one_cluster(moments.by_unit(units).number())
        return clustered(moments, units)

    @property
    def has_exact_information(self) -> bool:
        return self.estimator.se != "cluster"

    def specification_test(self, point: Evaluation, free: int) -> Test:
        raise InputError("The J test needs efficient weights. Fit with eq.GMM(steps=2).")

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Study:
        return replicates_of(self, rng, replicates)

    def explain(self, problem: Problem, market: int) -> None:
        with self.data.naming_goods(self.pool.chosen[market]):
            explain(problem)

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The estimator, in words."""

    @property
    def _endogenous_terms(self) -> list[str]:
        """The mean's endogenous terms, and any endogenous column that is read only outside it."""
        specification, columns = self.specification, endogenous_columns(self.specification)
        mean, offset = specification.mean, specification.definition.offset
        terms = [name for name, used in zip(mean.names, mean.variables) if used & columns]
        read = {name for _, name in self.blocks[0].keys}
        read |= {self.data.products.table.resolved(offset)}
        read = read.union(*(design.columns for design in specification.designs.values()))
        terms += sorted(map(str, columns & read - mean.columns))
        return terms if self.is_instrumented else []

    def facts(self) -> dict[str, object]:
        absorbed, excluded = self.regression.absorbed, excluded_instruments(self.specification)
        excluded.sort(key=lambda name: (len(name), name))
        instruments = f"{listing(excluded, 3)}, and " * bool(excluded) + "the exogenous terms"
        return {
            **self.model_facts,
            "Estimator": self.description,
            "Normalization": self.specification.definition.normalization,
            **({"Absorbed": ", ".join(map(str, absorbed))} if absorbed else {}),
            "Endogenous": listing(self._endogenous_terms) or "none",
            "Instruments": instruments if self.is_instrumented else "none",
            **self.rules.facts(self.integration_error, self.reported),
            "Markets": f"{len(self.pool.names)}" + " (in this process)" * self.pool.hosts.several,
            "Observations": f"{self.observations[0]:,.0f}",
        }

    def cautions(self, errors: bool = True) -> list[str]:
        found = self.unused(self.blocks[0].keys, errors)
        if self.is_instrumented:
            is_ols = not (self._endogenous_terms or self.labels)
            found += doubts_of_exogeneity(self.specification, is_ols)
        return found

    @property
    def trial_steps(self) -> int:
        block = self.blocks[0]
        is_slow = block.work > 50_000 and not block.demand.is_smooth
        return 20 if is_slow else super().trial_steps

    @property
    def has_kinks(self) -> bool:
        return self.blocks[0].demand.has_kinks or super().has_kinks

    def doubts(self, point: Evaluation) -> list[str]:
        if self.data.choices is not None or not optional.may_lack_nodes(self.blocks[0].demand):
            return super().doubts(point)
        thin = np.zeros(len(self.data.products.table), bool)
        by_block = Engine(self.blocks, self.pool).each(EffectiveNodes(), point)
        for block, nodes in zip(self.blocks, by_block):
            rows = block.layout.rows
            thin[rows[(rows >= 0) & (nodes < FEWEST_NODES)]] = True
        found = [too_few_nodes(self.data.products.table.rows(thin))] if thin.any() else []
        return found + super().doubts(point)

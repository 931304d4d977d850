"""What the estimators of matching models share."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from eqsolve.core.normalizations import Balanced
from eqsolve.core.problem import Problem
from eqsolve.estimation.engine.criteria import Criterion, MeanLoss
from eqsolve.estimation.engine.derivatives import Curvature
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Spread
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.inference.covariance import centred, sandwich
from eqsolve.estimation.inference.tests import Test
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.parameters import Bounds
from eqsolve.estimation.study import Optimum, Study
from eqsolve.matching.design import LinearSpecification, Specification
from eqsolve.matching.equilibrium.faults import explain
from eqsolve.matching.estimators.bootstrap import bootstrap_study
from eqsolve.matching.estimators.covariance import Influence, InfluenceSums, Sampling
from eqsolve.matching.estimators.equations import (
    Expected,
    MatchingBlock,
    MatchingEquations,
    Sample,
    blocks_of,
)
from eqsolve.matching.estimators.parts import in_markets
from eqsolve.matching.estimators.poisson import PoissonCurvature, PoissonInfluence
from eqsolve.matching.existence.screening import Screening, without_crowded_cells
from eqsolve.matching.functions.base import AbstractMatchingFunction
from eqsolve.matching.functions.custom import MatchingFunction
from eqsolve.matching.inputs.layout import GridLayout
from eqsolve.matching.inputs.matches import Matches
from eqsolve.runtime.errors import InputError, Unsaid, warn


def _scale_bounds(specification: Specification) -> Bounds:
    """Lower bounds for the scales of the shocks, at a thousandth of their starts.

    Nearer zero, a side's effects hardly move the masses, and markets get hard to solve.
    """
    starts = dict(zip(specification.parameters.labels, specification.parameters.start))
    scales = ("scale:x", "scale:y") if specification.has_scales else ()
    return {label: (1e-3 * starts[label], None) for label in scales}


def _in_sample_units(blocks: list[MatchingBlock]) -> list[MatchingBlock]:
    """Blocks whose equilibria are those of the population, divided by its inflation c.

    Dividing all masses by c lowers a and b by log c. A frontier has constant returns, so its
    equations then hold as they are. NTU's exp(phi + a + b) needs log c added to `phi`.
    """
    data, function = blocks[0].layout.data, blocks[0].function
    if data.inflation is None:
        return blocks
    if isinstance(function, MatchingFunction):
        raise InputError(
            "sample_size= needs to know how the matches scale with the population, which a "
            "MatchingFunction does not say. Use TU, NTU or a frontier, or give the sample's counts."
        )
    rule = blocks[0].model.normalization
    if not isinstance(rule, Balanced | None) and not (
        function.invariant and data.transfers is None
    ):
        raise InputError(
            f"Under {rule} this model depends on the unit of mass, which sample_size= changes. Use "
            "the normalization eq.Balanced, or give the sample's counts."
        )
    if not (function.exponent == 1 and data.singles):
        return blocks
    shifted = []
    for block in blocks:
        log_c = np.log(data.inflation_of(block.layout.markets))[:, None, None]
        given = (
            np.zeros(block.couples.shape) if block.markets.offset is None else block.markets.offset
        )
        shifted.append(block.with_data(offset=given + log_c))
    return shifted


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class MatchingStudy(Study):
    """An estimator of a matching model, which minimises (Σ over markets of a loss) / N.

    N is the number of households. A subclass names its `equations`, whose first statistic is a
    market's loss. It inherits the standard errors and the bootstrap of `covariance.py`.
    """

    family: ClassVar[str] = "matching"
    equations: ClassVar[type[MatchingEquations]]
    specification: Specification
    blocks: Sequence[MatchingBlock]
    is_resampled: bool = False

    @classmethod
    def of(cls, specification: Specification, estimator: Estimator, pool: Pool) -> Self:
        study = cls(
            estimator=estimator,
            pool=pool,
            parameters=specification.parameters,
            specification=specification,
            bounds=_scale_bounds(specification),
            blocks=_in_sample_units(blocks_of(specification, pool, cls.equations)),
        )
        study.check()
        return study

    def on(self, specification: Specification, pool: Pool) -> Self:
        """The same estimator on other markets, where it is not yet known which estimates exist."""
        blocks = _in_sample_units(blocks_of(specification, pool, self.equations))
        changes: Any = {"specification": specification, "pool": pool, "blocks": blocks}
        return dataclasses.replace(self, existence=None, **changes)

    def part(self, is_kept: np.ndarray) -> tuple[Self, Matches]:
        own = in_markets(self.specification, is_kept)
        return self.of(own, self.estimator, Pool.of(own.data.markets.names)), own.data

    @property
    def _depends_on_labels(self) -> bool:
        """Whether the model's fixed fields differ when read by position, and not by label."""
        own = self.specification
        return isinstance(own, LinearSpecification) and own.fixed.differs_by_position

    @property
    def settings(self) -> dict[str, Any]:
        return {"joins_labels": True} if self._depends_on_labels else {}

    def as_saved(self, settings: Mapping[str, Any]) -> Self:
        """Fits in files of format version 1 read every fixed field by position."""
        if settings.get("joins_labels") or not self._depends_on_labels:
            return self
        warn(
            "The saved fit did not join the model's fixed fields to the types by their labels. It "
            "is loaded with their values laid on the types by position, which puts some on the "
            "wrong types. Fit again to join them by label."
        )
        own = self.specification
        assert isinstance(own, LinearSpecification)
        return self.on(
            dataclasses.replace(own, fixed=own.fixed.without_labels(own.data)), self.pool
        )

    def check(self) -> None:
        """Raise, before any step, if the data cannot give these estimates or their errors."""
        self.sampling.check()

    @property
    def data(self) -> Matches:
        return self.specification.data

    @property
    def function(self) -> AbstractMatchingFunction:
        return self.blocks[0].function

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.estimator.se, self.data, self.blocks, self.pool)

    def by_group(self, values: Callable[[Any], np.ndarray]) -> np.ndarray:
        """The total in each group of a function of the blocks' samples."""
        return self.pool.total(self.blocks, [values(block.markets.sample) for block in self.blocks])

    @functools.cached_property
    def observations(self) -> np.ndarray:
        """By group, the number of households, or the total flow."""
        return self.by_group(lambda sample: sample.counts.sum(1))

    @functools.cached_property
    def criterion(self) -> Criterion:
        return MeanLoss(self.observations)

    @property
    def is_poisson(self) -> bool:
        """Whether the loss is that of a Poisson regression with an effect for each type."""
        return self.function.exponent is not None

    @property
    def is_convex(self) -> bool:
        return self.is_poisson and self.specification.is_linear and not self.data.singles

    @property
    def has_own_functions(self) -> bool:
        specification = self.specification
        if not isinstance(specification, LinearSpecification) or specification.normalization.is_own:
            return True
        is_ours = getattr(specification.function, "__module__", "").startswith("eqsolve.")
        return not is_ours or any(
            callable(value) or isinstance(value, AbstractMatchingFunction)
            for value in specification.constants.values()
        )

    @property
    def curvature(self) -> type[Curvature]:
        return PoissonCurvature if self.is_poisson and not self.data.singles else Curvature

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        """This study, with separated cells shut and the parameters that have no estimate marked.

        An empty cell is separated if the likelihood keeps rising as its mass goes to zero. This can
        be decided before the fit only for a Poisson regression. The masks say which entries of θ
        are free to move, and which have no bounds.
        """
        self.specification.refuse_free_units(movable)
        if not self.is_poisson:
            return self
        blocks = self.blocks if self.data.singles else without_crowded_cells(self.blocks)
        study = dataclasses.replace(self, blocks=blocks)
        possible = self.specification.is_linear and unbounded.any() and self.all_have_singles()
        if not possible or self.is_resampled or self.pool.hosts.several:
            return study
        if (found := Screening(self.specification, self.pool, unbounded).run(blocks)) is None:
            return study
        # A parameter with one bound could still run off the other way.
        decided = found[1].decided & np.array_equal(movable, unbounded)
        existence = found[1]._replace(decided=decided)
        return dataclasses.replace(self, blocks=found[0], existence=existence)

    def all_have_singles(self) -> bool:
        """Whether every type has some singles. It is true, too, under full assignment."""
        data, alone = self.data, ~self.data.couples
        types = len(data.x.row) + len(data.y.row)
        return not data.singles or np.count_nonzero(data.counts[alone]) == types

    @property
    def uses_influence(self) -> bool:
        is_general = self.curvature is Curvature and not self._sums_within_markets
        return self.estimator.se != "model" and is_general

    @property
    def _sums_within_markets(self) -> bool:
        """Whether the covariance needs only two sums from each market, and not every influence.

        That holds for the robust errors of a full grid of cells with no transfers.
        """
        is_grid = isinstance(self.blocks[0].layout, GridLayout) and self.data.transfers is None
        return is_grid and self.estimator.se == "robust"

    def _covariance_from_sums(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """The robust covariance, H⁻¹ (Σ nᵢ sᵢsᵢᵀ − (Σ nᵢsᵢ)(Σ nᵢsᵢ)ᵀ / N) H⁻¹.

        H is the objective's Hessian, and sᵢ is the derivative of its gradient in the count nᵢ.
        """
        point, bread = optimum.point, optimum.bread
        if self.curvature is Curvature:
            kernel: Any = Curvature(self.blocks[0].work, influence=True)
            given: Any = self.criterion.slope(point.totals)[engine.groups[0]]
        else:
            kernel, given = PoissonInfluence(), engine.second_order(point, self.criterion)[0].moves
            bread = bread / self.observations[:, None, None]
        (found,) = engine.each(InfluenceSums(kernel), point, [given])
        squares, total = (engine.pooled([own]) for own in found)
        return sandwich(bread, centred(squares, total, self.observations))

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """By group, the covariance for the estimator's `se`. `covariance.py` has the formulas."""
        if not self.reported:
            return np.zeros((self.pool.size, 0, 0))
        if self.estimator.se == "model":
            return self.covariance_at_fit(engine, optimum)
        if self._sums_within_markets:
            return self._covariance_from_sums(engine, optimum)
        return self.sampling.covariance(engine, optimum.point, self.influence(engine, optimum))

    def prepare_covariance(self, runner: Runner, theta: np.ndarray, p: np.ndarray) -> None:
        if self._sums_within_markets:
            return
        if self.estimator.se != "model" and self.curvature is PoissonCurvature and self.labels:
            runner.prepare(PoissonInfluence(), theta, p, np.zeros((*p.shape, theta.shape[1])))
        if self.is_of_flows:
            runner.prepare(Expected(), theta, p)

    def influence(self, engine: Engine, optimum: Optimum) -> list[Influence]:
        """By block, each count's influence ψᵢ = −H⁻¹ sᵢ on θ.

        H is the objective's Hessian. sᵢ is the derivative of its gradient in the count, which also
        moves the margins and hence the equilibrium.
        """
        point, bread = optimum.point, optimum.bread
        if self.curvature is Curvature:
            scores = [of_count for of_count, _ in engine.influence(point, self.criterion)]
        else:
            second = zip(self.blocks, engine.second_order(point, self.criterion))
            moves = [block.padded(np.asarray(own.moves)) for block, own in second]
            scores = [
                own[..., : len(self.labels)]
                for own in engine.each(PoissonInfluence(), point, moves)
            ]
            bread = bread / self.observations[:, None, None]
        return [Influence(own @ -bread[groups]) for own, groups in zip(scores, engine.groups)]

    @property
    def design_effect(self) -> np.ndarray:
        """By group, the factor by which unequal sampling weights raise the variance of a count.

        It is Σ w² / Σ w, which is the mean of the squared weights if their own mean is one.
        """
        data = self.data
        if not data.by_couple:
            return np.ones(self.pool.size)
        squares = np.bincount(data.markets.codes, data.counts**2)[self.pool.chosen]
        return self.pool.hosts.sum(np.bincount(self.pool.groups, squares)) / self.observations

    def variances(self, expected: Any, point: Evaluation, groups: np.ndarray) -> Sample:
        """The variance of each number in one block's sample, if the model is right."""
        return Sample(self.design_effect[groups, None] * expected.counts, None, None)

    def _inverse_information(self, optimum: Optimum) -> np.ndarray:
        weight = self.design_effect * self.equations.people_per_couple / self.observations
        return optimum.bread * weight[:, None, None]

    def covariance_at_fit(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """The covariance for se="model": the robust one, at the sample that the model expects.

        Both the Hessian and the scores are taken with the fitted masses in place of the counts.
        """
        if self.is_convex:  # the Hessian then does not depend on the counts
            return self._inverse_information(optimum)
        point, found = optimum.point, []
        slope = self.criterion.slope(point.totals)
        for runner, groups, p in zip(engine.runners, engine.groups, point.p):
            expected = runner(Expected(), point.theta[groups], p)
            drawn = expected, self.variances(expected, point, groups)
            spread = Spread(runner.block.work)
            found.append(runner(spread, point.theta[groups], p, slope[groups], *drawn))
        hessian, squares, total = (engine.pooled(part) for part in zip(*found))
        meat = centred(squares, total, self.design_effect * self.observations)
        return sandwich(optimum.inverse(hessian), meat)

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Self:
        """A study whose groups are bootstrap samples."""
        return bootstrap_study(self, theta, rng, replicates)

    @property
    def is_of_flows(self) -> bool:
        """Whether the errors take the table's cells for the observations, whatever their values.

        The values may then be in any unit. Otherwise each unit is one sampled household.
        """
        return self.sampling.is_of_cells

    @functools.cached_property
    def _cells(self) -> int:
        return int(self.pool.hosts.sum(len(self.data.table)))

    def statistics(self, point: Evaluation, free: int) -> dict[str, Callable[[], Any]]:
        # A fit of flows has this key, which tells `Fit` that its observations are the cells.
        cells: dict[str, Callable[[], Any]] = (
            {"cells": lambda: self._cells} if self.is_of_flows else {}
        )
        return cells | {
            "deviance": lambda: self._deviance(point),
            "r_squared": lambda: float(self.r_squared(point)[0]),
            "j_test": lambda: self.specification_test(point, free),
        }

    def _deviance(self, point: Evaluation) -> float:
        """Twice the gap in log-likelihood between the observed frequencies and the fit."""
        if not self.has_likelihood:
            raise InputError("This fit has no likelihood. Fit with estimator=eq.MLE().")

        def entropy(counts: np.ndarray) -> float:
            parts = np.array_split(counts, 1 + counts.size // 2**20)
            return sum(np.vdot(own, np.log(np.where(own > 0, own, 1))) for own in parts)

        samples, data = [block.markets.sample.counts for block in self.blocks], self.data
        saturated = sum(entropy(counts) - entropy(counts.sum(1)) for counts in samples)
        if data.roles.shocks == "person":  # the likelihood is then one of pairs of people
            saturated -= sum(entropy(np.bincount(s.of_row, data.counts)) for s in (data.x, data.y))
        return 2 * float(self.pool.hosts.sum(saturated) + point.totals[0, 0])

    def r_squared(self, point: Evaluation) -> np.ndarray:
        raise InputError("The fit has no transfers. Pass transfer= to the MatchingData.")

    def specification_test(self, point: Evaluation, free: int) -> Test:
        raise InputError("The J test needs estimator=eq.MinimumDistance().")

    def absorbed_effects(self, point: Evaluation) -> dict[Any, pd.Series]:
        """For each column in `absorb=`, what each of its levels adds to `phi`."""
        return {}

    def counterfactual(self, specification: Specification, point: Evaluation) -> Self:
        """The study of other markets, for predictions in the population's units."""
        data = specification.data
        if data.inflation is not None:
            data = dataclasses.replace(data, counts=data.population, inflation=None)
            specification = dataclasses.replace(specification, data=data)
        return self.on(specification, Pool.of(data.markets.names))

    @property
    def separated_count(self) -> int:
        """The number of empty cells that can be fitted only by a mass of zero."""
        return sum(int(b.separated.sum()) for b in self.blocks if b.separated is not None)

    def facts(self) -> dict[str, object]:
        data, rule = self.data, self.specification.normalization
        shape = f"{data.x.types.sizes.max()} × {data.y.types.sizes.max()}"
        here = " (in this process)" * self.pool.hosts.several
        facts: dict[str, object] = {
            "Model": self.function.name + " with singles" * data.singles,
            "Normalization": "none, with singles" if data.singles else rule,
            "Markets": f"{len(self.pool.names)}, of up to {shape} types{here}",
        }
        if self.is_of_flows:
            facts |= {"Cells": f"{self._cells:,}", "Total flow": f"{self.observations[0]:,.10g}"}
        else:
            facts["Households"] = f"{self.observations[0]:,.10g}"
        if data.inflation is not None:
            facts["Population"] = f"{data.population.sum():,.10g}{here}"
        if data.roles.shocks == "person":
            facts["Shocks"] = "attached to people"
        if self.separated_count:
            facts["Separated"] = f"{self.separated_count} empty cells, fitted as 0; see .separated"
        return facts

    def cautions(self, errors: bool = True) -> list[str]:
        data, found = self.data, []
        if self.separated_count and (self.existence is None or not self.existence.arbitrary.any()):
            found.append(
                f"{self.separated_count} empty cells are separated: only a mass of zero fits them, "
                "so they say nothing of the parameters. See .separated."
            )
        if data.by_couple and data.roles.count is None:
            traits = {*data.roles.x, *data.roles.y}
            found += [
                f"The couples have a column {name!r}, which is not used. If it holds sampling "
                f"weights, pass weight={name!r}; if not, drop it."
                for name in data.table.matching("^(sampl(e|ing)_?)?weights?$")
                if name not in traits
            ]
        if errors and self.estimator.se == "model" and data.by_couple and np.ptp(data.counts):
            found.append(
                'With se="model", the sampling weights are assumed to be unrelated to the markets, '
                "the types and the transfers. If they vary by stratum, the errors can be far too "
                'large or too small. Use se="robust", which does not assume that.'
            )
        if not (errors and isinstance(self.estimator.se, Unsaid)):
            return found
        if data.clusters:
            found.append(
                "The data have clusters, but the standard errors do not use them. Pass "
                'estimator=eq.MLE(se="cluster"), or se="robust" to go without.'
            )
        elif not data.by_couple and data.inflation is None and np.any(data.counts % 1):
            found.append(
                f"Column {data.roles.count!r} holds more than whole numbers, but the standard "
                "errors take each unit of it for one sampled couple, as do the number of "
                "observations, AIC and BIC. For counts that were scaled up to a population, give "
                "the data sample_size=. For flows such as trade, pass "
                'estimator=eq.MLE(se="cells"); or se="robust" to keep these.'
            )
        return found

    def explain(self, problem: Problem, market: int) -> None:
        shape = problem.system.shape  # type: ignore[attr-defined]
        x, y = (
            side.labels[side.types.slots(self.pool.chosen[market : market + 1], size)[0]]
            for side, size in zip((self.data.x, self.data.y), shape)
        )
        explain(problem, (x, y))

"""A matching model bound to its data: what the estimation engine optimises."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from eqsolve.core.normalizations import Normalization
from eqsolve.core.problem import Problem
from eqsolve.estimation.criteria import MeanLoss, ProfiledNormal
from eqsolve.estimation.engine import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.options import GMM, MLE
from eqsolve.estimation.study import (
    Block,
    Optimum,
    Point,
    Setting,
    Study,
    padded_safely,
)
from eqsolve.matching.data import MatchingData
from eqsolve.matching.equilibrium.faults import explain
from eqsolve.matching.estimators.covariance import bootstrap_sample, covariance
from eqsolve.matching.estimators.equations import Binding, block_of
from eqsolve.matching.functions.base import Frontier
from eqsolve.matching.inputs.layout import Grid
from eqsolve.matching.result import MatchingFit
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.layout import buckets

Bind = Callable[[MatchingData, Binding | None], Binding]


class MatchingStudy(Study):
    def __init__(self, bind: Bind, data: MatchingData, setting: Setting) -> None:
        super().__init__(data._markets.names, setting)
        self.bind, self.data, self.estimator = bind, data, setting.estimator or MLE()
        self.binding = bind(data, None)
        self.parameters = self.binding.parameters
        self.has_transfers = data._transfers is not None
        self.reported = self.labels + ["transfer:sd"] * self.has_transfers
        self.statistics = 1 + self.has_transfers
        self._grids: dict[int, Grid] = {}
        if self.binding.custom or isinstance(self.binding.normalization, Normalization):
            self.blocks = padded_safely(self._blocks, self.start)
        else:
            self.blocks = self._blocks(None, False)
        self.grids = [self._grids[id(block.ids)] for block in self.blocks]
        self._check()
        self.count_observations()

    def _blocks(self, ids: np.ndarray | None, exact: bool) -> list[Block]:
        data, blocks = self.data, []
        ids = np.arange(len(self.chosen)) if ids is None else ids
        sizes = np.column_stack([data._x.types.sizes, data._y.types.sizes])[self.chosen[ids]]
        # A user's psi is a function of all the effects, and so must never see padding.
        for bucket in buckets(
            sizes, exact or isinstance(self.binding.normalization, Normalization)
        ):
            grid = Grid(data, self.chosen[ids[bucket]])
            block, self.function = block_of(
                self.binding, grid, ids[bucket], isinstance(self.estimator, GMM)
            )
            self._grids[id(block.ids)] = grid
            blocks.append(block)
        return blocks

    def _check(self) -> None:
        kind, data = self.estimator.se, self.data
        if self.has_transfers and not (
            isinstance(self.function, Frontier) or self.function.exponent == 0.5
        ):
            raise InputError(
                f"The data have transfers, but {self.function.name} predicts none. Leave "
                "transfer= out, or use TU, ETU, LTU or ITU."
            )
        if isinstance(self.estimator, GMM) and (
            self.function.exponent != 0.5 or self.has_transfers
        ):
            raise InputError("Moment matching (eq.GMM) is for TU with no transfers. Use eq.MLE().")
        if kind == "cluster" and data._clusters is None:
            raise InputError('se="cluster" needs a cluster= column in the MatchingData.')
        if kind == "cells" and data._traits is not None:
            raise InputError('se="cells" is for a table of cells. For couples, use se="robust".')

    def by_group(self, values: Callable[[Any], np.ndarray]) -> np.ndarray:
        """The total in each group of a function of the blocks' samples."""
        sums = [
            sum_by(self.groups[block.ids], values(block.markets.sample), self.count)
            for block in self.blocks
        ]
        return self.hosts.sum(sum(sums))

    def count_observations(self) -> None:
        self.observations = self.by_group(lambda sample: sample.counts.sum(1))
        self.criterion = MeanLoss(self.observations)
        if self.has_transfers:
            errors = self.by_group(lambda sample: sample.transfer_weights.sum(1))
            if self.count == 1 and errors[0] <= 1:
                raise InputError(
                    "The data have hardly any observed transfers. Leave transfer= out."
                )
            self.criterion = ProfiledNormal(self.observations, errors)

    @property
    def has_exact_information(self) -> bool:
        sampled_couples = self.estimator.se in ("robust", "model") and not self.data._options.get(
            "weight"
        )
        log_linear = self.function.exponent is not None and not self.data._singles
        return sampled_couples and log_linear and not self.has_transfers

    def noise_variance(self, point: Point) -> np.ndarray:
        assert isinstance(self.criterion, ProfiledNormal)
        return point.totals[:, 1] / self.criterion.errors

    def params(self, point: Point) -> np.ndarray:
        if not self.has_transfers:
            return point.theta
        return np.column_stack([point.theta, np.sqrt(self.noise_variance(point))])

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        return covariance(self, engine, optimum)

    def saturated_log_likelihood(self) -> float:
        def by_market(sample: Any) -> np.ndarray:
            counts = sample.counts
            return special.xlogy(counts, counts / counts.sum(1, keepdims=True)).sum(1)

        return float(self.by_group(by_market)[0])

    def facts(self, point: Point) -> dict[str, object]:
        data = self.data
        return {
            "Model": self.function.name
            + " with singles" * data._singles
            + ", with transfers" * self.has_transfers,
            "Normalization": "none, with singles" if data._singles else self.binding.normalization,
            "Markets": f"{len(self.markets)}, of up to {data._x.types.sizes.max()} × "
            f"{data._y.types.sizes.max()} types" + " (in this process)" * self.hosts.several,
            "Households": f"{self.observations[0]:,.10g}",
        }

    def explain(self, problem: Problem, market: int) -> None:
        shape = problem.system.shape  # type: ignore[attr-defined]
        x, y = (
            side.labels[side.types.slots(self.chosen[market : market + 1], size)[0]]
            for side, size in zip((self.data._x, self.data._y), shape)
        )
        explain(problem, (x, y))

    def result(self, estimate: Estimate) -> MatchingFit:
        return MatchingFit(estimate)

    def on(self, data: MatchingData, setting: Setting, **changes: Any) -> "MatchingStudy":
        """The same model, with the same formula columns, on other data."""
        return MatchingStudy(
            lambda d, _: self.bind(d, self.binding)._replace(**changes), data, setting
        )

    def resampled(self, estimate: Estimate, rng: np.random.Generator, replicates: int) -> Study:
        markets = len(self.markets)
        groups, chosen = np.divmod(np.arange(replicates * markets), markets)
        study = self.on(self.data, Setting(self.estimator, True, groups, chosen))
        samples = bootstrap_sample(study, estimate.point.theta[0], rng)
        study.blocks = [
            block._replace(markets=block.markets._replace(sample=sample))
            for block, sample in zip(study.blocks, samples)
        ]
        study.count_observations()
        return study

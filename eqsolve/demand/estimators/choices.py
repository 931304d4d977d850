"""The likelihood of individual choices, with a constant for every product.

The constants are the deltas that reproduce the shares. beta then comes from regressing them on the
mean's terms, with instruments (Goolsbee and Petrin 2004).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from eqsolve.core.jacobians import Vector
from eqsolve.demand.estimators.base import DemandStudy, free_slopes
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.maps.base import Goods
from eqsolve.demand.maps.population import Population
from eqsolve.estimation.engine.criteria import MeanLoss
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Kernel, Sensitivity
from eqsolve.estimation.engine.markets import Theta
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.errors import InputError
from eqsolve.tables.table import Labels


class _Probabilities(Kernel):
    """Each person's chance of each good."""

    def __call__(
        self, model: DemandEquations, market: Observed, theta: Theta, p: Vector
    ) -> Float[Array, "P J"]:
        population = model.demand(theta, market)
        assert isinstance(population, Population)
        return population.by_person(p, market.available)


class _Equations(DemandEquations):
    def loss(self, theta: Theta, p: Vector, index: Goods, market: Observed) -> Float[Array, ""]:
        assert market.sample is not None
        return -jnp.sum(market.sample * safe_log(_Probabilities()(self, market, theta, p)))


class ChoiceLikelihood(DemandStudy):
    equations = _Equations

    @property
    def description(self) -> str:
        weighted = "weighted " * (self.choices.weights is not None)
        return f"{weighted}likelihood of individual choices, with a constant for every product"

    @property
    def choices(self) -> Choices:
        assert self.data.choices is not None
        return self.data.choices

    @property
    def clusters(self) -> None:  # type: ignore[override]
        return None  # people are clustered, and not products

    @property
    def has_clusters(self) -> bool:
        return "clustering_ids" in self.choices.table

    @functools.cached_property
    def units(self) -> Labels:
        """What is sampled: each person's cluster, or else the person."""
        if self.estimator.se == "cluster":
            return self.choices.clusters()
        people = len(self.choices.first_row)
        return Labels(np.arange(people), pd.RangeIndex(people))

    def check(self) -> None:
        if self.estimator.se == "cluster" and self.pool.hosts.codes(*self.units)[1] < 2:
            raise InputError('se="cluster" needs at least two clusters.')

    @functools.cached_property
    def observations(self) -> np.ndarray:
        people = self.choices.people
        sizes = np.bincount(people.market, self.choices.weights, len(people.sizes))
        return self.count_by_group(self.pool.groups, sizes[self.pool.chosen])

    @functools.cached_property
    def criterion(self) -> MeanLoss:
        return MeanLoss(self.observations)

    @property
    def has_exact_information(self) -> bool:
        return super().has_exact_information and self.choices.weights is None

    @property
    def uses_influence(self) -> bool:
        return bool(self.labels)

    def degrees_of_freedom(self, free: Sequence[str]) -> int:
        """The products' constants count, and the mean's terms, which explain them, do not."""
        constants = [block.markets.available.sum(1) - 1 for block in self.blocks]
        return len(set(free) & set(self.labels)) + int(self.pool.total(self.blocks, constants)[0])

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """People are sampled. beta also bears the error of its regression of delta on X."""
        point, projection = optimum.point, self.projection
        jacobian = engine.pooled([own.statistics for own in free_slopes(engine, optimum)])[:, 2:]
        direct = engine.each(Sensitivity(), point)
        scores = [change[..., :0] for change in direct]
        if self.labels:
            scores = engine.influence(point, self.criterion)
        samples = [block.markets.sample for block in self.blocks]
        if self.estimator.se == "model":
            chances = engine.each(_Probabilities(), point)
            samples = [own * seen.sum(2, keepdims=True) for own, seen in zip(chances, samples)]
        effects, squares = [], []
        for index, (block, groups) in enumerate(zip(self.blocks, engine.groups)):
            on_theta = -scores[index] @ optimum.bread[groups, None]
            moments = direct[index][..., 2:] + on_theta @ jacobian[groups, None].mT
            effect = np.concatenate([moments @ projection[groups, None].mT, on_theta], -1)
            # A sampling weight enters a variance twice.
            weights = samples[index] * block.layout.person_weights[..., None]
            squares.append(np.einsum("tpj,tpjk,tpjl->tkl", weights, effect, effect))
            effects.append(np.einsum("tpj,tpjk->tpk", samples[index], effect))
        is_clustered = self.estimator.se == "cluster"
        cov = self._clustered(engine, effects) if is_clustered else engine.pooled(squares)
        size = projection.shape[1]
        cov[:, :size, :size] += projection @ self.moment_covariance(point) @ projection.mT
        return cov

    def _clustered(self, engine: Engine, effects: list[np.ndarray]) -> np.ndarray:
        (codes, names), people = self.units, [block.layout.people for block in self.blocks]
        owners = [groups.repeat((own >= 0).sum(1)) for groups, own in zip(engine.groups, people)]
        scores = np.concatenate([effect[own >= 0] for effect, own in zip(effects, people)])
        clusters = np.concatenate([codes[own[own >= 0]] for own in people]), names
        squares, count = self.pool.hosts.clustered(
            scores, clusters, np.concatenate(owners), self.pool.size
        )
        return np.where((count > 1)[:, None, None], squares, np.nan)

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Self:
        """Draw people, or clusters of them."""
        study = self.of(self.specification, self.estimator, self.pool.repeated(replicates))
        codes, names = self.units
        times = rng.multinomial(len(names), np.full(len(names), 1 / len(names)), replicates)
        blocks = []
        for block in study.blocks:
            drawn = times[study.pool.groups[block.ids, None], codes[block.layout.people], None]
            blocks.append(block.with_data(sample=block.markets.sample * drawn))
        return dataclasses.replace(study, blocks=blocks)

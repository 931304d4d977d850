"""The likelihood of individual choices, with a constant for every product.

The constants are the deltas that reproduce the shares. beta then comes from regressing them on the
mean's terms, with instruments (Goolsbee and Petrin 2004).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Bordered, Vector
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.base import DemandStudy, free_slopes
from eqsolve.demand.estimators.equations import DemandEquations, Observed, outputs_of
from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.inputs.layout import chosen_rows
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, DemandMap, Goods, in_whole_market
from eqsolve.demand.maps.population import (
    Population,
    are_impossible,
    has_vanished,
    keeps_tastes,
    log_chances,
    log_likelihood,
)
from eqsolve.demand.mixture import log_ratio
from eqsolve.demand.system import Inversion
from eqsolve.estimation.engine.criteria import MeanLoss
from eqsolve.estimation.engine.evaluation import Engine, Evaluation
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Outputs, Pool, Theta
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import Members, gather
from eqsolve.tables.table import Labels, first_rows, joint_codes


class _Probabilities(Kernel):
    """Each person's chance of each good."""

    def __call__(
        self, model: DemandEquations, market: Observed, theta: Theta, p: Vector
    ) -> Float[Array, "P J"]:
        population = model.demand(theta, market)
        assert isinstance(population, Population)
        return population.by_occasion(p, market.available)


class _Sensitivity(Kernel):
    """How each moment (along the last axis) responds to each choice, at a fixed θ.

    It needs no derivative of the map: a covariance can bear the integration error of its slopes.
    """

    runs_once: ClassVar[bool] = True

    def __call__(self, model: DemandEquations, market: Observed, theta: Theta, p: Vector) -> Array:
        problem = model.problem(theta, market)
        assert isinstance(problem.system, Inversion)
        inverse = problem.system.with_matrix(p)[1].checked_inverse(problem.border(p, 0.0))

        def moments(p: Vector) -> Array:
            return outputs_of(p[0], model.index(theta, p, market), market).statistics[2:]

        def equations(sample: Array) -> Bordered:
            return model.problem(theta, market._replace(sample=sample)).equations(p)

        def response(by_p: Vector) -> Array:
            multipliers, is_sound = inverse(jnp.append(-by_p, 0), True)
            return pull(jnp.where(is_sound, multipliers, jnp.nan))[0]

        _, pull = jax.vjp(equations, market.sample)
        return jax.vmap(response, out_axes=-1)(jax.jacrev(moments)(p))


class _Equations(DemandEquations):
    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        return self.with_equations(theta, p, market)[0]

    def with_equations(self, theta: Theta, p: Vector, market: Observed) -> tuple[Outputs, Bordered]:
        problem = self.problem(theta, market)
        system = problem.system
        assert isinstance(system, Inversion) and isinstance(system.demand, Population)
        loss, chances, faults = _loss_and_chances(system.demand, p, market)
        residual = log_ratio(system.demand.mean(chances), system.target, market.available)
        outputs = outputs_of(loss, self.index(theta, p, market), market)
        # After the index, the rows flag the choices that the model calls impossible.
        outputs = outputs._replace(rows=jnp.append(outputs.rows, faults.astype(p.dtype)))
        return outputs, jnp.append(residual, problem.gap(p))


def _loss_and_chances(
    population: Population, p: Vector, market: Observed
) -> tuple[Float[Array, ""], Float[Array, "P J"], Bool[Array, "P"]]:
    assert market.sample is not None
    if (person := market.extra) is None:
        chances = population.by_occasion(p, market.available)
        logs = safe_log(chances)
        faults = jnp.any(has_vanished(logs) & (market.sample > 0), 1)
        return -jnp.sum(market.sample * logs), chances, faults

    def on_an_occasion(own: DemandMap, open_to: Available, choice: Goods) -> tuple[Array, ...]:
        choices, fractions = optional.by_consumer(own, p, open_to)
        return in_whole_market(fractions @ choices, own.mass()), *log_chances(
            own, (choices, fractions), choice
        )

    chosen = (market.sample > 0).astype(p.dtype)
    chances, logs, fractions, mass = population.each(on_an_occasion, market.available, chosen)

    def total(values: Array) -> Array:
        """On each occasion, over all those of its person."""
        return jax.ops.segment_sum(values, person, len(person))[person]

    stays_out = total(chosen[:, 1:].sum(1)) == 0
    terms = jax.vmap(log_likelihood)(total(logs), fractions, mass, stays_out)
    faults = are_impossible(logs, total(logs) + safe_log(jnp.abs(fractions)), mass, stays_out)
    loss = -(market.sample.sum(1) / jnp.maximum(total(chosen.sum(1)), 1)) @ terms
    return loss, chances, faults


class ChoiceLikelihood(DemandStudy):
    equations = _Equations

    @classmethod
    def of(cls, specification: Specification, estimator: Estimator, pool: Pool) -> Self:
        study = super().of(specification, estimator, pool)
        if not (choices := study.choices).is_panel:
            return study
        markets = choices.occasions.market
        pair = joint_codes(markets, choices.person)
        place = Members.of(markets[first_rows(pair)], len(choices.occasions.sizes)).position[pair]
        blocks = [b.with_data(extra=gather(place, b.layout.occasions, None)) for b in study.blocks]
        return dataclasses.replace(study, blocks=blocks)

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
        """What is sampled: each occasion's cluster, or else its person."""
        if self.estimator.se == "cluster":
            return self.choices.clusters()
        return Labels(self.choices.person, self.pool.hosts.own_names(self.choices.people))

    def check(self) -> None:
        # An old saved fit left out the occasions with no good, and must pass whatever they hold.
        choices = self.choices.without_idle()
        if choices.is_panel and self.estimator.se == "model":
            raise InputError('For a panel with xi, use se="robust", which clusters by person.')
        if choices.spans_markets and keeps_tastes(self.blocks[0].demand, self.blocks[0].goods):
            raise InputError(
                "Some people choose in several markets, and with xi each market is solved on its "
                "own, so they cannot keep their tastes. Fit with xi=False, with dummies for the "
                "constants; or give them other agent_ids in each market."
            )
        if self.estimator.se == "cluster" and self.pool.hosts.codes(*choices.clusters())[1] < 2:
            raise InputError('se="cluster" needs at least two clusters.')

    @functools.cached_property
    def observations(self) -> np.ndarray:
        people = self.choices.occasions
        sizes = np.bincount(people.market, self.choices.weights, len(people.sizes))
        return self.count_by_group(self.pool.groups, sizes[self.pool.chosen])

    @functools.cached_property
    def criterion(self) -> MeanLoss:
        return MeanLoss(self.observations)

    @property
    def has_exact_information(self) -> bool:
        return super().has_exact_information and self.choices.weights is None

    @property
    def uses_slopes(self) -> bool:
        return True

    @property
    def uses_influence(self) -> bool:
        return bool(self.labels)

    def degrees_of_freedom(self, free: Sequence[str]) -> int:
        """The products' constants count, and the mean's terms, which explain them, do not."""
        constants = [block.markets.available.sum(1) - 1 for block in self.blocks]
        return len(set(free) & set(self.labels)) + int(self.pool.total(self.blocks, constants)[0])

    def impossible(self, point: Evaluation) -> dict[int, str]:
        groups, occasions = [], []
        for block, outputs in zip(self.blocks, point.outputs):
            market, slot = np.nonzero(outputs.rows[:, block.goods :] > 0)
            groups.append(self.pool.groups[block.ids[market]])
            occasions.append(block.layout.occasions[market, slot])
        rows = chosen_rows(self.choices)[np.concatenate(occasions)]
        return self.unexplained(np.concatenate(groups), rows, self.choices.table, "choices")

    def prepare_covariance(self, runner: Runner, theta: np.ndarray, p: np.ndarray) -> None:
        runner.prepare(_Sensitivity(), theta, p)

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """People are sampled. beta also bears the error of its regression of delta on X."""
        point, projection = optimum.point, self.projection
        jacobian = engine.pooled([own.statistics for own in free_slopes(engine, optimum)])[:, 2:]
        direct = engine.each(_Sensitivity(), point)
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
            moments = direct[index] + on_theta @ jacobian[groups, None].mT
            effect = np.concatenate([moments @ projection[groups, None].mT, on_theta], -1)
            # A sampling weight enters a variance twice.
            weights = samples[index] * block.layout.occasion_weights[..., None]
            squares.append(np.einsum("tpj,tpjk,tpjl->tkl", weights, effect, effect))
            effects.append(np.einsum("tpj,tpjk->tpk", samples[index], effect))
        is_clustered = self.estimator.se == "cluster" or self.choices.is_panel
        cov = self._clustered(engine, effects) if is_clustered else engine.pooled(squares)
        size = projection.shape[1]
        cov[:, :size, :size] += projection @ self.moment_covariance(point) @ projection.mT
        return cov

    def _clustered(self, engine: Engine, effects: list[np.ndarray]) -> np.ndarray:
        (codes, names), people = self.units, [block.layout.occasions for block in self.blocks]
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
        codes, count = self.pool.hosts.codes(*self.units)
        times = rng.multinomial(count, np.full(count, 1 / count), replicates)
        blocks = []
        for block in study.blocks:
            drawn = times[study.pool.groups[block.ids, None], codes[block.layout.occasions], None]
            blocks.append(block.with_data(sample=block.markets.sample * drawn))
        return dataclasses.replace(study, blocks=blocks)

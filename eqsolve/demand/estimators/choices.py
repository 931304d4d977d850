"""The likelihood of individual choices, with a constant for every product.

The constants are the δ(θ) that reproduce the market shares. With Pᵢ for the probability of person
i's choices, wᵢ for her sampling weight and N for the number of occasions, the objective is

    −(1 / N) Σᵢ wᵢ log Pᵢ(θ, δ(θ)).

β then comes from regressing the constants on the mean's terms, with instruments (Goolsbee and
Petrin 2004).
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
from eqsolve.demand.estimators.base import DemandStudy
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
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Outputs, Pool, Theta
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.inference.covariance import clustered, refuse_one_cluster, sandwich
from eqsolve.estimation.inference.resampling import times_drawn
from eqsolve.estimation.inference.scores import Scores, Units
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import Members, gather
from eqsolve.tables.table import first_rows, joint_codes


class _Probabilities(Kernel):
    """The probability of each good on each occasion."""

    def __call__(
        self, model: DemandEquations, market: Observed, theta: Theta, p: Vector
    ) -> Float[Array, "P J"]:
        population = model.demand(theta, market)
        assert isinstance(population, Population)
        return population.by_occasion(p, market.available)


class _MomentResponses(Kernel):
    """The derivative of each moment (along the last axis) in each choice, at a fixed θ.

    A choice moves the observed shares, and hence δ and the moments m. With G(δ, choices) = 0 for
    the equations of the inversion, the derivative is −m_δ G_δ⁻¹ G_choices. G_δ is the map's own
    matrix of slopes, whose error of integration is small enough for a covariance.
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
            return by_sample(jnp.where(is_sound, multipliers, jnp.nan))[0]

        _, by_sample = jax.vjp(equations, market.sample)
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
    """Minus the log-likelihood, each occasion's probabilities, and a mask of impossible choices.

    In a panel, `market.extra` gives each occasion's person. She keeps her tastes, so the product of
    her probabilities is taken before the mean over tastes.
    """
    assert market.sample is not None
    if (person := market.extra) is None:
        chances = population.by_occasion(p, market.available)
        logs = safe_log(chances)
        faults = jnp.any(has_vanished(logs) & (market.sample > 0), 1)
        return -jnp.sum(market.sample * logs), chances, faults

    def on_an_occasion(own: DemandMap, open_to: Available, choice: Goods) -> tuple[Array, ...]:
        choices, fractions = optional.by_consumer(own, p, open_to)
        shares = in_whole_market(fractions @ choices, own.mass())
        return shares, *log_chances(own, (choices, fractions), choice)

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
    samples_people = True
    uses_slopes = True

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
        if self.estimator.se == "cluster":
            refuse_one_cluster(Units.named(choices.clusters(), self.pool.hosts).count)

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
    def uses_influence(self) -> bool:
        return bool(self.labels)

    def degrees_of_freedom(self, free: Sequence[str]) -> int:
        """The free entries of θ and the products' constants. β does not enter the likelihood."""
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
        runner.prepare(_MomentResponses(), theta, p)

    def influence(self, engine: Engine, optimum: Optimum) -> list[np.ndarray]:
        """By block, each possible choice's influence: markets × occasions × goods × parameters.

        Its influence on θ is ψ = −H⁻¹s, where s is its score and H is the Hessian. Its influence on
        β is A (d + G ψ). There A is `projection`, G is the Jacobian of the moments in θ, and d is
        the moments' response to the choice through the shares, at a fixed θ.
        """
        jacobian = self.moment_jacobian(engine, optimum)
        direct, found = engine.each(_MomentResponses(), optimum.point), []
        scores = [change[..., :0] for change in direct]
        if self.labels:
            scores = engine.influence(optimum.point, self.criterion)
        for change, score, groups in zip(direct, scores, engine.groups):
            on_theta = -score @ optimum.bread[groups, None]
            moments = change + on_theta @ jacobian[groups, None].mT
            found.append(np.concatenate([moments @ self.projection[groups, None].mT, on_theta], -1))
        return found

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """Σ_c ψ_c ψ_cᵀ, where ψ_c is the total influence of a person's or a cluster's choices.

        With se="model", each person's ψψᵀ is averaged over the goods by her fitted probabilities.
        The block of β also gets A S Aᵀ, the covariance of the regression of δ on X, where A is
        `projection` and S is `moment_covariance`.
        """
        influence, point = self.influence(engine, optimum), optimum.point
        counts = [block.markets.sample for block in self.blocks]
        if self.estimator.se == "model":
            chances = engine.each(_Probabilities(), point)
            counts = [own * seen.sum(2, keepdims=True) for own, seen in zip(chances, counts)]
        is_clustered = self.estimator.se == "cluster" or self.choices.is_panel
        if not is_clustered:  # a sampling weight enters a variance twice
            counts = [n * b.layout.occasion_weights[..., None] for n, b in zip(counts, self.blocks)]
        occasions = [block.layout.occasions[..., None] for block in self.blocks]
        scores = Scores.of_blocks(influence, occasions, engine.groups, self.pool, counts)
        cov = clustered(scores, self.units) if is_clustered else scores.squares()
        size = self.projection.shape[1]
        cov[:, :size, :size] += sandwich(self.projection, self.moment_covariance(point))
        return cov

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Self:
        """Draw people, or clusters of them, with replacement."""
        study = self.of(self.specification, self.estimator, self.pool.repeated(replicates))
        times, blocks = times_drawn(self.units, replicates, rng), []
        for block in study.blocks:
            drawn = times.at(study.pool.groups[block.ids], block.layout.occasions)
            blocks.append(block.with_data(sample=block.markets.sample * drawn[..., None]))
        return dataclasses.replace(study, blocks=blocks)

"""The likelihood of individual choices, with a constant for every product.

The constants are the δ(θ) that reproduce the market shares. With Pᵢ for the probability of person
i's choices, wᵢ for her sampling weight and N for the number of occasions, the objective is

    −(1 / N) Σᵢ wᵢ log Pᵢ(θ, δ(θ)).

β then comes from regressing the constants on the mean's terms, with instruments (Goolsbee and
Petrin 2004).
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from eqsolve.core.jacobians import Bordered, Vector
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.base import free_slopes
from eqsolve.demand.estimators.equations import DemandEquations, Observed, outputs_of
from eqsolve.demand.estimators.regression import flat, unflattened
from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.inputs.layout import chosen_rows
from eqsolve.demand.instruments.study import InstrumentedStudy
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
from eqsolve.estimation.inference.covariance import refuse_one_cluster
from eqsolve.estimation.inference.influence import (
    Covariances,
    positive_part,
    variances_net_of_effects,
)
from eqsolve.estimation.inference.scores import Scores, Units, unpadded
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.batching import jacobian_columns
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


class _IndexResponses(Kernel):
    """The derivative of each good's index y (along the last axis) in each choice, at a fixed θ.

    With G(δ, choices) = 0 for the equations of the inversion, it is −y_δ G_δ⁻¹ G_choices. G_δ is
    the map's own matrix of slopes, whose error of integration is small enough for a covariance.

    A choice of good k on occasion i adds that occasion to the model's shares, and that good to the
    observed ones. So its derivative is a sum bᵢ + aₖ. The result stacks P rows b on J rows a.
    """

    runs_once: ClassVar[bool] = True

    def __call__(self, model: DemandEquations, market: Observed, theta: Theta, p: Vector) -> Array:
        problem = model.problem(theta, market)
        assert isinstance(problem.system, Inversion)
        inverse = problem.system.with_matrix(p)[1].checked_inverse(problem.border(p, 0.0))

        def index(p: Vector) -> Array:
            return jnp.where(market.used, model.index(theta, p, market), 0)

        def equations(sample: Array) -> Bordered:
            return model.problem(theta, market._replace(sample=sample)).equations(p)

        def response(good: Vector) -> Array:
            multipliers, is_sound = inverse(jnp.append(-by_p(good)[0], 0), True)
            found = by_sample(jnp.where(is_sound, multipliers, jnp.nan))[0]
            return jnp.append(found[:, 0], found[0] - found[0, 0])

        assert market.sample is not None
        (_, by_sample), (_, by_p) = jax.vjp(equations, market.sample), jax.vjp(index, p)
        return jnp.where(market.used, jacobian_columns(response, len(p), market.sample.size), 0)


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


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ChoiceLikelihood(InstrumentedStudy):
    equations = _Equations
    samples_people = True
    uses_slopes = True

    # Files of format version 1 are known by their errors, which left the vⱼ of `errors` in σⱼ².
    counts_noise_once: bool = True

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

    def as_saved(self, settings: Mapping[str, Any]) -> Self:
        return dataclasses.replace(super().as_saved(settings), counts_noise_once=bool(settings))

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
        runner.prepare(_IndexResponses(), theta, p)

    def _influence(
        self, engine: Engine, optimum: Optimum, responses: list[np.ndarray]
    ) -> list[np.ndarray]:
        """By block, each possible choice's influence: markets × occasions × goods × parameters.

        Its influence on θ is ψ = −H⁻¹s, where s is its score and H is the Hessian. Its influence on
        β is A (d + G ψ). There A is `projection`, G is the Jacobian of the moments in θ, and d is
        the moments' response to the choice through the shares, at a fixed θ.
        """
        jacobian, direct, found = self.moment_jacobian(engine, optimum), [], []
        for block, own in zip(self.blocks, responses):
            by_occasion, by_good = np.split(own @ block.markets.basis, [-block.goods], 1)
            direct.append(by_occasion[:, :, None] + by_good[:, None])
        scores = [change[..., :0] for change in direct]
        if self.labels:
            scores = engine.influence(optimum.point, self.criterion)
        for change, score, groups in zip(direct, scores, engine.groups):
            on_theta = -score @ optimum.bread[groups, None]
            moments = change + on_theta @ jacobian[groups, None].mT
            found.append(np.concatenate([moments @ self.projection[groups, None].mT, on_theta], -1))
        return found

    def _on_index(self, responses: list[np.ndarray]) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Two matrices whose product has each possible choice's response, by flat row.

        The second has the rows bᵢ and aₖ of `_IndexResponses`, and the first picks two of them.
        """
        size, picked, rows = len(self.regression.rows), [], []
        parts: list[sparse.csr_array] = []
        places = unflattened(self.blocks, np.arange(size))
        for block, own, place in zip(self.blocks, responses, places):
            count, first = own.shape[0] * own.shape[1], sum(part.shape[0] for part in parts)
            ids, at = np.arange(count).reshape(own.shape[:2]), np.nonzero(own)
            entries = own[at], (ids[at[:2]], place[at[0], at[2]].astype(int))
            parts.append(sparse.csr_array(entries, (count, size)))
            occasions, goods = np.split(first + ids, [-block.goods], 1)
            picked.append(np.stack(np.broadcast_arrays(occasions[..., None], goods[:, None]), -1))
            rows.append(np.broadcast_to(block.layout.occasions[..., None], picked[-1].shape[:-1]))
        pairs, stacked = unpadded(picked, rows), sparse.vstack(parts, "csr")
        two_each = np.ones(pairs.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
        return sparse.csr_array(two_each, (len(pairs), stacked.shape[0])), stacked

    def _of_people(self, engine: Engine, optimum: Optimum) -> tuple[np.ndarray, Covariances]:
        """The covariances that the sampling of people gives (β, θ), and the index at a fixed θ.

        They are sums of products of the total influences of a person's or a cluster's choices. With
        se="model", each person's products are averaged over the goods by her fitted probabilities.
        """
        responses = engine.each(_IndexResponses(), optimum.point)
        counts = [block.markets.sample for block in self.blocks]
        if self.estimator.se == "model":
            chances = engine.each(_Probabilities(), optimum.point)
            counts = [own * seen.sum(2, keepdims=True) for own, seen in zip(chances, counts)]
        is_clustered = self.estimator.se == "cluster" or self.choices.is_panel
        if not is_clustered:  # a sampling weight enters a variance twice
            counts = [n * b.layout.occasion_weights[..., None] for n, b in zip(counts, self.blocks)]
        occasions = [block.layout.occasions[..., None] for block in self.blocks]
        influence = self._influence(engine, optimum, responses)
        scores = Scores.of_blocks(influence, occasions, engine.groups, self.pool, counts)
        assert scores.counts is not None
        (picks, parts), made = self._on_index(responses), np.flatnonzero(scores.counts)
        if self.estimator.se == "model":
            found = Covariances.of(scores.values[made], picks[made], scores.counts[made])
            return scores.squares(), found.through(parts.T.tocsr())
        if not is_clustered:
            found = Covariances.of(scores.values[made], picks[made] @ parts, scores.counts[made])
            return scores.squares(), found
        totals, count = scores.by_unit(self.units), self.units.count
        owners = scores.groups[made] * count + self.units.codes[scores.rows[made]]
        owners = np.searchsorted(totals.groups * count + totals.rows, owners)
        shape = len(totals.rows), len(scores.rows)
        members = sparse.csr_array((scores.counts[made], (owners, made)), shape)
        cov = np.where((totals.number() > 1)[:, None, None], totals.squares(), np.nan)
        return cov, Covariances.of(totals.values, members @ picks @ parts)

    @property
    def on_beta(self) -> Float[np.ndarray, "N B"]:
        """By flat row, aⱼ = A zⱼ: the change in β for a unit of the product's index."""
        regression = self.regression
        found = np.zeros((len(regression.rows), self.projection.shape[1]))
        for members, projection in zip(regression.members, self.projection):
            found[members] = regression.basis[members] @ projection.T
        return found

    def errors(
        self, engine: Engine, optimum: Optimum
    ) -> tuple[np.ndarray, Covariances, np.ndarray]:
        """The covariance of (β, θ), the people's `Covariances` of the index, and each σⱼ².

        The fitted index is Xβ + ξ + η, where η is the error from sampling the people, which is
        independent of ξ. So β's covariance is the people's part plus Σⱼ σⱼ² aⱼaⱼᵀ, where σⱼ² is the
        variance of ξⱼ and aⱼ is `on_beta`. A residual holds some of η too, with a variance vⱼ that
        the people's influences give. Hence σⱼ² is estimated by the squared residual less vⱼ. Where
        that makes the sum negative in some direction, it is set to zero there.
        """
        (cov, people), regression = self._of_people(engine, optimum), self.regression
        by_theta = flat(self.blocks, self.indices(free_slopes(engine, optimum)))
        noise = people.own.diagonal()
        for members, part, own in zip(regression.members, regression.parts, cov):
            if part.effects:
                block = people.own[members][:, members]
                noise[members] = variances_net_of_effects(block, part.effects.dummies, part.hosts)
            # The residual also moves with the people's errors in β and θ.
            slopes = np.hstack([-part.x, part.effects.removed(by_theta[members])])
            cross = part.effects.removed(people.cross[members])
            noise[members] += ((slopes @ own + 2 * cross) * slopes).sum(1)
        noise *= self.counts_noise_once
        squares, size = self.xi(optimum.point) ** 2, self.projection.shape[1]
        products = Scores(self.on_beta, regression.rows, regression.groups, self.pool)
        net, whole = (
            products._replace(counts=squares + sign * noise).squares() for sign in (-1, 1)
        )
        if size:
            cov[:, :size, :size] += np.array(list(map(positive_part, net, whole)))
        return cov, people, squares - noise

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        return self.errors(engine, optimum)[0]

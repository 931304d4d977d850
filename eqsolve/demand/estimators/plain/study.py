"""Maximum likelihood with `xi=False` (Train 2009, chapters 3 and 6).

The objective is −(1 / N) Σᵢ nᵢ log Pᵢ(β, θ), where N is the number of observations. With individual
choices, Pᵢ is the probability of all of person i's choices and nᵢ is her sampling weight. With
counts, Pᵢ is a good's share in a market and nᵢ is its count.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
import pandas as pd

from eqsolve.core.problem import Problem
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.base import SpecifiedStudy, without_idle
from eqsolve.demand.estimators.building import built
from eqsolve.demand.estimators.plain.bundles import PeopleBlock, people_blocks
from eqsolve.demand.estimators.plain.likelihood import LowestRhoOfPeople
from eqsolve.demand.estimators.regression import excluded_instruments
from eqsolve.demand.inputs.layout import Layout, chosen_rows
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.maps.population import keeps_tastes
from eqsolve.estimation.engine.criteria import MeanLoss
from eqsolve.estimation.engine.direct import DirectEngine
from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.covariance import clustered, sandwich
from eqsolve.estimation.inference.resampling import copies_of, positive_weights, weighted_counts
from eqsolve.estimation.inference.scores import Scores
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.parameters import WithCoefficients
from eqsolve.estimation.study import Optimum
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, Unsaid, check_choice, raise_problems


def without_level(specification: Specification) -> Specification:
    """The model without its intercept, if the shares cannot show one.

    They cannot if there is no outside good, and adding a constant to all the δ changes no share.
    """
    data = specification.data
    if data.products.outside or specification.definition.link is not None:
        return specification
    if not (
        specification.tastes.signature
        or built(specification, Layout(data, np.zeros(1, int))).demand.invariant
    ):
        return specification
    return specification.without_intercept()


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PlainLikelihood(SpecifiedStudy):
    """The likelihood with no ξ. Its `pool` is of bundles of people, and `markets` is of markets."""

    samples_people = True
    finds_lowest_rho = LowestRhoOfPeople

    blocks: Sequence[PeopleBlock]
    of_markets: Pool

    @classmethod
    def of(cls, specification: Specification, estimator: Estimator, pool: Pool) -> Self:
        check_choice("se", estimator.se, ("robust", "cluster", "model"))
        if "Intercept" in specification.mean.names:
            specification = without_level(specification)
        blocks, tastes = people_blocks(without_idle(specification), pool), specification.tastes
        specification.data.products.table.finish()
        groups = np.concatenate([block.groups for block in blocks])
        beta = {f"beta:{name}": 0.0 for name in specification.mean.names}
        study = cls(
            estimator=estimator,
            pool=Pool.of(pd.RangeIndex(len(groups)), groups)._replace(hosts=pool.hosts),
            parameters=WithCoefficients(beta, tastes.parameters),
            bounds=tastes.bounds,
            domain=tastes.domain,
            specification=specification,
            blocks=blocks,
            of_markets=pool,
        )
        study.check()
        return study

    @functools.cached_property
    def data(self) -> Purchases:
        """The data without the occasions on which no good is open, which add nothing here.

        The specification keeps those occasions, since they count in predictions.
        """
        return self.specification.data.without_idle()

    @property
    def markets(self) -> Pool:
        return self.of_markets

    def check(self) -> None:
        if self._knows_no_sample_size and self.estimator.se == "model":
            raise InputError('se="model" needs the number of consumers, in a column market_size.')
        if not self._samples_consumers and self.units.count < 2:
            raise InputError(
                "The standard errors need at least two clusters, people or markets. For one "
                "market's shares, give the number of consumers in a column market_size."
            )

    @property
    def _knows_no_sample_size(self) -> bool:
        return self.data.choices is None and not self.data.products.has_counts

    @property
    def _samples_consumers(self) -> bool:
        """Whether the data are counts, and each unit of them is taken as independent."""
        is_counts = self.data.choices is None and self.data.products.has_counts
        return is_counts and self.estimator.se != "cluster"

    @functools.cached_property
    def observations(self) -> np.ndarray:
        counts = [(b.markets.weights * (b.occasions >= 0).sum(2)).sum(1) for b in self.blocks]
        return self.pool.total(self.blocks, counts)

    @functools.cached_property
    def criterion(self) -> MeanLoss:
        return MeanLoss(self.observations)

    def engine(self, plan: Plan) -> Engine:
        plan = plan._replace(relaxed=False, spares_hessians=False)
        return DirectEngine(self.blocks, self.pool, plan)

    @property
    def has_exact_information(self) -> bool:
        is_weighted = self.data.choices is not None and self.data.choices.weights is not None
        return not (self.estimator.se == "cluster" or is_weighted or self._knows_no_sample_size)

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        """H⁻¹ (Σ_c S_c S_cᵀ) H⁻¹, where H is the Hessian of the total loss.

        S_c is the total score of one of the `units`, or of one consumer if the consumers behind
        counts are sampled. There is no small-sample factor. With se="model" and no sampling
        weights, the covariance is H⁻¹.
        """
        bread = optimum.bread / self.observations[:, None, None]
        if not self.labels or (self.estimator.se == "model" and self.has_exact_information):
            return bread
        gradients = engine.influence(optimum.point, self.criterion)
        counts = [np.asarray(block.model.counts(block.markets)) for block in self.blocks]
        firsts = [block.occasions[..., :1] for block in self.blocks]
        scores = Scores.of_blocks(gradients, firsts, engine.groups, self.pool, counts)
        meat = scores.squares() if self._samples_consumers else clustered(scores, self.units)
        return sandwich(bread, meat)

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Self:
        """Give a positive weight to each of the `units`; or, for counts, to each consumer."""
        weights, count = positive_weights(self.units, replicates, rng), len(self.pool.names)
        blocks, rng = [], self.pool.hosts.own(rng)
        for block in self.blocks:
            copies, slots = copies_of(block, replicates, count)
            own, occasions = copies.markets, block.occasions[slots]
            if self._samples_consumers:
                sizes = np.where(own.weights > 0, own.weights, 1)[..., None, None]
                drawn = weighted_counts(own.occasions.chosen * sizes, rng)
                totals = drawn.sum(-1, keepdims=True)
                shares = drawn / np.where(totals > 0, totals, 1)
                own = own._replace(occasions=own.occasions._replace(chosen=shares))
                drawn = (totals / sizes)[..., 0, 0]
            else:
                drawn = weights.at(copies.ids // count, occasions[..., 0])
            own = own._replace(weights=own.weights * drawn)
            blocks.append(dataclasses.replace(copies, markets=own, occasions=occasions))
        return dataclasses.replace(self, blocks=blocks, pool=self.pool.repeated(replicates))

    def explain(self, problem: Problem, market: int) -> None:
        """No market is solved."""

    def impossible(self, point: Evaluation) -> dict[int, str]:
        choices, products = self.data.choices, self.data.products
        groups, rows = [], []
        for block, outputs in zip(self.blocks, point.outputs):
            flags = (outputs.rows > 0) & (block.markets.weights > 0)[..., None]
            bundle, person, place = np.nonzero(flags)
            groups.append(self.pool.groups[block.ids[bundle]])
            if choices is not None:
                rows.append(chosen_rows(choices)[block.occasions[bundle, person, place]])
                continue
            # The outside good has no row, so its market's first stands for it.
            slots = products.goods.slots(block.occasions[bundle, person, 0], block.goods)
            rows.append(slots[np.arange(len(place)), np.maximum(place - products.outside, 0)])
        table, what = (products.table, "counts") if choices is None else (choices.table, "choices")
        return self.unexplained(np.concatenate(groups), np.concatenate(rows), table, what)

    def refuse_start(self, point: Evaluation) -> None:
        block, status = next((b, s) for b, s in zip(self.blocks, point.status) if s.any())
        bundle, model = cast(block.market(int(status.argmax()))), block.model
        found = model.on_each(lambda *at: at[:2], point.theta[0], bundle)
        for at in list(np.ndindex(bundle.occasions.open_to.shape[:2]))[:200]:
            demand, delta = jax.tree.map(lambda leaf, at=at: np.asarray(leaf)[at], found)
            open_to = bundle.occasions.open_to[at]
            raise_problems(demand.faults(open_to) or demand.faults_at(delta, open_to))
        raise InputError(
            "The likelihood is not finite at the starting values. Check that the model is defined "
            "for every row, or start elsewhere."
        )

    def facts(self) -> dict[str, object]:
        choices, block = self.data.choices, self.blocks[0]
        what = "market counts" if self.data.products.has_counts else "market shares, as fractions"
        sample: dict[str, object] = {"Markets": f"{len(self.data.products.markets.names):,}"}
        if choices is not None:
            what = "weighted " * (choices.weights is not None) + "individual choices"
            sample["People"] = f"{choices.people:,}"
            if choices.is_panel:
                kept = keeps_tastes(block.demand, block.goods)
                sample["Panel"] = (
                    "each person keeps her tastes" if kept else "all shocks are drawn anew"
                )
        return {
            **self.model_facts,
            "Estimator": f"likelihood of {what}, with no xi",
            **sample,
            **self.rules.facts(self.integration_error, self.reported),
            "Observations": f"{self.observations[0]:,.0f}",
        }

    def cautions(self, errors: bool = True) -> list[str]:
        found = self.unused(self.blocks[0].keys, errors)
        if errors and self._samples_consumers:
            found += self.data.products.doubts_of_counts()
        is_default = any(isinstance(n, Unsaid) for n in self.specification.definition.endogenous)
        if excluded_instruments(self.specification) and is_default:
            found.append(
                "With xi=False every term is exogenous, prices too, and the instruments are not "
                "used. Fit with xi, or pass endogenous=()."
            )
        return found

"""One market on both sides of a change: its groups' variations, and what money is worth in it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.estimators.responses import Response
from eqsolve.demand.maps.base import Consumers, Goods
from eqsolve.demand.maps.factored import FactoredLogit
from eqsolve.demand.maps.logit import MixedLogit, NestedLogit
from eqsolve.demand.maps.population import AT_A_TIME
from eqsolve.demand.maps.probit.base import Probit
from eqsolve.demand.outputs.money.consumers import valuations
from eqsolve.demand.outputs.readouts import Params, Position, demand_of
from eqsolve.demand.outputs.variation import means
from eqsolve.demand.outputs.variation.faults import Fault
from eqsolve.demand.outputs.variation.preferences import Kind, Side, kind_of, weights_of
from eqsolve.demand.outputs.variation.transfers import Situation, Terms, Transfer
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.runtime.batching import map_chunks

ByPerson = Float[Array, "P I"]  # occasions × consumers; with market shares there is one occasion
_TANGENTS = 16  # directions that are differentiated at once


class Models(NamedTuple):
    """What all the markets of a pair of blocks share."""

    old: DemandEquations
    new: DemandEquations
    transfer: Transfer | None  # None if there are no income effects


class Change(NamedTuple):
    """One market before and after, with the new one's goods and occasions paired with the old."""

    old: Observed
    new: Observed
    old_position: Position
    new_position: Position
    old_places: Int[Array, "U"]
    new_places: Int[Array, "U"]
    earlier: Int[Array, "P"]  # for each new occasion, its place among the old ones
    terms: Terms | None
    responses: tuple[Response, Response] | None  # to prices, if there are no income effects
    price_slopes: Float[Array, "J R"] | None  # if the new prices depend on the parameters

    def step(self, params: Params) -> Goods | None:
        """The change in the new prices as the parameters leave their estimate."""
        slopes = self.price_slopes
        return None if slopes is None else slopes @ (params - self.new_position.estimate)


class Membership(NamedTuple):
    """Who is in each of G groups."""

    parts: Float[Array, "P I G"]  # either of the first two axes may have length one
    band: Float[Array, "2"]  # the quantiles between which a scalar shock lies


def _situation(
    model: DemandEquations, market: Observed, position: Position, params: Params, *moving: Any
) -> Situation:
    at = position.at(params[: len(position.estimate)])
    return Situation(model, market, market.columns, market.available, *at, position.others, *moving)


def _occasion_weights(market: Observed) -> Float[Array, "P"]:
    return jnp.ones(1) if market.sample is None else market.sample.sum(1) / market.sample.sum()


def _fitted_to(values: Array, size: int) -> Array:
    """With a last axis of this size. The two sides may have padded their consumers differently."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, max(size - values.shape[-1], 0))]
    return jnp.pad(values, padding)[..., :size]


def _are_alike(old: Array, new: Array) -> Array:
    """Whether the weights along the last axis are the same."""
    size = max(old.shape[-1], new.shape[-1])
    return jnp.isclose(_fitted_to(old, size), _fitted_to(new, size), 1e-9, 0).all(-1)


def _numbers_per_consumer(situation: Situation, goods: int) -> int:
    """Roughly how many are held at once while one consumer's variation is computed."""
    demand, delta = jax.eval_shape(lambda own: own.on_occasion(0).at(), situation)
    assert situation.transfer is not None
    each = 8 * goods
    if isinstance(demand, Probit):
        each *= 64 if demand.cov is None else demand.nodes_per_good
    elif kind_of(demand) is Kind.INDEPENDENT:
        each *= 512
    is_table = isinstance(demand, MixedLogit | NestedLogit) and not isinstance(
        demand, FactoredLogit
    )
    if is_table and situation.transfer.agents is None:  # all of `mu` is built for each consumer
        each *= jax.eval_shape(weights_of, demand, delta).size
    return each


def count_consumers(situation: Situation) -> int:
    return jax.eval_shape(lambda own: weights_of(*own.on_occasion(0).at()), situation).size


def _with_income_effects(
    models: Models, change: Change, band: Array, params: Params
) -> tuple[ByPerson, ByPerson, ByPerson]:
    """Each consumer's mean variation, her weight within her occasion, and her fault."""
    step, transfer = change.step(params), models.transfer
    assert transfer is not None
    old = _situation(models.old, change.old, change.old_position, params)
    new = _situation(
        models.new, change.new, change.new_position, params, transfer, change.terms, step
    )
    each, count = _numbers_per_consumer(new, len(change.new_places)), count_consumers(new)

    def on_occasion(places: tuple[Array, Array]) -> tuple[Consumers, Consumers, Consumers]:
        before, after = old.on_occasion(places[0]), new.on_occasion(places[1])
        kind, weights = kind_of(after.at()[0]), weights_of(*after.at())

        def of_some(who: Array) -> means.Means:
            sides = Side(before, who, change.old_places), Side(after, who, change.new_places)
            if kind is Kind.SCALAR:
                return means.with_scalar_shock(*sides, band, count)
            if kind is Kind.INDEPENDENT:
                return means.with_independent_shocks(*sides)
            return means.with_additive_errors(*sides)

        if transfer.agents is None:
            chunk = max(AT_A_TIME // (8 * each), 1)
            found, faults = (own[:, 0] for own in map_chunks(of_some, _column(count), chunk))
        else:
            found, faults = of_some(jnp.arange(count))
        are_alike = _are_alike(weights_of(*before.at()), weights)
        return found, weights, jnp.where(are_alike, faults, Fault.OTHER_CONSUMERS)

    places = change.earlier, jnp.arange(len(change.earlier))
    return map_chunks(on_occasion, places, max(AT_A_TIME // (8 * each * count), 1))


def _column(count: int) -> Int[Array, "count 1"]:
    return jnp.arange(count)[:, None]


def _without_income_effects(
    models: Models, change: Change, params: Params
) -> tuple[ByPerson, ByPerson, ByPerson]:
    """The same results, from her rise in expected utility over her fitted marginal utility."""
    assert change.responses is not None
    markets, positions = (change.old, change.new), (change.old_position, change.new_position)
    found, steps = [], (None, change.step(params))
    for side in zip(models[:2], markets, positions, change.responses, steps):
        model, market, position, response, step = side
        demand = demand_of(model, market, params[: len(position.estimate)], position, response)
        people = valuations(demand, jnp.zeros_like(demand.index) if step is None else step)
        occasions = _occasion_weights(market)
        assert people is not None
        weights, *rest = (own.reshape(len(occasions), -1) for own in people[:3])
        found.append([weights / jnp.where(occasions > 0, occasions, 1)[:, None], *rest])
    weights, utilities, marginal = found[1]
    was = [own[change.earlier] for own in found[0]]
    levels, slopes = (_fitted_to(own, weights.shape[1]) for own in was[1:])
    # Someone who could buy nothing has an infinite marginal utility, by convention.
    slopes = jnp.where(jnp.isinf(slopes) | (slopes == 0), marginal, slopes)
    gains = jnp.where(jnp.isinf(slopes), 0, (utilities - levels) / slopes)
    faults = jnp.where(_are_alike(was[0], weights), Fault.NONE, Fault.OTHER_CONSUMERS)
    return gains, weights, jnp.broadcast_to(faults[:, None], gains.shape)


@dataclasses.dataclass(frozen=True)
class Variation(Kernel):
    """Each group's total variation and weight, as 2 × G; their slopes; and the weight by fault."""

    uncertain: bool

    def __call__(self, models: Models, change: Change, groups: Membership) -> tuple[Array, ...]:
        def totals(params: Params) -> tuple[Array, Array]:
            if models.transfer is None:
                gains, weights, faults = _without_income_effects(models, change, params)
            else:
                gains, weights, faults = _with_income_effects(models, change, groups.band, params)
            weights *= _occasion_weights(change.new)[:, None]
            faults = jnp.maximum(faults, jnp.where(jnp.isfinite(gains), 0, Fault.UNSETTLED))
            gains = jnp.where((weights != 0) & (faults == Fault.NONE), weights * gains, 0)
            sums = jnp.stack(
                [(own[..., None] * groups.parts).sum((0, 1)) for own in (gains, weights)]
            )
            at_fault = jnp.abs(weights) * (faults == jnp.arange(len(Fault))[:, None, None])
            return sums, at_fault.sum((1, 2))

        params = change.new_position.estimate
        if not self.uncertain:
            sums, faults = totals(params)
            return sums, jnp.zeros((*sums.shape, 0)), faults
        sums, slopes, faults = map_chunks(
            lambda direction: jax.jvp(totals, (params,), (direction,), has_aux=True),
            jnp.eye(len(params)),
            _TANGENTS,
        )
        return sums[0], jnp.moveaxis(slopes, 0, -1), faults[0]


class Worth(NamedTuple):
    """What money is worth in a market. The first four are weights of consumers."""

    idle_outside: Array  # good 0's utility does not depend on her money
    not_rising: Array  # some good's utility does not rise with it
    undefined: Array  # some good's utility is NaN, however much she is given
    entangled: Array  # her utility depends on other agents' incomes
    example: Float[Array, "I J"]  # the marginal utilities on the first occasion, or NaN


class MoneysWorth(Kernel):
    """The `Worth` of money after the change. Its model is the equations and their `Transfer`."""

    runs_once = True

    def __call__(self, model: Any, market: Observed, position: Position, terms: Terms) -> Worth:
        equations, transfer = model
        whole = _situation(equations, market, position, position.estimate, transfer, terms)
        goods, who = jnp.arange(len(market.available)), jnp.arange(count_consumers(whole))

        def on_occasion(occasion: Array) -> tuple[Array, Array]:
            side = Side(whole.on_occasion(occasion), who, goods)
            levels, marginal = side.marginal_utilities()
            is_open, is_entangled = jnp.isfinite(levels), jnp.zeros_like(levels, bool)
            if transfer.agents is not None:
                uneven = 2 + jnp.sin(1.0 * who)
                found = side.marginal_utilities(uneven)[1]
                is_entangled = is_open & ~jnp.isclose(found, uneven[:, None] * marginal, 1e-7, 0)
            with_fortune = side.marginal_utilities(taken=-1e12)[0]
            flags = [
                (is_open & (marginal == 0))[:, :1],
                is_open & ~(marginal > 0),
                jnp.isnan(levels) & jnp.isnan(with_fortune),
                is_entangled,
            ]
            weights = jnp.abs(weights_of(*side.situation.at()))
            by_flag = jnp.stack([jnp.where(own.any(1), weights, 0).sum() for own in flags])
            return by_flag, jnp.where(is_open & (weights > 0)[:, None], marginal, jnp.nan)

        weights = _occasion_weights(market)
        chunk = max(AT_A_TIME // (len(who) * _numbers_per_consumer(whole, len(goods))), 1)
        by_flag, examples = map_chunks(on_occasion, jnp.arange(len(weights)), chunk)
        return Worth._make([*(weights @ by_flag), examples[0]])

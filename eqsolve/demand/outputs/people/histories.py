"""Probabilities that are conditional on a person's choices in the fit.

Let taste k have the weight w_k in the population, and let L_ik be the probability of all of person
i's fitted choices at that taste. Her probability of good j in any situation is then

    Σ_k π_ik P_j(k),        π_ik = w_k L_ik / Σ_l w_l L_il        (Train 2009, chapter 11).

The intervals count the error of the parameters in π as well as in P.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from eqsolve.demand.estimators.base import without_idle
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.inputs.choices import ACROSS, WITHIN, Choices, named_occasions
from eqsolve.demand.inputs.pairing import matching_rows
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, Consumers, DemandMap, Goods
from eqsolve.demand.maps.population import keeps_tastes
from eqsolve.demand.outputs.errors.propagation import widened
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.people.probabilities import (
    by_occasion,
    choices_of,
    population_of,
    probabilities,
)
from eqsolve.demand.outputs.readouts import Params, Position
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import gather
from eqsolve.tables.table import first_rows, plain_spelling


class _Visitors(NamedTuple):
    """The people who choose in each market of a block."""

    people: Int[np.ndarray, "T N"]  # -1 in padding
    places: Int[np.ndarray, "T P"]  # each occasion's among those; N if it has none of them

    @classmethod
    def of(cls, person: np.ndarray, occasions: np.ndarray) -> "_Visitors":
        people = gather(person, occasions, -1)
        markets, slots = np.nonzero(people >= 0)
        pairs, visit = np.unique([markets, people[markets, slots]], axis=1, return_inverse=True)
        position = np.arange(pairs.shape[1]) - np.searchsorted(pairs[0], pairs[0])
        listed = np.full((len(people), position.max(initial=0) + 1), -1)
        places = np.full(people.shape, listed.shape[1])
        listed[pairs[0], position], places[markets, slots] = pairs[1], position[visit.ravel()]
        return cls(listed, places)


def _by_taste(demand: DemandMap, delta: Goods, open_to: Available) -> tuple[Array, Consumers]:
    """The probabilities at each taste, and the tastes' weights.

    The first taste is that of the consumers whom the map's weights leave out, who take good 0.
    """
    choices, fractions = optional.by_consumer(demand, delta, open_to)
    mass = 1.0 if (own := demand.mass()) is None else own
    return jnp.vstack([jnp.arange(len(delta)) == 0, choices]), jnp.append(
        1 - mass, mass * fractions
    )


class _Evidence(Kernel):
    """By person and taste, this market's part of log |w L|; and the sign of w, if it has w.

    Its last arguments are the `_Visitors`, the choices, and which occasion is a person's first.
    """

    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array, Array]:
        params, position, visitors, chosen, is_first = at
        population, delta = population_of(model, market, params, position)

        def terms(demand: DemandMap, open_to: Available, chosen: Goods, is_first: Array) -> Any:
            choices, weights = _by_taste(demand, delta, open_to)
            prior = jnp.log(jnp.where(is_first & (weights != 0), jnp.abs(weights), 1))
            return safe_log(choices @ chosen) + prior, is_first * jnp.sign(weights)

        logs, signs = (
            jax.ops.segment_sum(own, visitors.places, len(visitors.people) + 1)[:-1]
            for own in population.each(terms, market.available, chosen, is_first)
        )
        return logs, signs


class _Conditional(Kernel):
    """Its last arguments are each occasion's person, and by person π and its slopes."""

    def __call__(
        self, model: DemandEquations, market: Observed, params: Params, position: Position, *at: Any
    ) -> tuple[Array]:
        places, chances, slopes = at
        population, delta = population_of(model, market, params, position)
        if slopes is not None:
            chances += slopes @ (params - position.estimate)

        def mixed(demand: DemandMap, open_to: Available, place: Array) -> Goods:
            choices, weights = _by_taste(demand, delta, open_to)
            own = chances[jnp.minimum(place, len(chances) - 1)]
            return jnp.where(place < len(chances), own, weights) @ choices

        return (population.each(mixed, market.available, places),)


def fitted_choices(known: Known) -> Scenario:
    """Without the occasions on which no good was open, which say nothing of anyone's tastes."""
    return Scenario(dataclasses.replace(known, specification=without_idle(known.specification)))


def conditional_probabilities(scenario: Scenario, asked: Asked) -> pd.DataFrame:
    choices, past = choices_of(scenario, "Probabilities by row"), fitted_choices(scenario.known)
    fitted = choices_of(past, "Probabilities by row")
    if not any(keeps_tastes(block.demand, block.goods) for block in past.blocks):
        raise InputError(
            "In this model a person has no tastes of her own, so her past choices say nothing of "
            "her next. Leave out conditional=True; or fit random coefficients, latent classes, or "
            "a NARUM whose nodes are the tastes."
        )
    person = _paired(fitted, choices)
    _refuse_other_nodes(past, scenario, person)
    chances, slopes = _posterior(past, asked.level is not None)
    if slopes is not None and slopes[..., len(scenario.known.params) :].any():
        _refuse_other_markets(past, scenario, person)
    extras = []
    for block in scenario.blocks:
        people, places = _Visitors.of(person, block.layout.occasions)
        count = _count_of_tastes(block.demand, block.goods)
        own = None
        if slopes is not None:
            own = widened(_resized(slopes, count), scenario.errors.width)[people]
        extras.append((places, _resized(chances, count)[people], own))
    counts = gather(np.bincount(fitted.person), person)[choices.occasion]
    return probabilities(scenario, asked, _Conditional(), *zip(*extras), past_choices=counts)


def _count_of_tastes(demand: DemandMap, goods: int) -> int:
    everything = jnp.ones(goods), jnp.ones(goods, bool)
    return jax.eval_shape(lambda own: _by_taste(own, *everything), demand)[1].size


def _resized(by_taste: np.ndarray, count: int) -> np.ndarray:
    """With `count` tastes along the second axis. Blocks differ only in agents of no weight."""
    missing = max(count - by_taste.shape[1], 0)
    return np.pad(by_taste[:, :count], [(0, 0), (0, missing), *[(0, 0)] * (by_taste.ndim - 2)])


def _posterior(
    past: Scenario, is_uncertain: bool
) -> tuple[Float[np.ndarray, "people I"], Float[np.ndarray, "people I W"] | None]:
    """π, and its slopes dπ_k = π_k (d log w_k L_k − Σ_l π_l d log w_l L_l)."""
    choices, layouts = choices_of(past, "Probabilities"), [block.layout for block in past.blocks]
    count = max(_count_of_tastes(block.demand, block.goods) for block in past.blocks)
    visitors = [_Visitors.of(choices.person, own.occasions) for own in layouts]
    if is_uncertain:
        numbers = 4.0 * sum(own.people.size for own in visitors) * count * past.errors.width
        require_memory(numbers, "Conditional probabilities' intervals", "Use fewer nodes.")
    is_first = np.isin(np.arange(len(choices.person)), first_rows(choices.person))
    firsts = [gather(is_first, own.occasions) for own in layouts]
    chosen, then = [own.chosen() for own in layouts], "jacobian" if is_uncertain else None
    totals = []
    for by_block in zip(*past.run(_Evidence(), visitors, chosen, firsts, then=then)):
        totals.append(np.zeros((choices.people, count, *by_block[0].shape[3:])))
        for (people, _), found in zip(visitors, by_block):
            np.add.at(totals[-1], people[people >= 0], _resized(found[people >= 0], count))
    logs, signs, *jacobian = totals
    logs = np.where(signs != 0, logs, -np.inf)
    chances = signs * np.exp(logs - logs.max(1, keepdims=True))
    chances /= chances.sum(1, keepdims=True)
    if not jacobian:
        return chances, None
    weighted = np.where(chances[..., None] != 0, chances[..., None] * jacobian[0], 0)
    return chances, weighted - chances[..., None] * weighted.sum(1, keepdims=True)


def _paired(fitted: Choices, new: Choices) -> Int[np.ndarray, "occasions"]:
    """For each new occasion, its person's number in the fit, or -1."""
    keys = fitted.person_keys
    are_lone = len(fitted.occasions.sizes) == len(new.occasions.sizes) == 1
    # A fit of one market need not have said whether an id is the same person in others.
    is_unsaid = len(fitted.occasions.sizes) == 1 and fitted.reading is None
    if is_unsaid and new.reading == WITHIN and not are_lone:
        keys = ["market_ids", "agent_ids"]
    elif (is_unsaid and new.reading == ACROSS) or (
        are_lone and not (fitted.names_markets and new.names_markets)
    ):
        keys = ["agent_ids"]
    elif new.reading is not None and new.person_keys != keys and not are_lone:
        raise InputError(
            f'The new data say people="{new.reading}", but the fit read its agent_ids the other '
            "way, so its people cannot be paired with them. Pass the same people= to both."
        )
    for key in keys:
        _refuse_other_spellings(fitted.who[key], new.who[key], key)
    person = gather(fitted.person, matching_rows(fitted.who, new.who, keys), -1)
    if (is_new := (person < 0) & ~new.is_idle).any():
        hint = " A person is known by her market and her id." * (len(keys) > 1)
        warn(
            f"On {named_occasions(new.who[is_new])} the person made no choice in the fit, so she "
            f"has the population's tastes, and past_choices is 0.{hint}"
        )
    if len(keys) == 1 and not (are_lone or fitted.reading or new.reading or fitted.spans_markets):
        is_elsewhere = matching_rows(fitted.who, new.who, ["market_ids", "agent_ids"]) < 0
        if (is_doubtful := is_elsewhere & (person >= 0)).any():
            warn(
                f"On {named_occasions(new.who[is_doubtful])} the person has the id of someone who "
                "chose in another market, and is taken for her. To say which is meant, fit with "
                f'people="{ACROSS}" or people="{WITHIN}" in DemandData.'
            )
    return person


def _refuse_other_spellings(old: pd.Series, new: pd.Series, key: str) -> None:
    """Otherwise the person "7" would pass for a new one, beside the fitted person 7."""
    known, asked = (set(own.drop_duplicates().tolist()) for own in (old, new))
    spelt = {plain_spelling(name): name for name in known - asked}
    pairs = [(name, spelt.get(plain_spelling(name))) for name in asked - known]
    if clashes := sorted(f"{one!r} for {other!r}" for one, other in pairs if other is not None):
        raise InputError(
            f"The new choices spell their {key} differently from the fitted ones: "
            f"{listing(clashes, 3)}. Spell ids the same way, and with the same type, in both."
        )


def _marks_of_nodes(scenario: Scenario) -> Float[np.ndarray, "occasions"]:
    """A number that is the same on two occasions only if they list the same consumers in turn."""
    specification, marks = scenario.specification, []
    for block in scenario.blocks:
        total = np.zeros(block.layout.occasions.shape)
        for k, key in enumerate(block.keys):
            if specification.source(key) not in ("agents", "nodes", "weights", "shifts"):
                continue
            values = np.asarray(block.markets.columns[k], float)
            if specification.data.agents is not None:
                is_real = block.layout.agents >= 0
                values = values * is_real.reshape(
                    *is_real.shape, *[1] * (values.ndim - is_real.ndim)
                )
            values = values if specification.varies_by_occasion(key) else values[:, None]
            values = values.reshape(*values.shape[:2], -1)
            total += values @ np.random.default_rng(k).uniform(1, 2, values.shape[2])
        marks.append(total[..., None])
    return by_occasion(scenario, marks)[:, 0]


def _refuse_other_nodes(past: Scenario, scenario: Scenario, person: np.ndarray) -> None:
    """A posterior is a weight on each of a person's nodes, and means nothing at other nodes."""
    fitted, new = (choices_of(own, "Probabilities") for own in (past, scenario))
    before, after = _marks_of_nodes(past), _marks_of_nodes(scenario)
    hers, is_asked = before[first_rows(fitted.person)], (person >= 0) & ~new.is_idle
    has_several = ~np.isclose(before, hers[fitted.person], 1e-11, 1e-11)
    differs = ~np.isclose(after, hers[person], 1e-11, 1e-11)
    if (at := is_asked & (differs | np.isin(person, fitted.person[has_several]))).any():
        raise InputError(
            f"On {named_occasions(new.who[at])} the person has other nodes or agents than on some "
            "of her fitted occasions, so what her choices say of each node does not carry over. "
            "Keep the fit's agents or rule, and give a person the same agents in all her markets."
        )


def _refuse_other_markets(past: Scenario, scenario: Scenario, person: np.ndarray) -> None:
    """The errors of a sample's shares have columns only in the market that they belong to."""
    fitted, new = (choices_of(own, "Probabilities") for own in (past, scenario))
    hers = fitted.who["market_ids"].to_numpy(object)[first_rows(fitted.person)]
    if (at := (person >= 0) & (new.who["market_ids"].to_numpy(object) != hers[person])).any():
        raise InputError(
            f"On {named_occasions(new.who[at])} the person is in another market than in the fit. "
            "Her tastes depend on the estimated mean utilities of that market, whose errors these "
            "intervals cannot follow. Leave out interval=, and use fit.bootstrap(...).apply."
        )

"""What a fit says of individuals: their probabilities, and their tastes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.demand.estimators.base import without_idle
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.families.fixed_parts import fixed_parts
from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.demand.maps.population import Population, log_chances
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.readouts import state
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.layout import gather
from eqsolve.tables.table import first_rows


def _population(*at: Any) -> tuple[Population, Goods]:
    population, delta = state(*at)
    assert isinstance(population, Population)
    return population, delta


class _Probabilities(Kernel):
    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array]:
        population, delta = _population(model, market, *at)
        return (population.by_occasion(delta, market.available),)


class _Evidence(Kernel):
    """By occasion and taste, the log probability of the choice, and the taste's prior weight."""

    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array, ...]:
        population, delta = _population(model, market, *at[:-1])
        return population.each(
            lambda own, open_to, chosen: log_chances(
                own, optional.by_consumer(own, delta, open_to), chosen
            )[:2],
            market.available,
            at[-1],
        )


class _Posterior(Kernel):
    """By occasion, the tastes' mean and standard deviation under the given weights."""

    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array, ...]:
        def moments(demand: DemandMap, _: Available, weights: Array) -> tuple[Array, Array]:
            if (tastes := optional.personal_tastes(demand)) is None:
                raise InputError(
                    "Posterior tastes need random coefficients, latent classes, or a NARUM whose "
                    "nodes are the tastes."
                )
            return weights @ tastes, jnp.sqrt(jnp.abs(weights @ (tastes - weights @ tastes) ** 2))

        return _population(model, market, *at[:-1])[0].each(moments, market.available, at[-1])


def _choices(scenario: Scenario, what: str) -> Choices:
    if (choices := scenario.specification.data.choices) is None:
        raise InputError(f"{what} need individual choices. For market shares, use predict.")
    return choices


def _by_occasion(scenario: Scenario, by_block: Sequence[np.ndarray]) -> np.ndarray:
    """The last axis is padded with zeros to the widest block's."""
    slots = [block.layout.occasions for block in scenario.blocks]
    values = np.zeros((max(own.max() for own in slots) + 1, max(own.shape[2] for own in by_block)))
    for own, found in zip(slots, by_block):
        values[own[own >= 0], : found.shape[2]] = found[own >= 0]
    return values


def probabilities(scenario: Scenario, asked: Asked) -> pd.DataFrame:
    level = asked.by_row
    choices, products = _choices(scenario, "Probabilities by row"), scenario.products
    found = scenario.run(_Probabilities(), then=None if level is None else "variance")
    cell = choices.occasion, products.goods.position[choices.product] + products.outside
    values, *variance = (_by_occasion(scenario, own)[cell] for own in zip(*found))
    remedy = "Look for values outside the domain of the utility."
    choices.table.flag(np.isnan(values), "The model gives no probability", remedy)
    choices.table.finish()
    table = choices.own[[key for key in choices.table.keys if key in choices.own]]
    table = table.assign(probability=values)

    def variances(gradients: Gradients) -> np.ndarray:
        by_row, widest = gradients["probability"].T, max(own.goods for own in scenario.blocks)
        by_cell = np.zeros((len(choices.person), widest, by_row.shape[1]))
        by_cell[cell] = by_row
        weights = [(gather(by_cell[:, : b.goods], b.layout.occasions),) for b in scenario.blocks]
        return scenario.variances_of_sums(_Probabilities(), weights)

    if asked.statistic is not None:
        return asked.table(table, ["probability"], variances)
    if level is not None:
        table = table.assign(**interval(values, np.sqrt(variance[0]), level))
    return table.set_axis(choices.table.index)


def posterior_tastes(
    known: Known, labels: Sequence[str], qualities: tuple[np.ndarray, np.ndarray] | None
) -> pd.DataFrame:
    """`qualities` is each product row's delta and xi, if the fit has xi."""
    specification = without_idle(known.specification)  # which say nothing of anyone's tastes
    scenario = Scenario(dataclasses.replace(known, specification=specification))
    choices, layouts = _choices(scenario, "Posterior tastes"), [b.layout for b in scenario.blocks]
    found = scenario.run(_Evidence(), [layout.chosen() for layout in layouts])
    widths = [own[0].shape[2] for own in found]
    logs, prior = (_by_occasion(scenario, own) for own in zip(*found))
    first = first_rows(choices.person)
    logs, prior = sum_by(choices.person, logs, choices.people), prior[first]
    logs = np.where(prior != 0, logs, -np.inf)
    weights = prior * np.exp(logs - logs.max(1, keepdims=True))
    weights /= weights.sum(1, keepdims=True)
    spread = [weights[gather(choices.person, own.occasions), :n] for own, n in zip(layouts, widths)]
    means, deviations = (
        _by_occasion(scenario, own)[first] for own in zip(*scenario.run(_Posterior(), spread))
    )
    names = ["taste"] if means.shape[1] == 1 else [f"taste{k}" for k in range(means.shape[1])]
    if "random" in specification.designs:
        names = specification.designs["random"].names
        means += fixed_parts(specification, dict(zip(labels, known.params)), qualities)
    columns = dict(zip(names, means.T)) | {f"sd:{n}": own for n, own in zip(names, deviations.T)}
    columns |= dict(zip(specification.tastes.classes, weights.T))
    return pd.DataFrame(columns, choices.person_names())

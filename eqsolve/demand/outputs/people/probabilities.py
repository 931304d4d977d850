"""The probability of each row of a table of choices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.maps.base import Goods
from eqsolve.demand.maps.population import Population
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.readouts import state
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import gather


def population_of(*at: Any) -> tuple[Population, Goods]:
    population, delta = state(*at)
    assert isinstance(population, Population)
    return population, delta


class _Probabilities(Kernel):
    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array]:
        population, delta = population_of(model, market, *at)
        return (population.by_occasion(delta, market.available),)


def choices_of(scenario: Scenario, what: str) -> Choices:
    if (choices := scenario.specification.data.choices) is None:
        raise InputError(f"{what} need individual choices. For market shares, use predict.")
    return choices


def by_occasion(scenario: Scenario, by_block: Sequence[np.ndarray]) -> np.ndarray:
    """The last axis is padded with zeros to the widest block's."""
    slots = [block.layout.occasions for block in scenario.blocks]
    values = np.zeros((max(own.max() for own in slots) + 1, max(own.shape[2] for own in by_block)))
    for own, found in zip(slots, by_block):
        values[own[own >= 0], : found.shape[2]] = found[own >= 0]
    return values


def probabilities(
    scenario: Scenario,
    asked: Asked,
    kernel: Kernel | None = None,
    *extras: Sequence[Any],
    **columns: np.ndarray,
) -> pd.DataFrame:
    """The table by row, at the population's tastes or from another `kernel`.

    That gives a market's occasions × goods, and `extras` are its further arguments by block.
    `columns` are added to the table.
    """
    level, kernel = asked.by_row, kernel or _Probabilities()
    choices, products = choices_of(scenario, "Probabilities by row"), scenario.products
    found = scenario.run(kernel, *extras, then=None if level is None else "variance")
    cell = choices.occasion, products.goods.position[choices.product] + products.outside
    values, *variance = (by_occasion(scenario, own)[cell] for own in zip(*found))
    remedy = "Look for values outside the domain of the utility."
    choices.table.flag(np.isnan(values), "The model gives no probability", remedy)
    choices.table.finish()
    table = choices.own[[key for key in choices.table.keys if key in choices.own]]
    table = table.assign(**columns, probability=values)

    def variances(gradients: Gradients) -> np.ndarray:
        by_row, widest = gradients["probability"].T, max(own.goods for own in scenario.blocks)
        by_cell = np.zeros((len(choices.person), widest, by_row.shape[1]))
        by_cell[cell] = by_row
        weights = [(gather(by_cell[:, : b.goods], b.layout.occasions),) for b in scenario.blocks]
        return scenario.variances_of_sums(kernel, weights, *extras)

    if asked.statistic is not None:
        return asked.table(table, ["probability"], variances)
    if level is not None:
        table = table.assign(**interval(values, np.sqrt(variance[0]), level))
    return table.set_axis(choices.table.index)

"""What a fit says of individuals: their probabilities, their tastes, and what they would pay."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.demand.maps.population import Population, log_chances
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.readouts import demand_of, state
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
            lambda own, open_to, chosen: log_chances(own, own.by_consumer(delta, open_to), chosen)[
                :2
            ],
            market.available,
            at[-1],
        )


class _Posterior(Kernel):
    """By occasion, the tastes' mean and standard deviation under the given weights."""

    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array, ...]:
        def moments(demand: DemandMap, _: Available, weights: Array) -> tuple[Array, Array]:
            if (tastes := demand.kept_tastes()) is None:
                raise InputError(
                    "Posterior tastes need random coefficients, latent classes, or a NARUM whose "
                    "nodes are the tastes."
                )
            return weights @ tastes, jnp.sqrt(jnp.abs(weights @ (tastes - weights @ tastes) ** 2))

        return _population(model, market, *at[:-1])[0].each(moments, market.available, at[-1])


class _MarginalUtility(Kernel):
    """Its total over the consumers and their goods, and their number."""

    def __call__(self, *at: Any) -> tuple[Array, Array]:
        demand = demand_of(*at)
        inside, available = demand.response.inside, demand.market.available

        def total(step: Goods) -> tuple[Array, Array]:
            found, delta = demand.at(step)

            def of(own: DemandMap, open_to: Available) -> tuple[Array, Array]:
                if (utilities := own.mean_utilities(delta)) is None:
                    raise InputError(
                        "This map's mean utility is not known. Write the ratio yourself, with "
                        "fit.delta_method."
                    )
                return jnp.sum(utilities, where=open_to & (inside > 0)), open_to @ inside

            if not isinstance(found, Population):
                return of(found, available)
            totals, counts = found.each(of, available)
            return found.weights @ totals, found.weights @ counts

        _, slope, count = jax.jvp(total, (0 * inside,), (inside,), has_aux=True)
        return slope, count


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


def probabilities(scenario: Scenario, level: float | None) -> pd.DataFrame:
    choices, products = _choices(scenario, "Probabilities by row"), scenario.products
    found = scenario.run(_Probabilities(), then=None if level is None else "variance")
    cell = choices.occasion, products.goods.position[choices.product] + products.outside
    values, *variance = (_by_occasion(scenario, own)[cell] for own in zip(*found))
    remedy = "Look for values outside the domain of the utility."
    choices.table.flag(np.isnan(values), "The model gives no probability", remedy)
    choices.table.finish()
    table = choices.own[[key for key in choices.table.keys if key in choices.own]]
    table = table.assign(probability=values)
    if level is not None:
        table = table.assign(**interval(values, np.sqrt(variance[0]), level))
    return table.set_axis(choices.table.index)


def posterior_tastes(known: Known, labels: Sequence[str]) -> pd.DataFrame:
    scenario, specification = Scenario(known), known.specification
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
        names, params = specification.designs["random"].names, dict(zip(labels, known.params))
        means += [params.get(f"beta:{n}", 0) + params.get(f"individual:{n}", 0) for n in names]
    columns = dict(zip(names, means.T)) | {f"sd:{n}": own for n, own in zip(names, deviations.T)}
    columns |= dict(zip(specification.tastes.classes, weights.T))
    return pd.DataFrame(columns, choices.person_names())


def _numeric_columns(scenario: Scenario) -> list[Any]:
    specification = scenario.specification
    kinds: dict[Any, bool] = {}
    for name, design in specification.designs.items():
        if specification.parts[name].source in ("products", "choices"):
            for use in design.inputs:
                kinds[use.column] = kinds.get(use.column, True) and use.kind == "number"
    read = [name for source, name in scenario.blocks[0].keys if source in ("products", "choices")]
    found = [name for name, is_number in kinds.items() if is_number]
    return list(dict.fromkeys(found + [name for name in read if not str(name).endswith("_ids")]))


def willingness_to_pay(known: Known, names: Any, price: str, level: float) -> pd.DataFrame:
    scenario = Scenario(known)

    def marginal(name: str) -> tuple[float, np.ndarray]:
        found = scenario.run(_MarginalUtility(), scenario.responses(name), then="jacobian")
        total, count, jacobian = (scenario.by_market(own).sum(0) for own in zip(*found))
        return total / count, jacobian / count

    money, by_money = marginal(price)
    if names is None:
        skipped = price, scenario.products.table.resolved(price)
        names = [name for name in _numeric_columns(scenario) if name not in skipped]
    rows = {}
    for name in [names] if isinstance(names, str) else names:
        value, slopes = marginal(name)
        se = np.sqrt(known.variance((value * by_money / money - slopes) / money))
        rows[name] = {"estimate": -value / money} | interval(-value / money, se, level)
    return pd.DataFrame.from_dict(rows, orient="index")

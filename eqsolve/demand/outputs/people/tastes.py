"""Each person's tastes, given her choices."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.families.fixed_parts import fixed_parts
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, DemandMap
from eqsolve.demand.maps.population import log_chances
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.people.histories import fitted_choices
from eqsolve.demand.outputs.people.probabilities import by_occasion, choices_of, population_of
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.layout import gather
from eqsolve.tables.table import first_rows


class _Evidence(Kernel):
    """By occasion and taste, the log probability of the choice, and the taste's prior weight."""

    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array, ...]:
        population, delta = population_of(model, market, *at[:-1])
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

        return population_of(model, market, *at[:-1])[0].each(moments, market.available, at[-1])


def posterior_tastes(
    known: Known, labels: Sequence[str], qualities: tuple[np.ndarray, np.ndarray] | None
) -> pd.DataFrame:
    """`qualities` is each product row's delta and xi, if the fit has xi."""
    scenario = fitted_choices(known)
    specification = scenario.specification
    choices, layouts = choices_of(scenario, "Posterior tastes"), [b.layout for b in scenario.blocks]
    found = scenario.run(_Evidence(), [layout.chosen() for layout in layouts])
    widths = [own[0].shape[2] for own in found]
    logs, prior = (by_occasion(scenario, own) for own in zip(*found))
    first = first_rows(choices.person)
    logs, prior = sum_by(choices.person, logs, choices.people), prior[first]
    logs = np.where(prior != 0, logs, -np.inf)
    weights = prior * np.exp(logs - logs.max(1, keepdims=True))
    weights /= weights.sum(1, keepdims=True)
    spread = [weights[gather(choices.person, own.occasions), :n] for own, n in zip(layouts, widths)]
    means, deviations = (
        by_occasion(scenario, own)[first] for own in zip(*scenario.run(_Posterior(), spread))
    )
    names = ["taste"] if means.shape[1] == 1 else [f"taste{k}" for k in range(means.shape[1])]
    if "random" in specification.designs:
        names = specification.designs["random"].names
        means += fixed_parts(specification, dict(zip(labels, known.params)), qualities)
    columns = dict(zip(names, means.T)) | {f"sd:{n}": own for n, own in zip(names, deviations.T)}
    columns |= dict(zip(specification.tastes.classes, weights.T))
    return pd.DataFrame(columns, choices.person_names())

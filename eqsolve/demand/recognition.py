"""What a saved fit notes of its demand data, beyond the values in each column."""

import dataclasses
import zlib
from typing import Any

import numpy as np

from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.inputs.surveys import Survey
from eqsolve.tables.sums import grouping_sum, row_weights, stretched, weighted_sum

_NO_TRAITS = r"_ids$|^(shares|counts|market_size|weights|chosen)$|^(nodes|availab|ownership)"


def roles_of(data: Purchases) -> dict[str, object]:
    """By the argument that sets it, an option's value or a sum over what was read for that role.

    Most columns get their roles from their names, and so are known by their own sums.
    """
    found: dict[str, object] = {
        "outside=": data.products.outside,
        "whether there are choices=": data.choices is not None,
        "the number of surveys=": len(data.surveys),
    }
    if data.rule is not None:  # a default rule is among the fit's settings instead
        options = (str(getattr(data.rule, name, 0) or 0) for name in ("size", "seed", "by_person"))
        found["the rule in agents="] = " ".join([type(data.rule).__name__, *options])
    if (choices := data.choices) is not None:
        weights = row_weights(choices.table, ["market_ids", "agent_ids", "choice_ids"])
        weights = weights[choices.first_row]
        found["which choices are one person's"] = grouping_sum(choices.person, weights)
        sampling = np.ones(len(weights)) if choices.weights is None else choices.weights
        found["the people's weights"] = weighted_sum(sampling, weights)
    for number, survey in enumerate(data.surveys, 1):
        found |= {f"{name}= of survey {number}": own for name, own in _described(survey).items()}
    return found


def _described(survey: Survey) -> dict[str, object]:
    weights = np.array([0.5 + zlib.crc32(str(name).encode()) / 2**32 for name in survey.observed])
    markets = None if survey.markets is None else " ".join(sorted(map(str, survey.markets)))
    pairs = np.outer(weights, weights).ravel()
    return {
        "observed": weighted_sum(np.array(list(survey.observed.values()), float), weights),
        "observations": survey.observations,
        "markets": markets,
        "cov": None if survey.cov is None else weighted_sum(survey.cov.ravel(), pairs),
    }


def with_stretched_traits(data: Purchases) -> Purchases:
    parts: Any = {"products": data.products, "agents": data.agents, "choices": data.choices}
    changes = {
        name: dataclasses.replace(own, table=stretched(own.table, own.table.matching(_NO_TRAITS)))
        for name, own in parts.items()
        if own is not None
    }
    return dataclasses.replace(data, **changes)

"""Counts that were scaled up to a population, and the size of the sample behind them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.matching.inputs.matches import Matches
from eqsolve.runtime.errors import InputError, listing

_FORMS = "one number for the table, a dict or a Series by market, or the name of a column"


def with_sample_size(data: Matches, sample_size: Any) -> Matches:
    """The data with the sample's counts, and the `inflation` that gives back the population's."""
    if sample_size is None:
        return data
    codes, names = data.markets
    totals = np.bincount(codes, data.counts, len(names))
    if isinstance(sample_size, Mapping | pd.Series):
        factors = totals / _positive(_by_market(data, sample_size))
    elif isinstance(sample_size, str):
        factors = totals / _positive(_from_column(data, sample_size))
    elif np.ndim(sample_size) == 0 and not isinstance(sample_size, bool):
        factors = np.full(len(names), totals.sum() / _positive(sample_size))
    else:
        raise InputError(f"sample_size must be {_FORMS}.")
    return dataclasses.replace(data, counts=data.counts / factors[codes], inflation=factors[codes])


def _positive(sizes: Any) -> np.ndarray:
    try:
        numbers = np.asarray(sizes, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.all(np.isfinite(numbers) & (numbers >= 1)):
        raise InputError(
            f"sample_size is the number of households that were sampled, at least 1. Give {_FORMS}."
        )
    return numbers


def _by_market(data: Matches, given: Any) -> list[Any]:
    names, columns = data.markets.names, data.roles.market
    if isinstance(given, pd.Series):
        if len(columns) > 1 and set(given.index.names) == set(columns):
            given = given.reorder_levels(columns)
        if given.index.has_duplicates:
            raise InputError("sample_size has several values for one market. Give each market one.")
    sizes = dict(given.items())
    if lacking := [name for name in names if name not in sizes]:
        raise InputError(
            f"sample_size has no value for markets {listing(map(repr, lacking))}. Index it by "
            "market, with ids that are spelled as in the table."
        )
    return [sizes[name] for name in names]


def _from_column(data: Matches, name: str) -> np.ndarray:
    """A market's rows that are not blank must agree."""
    values = data.table.numbers(data.table.resolved(name), needed=False)
    data.table.finish()
    by_market = pd.Series(values).groupby(data.markets.codes)
    if (unclear := by_market.nunique().to_numpy() != 1).any():
        raise InputError(
            f"Column {name!r} must hold one sample size for each market, but it is blank or varies "
            f"within markets {listing(data.markets.names[unclear])}. Repeat the market's total "
            "number of sampled households in each of its rows."
        )
    return by_market.first().to_numpy()

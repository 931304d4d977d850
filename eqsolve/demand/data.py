"""`DemandData`: products, and perhaps agents and individual choices, in PyBLP's conventions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.demand.inputs.choices import ACROSS, WITHIN
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.inputs.surveys import Survey
from eqsolve.estimation.family import Data
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError, check_choice
from eqsolve.runtime.labels import Alignment
from eqsolve.tables.markets import groups_of
from eqsolve.tables.sums import column_sums
from eqsolve.tables.table import Labels


class DemandData(Data[Purchases]):
    """Products in markets, with PyBLP's column names and no row for the outside good.

    Within a market, goods are in the order of `product_ids` if there are any, and otherwise in
    the order of the rows. Results by row always follow the input. The reserved names of columns
    are found in any case, and with stray spaces.

    Args:
        products: A pandas, Polars or Arrow frame with `market_ids` and `shares`, and as needed
            `prices`, `product_ids`, `nesting_ids`, `clustering_ids`, `demand_instruments0`, ...
            `firm_ids` and any traits. `counts` and `market_size` can stand for the shares. It is
            copied, and never changed.
        agents: A frame with `market_ids`, `weights`, `nodes0`, ... and any demographics; or a
            rule for standard normal nodes, `GaussHermite` or `Sobol`. With None the rule is
            Gauss–Hermite in up to three dimensions, and `Sobol(1024)` beyond; a panel gets a finer
            one, which the fit refines as needed. A fit checks any rule's error. Columns such as
            `availability0`, ... or `distance0`, ... have one value for each of the market's rows.
            With `agent_ids`, and weights that sum to one for each, every person has her own.
        choices: Individual choices: a frame with one row for each person and each good open to
            her, with `market_ids`, `agent_ids`, `product_ids`, `chosen` and any covariates. With
            no `shares` among the products, the sample's own are used. It may have `choice_ids`
            for a person's several occasions, her sampling `weights`, and `availability` of 0 or
            1. With choices, `products` may be left out, and so may the ids of a single market.
        outside: False if the markets have no outside good, so that the shares sum to one.
        surveys: One `Survey` or several, whose moments GMM matches too.
        people: For choices in several markets: "across markets" if an agent id is the same person
            everywhere, or "within markets" if each market numbers its own people. If you do not
            say, and an id recurs across markets, there is a warning. The ids are then read across
            markets only if there are `choice_ids`, and no agent has the same one in two markets.
    """

    def __init__(
        self,
        products: Any = None,
        agents: Any = None,
        *,
        choices: Any = None,
        outside: bool = True,
        surveys: Survey | Sequence[Survey] = (),
        people: str | None = None,
    ) -> None:
        if people is not None:
            check_choice("people", people, (ACROSS, WITHIN))
            if choices is None:
                raise InputError("people= is about individual choices. Pass choices=, or drop it.")
        listed = tuple(surveys) if isinstance(surveys, Sequence) else (surveys,)
        if not all(isinstance(survey, Survey) for survey in listed):
            raise InputError("surveys must be an eq.Survey, or a list of them.")
        found = Purchases.read(products, agents, choices, bool(outside), people)
        self._checked = dataclasses.replace(found, surveys=listed)

    @property
    def products(self) -> pd.DataFrame:
        """A copy of the table of products."""
        table = self._checked.products.table
        return table.frame.set_axis(table.index).copy()

    @classmethod
    def from_arrays(
        cls,
        shares: ArrayLike,
        columns: Mapping[str, ArrayLike] | None = None,
        *,
        instruments: ArrayLike | None = None,
        agents: Any = None,
        outside: bool = True,
    ) -> Self:
        """From markets × goods arrays, with no column for the outside good.

        Markets and goods are numbered from 0, in `market_ids` and `product_ids`. pandas
        arguments are aligned by their labels with the first that has any.

        Args:
            shares: The goods' shares.
            columns: Prices and traits by name, each shaped like `shares` or broadcasting to it.
            instruments: The excluded instruments, markets × goods × instruments.
            agents: As for `DemandData`.
            outside: As for `DemandData`.
        """
        aligned, axes = Alignment(), ("markets", "goods")
        inside = np.atleast_2d(as_array(aligned(shares, "shares", *axes), "shares"))
        if inside.ndim != 2:
            raise InputError(f"shares must be markets × goods, not of shape {inside.shape}.")
        named = {"shares": inside, **{k: aligned(v, k, *axes) for k, v in (columns or {}).items()}}
        if instruments is not None:
            instruments = aligned(instruments, "instruments", *axes)
            layers = np.moveaxis(np.atleast_3d(as_array(instruments, "instruments")), -1, 0)
            named |= {f"demand_instruments{k}": layer for k, layer in enumerate(layers)}
        table = dict(zip(("market_ids", "product_ids"), np.indices(inside.shape).reshape(2, -1)))
        for name, value in named.items():
            try:
                table[name] = np.broadcast_to(value, inside.shape).ravel()
            except ValueError:
                raise InputError(
                    f"{name} has shape {np.shape(value)}, but the shares have {inside.shape}."
                ) from None
        return cls(pd.DataFrame(table), agents, outside=outside)

    def _groups(self, by: Any) -> Labels:
        return groups_of(self._checked.products.table, self._checked.products.markets, by)

    def _sums(self) -> dict[str, list[float]]:
        parts = self._checked.products, self._checked.agents, self._checked.choices
        return {k: v for own in parts if own is not None for k, v in column_sums(own.table).items()}

    def __repr__(self) -> str:
        products = self._checked.products
        return (
            f"DemandData({len(products.markets.names)} markets of up to "
            f"{products.goods.sizes.max()} goods, {len(products.table):,} rows)"
        )

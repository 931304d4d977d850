"""`DemandData`: products, and perhaps agents and individual choices, in PyBLP's conventions."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.estimation.family import Data
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.labels import Alignment
from eqsolve.tables.markets import groups_of
from eqsolve.tables.table import Labels


class DemandData(Data[Purchases]):
    """Products in markets, with PyBLP's column names and no row for the outside good.

    Within a market, goods are in the order of `product_ids` if there are any, and otherwise in
    the order of the rows. Results by row always follow the input. The reserved names of columns
    are found in any case, and with stray spaces.

    Args:
        products: A pandas, Polars or Arrow frame with `market_ids` and `shares`, and as needed
            `prices`, `product_ids`, `nesting_ids`, `clustering_ids`, `demand_instruments0`, ...
            and any traits. It is copied, and never changed.
        agents: A frame with `market_ids`, `weights`, `nodes0`, ... and any demographics; or a
            rule for standard normal nodes, `GaussHermite` or `Sobol`. With None the rule is
            Gauss–Hermite in up to three dimensions, and `Sobol(1024)` beyond. Columns such as
            `availability0`, ... or `distance0`, ... have one value for each of the market's rows.
        choices: Individual choices: a frame with one row for each person and each good open to
            her, with `market_ids`, `agent_ids`, `product_ids`, `chosen` and any covariates. With
            no `shares` among the products, the sample's own are used. It may have each person's
            sampling `weights`, and `availability` of 0 or 1.
        outside: False if the markets have no outside good, so that the shares sum to one.
    """

    def __init__(
        self, products: Any, agents: Any = None, *, choices: Any = None, outside: bool = True
    ) -> None:
        self._checked = Purchases.read(products, agents, choices, bool(outside))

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

    def __repr__(self) -> str:
        products = self._checked.products
        return (
            f"DemandData({len(products.markets.names)} markets of up to "
            f"{products.goods.sizes.max()} goods, {len(products.table):,} rows)"
        )

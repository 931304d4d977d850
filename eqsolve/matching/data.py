"""`MatchingData`: observed matches, as a table of cells or as one row a couple."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.estimation.family import Data
from eqsolve.matching.inputs.arrays import table_from_arrays
from eqsolve.matching.inputs.cells import read_cells
from eqsolve.matching.inputs.couples import read_couples
from eqsolve.matching.inputs.matches import Matches, Roles
from eqsolve.matching.inputs.sample_size import with_sample_size
from eqsolve.runtime.errors import InputError, check_choice
from eqsolve.tables.markets import groups_of
from eqsolve.tables.sums import column_sums
from eqsolve.tables.table import Labels


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list) else [names]


def _is_by_market(counts: Any) -> bool:
    return np.ndim(counts[0]) == 2 if isinstance(counts, list | tuple) else np.ndim(counts) == 3


class MatchingData(Data[Matches]):
    """Counts of matches, one row for each pair of types in each market.

    Types are put in sorted order, which is the order of the arrays that a model sees.

    Args:
        table: A pandas, Polars or Arrow frame. It is copied, and never changed.
        x: The column of one side's types.
        y: The column of the other side's.
        count: The column of counts, or of any nonnegative flows.
        market: The column of markets, if there are several; or a list that together name them.
        transfer: The column of transfers from y to x, each one noisy observation of its cell's.
            Blank means that it was not observed.
        transfer_is: "paid" for what y pays, the gross wage; "received" for what x gets, the net
            wage; or "wedge" for their sum, the paper's w. Unsaid, it is "wedge", with a warning.
        cluster: The column of clusters, for `se="cluster"`; or a list, to cluster in several ways.
        absent: What a pair with no row means: "impossible", or "zero" for possible but unseen.
        singles: Whether agents may stay unmatched. A row with a blank partner counts singles.
        sample_size: If the counts were scaled up to a population, the number of households that
            were sampled: one number for the whole table, or one for each market, as a dict, a
            Series or the name of a column. Errors and tests are then those of the sample, and
            predictions stay in the population's units.
    """

    def __init__(
        self,
        table: Any,
        x: Any,
        y: Any,
        count: Any,
        *,
        market: Any = None,
        transfer: Any = None,
        transfer_is: str | None = None,
        cluster: Any = None,
        absent: str | None = None,
        singles: bool = False,
        sample_size: Any = None,
    ) -> None:
        check_choice("absent", absent, (None, "impossible", "zero"))
        roles = Roles([x], [y], _listed(market), transfer, _listed(cluster), count, transfer_is)
        self._checked = with_sample_size(
            read_cells(table, roles, absent, bool(singles)), sample_size
        )

    @classmethod
    def from_arrays(
        cls,
        counts: ArrayLike,
        columns: Mapping[str, ArrayLike] | None = None,
        *,
        transfers: ArrayLike | None = None,
        transfer_is: str | None = None,
        allowed: ArrayLike | None = None,
        singles: tuple[ArrayLike, ArrayLike] | None = None,
        sample_size: Any = None,
    ) -> Self:
        """From X × Y counts, markets × X × Y counts, or a list of matrices of any sizes.

        Markets and types are numbered from 0, in columns "market", "x" and "y". pandas
        arguments are aligned by their labels with the first that has any.

        Args:
            counts: The matches.
            columns: Covariates by name, each shaped like `counts` or broadcasting to it.
            transfers: Likewise, with NaN where none was observed.
            transfer_is: As for `MatchingData`.
            allowed: Likewise, a mask of the pairs that can match.
            singles: The counts of singles of each side, `(single_x, single_y)`.
            sample_size: As for `MatchingData`, or a list with one number for each market.
        """
        if isinstance(sample_size, list | tuple) or getattr(sample_size, "ndim", 0) == 1:
            markets = len(counts) if _is_by_market(counts) else 1  # type: ignore[arg-type]
            if len(sample_size) != markets:
                raise InputError(f"sample_size must be one number, or {markets}: one by market.")
            if not isinstance(sample_size, pd.Series):
                sample_size = dict(enumerate(sample_size))
        extras = {**(columns or {}), **({} if transfers is None else {"transfer": transfers})}
        return cls(
            table_from_arrays(counts, extras, allowed, singles),
            "x",
            "y",
            "count",
            market="market",
            transfer=None if transfers is None else "transfer",
            transfer_is=transfer_is,
            absent="impossible",
            singles=singles is not None,
            sample_size=sample_size,
        )

    @classmethod
    def from_couples(
        cls,
        table: Any,
        x: Any | Sequence[Any],
        y: Any | Sequence[Any],
        *,
        weight: Any = None,
        market: Any = None,
        transfer: Any = None,
        transfer_is: str | None = None,
        cluster: Any = None,
        shocks: str = "type",
    ) -> Self:
        """From one row a couple. People of a market with the same traits are merged into a type.

        It takes no singles; count them in a table of cells instead.

        Args:
            table: A pandas, Polars or Arrow frame.
            x: The columns of one partner's traits, discrete or continuous.
            y: The columns of the other's.
            weight: The column of sampling weights. They are scaled to average one.
            market: As for `MatchingData`.
            transfer: The column of each couple's transfer from y to x; blank if not observed.
            transfer_is: As for `MatchingData`.
            cluster: As for `MatchingData`.
            shocks: "type" if people have a shock for each type of partner, as in the paper; or
                "person" if for each partner, so that merging identical people changes nothing.
        """
        x, y = (list(own) if isinstance(own, list | tuple | pd.Index) else [own] for own in (x, y))
        data = cls.__new__(cls)
        roles = Roles(
            x, y, _listed(market), transfer, _listed(cluster), weight, transfer_is, shocks
        )
        data._checked = read_couples(table, roles)
        return data

    def _groups(self, by: Any) -> Labels:
        return groups_of(self._checked.table, self._checked.markets, by)

    def _sums(self) -> dict[str, list[float]]:
        return column_sums(self._checked.table)

    def __repr__(self) -> str:
        data = self._checked
        return (
            f"MatchingData({len(data.markets.names)} markets of up to {data.x.types.sizes.max()} "
            f"× {data.y.types.sizes.max()} types, {data.counts.sum():,.10g} households)"
        )

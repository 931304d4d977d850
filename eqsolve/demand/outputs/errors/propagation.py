"""From the slopes of an output to its variance, by the delta method.

A market's outputs depend on the fit's parameters, and on a few of the further estimates that
`sources.py` lists. So slopes have a column for each parameter, followed by some *local* columns,
which stand for other estimates in each market. Forward differentiation then needs only as many
directions as one market has, however many markets there are.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from eqsolve.demand.outputs.errors.levels import placed
from eqsolve.demand.outputs.errors.sources import Sources
from eqsolve.estimation.inference.influence import Covariances
from eqsolve.estimation.inference.scores import members_of
from eqsolve.estimation.inference.tests import root_of
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import Members
from eqsolve.tables.table import Labels

ByMarket = Float[np.ndarray, "S markets width"]  # the slopes of S numbers that may span markets


class Local(NamedTuple):
    """Some local columns. In each market, a column stands for a weighted sum of estimates."""

    source: str
    weights: sparse.csr_array  # a row for each sum, on the estimates of the source
    markets: Int[np.ndarray, "sums"]
    columns: Int[np.ndarray, "sums"]
    slopes: Float[np.ndarray, "rows W"]  # of each product row's utility or cost

    @classmethod
    def of_rows(cls, source: str, weights: sparse.csr_array, markets: Labels) -> "Local":
        """One column for each product row of a market whose `weights` are not all zero."""
        at = np.unique(weights.nonzero()[0])
        codes = markets.codes[at]
        columns = Members.of(codes, len(markets.names)).position if at.size else at
        slopes = np.zeros((len(markets.codes), columns.max(initial=-1) + 1))
        slopes[at, columns] = 1
        return cls(source, weights[at], codes, columns, slopes)


def widened(slopes: np.ndarray, width: int) -> np.ndarray:
    """With zeros for further columns, up to `width`."""
    if slopes.shape[-1] >= width:
        return slopes
    return np.pad(slopes, [(0, 0)] * (slopes.ndim - 1) + [(0, width - slopes.shape[-1])])


@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """The covariance of all that the columns of some slopes stand for."""

    cov: Float[np.ndarray, "R R"]  # of the parameters
    markets: int
    sources: Sources | None = None
    local: Sequence[Local] = ()

    @property
    def width(self) -> int:
        return len(self.cov) + sum(own.slopes.shape[1] for own in self.local)

    def with_columns(self, more: Sequence[Local]) -> "Errors":
        return dataclasses.replace(self, local=[*self.local, *more])

    @functools.cached_property
    def _weights(self) -> sparse.csr_array:
        """On the further estimates, with a row for each market and local column."""
        assert self.sources is not None
        width, first, parts = self.width - len(self.cov), 0, []
        for own in self.local:
            self.sources.warn_if_unseen(own.source, own.weights)
            rows = own.markets * width + first + own.columns
            weights = self.sources.on_all(own.source, own.weights)
            parts.append(placed(weights, rows, self.markets * width))
            first += own.slopes.shape[1]
        return sum(parts[1:], parts[0])

    @property
    def _further(self) -> Covariances:
        assert self.sources is not None
        return self.sources.covariances

    def roots(self, markets: np.ndarray) -> Float[np.ndarray, "markets width width"]:
        """For each of these markets, an L with L Lᵀ = the covariance of its columns."""
        size, width = len(self.cov), self.width - len(self.cov)
        root = np.pad(root_of(self.cov), (0, width))
        if not width:
            return np.broadcast_to(root, (len(markets), size, size))
        require_memory(2.0 * len(markets) * root.size, "These intervals", "Pass fewer markets.")
        by_market = (self._weights[t * width : (t + 1) * width] for t in markets.tolist())
        return np.array(
            [
                root_of(self._further.through(own).with_params(self.cov)) if own.nnz else root
                for own in by_market
            ]
        )

    def variances(self, slopes: Sequence[np.ndarray], markets: np.ndarray) -> list[np.ndarray]:
        """For each matrix of `slopes`, the variance of each row, which is of one of `markets`."""
        if self.width == len(self.cov):
            return [((own @ root_of(self.cov)) ** 2).sum(1) for own in slopes]
        stacked = np.array([widened(own, self.width) for own in slopes])
        found, roots = np.zeros(stacked.shape[:2]), self.roots(np.arange(self.markets))
        for rows, root in zip(members_of(markets, self.markets), roots):
            found[:, rows] = ((stacked[:, rows] @ root) ** 2).sum(2)
        return list(found)

    def variances_of_sums(self, slopes: ByMarket) -> Float[np.ndarray, "S"]:
        """The variances of numbers that depend on several markets."""
        by_params = slopes[..., : len(self.cov)].sum(1)
        found = ((by_params @ root_of(self.cov)) ** 2).sum(1)
        if self.width == len(self.cov):
            return found
        by_others = slopes[..., len(self.cov) :].reshape(len(slopes), -1) @ self._weights
        cross, own = self._further
        return found + ((2 * by_params @ cross.T + by_others @ own) * by_others).sum(1)

    def summed(self, gradient: np.ndarray, slopes: np.ndarray, markets: np.ndarray) -> ByMarket:
        """The slopes of `gradient @ rows`, for rows with these `slopes` in these `markets`."""
        size = len(gradient) * self.markets
        require_memory(3.0 * size * self.width, "This statistic", "Return fewer numbers.")
        # A sparse product never reads the rows that are not used, whose slopes may be NaN.
        sums, rows = np.nonzero(gradient)
        entries = gradient[sums, rows], (sums * self.markets + markets[rows], rows)
        found = sparse.csr_array(entries, (size, len(slopes))) @ widened(slopes, self.width)
        return found.reshape(len(gradient), self.markets, self.width)

"""The four kinds of standard error in matching.

All are the delta method: the estimate is a function of the observed table, margins included. Let
row i of the table have the count nᵢ and the fitted mass μᵢ, and let N = Σ nᵢ. Write ψᵢ for the
derivative of the estimate in nᵢ, and τᵢ for the influence of the row's transfer, if it has one.

For a table of cells, the covariance under each `se` is

    "robust"   Σ nᵢ ψᵢψᵢᵀ − (Σ nᵢψᵢ)(Σ nᵢψᵢ)ᵀ / N + Σ τᵢτᵢᵀ      households are sampled
    "model"    the same at nᵢ = μᵢ; see `MatchingStudy.covariance_at_fit`
    "cells"    Σ sᵢsᵢᵀ, with sᵢ = (nᵢ − μᵢ) ψᵢ + τᵢ                cells are sampled
    "cluster"  G / (G − 1) Σ_c S_c S_cᵀ                          G clusters are sampled

where S_c is the sum of sᵢ over cluster c. In a table of couples, nᵢ is a couple's sampling weight
and sᵢ = nᵢψᵢ + τᵢ. Then "robust" is Σ sᵢsᵢᵀ − (Σ sᵢ)(Σ sᵢ)ᵀ / N, and "cluster" is as above.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eqsolve.estimation.engine.derivatives import SecondOrder
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.covariance import centred, clustered_in_ways
from eqsolve.estimation.inference.scores import Scores, Units, unpadded
from eqsolve.matching.estimators.equations import Expected, MatchingBlock
from eqsolve.matching.inputs.matches import Matches
from eqsolve.runtime.errors import InputError


class Influence(NamedTuple):
    """Each observation's influence on the estimates, as markets × observations × parameters."""

    of_count: np.ndarray  # ψ: the change from one more household like this one
    of_transfer: np.ndarray | None = None  # τ: the change from observing its transfer


@dataclasses.dataclass(frozen=True)
class InfluenceSums(Kernel):
    """Σ nᵢ sᵢsᵢᵀ and Σ nᵢ sᵢ in one market, where sᵢ is the gradient's derivative in a count nᵢ.

    The sᵢ of all markets would take as many times the data's memory as there are parameters. This
    kernel sums them within each market, so that they are never all held at once.
    """

    influence: Any  # the kernel that gives s

    def __call__(self, model: Any, market: Any, *at: Any) -> tuple[Any, Any]:
        found = self.influence(model, market, *at)
        scores = found.influence[0] if isinstance(found, SecondOrder) else found
        weighted = market.sample.counts[:, None] * scores
        return weighted.T @ scores, weighted.sum(0)


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How the data were sampled, and the covariance that follows from that.

    `kind` is the estimator's `se`.
    """

    kind: str
    data: Matches
    blocks: Sequence[MatchingBlock]
    pool: Pool

    def check(self) -> None:
        """Raise if the data cannot give this kind of error."""
        if self.kind == "cluster" and not self.data.clusters:
            raise InputError('se="cluster" needs a cluster= column in the MatchingData.')
        if self.kind == "cells" and self.data.by_couple:
            raise InputError('se="cells" is for a table of cells. For couples, use se="robust".')
        if self.is_of_cells and self.data.inflation is not None:
            raise InputError(
                f"With se={self.kind!r} the sampled units are cells or clusters of them, whose "
                "errors do not depend on a number of households. Leave out sample_size=, or use "
                'se="robust".'
            )

    @property
    def is_of_cells(self) -> bool:
        """Whether the table's cells are the sampled units, and not the households in them."""
        return self.kind in ("cells", "cluster") and not self.data.by_couple

    def rows_in(self, block: MatchingBlock) -> np.ndarray:
        """The table's row for each market and observation, or -1 if it is left out.

        A cluster that has only cells fitted as empty must not count among the clusters.
        """
        if self.kind != "cluster":
            return block.layout.rows
        is_empty = np.take_along_axis(block.fitted_as_empty, block.layout.units, 1)
        return np.where(is_empty, -1, block.layout.rows)

    def covariance(self, engine: Engine, point: Evaluation, found: list[Influence]) -> np.ndarray:
        """By group, the estimates' covariance, from the influence in each block."""
        rows, (of_count, of_transfer) = list(map(self.rows_in, self.blocks)), zip(*found)
        residuals = None
        if self.is_of_cells:
            by_block = [
                np.take_along_axis(block.markets.sample.counts - mean.counts, block.layout.units, 1)
                for block, mean in zip(self.blocks, engine.each(Expected(), point))
            ]
            residuals = unpadded(by_block, rows)
        return self.covariance_of(
            Scores.of_blocks(of_count, rows, engine.groups, self.pool),
            residuals,
            None if of_transfer[0] is None else unpadded(of_transfer, rows),
        )

    def covariance_of(
        self, of_count: Scores, residuals: Any, of_transfer: np.ndarray | None = None
    ) -> np.ndarray:
        """By group, the estimates' covariance, by the formulas at the head of this file.

        `of_count` holds ψᵢ and `of_transfer` holds τᵢ. The `residuals` nᵢ − μᵢ are read only if
        cells are the sampled units.
        """
        households = of_count._replace(counts=self.data.counts[of_count.rows])
        if self.kind == "robust" and not self.data.by_couple:
            cov = centred(households.squares(), households.total(), households.number())
            if of_transfer is not None:
                cov += of_count._replace(values=of_transfer).squares()
            return cov
        values = (of_count._replace(counts=residuals) if self.is_of_cells else households).weighted
        scores = of_count._replace(values=values if of_transfer is None else values + of_transfer)
        if self.kind == "cluster":
            ways = [Units.named(way, self.pool.hosts) for way in self.data.clusters]
            return clustered_in_ways(scores, ways, self.data.roles.cluster)
        if self.kind == "cells":
            return scores.squares()
        return centred(scores.squares(), scores.total(), households.number())

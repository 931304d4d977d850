"""The four kinds of standard error in matching, and the bootstrap that goes with each.

All are the delta method: the estimate is a function of the observed table, margins included.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eqsolve.estimation.engine.derivatives import SecondOrder
from eqsolve.estimation.engine.evaluation import Engine, Evaluation
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Pool
from eqsolve.matching.estimators.equations import Expected, MatchingBlock, Sample, sample_of
from eqsolve.matching.inputs.layout import Layout
from eqsolve.matching.inputs.matches import Matches, merged
from eqsolve.runtime.errors import InputError, warn
from eqsolve.tables.layout import gather

_ROUNDING = 1e-10  # an eigenvalue this small, relative to its reference, is taken for zero


class Effects(NamedTuple):
    """By market and observation of a block, the change in the estimates..."""

    of_count: np.ndarray  # from one more household like it
    of_transfer: np.ndarray | None = None  # from having its transfer at all


@dataclasses.dataclass(frozen=True)
class Scatter(Kernel):
    """Σ count · s·s' and Σ count · s over the cells, where s is a count's influence.

    It keeps the influence, which is as many times the data as there are parameters, out of memory.
    """

    influence: Any  # the kernel that gives it

    def __call__(self, model: Any, market: Any, *at: Any) -> tuple[Any, Any]:
        found = self.influence(model, market, *at)
        scores = found.influence[0] if isinstance(found, SecondOrder) else found
        weighted = market.sample.counts[:, None] * scores
        return weighted.T @ scores, weighted.sum(0)


def centred(squares: np.ndarray, total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return squares - total[:, None] * total[..., None] / count[:, None, None]


def without_negative_part(cov: np.ndarray, reference: np.ndarray) -> np.ndarray | None:
    """`cov` with its negative eigenvalues set to zero, or None if it has none.

    The eigenvalues are taken in the coordinates in which the positive semidefinite `reference` is
    the identity. So the result does not depend on the terms' units, or on how they are combined.
    """
    if not (np.isfinite(reference).all() and reference.any()):
        return None
    scale = np.sqrt(np.where(np.diag(reference) > 0, np.diag(reference), 1))
    sizes, axes = np.linalg.eigh(reference / scale / scale[:, None])
    sizes, axes = sizes[sizes > _ROUNDING], axes[:, sizes > _ROUNDING]
    inward, outward = axes / np.sqrt(sizes) / scale[:, None], axes * np.sqrt(sizes) * scale[:, None]
    eigenvalues, vectors = np.linalg.eigh(inward.T @ cov @ inward)
    if eigenvalues[0] > -_ROUNDING:
        return None
    root = outward @ vectors * np.sqrt(np.maximum(eigenvalues, 0))
    # A parameter that is held has no variance, and rounding must not give it one.
    root[np.diag(reference) == 0] = 0
    return root @ root.T


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How the data were drawn: `kind` is the estimator's `se`."""

    kind: str
    data: Matches
    blocks: Sequence[MatchingBlock]
    pool: Pool

    @property
    def _layouts(self) -> list[Layout]:
        return [block.layout for block in self.blocks]

    def check(self) -> None:
        if self.kind == "cluster" and not self.data.clusters:
            raise InputError('se="cluster" needs a cluster= column in the MatchingData.')
        if self.kind == "cells" and self.data.by_couple:
            raise InputError('se="cells" is for a table of cells. For couples, use se="robust".')

    def covariance(self, engine: Engine, point: Evaluation, effects: list[Effects]) -> np.ndarray:
        if self.kind == "robust":
            return self._of_couples(engine, effects)
        if self.data.by_couple:
            surprises = [self.data.counts[layout.rows] for layout in self._layouts]
        else:
            surprises = [
                np.take_along_axis(block.markets.sample.counts - mean.counts, block.layout.units, 1)
                for block, mean in zip(self.blocks, engine.each(Expected(), point))
            ]
        scores = [
            (surprise * (layout.rows >= 0))[..., None] * own.of_count
            + (0 if own.of_transfer is None else own.of_transfer)
            for surprise, layout, own in zip(surprises, self._layouts, effects)
        ]
        if self.kind == "cells":
            return engine.pooled([score.mT @ score for score in scores])
        return self._clustered(engine, scores)

    def _of_couples(self, engine: Engine, effects: list[Effects]) -> np.ndarray:
        squares, totals = [], []
        for layout, (of_count, of_transfer) in zip(self._layouts, effects):
            scores = gather(self.data.counts, layout.rows)[..., None] * of_count
            if self.data.by_couple:
                scores = scores if of_transfer is None else scores + of_transfer
                squares.append(scores.mT @ scores)
            else:
                noise = 0 if of_transfer is None else of_transfer.mT @ of_transfer
                squares.append(scores.mT @ of_count + noise)
            totals.append(scores.sum(1))
        households = engine.pooled([block.markets.sample.counts.sum(1) for block in self.blocks])
        return centred(engine.pooled(squares), engine.pooled(totals), households)

    def _informative(self, block: MatchingBlock) -> np.ndarray:
        """By market and observation. A cluster of separated cells alone does not count."""
        is_empty = np.take_along_axis(block.fitted_as_empty, block.layout.units, 1)
        return (block.layout.rows >= 0) & ~is_empty

    def _clustered(self, engine: Engine, scores: list[np.ndarray]) -> np.ndarray:
        real = [self._informative(block) for block in self.blocks]
        rows = np.concatenate([layout.rows[mask] for layout, mask in zip(self._layouts, real)])
        groups = np.concatenate([g.repeat(mask.sum(1)) for g, mask in zip(engine.groups, real)])
        flat = np.concatenate([score[mask] for score, mask in zip(scores, real)])
        return self.clustered(flat, rows, groups)

    def clustered(self, flat: np.ndarray, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """By group, the clustered covariance from each observation's effect on the estimates.

        Several ways are combined by inclusion and exclusion, which can give a negative variance.
        That is repaired as in Cameron, Gelbach and Miller (2011).
        """
        ways, squares, unsigned = self.data.clusters, np.zeros(()), np.zeros(())
        counts: list[Any] = []
        for size in range(1, len(ways) + 1):
            for some in itertools.combinations(ways, size):
                codes, names = merged(list(some))
                own, count = self.pool.hosts.clustered(
                    flat, (codes[rows], names), groups, self.pool.size
                )
                squares, counts = squares - (-1) ** size * own, [*counts, count]
                unsigned = unsigned + own
        count = np.min(counts, 0)
        if self.pool.size == 1 and count[0] < 2:
            raise InputError('se="cluster" needs at least two clusters.')
        if len(ways) > 1:
            squares = self._repaired(squares, unsigned)
        return squares * (count / np.where(count > 1, count - 1, np.nan))[:, None, None]

    def _repaired(self, squares: np.ndarray, unsigned: np.ndarray) -> np.ndarray:
        repairs = list(map(without_negative_part, squares, unsigned))
        if count := sum(own is not None for own in repairs):
            where = f" in {count} of {len(repairs)} fits" * (len(repairs) > 1)
            warn(
                f"The covariance clustered by {' and '.join(map(str, self.data.roles.cluster))} is "
                f"not positive semidefinite{where}: it gives some combination of the estimates a "
                "negative variance, as can happen with few clusters. Its negative eigenvalues are "
                "set to zero, as in Cameron, Gelbach and Miller (2011). An error can then be far "
                "too small, or zero, so compare with the errors clustered in each way alone."
            )
        return np.stack([old if new is None else new for old, new in zip(squares, repairs)])

    def resampled(self, theta: np.ndarray, rng: np.random.Generator) -> list[Sample]:
        """New samples for a pool whose groups are copies of the data.

        Couples, or clusters of them, are drawn with replacement. Where cells are the sampled
        units, the signs of their residuals are drawn instead (the wild bootstrap). Transfers get
        random weights, since new signs would leave the variance of their noise as it is.
        """
        data, kind = self.data, self.kind
        if kind == "cluster" and len(data.clusters) > 1:
            raise InputError("The bootstrap draws clusters of one kind. Use the analytic errors.")
        rows, hosts = np.arange(len(data.counts)), self.pool.hosts
        sampled = data.clusters[0] if kind == "cluster" else (rows, hosts.own_names(len(rows)))
        unit, units = hosts.codes(*sampled)

        def by_row(draws: np.ndarray) -> list[np.ndarray]:
            return [
                draws[self.pool.groups[block.ids, None], unit[layout.rows]] * (layout.rows >= 0)
                for block, layout in zip(self.blocks, self._layouts)
            ]

        if data.by_couple:
            drawn = by_row(rng.multinomial(units, np.full(units, 1 / units), self.pool.size))
            return [
                sample_of(layout, times * data.counts[layout.rows])
                for layout, times in zip(self._layouts, drawn)
            ]

        samples = [block.markets.sample for block in self.blocks]
        wild = kind in ("cells", "cluster")
        if wild or kind == "model":
            engine = Engine(self.blocks, self.pool)
            expected = engine.each(
                Expected(), engine.solve(np.tile(theta, (self.pool.size, 1)), None, thorough=True)
            )
        else:
            expected = samples
        results, own, shape = [], hosts.own(rng), (self.pool.size, units)
        if data.transfers is None:
            draws = rng.choice([-1.0, 1.0], shape)
        else:
            # Mammen's (1993) two points have mean 0 and variance 1, and keep 1 + draw positive.
            golden = (1 + 5**0.5) / 2
            draws = np.where(rng.random(shape) < golden / 5**0.5, 1 - golden, golden)
        for layout, seen, mean, signs in zip(self._layouts, samples, expected, by_row(draws)):
            if wild:
                counts = mean.counts + layout.totals(signs) * (seen.counts - mean.counts)
            else:
                source = mean.counts if kind == "model" else seen.counts
                total = source.sum(1, keepdims=True)
                size = np.maximum(total.round(), 1).astype(int)
                counts = own.multinomial(size[:, 0], source / total) * total / size
            weights = None if seen.transfer_weights is None else seen.transfer_weights * (1 + signs)
            results.append(Sample(counts, weights, seen.transfers))
        return results

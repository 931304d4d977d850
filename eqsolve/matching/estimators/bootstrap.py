"""The bootstrap samples of a matching model, for each kind of standard error.

Every sampled unit gets a positive weight w with mean 1 and variance 1, so no type or cell empties.

- In a table of couples, the units are the couples or their clusters.
- Where a table counts households, a cell's n households have a total weight of Gamma(n). With
  se="model", n is the fitted mass μ. Each cell's transfer is a unit of its own.
- Where cells or their clusters are the units, a replicate solves the estimator's equations with
  each residual n − μ multiplied by w. Its counts are m + w (n − m), where m is μ unless that would
  nearly empty a type; see `_with_weighted_residuals`. For TU and NTU with no singles, θ is fitted
  to the weighted scores with the margins held, so that its spread is that of the analytic errors.

To first order, each gives the covariance of `covariance.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.inference import resampling
from eqsolve.estimation.inference.scores import Units
from eqsolve.estimation.study import Replicate
from eqsolve.matching.estimators.equations import Expected, MatchingBlock, Sample, sample_of
from eqsolve.matching.inputs.layout import Layout
from eqsolve.runtime.errors import InputError

_MOST_SWEEPS = 200


def bootstrap_study(
    fitted: Any, theta: np.ndarray, rng: np.random.Generator, replicates: int
) -> Any:
    """The `MatchingStudy` whose groups are bootstrap samples of the `fitted` one."""
    pool, count = fitted.pool.repeated(replicates), len(fitted.pool.names)
    blocks = [_copies(block, replicates, count) for block in fitted.blocks]
    means = [block.markets.sample.counts for block in blocks]
    if fitted.data.by_couple:
        weights = _of_couples(fitted, rng, replicates)
        samples = [
            sample_of(b.layout, weights.at(pool.groups[b.ids], b.layout.rows) * _counts(b))
            for b in blocks
        ]
    elif fitted.is_of_flows:
        drawn = list(
            zip(blocks, _masses(fitted, replicates), cell_weights(fitted, rng, replicates))
        )
        samples = [_with_weighted_residuals(*own) for own in drawn]
    else:
        means = _masses(fitted, replicates) if fitted.estimator.se == "model" else means
        samples = [
            block.markets.sample._replace(counts=own)
            for block, own in zip(blocks, household_counts(fitted, means, rng))
        ]
        if fitted.data.transfers is not None:
            samples = list(
                map(_with_transfers, blocks, samples, cell_weights(fitted, rng, replicates))
            )
    changes = [
        sample.counts - mean if fitted.is_of_flows else with_totals_of(mean, sample.counts) - mean
        for sample, mean in zip(samples, means)
    ]
    if fitted.is_of_flows and fitted.is_poisson and not fitted.data.singles:
        samples = [_with_weighted_scores(b, mu[: len(mu) // replicates], w) for b, mu, w in drawn]
    return dataclasses.replace(
        fitted,
        pool=pool,
        blocks=[block.with_data(sample=own) for block, own in zip(blocks, samples)],
        existence=None,
        is_resampled=True,
        replicates_at=lambda _: _by_replicate(changes, replicates),
    )


def _copies(block: MatchingBlock, replicates: int, markets: int) -> MatchingBlock:
    copies, slots = resampling.copies_of(block, replicates, markets)
    layout = Layout(block.layout.data, block.layout.markets[slots])
    separated = None if block.separated is None else block.separated[slots]
    return dataclasses.replace(copies, layout=layout, separated=separated)


def _counts(block: MatchingBlock) -> np.ndarray:
    return block.layout.by_observation(block.layout.data.counts)


def _masses(fitted: Any, replicates: int) -> list[np.ndarray]:
    """By block, the fitted masses, once for each replicate."""
    found = Engine(fitted.blocks, fitted.pool).each(Expected(), fitted.original.optimum.point)
    return [np.tile(own.counts, (replicates, 1)) for own in found]


def _by_replicate(changes: list[np.ndarray], replicates: int) -> Callable[[int], Replicate]:
    stacked = [own.reshape(replicates, -1, own.shape[1]) for own in changes]
    return lambda k: Replicate(redrawn=[own[k] for own in stacked])


def with_totals_of(wanted: np.ndarray, counts: Any) -> np.ndarray:
    """Each market's counts, scaled to the total of `wanted`, which outputs take as given."""
    return counts * wanted.sum(1, keepdims=True) / counts.sum(1, keepdims=True)


def _clusters(fitted: Any) -> Units:
    if len(fitted.data.clusters) > 1:
        raise InputError(
            "The bootstrap draws clusters of one kind. Weights for each of several ways would "
            "count the variance of a cell three times. Use the analytic errors and intervals."
        )
    return Units.named(fitted.data.clusters[0], fitted.pool.hosts)


def _of_couples(fitted: Any, rng: np.random.Generator, replicates: int) -> resampling.Weights:
    """Weights that keep the total of the couples' sampling weights."""
    data, hosts = fitted.data, fitted.pool.hosts
    if fitted.estimator.se == "cluster":
        units = _clusters(fitted)
    else:  # numbered by their values, so that the order of the rows does not matter
        keys = [data.counts, data.y.of_row, data.x.of_row]
        order = np.lexsort(keys if data.transfers is None else [data.transfers, *keys])
        units = Units.local(np.argsort(order), hosts)
    sizes = hosts.sum(np.bincount(units.codes, data.counts, units.count))
    return resampling.positive_weights(units, replicates, rng).averaging_one(sizes)


def household_counts(
    fitted: Any, means: list[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """By block, new counts around the `means`, which have a copy of the markets for each replicate.

    Each replicate keeps the total number of households.
    """
    hosts, replicates = fitted.pool.hosts, len(means[0]) // len(fitted.blocks[0].ids)
    rng = hosts.own(rng)
    counts = [resampling.weighted_counts(own, rng) for own in means]
    wanted, found = (
        hosts.sum(sum(own.reshape(replicates, -1).sum(1) for own in tables))
        for tables in (means, counts)
    )
    return [own * (wanted / found).repeat(len(own) // replicates)[:, None] for own in counts]


def cell_weights(fitted: Any, rng: np.random.Generator, replicates: int) -> list[np.ndarray]:
    """By block, each cell's and single's weight, with a copy of the markets for each replicate."""
    layouts, hosts = [block.layout for block in fitted.blocks], fitted.pool.hosts
    if fitted.estimator.se == "cluster":
        weights = resampling.positive_weights(_clusters(fitted), replicates, rng)
    rng, found = hosts.own(rng), []
    for layout in layouts:
        rows = layout.totals(layout.rows + 1.0).astype(int) - 1
        if fitted.estimator.se == "cluster":
            drawn = weights.values[:, weights.units.codes[rows]]
        else:
            drawn = resampling.positive((replicates, *rows.shape), rng)
        found.append(np.where(rows >= 0, drawn, 1).reshape(-1, layout.width))
    return found


def _with_weighted_scores(block: MatchingBlock, masses: np.ndarray, weights: np.ndarray) -> Sample:
    """The counts n + δ − μ (a + b), with δ = (w − 1)(n − μ), and a and b that keep the margins.

    Under TU and NTU with no singles, a change of the form μ (a + b) does not move θ to first order.
    `masses` holds one copy of the markets, and the block holds one for each replicate.
    """
    sample, (rows, columns) = block.markets.sample, block.layout.shape
    mu = masses.reshape(-1, rows, columns)
    counts = sample.counts.reshape(-1, *mu.shape)
    change = (weights.reshape(counts.shape) - 1) * (counts - mu)
    totals = [np.where(own > 0, own, 1) for own in (mu.sum(2), mu.sum(1))]
    # With a eliminated, b solves a system whose matrix has eigenvalues between 0 and 1.
    shares, root = mu / totals[0][..., None], np.sqrt(totals[1])
    matrix = np.eye(columns) - (mu.mT @ shares) / root[:, None] / root[..., None]
    sizes, axes = np.linalg.eigh(matrix)
    inverse = (axes / np.where(sizes > 1e-12, sizes, np.inf)[:, None]) @ axes.mT
    by_row = change.sum(3)
    left = (change.sum(2) - np.einsum("rtx,txy->rty", by_row, shares)) / root
    b = np.einsum("rty,tyz->rtz", left, inverse) / root
    a = by_row / totals[0] - np.einsum("rty,txy->rtx", b, shares)
    net = change - mu * (a[..., None] + b[:, :, None])
    return sample._replace(counts=sample.counts + net.reshape(sample.counts.shape))


def change_of(counts: np.ndarray, masses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The change that takes the counts n to m + w (n − m), whose margins are those of m."""
    return (weights - 1) * (counts - masses)


def _with_transfers(block: MatchingBlock, sample: Sample, weights: np.ndarray) -> Sample:
    """With each row's transfer weighted as its cell is."""
    if sample.transfer_weights is None:
        return sample
    by_row = np.take_along_axis(weights, block.layout.units, 1)
    return sample._replace(transfer_weights=sample.transfer_weights * by_row)


def _with_weighted_residuals(
    block: MatchingBlock, masses: np.ndarray, weights: np.ndarray
) -> Sample:
    """The counts m + w (n − m), with m as near to μ as keeps the margins well above zero.

    Iterative proportional fitting scales the rows and columns of μ until the weighted residuals add
    up to zero in each type. That m has positive margins, but it absorbs a part of each heavily
    weighted residual, and so understates the spread where types have few cells. Each market
    therefore moves from μ toward it only until every margin is half of what it would be there.
    """
    sample, (rows, columns) = block.markets.sample, block.layout.shape
    fitted, cells = weights * masses, rows * columns

    def parts(values: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Views of one side's cells, as markets × its types × partners, and of its singles."""
        couples, singles = values[:, :cells].reshape(-1, rows, columns), values[:, cells:]
        own = np.split(singles, [rows], 1)[side] if singles.size else None
        couples = couples.mT if side else couples
        return couples, np.zeros(couples.shape[:2]) if own is None else own

    wanted = [
        own.sum(2) + alone for own, alone in (parts(weights * sample.counts, k) for k in (0, 1))
    ]
    for sweep in range(2 * _MOST_SWEEPS):
        couples, singles = parts(fitted, sweep % 2)
        totals = couples.sum(2) + singles
        factors = np.divide(wanted[sweep % 2], totals, np.ones_like(totals), where=totals > 0)
        couples *= factors[..., None]
        singles *= factors
        if sweep and np.abs(factors - 1).max() < 1e-8:
            break
    plain, safe = (
        sample.counts + change_of(sample.counts, own, weights) for own in (masses, fitted / weights)
    )
    start, end = (
        np.hstack([own.sum(2) + alone for own, alone in (parts(counts, k) for k in (0, 1))])
        for counts in (plain, safe)
    )
    is_low = (end > 0) & (start < end / 2)
    needed = np.divide(end / 2 - start, end - start, np.zeros_like(end), where=is_low)
    counts = plain + needed.max(1, keepdims=True) * (safe - plain)
    return _with_transfers(block, sample._replace(counts=counts), weights)

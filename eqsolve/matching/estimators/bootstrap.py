"""The bootstrap samples of a matching model, for each kind of standard error."""

import dataclasses
from typing import Any

import numpy as np

from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.markets import Pool
from eqsolve.estimation.inference import resampling
from eqsolve.estimation.inference.scores import Units
from eqsolve.estimation.study import PARTS
from eqsolve.matching.estimators.covariance import Sampling
from eqsolve.matching.estimators.equations import Expected, MatchingBlock, Sample, sample_of
from eqsolve.matching.estimators.parts import in_markets
from eqsolve.runtime.errors import InputError


def _part(study: Any, is_kept: np.ndarray) -> Any:
    own = in_markets(study.specification, is_kept)
    return study.of(own, study.estimator, Pool.of(own.data.markets.names)), own.data


PARTS["matching"] = _part


def bootstrap_study(
    fitted: Any, theta: np.ndarray, rng: np.random.Generator, replicates: int
) -> Any:
    """The `MatchingStudy` whose groups are bootstrap samples of the `fitted` one."""
    study = fitted.on(fitted.specification, fitted.pool.repeated(replicates))
    samples = resampled(study.sampling, theta, rng)
    blocks = [block.with_data(sample=own) for block, own in zip(study.blocks, samples)]
    return dataclasses.replace(study, blocks=blocks, is_resampled=True)


def resampled(sampling: Sampling, theta: np.ndarray, rng: np.random.Generator) -> list[Sample]:
    """By block, bootstrap samples for a pool whose groups are copies of the data.

    From a table of couples, the couples or their clusters are drawn with replacement.

    Where cells are the sampled units, the new counts are μ + w (n − μ), with a random sign w
    for each cell or cluster (the wild bootstrap). Otherwise each market's households are drawn
    again, from the observed counts n or, with se="model", from the fitted masses μ.

    A cell's transfer gets the weight 1 + w in the likelihood, and w is then Mammen's weight.
    New signs for the transfers' residuals would leave the estimate of their variance unchanged.
    """
    data, pool = sampling.data, sampling.pool
    if sampling.kind != "cluster":
        units = Units.local(np.arange(len(data.counts)), pool.hosts)
    elif len(data.clusters) == 1:
        units = Units.named(data.clusters[0], pool.hosts)
    else:
        raise InputError("The bootstrap draws clusters of one kind. Use the analytic errors.")

    def by_row(weights: resampling.Weights, block: MatchingBlock) -> np.ndarray:
        return weights.at(pool.groups[block.ids], block.layout.rows)

    if data.by_couple:
        times = resampling.times_drawn(units, pool.size, rng)
        return [
            sample_of(block.layout, by_row(times, block) * data.counts[block.layout.rows])
            for block in sampling.blocks
        ]

    means = [block.markets.sample for block in sampling.blocks]
    if sampling.kind != "robust":
        engine = Engine(sampling.blocks, pool)
        point = engine.solve(np.tile(theta, (pool.size, 1)), None, thorough=True)
        means = engine.each(Expected(), point)
    draw = resampling.random_signs if data.transfers is None else resampling.mammen_weights
    draws, samples, own_rng = draw(units, pool.size, rng), [], pool.hosts.own(rng)
    for block, mean in zip(sampling.blocks, means):
        seen, drawn = block.markets.sample, by_row(draws, block)
        if sampling.is_of_cells:
            counts = mean.counts + block.layout.totals(drawn) * (seen.counts - mean.counts)
        else:
            total = mean.counts.sum(1, keepdims=True)
            shares = resampling.redrawn_shares(mean.counts / total, total[:, 0], own_rng)
            counts = total * shares
        weights = None if seen.transfer_weights is None else seen.transfer_weights * (1 + drawn)
        samples.append(Sample(counts, weights, seen.transfers))
    return samples

"""The four kinds of standard error in matching, and the bootstrap that goes with each.

All are the delta method: the estimate is a function of the observed table, margins included.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from eqsolve.estimation.engine import Engine
from eqsolve.estimation.kernels import Influence, Sensitivity, Spread
from eqsolve.estimation.study import Optimum, Point
from eqsolve.matching.estimators.equations import Sample, fitted, sample_of
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import gather

if TYPE_CHECKING:
    from eqsolve.matching.estimators.base import MatchingStudy


def expected_samples(engine: Engine, point: Point) -> list[Any]:
    return [
        runner(fitted, point.theta[groups], p)
        for runner, groups, p in zip(engine.runners, engine.groups, point.p)
    ]


def covariance(study: "MatchingStudy", engine: Engine, optimum: Optimum) -> np.ndarray:
    if not study.labels:
        raise InputError("The model has no parameters to estimate. Give some field a formula.")
    if study.estimator.se == "model":
        return _at_fitted(study, engine, optimum)
    effects = _effects(study, engine, optimum)
    if study.estimator.se == "robust":
        return _sampled_couples(study, engine, effects)
    if study.data._traits is None:
        expected = expected_samples(engine, optimum.point)
        surprises = [
            np.take_along_axis(block.markets.sample.counts - sample.counts, grid.units, 1)
            for block, grid, sample in zip(study.blocks, study.grids, expected)
        ]
    else:
        surprises = [study.data._counts[grid.rows] for grid in study.grids]
    scores = [
        (surprise * (grid.rows >= 0))[..., None] * of_count + of_transfer
        for surprise, grid, (of_count, of_transfer) in zip(surprises, study.grids, effects)
    ]
    if study.estimator.se == "cells":
        return engine.pooled([score.mT @ score for score in scores])
    return _clustered(study, engine, scores)


def _effects(
    study: "MatchingStudy", engine: Engine, optimum: Optimum
) -> list[tuple[np.ndarray, Any]]:
    """By block and observation, the change in the estimates from one more household like it, and
    from having its transfer at all."""
    point = optimum.point
    slope = study.criterion.slope(point.totals)
    found = engine.each(Influence, point, [slope[groups] for groups in engine.groups])
    if not study.has_transfers:
        return [
            (-score @ optimum.bread[groups], 0) for (score, _), groups in zip(found, engine.groups)
        ]

    # The variance of the noise is profiled out, so each observation acts through it as well.
    variance, errors = study.noise_variance(point), study.criterion.errors  # type: ignore[attr-defined]
    size = len(study.labels)
    tilt = engine.pooled([out.statistics[:, 1, :size] for out, _ in engine.slopes(point)])
    effects = []
    for block, groups, scores, direct in zip(
        study.blocks, engine.groups, found, engine.each(Sensitivity, point)
    ):
        noise, count, lean = (
            variance[groups, None, None],
            errors[groups, None, None],
            tilt[groups, None],
        )
        both = []
        for score, change in zip(scores, (direct[0][..., 1:], direct[1][..., 1:] - noise)):
            on_variance = change / count
            score = score - on_variance * lean * slope[groups, 1, None, None] / noise
            on_theta = -score @ optimum.bread[groups]
            on_variance = on_variance + on_theta @ lean.mT / count
            both.append(np.concatenate([on_theta, on_variance / (2 * np.sqrt(noise))], -1))
        effects.append((both[0], both[1] * block.markets.sample.transfer_weights[..., None]))
    return effects


def _sampled_couples(study: "MatchingStudy", engine: Engine, effects: list[Any]) -> np.ndarray:
    squares, totals = [], []
    for grid, (of_count, of_transfer) in zip(study.grids, effects):
        weights = gather(study.data._counts, grid.rows)[..., None]
        scores = weights * of_count
        if study.data._traits is not None:
            scores = scores + of_transfer
            squares.append(scores.mT @ scores)
        else:
            squares.append(
                scores.mT @ of_count + (of_transfer.mT @ of_transfer if study.has_transfers else 0)
            )
        totals.append(scores.sum(1))
    return _centred(engine.pooled(squares), engine.pooled(totals), study.observations)


def _centred(squares: np.ndarray, total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return squares - total[:, None] * total[..., None] / count[:, None, None]


def _clustered(study: "MatchingStudy", engine: Engine, scores: list[np.ndarray]) -> np.ndarray:
    assert study.data._clusters is not None
    real = [grid.rows >= 0 for grid in study.grids]
    rows = np.concatenate([grid.rows[mask] for grid, mask in zip(study.grids, real)])
    groups = np.concatenate([g.repeat(mask.sum(1)) for g, mask in zip(engine.groups, real)])
    flat = np.concatenate([score[mask] for score, mask in zip(scores, real)])
    codes, names = study.data._clusters
    squares, count = study.hosts.clustered(flat, (codes[rows], names), groups, study.count)
    if study.count == 1 and count[0] < 2:
        raise InputError('se="cluster" needs at least two clusters.')
    return squares * (count / np.where(count > 1, count - 1, np.nan))[:, None, None]


def _at_fitted(study: "MatchingStudy", engine: Engine, optimum: Optimum) -> np.ndarray:
    """The covariance if the sample were exactly what the model expects."""
    point, data = optimum.point, study.data
    slope = study.criterion.slope(point.totals)
    samples = expected_samples(engine, point)
    # Unequal sampling weights inflate the variance of every count alike.
    inflation = 1.0 if data._traits is None else np.mean(data._counts**2)
    variances = []
    for sample, groups in zip(samples, engine.groups):
        variance: Any = Sample(inflation * sample.counts, None, None)
        if study.has_transfers:
            noise = np.broadcast_to(
                study.noise_variance(point)[groups, None], sample.transfers.shape
            )
            variance = variance._replace(transfer_weights=0 * noise, transfers=noise)
        variances.append(variance)
    found = engine.each(
        Spread, point, [slope[groups] for groups in engine.groups], samples, variances
    )
    hessian, squares, total = (engine.pooled(list(part)) for part in zip(*found))
    bread = optimum.inverse(hessian)
    cov = bread @ _centred(squares, total, inflation * study.observations) @ bread
    if not study.has_transfers:
        return cov
    cov = np.pad(cov, ((0, 0), (0, 1), (0, 1)))
    cov[:, -1, -1] = inflation * study.noise_variance(optimum.point) / (2 * study.criterion.errors)  # type: ignore[attr-defined]
    return cov


def bootstrap_sample(
    study: "MatchingStudy", theta: np.ndarray, rng: np.random.Generator
) -> list[Sample]:
    """New samples for a study whose groups are copies of the data.

    Couples, or clusters of them, are drawn with replacement. Where cells are the sampled units,
    the signs of their residuals are drawn instead (the wild bootstrap), as are those of transfers.
    """
    data, kind = study.data, study.estimator.se
    unit = (
        data._clusters.codes
        if kind == "cluster" and data._clusters
        else np.arange(len(data._counts))
    )
    units = unit.max() + 1

    def by_row(draws: np.ndarray) -> list[np.ndarray]:
        return [
            draws[study.groups[block.ids, None], unit[grid.rows]] * (grid.rows >= 0)
            for block, grid in zip(study.blocks, study.grids)
        ]

    if data._traits is not None:
        drawn = by_row(rng.multinomial(units, np.full(units, 1 / units), study.count))
        return [
            sample_of(grid, times * data._counts[grid.rows])
            for grid, times in zip(study.grids, drawn)
        ]

    samples = [block.markets.sample for block in study.blocks]
    wild = kind in ("cells", "cluster")
    if wild or kind == "model" or study.has_transfers:
        engine = Engine(study)
        expected = expected_samples(
            engine, engine.solve(np.tile(theta, (study.count, 1)), None, thorough=True)
        )
    else:
        expected = samples
    results = []
    for grid, seen, mean, signs in zip(
        study.grids, samples, expected, by_row(rng.choice([-1.0, 1.0], (study.count, units)))
    ):
        if wild:
            counts = mean.counts + grid.totals(signs) * (seen.counts - mean.counts)
        else:
            source = mean.counts if kind == "model" else seen.counts
            total = source.sum(1, keepdims=True)
            size = np.maximum(total.round(), 1).astype(int)
            counts = rng.multinomial(size[:, 0], source / total) * total / size
        transfers = (
            None
            if seen.transfers is None
            else mean.transfers + signs * (seen.transfers - mean.transfers)
        )
        results.append(Sample(counts, seen.transfer_weights, transfers))
    return results

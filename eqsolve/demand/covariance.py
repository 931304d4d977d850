"""The covariance of (beta, θ) under each of the three demand estimators."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eqsolve.demand.estimators.equations import by_person
from eqsolve.demand.estimators.linear import scaled_pinv
from eqsolve.estimation.engine import Engine
from eqsolve.estimation.kernels import Influence, Sensitivity
from eqsolve.estimation.study import Optimum, Outputs
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.table import Labels

if TYPE_CHECKING:
    from eqsolve.demand.estimators.base import DemandStudy


def free_slopes(engine: Engine, optimum: Optimum) -> list[Any]:
    """By block, the outputs' Jacobians, with zeros for the parameters that cannot move."""
    point, free = optimum.point, ~optimum.held & ~optimum.unknown
    size = free.shape[1]
    if not size:
        return [
            Outputs._make(np.zeros((*part.shape, 0)) for part in outputs)
            for outputs in point.outputs
        ]
    return [
        Outputs(*(part[..., :size] * free[groups, None] for part in outputs))
        for (outputs, _), groups in zip(engine.slopes(point), engine.groups)
    ]


def of_moments(study: "DemandStudy", engine: Engine, optimum: Optimum) -> np.ndarray:
    """The sandwich, with no small-sample factor."""
    jacobian = engine.pooled([slopes.statistics for slopes in free_slopes(engine, optimum)])[:, 2:]
    influence = (
        scaled_pinv(study.root @ np.concatenate([study.loadings, -jacobian], -1)) @ study.root
    )
    return influence @ study.moment_covariance(optimum.point) @ influence.mT


def of_shares(study: "DemandStudy", engine: Engine, optimum: Optimum) -> np.ndarray:
    """Inverse information, or a sandwich whose independent units are markets or their clusters."""
    point, hosts, slopes = optimum.point, study.hosts, free_slopes(engine, optimum)
    xi, moved = study.xi(point), study.flat([part.rows for part in slopes])
    sd, x = study.params(point)[:, -1], np.zeros((len(xi), len(study.mean.names)))
    inverses = []
    for group, (members, part) in enumerate(zip(study.members, study.linear)):
        x[members], moved[members] = part.x, part.effects.removed(moved[members])
        count, variance = study.observations[group], sd[group] ** 2
        own = scaled_pinv(hosts.sum(part.x.T @ part.x))
        # How beta and the deviation follow θ, which turns the profiled Hessian into the full one.
        follow = np.vstack(
            [
                own @ hosts.sum(part.x.T @ moved[members]),
                np.eye(moved.shape[1]),
                hosts.sum(xi[members] @ moved[members]) / (count * sd[group]),
            ]
        )
        inverse = follow @ optimum.bread[group] @ follow.T / count
        inverse[: len(own), : len(own)] += own * variance
        inverse[-1, -1] += variance / (2 * count)
        inverses.append(inverse)
    bread = np.array(inverses)
    if study.estimator.se == "model":
        return bread

    markets, row_sd = len(study.markets), sd[study.row_group, None]
    standard = xi[:, None] / row_sd
    by_row = np.hstack([-standard * x, standard * moved, 1 - standard**2]) / row_sd
    scores = sum_by(study.row_market, by_row, markets).copy()
    scores[:, -1] -= study.lost_per_market / sd[study.groups]
    for block, own_slopes in zip(study.blocks, slopes):
        scores[block.ids, x.shape[1] : -1] += own_slopes.statistics[:, 0]
    codes, names = study.market_clusters()
    names = study.data._markets.names if study.clusters is None else names
    squares, count = hosts.clustered(
        scores, (codes[study.chosen], names), study.groups, study.count
    )
    if np.any(count <= scores.shape[1]):
        raise InputError(
            f"Robust errors for this likelihood need more markets or clusters ({count.min()}) than "
            f'parameters ({scores.shape[1]}). Use eq.MLE(se="model").'
        )
    return bread @ squares @ bread


def person_clusters(study: "DemandStudy") -> Labels:
    choices = study.data._choices
    assert choices is not None
    if study.estimator.se != "cluster":
        return Labels(np.arange(len(choices.first_row)), pd.RangeIndex(len(choices.first_row)))
    codes, names = choices.table.labels("clustering_ids")
    choices.table.finish()
    return Labels(codes[choices.first_row], names)


def of_choices(study: "DemandStudy", engine: Engine, optimum: Optimum) -> np.ndarray:
    """People are sampled. beta also bears the error of its regression of delta on X."""
    point, projection = optimum.point, study.projection
    jacobian = engine.pooled([slopes.statistics for slopes in free_slopes(engine, optimum)])[:, 2:]
    slope, direct = study.criterion.slope(point.totals), engine.each(Sensitivity, point)
    scores = [change[..., :0] for change in direct]
    if study.labels:
        scores = engine.each(Influence, point, [slope[groups] for groups in engine.groups])
    effects, squares = [], []
    for index, (block, groups) in enumerate(zip(study.blocks, engine.groups)):
        on_theta = -scores[index] @ optimum.bread[groups, None]
        moments = direct[index][..., 2:] + on_theta @ jacobian[groups, None].mT
        effect = np.concatenate([moments @ projection[groups, None].mT, on_theta], -1)
        weights = block.markets.sample
        if study.estimator.se == "model":
            chances = engine.runners[index](by_person, point.theta[groups], point.p[index])
            weights = chances * weights.sum(2, keepdims=True)
        squares.append(np.einsum("tpj,tpjk,tpjl->tkl", weights, effect, effect))
        effects.append(np.einsum("tpj,tpjk->tpk", weights, effect))
    if study.estimator.se == "cluster":
        codes, names = person_clusters(study)
        people = [stock.shelf.people for stock in study.stocks]
        owners = np.concatenate(
            [g.repeat((own >= 0).sum(1)) for g, own in zip(engine.groups, people)]
        )
        flat = np.concatenate([effect[own >= 0] for effect, own in zip(effects, people)])
        clusters = np.concatenate([codes[own[own >= 0]] for own in people]), names
        cov, _ = study.hosts.clustered(flat, clusters, owners, study.count)
    else:
        cov = engine.pooled(squares)
    size = projection.shape[1]
    cov[:, :size, :size] += projection @ study.moment_covariance(point) @ projection.mT
    return cov

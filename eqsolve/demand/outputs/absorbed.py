"""Coefficients on traits that fixed effects absorb, by minimum distance (Nevo 2000)."""

import numpy as np
import pandas as pd

from eqsolve.demand.estimators.base import free_slopes
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.regression import flat
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import sum_by
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.formulas.design import design_of
from eqsolve.tables.formulas.syntax import Formula
from eqsolve.tables.table import first_rows


def absorbed_coefficients(estimate: Estimate, formula: Formula, level: float) -> pd.DataFrame:
    study = estimate.study
    if not isinstance(study, DemandGMM) or len(study.regression.absorbed) != 1:
        raise InputError("This needs a GMM fit with one column in absorb=, such as product_ids.")
    if study.pool.hosts.several or estimate.optimum is None:
        raise InputError("This needs a finished fit, with all its markets in one process.")
    table, rows, name = (
        study.data.products.table,
        study.regression.rows,
        study.regression.absorbed[0],
    )
    design = design_of(formula, table)
    codes = np.unique(table.labels(name).codes[rows], return_inverse=True)[1]
    x = design.values[rows][first_rows(codes)]
    if not np.allclose(x[codes], design.values[rows], rtol=1e-7, atol=0):
        raise InputError(f"Some terms vary within {name}. Those belong in the model's mean.")
    effects, cov = _effects(study, estimate, codes)
    scale = np.sqrt(np.diag(cov))
    if (
        np.linalg.matrix_rank(x) < x.shape[1]
        or np.linalg.eigvalsh(cov / scale / scale[:, None])[0] < 1e-10
    ):
        raise InputError(
            f"The terms are collinear, or the effects' covariance is singular. Each level of "
            f"{name} needs several rows, in several clusters."
        )
    weighted = np.linalg.solve(cov, x).T
    bread = np.linalg.inv(weighted @ x)
    values = bread @ weighted @ effects
    columns = {"estimate": values} | interval(values, np.sqrt(np.diag(bread)), level)
    return pd.DataFrame(columns, [f"beta:{term}" for term in design.names])


def _effects(
    study: DemandGMM, estimate: Estimate, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's effect, and their covariance, which bears the other estimates' errors too."""
    point, optimum, sizes = estimate.point, estimate.optimum, np.bincount(codes)
    assert optimum is not None
    require_memory(4.0 * len(codes) * len(sizes), "The effects' covariance", "Absorb fewer levels.")
    engine, rows = Engine(study.blocks, study.pool), study.regression.rows
    terms = study.specification.mean.values[rows]
    index = flat(study.blocks, study.indices(point.outputs))
    effects = np.bincount(codes, index - terms @ study.beta(point)[0]) / sizes
    slopes = np.zeros((len(rows), len(study.reported)))
    slopes[:, study.positions] = flat(study.blocks, study.indices(free_slopes(engine, optimum)))
    slopes[:, : terms.shape[1]] -= terms
    by_moments = (
        sum_by(codes, slopes, len(sizes)) / sizes[:, None] @ study.influence(engine, optimum)[0]
    )
    own, moments = (
        np.eye(len(sizes))[codes] * study.xi(point)[:, None] / sizes,
        study.moments_by_row(point),
    )
    moments = moments - moments.mean(0)
    if study.clusters is not None:
        clusters, count = study.clusters.codes[rows], len(study.clusters.names)
        own, moments = sum_by(clusters, own, count), sum_by(clusters, moments, count)
    cross = own.T @ moments @ by_moments[:, : moments.shape[1]].T
    indirect = by_moments @ study.moment_covariance(point)[0] @ by_moments.T
    return effects, own.T @ own + cross + cross.T + indirect

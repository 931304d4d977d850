"""Coefficients on traits that fixed effects absorb, by minimum distance (Nevo 2000)."""

import numpy as np
import pandas as pd
from scipy import sparse

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.base import free_slopes
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.regression import flat
from eqsolve.demand.estimators.responses import designs_with, is_offset, table_with
from eqsolve.demand.outputs.errors.sources import Sources
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError, warn
from eqsolve.runtime.hosts import sum_by
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.formulas.design import design_of
from eqsolve.tables.formulas.spans import is_constant_within, is_spanned
from eqsolve.tables.formulas.syntax import Formula
from eqsolve.tables.table import first_rows


def absorbed_coefficients(estimate: Estimate, formula: Formula, asked: Asked) -> pd.DataFrame:
    study = estimate.study
    if isinstance(study, DemandGMM) and study.is_levelless:
        raise InputError(
            "This needs one column in absorb=, and an outside good. With none, market effects are "
            "absorbed too, and the shares say nothing of the level of utility in a market."
        )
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
    result = pd.DataFrame({"estimate": values}, [f"beta:{term}" for term in design.names])
    if asked.statistic is not None:
        return asked.table(
            result, ["estimate"], lambda by: (by["estimate"] @ bread * by["estimate"]).sum(1)
        )
    if asked.level is None:
        return result
    return result.assign(**interval(values, np.sqrt(np.diag(bread)), asked.level))


def warn_if_absorbed(specification: Specification, name: str) -> bool:
    """Whether it has warned that fixed effects, or other terms, hold a column's own effect.

    A change in such a column would move them too, by an amount that the fit does not know.
    """
    designs, data = designs_with(specification, name), specification.data
    has_own_term = any(
        key != "random" and {column} in design.variables
        for key, (design, column) in designs.items()
    )
    if has_own_term or is_offset(specification, name):
        return False
    table, products = table_with(specification, name), data.products.table
    rows = data.choices.product if data.choices and table is not products else slice(None)
    values = table.numbers(name) if table.is_numeric(name) else 1.0 * table.labels(name).codes
    if (values == values[0]).all():
        return False
    holders = [
        f"the absorbed effects of {effect}"
        for effect in specification.definition.absorb
        if is_constant_within(values, products.labels(effect).codes[rows])
    ]
    others = [np.ones(len(values))]
    for key in ("mean", "individual") if table is not products else ("mean",):
        if (design := specification.designs.get(key)) is not None:
            apart = design.values[:, [table.resolved(name) not in own for own in design.variables]]
            others.append(apart[rows] if key == "mean" else apart)
    if not holders and is_spanned(values[:, None], *others)[0]:
        holders = ["other terms, such as the products' constants"]
    if holders:
        warn(
            f"The mean effect of {name!r} cannot be told from {holders[0]}. This result holds "
            f"those fixed, and so counts only the terms that name {name!r}. For a trait that "
            "absorbed effects hide, see fit.absorbed_coefficients."
        )
    return bool(holders)


def _effects(
    study: DemandGMM, estimate: Estimate, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's effect, and their covariance, which bears the other estimates' errors too."""
    point, optimum, sizes = estimate.point, estimate.optimum, np.bincount(codes)
    assert optimum is not None and estimate.cov is not None
    require_memory(8.0 * len(sizes) ** 2, "The effects' covariance", "Absorb fewer levels.")
    engine, rows = Engine(study.blocks, study.pool), study.regression.rows
    terms = study.specification.mean.values[rows]
    index = flat(study.blocks, study.indices(point.outputs))
    effects = np.bincount(codes, index - terms @ study.beta(point)[0]) / sizes
    slopes = np.zeros((len(rows), len(study.reported)))
    slopes[:, study.positions] = flat(study.blocks, study.indices(free_slopes(engine, optimum)))
    slopes[:, : terms.shape[1]] -= terms
    sources, levels = Sources(study, estimate), sparse.eye_array(len(sizes), format="csr")
    further = sources.covariances.through(sources.on_all("utility", levels))
    jacobian = np.hstack([sum_by(codes, slopes, len(sizes)) / sizes[:, None], levels.toarray()])
    # A parameter that is not identified has no slopes here, and so adds nothing.
    return effects, jacobian @ further.with_params(np.nan_to_num(estimate.cov[0])) @ jacobian.T

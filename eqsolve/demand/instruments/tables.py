"""The first stages and the moments of one fit, in the user's own instruments and labels."""

import numpy as np
import pandas as pd
import scipy

from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.regression import endogenous_columns, excluded_instruments
from eqsolve.demand.instruments.first_stage import strengths
from eqsolve.demand.instruments.sides import Side
from eqsolve.demand.instruments.study import InstrumentedStudy
from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.moments import Conditions
from eqsolve.estimation.options import Nested

_COLUMNS = ["F", "conditional_F", "effective_F", "classical_F", "partial_R2", "instruments"]


def engine_of(estimate: Estimate) -> Engine:
    """An engine that solves and differentiates by the programs that the fit compiled."""
    study, method = estimate.study, estimate.method
    solver = method.solver if isinstance(method, Nested) else None
    return study.engine(Plan(solver=solver, slopes=study.slopes))


def first_stage(
    study: InstrumentedStudy, point: Evaluation, slopes: list[np.ndarray] | None
) -> pd.DataFrame:
    """A row for each endogenous term. Given the outcomes' `slopes`, θ's rows follow."""
    sides, sampling, rows = study.sides, study.sampling(0), {}
    conditional = study.of_terms(0, sampling)

    def add(title: str, some: list[Side], columns: list[np.ndarray]) -> None:
        """The row of the first column, given the others."""
        (own,) = strengths([side.basis(0) for side in some], columns, [0], sampling)
        spare = sampling.rows - some[0].basis(0).shape[1] - some[0].absorbed(0)
        classical = own.classical(spare) if len(some) == 1 else np.nan
        given = conditional[title].f if title in conditional else np.nan
        rows[title] = [own.f, given, own.effective, classical, own.explained, own.instruments]

    if slopes is not None:
        columns, labels = study.regressors(0, point, slopes)
        bases = [side.basis(0) for side in sides]
        joint = strengths(bases, columns, list(range(len(labels))), sampling) if labels else []
        titles = {k: title for side in sides for k, title in zip(side.labels, side.titles)}
        conditional = {titles.get(label, label): own for label, own in zip(labels, joint)}
    for side in sides:
        for k in np.flatnonzero(side.endogenous):
            x = side.regression.parts[0].x
            add(side.titles[k], [side], [x[:, [k, *np.flatnonzero(~side.endogenous)]]])
    if slopes is not None:
        exogenous = {k for side in sides for k in np.array(side.labels, object)[~side.endogenous]}
        given = [k for k, label in enumerate(labels) if label in exogenous]
        for label in study.nonlinear:
            if label in labels:
                add(label, sides, [own[:, [labels.index(label), *given]] for own in columns])
            elif label not in study.fixed:
                rows[label] = [np.nan] * len(_COLUMNS)
    return pd.DataFrame(list(rows.values()), list(rows), _COLUMNS, dtype=float)


def _instruments(study: DemandGMM, side: Side) -> dict[str, np.ndarray]:
    """The side's instruments by name, net of absorbed effects: the excluded ones come first."""
    specification, regression = study.specification, side.regression
    table, offset = study.data.products.table, specification.definition.offset
    names = sorted(excluded_instruments(specification, side.name), key=lambda k: (len(k), k))
    found = {name: side.net(0, table.numbers(name)[regression.rows]) for name in names}
    terms = zip(side.titles, regression.parts[0].x.T, side.endogenous)
    found |= {title: values for title, values, is_endogenous in terms if not is_endogenous}
    has_offset = side.name == "demand" and offset is not None
    if has_offset and table.resolved(offset) not in endogenous_columns(specification):
        found[str(offset)] = side.net(0, regression.offset)
    return found


def conditions(study: DemandGMM, engine: Engine, point: Evaluation) -> Conditions:
    """The moments ḡ = Zᵀξ / N for the user's Z, followed by each survey's observed − predicted.

    The study's moments are the totals g = Bᵀξ for an orthonormal basis B of Z, and the surveys'
    predicted − observed. So ḡ = A g, where A has the blocks ZᵀB / N and −I.
    """
    rows, names, blocks = study.observations[0], list[str](), []
    for side in study.sides:
        named = _instruments(study, side)
        names += list(named)
        blocks.append(study.pool.hosts.sum(np.array(list(named.values())) @ side.basis(0)) / rows)
    surveyed = [str(name) for survey in study.data.surveys for name in survey.observed]
    change = scipy.linalg.block_diag(*blocks, -np.eye(len(surveyed)))
    values = study.moment_values(point)[0]
    return Conditions(
        values=change @ (values - study.loadings[0] @ study.projection[0] @ values),
        jacobian=change @ study.whole_jacobian(engine, point)[0],
        root=np.linalg.solve(change.T, study.root[0].T).T / np.sqrt(rows),
        covariance=rows * change @ study.moment_covariance(point)[0] @ change.T,
        names=names + surveyed,
        labels=study.reported,
    )

"""Approximate optimal instruments (Chamberlain 1987; Berry, Levinsohn and Pakes 1999)."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.data import DemandData
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.joint.costs import CostSide
from eqsolve.demand.estimators.joint.study import JointGMM
from eqsolve.demand.estimators.regression import endogenous_columns, excluded_instruments, flat
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.outputs.firms import Uncertain, equilibrium
from eqsolve.demand.outputs.known import Inverted, known_from
from eqsolve.demand.outputs.readouts import Shares
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.parameters import limits_of
from eqsolve.runtime.errors import InputError, SolveError
from eqsolve.tables.formulas.design import Design


def optimal_instruments(estimate: Estimate) -> DemandData:
    study, known = estimate.study, known_from(estimate)
    if not (isinstance(study, DemandGMM) and isinstance(known, Inverted)) or study.data.choices:
        raise InputError("Optimal instruments are for GMM on market shares.")
    side, data = study.costs if isinstance(study, JointGMM) else None, study.data
    table, errors = data.products.table, [study.xi(estimate.point)]
    if isinstance(study, JointGMM) and side is not None:
        errors.append(study.omega(estimate.point))
    known = dataclasses.replace(known, without=_by_row(study, errors[0]))
    frame = _expected(known, side, errors)
    expected = Purchases.read(frame, data.consumers, None, data.products.outside)
    specification = study.specification.on(expected)
    slopes = _error_slopes(type(study).of(specification, study.estimator, study.pool), estimate)
    weights = np.linalg.inv(np.atleast_2d(np.cov(errors, bias=side is None)))
    columns = [list(_by_row(study, own).T) for own in np.tensordot(weights, slopes, 1)]

    endogenous = endogenous_columns(specification)
    solved_for = endogenous - ({"prices"} if side is not None else set())
    columns[0] += _terms(specification.mean, solved_for, involved=True).values()
    if side is not None:
        cost = side.design.on(expected.products.table)
        shifters = _terms(specification.mean, endogenous), _terms(cost, {"shares"})
        columns[1] += _terms(cost, {"shares"}, involved=True).values()
        for own, mine, theirs in zip(columns, shifters, shifters[::-1]):
            own += [values for name, values in theirs.items() if name not in {*mine, "Intercept"}]
    sides = ["demand", "supply"][: len(columns)]
    old = [name for own in sides for name in excluded_instruments(study.specification, own)]
    new = {f"{s}_instruments{k}": v for s, own in zip(sides, columns) for k, v in enumerate(own)}
    products = table.frame.drop(columns=old).assign(**new).set_axis(table.index)
    return DemandData(products, data.consumers, outside=data.products.outside, surveys=data.surveys)


def _terms(design: Design, columns: set[Any], involved: bool = False) -> dict[str, np.ndarray]:
    """Those that do not involve these columns, or those that do."""
    terms = zip(design.names, design.values.T, design.variables)
    return {name: values for name, values, used in terms if bool(used & columns) == involved}


def _by_row(study: DemandGMM, by_flat_row: np.ndarray) -> np.ndarray:
    values = np.zeros((len(study.data.products.table), *by_flat_row.shape[1:]))
    values[study.regression.rows] = by_flat_row
    return values


def _expected(known: Inverted, side: CostSide | None, errors: list[np.ndarray]) -> pd.DataFrame:
    """The products, with the prices and shares that errors of zero would give."""
    study, table = known.study, known.study.data.products.table
    regression, expected = study.regression, {}
    for name in endogenous_columns(study.specification) & set(table.frame.columns):
        values = table.numbers(name).copy()
        net = regression.parts[0].effects.removed(values[regression.rows])
        values[regression.rows] += (
            regression.basis @ study.pool.hosts.sum(net @ regression.basis) - net
        )
        expected[name] = values
    if isinstance(study, JointGMM) and side is not None and "shares" not in side.design.columns:
        costs = _by_row(study, study.implied_costs(known.estimate.point.outputs) - errors[1])
        certain = Uncertain(np.exp(costs) if side.supply.log else costs, np.zeros((len(costs), 0)))
        observed = expected | {"prices": table.numbers("prices")}
        start = Scenario(known, study.data.with_columns(observed))
        expected["prices"] = equilibrium(start, certain).prices.value
    scenario = Scenario(known, study.data.with_columns(expected))
    frame = scenario.products.table.frame.set_axis(table.index)
    return frame.assign(shares=scenario.by_row([own[0] for own in scenario.run(Shares())]))


def _error_slopes(study: DemandGMM, estimate: Estimate) -> np.ndarray:
    """Errors × flat rows × the entries of θ that are not fixed."""
    engine, theta = Engine(study.blocks, study.pool), estimate.point.theta
    point = engine.solve(theta, None, thorough=True)
    if not point.solved.all():
        raise SolveError("The expected shares could not be inverted. Look for tiny shares.")
    outputs = [own for own, _ in engine.slopes(point)]
    slopes = [flat(study.blocks, study.indices(outputs))]
    if isinstance(study, JointGMM) and study.costs is not None:
        priced = study.specification.mean.values[study.regression.rows][:, study.priced]
        slopes[0][:, : priced.shape[1]] -= priced
        slopes.append(study.implied_costs(outputs))
    limits = limits_of(estimate.method, study.labels, theta[0], study.bounds)
    return np.array(slopes)[..., limits.lower < limits.upper]

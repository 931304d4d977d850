"""Prices and shares from known parameters."""

from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.design import Definition, Specification
from eqsolve.demand.estimators.joint.costs import cost_design
from eqsolve.demand.inputs.products import read_products
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.outputs.firms import Uncertain, equilibrium
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.readouts import Shares
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.runtime.errors import InputError, listing, raise_problems, suggestion
from eqsolve.tables.table import Table


def simulated(definition: Definition, tables: tuple[Any, Any, bool], params: Any) -> pd.DataFrame:
    """`tables` are the products, the agents, and whether there is an outside good."""
    if not hasattr(params, "items"):
        raise InputError('params gives values by label, as in {"beta:prices": -2.0}.')
    (frame, consumers, outside), given = tables, dict(params.items())
    products = read_products(frame, outside)
    table = products.table
    table.finish()
    costs = _costs(definition, table, given)
    if costs is not None and "prices" not in table:
        table.frame["prices"] = costs + 0.25 * np.abs(costs) + 1e-3 * np.abs(costs).mean()
    specification = Specification.of(definition, Purchases.of(products, consumers, None))
    beta, theta = [f"beta:{n}" for n in specification.mean.names], specification.tastes.parameters
    known = [*beta, *theta.labels]
    unknown = [label for label in given if label not in [*known, "xi:sd"]]
    raise_problems([f"No parameter is {label!r}. {suggestion(label, known)}" for label in unknown])
    values = [*_taken(given, beta), *(given.get(k, v) for k, v in zip(theta.labels, theta.start))]
    scenario = Scenario(Known(specification, np.array(values, float)))
    if costs is None:
        shares = scenario.by_row([own[0] for own in scenario.run(Shares())])
        table.flag(np.isnan(shares), "The model gives no share", "Check the parameters.")
        table.finish()
        return table.frame.assign(shares=shares).set_axis(table.index)
    found = equilibrium(scenario, Uncertain(costs, np.zeros((len(costs), 0))))
    columns = {"costs": costs, "prices": found.prices.value, "shares": found.shares.value}
    return table.frame.assign(**columns).set_axis(table.index)


def _taken(given: dict[str, float], labels: list[str]) -> list[float]:
    if missing := [label for label in labels if label not in given]:
        raise InputError(f"params has no value for {listing(missing, 12)}. Give each.")
    return [given.pop(label) for label in labels]


def _costs(definition: Definition, table: Table, given: dict[str, float]) -> np.ndarray | None:
    if (supply := definition.supply) is None:
        costs = table.numbers("costs") if "costs" in table else None
    else:
        design = cost_design(supply, definition.mean.scope, table)
        if "shares" in design.columns:
            raise InputError("Simulation takes costs as constant, so they cannot involve shares.")
        gamma = _taken(given, [f"cost:{name}" for name in design.names])
        index = design.values @ gamma + table.numbers("omega")
        costs = np.exp(index) if supply.log else index
    table.finish()
    return costs

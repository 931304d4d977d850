"""Prices and shares from known parameters."""

from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.design import Definition, Specification
from eqsolve.demand.estimators.joint.costs import cost_design
from eqsolve.demand.inputs.pairing import are_equal
from eqsolve.demand.inputs.products import read_products
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.outputs.firms import Uncertain, equilibrium
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.readouts import Shares
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.runtime.errors import InputError, listing, raise_problems, suggestion, warn
from eqsolve.tables.formulas.design import design_of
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
    has_prices = "prices" in table
    if costs is not None and not has_prices:
        table.frame["prices"] = costs + 0.25 * np.abs(costs) + 1e-3 * np.abs(costs).mean()
    specification = Specification.of(definition, Purchases.of(products, consumers, None))
    if not has_prices and costs is not None:
        others = 1.1 * table.numbers("prices") + 0.1
        if terms := _terms_of_the_start(specification, others):
            raise InputError(
                f"The term {listing(terms)} depends on all the table's prices, which are yet to "
                "be found. Write its constants as numbers, as in I(prices - 2.5)."
            )
    traits = set().union(*(own.columns for own in specification.designs.values()))
    if not definition.xi and "xi" not in traits and "xi" in table and table["xi"].any():
        warn("Column 'xi' of the products is not used, since the model has xi=False.")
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
    if has_prices and (terms := _terms_of_the_start(specification, found.prices.value)):
        warn(
            f"The term {listing(terms)} takes its constants, such as a mean, from the prices that "
            "you gave, and the equilibrium's prices would give it others. So the parameters may "
            "not mean what they do in a fit. Write the constants as numbers, as in I(prices - 2.5)."
        )
    columns = {"costs": costs, "prices": found.prices.value, "shares": found.shares.value}
    return table.frame.assign(**columns).set_axis(table.index)


def _terms_of_the_start(specification: Specification, prices: np.ndarray) -> list[str]:
    """The terms, such as `center(prices)`, that would differ had they been made on these prices."""
    table, found = specification.data.products.table.with_columns({"prices": prices}), []
    for name, design in specification.designs.items():
        part = specification.parts[name]
        priced = [own for own in design.factors if "prices" in own.columns]
        if part.source != "products" or all(own.is_plainly_by_row for own in priced):
            continue
        carried, afresh = design.on(table), design_of(part.formula, table, part.absorbs_intercept)
        for term, old, new in zip(design.names, carried.values.T, afresh.values.T):
            found += [term] * bool(np.abs(old - new).max() > 1e-7 * np.abs(new).max())
    return list(dict.fromkeys(found))


def _taken(given: dict[str, float], labels: list[str]) -> list[float]:
    if missing := [label for label in labels if label not in given]:
        raise InputError(f"params has no value for {listing(missing, 12)}. Give each.")
    return [given.pop(label) for label in labels]


def _costs(definition: Definition, table: Table, given: dict[str, float]) -> np.ndarray | None:
    if (supply := definition.supply) is None:
        names = table.matching("^costs$")
        costs = table.numbers("costs" if "costs" in table else names[0]) if names else None
    else:
        design = cost_design(supply, definition.mean.scope, table)
        if "shares" in design.columns:
            raise InputError("Simulation takes costs as constant, so they cannot involve shares.")
        gamma = _taken(given, [f"cost:{name}" for name in design.names])
        index = design.values @ gamma + table.numbers("omega")
        costs = np.exp(index) if supply.log else index
        table.finish()
        if (
            "costs" in table
            and "costs" not in design.columns
            and not are_equal(table["costs"], pd.Series(costs)).all()
        ):
            warn(
                "Column 'costs' of the products is replaced, since with a supply side the costs "
                "come from its formula and omega. Drop the column, or the model's supply=."
            )
    table.finish()
    return costs

"""The tables of `fit.costs` and `fit.equilibrium`."""

from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.estimators.joint.costs import CostSide
from eqsolve.demand.inputs.products import Products
from eqsolve.demand.outputs.errors.propagation import Errors
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.firms import Uncertain, equilibrium, implied, warn_of_odd_costs
from eqsolve.demand.outputs.money.surplus import surplus_change
from eqsolve.demand.outputs.new_costs import new_costs
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.inference.tests import interval


def _table(
    errors: Errors | None, products: Products, columns: dict[str, Uncertain], asked: Asked
) -> pd.DataFrame:
    table, markets = products.table, products.markets.codes
    found: dict[str, Any] = {key: table[key].array for key in table.keys if key in table}
    if errors is not None and (level := asked.by_row) is not None:
        by_column = errors.variances([own.slopes for own in columns.values()], markets)
        for (name, own), variance in zip(columns.items(), by_column):
            ends = interval(own.value, np.sqrt(variance), level)
            found |= {name: own.value} | {f"{name}_{end}": bound for end, bound in ends.items()}
    result = pd.DataFrame(found | {name: own.value for name, own in columns.items()}, table.index)
    if asked.statistic is None:
        return result

    def variances(gradients: Gradients) -> np.ndarray:
        assert errors is not None
        parts = (errors.summed(gradients[n], own.slopes, markets) for n, own in columns.items())
        return errors.variances_of_sums(sum(parts, np.zeros(())))

    return asked.table(result, list(columns), variances)


def costs_table(scenario: Scenario, asked: Asked) -> pd.DataFrame:
    errors = None if asked.level is None else scenario.errors
    found = implied(scenario, errors is not None)
    warn_of_odd_costs(found)
    prices, (margins, slopes) = found.prices.value, found.prices - found.costs
    with np.errstate(all="ignore"):
        markups = Uncertain(margins / prices, slopes / prices[:, None])
    return _table(errors, scenario.products, {"costs": found.costs, "markups": markups}, asked)


def equilibrium_table(
    fitted: Scenario, side: CostSide | None, change: tuple[Any, Any], asked: Asked
) -> pd.DataFrame:
    """`change` is the new products, and what the user said of their costs."""
    (new_products, given), old, uncertain = change, fitted.products, asked.level is not None
    before, scenario = implied(fitted, uncertain), fitted.facing(new_products)
    new, errors = scenario.products, scenario.errors if uncertain else None
    known_costs = before.costs.widened(0 if errors is None else errors.width)
    costs, local, are_implied = new_costs(fitted, new, known_costs, side, given)
    if are_implied:
        warn_of_odd_costs(before)
    after = equilibrium(scenario, costs)
    (margins, by_margins), (shares, by_shares) = after.prices - costs, after.shares
    profits = Uncertain(
        margins * shares, margins[:, None] * by_shares + shares[:, None] * by_margins
    )
    columns = {"prices": after.prices, "shares": after.shares, "profits": profits, "costs": costs}
    markets, earlier = new.markets.codes, old.markets.names.get_indexer(new.markets.names)
    gain = surplus_change(fitted, before, scenario, after)
    if not isinstance(gain, str):
        columns["surplus_change"] = gain.take(markets)
    columns["hhi"] = after.hhi.take(markets)
    columns["hhi_change"] = (after.hhi - before.hhi.take(earlier)).take(markets)
    table = _table(errors and errors.with_columns(local), new, columns, asked)
    if isinstance(gain, str):
        table.attrs["why_no_surplus_change"] = gain
    return table

"""The tables of `fit.costs` and `fit.equilibrium`."""

from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.estimators.joint.costs import CostSide
from eqsolve.demand.inputs.products import Products
from eqsolve.demand.outputs.firms import Uncertain, equilibrium, implied, warn_of_odd_costs
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.money.surplus import surplus_change
from eqsolve.demand.outputs.new_costs import new_costs
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.inference.tests import interval


def _table(
    known: Known, products: Products, columns: dict[str, Uncertain], level: float | None
) -> pd.DataFrame:
    table = products.table
    found: dict[str, Any] = {key: table[key].array for key in table.keys if key in table}
    for name, (value, slopes) in columns.items():
        found[name] = value
        if level is not None:
            ends = interval(value, np.sqrt(known.variance(slopes)), level)
            found |= {f"{name}_{end}": own for end, own in ends.items()}
    return pd.DataFrame(found, table.index)


def costs_table(scenario: Scenario, level: float | None) -> pd.DataFrame:
    found = implied(scenario, level is not None)
    warn_of_odd_costs(found)
    prices, (margins, slopes) = found.prices.value, found.prices - found.costs
    with np.errstate(all="ignore"):
        markups = Uncertain(margins / prices, slopes / prices[:, None])
    return _table(
        scenario.known, scenario.products, {"costs": found.costs, "markups": markups}, level
    )


def equilibrium_table(
    fitted: Scenario, side: CostSide | None, change: tuple[Any, Any], level: float | None
) -> pd.DataFrame:
    """`change` is the new products, and what the user said of their costs."""
    (new_products, given), known, old = change, fitted.known, fitted.products
    before, scenario = implied(fitted, level is not None), fitted.facing(new_products)
    new = scenario.products
    costs, are_implied = new_costs(fitted, new, before.costs, side, given)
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
    table = _table(known, new, columns, level)
    if isinstance(gain, str):
        table.attrs["why_no_surplus_change"] = gain
    return table

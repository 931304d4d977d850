"""The marginal costs of the products in a counterfactual."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve.demand.estimators.joint.costs import CostSide
from eqsolve.demand.inputs.products import Products, fitted_rows
from eqsolve.demand.outputs.firms import Uncertain
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.supply.ownership import refuse_stale_matrix
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError


def new_costs(
    fitted: Scenario, new: Products, implied: Uncertain, side: CostSide | None, given: Any
) -> tuple[Uncertain, bool]:
    """The cost of each new product, and whether any of the `implied` costs is among them."""
    known, rows = fitted.known, fitted_rows(fitted.products, new)
    refuse_stale_matrix(fitted.products, new, rows)
    costs = implied.take(rows)
    if side is not None and (given is None or callable(given)):
        costs = _following(side, known, costs, (new, rows))
    costs, are_implied = _with_given(costs, given, new)
    remedy = "Give it in costs=, with NaN for the products that keep theirs."
    new.table.flag(np.isnan(costs.value), "A product has no known cost", remedy)
    new.table.finish()
    return costs, are_implied


def _following(
    side: CostSide, known: Known, costs: Uncertain, products: tuple[Products, np.ndarray]
) -> Uncertain:
    """Each product keeps its omega, and its cost follows its traits."""
    (new, rows), design = products, side.design
    if "shares" in design.columns:
        raise InputError(
            "These costs depend on the shares, and new equilibria take costs as constant. Give "
            "them in costs=."
        )
    change = np.where(rows[:, None] >= 0, design.on(new.table).values - design.values[rows], 0)
    first = len(known.params) - change.shape[1]
    shift, by_shift = change @ known.params[first:], np.pad(change, ((0, 0), (first, 0)))
    by_shift = by_shift[:, : costs.slopes.shape[1]]
    if not side.supply.log:
        return Uncertain(costs.value + shift, costs.slopes + by_shift)
    slopes = np.exp(shift)[:, None] * (costs.slopes + costs.value[:, None] * by_shift)
    return Uncertain(costs.value * np.exp(shift), slopes)


def _with_given(costs: Uncertain, given: Any, products: Products) -> tuple[Uncertain, bool]:
    """And whether any implied cost is still in use."""
    table = products.table
    if given is None:
        return costs, True
    if callable(given):
        value, linear = jax.linearize(lambda own: jnp.asarray(given(own), float), costs.value)
        if value.shape != costs.value.shape:
            raise InputError("A function given as costs= must return one cost for each row.")
        slopes = jax.vmap(linear, 1, 1)(np.nan_to_num(costs.slopes))
        return Uncertain(np.asarray(value), np.asarray(slopes)), True
    if isinstance(given, pd.DataFrame) and "costs" in given:
        given = given["costs"]
    if isinstance(given, str):
        given = table.numbers(given, False)
    elif isinstance(given, pd.Series) and not given.index.equals(table.index):
        if not (
            given.index.is_unique and table.index.is_unique and given.index.isin(table.index).any()
        ):
            raise InputError("costs cannot be aligned with the new products' index. Pass an array.")
        given = given.reindex(table.index)
    values = np.asarray(as_array(given, "costs"), float).ravel()
    if values.shape != costs.value.shape:
        raise InputError(f"costs has {values.size:,} values for {len(table):,} rows of products.")
    kept = np.isnan(values)
    found = Uncertain(np.where(kept, costs.value, values), np.where(kept[:, None], costs.slopes, 0))
    return found, bool(kept.any())

"""The tables of `fit.costs` and `fit.equilibrium`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.demand.estimators.joint.costs import CostSide
from eqsolve.demand.inputs.given import given_mask
from eqsolve.demand.inputs.pairing import Pairing
from eqsolve.demand.inputs.products import Products
from eqsolve.demand.outputs.errors.propagation import Errors
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.firms import Uncertain, equilibrium, implied, unowned, warn_of_odd_costs
from eqsolve.demand.outputs.known import known_from
from eqsolve.demand.outputs.money.surplus import surplus_change
from eqsolve.demand.outputs.new_costs import new_costs
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.outputs.variation.tables import Question, at_new_prices, refuse_unread
from eqsolve.demand.supply.ownership import has_owners, refuse_stale_matrix, warn_of_lost_matrix
from eqsolve.demand.supply.taxes import refuse_lost_taxes, tax_columns, warn_of_unread_taxes
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError, listing, warn

# A key of `attrs`, by which `equilibrium` knows costs that are estimates when they come back to it.
_IMPLIED = "costs_implied_by"


class Change(NamedTuple):
    """The arguments of `fit.equilibrium`, as the user gave them."""

    products: Any
    costs: Any
    hold: Any
    before: Any
    question: Question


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


def costs_table(fitted: Scenario, products: Any, asked: Asked) -> pd.DataFrame:
    """The table of `fit.costs`, for the fitted products or for other `products`."""
    if products is None and not has_owners(fitted.products):
        raise InputError(
            "The fitted products have no owners. Pass them with a column firm_ids, as in "
            "fit.costs(products), or with the rows of an ownership matrix in ownership0, ..."
        )
    scenario = _starting_point(fitted, products)
    errors = None if asked.level is None else scenario.errors
    found = implied(scenario, errors is not None)
    warn_of_odd_costs(found)
    prices, (margins, slopes) = found.producer_prices.value, found.producer_prices - found.costs
    with np.errstate(all="ignore"):
        markups = Uncertain(margins / prices, slopes / prices[:, None])
    table = _table(errors, scenario.products, {"costs": found.costs, "markups": markups}, asked)
    if products is not None and asked.statistic is None:
        table.attrs[_IMPLIED] = "the products that were passed to fit.costs"
    return table


def equilibrium_table(
    fitted: Scenario, side: CostSide | None, change: Change, asked: Asked
) -> pd.DataFrame:
    """The table of `fit.equilibrium`. `side` is the fit's cost equation, if it has one."""
    uncertain = asked.level is not None
    refuse_unread(fitted, change.question.income)
    baseline = _baseline(fitted, side, change.before, uncertain)
    was_owned = change.before is not None or has_owners(fitted.products)
    before = implied(baseline, uncertain) if was_owned else unowned(baseline, uncertain)
    scenario = baseline if change.products is None else fitted.facing(change.products)
    new, errors = scenario.products, scenario.errors if uncertain else None
    pairing = new.paired_with(fitted.products)
    if scenario is not baseline:
        _check_against(baseline, fitted, new)
        _warn_of_unread_taxes(baseline, side, pairing, change)
    held = None if change.hold is None else given_mask(change.hold, pairing)
    known_costs = before.costs.take(_rows_in(baseline, fitted))
    known_costs = known_costs.widened(0 if errors is None else errors.width)
    of_origin = _costs_of_origin(fitted, new, change)
    costs, local, are_implied = new_costs(fitted, new, known_costs, side, change.costs, of_origin)
    if are_implied:
        warn_of_odd_costs(before)
    if uncertain and (not was_owned or _IMPLIED in getattr(change.costs, "attrs", ())):
        warn(
            "The costs that you gave are taken as certain. If they come from fit.costs(products), "
            "the intervals leave out their error. To count it, pass before=products instead, and "
            "give any change in the costs as a function, such as costs=lambda c: 0.9 * c."
        )
    after = equilibrium(scenario, costs, held)
    columns = {"prices": after.prices, "shares": after.shares}
    columns |= {"profits": (after.producer_prices - costs) * after.shares, "costs": costs}
    if tax_columns(scenario.specification, scenario.blocks[0]):
        columns["producer_prices"] = after.producer_prices
        columns["tax_revenue"] = (after.prices - after.producer_prices) * after.shares
    markets, reasons = new.markets.codes, {}
    if isinstance(gain := surplus_change(baseline, before, scenario, after), str):
        reasons["why_no_surplus_change"] = gain
    else:
        columns["surplus_change"] = gain.take(markets)
    surplus = None if isinstance(gain, str) else gain
    variations = at_new_prices(baseline, scenario, after.prices, surplus, change.question)
    if isinstance(variations, str):
        reasons["why_no_compensating_variation"] = variations
    else:
        columns |= {name: own.take(markets) for name, own in variations.items()}
    columns["hhi"] = after.hhi.take(markets)
    if was_owned:
        earlier = baseline.products.markets.names.get_indexer(new.markets.names)
        columns["hhi_change"] = (after.hhi - before.hhi.take(earlier)).take(markets)
    else:
        reasons["why_no_hhi_change"] = "The fitted products have no owners. Give them in before=."
    table = _table(errors and errors.with_columns(local), new, columns, asked)
    table.attrs.update(reasons)
    return table


def _starting_point(fitted: Scenario, products: Any) -> Scenario:
    """The markets whose prices are taken to be an equilibrium: the fitted ones, or `products`."""
    scenario = fitted.facing(products)
    if scenario is fitted:
        return fitted
    old, new = fitted.products, scenario.products
    _check_owners_and_taxes(fitted, new, pairing := new.paired_with(old))
    warn_of_unread_taxes(pairing, {name for _, name in fitted.columns_read})
    is_shown = old.markets.names.isin(new.markets.names)[old.markets.codes]
    if (is_missing := is_shown & (_rows_in(scenario, fitted) < 0)).any():
        warn(
            f"The fitted products in {old.table.rows(is_missing)} are missing from their markets, "
            "so the costs are those of markets in which they were not sold. If they were, keep "
            "their rows, and give each an owner."
        )
    return scenario


def _baseline(fitted: Scenario, side: CostSide | None, before: Any, uncertain: bool) -> Scenario:
    """The markets that imply the costs, and from which the changes are measured."""
    if before is None:
        return fitted
    if side is not None:
        raise InputError(
            "This fit's equation of costs was estimated under the owners and taxes of the fitted "
            "table, so before= cannot replace them. Fit again with the other owners or taxes."
        )
    baseline = _starting_point(fitted, before)
    products, remedy = baseline.products, "Entrants belong in the new products only."
    is_entrant = products.paired_with(fitted.products).rows < 0
    products.table.flag(is_entrant, "before= has a product that was not in the fit", remedy)
    products.table.finish()
    if uncertain and any(own.source == "utility" for own in baseline.errors.local):
        raise InputError(
            "before= changes the xi or the absorbed levels of some products, and the intervals "
            "cannot follow that. Make those changes in the new products only."
        )
    return baseline


def _costs_of_origin(fitted: Scenario, new: Products, change: Change) -> np.ndarray | None:
    """In a bootstrap replicate, the implied costs of the fit itself, which a column may repeat."""
    if (origin := fitted.known.origin) is None or not new.table.matching("^costs$"):
        return None
    if change.before is None and not has_owners(fitted.products):
        return None
    own = Scenario(known_from(origin))
    baseline = own.facing(change.before)
    return implied(baseline, False).costs.take(_rows_in(baseline, own)).value


def _rows_in(scenario: Scenario, fitted: Scenario) -> np.ndarray:
    """For each fitted product, its row among the scenario's products, or -1."""
    sources = scenario.products.paired_with(fitted.products).rows
    rows = np.full(len(fitted.products.table), -1)
    rows[sources[sources >= 0]] = np.flatnonzero(sources >= 0)
    return rows


def _check_against(baseline: Scenario, fitted: Scenario, new: Products) -> None:
    """Check that the new products can be compared with the baseline."""
    old = baseline.products
    pairing = new.paired_with(old) if baseline is fitted else Pairing(old.table, new.table)
    _check_owners_and_taxes(baseline, new, pairing)
    names = new.markets.names
    if len(lost := names[names.isin(fitted.products.markets.names)].difference(old.markets.names)):
        raise InputError(
            f"The new products have markets {listing(lost)}, which before= lacks. Give the owners "
            "in those markets too, or leave them out of both tables."
        )


def _warn_of_unread_taxes(
    baseline: Scenario, side: CostSide | None, pairing: Pairing, change: Change
) -> None:
    """Someone who gives costs is not warned, since she may have put the tax into them."""
    columns = pairing.new.matching("^costs$")
    if change.costs is None and not any(pairing.changed(name).any() for name in columns):
        read = {name for _, name in baseline.columns_read}
        read |= side.design.columns if side else set()
        read |= {change.hold} if isinstance(change.hold, str) else set()
        warn_of_unread_taxes(pairing, read)


def _check_owners_and_taxes(earlier: Scenario, new: Products, pairing: Pairing) -> None:
    """New products must not lose or override the earlier owners and taxes by accident."""
    refuse_stale_matrix(pairing, new)
    warn_of_lost_matrix(earlier.products, new)
    paid = tax_columns(earlier.specification, earlier.blocks[0])
    refuse_lost_taxes(earlier.products.table, paid, new.table)

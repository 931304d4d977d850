"""The marginal costs of the products in a counterfactual.

A product keeps its implied cost, which follows its traits if the model has a supply side. A number
that the user gives, in `costs=` or in a column `costs`, takes its place.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from eqsolve.demand.estimators.joint.costs import CostSide
from eqsolve.demand.inputs.given import changes_in, given_costs
from eqsolve.demand.inputs.overlooked import warn_if_owners_are_traits
from eqsolve.demand.inputs.pairing import Pairing
from eqsolve.demand.inputs.products import Products
from eqsolve.demand.outputs.errors.levels import Levels
from eqsolve.demand.outputs.errors.propagation import Local, widened
from eqsolve.demand.outputs.firms import Uncertain
from eqsolve.demand.outputs.known import change_of_effects
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.layout import gather


def new_costs(
    fitted: Scenario,
    new: Products,
    implied: Uncertain,
    side: CostSide | None,
    given: Any,
    of_origin: np.ndarray | None,
) -> tuple[Uncertain, list[Local], bool]:
    """The cost of each new product, and whether any of the `implied` costs is among them.

    `implied` is by fitted row, with NaN where nothing is implied, as when the owners are unknown.
    Between the two results come the local columns that the costs' slopes have beyond `implied`'s.
    `of_origin` is as in `changes_in`.
    """
    pairing, table = new.paired_with(fitted.products), new.table
    read = {name for _, name in fitted.columns_read} | (side.design.columns if side else set())
    # A column that the model reads is a trait, whatever its name.
    column = next((n for n in table.matching("^costs$") if n not in read), None)
    listed = np.full(len(table), np.nan)
    if column is not None and not isinstance(given, str):
        listed = _listed(pairing, column, implied.value, of_origin)
    if given is None or callable(given):
        values = listed if given is None else np.full(len(table), np.nan)
    else:
        _refuse_costs_by_choice(given, fitted, new)
        values = given_costs(given, pairing, implied.value)
    kept, costs, local = np.isnan(values), implied.take(pairing.rows), []
    if side is not None and (following := kept & (pairing.rows >= 0)).any():
        params = fitted.known.params
        shift, on_effects = _shift(side, params, implied, pairing, following, not kept.all())
        if implied.width and on_effects.count_nonzero():
            local = [Local.of_rows("costs", on_effects, new.markets)]
            shift = shift._replace(slopes=np.hstack([shift.slopes, local[0].slopes]))
        if given is None and column is not None:
            _warn_if_held(pairing, column, costs.value, shift.value)
        costs = _shifted(costs.widened(shift.width), shift, side.supply.log)
    if callable(given):
        # An entrant has no implied cost, so the function gets the one that her row lists.
        is_listed = np.isnan(costs.value) & ~np.isnan(listed)
        slopes = np.where(is_listed[:, None], 0, costs.slopes)
        costs = Uncertain(np.where(is_listed, listed, costs.value), slopes)
        listed = np.where(is_listed, np.nan, listed)
        costs = _transformed(costs, given, len(fitted.known.params), new.markets.codes)
    costs = Uncertain(np.where(kept, costs.value, values), np.where(kept[:, None], costs.slopes, 0))
    remedy = (
        'Give it in costs=, as costs="costs" for a column, with NaN for those that keep theirs.'
    )
    if np.isnan(implied.value).all():
        remedy = (
            "The fitted products have no owners, so their prices imply no costs. Pass "
            "before=products, the fitted table with its firm_ids; or give every cost in costs=."
        )
    table.flag(np.isnan(costs.value), "A product has no known cost", remedy)
    table.finish()
    if not (np.isnan(listed) | np.isclose(listed, costs.value, 1e-9, 0)).all():
        warn(f"Column {column!r} of the new products is not used, since costs= is given too.")
    return costs, local, bool(kept.any())


def _refuse_costs_by_choice(given: Any, fitted: Scenario, new: Products) -> None:
    """The labels of the choices' rows would otherwise be taken for those of the products."""
    choices = fitted.specification.data.choices
    if choices is None or not isinstance(given, pd.Series):
        return
    tables = fitted.products.table, new.table
    if given.index.equals(choices.table.index) and all(len(given) > len(own) for own in tables):
        raise InputError(
            "costs has a value for each row of the choices, but needs one for each product. Pass "
            "a frame with market_ids, product_ids and costs, with one row for each product."
        )


def _listed(
    pairing: Pairing, column: Any, implied: np.ndarray, of_origin: np.ndarray | None
) -> np.ndarray:
    """What the new products' column of costs says, unless it is left over from the fitted table."""
    values = changes_in(pairing, column, implied, of_origin)
    unknown = np.isnan(gather(implied, pairing.rows, np.nan))
    if unknown.any() and (column not in pairing.fitted or pairing.changed(column).any()):
        values = np.where(unknown, pairing.new.numbers(column, False), values)
        pairing.new.finish()
    return values


def _shift(
    side: CostSide,
    params: np.ndarray,
    implied: Uncertain,
    pairing: Pairing,
    following: np.ndarray,
    are_some_given: bool,
) -> tuple[Uncertain, sparse.csr_array]:
    """How the cost equation's left-hand side changes, when each product keeps its omega.

    It also gives the change in each row's dummies for the absorbed effects on costs.
    """
    design, source, table = side.design, pairing.rows, pairing.new
    if "shares" in design.columns and not are_some_given:
        raise InputError(
            "These costs depend on the shares, and new equilibria take costs as constant. Give "
            "them in costs= as numbers, since a function is not accepted here. For example, "
            'costs=0.9 * fit.costs()["costs"] holds them at 90% of their fitted values.'
        )
    held = [n for n in design.columns if n == "shares" or (n not in table and are_some_given)]
    if held:
        warn(
            f"The costs that are not given keep the fitted values of {listing(map(repr, held))}. "
            "Give every cost, if that is not meant."
        )
        table = table.with_columns({name: pairing.fitted[name].array[source] for name in held})
    if "omega" not in design.columns and pairing.changed("omega")[following].any():
        warn(
            "Column 'omega' of the new products is not used: each keeps the omega of the fit. "
            "Give the new costs in costs=."
        )
    if "firm_ids" in design.columns:
        warn_if_owners_are_traits(pairing, "costs", following)
    at, first = np.flatnonzero(following), len(params) - len(design.names)
    change = np.zeros((len(table), len(design.names)))
    change[at] = design.on(table.take(at)).values - design.values[source[at]]

    def by_params(terms: np.ndarray) -> np.ndarray:
        return widened(np.pad(terms, ((0, 0), (first, 0))), implied.width)[:, : implied.width]

    shift = np.column_stack([change @ params[first:], by_params(change)])
    on_effects = sparse.csr_array((len(table), 0))
    if side.regression.absorbed:
        level, slopes = _left_hand_side(side, implied)
        unexplained = [level - design.values @ params[first:], slopes - by_params(design.values)]
        levels, fitted = Levels(side.regression, pairing.fitted), np.column_stack(unexplained)
        moves, on_effects = change_of_effects(side.regression, levels, pairing, fitted, "costs")
        shift[at] += moves[at]
        on_effects = sparse.diags_array(1.0 * following) @ on_effects
    return Uncertain(shift[:, 0], shift[:, 1:]), on_effects


def _left_hand_side(side: CostSide, costs: Uncertain) -> Uncertain:
    """Of the cost equation: the implied costs, raised to any floor, and perhaps in logs."""
    floor = -np.inf if side.supply.floor is None else side.supply.floor
    value, slopes = np.maximum(costs.value, floor), costs.slopes * (costs.value >= floor)[:, None]
    if not side.supply.log:
        return Uncertain(value, slopes)
    with np.errstate(all="ignore"):  # a good with no omega may have any cost
        return Uncertain(np.log(value), slopes / value[:, None])


def _shifted(costs: Uncertain, shift: Uncertain, in_logs: bool) -> Uncertain:
    if not in_logs:
        return Uncertain(costs.value + shift.value, costs.slopes + shift.slopes)
    factor = np.exp(shift.value)
    slopes = factor[:, None] * (costs.slopes + costs.value[:, None] * shift.slopes)
    return Uncertain(costs.value * factor, slopes)


def _warn_if_held(pairing: Pairing, column: Any, costs: np.ndarray, shift: np.ndarray) -> None:
    """A new column of the implied costs may be a leftover, or be meant to hold them as they are."""
    moving = pairing.changed(column) & (np.abs(shift) > 1e-12 * np.abs(costs))
    if moving.any() and (moving := moving & pairing.new[column].notna().to_numpy()).any():
        warn(
            f"Column {column!r} repeats the implied costs, but in {pairing.new.rows(moving)} the "
            f"costs follow the new traits. To hold them, pass costs={column!r}; otherwise drop it."
        )


def _transformed(costs: Uncertain, function: Any, params: int, markets: np.ndarray) -> Uncertain:
    """The user's `function` of the costs. Their slopes' columns after the `params` are local."""
    value, linear = jax.linearize(lambda own: jnp.asarray(function(own), float), costs.value)
    if value.shape != costs.value.shape:
        raise InputError("A function given as costs= must return one cost for each row.")
    if (moves := np.abs(np.nan_to_num(costs.slopes[:, params:])).sum(1)).any():
        # A function that keeps markets apart commutes with a scaling of each market.
        scale = np.random.default_rng(0).uniform(1, 2, markets.max() + 1)[markets]
        one, other = np.asarray(linear(scale * moves)), scale * np.asarray(linear(moves))
        if np.any(np.abs(one - other) > 1e-9 * np.nanmax(np.abs(other))):
            raise InputError(
                "The function given as costs= mixes the costs of several markets, and the "
                "intervals cannot follow each market's own sampling error through it. Let each "
                "cost depend on its own market only, give numbers, or leave out interval=."
            )
    slopes = jax.vmap(linear, 1, 1)(np.nan_to_num(costs.slopes))
    return Uncertain(np.asarray(value), np.asarray(slopes))

"""Costs and new equilibria, for all the markets and by product row."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.estimators.responses import enters_linearly
from eqsolve.demand.outputs.errors.propagation import widened
from eqsolve.demand.outputs.pricing import TOLERANCE, Equilibrium, Implied, Outcome, Unowned
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.supply.bertrand import is_logit
from eqsolve.demand.supply.ownership import owners_of
from eqsolve.demand.supply.taxes import Taxes, taxes_of
from eqsolve.runtime.errors import SolveError, listing, warn

_MOST_ROUNDS = 30
_FIRST_MARKUP = 0.01  # of a start that is raised to cover the costs
_TOLERANCE_AT_A_KINK = 0.02  # what a firm could then gain is of the order of its square


class Uncertain(NamedTuple):
    """Values, and their slopes along a last axis. It has the columns of `Errors`, or is empty."""

    value: np.ndarray
    slopes: np.ndarray

    def __sub__(self, other: "Uncertain") -> "Uncertain":
        mine, theirs = self.widened(other.width), other.widened(self.width)
        return Uncertain(self.value - other.value, mine.slopes - theirs.slopes)

    def __mul__(self, other: "Uncertain") -> "Uncertain":  # type: ignore[override]
        """Row by row, for two with the same columns of slopes."""
        slopes = self.value[:, None] * other.slopes + other.value[:, None] * self.slopes
        return Uncertain(self.value * other.value, slopes)

    @property
    def width(self) -> int:
        return self.slopes.shape[-1]

    def widened(self, width: int) -> "Uncertain":
        return Uncertain(self.value, widened(self.slopes, width))

    def take(self, rows: np.ndarray) -> "Uncertain":
        """NaN for -1."""
        return Uncertain(*(np.concatenate([own, np.nan * own[:1]])[rows] for own in self))


class Markets(NamedTuple):
    """An outcome, in which the last three are by market and the others by product row."""

    prices: Uncertain  # that consumers pay
    producer_prices: Uncertain  # that firms get, after taxes
    costs: Uncertain
    shares: Uncertain
    surplus: Uncertain
    hhi: Uncertain
    perverse: np.ndarray


def _prices(scenario: Scenario) -> np.ndarray:
    prices = scenario.products.table.numbers("prices")
    scenario.products.table.finish()
    return prices


def _are_logits(scenario: Scenario, responses: Sequence[Any]) -> bool:
    specification = scenario.specification
    first = len(specification.mean.names)
    theta = scenario.known.params[first : first + len(specification.tastes.parameters.labels)]
    arguments = scenario.blocks[0], responses[0], theta, is_custom(specification)
    return scenario.remembered("are logits", lambda: is_logit(*arguments))


def _gathered(scenario: Scenario, found: Sequence[Any], uncertain: bool) -> list[Uncertain]:
    """The fields of each block's `Outcome`, which comes first, with its Jacobian last."""

    def joined(outcomes: Sequence[Outcome]) -> list[np.ndarray]:
        ways = [scenario.by_row] * 2 + [scenario.by_market] * 2
        return [way(own) for way, own in zip(ways, zip(*outcomes))]

    values = joined([own[0] for own in found])
    slopes = [np.zeros((len(own), 0)) for own in values]
    return list(map(Uncertain, values, joined([own[-1] for own in found]) if uncertain else slopes))


def _net(prices: Uncertain, taxes: Taxes) -> Uncertain:
    """What firms get of these consumer prices."""
    return Uncertain(taxes.producer_prices(prices.value), prices.slopes / (1 + taxes.rate[:, None]))


def _firms(scenario: Scenario, taxes: Taxes) -> tuple[list[Any], list[np.ndarray]]:
    """By block, the owners and the ad valorem tax rates."""
    return owners_of(scenario.products, scenario.blocks), scenario.laid_out(taxes.rate)


def implied(scenario: Scenario, uncertain: bool) -> Markets:
    """The outcome at the scenario's prices, with the costs at which they are an equilibrium."""
    taxes, table = taxes_of(scenario.specification, scenario.blocks[0]), scenario.products.table
    kernel = Implied(_are_logits(scenario, scenario.responses("prices")))
    found = _at_given_prices(scenario, taxes, uncertain, kernel, *_firms(scenario, taxes))
    remedy = "Some firm's demand does not respond to its prices; look for a missing outside good."
    table.flag(~np.isfinite(found.costs.value), "No finite cost makes the price optimal", remedy)
    table.finish()
    return found


def unowned(scenario: Scenario, uncertain: bool) -> Markets:
    """The outcome at the prices of a scenario that has no owners. Costs and the HHI are NaN."""
    taxes = taxes_of(scenario.specification, scenario.blocks[0])
    return _at_given_prices(scenario, taxes, uncertain, Unowned())


def _at_given_prices(
    scenario: Scenario, taxes: Taxes, uncertain: bool, kernel: Any, *extras: Sequence[Any]
) -> Markets:
    given, then = _prices(scenario), "jacobian" if uncertain else None
    found = scenario.run(kernel, scenario.responses("prices"), *extras, then=then)
    margins, *rest = _gathered(scenario, found, uncertain)
    prices = Uncertain(given, np.zeros_like(margins.slopes))
    costs, perverse = _net(prices - margins, taxes), scenario.by_market([f[1] for f in found])
    return Markets._make([prices, _net(prices, taxes), costs, *rest, perverse])


def warn_of_odd_costs(found: Markets) -> None:
    costs, rows = found.costs.value, len(found.costs.value)
    if negative := np.count_nonzero(costs < 0):
        warn(
            f"{negative:,} of {rows:,} implied costs are negative: demand is too inelastic for "
            "these prices to be optimal. Reconsider the instruments or the owners."
        )
    if above := np.count_nonzero(costs > found.producer_prices.value):
        warn(
            f"{above:,} of {rows:,} implied costs exceed the price, since demand rises with it. "
            "Reconsider the instruments, or give prices a coefficient of one sign."
        )


def with_prices(scenario: Scenario, prices: np.ndarray) -> Scenario:
    data = dataclasses.replace(scenario.specification.data, products=scenario.products)
    return Scenario(scenario.known, data.with_columns({"prices": prices}))


def equilibrium(scenario: Scenario, costs: Uncertain, held: np.ndarray | None = None) -> Markets:
    """The equilibrium under the scenario's owners and taxes. The rows in `held` keep their prices.

    It starts at the scenario's prices. A large tax or cost may put those below the prices at which
    firms break even, and from there Newton's method can lead downhill. A market that fails from
    such a start is tried again from just above those prices.
    """
    taxes = taxes_of(scenario.specification, scenario.blocks[0])
    held = np.zeros(len(costs.value), bool) if held is None else held
    _refuse_prices_in_choices(scenario)
    found, faults = _in_rounds(scenario, costs, taxes, held)
    start, break_even = _prices(scenario), taxes.consumer_prices(costs.value)
    markets = scenario.products.markets
    has_failed = markets.names.isin([name for own in faults.values() for name in own])
    if (at_a_loss := has_failed[markets.codes] & ~held & (start < break_even)).any():
        start = np.where(at_a_loss, break_even + _FIRST_MARKUP * np.abs(break_even), start)
        found, faults = _in_rounds(with_prices(scenario, start), costs, taxes, held)
    if faults:
        reasons = "; ".join(f"{why} in markets {listing(where)}" for why, where in faults.items())
        raise SolveError(
            f"No equilibrium of prices was found: {reasons}. There may be none, as when some "
            "consumers like higher prices. Try other prices as a start, or leave those markets out."
        )
    return found


def _in_rounds(
    scenario: Scenario, costs: Uncertain, taxes: Taxes, held: np.ndarray
) -> tuple[Markets, dict[str, pd.Index]]:
    """The outcome from the scenario's prices, and by reason the markets in which it failed.

    Formulas that curve in prices are replaced by a local model, and expanded again in each round.
    """
    is_linear = enters_linearly(scenario.specification, "prices")
    for _ in range(_MOST_ROUNDS):
        start = _prices(scenario)
        found, faults = _solved(scenario, costs if is_linear else _certain(costs), taxes, held)
        moved = ~(np.abs(found.prices.value - start) <= 1e-9 * np.abs(start))
        if is_linear or not moved.any():
            break
        # A start that is far off may fail under the local model, and still lead the right way.
        reached = np.nan_to_num(found.prices.value, nan=0.0)
        scenario = with_prices(scenario, np.clip(reached, *np.sort([start / 2, 3 * start], 0)))
    else:
        unsettled = np.unique(scenario.products.markets.codes[moved])
        faults["the prices do not settle"] = scenario.products.markets.names[unsettled]
    if not is_linear and not faults and costs.slopes.size:
        return _solved(scenario, costs, taxes, held)
    return found, faults


def _certain(values: Uncertain) -> Uncertain:
    return values._replace(slopes=values.slopes[:, :0])


def _refuse_prices_in_choices(scenario: Scenario) -> None:
    choices = scenario.specification.data.choices
    if choices is not None and "prices" in choices.own:
        varies = choices.table.numbers("prices") != _prices(scenario)[choices.product]
        remedy = "Give the products' prices only, and any discounts under another name."
        choices.table.flag(varies, "A person's price is not the product's", remedy)
        choices.table.finish()


def _solved(
    scenario: Scenario, costs: Uncertain, taxes: Taxes, held: np.ndarray
) -> tuple[Markets, dict[str, pd.Index]]:
    responses, uncertain = scenario.responses("prices", "curved"), bool(costs.slopes.size)
    start, gross = _prices(scenario), 1 + taxes.rate[:, None]
    break_even = Uncertain(taxes.consumer_prices(costs.value), gross * costs.slopes)
    slopes = break_even.slopes if uncertain else np.zeros((len(start), len(scenario.known.params)))
    by_row = map(scenario.laid_out, (held, start - break_even.value, -slopes))
    extras = [responses, *_firms(scenario, taxes), *by_row]
    fast = _are_logits(scenario, responses)

    def run(by_newton: bool) -> list[Any]:
        then = "jacobian" if uncertain else None
        return scenario.run(Equilibrium(fast, by_newton), *extras, then=then, width=costs.width)

    found = run(by_newton=not fast)
    if fast and not all(_is_sound(own).all() for own in found):
        found = [_where(_is_sound(old), old, new) for old, new in zip(found, run(by_newton=True))]
    perverse, error, concave = (scenario.by_market([own[k] for own in found]) for k in (1, 2, 3))
    names, has_kinks = scenario.products.markets.names, scenario.blocks[0].demand.has_kinks
    solved = error <= (_TOLERANCE_AT_A_KINK if has_kinks else TOLERANCE)
    if has_kinks and solved.all() and (uncertain or error.max() > TOLERANCE):
        warn(
            "With several traits and no logit error, the firms' conditions jump from node to node. "
            f"They hold to a relative {error.max():.1g}, and intervals leave out the jumps. For "
            "smooth ones, use eq.Probit(loadings=x) with a small scale."
        )
    reasons = {
        "the first-order conditions do not hold": names[~solved],
        "some firm's profit is not at a maximum": names[solved & ~concave],
    }
    margin, *rest = _gathered(scenario, found, uncertain)
    # A held price is copied, since adding its margin back would round it.
    prices = Uncertain(
        np.where(held, start, break_even.value + margin.value),
        np.where(held[:, None], 0, break_even.slopes + margin.slopes),
    )
    faults = {why: where for why, where in reasons.items() if len(where)}
    return Markets._make([prices, _net(prices, taxes), costs, *rest, perverse]), faults


def _is_sound(found: Any) -> np.ndarray:
    return (found[2] <= TOLERANCE) & found[3]


def _where(mask: np.ndarray, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(mask, a.T, b.T).T, first, second)

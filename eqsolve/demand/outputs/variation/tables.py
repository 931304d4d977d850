"""The result of `fit.compensating_variation`: which money it is in, and its table."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.maps.probit.base import Probit
from eqsolve.demand.outputs.errors.propagation import widened
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.firms import Uncertain
from eqsolve.demand.outputs.money import surplus
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.outputs.variation.faults import EXPLANATIONS, Fault
from eqsolve.demand.outputs.variation.groups import ByColumn, Groups, groups_of
from eqsolve.demand.outputs.variation.kernels import MoneysWorth, Variation, Worth
from eqsolve.demand.outputs.variation.pairs import Comparison
from eqsolve.demand.outputs.variation.preferences import kind_of, weights_of
from eqsolve.demand.outputs.variation.transfers import Transfer, is_of_agents, sources_of
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError, listing, suggestion

NAME = "compensating_variation"
_NEGLIGIBLE = 1e-10  # of a market's consumers; the outermost nodes of a rule stand for nobody
_BY_PRICES = (
    "If income counts only through what is left after paying, pass income=None: a sum of money is "
    "then the same fall in every price, the outside good's too."
)


def _sources(scenario: Scenario, name: Any) -> set[str]:
    return sources_of(scenario.specification, scenario.blocks[0], name)


def _worth(scenario: Scenario, income: Any) -> Worth:
    """By market; the last field is flat."""

    def compute() -> Worth:
        found = []
        for block, position in zip(scenario.blocks, scenario.placed(False)):
            transfer, terms = Transfer.of(scenario.specification, block, income, False)
            if transfer.agents is not None:
                _refuse_unless_agents(scenario, f"income={income!r}")
            runner = Runner(dataclasses.replace(block, model=(block.model, transfer)))  # type: ignore[arg-type]
            found.append(runner(MoneysWorth(), position, terms))
        *flags, examples = zip(*found)
        return Worth._make([*map(scenario.by_market, flags), np.concatenate(examples, None)])

    return scenario.remembered(("worth", income), compute)


def _refuse_unless_agents(scenario: Scenario, what: str) -> None:
    """A column of the agents can be followed only if each of them is one of the map's consumers."""
    for block in scenario.blocks:
        count = jax.eval_shape(weights_of, block.demand, np.zeros(block.goods)).size
        has_own_nodes = isinstance(block.demand, Probit) or block.demand.own_rule is not None
        if count != block.layout.agents.shape[-1] or (count > 1 and has_own_nodes):
            raise InputError(
                f"{what} names a column of the agents, but the consumers of the demand map are not "
                "those agents, one for one. Give the map one node for each agent, in their order."
            )


def is_money(scenario: Scenario, income: Any) -> bool:
    """Whether the column is more than a trait that shifts tastes.

    A formula gives the outside good no utility. So a column that only formulas read cannot be
    money, which someone who buys nothing would value too.
    """
    if income is None or not (sources := _sources(scenario, income)):
        return False
    specification = scenario.specification
    if specification.data.products.outside and not is_custom(specification):
        return False
    if kind_of(scenario.blocks[0].demand) is None:
        return True  # which is refused later
    if is_of_agents(sources) and not sources <= {"agents", "pairs"}:
        raise InputError(
            f"The model reads a column {income!r} from the agents and one from another table. "
            "Rename the one that is not the consumers' income."
        )
    return bool(_worth(scenario, income).idle_outside.max() <= _NEGLIGIBLE)


def refuse_unread(scenario: Scenario, income: Any) -> None:
    """The default name may be missing, since a model with no income effects needs none."""
    if not isinstance(income, str | None):
        raise InputError(f"income= takes the name of a column, or None, and not {income!r:.60}.")
    if income == "prices":
        raise InputError(f"income= names a column of incomes, and not the prices. {_BY_PRICES}")
    if income not in (None, "income") and not _sources(scenario, income):
        read = [name for _, name in scenario.columns_read if isinstance(name, str)]
        raise InputError(
            f"The model does not read a column {income!r}. {suggestion(income, read)}".strip()
        )


def _refuse_unless_compensable(scenario: Scenario, income: Any) -> None:
    """Raise unless utility is known, and rises with the money that `income` names."""
    demand, names = scenario.blocks[0].demand, scenario.products.markets.names
    if kind_of(demand) is None:
        raise InputError(
            f"A compensating variation needs the utility that each consumer maximises, and the map "
            f"{demand.name} has none: it gives only her probabilities, or lets her choose at "
            "random. Write the model as an eq.NARUM, or compare shares."
        )
    if income is not None and not _sources(scenario, income):
        raise InputError(
            f"Utility is not linear in prices, or has no closed-form surplus, so a change must be "
            f"valued in income; but the model reads no column {income!r}. Name its column with "
            "income=. If income is a node or a constant, add a column of zeros to the products, add "
            f"it to income in build, and name that. {_BY_PRICES}"
        )
    if income is None and not _sources(scenario, "prices"):
        raise InputError("The model reads no prices. Name the consumers' money with income=.")
    if income is not None and not is_money(scenario, income):
        raise InputError(
            f"No sum of money compensates: the utility of good 0, the outside good if there is "
            f"one, does not depend on {income!r}. A formula, or a ratio such as prices / income, "
            "gives only the differences between utilities. Write their levels in build, as in "
            f"log(income - prices), where the outside good has a price of zero. {_BY_PRICES}"
        )
    worth, money = _worth(scenario, income), "a fall in all prices" if income is None else income
    reasons = {
        "entangled": f"utility depends on other agents' {income!r}, as through their mean. Give "
        "such an aggregate as a column of its own",
        "undefined": "some good's utility is NaN, however much money they are given. Look for "
        "values outside the domain of the utility",
        "not_rising": f"some good's utility does not rise with {money}, so no sum of money "
        "compensates. Money must be worth something whatever one buys, the outside good included: "
        "avoid log(prices), and give money a coefficient of one sign, such as a lognormal",
    }
    for field, reason in reasons.items():
        _refuse_where(getattr(worth, field), names, reason)
    if income is None and is_money(scenario, "income"):
        ratios = worth.example / _worth(scenario, "income").example
        ratios = ratios[np.isfinite(ratios)]
        if not np.allclose(ratios, ratios[:1], 1e-6, 0):
            raise InputError(
                "Utility does not depend on income less price alone, so a fall in all prices is "
                'not a sum of money. Pass income="income".'
            )


def _refuse_where(weights: np.ndarray, markets: pd.Index, reason: str) -> None:
    if (where := ~(weights <= _NEGLIGIBLE)).any():
        raise InputError(
            f"The compensating variation is not defined in markets {listing(markets[where])}. For "
            f"up to {100 * weights.max():.3g}% of their consumers, {reason}."
        )


def by_group(
    comparison: Comparison,
    income: Any,
    groups: Groups,
    width: int | None,
    *,
    is_linear: bool = False,
    price_slopes: np.ndarray | None = None,
) -> tuple[Uncertain, Uncertain]:
    """The groups' total variations and their weights, as markets × groups."""
    scenario, names = comparison.scenario, comparison.scenario.products.markets.names
    if not is_linear:
        _refuse_unless_compensable(scenario, income)
    if isinstance(groups, ByColumn) and groups.of_agents:
        _refuse_unless_agents(scenario, "by=")
    sums = np.zeros((len(names), 2, len(groups.names)))
    slopes, faults = np.zeros((*sums.shape, width or 0)), np.zeros((len(names), len(Fault)))
    for block, slots, pair in comparison.blocks(income, is_linear, price_slopes, width):
        found = []
        for change, membership, part in groups.runs(block, slots, pair.markets):
            runner = Runner(dataclasses.replace(pair, markets=change))
            found.append([part * own for own in runner(Variation(width is not None), membership)])
        totals, moves, failures = zip(*found)
        sums[pair.ids], slopes[pair.ids] = np.concatenate(totals, 2), np.concatenate(moves, 2)
        faults[pair.ids] = sum(failures)
    for fault in sorted(EXPLANATIONS, reverse=True):
        _refuse_where(faults[:, fault], names, EXPLANATIONS[fault])
    return Uncertain(sums[:, 0], slopes[:, 0]), Uncertain(sums[:, 1], slopes[:, 1])


def compensating_variation(
    fitted: Scenario, scenario: Scenario, income: Any, grouping: tuple[Any, Any], asked: Asked
) -> pd.Series | pd.DataFrame:
    """`grouping` is the user's `by` and `quantiles`."""
    refuse_unread(scenario, income)
    comparison, by = Comparison(fitted, scenario), grouping[0]
    earlier, groups = comparison.markets, groups_of(fitted, scenario, *grouping)
    width = None if asked.level is None else scenario.errors.width
    is_linear = by != "shock" and not is_money(scenario, income)
    is_linear = is_linear and bool(_sources(scenario, "prices"))
    uncertain = width is not None
    linear = surplus.change_if_linear(fitted, scenario, earlier, uncertain) if is_linear else None
    markets = scenario.products.markets.names.rename("market_ids")
    if linear is not None and by is None:
        return _table(scenario, markets, np.arange(len(markets)), {NAME: linear}, asked)
    totals, weights = by_group(comparison, income, groups, width, is_linear=linear is not None)
    if by is None:
        whole = Uncertain(totals.value[:, 0], totals.slopes[:, 0])
        return _table(scenario, markets, np.arange(len(markets)), {NAME: whole}, asked)
    market, group = where = np.nonzero(weights.value)
    weights, totals = (Uncertain(own.value[where], own.slopes[where]) for own in (weights, totals))
    means = totals.value / weights.value
    slopes = (totals.slopes - means[:, None] * weights.slopes) / weights.value[:, None]
    label = by if grouping[1] is None else "quantile"
    index = pd.MultiIndex.from_arrays(
        [markets[market], groups.names[group]], names=["market_ids", label]
    )
    columns = {"weight": weights, NAME: Uncertain(means, slopes)}
    return _table(scenario, index, market, columns, asked)


def _table(
    scenario: Scenario,
    index: pd.Index,
    markets: np.ndarray,
    columns: dict[str, Uncertain],
    asked: Asked,
) -> pd.Series | pd.DataFrame:
    table = pd.DataFrame({name: own.value for name, own in columns.items()}, index)

    def variances(gradients: Gradients) -> np.ndarray:
        errors = scenario.errors
        parts = (errors.summed(gradients[n], own.slopes, markets) for n, own in columns.items())
        return errors.variances_of_sums(sum(parts, np.zeros(())))

    if asked.statistic is not None:
        return asked.table(table.reset_index(), list(columns), variances)
    if asked.level is None:
        return table if len(columns) > 1 else table[NAME]
    value, slopes = columns[NAME]
    variance = scenario.errors.variances([widened(slopes, scenario.errors.width)], markets)[0]
    return table.assign(**interval(value, np.sqrt(variance), asked.level))

"""The result of `fit.compensating_variation`: which money it is in, and its table."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.characteristics import PureCharacteristics
from eqsolve.demand.maps.probit.base import Probit
from eqsolve.demand.outputs.errors.propagation import widened
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.firms import Uncertain, with_prices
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
from eqsolve.runtime.errors import InputError, listing, suggestion, warn
from eqsolve.tables.formulas.derivatives import slopes as term_slopes
from eqsolve.tables.formulas.design import Design

NAME = "compensating_variation"
_NEGLIGIBLE = 1e-10  # of a market's consumers; the outermost nodes of a rule stand for nobody
_BY_PRICES = (
    "If income counts only through what is left after paying, pass income=None: a sum of money is "
    "then the same fall in every price, the outside good's too."
)


class Question(NamedTuple):
    """The arguments that say which money is meant, and whose variation."""

    income: Any = "income"
    by: Any = None
    quantiles: int | None = None


def _sources(scenario: Scenario, name: Any) -> set[str]:
    return sources_of(scenario.specification, scenario.blocks[0], name)


def _worth(scenario: Scenario, income: Any) -> Worth:
    """By market; the last field is flat."""

    def compute() -> Worth:
        found = []
        for block, position in zip(scenario.blocks, scenario.placed(False)):
            transfer, terms = Transfer.of(scenario, block, income, False)
            if transfer.agents is not None:
                _refuse_unless_agents(scenario, f"The income {income!r}")
            runner = Runner(dataclasses.replace(block, model=(block.model, transfer)))  # type: ignore[arg-type]
            found.append(runner(MoneysWorth(), position, terms))
        *flags, examples = zip(*found)
        return Worth._make([*map(scenario.by_market, flags), np.concatenate(examples, None)])

    return scenario.remembered(("worth", income), compute)


def _refuse_unless_agents(scenario: Scenario, what: str) -> None:
    """A column of the agents can be followed only if each of them is one of the map's consumers."""
    for block in scenario.blocks:
        count = jax.eval_shape(weights_of, block.demand, np.zeros(block.goods)).size
        demand = optional.without_mistakes(block.demand)
        has_own_nodes = isinstance(demand, Probit) or (
            isinstance(demand, PureCharacteristics) and demand.nodes is None
        )
        if count != block.layout.agents.shape[-1] or (count > 1 and has_own_nodes):
            raise InputError(
                f"{what} is a column of the agents, but the consumers of the demand map are not "
                "those agents, one for one. Give the map one node for each agent, in their order."
            )


def is_money(scenario: Scenario, income: Any) -> bool:
    """Whether the column is more than a trait that shifts tastes.

    A formula gives the outside good no utility. So a column that only formulas read cannot be
    money, which someone who buys nothing would value too. With no outside good it can, if it
    enters only as what is left after paying.
    """
    if income is None or not (sources := _sources(scenario, income)):
        return False
    specification = scenario.specification
    if not is_custom(specification):
        designs = [own for own in specification.designs.values() if income in own.columns]
        if specification.data.products.outside or not all(_is_net(own, income) for own in designs):
            return False
    if kind_of(scenario.blocks[0].demand) is None:
        return True  # which is refused later
    if is_of_agents(sources) and not sources <= {"agents", "pairs"}:
        raise InputError(
            f"The model reads a column {income!r} from the agents and one from another table. "
            "Rename the one that is not the consumers' income."
        )
    return bool(_worth(scenario, income).idle_outside.max() <= _NEGLIGIBLE)


def _is_net(design: Design, income: Any) -> bool:
    """Whether each term with income is a function of income less a multiple of one other column."""
    readers = [own for own in design.factors if income in own.columns]
    uses = [use for own in readers for use in own.uses.values()]
    others = set.intersection(*(own.columns for own in readers)) - {income}
    if not others or any(use.kind != "number" for use in uses):
        return False
    by_income = term_slopes(design, income)
    moves = by_income != 0
    ratios = [term_slopes(design, other)[moves] / by_income[moves] for other in others]
    return any(own.size and own[0] < 0 and np.allclose(own, own[0], 1e-7, 0) for own in ratios)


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


def _refuse_unless_money(scenario: Scenario, income: Any) -> None:
    """Raise unless the map shows its utilities, and they have the money that `income` names."""
    demand = scenario.blocks[0].demand
    if kind_of(demand) is None:
        raise InputError(
            "With income effects, a compensating variation needs consumers who maximise a known "
            f"utility. The map {demand.name} gives only their probabilities, or lets them choose "
            "at random. Write the model as an eq.NARUM with no mistakes; or, if utility is linear "
            "in prices, pass income=None for the change in surplus."
        )
    if income is not None and not _sources(scenario, income):
        raise InputError(
            "This model has no consumer surplus, so a change must be valued in income; but it "
            f"reads no column {income!r}. Name the column with income=. If income is a node or a "
            "constant, give the products a column of zeros, add that to income in build, and name "
            f"it. {_BY_PRICES}"
        )
    if income is None and not _sources(scenario, "prices"):
        raise InputError("The model reads no prices. Name the consumers' money with income=.")
    if income is not None and not is_money(scenario, income):
        raise InputError(
            f"No sum of money compensates, since {income!r} only shifts tastes: someone who paid "
            "nothing would not gain from more of it. A formula, or a ratio like prices / income, "
            "gives only the differences between utilities. Write their levels in build, as in "
            f"log(income - prices), where the outside good has a price of zero. {_BY_PRICES}"
        )


def _refuse_unless_rising(scenario: Scenario, income: Any) -> None:
    """Raise unless each consumer's utility of every good rises with her own money."""
    names = scenario.products.markets.names
    worth, money = _worth(scenario, income), "a fall in all prices" if income is None else income
    reasons = {
        "entangled": f"utility depends on other agents' {income!r}, as through their mean. Give "
        "such an aggregate as a column of its own",
        "undefined": "some good's utility is NaN, however much money they are given. Look for "
        "values outside the domain of the utility, such as the outside good's in log(prices)",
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


def _by_group(
    comparison: Comparison,
    income: Any,
    groups: Groups,
    width: int | None,
    is_linear: bool,
    price_slopes: np.ndarray | None = None,
) -> tuple[Uncertain, Uncertain]:
    """The groups' total variations and their weights, as markets × groups."""
    scenario, names = comparison.scenario, comparison.scenario.products.markets.names
    if not is_linear:
        _refuse_unless_money(scenario, income)
        _refuse_unless_rising(scenario, income)
    if isinstance(groups, ByColumn) and groups.of_agents:
        _refuse_unless_agents(scenario, "The trait in by=")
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


def _whole(totals: Uncertain) -> Uncertain:
    return Uncertain(totals.value.sum(1), totals.slopes.sum(1))


def _means(totals: Uncertain, weights: Uncertain) -> Uncertain:
    """NaN for a group that has nobody in a market."""
    divisor = np.where(weights.value != 0, weights.value, np.nan)
    means = totals.value / divisor
    slopes = (totals.slopes - means[..., None] * weights.slopes) / divisor[..., None]
    return Uncertain(means, slopes)


def _at(found: Uncertain, where: Any) -> Uncertain:
    return Uncertain(found.value[where], found.slopes[where])


def _may_be_surplus(scenario: Scenario, question: Question) -> bool:
    """Whether the answer is the change in surplus, provided that utility is linear in prices."""
    has_prices = bool(_sources(scenario, "prices"))
    return has_prices and question.by != "shock" and not is_money(scenario, question.income)


def _warn_if_not_counted(comparison: Comparison, income: Any) -> None:
    """A new income is a gift only if it is money, and reaches the outside good too."""
    scenario = comparison.scenario
    for source, name in sorted(scenario.columns_read, key=str):
        is_income = name == income or (isinstance(name, str) and "income" in name.lower())
        if not (is_income and comparison.has_changed(source, name)):
            continue
        is_of_goods = source == "products" and not scenario.specification.is_personal(name)
        is_known = kind_of(scenario.blocks[0].demand) is not None
        if (is_of_goods and scenario.products.outside) or not (
            is_known and is_money(scenario, name)
        ):
            warn(
                f"Column {name!r} has changed, but that is not counted as a gift of money, since "
                "someone who buys nothing does not get it. To value a change of incomes, call "
                "again with the column as it was fitted, and add the change to that result."
            )


def compensating_variation(
    fitted: Scenario, scenario: Scenario, question: Question, asked: Asked
) -> pd.Series | pd.DataFrame:
    """The result of `fit.compensating_variation`."""
    income, by, quantiles = question
    refuse_unread(scenario, income)
    comparison, linear = Comparison(fitted, scenario), None
    earlier, groups = comparison.markets, groups_of(fitted, scenario, by, quantiles)
    width = None if asked.level is None else scenario.errors.width
    if _may_be_surplus(scenario, question):
        linear = surplus.change_if_linear(fitted, scenario, earlier, width is not None)
    elif by == "shock" and income == "income" and not _sources(scenario, income):
        is_linear = _sources(scenario, "prices") and surplus.change_if_linear(
            fitted, scenario, earlier, False
        )
        income = None if is_linear else income
    _warn_if_not_counted(comparison, question.income)
    markets = scenario.products.markets.names.rename("market_ids")
    if by is None:
        whole = linear if linear and comparison.has_same_consumers else None
        whole = whole or _whole(_by_group(comparison, income, groups, width, bool(linear))[0])
        return _table(scenario, markets, np.arange(len(markets)), {NAME: whole}, asked)
    totals, weights = _by_group(comparison, income, groups, width, linear is not None)
    market, group = where = np.nonzero(weights.value)
    levels = ["market_ids", by if quantiles is None else "quantile"]
    index = pd.MultiIndex.from_arrays([markets[market], groups.names[group]], names=levels)
    columns = {"weight": _at(weights, where), NAME: _at(_means(totals, weights), where)}
    return _table(scenario, index, market, columns, asked)


def _is_by_surplus(comparison: Comparison) -> bool:
    """With a market that was not in the fit, the surplus serves, and is NaN in that market."""
    old, new = (own.products.markets.names for own in (comparison.fitted, comparison.scenario))
    return not new.isin(old).all() or comparison.has_same_consumers


def at_new_prices(
    baseline: Scenario,
    scenario: Scenario,
    prices: Uncertain,
    surplus_change: Uncertain | None,
    question: Question,
) -> dict[str, Uncertain] | str:
    """The columns that `fit.equilibrium` gets, by market, once the scenario has these `prices`.

    If the user did not ask for them and they are not defined, it gives the reason instead.
    """
    income, by, quantiles = question
    try:
        groups, width = groups_of(baseline, scenario, by, quantiles), prices.width or None
        is_linear = surplus_change is not None and _may_be_surplus(scenario, question)
        if not is_linear:
            _refuse_unless_money(scenario, income)
        _warn_if_not_counted(at_start := Comparison(baseline, scenario), income)
        if surplus_change and is_linear and by is None and _is_by_surplus(at_start):
            return {NAME: surplus_change}
        comparison = Comparison(baseline, with_prices(scenario, prices.value))
        slopes = prices.slopes if width else None
        totals, weights = _by_group(comparison, income, groups, width, is_linear, slopes)
    except InputError as error:
        if question != Question():
            raise
        return str(error)
    means, names = _means(totals, weights), [] if by is None else groups.names
    return {NAME: _whole(totals)} | {
        f"{NAME}:{name}": _at(means, np.s_[:, k]) for k, name in enumerate(names)
    }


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

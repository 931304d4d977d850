"""The table of `willingness_to_pay(quantiles=...)`, and its warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.money import willingness
from eqsolve.demand.outputs.money.ratios.distribution import Distribution
from eqsolve.demand.outputs.money.ratios.kinds import Kinds, Points, Summary
from eqsolve.demand.outputs.money.ratios.nodes import nodes_of
from eqsolve.demand.outputs.money.ratios.valuations import Valuations, refuse_unlisted_consumers
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.runtime.errors import InputError, warn


def own_ratios(
    scenario: Scenario, names: Any, price: str, quantiles: Any, asked: Asked
) -> pd.DataFrame:
    levels, specification = _levels(quantiles), scenario.specification
    refuse_unlisted_consumers(scenario.blocks[0])
    rise, priced = willingness.price_change(scenario, price)
    willingness.warn_if_incomplete(scenario, price)
    nodes, is_uncertain = nodes_of(specification, scenario.blocks[0]), asked.level is not None
    found: dict[tuple[Any, str], Summary] = {}
    for name in willingness.names_to_value(scenario, names, price):
        has_warned = willingness.warn_if_incomplete(scenario, name)
        for label, change, cells in willingness.changes(scenario, name):
            responses = zip(*change, rise.responses)
            blocks = [
                Valuations(specification, block, nodes, position, own)
                for block, position, own in zip(
                    scenario.blocks, scenario.placed(is_uncertain), responses
                )
            ]
            if not any(map(np.any, cells := list(map(np.logical_and, cells, priced)))):
                raise InputError(
                    f"No good has both {label!r} and {price!r} in its utility, so nobody has a "
                    "ratio of her own. Leave out quantiles= for the ratio of their means."
                )
            kinds = Kinds(scenario, nodes, blocks, cells, is_uncertain)
            if blocks[0].classes > 1 and not specification.tastes.classes and not found:
                warn(
                    f"build lists {blocks[0].classes} consumers of its own, who are taken as the "
                    "whole population, like latent classes. If they are nodes for continuous "
                    "tastes, the quantiles are only as fine as those nodes, and the mean may not "
                    "exist. In that case take the nodes from market.nodes."
                )
            for row, summary in _rows(scenario, kinds, levels, label, price, has_warned):
                found[label, row] = summary
                _warn_if_imprecise(scenario, summary, levels.get(row.split()[-1]), (label, row))
    index = pd.MultiIndex.from_tuples(list(found), names=["name", "summary"])
    table = pd.DataFrame({"estimate": [own.value for own in found.values()]}, index, dtype=float)
    slopes = np.array([own.slopes for own in found.values()])
    return willingness.with_errors(scenario, table, slopes, asked, "own ratios")


def _levels(quantiles: Any) -> dict[str, float]:
    """By label, such as "25%"."""
    try:
        levels = np.atleast_1d(np.asarray(quantiles, float))
    except (TypeError, ValueError):
        levels = np.full(1, np.nan)
    if levels.ndim != 1 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            "quantiles must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9], or [] "
            f"for the mean alone; but it is {quantiles!r:.60}."
        )
    return {f"{100 * level:.12g}%": level for level in levels.tolist()}


def _rows(
    scenario: Scenario,
    kinds: Kinds,
    levels: dict[str, float],
    label: Any,
    price: str,
    has_warned: bool,
) -> Iterator[tuple[str, Summary]]:
    """Everyone's mean and quantiles; then each latent class's, unless it has just one ratio."""
    everyone = kinds.everyone
    probes = everyone.tastes + np.random.default_rng(0).normal(size=(8, *everyone.tastes.shape))
    gains, money = kinds.values(np.tile(everyone.kinds, 8), np.concatenate(probes))
    if not money.any():
        raise willingness.no_money(price)
    if not (gains.any() or has_warned):
        willingness.warn_of_zero(label)
    whole = Distribution(kinds, everyone)
    yield "mean", (mean := _mean(kinds, whole, repr(label), price))
    yield from ((row, whole.quantile(level)) for row, level in levels.items())
    if np.isfinite(mean.value) and (share := _share_who_like_prices(kinds, whole)):
        warn(
            f"For {share} of people, utility rises with {price!r}. Their ratios for {label!r} are "
            "counted, but are no willingness to pay: they have the opposite sign."
        )
    for k, group in enumerate(scenario.specification.tastes.classes):
        if not (members := kinds.classes == k).any():  # its share is zero
            yield group, Summary(np.nan, np.zeros(kinds.shape))
            continue
        points = Points._make(own[members] for own in everyone)
        own = Distribution(kinds, points._replace(weights=points.weights / points.weights.sum()))
        yield group, _mean(kinds, own, f"{label!r} in {group}", price)
        if not own.is_one_number:
            yield from ((f"{group} {row}", own.quantile(level)) for row, level in levels.items())


def _share_who_like_prices(kinds: Kinds, distribution: Distribution) -> str:
    """In words, or empty if the sample has none."""
    sample = distribution.sample
    share = sample.weights @ (kinds.values(sample.kinds, sample.tastes)[1] > 0)
    return f"{100 * share:.3g}%" if share else ""


def _mean(kinds: Kinds, distribution: Distribution, what: str, price: str) -> Summary:
    if distribution.has_pole:
        share = _share_who_like_prices(kinds, distribution)
        warn(
            f"The mean willingness to pay for {what} does not exist, and is shown as NaN. The "
            f"marginal utility of {price!r} reaches zero at some tastes, as a normal coefficient "
            "does, and ratios near those tastes have no bound. "
            + f"It is positive for about {share} of people. " * bool(share)
            + "Report the quantiles, or keep the price's coefficient from zero, as lognormal= does."
        )
    elif (found := distribution.mean()) is not None:
        return found
    else:
        warn(
            f"The mean willingness to pay for {what} may not exist, and is shown as NaN: finer "
            "rules of integration do not settle on a value. That happens when the ratio has very "
            f"heavy tails, as when the marginal utility of {price!r} comes close to zero. "
            "Report the quantiles."
        )
    return Summary(np.nan, np.zeros(kinds.shape))


def _warn_if_imprecise(
    scenario: Scenario, summary: Summary, level: float | None, row: tuple[Any, str]
) -> None:
    if level is None:
        return
    what = f"The {row[1]} quantile for {row[0]!r}"
    if summary.error > min(1e-3, 0.02 * level, 0.02 * (1 - level)):
        warn(
            f"{what} is imprecise: the share of people below it has a numerical error of about "
            f"{summary.error:.1g}. Ask for a level further from 0 and 1, or round the result."
        )
    for edge in summary.edges:
        if edge.slopes.any():
            se = np.sqrt(max(scenario.errors.variances_of_sums(edge.slopes[None])[0], 0))
            if max(abs(edge.value - level), 1e-9) < 2 * se:
                warn(
                    f"{what} jumps from one class to another at the level {edge.value:.3f}, which "
                    f"has a standard error of {se:.3f}. Its interval is that of one class's ratio, "
                    "and leaves out the chance that it is the other's. Report the classes' rows."
                )

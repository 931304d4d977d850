"""Consumer surplus by market: where it is defined, and in which unit of money."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.estimators.responses import designs_with, values_of
from eqsolve.demand.inputs.choices import matching_occasions, named_occasions
from eqsolve.demand.maps import optional
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.firms import Markets, Uncertain
from eqsolve.demand.outputs.money.consumers import Factors, IsLinear, Surplus, WeightedFactors
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.formulas.changes import curved_terms
from eqsolve.tables.layout import gather

_NO_CLOSED_FORM = (
    "Surplus needs a closed form for expected utility, which only maps with a logit error or "
    "normal additive shocks have."
)


def consumer_surplus(
    fitted: Scenario, scenario: Scenario, name: str, asked: Asked
) -> pd.Series | pd.DataFrame:
    found = _surplus(
        fitted, scenario, name, asked.level is not None, _range(name, fitted, scenario)
    )
    if isinstance(found, str):
        raise InputError(found)
    _warn_of_perverse(name, found[1])
    (total, slopes), markets = found[0], scenario.products.markets.names.rename("market_ids")
    each = np.arange(len(markets))

    def variances(gradients: Gradients) -> np.ndarray:
        errors = scenario.errors
        return errors.variances_of_sums(errors.summed(gradients["surplus"], slopes, each))

    if asked.statistic is not None:
        result = pd.DataFrame({"market_ids": markets, "surplus": total})
        return asked.table(result, ["surplus"], variances)
    if asked.level is None:
        return pd.Series(total, markets, name="surplus")
    se = np.sqrt(scenario.errors.variances([slopes], each)[0])
    return pd.DataFrame({"surplus": total} | interval(total, se, asked.level), markets)


def _surplus(
    fitted: Scenario, scenario: Scenario, name: str, uncertain: bool, ends: tuple[float, float]
) -> tuple[Uncertain, np.ndarray] | str:
    """By market, the surplus and the share who like higher prices; or why there is no surplus."""
    if not _has_closed_form(scenario):
        return _NO_CLOSED_FORM
    then = "jacobian" if uncertain else None
    found = scenario.run(Surplus(), scenario.responses(name), _no_steps(scenario), then=then)
    total, is_uniform, perverse = (scenario.by_market([own[k] for own in found]) for k in range(3))
    if fault := _why_undefined(scenario, name, is_uniform, ends):
        return fault
    slopes = scenario.by_market([own[-1] for own in found]) if then else np.zeros((len(total), 0))
    rows = len(scenario.products.table)
    step = Uncertain(np.zeros(rows), np.zeros((rows, slopes.shape[1])))
    return _in_fitted_money(Uncertain(total, slopes), fitted, scenario, name, step), perverse


def _warn_of_perverse(name: str, perverse: np.ndarray) -> None:
    if perverse.any():
        warn(
            f"Utility rises with {name!r} for {100 * perverse.mean():.3g}% of consumers (up to "
            f"{100 * perverse.max():.3g}% in one market), in {np.count_nonzero(perverse)} of "
            f"{len(perverse)} markets. Their surplus has the wrong sign, and one with a "
            "coefficient near zero can swamp the rest. Use a coefficient of one sign, such as "
            "a lognormal."
        )


def change_if_linear(
    fitted: Scenario, scenario: Scenario, earlier: np.ndarray, uncertain: bool
) -> Uncertain | None:
    """By new market, the surplus less that of its `earlier` one; or None if there is no surplus."""
    ends = _range("prices", fitted, scenario)
    if isinstance(after := _surplus(fitted, scenario, "prices", uncertain, ends), str):
        return None
    if isinstance(before := _surplus(fitted, fitted, "prices", uncertain, ends), str):
        return None
    _warn_of_perverse("prices", after[1])
    return after[0] - before[0].take(earlier)


def surplus_change(
    fitted: Scenario, before: Markets, scenario: Scenario, after: Markets
) -> Uncertain | str:
    """By new market, from one equilibrium to another; or else why surplus is not defined."""
    if not _has_closed_form(scenario):
        return _NO_CLOSED_FORM
    old, new = fitted.products.markets.names, scenario.products.markets.names
    ends = _range("prices", fitted, scenario)
    ends = min(ends[0], after.prices.value.min()), max(ends[1], after.prices.value.max())
    was_uniform = np.isfinite(before.surplus.value) | ~old.isin(new)
    fault = _why_undefined(scenario, "prices", np.isfinite(after.surplus.value), ends)
    if fault is None and (scenario.blocks is not fitted.blocks or not was_uniform.all()):
        fault = _why_undefined(fitted, "prices", was_uniform, ends)
    if fault is not None:
        return fault
    if after.perverse.any():
        warn(
            f"Utility rises with prices for {100 * after.perverse.mean():.3g}% of consumers, "
            "whose part of surplus_change has the wrong sign. Use a coefficient of one sign, "
            "such as a lognormal."
        )
    start = scenario.products.table.numbers("prices")
    step = Uncertain(after.prices.value - start, after.prices.slopes)
    surplus = _in_fitted_money(after.surplus, fitted, scenario, "prices", step)
    return surplus - before.surplus.take(old.get_indexer(new))


def _has_closed_form(scenario: Scenario) -> bool:
    block = scenario.blocks[0]
    delta, available = (jax.ShapeDtypeStruct((block.goods,), kind) for kind in (float, bool))

    def look() -> bool:
        welfare = jax.eval_shape(optional.welfare, block.demand, delta, available)
        return welfare is not None

    return not is_custom(scenario.specification) or scenario.remembered("has welfare", look)


def _no_steps(scenario: Scenario) -> list[np.ndarray]:
    return scenario.laid_out(np.zeros(len(scenario.products.table)))


def _range(name: str, *scenarios: Scenario) -> tuple[float, float]:
    values = np.concatenate([values_of(own.specification, name)[0] for own in scenarios])
    return values.min(), values.max()


def _why_undefined(
    scenario: Scenario, name: str, is_uniform: np.ndarray, ends: tuple[float, float]
) -> str | None:
    """Utility must be linear in the price between the `ends`, with one slope for all the goods."""
    specification, markets = scenario.specification, scenario.products.markets.names
    remedy = "Compare shares instead, or integrate those of predict over the prices."
    designs = designs_with(specification, name).values()
    if terms := [term for own in designs for term in curved_terms(*own, ends)]:
        return (
            f"Surplus is not defined, since utility is not linear in {name!r}: see "
            f"{listing(dict.fromkeys(terms))}. {remedy}"
        )
    if not is_uniform.all():
        return (
            f"Surplus is not defined in markets {listing(markets[~is_uniform])}: to some consumer "
            f"the marginal utility of {name!r} is zero, or differs between goods. {remedy}"
        )
    if not is_custom(specification):
        return None
    steps = scenario.laid_out(_trial_steps(scenario, name, ends))
    found = scenario.run(IsLinear(), scenario.responses(name), [own.mT for own in steps])
    if (is_linear := scenario.by_market(found)).all():
        return None
    return (
        f"Surplus is not defined in markets {listing(markets[~is_linear])}: under your build or "
        f"link, utility is not linear in {name!r}. {remedy}"
    )


def _trial_steps(scenario: Scenario, name: str, ends: tuple[float, float]) -> np.ndarray:
    """By product row: down to the lowest price, some of the way up, and beyond the highest."""
    (low, high), (values, rows) = ends, values_of(scenario.specification, name)
    lowest = np.full(len(scenario.products.table), high)
    np.minimum.at(lowest, rows, values)
    rise = np.full_like(lowest, max(high - low, abs(high) / 10) or 1)
    return np.column_stack([low - lowest, 0.382 * rise, rise])


class _Market(NamedTuple):
    """One market of a scenario: its place in a block, and its consumers' parts of the surplus."""

    block: int
    position: int
    factors: Factors
    is_uniform: bool

    @property
    def counted(self) -> np.ndarray:
        """The consumers that are not padding."""
        return np.asarray(self.factors.weights != 0)

    @property
    def money_per_util(self) -> np.ndarray:
        return np.asarray(self.factors.money_per_util[self.counted])

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(self.factors.weights[self.counted])


def _markets_of(scenario: Scenario, name: str, steps: list[np.ndarray]) -> dict[int, _Market]:
    found = scenario.run(Surplus(), scenario.responses(name), steps)
    return {
        market: _Market(k, position, Factors(*(own[position] for own in factors)), flags[position])
        for k, (block, (_, flags, _, factors)) in enumerate(zip(scenario.blocks, found))
        for position, market in enumerate(block.layout.markets)
    }


def _in_fitted_money(
    surplus: Uncertain, fitted: Scenario, scenario: Scenario, name: str, step: Uncertain
) -> Uncertain:
    """The scenario's surplus, with each consumer's marginal utility of money as it was in the fit.

    A tax, or a trait that is interacted with the price, changes what one unit of the price column
    is worth. Two surpluses can be subtracted only if they are in the same unit. `surplus` is in the
    scenario's own, at its prices plus `step`.
    """
    if scenario.blocks is fitted.blocks:
        return surplus
    if _has_one_value_of_money(scenario, name):
        _warn_of_other_people(fitted, scenario, [])
        return surplus
    names, steps = scenario.products.markets.names, scenario.laid_out(step.value)
    olds, news = _markets_of(fitted, name, _no_steps(fitted)), _markets_of(scenario, name, steps)
    identities = [list(map(_identities, own.blocks)) for own in (fitted, scenario)]
    values, pairs, others = surplus.value.copy(), {}, []
    for market, earlier in enumerate(fitted.products.markets.names.get_indexer(names)):
        if earlier < 0 or not olds[earlier].is_uniform:
            continue
        old, new = olds[earlier], news[market]
        if not _are_the_same_consumers(old, new, identities):
            means = [np.average(own.money_per_util, weights=own.weights) for own in (old, new)]
            if not np.isclose(means[0], means[1], rtol=1e-9, atol=0):
                others.append(names[market])
        elif not np.allclose(old.money_per_util, new.money_per_util, rtol=1e-12, atol=0):
            pairs[market] = old, new
            values[market] = new.factors.utilities[new.counted] @ _rates(old, new)
    _warn_of_other_people(fitted, scenario, others)
    if others:
        warn(
            f"In markets {listing(others)} the consumers are not those of the fit, and they value "
            f"{name!r} differently. Their surplus is in their own money, so its difference from "
            "the fitted surplus is not what anyone gains or loses."
        )
    slopes = surplus.slopes.copy()
    if pairs and slopes.size:
        slopes[list(pairs)] = _slopes(fitted, scenario, name, step, pairs)
    return Uncertain(values, slopes)


def _warn_of_other_people(fitted: Scenario, scenario: Scenario, warned_of: list[Any]) -> None:
    """In a market of the fit, a mean over other people cannot be compared with the fitted one."""
    before, after = (own.specification.data.choices for own in (fitted, scenario))
    if before is None or after is None:
        return
    markets = set(fitted.products.markets.names) & set(scenario.products.markets.names)
    old, new = (
        own.who[own.who["market_ids"].isin(markets - set(warned_of))] for own in (before, after)
    )
    gone, added = old[matching_occasions(new, old) < 0], new[matching_occasions(old, new) < 0]
    changes = [
        f"{verb} {named_occasions(own)}"
        for verb, own in (("lack", gone), ("add", added))
        if len(own)
    ]
    if not changes and len(new) and after.is_reweighted(before):
        changes = ["have other weights"]
    if changes:
        warn(
            f"The new choices {' and '.join(changes)}, so their surplus is a mean over other "
            "people than the fit's, and the difference of the two is not what anyone gains or "
            "loses. Keep the people and their weights. To take goods away from someone, give her "
            "rows availability 0."
        )


def _rates(old: _Market, new: _Market) -> np.ndarray:
    """Money per util as in the fit; or as it is now, for someone who could buy nothing then."""
    return np.where(old.money_per_util != 0, old.money_per_util, new.money_per_util)


def _slopes(
    fitted: Scenario,
    scenario: Scenario,
    name: str,
    step: Uncertain,
    pairs: dict[int, tuple[_Market, _Market]],
) -> np.ndarray:
    """By the product rule, of the new utilities times the fitted money per util."""

    def part(where: Scenario, step: Uncertain, entries: list[tuple[_Market, Any, Any]]) -> Any:
        widths = {market.block: len(market.counted) for market, *_ in entries}
        coefficients = [
            np.zeros((2, len(block.ids), widths.get(k, 1))) for k, block in enumerate(where.blocks)
        ]
        for market, *own in entries:
            coefficients[market.block][:, market.position, market.counted] = own
        extras = *map(where.laid_out, step), *zip(*coefficients)
        kernel, responses = WeightedFactors(), where.responses(name)
        found = where.run(kernel, responses, *extras, then="jacobian", width=step.width)
        return np.array([found[market.block][-1][market.position] for market, *_ in entries])

    before, after = [], []
    for old, new in pairs.values():
        utilities, was_idle = new.factors.utilities[new.counted], old.money_per_util == 0
        before.append((old, 0 * utilities, utilities))
        after.append((new, _rates(old, new), utilities * was_idle))
    rows = len(fitted.products.table)
    no_step = Uncertain(np.zeros(rows), np.zeros((rows, step.slopes.shape[1])))
    return part(fitted, no_step, before) + part(scenario, step, after)


def _has_one_value_of_money(scenario: Scenario, name: str) -> bool:
    """Whether the formulas show that no data can change a consumer's marginal utility of money."""
    specification = scenario.specification
    if is_custom(specification) or "demographics" in specification.designs:
        return False
    return all(
        used == {column}
        for design, column in designs_with(specification, name).values()
        for used in design.variables
        if column in used
    )


def _identities(block: DemandBlock) -> dict[Any, np.ndarray]:
    """The arrays that say who each market's consumers are: their draws, traits and occasions."""
    data, layout = block.layout.data, block.layout
    found: dict[Any, np.ndarray] = {}
    for k, key in enumerate(block.keys):
        is_by_good = key[0] in ("products", "choices", "pairs") or key[0] == "design"
        if not is_by_good or (key[1] == "demographics" and block.markets.columns[k].ndim == 3):
            found[key] = block.markets.columns[k]
    if (choices := data.choices) is not None:
        ids = choices.who.filter(["agent_ids", "choice_ids"])
        hashes = pd.util.hash_pandas_object(ids.astype(str), index=False).to_numpy()
        found["occasions"] = gather(hashes, layout.occasions, None)
    return found


def _are_the_same_consumers(old: _Market, new: _Market, identities: list[list[dict]]) -> bool:
    if len(old.weights) != len(new.weights) or not np.allclose(old.weights, new.weights, 1e-9, 0):
        return False
    before, after = identities[0][old.block], identities[1][new.block]
    for key in before.keys() & after.keys():
        first, second = before[key][old.position], after[key][new.position]
        # The two blocks may be padded to different sizes.
        shared = tuple(slice(min(sizes)) for sizes in zip(first.shape, second.shape))
        if not np.array_equal(np.asarray(first)[shared], np.asarray(second)[shared]):
            return False
    return before.keys() == after.keys()

"""The tables of `predict` and `counterfactual`, with their intervals or their statistics."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.statistic import Columns, columns_of
from eqsolve.estimation.inference.tests import checked_level, interval
from eqsolve.matching.outputs.errors import Errors, picking
from eqsolve.matching.outputs.intervals import row_variances, statistic_table
from eqsolve.matching.outputs.new_data import same_rows
from eqsolve.matching.outputs.scenario import Changes, Scenario
from eqsolve.matching.outputs.slopes import Slopes
from eqsolve.runtime.errors import InputError, check_choice
from eqsolve.tables.layout import gather

# The outcome that each table of a counterfactual shows.
_OUTCOMES = {"welfare": "welfare", "matches": "masses", "paid": "paid", "received": "received"}


class Wanted(NamedTuple):
    """The arguments that ask for intervals."""

    level: float | None
    margins: str
    statistic: Any

    def checked(self) -> "Wanted":
        check_choice("margins", self.margins, ("sampled", "known"))
        if self.level is not None:
            checked_level(self.level)
        return self

    def slopes(self, errors: Errors, *scenarios: Scenario) -> list[Slopes]:
        found = [Slopes(own, errors, self.margins == "sampled") for own in scenarios]
        if any(own.margins[1].nnz for own in found):
            errors.warn_of_hidden_margins()
        return found


def with_interval(values: np.ndarray, variances: np.ndarray, level: float) -> dict[str, Any]:
    return interval(values, np.where(np.isnan(values), np.nan, np.sqrt(variances)), level)


def prediction(estimate: Estimate, changes: Changes, wanted: Wanted) -> pd.DataFrame:
    scenario = Scenario(estimate, changes)
    last: tuple[str, ...] = ("paid", "received")
    last += ("bargain", "pareto_weight") * scenario.blocks[0].function.has_bargain
    values = {name: scenario.by_cell(name) for name in ("observed", "masses", *last)}
    values["observed"] = values["observed"] + scenario.count_changes

    def columns(own: Any, intervals: Any = ()) -> dict[str, Any]:
        head = {"observed": own["observed"], "predicted": own["masses"]}
        head |= {"transfer": own["paid"] + own["received"]} | dict(intervals)
        return head | {name: own[name] for name in last}

    def slopes() -> Slopes:
        is_fitted = all(given is None for given in changes)
        errors = Errors(estimate, scenario if is_fitted else Scenario(estimate, Changes()))
        return wanted.slopes(errors, scenario)[0]

    def gradient(weights: Any) -> tuple[Errors, np.ndarray]:
        own = slopes()
        return own.errors, own.gradient({name: rows.T for name, rows in weights.items()})

    keys = scenario.cells()
    if wanted.statistic is not None:
        shown = values, lambda own: columns_of(keys, columns(own))
        return statistic_table(wanted.statistic, shown, wanted.level, gradient)
    if wanted.level is None:
        return keys.assign(**columns(values))
    (variances,) = row_variances(slopes(), ("masses",))
    return keys.assign(**columns(values, with_interval(values["masses"], variances, wanted.level)))


def comparison(estimate: Estimate, before: Scenario, after: Scenario, wanted: Wanted) -> Any:
    """The four tables by name, or the table of the statistic."""
    keys, rows, old, new = {}, {}, {}, {}
    for kind, listed, read in (
        (("welfare",), Scenario.types, Scenario.by_type),
        (("masses", "paid", "received"), Scenario.cells, Scenario.by_cell),
    ):
        table, fitted = listed(after), listed(before)
        if list(table.columns) != list(fitted.columns):
            raise InputError("new_data must name its markets and types as the fitted data do.")
        same = same_rows(fitted, table)
        for name in kind:
            keys[name], rows[name] = table, same
            old[name], new[name] = gather(read(before, name), same, np.nan), read(after, name)

    def columns(name: str, old: Any, new: Any) -> dict[str, Any]:
        return {"before": old[name], "after": new[name], "change": new[name] - old[name]}

    def shown(values: Any) -> Columns:
        return Columns(
            {
                title: columns_of(keys[name], columns(name, *values))
                for title, name in _OUTCOMES.items()
            }
        )

    def gradient(weights: Any) -> tuple[Errors, np.ndarray]:
        first, second = wanted.slopes(errors := Errors(estimate, before), before, after)
        sizes = {name: errors.sizes[1] for name in rows} | {"welfare": first.types}
        on_old = {
            name: picking(rows[name], sizes[name]).T @ own.T for name, own in weights[0].items()
        }
        on_new = {name: own.T for name, own in weights[1].items()}
        return errors, first.gradient(on_old) + second.gradient(on_new)

    if wanted.statistic is not None:
        return statistic_table(wanted.statistic, ((old, new), shown), wanted.level, gradient)
    tables = {name: keys[name].assign(**columns(name, old, new)) for name in keys}
    if wanted.level is not None:
        first, second = wanted.slopes(Errors(estimate, before), before, after)
        variances = row_variances(second, tuple(rows), first, list(rows.values()))
        for name, own in zip(rows, variances):
            tables[name] = tables[name].assign(
                **with_interval(new[name] - old[name], own, wanted.level)
            )
    return {title: tables[name] for title, name in _OUTCOMES.items()}

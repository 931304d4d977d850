"""A formula's matrix after a finite change in one column, which no derivative can show."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas.derivatives import is_flat, is_linear, slopes
from eqsolve.tables.formulas.design import Design
from eqsolve.tables.formulas.factors import BoundFactor, Use
from eqsolve.tables.table import Table, first_rows


def with_column(design: Design, column: Any, values: Any) -> np.ndarray:
    """The matrix if the column had these values by row, or this one value in every row."""
    design.refuse_aggregates({column})
    table = Table(pd.DataFrame({column: values}, range(len(design.values))), "the changed rows")
    inputs = design.inputs | {use: use.read(table) for use in design.inputs if use.column == column}
    table.finish()
    factors = {factor.factor.expr: factor.evaluate(inputs) for factor in design.factors}
    return design.matrix(factors, len(table))


def with_factor(design: Design, name: str, example: Mapping[Use, pd.Series]) -> np.ndarray:
    """The matrix if one factor alone had, in every row, the value that it has in an example row."""
    rows = len(design.values)
    same = {use: own.repeat(rows).reset_index(drop=True) for use, own in example.items()}
    factors = {
        own.factor.expr: own.evaluate(same if own.factor.expr == name else design.inputs)
        for own in design.factors
    }
    return design.matrix(factors, rows)


def levels_of(design: Design, factor: BoundFactor) -> dict[Any, dict[Use, pd.Series]]:
    """Each value that a factor takes, in sorted order, with the inputs of one row that has it."""
    value = factor.evaluate(design.inputs)
    codes, levels = pd.factorize(pd.Series(getattr(value, "__wrapped__", value)), sort=True)
    return {
        level: {use: design.inputs[use].iloc[[row]] for use in factor.uses.values()}
        for level, row in zip(levels, first_rows(codes))
    }


def has_levels(design: Design, column: Any) -> bool:
    """Whether the formula reads the column as categories, and not as a quantity."""
    return any(
        use.kind in ("dummies", "ranks", "text") or re.match(rf"C\({name}[,)]", factor.source)
        for factor in design.factors
        for name, use in factor.uses.items()
        if use.column == column
    )


def step_factors(design: Design, column: Any) -> list[BoundFactor]:
    """The factors that respond to the column only by jumps, as `I(x > 2)` does."""
    return [own for own in design.factors if column in own.columns and is_flat(own, design, column)]


def curved_terms(design: Design, column: Any, ends: tuple[float, float]) -> list[str]:
    """The terms that bend, have a kink or jump, as the column moves between the `ends`."""
    if is_linear(design, column):
        return []
    values = next(own for use, own in design.inputs.items() if use.column == column)
    (low, high), values = ends, np.asarray(values, float)
    high = high if high > low else high + (abs(high) / 10 or 1)
    tangents, is_curved = slopes(design, column), np.zeros(len(design.names), bool)
    for point in low, low + 0.382 * (high - low), high:
        line = design.values + tangents * (point - values)[:, None]
        try:
            gaps = np.abs(with_column(design, column, point) - line)
        except InputError:  # a spline refuses to leave its knots
            return [own.factor.expr for own in design.factors if column in own.columns]
        is_curved |= ~np.all(gaps <= 1e-8 * (np.abs(line) + np.abs(design.values)).max(0), axis=0)
    return [name for name, own in zip(design.names, is_curved) if own]

"""A formula's matrix, and the same columns on new data."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import formulaic
import jax
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from eqsolve.runtime.errors import InputError, listing, raise_problems, warn
from eqsolve.runtime.hosts import pooled_hosts
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.formulas.factors import BoundFactor, Use, bound
from eqsolve.tables.formulas.syntax import ONE, Formula
from eqsolve.tables.table import Table

Inputs = dict[Use, pd.Series]


@dataclasses.dataclass(frozen=True)
class Design:
    """`values` has a column for each of `names`, made from the table's `variables`."""

    values: np.ndarray
    names: list[str]
    variables: list[set[Any]]
    formula: Formula
    factors: list[BoundFactor]
    inputs: Inputs
    encoding: Any  # formulaic's spec, with the levels of the dummies; None for plain numbers
    skipped: int  # 1 if an intercept is left out, and otherwise 0
    fitted: "Design | None" = None  # if this one is of new data

    @property
    def columns(self) -> set[Any]:
        return {use.column for use in self.inputs}

    @functools.cached_property
    def spec(self) -> Any:
        if self.encoding is not None:
            return self.encoding
        spec = _spec_of(_terms(self.formula, bool(self.skipped)), self.factors)
        return _encoded(
            spec, _evaluated(self.factors, self.inputs), len(self.values), self.formula
        )[1]

    def on(self, table: Table) -> "Design":
        """The same terms, with the same levels and transformations, on another table."""
        fitted = self.fitted or self
        inputs = _read(self.factors, table)
        table.finish()
        changed = {use.column for use in inputs if not inputs[use].equals(fitted.inputs[use])}
        fitted.refuse_aggregates(changed)
        values = _finite(self.matrix(_evaluated(self.factors, inputs), len(table)), self, table)
        return dataclasses.replace(self, values=values, inputs=inputs, fitted=fitted)

    def matrix(self, factors: Mapping[str, Any], rows: int) -> np.ndarray:
        """The matrix in which the factors have these values."""
        return _encoded(self.spec, factors, rows, self.formula)[0][:, self.skipped :]

    def refuse_aggregates(self, columns: set[Any]) -> None:
        """Raise if a factor of these columns is more than a function of its own row."""
        fitted = self.fitted or self
        raise_problems(
            [
                f"The term {factor.factor.expr} depends on other rows than its own, as through a "
                "mean, a rank or a lag, or on something that has changed since the fit. So it "
                "cannot be carried to new data or differentiated. Use center() or scale(), which "
                "remember the fit, or write the aggregate as a number or a column of its own."
                for factor in self.factors
                if factor.columns & columns and not fitted._is_by_row(factor)
            ]
        )

    def _is_by_row(self, factor: BoundFactor) -> bool:
        """Whether the low and the high rows, each by themselves, give the fitted matrix."""
        if factor.source in factor.uses:
            return True
        inputs = self.inputs
        for use in factor.uses.values():
            order = np.argsort(pd.factorize(inputs[use], sort=True)[0], kind="stable")
            for rows in np.array_split(order, min(len(order), 2)):
                rows = rows[:: max(len(rows) // 500, 1)]
                try:
                    taken = {u: own.iloc[rows].reset_index(drop=True) for u, own in inputs.items()}
                    matrix = self.matrix(_evaluated(self.factors, taken), len(rows))
                except InputError:
                    return False
                own = [bool(used >= factor.columns) for used in self.variables]
                wanted = self.values[rows][:, own]
                slack = 1e-9 * np.abs(wanted).max(0, initial=0)
                if not np.all(np.abs(matrix[:, own] - wanted) <= slack):
                    return False
        return True


def check_columns(formula: Formula, table: Table) -> set[Any]:
    """The columns that the formula reads. Their faults go to `table.problems`."""
    factors = [bound(factor, formula.scope, table) for factor in formula.factors]
    return {use.column for use in _read(factors, table)}


def design_of(formula: Formula, table: Table, absorbs_intercept: bool = False) -> Design:
    """If fixed effects stand in for the intercept, it is left out; dummies still drop a level."""
    if not (hosts := pooled_hosts()).several:
        return _design_of(formula, table, absorbs_intercept)
    factors = [bound(factor, formula.scope, table) for factor in formula.factors]
    inputs = _read(factors, table)
    table.finish()
    if not inputs:
        return _design_of(formula, table, absorbs_intercept)
    # Levels, and transforms such as `scale`, come from the rows of all the processes. For levels
    # alone, one row of each is enough.
    frame = table.frame[list(dict.fromkeys(use.column for use in inputs))]
    is_thinned = all(factor.is_plainly_by_row for factor in factors)
    if is_thinned:
        discrete = list(dict.fromkeys(use.column for use in inputs if use.kind != "number"))
        frame = frame.drop_duplicates(discrete) if discrete else frame[:1]
    frames = hosts.each(frame)
    whole = _design_of(formula, Table(pd.concat(frames), table.name), absorbs_intercept)
    if is_thinned:
        return dataclasses.replace(whole.on(table), fitted=None)
    values = whole.values[sum(map(len, frames[: jax.process_index()])) :][: len(table)].copy()
    return dataclasses.replace(
        whole, values=values, inputs=_read(whole.factors, table), fitted=whole
    )


def _design_of(formula: Formula, table: Table, absorbs_intercept: bool) -> Design:
    factors = [bound(factor, formula.scope, table) for factor in formula.factors]
    inputs = _read(factors, table)
    table.finish()
    terms, evaluated = _terms(formula, absorbs_intercept), _evaluated(factors, inputs)
    if (plain := _plain_columns(terms, evaluated, len(table))) is not None:
        values, names, spec, owners = np.array(list(plain.values())).T, list(plain), None, terms
    else:
        _refuse_too_many_dummies(terms, evaluated, len(table))
        values, spec = _encoded(_spec_of(terms, factors), evaluated, len(table), formula)
        names = list(spec.column_names)
        for factor in factors:
            _warn_of_reordered_levels(factor, inputs, table, names)
        owners = [part.term for part in spec.structure for _ in part.columns]
    read = {factor.factor: factor.columns for factor in factors}
    variables = [set().union(*(read.get(own, ()) for own in term.factors)) for term in owners]
    skip = int(absorbs_intercept)
    design = Design(
        values[:, skip:], names[skip:], variables[skip:], formula, factors, inputs, spec, skip
    )
    _finite(design.values, design, table)
    return design


def _warn_of_reordered_levels(
    factor: BoundFactor, inputs: Inputs, table: Table, names: list[str]
) -> None:
    """The levels of an unordered `Categorical` are sorted here, while formulaic keeps their order.

    That matters if it changes the base level, or if the contrasts depend on the whole order.
    """
    use = next((own for own in factor.uses.values() if own.kind == "dummies"), None)
    if use is None or not isinstance(table[use.column].dtype, pd.CategoricalDtype):
        return
    levels = list(inputs[use].cat.categories)
    listed = table[use.column].cat.remove_unused_categories().cat.categories.tolist()
    if listed == levels or re.search(r"levels=|[tT]reatment\([^)]", factor.source):
        return
    if re.fullmatch(r"_column_0|C\(_column_0(, [\w.]*[tT]reatment(\(\))?)?\)", factor.source):
        has_base = any(f"{factor.factor.expr}[T." in name for name in names)
        if listed[0] == levels[0] or not has_base:
            return
        effect = f"and the base level is {levels[0]!r}, not {listed[0]!r}"
    else:
        effect = f"and {factor.factor.expr} takes them as {listing(map(repr, levels))}"
    warn(
        f"Column {use.column!r} is an unordered Categorical, so its levels are sorted, {effect}. "
        f"To choose their order, write C({use.column}, levels=[{listing(map(repr, listed), 12)}]), "
        "or make the column ordered."
    )


def _terms(formula: Formula, with_intercept: bool) -> list[Term]:
    return list(formula.with_terms(*[ONE] * with_intercept, *formula.terms).terms)


def _plain_columns(
    terms: Iterable[Term], factors: Mapping[str, Any], rows: int
) -> dict[str, np.ndarray] | None:
    """By name, if each term is one column of floats; encoding them takes far longer than this."""
    columns = {}
    for term in terms:
        name = "Intercept" if term == ONE else term.factors[0].expr
        values: Any = factors.get(name) if len(term.factors) == 1 else None
        is_plain = type(values) is pd.Series and values.dtype == float and len(values) == rows
        if name in columns or not (is_plain or term == ONE):
            return None
        columns[name] = np.ones(rows) if term == ONE else np.asarray(values)
    return columns or None


def _spec_of(terms: Iterable[Term], factors: Iterable[BoundFactor]) -> Any:
    # formulaic only looks the values up, and encodes them.
    lookups = {f.factor: Factor(f.factor.expr, eval_method="lookup") for f in factors}
    plain = [Term([lookups.get(factor, factor) for factor in term.factors]) for term in terms]
    return formulaic.ModelSpec(
        formula=formulaic.Formula(plain, _ordering="none"), na_action="ignore", output="numpy"
    )


def _read(factors: Iterable[BoundFactor], table: Table) -> Inputs:
    uses = dict.fromkeys(use for factor in factors for use in factor.uses.values())
    return {use: use.read(table) for use in uses}


def _evaluated(factors: Iterable[BoundFactor], inputs: Inputs) -> dict[str, Any]:
    return {factor.factor.expr: factor.evaluate(inputs) for factor in factors}


def _finite(values: np.ndarray, design: Design, table: Table) -> np.ndarray:
    if not np.isfinite(values).all():
        for name, column in zip(design.names, values.T):
            remedy = "Look for a log of zero or a division by zero."
            table.flag(~np.isfinite(column), f"The term {name} is NaN or infinite", remedy)
    table.finish()
    return values


def _refuse_too_many_dummies(terms: Iterable[Term], factors: Mapping[str, Any], rows: int) -> None:
    def levels(values: Any) -> int:
        metadata = getattr(values, "__formulaic_metadata__", None)
        marked = metadata is not None and metadata.kind == Factor.Kind.CATEGORICAL
        if marked or getattr(getattr(values, "dtype", None), "kind", None) == "O":
            return len(pd.unique(pd.Series(getattr(values, "__wrapped__", values))))
        return 1

    for term in terms:
        count = math.prod(levels(factors.get(factor.expr)) for factor in term.factors)
        require_memory(
            count * (4.0 * rows + 3.0 * count),
            f"The term {term}, with {count:,} dummies on {rows:,} rows,",
            "Merge its categories; or, in demand, absorb it.",
        )


def _encoded(
    spec: Any, factors: Mapping[str, Any], rows: int, formula: Formula
) -> tuple[np.ndarray, Any]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=factors)
        return np.asarray(matrix, float).reshape(rows, -1), matrix.model_spec
    except DataMismatchWarning as error:
        raise InputError(
            f"The data have a category that {formula.text!r} was not fitted on, so it has no "
            f"coefficient: {str(error).split('. They')[0]}. Recode it as a fitted category."
        ) from None
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"The formula {formula.text!r} cannot be evaluated: {error}") from None

"""Formulas, by formulaic, with its silent surprises turned into errors."""

import ast
import builtins
import functools
import re
import types
import warnings
from typing import Any, NamedTuple

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from eqsolve.runtime.errors import InputError
from eqsolve.tables.table import Table

_QUOTED = re.compile(r"`([^`]*)`|\bQ\(['\"]([^'\"]*)['\"]\)")


class Design(NamedTuple):
    """A formula's matrix. `spec` gives new data the same columns and the same transformations."""

    values: np.ndarray
    names: list[str]
    variables: list[set[str]]  # the table's columns behind each of the matrix's
    spec: Any


def _syntax(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    """A factor as Python, and the column that each quoted name in it stands for."""
    aliases: dict[str, str] = {}

    def alias(quoted: re.Match[str]) -> str:
        aliases[f"_quoted_{len(aliases)}"] = quoted[1] or quoted[2]
        return f"_quoted_{len(aliases) - 1}"

    lookup = factor.eval_method == Factor.EvalMethod.LOOKUP
    source = _QUOTED.sub(alias, f"`{factor.expr}`" if lookup else factor.expr)
    return ast.parse(source.strip(), mode="eval"), aliases


def factor_variables(factor: Factor, table: Table) -> set[str]:
    tree, aliases = _syntax(factor)
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in called}
    known = {name for name in names if name in TRANSFORMS or hasattr(builtins, name)}
    return {aliases.get(name, name) for name in names if name in table or name not in known}


class Formula:
    """The right-hand side of a formula. Only its text is ever run as code, never the data."""

    def __init__(self, terms: list[Term], text: str | None = None) -> None:
        self.terms, self.text = terms, text or " + ".join(map(str, terms))

    @classmethod
    def parse(cls, text: str, intercept: bool = True) -> "Formula":
        if not isinstance(text, str):
            raise InputError(f"A formula is a string such as '1 + prices', not {text!r:.60}.")
        return cls._parsed(text, intercept)

    @classmethod
    @functools.lru_cache(maxsize=256)
    def _parsed(cls, text: str, intercept: bool) -> "Formula":
        parser = DefaultFormulaParser(include_intercept=intercept)
        try:
            _refuse_powers(text, [token.token for token in parser.get_tokens(text)])
            parsed = formulaic.Formula(text, _parser=parser, _ordering="none")
            if not isinstance(parsed, formulaic.SimpleFormula):
                raise InputError(f"Write only the terms in {text!r}, with no '~' or '|'.")
            terms = sorted(parsed, key=lambda term: term.degree)
            nodes = [n for term in terms for f in term.factors for n in ast.walk(_syntax(f)[0])]
        except (FormulaicError, SyntaxError) as error:
            raise InputError(
                f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} Put a column "
                "name that has spaces or symbols in `backticks`."
            ) from None
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise InputError(f"In {text!r}, ^ is not a power. Write I(x**2).")
        return cls(terms, text)

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    def variables(self, table: Table) -> list[str]:
        return sorted(set().union(*(factor_variables(factor, table) for factor in self.factors)))

    def checked_columns(self, table: Table) -> pd.DataFrame:
        """The columns in use, in plain dtypes. Faults go to `table.problems`."""
        categorical = {
            name
            for factor in self.factors
            if re.match(r"C\(", factor.expr)
            for name in factor_variables(factor, table)
        }
        bare = {f.expr for f in self.factors if f.eval_method == Factor.EvalMethod.LOOKUP}
        columns = {}
        for name in filter(table.has, self.variables(table)):
            if table.is_numeric(name):
                # Floats cannot overflow or wrap as integers do; dummies keep their integer names.
                values = table.numbers(name)
                whole = name in categorical and np.array_equal(values, values.round())
                columns[name] = values.astype(np.int64) if whole else values
                continue
            if name not in categorical and table.frame[name].dtype != "category":
                table.refuse_numbers_as_text(name)
            codes, levels = table.labels(name)
            dummies = name in bare or name in categorical
            columns[name] = pd.Categorical.from_codes(codes, levels) if dummies else levels[codes]
        return pd.DataFrame(columns, index=table.frame.index, copy=False)

    def evaluate(
        self, table: Table, spec: Any = None, columns: pd.DataFrame | None = None
    ) -> Design:
        columns = self.checked_columns(table) if columns is None else columns
        table.finish()
        values, spec = self._materialized(columns, spec)
        names = list(spec.column_names)
        for name, column in zip(names, values.T):
            remedy = "Look for a log of zero or a division by zero."
            table.flag(~np.isfinite(column), f"The term {name} is NaN or infinite", remedy)
        table.finish()
        variables: list[set[str]] = [set() for _ in names]
        for term, positions in spec.term_indices.items():
            for position in positions:
                variables[position] = set().union(
                    *(factor_variables(f, table) for f in term.factors)
                )
        return Design(values, names, variables, spec)

    def _materialized(self, columns: pd.DataFrame, spec: Any = None) -> tuple[np.ndarray, Any]:
        if spec is None:
            formula = formulaic.Formula(self.terms, _ordering="none")
            spec = formulaic.ModelSpec(formula=formula, na_action="ignore", output="numpy")
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = spec.get_model_matrix(columns)
            return np.asarray(matrix, float).reshape(len(columns), -1), matrix.model_spec
        except DataMismatchWarning as error:
            raise InputError(
                f"The data have a category that {self.text!r} was not fitted on, so it has no "
                f"coefficient: {str(error).split('. They')[0]}. Recode it as a fitted category."
            ) from None
        except (FormulaicError, TypeError, ValueError) as error:
            raise InputError(f"The formula {self.text!r} cannot be evaluated: {error}") from None

    def slopes(self, table: Table, variable: str) -> np.ndarray:
        """The derivative of each row of the matrix in that row's value of `variable`."""
        columns = self.checked_columns(table)
        moving = [f for f in self.factors if variable in factor_variables(f, table)]
        pairs = {f"_factor_{k}": _with_slope(f, columns, variable) for k, f in enumerate(moving)}
        stand_ins = {f: Factor(name, eval_method="lookup") for f, name in zip(moving, pairs)}
        plain = Formula([Term([stand_ins.get(f, f) for f in term.factors]) for term in self.terms])
        columns = columns.assign(**{name: value for name, (value, _) in pairs.items()})
        total = 0 * plain._materialized(columns)[0]
        # A term is linear in each of its factors, which gives the product rule exactly.
        for name, (_, slope) in pairs.items():
            with_slope = plain._materialized(columns.assign(**{name: slope}))[0]
            total += with_slope - plain._materialized(columns.assign(**{name: 0.0}))[0]
        return total


def _refuse_powers(text: str, tokens: list[str]) -> None:
    """formulaic reads x**2 as x. Only (a + b)**2, for interactions, means what it says."""
    for position, token in enumerate(tokens):
        if not token.startswith(("**", "^")):
            continue
        before = tokens[:position][::-1]
        group = before[: before.index("(")] if before[:1] == [")"] and "(" in before else []
        if "+" not in group or "-" in group:
            raise InputError(f"In {text!r}, {token} is not a power. Write I(x**2) for a square.")


def _centred(x: Any) -> Any:
    return x - jax.lax.stop_gradient(x.mean())


def _scaled(x: Any) -> Any:
    return _centred(x) / jax.lax.stop_gradient(x.std(ddof=1))


_DIFFERENTIABLE = types.MappingProxyType(
    {name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp", "exp2", "abs")}
    | {"np": jnp, "I": lambda x: x, "center": _centred, "scale": _scaled}
)


def _with_slope(factor: Factor, columns: pd.DataFrame, variable: str) -> tuple[Any, Any]:
    """A factor's values and derivatives, from running its expression in JAX."""
    tree, aliases = _syntax(factor)

    def evaluate(moved: Any) -> Any:
        known = {name: columns[name].to_numpy() for name in columns} | {variable: moved}
        scope = known | {alias: known[name] for alias, name in aliases.items()}
        return 1.0 * eval(compile(tree, "<formula>", "eval"), dict(_DIFFERENTIABLE), scope)

    try:
        point = jnp.asarray(columns[variable].to_numpy(float))
        value, slope = jax.jvp(evaluate, (point,), (jnp.ones_like(point),))
        return np.asarray(value), np.asarray(slope)
    except (NameError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The term {factor.expr} cannot be differentiated in {variable!r}. Write it with "
            "arithmetic, log, exp and np functions, as in I(prices**2)."
        ) from error

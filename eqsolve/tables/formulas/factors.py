"""One factor of a formula, such as `log(dist)`, tied to the columns of the fitted table."""

import ast
import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.utils.stateful_transforms import stateful_eval

from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas.syntax import FUNCTIONS, Scope, is_built_in, is_lookup, syntax_of
from eqsolve.tables.table import Table

_BY_ROW = {"I", "abs", "exp", "log", "log1p", "log2", "log10", "sqrt", "tanh"}
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class Use(NamedTuple):
    """How one mention of a column is read. The fitted table decides, and new data follow."""

    column: Any
    kind: str  # "number", "integer", "truth", "dummies", "ranks" or "text"
    ranks: pd.CategoricalDtype | None = None

    def read(self, table: Table) -> pd.Series:
        """Faults go to `table.problems`."""
        if self.kind in ("number", "integer", "truth"):
            # Floats cannot overflow or wrap as integers do; dummies keep their integer names.
            values = table.numbers(self.column)
            if self.kind == "truth" and np.isin(values, (0, 1)).all():
                return pd.Series(values == 1)
            whole = self.kind != "number" and np.array_equal(values, values.round())
            return pd.Series(values.astype(np.int64) if whole else values)
        codes, levels = table.labels(self.column)
        if self.kind == "dummies":
            return pd.Series(pd.Categorical.from_codes(codes, levels))
        if self.ranks is None or not len(levels):
            return pd.Series(levels[codes] if len(levels) else codes)
        ranks = self.ranks.categories.get_indexer(levels)[codes]
        remedy = "Recode it as a fitted category."
        table.flag(ranks < 0, f"Column {self.column!r} has a category with no known rank", remedy)
        return pd.Series(pd.Categorical.from_codes(ranks, dtype=self.ranks))


@dataclasses.dataclass(frozen=True)
class BoundFactor:
    """`source` is the factor's Python, with a name of its own for each use of a column."""

    factor: Factor
    source: str
    uses: dict[str, Use]
    outside: dict[str, Any]  # the caller's functions and variables
    state: dict[str, Any]  # of transforms such as `scale`, filled in by the first evaluation

    @property
    def columns(self) -> set[Any]:
        return {use.column for use in self.uses.values()}

    @property
    def is_plainly_by_row(self) -> bool:
        """Whether its text shows it to be one column's dummies, or arithmetic within each row."""
        if self.source in self.uses or re.fullmatch(r"C\(_column_0\)", self.source):
            return True
        nodes = ast.walk(ast.parse(self.source))
        called = {ast.unparse(n.func).removeprefix("np.") for n in nodes if isinstance(n, ast.Call)}
        return called <= _BY_ROW and not re.search(r"[\[@]|_column_\d+\.", self.source)

    def evaluate(self, inputs: Mapping[Use, Any], functions: Mapping[str, Any] = FUNCTIONS) -> Any:
        if self.source in self.uses:
            return inputs[self.uses[self.source]]
        names = {name: inputs[use] for name, use in self.uses.items()}
        try:
            try:
                return self._run(functions, names)
            except TypeError:
                if not self.outside:
                    raise
                # The user's function may be written with JAX, which takes no Series.
                arrays = {name: getattr(own, "values", own) for name, own in names.items()}
                value = self._run(functions, arrays)
                return np.asarray(value) if isinstance(value, jax.Array) else value
        except Exception as error:  # it may be the user's own code
            cause = f"{type(error).__name__}: {error!s:.300}"
            raise InputError(f"The term {self.factor.expr} cannot be evaluated: {cause}") from error

    def _run(self, functions: Mapping[str, Any], names: dict[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            scope = {**functions, **self.outside, **names}
            return stateful_eval(self.source, scope, None, self.state, None)


def bound(factor: Factor, scope: Scope, table: Table) -> BoundFactor:
    """A name is a column if the table has one, else the caller's. Built-in functions come first."""
    syntax = syntax_of(factor)
    tree = syntax.tree()
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    uses: dict[Use, str] = {}
    outside: dict[str, Any] = {}
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    # A lambda or a comprehension brings names of its own.
    own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    own |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    for node in (node for node in names if node.id not in own):
        name, parent = syntax.aliases.get(node.id, node.id), parents[node]
        is_called = isinstance(parent, ast.Call) and parent.func is node
        is_column = node.id in syntax.aliases or (name in table and not is_called)
        if not is_column:
            if is_built_in(name) and (is_called or name in ("np", "contr") or not scope.has(name)):
                continue
            if scope.has(name):
                alias = f"_outside_{name}"
                outside[alias], node.id = scope.get(name), alias
                _refuse_loose_column(name, outside[alias], table)
                continue
            if is_called:
                continue
        use = _use(table.resolved(name), _role(factor, node, parent), table)
        node.id = uses.setdefault(use, f"_column_{len(uses)}")
    named = {name: use for use, name in uses.items()}
    return BoundFactor(factor, ast.unparse(tree), named, outside, {})


def _refuse_loose_column(name: str, value: Any, table: Table) -> None:
    has_rows = isinstance(value, list | np.ndarray) or hasattr(value, "iloc")
    if has_rows and np.ndim(value) and len(value) == len(table):
        table.problems.append(
            f"{table.name} has no column {name!r}, and your variable of that name would be paired "
            "with the rows by position. Make it a column."
        )


def _role(factor: Factor, node: ast.Name, parent: ast.AST) -> str:
    """What the expression does with a column."""
    if is_lookup(factor):
        return "bare"
    if isinstance(parent, ast.Compare) and any(isinstance(op, _ORDERINGS) for op in parent.ops):
        return "ordered"
    if isinstance(getattr(parent, "op", None), ast.BitAnd | ast.BitOr | ast.Invert):
        return "logical"
    if isinstance(parent, ast.Call) and isinstance(parent.func, ast.Name):
        if parent.func.id == "C" and parent.args[:1] == [node]:
            return "category"
        if parent.func.id.startswith("_outside_"):
            return "passed"
    return "inside a category" if factor.expr.startswith("C(") else "value"


def _use(column: Any, role: str, table: Table) -> Use:
    if not table.has(column):
        return Use(column, "number")
    dtype = table[column].dtype
    if table.is_numeric(column):
        if role == "logical" or (role == "passed" and dtype.kind == "b"):
            return Use(column, "truth")
        return Use(column, "integer" if role in ("category", "inside a category") else "number")
    if dtype != "category" and role not in ("category", "inside a category"):
        table.refuse_numbers_as_text(column)
    if role in ("bare", "category"):
        return Use(column, "dummies")
    if role in ("ordered", "passed") and dtype == "category" and dtype.ordered:
        levels = dtype.categories
        if not (levels.dtype.kind in "fiu" and levels.is_monotonic_increasing):
            return Use(column, "ranks", dtype)
    return Use(column, "text")

"""A formula as the user wrote it: its terms, and the caller's names that they use."""

import ast
import builtins
import contextlib
import copy
import dataclasses
import functools
import importlib
import pickle
import re
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from eqsolve.runtime.errors import InputError, users_frame

ONE = Term([Factor("1", eval_method="literal")])
# formulaic's own exp10 is x**10.
FUNCTIONS: dict[str, Any] = {**TRANSFORMS, "exp10": lambda x: np.power(10.0, x)}
_QUOTED = re.compile(r"`([^`]*)`|\bQ\(['\"]([^'\"]*)['\"]\)")


class Syntax(NamedTuple):
    """A factor as Python."""

    source: str
    aliases: dict[str, str]  # the column that each quoted name stands for

    @classmethod
    @functools.lru_cache(maxsize=1024)
    def of(cls, expression: str, is_lookup: bool) -> "Syntax":
        aliases: dict[str, str] = {}

        def alias(quoted: re.Match[str]) -> str:
            aliases[f"_quoted_{len(aliases)}"] = quoted[1] or quoted[2]
            return f"_quoted_{len(aliases) - 1}"

        return cls(_QUOTED.sub(alias, f"`{expression}`" if is_lookup else expression), aliases)

    def tree(self) -> ast.Expression:
        return ast.parse(self.source.strip(), mode="eval")


def is_lookup(factor: Factor) -> bool:
    return factor.eval_method == Factor.EvalMethod.LOOKUP


def syntax_of(factor: Factor) -> Syntax:
    return Syntax.of(factor.expr, is_lookup(factor))


def is_built_in(name: str) -> bool:
    return name in FUNCTIONS or hasattr(builtins, name)


class Scope(NamedTuple):
    """The caller's functions and variables, as they were when the model was made."""

    values: Mapping[str, Any]
    module: Mapping[str, Any]  # for the names that are defined only later

    @classmethod
    def of_caller(cls, *texts: object) -> "Scope":
        frame, _ = users_frame()
        names = set(re.findall(r"[^\W\d]\w*", " ".join(map(str, texts))))
        visible = {**frame.f_globals, **frame.f_locals}
        values = {name: visible[name] for name in names if name in visible}
        for name, value in values.items():
            if isinstance(value, list | dict | set | np.ndarray):
                values[name] = copy.copy(value)
        return cls(values, frame.f_globals)

    def __deepcopy__(self, memo: Any) -> "Scope":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A variable that happens to share a column's name must not keep a model from pickling."""
        values, modules = {}, {}
        for name, value in self.values.items():
            if isinstance(value, types.ModuleType):
                modules[name] = value.__name__
                continue
            with contextlib.suppress(Exception):
                values[name] = pickle.dumps(value)
        return _unpickled_scope, (values, modules)

    def has(self, name: str) -> bool:
        return name in self.values or name in self.module

    def get(self, name: str) -> Any:
        return self.values[name] if name in self.values else self.module[name]


def _unpickled_scope(values: dict[str, bytes], modules: dict[str, str]) -> Scope:
    found = {name: importlib.import_module(module) for name, module in modules.items()}
    for name, pickled in values.items():
        with contextlib.suppress(AttributeError, ImportError):  # of a script that is not here
            found[name] = pickle.loads(pickled)
    return Scope(found, {})


NO_SCOPE = Scope({}, {})


@dataclasses.dataclass(frozen=True)
class Formula:
    """The right-hand side of a formula. Only its text is ever run as code, never the data."""

    terms: tuple[Term, ...]  # by degree, which is the order of the columns
    text: str
    scope: Scope = NO_SCOPE
    is_reordered: bool = False  # whether the terms were written in another order

    @classmethod
    def parse(cls, text: str, scope: Scope = NO_SCOPE, intercept: bool = True) -> "Formula":
        if not isinstance(text, str):
            raise InputError(f"A formula is a string such as '1 + prices', not {text!r:.60}.")
        written = _written_terms(text, intercept)
        terms = tuple(sorted(written, key=lambda term: term.degree))
        return cls(terms, text, scope, terms != written)

    def with_terms(self, *terms: Term) -> "Formula":
        return dataclasses.replace(self, terms=tuple(dict.fromkeys(terms)))

    @property
    def factors(self) -> list[Factor]:
        """Those that are not plain numbers."""
        every = dict.fromkeys(factor for term in self.terms for factor in term.factors)
        return [factor for factor in every if factor.eval_method != Factor.EvalMethod.LITERAL]


@functools.lru_cache(maxsize=256)
def _written_terms(text: str, intercept: bool) -> tuple[Term, ...]:
    parser = DefaultFormulaParser(include_intercept=intercept)
    try:
        _refuse_powers(text, [token.token for token in parser.get_tokens(text)])
        parsed = formulaic.Formula(text, _parser=parser, _ordering="none")
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise InputError(f"Write only the terms in {text!r}, with no '~' or '|'.")
        trees = [syntax_of(factor).tree() for term in parsed for factor in term.factors]
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} Put a column "
            "name that has spaces or symbols in `backticks`."
        ) from None
    if any(isinstance(node, ast.BitXor) for tree in trees for node in ast.walk(tree)):
        raise InputError(f"In {text!r}, ^ is not a power. Write I(x**2).")
    return tuple(parsed)


def _refuse_powers(text: str, tokens: list[str]) -> None:
    """formulaic reads x**2 as x. Only (a + b)**2, for interactions, means what it says."""
    for position, token in enumerate(tokens):
        if not token.startswith(("**", "^")):
            continue
        before = tokens[:position][::-1]
        group = before[: before.index("(")] if before[:1] == [")"] and "(" in before else []
        if "+" not in group or "-" in group:
            raise InputError(f"In {text!r}, {token} is not a power. Write I(x**2) for a square.")

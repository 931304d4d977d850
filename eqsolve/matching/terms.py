"""Linear formulas for the fields of a matching function."""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor, Term
from jaxtyping import Array, Float

from eqsolve.matching.data import MatchingData
from eqsolve.matching.inputs.layout import Grid
from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas import Design, Formula, factor_variables
from eqsolve.tables.layout import gather
from eqsolve.tables.table import Table

_ONE = Term([Factor("1", eval_method="literal")])


def _design(formula: Formula, table: Table, spec: Any, intercept: bool) -> Design:
    """Without an `intercept`, dummies still leave out a level, as fixed effects stand in for it."""
    if intercept:
        return formula.evaluate(table, spec)
    design = Formula([_ONE, *formula.terms], text=formula.text).evaluate(table, spec)
    return Design(design.values[:, 1:], design.names[1:], design.variables[1:], design.spec)


class CellTerms:
    """A formula on a table of cells."""

    def __init__(self, formula: Formula, data: MatchingData, spec: Any = None) -> None:
        couples = data._couples
        table = data._table if couples.all() else data._table.take(np.flatnonzero(couples))
        # With singles, only a formula that says "0 +" has no intercept, and then it means it.
        design = _design(formula, table, spec, _ONE in formula.terms or data._singles)
        self.names, self.spec = design.names, design.spec
        self._values, self._position = design.values, np.cumsum(couples) - 1

    def arrays(self, grid: Grid) -> Float[np.ndarray, "T K X Y"]:
        grid.require(3 * len(self.names))
        rows = np.where(grid.cells >= 0, self._position[grid.cells], -1)
        return np.stack([gather(column, rows) for column in self._values.T], axis=1)

    def value(self, coefficients: Float[Array, "K"], arrays: Any) -> Float[Array, "X Y"]:
        return jnp.tensordot(coefficients, arrays, 1)


class _Column(NamedTuple):
    """One column of one factor. `side` is 0 or 1, or None if it needs both partners' traits."""

    name: str
    side: int | None
    factor: Factor
    position: int


class TraitTerms:
    """A formula on couples. A product of a trait from each side is never spread over the cells."""

    def __init__(self, formula: Formula, data: MatchingData, spec: Any = None) -> None:
        assert data._traits is not None
        table, (x_traits, y_traits) = data._table, data._traits
        formula.checked_columns(table)
        others = set(formula.variables(table)) - {*x_traits, *y_traits, data._options["market"]}
        table.problems += [
            f"Column {name!r} is not a trait of either side, so it is unknown for the couples "
            "that did not form. List it in x= or y=, or write it in terms of traits."
            for name in sorted(others)
            if name in table
        ]
        table.finish()
        self._data, self._designs = data, {}
        columns: dict[Factor, list[_Column]] = {}
        for factor in formula.factors:
            if Term([factor]) == _ONE:
                continue
            used = factor_variables(factor, table)
            side = 0 if not used & set(y_traits) else 1 if not used & set(x_traits) else None
            design = _design(Formula([Term([factor])]), table, spec and spec[factor], False)
            self._designs[factor] = design
            columns[factor] = [
                _Column(name, side, factor, k) for k, name in enumerate(design.names)
            ]
        self.spec = {factor: design.spec for factor, design in self._designs.items()}
        products = [
            product
            for term in formula.terms
            for product in itertools.product(*(columns[f] for f in term.factors if f in columns))
        ]
        self.names = [
            ":".join(column.name for column in product) or "Intercept" for product in products
        ]
        split = [
            [tuple(c for c in product if c.side == side) for side in (0, 1, None)]
            for product in products
        ]
        self._parts = [list(dict.fromkeys(parts)) for parts in zip(*split)]
        self._places = np.array(
            [[self._parts[k].index(part) for k, part in enumerate(s)] for s in split]
        )

    def arrays(self, grid: Grid) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
        def by_type(side: int, part: tuple[_Column, ...]) -> np.ndarray:
            columns = (self._designs[c.factor].values[:, c.position] for c in part)
            return grid.of_types(
                side, functools.reduce(np.multiply, columns, np.ones(len(self._data._table)))
            )

        left, right = (
            np.stack([by_type(side, p) for p in self._parts[side]], -1) for side in (0, 1)
        )
        grid.require(6 * len(self._parts[2]))
        crossed = functools.cache(lambda factor: self._crossed(factor, grid))
        joint = [
            functools.reduce(np.multiply, (crossed(c.factor)[..., c.position] for c in part))
            if part
            else None
            for part in self._parts[2]
        ]
        return left, right, joint

    def _crossed(self, factor: Factor, grid: Grid) -> np.ndarray:
        """A factor of both partners' traits, for every pair of types."""
        table, traits = self._data._table, self._data._traits
        assert traits is not None
        rows = np.arange(len(table))
        of_x, of_y = np.broadcast_arrays(
            grid.of_types(0, rows)[:, :, None], grid.of_types(1, rows)[:, None]
        )
        pairs = {
            name: table.frame[name].array[(of_y if name in traits[1] else of_x).ravel()]
            for name in factor_variables(factor, table)
        }
        design = _design(
            Formula([Term([factor])]), Table(pairs, "the pairs of types"), self.spec[factor], False
        )
        return design.values.reshape(*of_x.shape, -1)

    def value(self, coefficients: Float[Array, "K"], arrays: Any) -> Float[Array, "X Y"]:
        left, right, joint = arrays
        shape = len(joint), left.shape[1], right.shape[1]
        at_left, at_right, at_joint = self._places.T
        affinities = (
            jnp.zeros(shape, coefficients.dtype).at[at_joint, at_left, at_right].add(coefficients)
        )
        return sum(  # type: ignore[return-value]
            left @ affinity @ right.T * (1 if cells is None else cells)
            for affinity, cells in zip(affinities, joint)
        )


def terms_of(texts: dict[str, str], data: MatchingData, specs: dict[str, Any]) -> dict[str, Any]:
    """Each field's terms. With singles, the utilities have an implicit intercept."""
    kind = CellTerms if data._traits is None else TraitTerms
    formulas = {
        field: Formula.parse(text, intercept=data._singles or field in ("tau", "weight"))
        for field, text in texts.items()
    }
    for field, formula in formulas.items():
        if not formula.terms:
            raise InputError(f"The formula for {field} has no terms. To fix it, pass {field}=0.0.")
    try:
        return {field: kind(formula, data, specs.get(field)) for field, formula in formulas.items()}
    except InputError:
        # Gather the faults of all the formulas into one message.
        couples = data._table.take(np.flatnonzero(data._couples))
        for formula in formulas.values():
            formula.checked_columns(couples)
        couples.finish()
        raise

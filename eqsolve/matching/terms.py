"""Linear formulas for the fields of a matching function."""

import copy
import functools
import itertools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor, Term
from jaxtyping import Array, Float

from eqsolve.matching.inputs.grid import Stacked
from eqsolve.matching.inputs.layout import GridLayout, Layout
from eqsolve.matching.inputs.matches import Matches
from eqsolve.runtime.errors import InputError, listing
from eqsolve.tables.formulas.design import Design, check_columns, design_of
from eqsolve.tables.formulas.syntax import ONE, Formula, is_lookup
from eqsolve.tables.layout import gather
from eqsolve.tables.table import Table


def _cells_table(data: Matches) -> Table:
    return data.table if data.couples.all() else data.table.take(np.flatnonzero(data.couples))


def _as_they_are(formula: Formula, table: Table) -> list[np.ndarray] | None:
    """If each term is a numeric column or the intercept, their values, with no copy."""
    names = [None if term == ONE else term.factors[0].expr for term in formula.terms]
    if any(len(term.factors) > 1 for term in formula.terms):
        return None
    if not all(map(is_lookup, formula.factors)):
        return None
    if not all(name is None or (name in table and table.is_numeric(name)) for name in names):
        return None
    columns = [np.broadcast_to(1.0, len(table)) if n is None else table.numbers(n) for n in names]
    table.finish()
    return columns


class CellTerms(NamedTuple):
    """A formula on a table of cells."""

    design: Design
    position: np.ndarray | None  # of each of the table's rows in the design; None if no matter
    columns: list[np.ndarray]  # by term

    @classmethod
    def of(cls, formula: Formula, data: Matches) -> "CellTerms":
        # With singles, only a formula that says "0 +" has no intercept, and then it means it.
        absorbed = ONE not in formula.terms and not data.singles
        if data.grid is not None and (columns := _as_they_are(formula, data.table)) is not None:
            return cls(design_of(formula, data.table.take(np.arange(2)), absorbed), None, columns)
        return cls._of(design_of(formula, _cells_table(data), absorbed), data)

    @classmethod
    def _of(cls, design: Design, data: Matches) -> "CellTerms":
        return cls(
            design, np.cumsum(data.couples) - 1 if data.singles else None, list(design.values.T)
        )

    def on(self, data: Matches) -> "CellTerms":
        return self._of(self.design.on(_cells_table(data)), data)

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def variables(self) -> set[Any]:
        return self.design.columns

    def arrays(self, layout: Layout) -> Any:
        """Markets × terms × X × Y."""
        if isinstance(layout, GridLayout):
            return Stacked([layout.by_cell(column) for column in self.columns])
        layout.require(3 * len(self.names))
        rows = layout.cells
        rows = rows if self.position is None else np.where(rows >= 0, self.position[rows], -1)
        return np.stack([gather(column, rows) for column in self.columns], axis=1)

    def by_cell(self, arrays: Any) -> Float[np.ndarray, "T K X Y"]:
        return np.asarray(arrays)

    def value(self, coefficients: Float[Array, "K"], arrays: Any) -> Float[Array, "X Y"]:
        return jnp.tensordot(coefficients, arrays, 1)


Coding = tuple[Factor, bool]  # a factor, and whether its dummies leave out a level


class _Column(NamedTuple):
    """One column of one factor. `side` is 0 or 1, or None if it needs both partners' traits."""

    name: str
    side: int | None
    coding: Coding
    position: int


class TraitTerms:
    """A formula on couples. A product of a trait from each side is never spread over the cells.

    Its dummies span what they would in a table of cells. If `additive`, fixed effects absorb any
    term of one side alone, and those that an interaction would bring along are left out.
    """

    def __init__(self, formula: Formula, data: Matches, additive: bool) -> None:
        table, roles = data.table, data.roles
        others = check_columns(formula, table) - {*roles.x, *roles.y, *roles.market}
        table.problems += [
            f"Column {name!r} is not a trait of either side, so it is unknown for the couples "
            "that did not form. List it in x= or y=, or write it in terms of traits."
            for name in sorted(others)
            if name in table
        ]
        table.finish()
        sides = {}
        for factor in formula.factors:
            used = check_columns(formula.with_terms(Term([factor])), table)
            sides[factor] = 0 if not used & set(roles.y) else 1 if not used & set(roles.x) else None
        coded = _codings(formula, table, sides if additive else {})
        self._designs = {
            (factor, reduced): design_of(formula.with_terms(Term([factor])), table, reduced)
            for factor, reduced in dict.fromkeys(own for codings, _ in coded for own in codings)
        }
        columns = {
            own: [_Column(name, sides[own[0]], own, k) for k, name in enumerate(design.names)]
            for own, design in self._designs.items()
        }
        products, scales = [], []
        for codings, scale in coded:
            found = list(itertools.product(*(columns[own] for own in codings)))
            products += found
            scales += [scale] * len(found)
        self._scales = np.array(scales, np.float32 if set(scales) == {1} else float)
        self.names = [":".join(column.name for column in own) or "Intercept" for own in products]
        split = [
            [tuple(c for c in product if c.side == side) for side in (0, 1, None)]
            for product in products
        ]
        self._parts = [list(dict.fromkeys(parts)) for parts in zip(*split)]
        self._places = np.array(
            [[self._parts[k].index(part) for k, part in enumerate(s)] for s in split]
        )

    @property
    def variables(self) -> set[Any]:
        return {name for design in self._designs.values() for name in design.columns}

    def on(self, data: Matches) -> Self:
        moved = copy.copy(self)
        moved._designs = {own: design.on(data.table) for own, design in self._designs.items()}
        return moved

    def arrays(self, layout: Layout) -> tuple[np.ndarray, np.ndarray, list[np.ndarray | None]]:
        def by_type(side: int, part: tuple[_Column, ...]) -> np.ndarray:
            columns = (self._designs[c.coding].values[:, c.position] for c in part)
            return layout.of_types(
                side, functools.reduce(np.multiply, columns, np.ones(len(layout.data.table)))
            )

        left, right = (
            np.stack([by_type(side, p) for p in self._parts[side]], -1) for side in (0, 1)
        )
        layout.require(6 * len(self._parts[2]))
        crossed = functools.cache(lambda coding: self._crossed(coding, layout))
        joint = [
            functools.reduce(np.multiply, (crossed(c.coding)[..., c.position] for c in part))
            if part
            else None
            for part in self._parts[2]
        ]
        return left, right, joint

    def _crossed(self, coding: Coding, layout: Layout) -> np.ndarray:
        """A factor of both partners' traits, for every pair of types."""
        data, design = layout.data, self._designs[coding]
        rows = np.arange(len(data.table))
        of_x, of_y = np.broadcast_arrays(
            layout.of_types(0, rows)[:, :, None], layout.of_types(1, rows)[:, None]
        )
        pairs = {
            name: data.table[name].array[(of_y if name in data.roles.y else of_x).ravel()]
            for name in design.columns
        }
        return design.on(Table(pairs, "the pairs of types")).values.reshape(*of_x.shape, -1)

    def by_cell(self, arrays: Any) -> Float[np.ndarray, "T K X Y"]:
        left, right, joint = arrays
        columns = [
            left[:, :, None, i] * right[:, None, :, j] * (1 if joint[k] is None else joint[k])
            for i, j, k in self._places
        ]
        return np.stack(columns, 1) * self._scales[:, None, None]

    def value(self, coefficients: Float[Array, "K"], arrays: Any) -> Float[Array, "X Y"]:
        left, right, joint = arrays
        shape = len(joint), left.shape[1], right.shape[1]
        at_left, at_right, at_joint = self._places.T
        affinities = (
            jnp.zeros(shape, coefficients.dtype)
            .at[at_joint, at_left, at_right]
            .add(self._scales * coefficients)
        )
        return sum(  # type: ignore[return-value]
            left @ affinity @ right.T * (1 if cells is None else cells)
            for affinity, cells in zip(affinities, joint)
        )


def _codings(
    formula: Formula, table: Table, sides: dict[Factor, int | None]
) -> list[tuple[list[Coding], float]]:
    """The products of factors that formulaic makes of the terms, each with its constant."""
    one_sided = [
        Term(subset)
        for term in formula.terms
        for side in (0, 1)
        for own in [[factor for factor in term.factors if sides.get(factor) == side]]
        for size in range(1, min(len(own), len(term.factors) - 1) + 1)
        for subset in itertools.combinations(own, size)
        if len(own) < len(term.factors)
    ]
    terms = sorted(dict.fromkeys([ONE, *formula.terms, *one_sided]), key=lambda term: term.degree)
    structure = design_of(formula.with_terms(*terms), table).spec.structure
    factors = {factor.expr: factor for factor in formula.factors}
    return [
        ([(factors[own.factor.expr], own.reduced) for own in scoped.factors], scoped.scale or 1)
        for term, part in zip(terms, structure)
        if term in formula.terms
        for scoped in part.scoped_terms
    ]


class TypeTerms(NamedTuple):
    """A formula that varies with one side's types alone. Rows of singles are not read."""

    design: Design
    field: str
    side: int  # 0 for x, and 1 for y
    table: Table
    values: Float[np.ndarray, "types K"]  # for the types of that table

    @classmethod
    def of(cls, formula: Formula, data: Matches, field: str, side: int) -> "TypeTerms":
        return cls._of(design_of(formula, _cells_table(data)), data, field, side)

    @classmethod
    def _of(cls, design: Design, data: Matches, field: str, side: int) -> "TypeTerms":
        types = (data.x, data.y)[side]
        of_row = types.of_row[data.couples]
        values = np.zeros((len(types.row), len(design.names)))
        values[of_row[::-1]] = design.values[::-1]
        differs = np.abs(values[of_row] - design.values) > 1e-9 * np.abs(design.values).max(0)
        for name, rows in zip(design.names, differs.T):
            if rows.any():
                labels = types.labels[np.unique(of_row[rows])].unique()
                data.table.problems.append(
                    f"{field} may vary with the {'xy'[side]} types only, but its term {name} takes "
                    f"several values for each of the types {listing(labels)} within a market. Use "
                    f"traits of that side{', and list them in x= or y=' * data.by_couple}."
                )
        data.table.finish()
        return cls(design, field, side, data.table, values)

    def on(self, data: Matches) -> "TypeTerms":
        return self._of(self.design.on(_cells_table(data)), data, self.field, self.side)

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def variables(self) -> set[Any]:
        return self.design.columns

    @property
    def spans_a_constant(self) -> bool:
        values = self.design.values / np.maximum(np.abs(self.design.values).max(0), 1e-300)
        return np.allclose(values @ np.linalg.lstsq(values, np.ones(len(values)))[0], 1, 0, 1e-9)

    def arrays(self, layout: Layout) -> Float[np.ndarray, "T types K"]:
        own = self if layout.data.table is self.table else self.on(layout.data)
        return gather(own.values, (layout.x, layout.y)[self.side], fill=None)

    def value(self, coefficients: Float[Array, "K"], arrays: Any) -> Float[Array, "#X #Y"]:
        return jnp.expand_dims(arrays @ coefficients, 1 - self.side)


Terms = CellTerms | TraitTerms


def terms_of(formulas: dict[str, Formula], data: Matches, additive: bool) -> dict[str, Terms]:
    try:
        return {
            field: TraitTerms(own, data, additive) if data.by_couple else CellTerms.of(own, data)
            for field, own in formulas.items()
        }
    except InputError:
        # Gather the faults of all the formulas into one message.
        couples = data.table.take(np.flatnonzero(data.couples))
        for formula in formulas.values():
            check_columns(formula, couples)
        couples.finish()
        raise

"""Further outcomes of couples, such as hours: the user's log-densities, and the rows they read."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import Vector
from eqsolve.estimation.engine.columns import ColumnReader, columns_read
from eqsolve.estimation.engine.markets import Theta
from eqsolve.estimation.parameters import Parameters
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.inputs.layout import Layout
from eqsolve.matching.inputs.matches import Matches
from eqsolve.matching.match import OF_COUPLES, of_couples
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.tracing import Module, Traced, trace_array
from eqsolve.tables.markets import numbering, positions_in

Density = Callable[[Any, Any], Any]
_NAME = "outcomes (a function of theta and one couple)"


class _Couple:
    """One couple as the user's function sees it: its row's columns, and its cell's equilibrium."""

    def __init__(self, column: ColumnReader, in_cell: Callable[[str], Array]) -> None:
        self._column, self._in_cell = column, in_cell

    def __getitem__(self, name: Any) -> Array:
        return self._column(name)

    def __getattr__(self, name: str) -> Array:
        if name in OF_COUPLES:
            return self._in_cell(name)
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(
            f"A couple has no attribute {name!r}. It has {', '.join(OF_COUPLES)}; for a column, "
            f"write couple[{name!r}]."
        )


class Rows(NamedTuple):
    """What one log-density reads of one market's rows."""

    columns: list[Array]
    is_seen: Bool[Array, "N"]


class LogDensity(Module):
    function: Traced  # of θ, one row's columns, and the equilibrium's values in its cell
    in_cell: tuple[str, ...] = eqx.field(static=True)  # the names of those values

    def by_row(
        self, theta: Theta, system: Market, p: Vector, cells: Int[Array, "N"], rows: Rows
    ) -> Float[Array, "N"]:
        """The log-density of each row, which lies in one of the `cells`. Zero if it is not seen."""

        def at_rows(values: Array) -> Array:
            return values.ravel().at[cells].get(mode="clip")

        def one(is_seen: Array, columns: list[Array], in_cell: list[Array]) -> Array:
            # A row that is not seen may have a NaN density. Selecting the inputs as well as the
            # result keeps that out of the derivatives, in forward and in reverse mode.
            own_theta, *in_cell = (
                jnp.where(is_seen, own, jax.lax.stop_gradient(own)) for own in (theta, *in_cell)
            )
            return jnp.where(is_seen, self.function(own_theta, columns, in_cell), 0)

        in_cell = [at_rows(of_couples(name, system, p)) for name in self.in_cell]
        return jax.vmap(one)(rows.is_seen & at_rows(system.pairs), rows.columns, in_cell)


class Outcome(NamedTuple):
    """One of the user's functions, with the columns that it reads, by row of the table."""

    function: Density
    columns: dict[Any, np.ndarray]
    in_cell: tuple[str, ...]
    is_seen: np.ndarray

    @classmethod
    def of(cls, function: Density, data: Matches, parameters: Parameters, ids: Any) -> "Outcome":
        in_cell: dict[str, Array] = {}
        is_seen = np.ones(len(data.table), bool)

        def column(name: Any) -> np.ndarray:
            values, is_blank = _column(data, name, ids)
            is_seen[is_blank] = False
            return values

        def reads(theta: Theta, read: ColumnReader) -> None:
            in_cell.clear()
            couple = _Couple(read, lambda name: in_cell.setdefault(name, jnp.ones((), theta.dtype)))
            function(parameters.tree(theta), couple)

        columns = columns_read(reads, parameters.start, column, _NAME, data.table.is_numeric)
        if not columns:
            raise InputError('outcomes reads no column. Read what is observed, as couple["hours"].')
        data.table.flag(
            is_seen & ~data.couples,
            f"Singles have the outcome {listing(columns)}",
            "Outcomes are those of couples, so leave it blank.",
        )
        data.table.finish()
        return cls(function, columns, tuple(in_cell), is_seen)

    def traced(self, parameters: Parameters) -> LogDensity:
        def density(theta: Theta, columns: list[Array], in_cell: list[Array]) -> Array:
            read, known = dict(zip(self.columns, columns)), dict(zip(self.in_cell, in_cell))
            return self.function(
                parameters.tree(theta), _Couple(read.__getitem__, known.__getitem__)
            )

        row = [np.asarray(values[0]) for values in self.columns.values()]
        example = cast((parameters.start, row, [np.ones(()) for _ in self.in_cell]))
        return LogDensity(trace_array(density, *example, shape=(), name=_NAME), self.in_cell)


def _column(data: Matches, name: Any, ids: dict[Any, pd.Index]) -> tuple[np.ndarray, np.ndarray]:
    """A column by row, with types and markets numbered as for `build`; and where it is blank."""
    table, roles = data.table, data.roles
    name, traits = table.resolved(name), (*roles.x, *roles.y)
    if not table.has(name):
        table.finish()
    if name in (*traits, *roles.market) and not table.is_numeric(name):
        names = numbering(ids, table, name, blanks=True)
        positions = positions_in(names, table, name, "the fitted data", blanks=True)
        return positions, table.labels(name, blanks=True).codes < 0
    values = table.numbers(name, needed=False)
    table.flag(np.isinf(values), f"Column {name!r} is infinite", "Leave it blank if not observed.")
    table.finish()
    is_index = name in traits and table[name].dtype.kind in "iu"  # so that types can index θ
    return np.nan_to_num(values, nan=1).astype(int if is_index else float), np.isnan(values)


@dataclasses.dataclass(frozen=True, eq=False)
class Outcomes:
    each: list[Outcome]
    parameters: Parameters

    @classmethod
    def of(cls, given: Any, data: Matches, parameters: Parameters, ids: Any) -> Self:
        functions = list(given) if isinstance(given, list | tuple) else [given]
        if not (functions and all(map(callable, functions))):
            raise InputError(
                "outcomes must be a function of (theta, couple) that gives a log-density, or a "
                f"list of such functions, not {given!r:.60}."
            )
        if data.roles.transfer is not None:
            raise InputError(
                "outcomes= cannot be combined with transfer=. Leave transfer= out of the data, and "
                "write the transfer's density as one more outcome, around couple.paid or "
                "couple.received. For scales of shocks, use eq.with_scales in build."
            )
        return cls([Outcome.of(own, data, parameters, ids) for own in functions], parameters)

    def on(self, data: Matches, ids: Any) -> Self | None:
        """On some markets of the `marked` data. New data are for predictions, which need none."""
        if data.transfers is None or data.roles.transfer is not None:
            return None
        return self.of([own.function for own in self.each], data, self.parameters, ids)

    def marked(self, data: Matches) -> Matches:
        """The data with a transfer of zero in each row that has an outcome.

        A row's outcomes are sampled just as its transfer would be. With this mark, the standard
        errors and the bootstrap give them a weight, which is `Sample.transfer_weights`.
        """
        is_seen = np.any([own.is_seen for own in self.each], 0)
        return dataclasses.replace(data, transfers=np.where(is_seen, 0.0, np.nan))

    def built(self, layout: Layout) -> tuple[tuple[LogDensity, ...], tuple[Rows, ...]]:
        def rows(outcome: Outcome) -> Rows:
            columns: Any = [layout.by_observation(own, 1) for own in outcome.columns.values()]
            is_seen: Any = layout.by_observation(outcome.is_seen, False)
            return Rows(columns, is_seen)

        return tuple(own.traced(self.parameters) for own in self.each), tuple(map(rows, self.each))

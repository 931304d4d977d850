"""A user's functions, traced on blocks of markets that have the same number of goods.

Nothing is padded. A user's Q may sum over the goods or close over a matrix of distances, so it must
see each market exactly as it is. Each distinct size therefore has its own programs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Vector
from eqsolve.core.problem import Problem
from eqsolve.core.solve import UsersSystem, supply_problem
from eqsolve.estimation.engine.columns import columns_read
from eqsolve.estimation.engine.markets import Block, MarketModel, Outputs, Pool, Theta
from eqsolve.estimation.parameters import Parameters
from eqsolve.runtime.arrays import cast, working_dtype
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import Traced, trace
from eqsolve.systems.data import ColumnReader, Goods, Market
from eqsolve.systems.equations import FittedSystem, System, uneven
from eqsolve.tables.layout import buckets
from eqsolve.tables.table import Table

# A moment's size includes this share of its response to a doubling of θ and p. Data without noise
# have moments of zero, and their fit could otherwise never be told from rounding.
LEAST_NOISE = 1e-3
NO_NORMALIZATION = "none, with an outside option"


class Sample(NamedTuple):
    """One market's data."""

    columns: tuple[Array, ...]  # those that the functions read
    weights: Float[Array | np.ndarray, "n"]  # one, except in the bootstrap


class Equilibria(MarketModel):
    """A market's equations, with nothing to measure."""

    build: Traced  # from θ and the columns to a `Problem`
    has_zero_target: bool = eqx.field(static=True)

    def problem(self, theta: Theta, market: Sample) -> Problem:
        built = self.build(theta, market.columns)
        own = built.system
        sizes = jnp.ones_like(own.target) if self.has_zero_target else None
        system = FittedSystem(sizes, own.function, own.target, own.box, own.has_outside)
        return Problem(system, built.normalization)

    def prices(self, theta: Theta, p: Vector, market: Sample) -> Vector:
        """The prices at the solvers' coordinates `p`. The bounds may depend on θ."""
        return self.problem(theta, market).system.prices(p)

    def outputs(self, theta: Theta, p: Vector, market: Sample) -> Outputs:
        return Outputs(jnp.zeros(1, p.dtype), p[:0])


class Measured(Equilibria):
    """A market's equations, and each good's moments gᵢ or log-density ℓᵢ.

    For a likelihood, the statistics are −Σ ℓᵢ and a *response*, and the rows are the ℓᵢ. For
    moments, the statistics are a response, the sum of the moments' squared *sizes*, and Σ gᵢ; the
    rows are the gᵢ and then each moment's squared size. The response is the sum of squared changes
    in ℓᵢ or gᵢ when the prices move by about one. It and the sizes only tell the optimiser what is
    small in the user's units, so they have no derivatives.
    """

    function: Traced  # from θ, the columns and the prices to goods × moments, or goods × 1
    is_likelihood: bool = eqx.field(static=True)

    def outputs(self, theta: Theta, p: Vector, market: Sample) -> Outputs:
        def terms(theta: Theta, p: Vector) -> Float[Array, "n M"]:
            return self.function(theta, market.columns, self.prices(theta, p, market))

        at = jax.lax.stop_gradient((theta, p))

        def squares(*change: Array) -> Float[Array, "M"]:
            moved = jax.jvp(terms, at, change)[1]
            return jnp.sum(jnp.where(jnp.isfinite(moved), moved, 0) ** 2, 0)

        values = terms(theta, p) * market.weights[:, None]
        response = squares(jnp.zeros_like(theta), uneven(jnp.ones_like(p))).sum()
        if self.is_likelihood:
            return Outputs(jnp.stack([-values.sum(), response]), values[:, 0])
        floor = LEAST_NOISE**2 * squares(uneven(at[0]), uneven(self._span(*at, market)))
        sizes = jnp.sum(jax.lax.stop_gradient(values) ** 2, 0) + floor
        statistics = jnp.concatenate([jnp.stack([response, sizes.sum()]), values.sum(0)])
        return Outputs(statistics, jnp.append(values.ravel(), sizes))

    def _span(self, theta: Theta, p: Vector, market: Sample) -> Vector:
        """Each price's size: its own, plus a move that would about double some quantity."""
        residual = self.problem(theta, market).system.residual
        slope = jnp.abs(jax.jvp(residual, (p,), (uneven(jnp.ones_like(p)),))[1]).max()
        return jnp.abs(p) + jnp.where((slope > 0) & (len(p) > 1), 1 / slope, 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SystemBlock(Block):
    rows: np.ndarray  # markets × goods: positions in the table
    normalization: str  # its kind
    names: tuple[Any, ...]  # of the columns that the functions read

    def of_markets(self, slots: np.ndarray, ids: np.ndarray) -> Self:
        """Some of the markets, perhaps repeated, at these positions of another pool."""
        taken = {"markets": self.market(slots), "padding": self.padding[slots]}
        return dataclasses.replace(self, ids=ids, rows=self.rows[slots], **taken)


class Specification(NamedTuple):
    """A model's functions, and how they read θ and the columns."""

    build: Callable[[Any, Market], System]
    function: Callable[[Any, Market, Vector], Any] | None  # None if only the prices are wanted
    is_likelihood: bool
    parameters: Parameters
    reader: ColumnReader

    @property
    def name(self) -> str:
        return "log_likelihood" if self.is_likelihood else "moments"

    def blocks(self, data: Goods, pool: Pool, theta: np.ndarray) -> list[SystemBlock]:
        """One block for each size of market. Which targets are zero is seen at `theta`."""
        read: dict[Any, np.ndarray] = {}

        def column(name: Any) -> np.ndarray:
            if name not in read:
                read[name] = self.reader(data.table, name)
            return read[name]

        sizes, found = data.members.sizes[pool.chosen], []
        for ids in buckets(sizes[:, None], exact=True):
            rows = data.members.slots(pool.chosen[ids], sizes[ids[0]])
            functions = _Functions(self, data.table, rows.shape[1])
            found.append(functions.block(column, ids, rows, theta))
        if len(counts := sorted({block.statistics - 2 for block in found})) > 1:
            raise InputError(
                f"moments returns {counts[0]} moments in some markets and {counts[-1]} in others. "
                "It must return goods × moments, with the same moments in every market."
            )
        return found


class _Functions:
    """The user's functions for markets of one size, as functions of arrays."""

    def __init__(self, specification: Specification, table: Table, size: int) -> None:
        self._specification, self._table, self._size = specification, table, size
        self._names = list(table.frame.columns)
        self._read: dict[Any, Any] = {}  # the columns that they read, as markets × goods
        self._normalization = ""

    def _problem(self, theta: Theta, read: Callable[[Any], Array]) -> Problem:
        own = self._specification
        system = own.build(own.parameters.tree(theta), Market(self._names, read))
        if not isinstance(system, System):
            raise InputError(f"build must return an eq.System(Q, q), not {system!r:.60}.")
        if (shape := jnp.shape(jnp.asarray(system.q))) != (self._size,):
            raise InputError(
                f"q must have one target for each of the market's {self._size} rows, but its shape "
                f"is {shape}. Every good needs a row in the table."
            )
        problem = supply_problem(system.Q, system.q, system.normalization, system.bounds)
        rule = problem.normalization
        self._normalization = NO_NORMALIZATION if rule is None else type(rule).__name__
        return cast(problem)

    def _terms(self, theta: Theta, read: Callable[[Any], Array], prices: Vector) -> Array:
        own, size = self._specification, self._size
        assert own.function is not None
        values = own.function(own.parameters.tree(theta), Market(self._names, read), prices)
        shape = getattr(values, "shape", None)
        is_matrix = shape is not None and len(shape) == 2 and shape[0] == size and shape[1] > 0
        if shape != (size,) and (own.is_likelihood or not is_matrix):
            what = f"a {type(values).__name__}" if shape is None else f"shape {shape}"
            wanted = f"goods × moments, an array with {size} rows here, as from jnp.column_stack"
            if own.is_likelihood:
                wanted = f"one log-density for each good, an array of shape ({size},) here"
            raise InputError(f"{own.name} must return {wanted}; but it returns {what}.")
        return jnp.asarray(values, working_dtype()).reshape(size, -1)

    def _traced(self, function: Any, name: str, *example: Any) -> tuple[Traced, Any]:
        """`function(θ, read, ...)`, as a function of θ, the columns read so far, and the rest."""
        names = tuple(self._read)

        def of_arrays(theta: Theta, columns: tuple[Array, ...], *rest: Array) -> Any:
            return function(theta, dict(zip(names, columns)).__getitem__, *rest)

        columns = tuple(map(self._like, self._read.values()))
        return trace(of_arrays, example[0], columns, *example[1:], name=name)

    def _like(self, values: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self._size,), jax.dtypes.canonicalize_dtype(values.dtype))

    def block(
        self, column: Callable[[Any], np.ndarray], ids: np.ndarray, rows: np.ndarray, at: np.ndarray
    ) -> SystemBlock:
        own, size = self._specification, self._size
        theta, prices = (jax.ShapeDtypeStruct((n,), working_dtype()) for n in (len(at), size))

        def find(reads: Any, name: str) -> None:
            found = columns_read(reads, at, lambda k: column(k)[rows], name, self._table.is_numeric)
            # A column stays in integers if either function needs them.
            self._read |= {
                key: values
                for key, values in found.items()
                if key not in self._read or values.dtype.kind == "i"
            }

        find(self._problem, "build")
        if own.function is not None:
            find(lambda t, read: self._terms(t, read, jnp.zeros(size, t.dtype)), own.name)
        build, shapes = self._traced(self._problem, "build", theta)
        markets = Sample(tuple(self._read.values()), np.ones(rows.shape))
        has_zero = bool(_has_zero_target(*cast((build, at, markets.columns))))
        model, statistics = Equilibria(build, has_zero), 1
        if own.function is not None:
            function, terms = self._traced(self._terms, own.name, theta, prices)
            model = Measured(build, has_zero, function, own.is_likelihood)
            statistics = 2 if own.is_likelihood else 2 + terms.shape[1]
        return SystemBlock(
            model=model,
            markets=markets,
            ids=ids,
            padding=np.zeros((len(ids), 1), int),
            goods=size,
            work=max(size**2, *(leaf.size for leaf in jax.tree.leaves(shapes))),
            statistics=statistics,
            rows=rows,
            normalization=self._normalization,
            names=tuple(self._read),
        )


@compiled("a check of q", runs_once=True)
def _has_zero_target(build: Traced, theta: Theta, columns: tuple[Array, ...]) -> Bool[Array, ""]:
    def in_market(own: tuple[Array, ...]) -> Array:
        system: UsersSystem = build(theta, own).system
        return jnp.any(system.target == 0)

    return jax.lax.map(in_market, columns).any() if columns else in_market(())

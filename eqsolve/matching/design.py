"""A matching model given one data set: its parameters, and the columns that they multiply."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.estimation.engine.columns import ColumnReader, columns_read
from eqsolve.estimation.engine.markets import Theta
from eqsolve.estimation.parameters import Parameters
from eqsolve.matching.functions.base import AbstractMatchingFunction, Shape
from eqsolve.matching.functions.exponential import ETU
from eqsolve.matching.functions.linear import LTU
from eqsolve.matching.functions.log_linear import NTU, TU
from eqsolve.matching.functions.shocks import Scaled
from eqsolve.matching.inputs.fixed import FixedFields
from eqsolve.matching.inputs.layout import Layout
from eqsolve.matching.inputs.matches import Matches
from eqsolve.matching.match import checked_function
from eqsolve.matching.outcomes import Outcomes
from eqsolve.matching.terms import Terms, TypeTerms, terms_of
from eqsolve.runtime.arrays import as_array, cast
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import evaluated, trace
from eqsolve.tables.formulas.syntax import Formula, Scope

_BUILT_IN = (TU, NTU, ETU, LTU)
_SCALES = ("scale_x", "scale_y")
_STARTS = {"tau": 1.0, "weight": 0.5, "rho_x": 0.8, "rho_y": 0.8}  # of intercepts that cannot be 0
# Terms are padded to a multiple of the first number, so that one more seldom needs a new program.
# Beyond the second, derivatives are too slow one at a time, which padding calls for.
_ROUNDED_TERMS, _MOST_ROUNDED = 8, 32


class Options(NamedTuple):
    """A model's arguments, beside its function."""

    normalization: AbstractNormalization
    scales: Any = None
    offset: Any = None
    absorb: Any = None
    scale_x: Any = None
    scale_y: Any = None
    outcomes: Any = None


def _units(data: Matches, scales: Any) -> tuple[dict[str, np.ndarray], list[str]]:
    """The starts and labels of the scales, and of the level that they leave to be estimated."""
    start = np.asarray(as_array(scales, "scales"), float)
    if start.shape != (2,) or not np.all(start > 0):
        raise InputError(f"scales must be two positive starts, as in (0.3, 0.3), not {scales!r}.")
    if data.transfers is None or not np.isfinite(data.transfers).any():
        raise InputError("scales= are in the transfers' units, so the data need transfer=.")
    if data.singles:  # the utilities' intercepts then set the level
        return {"scale": start}, ["scale:x", "scale:y"]
    level = np.nanmean(data.transfers, keepdims=True)
    return {"scale": start, "transfer": level}, ["scale:x", "scale:y", "transfer:level"]


def _scale_terms(data: Matches, options: Options, scope: Scope) -> dict[str, TypeTerms]:
    """The formulas of the scales' logs. Each has an intercept unless it says "0 +"."""
    found = {}
    for side, field in enumerate(_SCALES):
        if (text := getattr(options, field)) is None:
            continue
        if not isinstance(text, str) or not text.strip():
            raise InputError(
                f'{field} must be a formula for the logs of the scales, such as "0 + age", not '
                f"{text!r:.40}. For known scales, use eq.with_scales in a model of your own."
            )
        if options.scales is not None:
            raise InputError(
                f"scales= and {field}= both give the scales of the shocks. Leave scales= out; "
                'the formula "1" estimates one scale for a whole side.'
            )
        if options.absorb:
            raise InputError(
                f"absorb= needs a Poisson regression, which a model with {field}= is not. Write "
                "the effects as dummies, C(column)."
            )
        if (formula := Formula.parse(text, scope)).terms:
            found[field] = TypeTerms.of(formula, data, field, side)
    return found


class Built(NamedTuple):
    """How the markets of one layout get their matching functions."""

    build: Callable[[Theta, Any], AbstractMatchingFunction]  # a pytree
    columns: Any
    function: AbstractMatchingFunction  # in structure only
    spare: int | None = None  # the entries that may be added to θ; None if `build` needs it as is


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Specification(abc.ABC):
    data: Matches
    parameters: Parameters
    normalization: AbstractNormalization
    # Whether θ ends in the two scales of shocks and, without singles, the transfers' level.
    has_scales: bool = False
    # Only in old saved fits: the level is added to the transfers after the frontier is solved.
    level_is_outside: bool = False
    absorb: Sequence[Any] = ()  # columns of further fixed effects
    outcomes: Outcomes | None = None
    may_see_padding: ClassVar[bool] = False

    @abc.abstractmethod
    def built(self, layout: Layout) -> Built: ...

    @abc.abstractmethod
    def on(self, data: Matches) -> Self:
        """The same model, with the same meaning for each parameter, on other data."""

    def design(self, columns: Any) -> np.ndarray | None:
        """If θ has entries and log masses are linear in them, its columns: markets × θ × X × Y."""
        return None

    def columns_read(self, columns: Any) -> set[Any]:
        """The names of the table's columns that the model reads, given a block's `columns`."""
        return set(columns)

    def offsets(self) -> np.ndarray | None:
        """By row, what is added to `phi` with a coefficient of one."""
        return None

    @property
    def is_linear(self) -> bool:
        """Whether θ enters only through linear utilities of a built-in function."""
        return False

    def refuse_free_units(self, movable: np.ndarray) -> None:  # noqa: B027 - optional
        """Raise if nothing sets the units of utility, given a mask of θ's free entries."""

    @property
    def units(self) -> int:
        """How many entries at the end of θ give the transfers' units."""
        return self.has_scales * (3 - self.data.singles)

    def own(self, theta: Any) -> Any:
        """θ as `build` takes it."""
        return self.parameters.tree(theta)

    def _traced(self, build: Callable[[Any, Any], Any], columns: Any, shape: Shape) -> Built:
        def checked(theta: Theta, own: Any) -> AbstractMatchingFunction:
            return cast(checked_function(build(self.own(theta), own), shape))

        example = cast((self.parameters.start, jax.tree.map(lambda leaf: leaf[0], columns)))
        traced, function = trace(checked, *example, name="build")
        if not isinstance(function, _BUILT_IN):
            evaluated(traced, *example).checked(shape)  # with values, a user's function is probed
        return Built(traced, columns, function)


class _Cells:
    """One market's columns, as the user's `build` sees them."""

    def __init__(self, read: ColumnReader, shape: Shape) -> None:
        self._read, self.shape = read, shape

    def __getitem__(self, name: Any) -> jax.Array:
        return jnp.broadcast_to(self._read(name), self.shape)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CustomSpecification(Specification):
    build: Callable[[Any, Any], AbstractMatchingFunction]
    ids: dict[Any, pd.Index]  # how each column of text was first numbered
    may_see_padding: ClassVar[bool] = True

    @classmethod
    def of(cls, data: Matches, build: Any, init: Any, options: Options) -> Self:
        parameters = Parameters(init)
        if options.scales is not None:
            starts, labels = _units(data, options.scales)
            positions = {label: k for k, label in enumerate([*parameters.labels, *labels])}
            parameters = Parameters({"model": init, **starts}, positions)
        found = cls(
            data=data,
            parameters=parameters,
            normalization=options.normalization,
            has_scales=options.scales is not None,
            build=build,
            ids={},
        )
        if options.outcomes is None:
            return found
        outcomes = Outcomes.of(options.outcomes, data, parameters, found.ids)
        return dataclasses.replace(found, data=outcomes.marked(data), outcomes=outcomes)

    def own(self, theta: Any) -> Any:
        return super().own(theta)["model"] if self.has_scales else super().own(theta)

    def on(self, data: Matches) -> Self:
        outcomes = self.outcomes and self.outcomes.on(data, self.ids)
        return dataclasses.replace(self, data=data, outcomes=outcomes)

    def built(self, layout: Layout) -> Built:
        shape, parameters = layout.shape, self.parameters

        def reads(theta: Any, read: ColumnReader) -> None:
            # Checking traces the user's frontier, which may read columns of its own.
            checked_function(self.build(self.own(theta), _Cells(read, shape)), shape)

        def build(theta: Any, own: Any) -> Any:
            return self.build(theta, _Cells(own.__getitem__, shape))

        columns = columns_read(
            reads,
            parameters.start,
            lambda name: layout.column(name, self.ids),
            numbers=self.data.table.is_numeric,
        )
        return self._traced(build, columns, shape)


class LinearBuild(eqx.Module):
    """A built-in function of linear fields. Which entries of θ go with which field is data."""

    function: type[AbstractMatchingFunction] = eqx.field(static=True)
    constants: tuple[tuple[str, float], ...] = eqx.field(static=True)
    positions: dict[str, Int[Array, "terms"]]

    def __call__(self, theta: Theta, columns: dict[str, Array]) -> AbstractMatchingFunction:
        fields = {
            field: jnp.tensordot(theta[positions], columns[field], 1)
            for field, positions in self.positions.items()
        }
        return cast(self.function(**dict(self.constants), **fields))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class LinearSpecification(Specification):
    function: Any
    fixed: FixedFields
    terms: dict[str, Terms]
    offset: Any
    scale_terms: dict[str, TypeTerms]

    @classmethod
    def of(cls, data: Matches, model: tuple[Any, dict[str, Any], Scope], options: Options) -> Self:
        """With singles, the utilities have an implicit intercept."""
        function, fields, scope = model
        formulas = {
            field: Formula.parse(text, scope, intercept=data.singles or field in _STARTS)
            for field, text in fields.items()
            if isinstance(text, str)
        }
        constants = {field: value for field, value in fields.items() if field not in formulas}
        for field in [field for field, formula in formulas.items() if not formula.terms]:
            if not formulas.pop(field).text.strip():
                raise InputError(f'The formula for {field} is blank. For no terms, write "0".')
            constants[field] = 0.0
        is_even = function is LTU and np.array_equal(constants.get("weight", 0), 0.5)
        terms = terms_of(
            formulas, data, function in (TU, NTU) or (is_even and data.transfers is None)
        )
        scale_terms = _scale_terms(data, options, scope)
        every = {field: own.names for field, own in (terms | scale_terms).items()}
        init = {
            field: np.array([_STARTS.get(field, 0.0) * (name == "Intercept") for name in own])
            for field, own in every.items()
        }
        names = {field: [f"{field}:{name}" for name in own] for field, own in every.items()}
        if scale_terms and data.transfers is not None:
            seen = data.transfers[np.isfinite(data.transfers)]
            if not data.singles:
                init["transfer"] = np.array([seen.sum() / max(len(seen), 1)])
                names["transfer"] = ["transfer:level"]
            # The scales are in the transfers' units, so their start must be too.
            if all("Intercept" in every.get(own, ()) for own in _SCALES) and len(set(seen)) > 1:
                for field in _SCALES:
                    init[field][every[field].index("Intercept")] = np.log(seen.std())
        if options.scales is not None:
            starts, labels = _units(data, options.scales)
            init, names = init | starts, names | {"scale": labels[:2], "transfer": labels[2:]}
        # JAX flattens a dict in sorted order, while labels follow the order of the arguments.
        flat = [label for field in sorted(names) for label in names[field]]
        position = {label: k for k, label in enumerate(flat)}
        labels = [label for own in names.values() for label in own]
        return cls(
            data=data,
            parameters=Parameters(init, {label: position[label] for label in labels}),
            normalization=options.normalization,
            has_scales=options.scales is not None,
            offset=options.offset,
            absorb=[options.absorb]
            if isinstance(options.absorb, str)
            else list(dict.fromkeys(options.absorb or ())),
            function=function,
            fixed=FixedFields.of(constants, data),
            terms=terms,
            scale_terms=scale_terms,
        )

    def on(self, data: Matches) -> Self:
        terms = {field: own.on(data) for field, own in self.terms.items()}
        scale_terms = {field: own.on(data) for field, own in self.scale_terms.items()}
        return dataclasses.replace(self, data=data, terms=terms, scale_terms=scale_terms)

    def refuse_free_units(self, movable: np.ndarray) -> None:
        """Under TU and LTU, multiplying the utilities and all the scales changes no match."""
        known = [value for field, value in self.constants.items() if field != "weight"]
        sets_units = (
            self.function not in (TU, LTU)
            or self.data.transfers is not None
            or self.offset is not None
            or not all(isinstance(value, int | float) and value == 0 for value in known)
        )
        spanning = [own.spans_a_constant for own in self.scale_terms.values()]
        if spanning == [True, True] and movable.all() and not sets_units:
            raise InputError(
                "The overall scale is not identified without transfers: multiplying the surplus "
                "and every scale by one number changes no match, and both scale_x and scale_y "
                'have an intercept or a full set of dummies. Write one without, as in "0 + age"; '
                'leave one side out; or pass method=eq.Nested(fixed={"scale_x:Intercept": 0}).'
            )

    @property
    def constants(self) -> dict[str, Any]:
        return self.fixed.given

    @property
    def is_linear(self) -> bool:
        numbers = all(isinstance(value, int | float) for value in self.constants.values())
        return self.function in _BUILT_IN and numbers and not self.scale_terms

    def design(self, columns: Any) -> np.ndarray | None:
        parts = [
            own.by_cell(columns[field])[:, : len(own.names)] for field, own in self.terms.items()
        ]
        return np.concatenate(parts, 1) if parts else None

    def columns_read(self, columns: Any) -> set[Any]:
        every = (self.terms | self.scale_terms).values()
        return {self.offset, *self.absorb}.union(*(own.variables for own in every))

    def offsets(self) -> np.ndarray | None:
        if self.offset is None:
            return None
        if self.data.by_couple or self.function not in (TU, NTU):
            raise InputError("offset= is for the phi of TU or NTU, in a table of cells.")
        values = self.data.table.numbers(self.offset, self.data.couples)
        self.data.table.finish()
        return np.nan_to_num(values)

    def built(self, layout: Layout) -> Built:
        columns: dict[str, Any] = {field: own.arrays(layout) for field, own in self.terms.items()}
        if self.is_linear and columns and not self.data.by_couple:
            return self._without_tracing(columns, layout)

        shared, by_market = self.fixed.on(layout)
        scales = {field: own.arrays(layout) for field, own in self.scale_terms.items()}

        def build(theta: Any, own: Any) -> Any:
            values = {field: self.terms[field].value(theta[field], own[field]) for field in columns}
            fields = {field: value for field, value in own.items() if field not in scales}
            function = self.function(**shared, **(fields | values))
            return self._scaled(function, theta, own) if scales else function

        return self._traced(build, columns | by_market | scales, layout.shape)

    def _scaled(self, function: AbstractMatchingFunction, theta: Any, columns: Any) -> Scaled:
        scales = {
            field: jnp.exp(own.value(theta[field], columns[field]))
            for field, own in self.scale_terms.items()
        }
        # A wedge counts the level once for each side.
        sides = 1 if self.data.roles.transfer_is in ("paid", "received") else 2
        level = theta["transfer"][0] / sides if "transfer" in theta else None
        return Scaled.of(function, [scales.get(field, jnp.ones(())) for field in _SCALES], level)

    def _without_tracing(self, columns: dict[str, np.ndarray], layout: Layout) -> Built:
        size = len(self.parameters.labels)
        is_rounded = layout.is_rounded and size <= _MOST_ROUNDED and not self.has_scales
        positions: dict[str, Any] = {}
        first = 0
        for field, values in columns.items():
            count = values.shape[1]
            spare = -count % _ROUNDED_TERMS * is_rounded
            positions[field] = np.pad(np.arange(first, first + count), (0, spare))
            if spare:  # columns of zeros, so that it does not matter which entries they multiply
                columns[field] = np.pad(values, ((0, 0), (0, spare), (0, 0), (0, 0)))
            first += count
        build = LinearBuild(self.function, tuple(self.constants.items()), positions)
        function = self.function(**self.constants, **dict.fromkeys(columns, np.ones(())))
        return Built(build, columns, function, -size % _ROUNDED_TERMS if is_rounded else None)

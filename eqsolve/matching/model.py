"""`MatchingModel`: how θ and the data make a matching function."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.normalizations import AbstractNormalization, Balanced
from eqsolve.estimation.columns import ColumnReader, columns_read
from eqsolve.estimation.parameters import Parameters
from eqsolve.estimation.study import Setting
from eqsolve.matching.data import MatchingData
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.equations import Binding
from eqsolve.matching.functions.base import ETU, LTU, NTU, TU, AbstractMatchingFunction
from eqsolve.matching.inputs.layout import Grid
from eqsolve.matching.match import checked_function
from eqsolve.matching.terms import terms_of
from eqsolve.runtime.errors import InputError

_STARTS = {"tau": 1.0, "weight": 0.5}  # of the intercepts of fields for which zero is not valid


class MatchingModel:
    """A matching function for each market, as a function of θ.

    Args:
        build: `build(theta, cells)` returns a matching function for one market, in JAX.
            `cells["column"]` is an X × Y array, with types in sorted order, and `cells.shape` is
            (X, Y). A column of types or markets that holds text gives their sorted positions.
        init: The start for θ: any pytree of floats and arrays, an Equinox network included.
        normalization: As in `match`. Outside TU and NTU it is part of the model.
    """

    def __init__(
        self,
        build: Callable[[Any, Any], AbstractMatchingFunction],
        init: Any,
        *,
        normalization: AbstractNormalization = Balanced(),
    ) -> None:
        if not callable(build):
            raise InputError(
                "build must be a function of (theta, cells); or see MatchingModel.linear."
            )
        self.build, self.init, self.normalization = build, init, normalization

    @classmethod
    def linear(
        cls,
        function: Callable[..., AbstractMatchingFunction],
        *,
        normalization: AbstractNormalization = Balanced(),
        **fields: Any,
    ) -> "MatchingModel":
        """A model whose fields are linear in θ, as in `linear(eq.ETU, alpha="x", gamma="x + z")`.

        A field given as a formula is estimated, and any other value is passed on as it is. So
        `tau="1"` estimates one `tau`, and `tau=2.0` fixes it. Utilities have an implicit intercept
        only with singles. `eq.TU` takes `phi`, or `alpha` and `gamma` for data with transfers.
        """
        if function is TU and "phi" not in fields:
            function, fields = LTU, fields | {"weight": 0.5}
        try:
            inspect.signature(function).bind(**fields)
        except TypeError as error:
            raise InputError(
                f"The fields do not fit {getattr(function, '__name__', function)!s:.40}: {error}. "
                'Write, for instance, MatchingModel.linear(eq.ETU, alpha="x", gamma="z").'
            ) from None
        return _LinearModel(function, fields, normalization)

    def _bind(self, data: MatchingData, earlier: Binding | None = None) -> Binding:
        parameters, ids = Parameters(self.init), {} if earlier is None else earlier.specs

        def build(theta: Any, columns: Any, shape: tuple[int, int]) -> Any:
            return self.build(theta, _Cells(columns.__getitem__, shape))

        def columns(grid: Grid) -> dict[str, np.ndarray]:
            def reads(theta: Any, read: ColumnReader) -> None:
                # Checking traces the user's frontier, which may read columns of its own.
                checked_function(
                    self.build(parameters.tree(theta), _Cells(read, grid.shape)), grid.shape
                )

            return columns_read(reads, parameters.start, lambda name: grid.column(name, ids))

        return Binding(parameters, columns, build, self.normalization, True, ids)

    def _study(self, data: Any, setting: Setting) -> MatchingStudy:
        if not isinstance(data, MatchingData):
            raise InputError(
                f"A MatchingModel needs eq.MatchingData(table, x=..., y=..., count=...), not a "
                f"{type(data).__name__}."
            )
        return MatchingStudy(self._bind, data, setting)


class _Cells:
    def __init__(self, read: ColumnReader, shape: tuple[int, int]) -> None:
        self._read, self.shape = read, shape

    def __getitem__(self, name: Any) -> jax.Array:
        return jnp.broadcast_to(self._read(name), self.shape)


class _LinearModel(MatchingModel):
    def __init__(
        self, function: Any, fields: dict[str, Any], normalization: AbstractNormalization
    ) -> None:
        self._function, self._fields, self.normalization = function, fields, normalization

    def _bind(self, data: MatchingData, earlier: Binding | None = None) -> Binding:
        texts = {field: value for field, value in self._fields.items() if isinstance(value, str)}
        terms = terms_of(texts, data, {} if earlier is None else earlier.specs)
        init = {
            field: np.array(
                [_STARTS.get(field, 0.0) * (name == "Intercept") for name in part.names]
            )
            for field, part in terms.items()
        }
        # JAX flattens a dict in sorted order, while labels follow the order of the arguments.
        flat = [f"{field}:{name}" for field in sorted(terms) for name in terms[field].names]
        position = {label: k for k, label in enumerate(flat)}
        labels = [f"{field}:{name}" for field, part in terms.items() for name in part.names]

        def build(theta: Any, columns: Any, shape: tuple[int, int]) -> Any:
            values = {
                field: part.value(theta[field], columns[field]) for field, part in terms.items()
            }
            return self._function(**self._fields | values)

        others = tuple(
            (field, value) for field, value in self._fields.items() if field not in terms
        )
        plain = self._function in (TU, NTU, ETU, LTU) and data._traits is None
        plain &= all(isinstance(value, int | float) for _, value in others)
        return Binding(
            Parameters(init, {label: position[label] for label in labels}),
            lambda grid: {field: part.arrays(grid) for field, part in terms.items()},
            build,
            self.normalization,
            custom=False,
            specs={field: part.spec for field, part in terms.items()},
            signature=(self._function, others) if plain else None,
        )

"""The exact derivative of a formula's matrix in one column, by running its factors in JAX."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from eqsolve.runtime.arrays import concrete
from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas.design import Design
from eqsolve.tables.formulas.factors import BoundFactor
from eqsolve.tables.formulas.syntax import FUNCTIONS

# Once fitted, each of these is a polynomial of its argument between its knots.
_POLYNOMIALS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")


def slopes(design: Design, column: Any) -> np.ndarray:
    """The derivative of each row of the matrix in that row's value of `column`."""
    design.refuse_aggregates({column})
    values = {factor.factor.expr: factor.evaluate(design.inputs) for factor in design.factors}
    total = np.zeros_like(design.values)
    # A term is linear in each of its factors, which gives the product rule exactly.
    for factor in design.factors:
        if column in factor.columns:
            name = factor.factor.expr
            slope = _slope(factor, design, column, values[name])
            for sign, stand_in in ((1, slope), (-1, 0 * slope)) if slope.any() else ():
                moved = values | {name: _shaped_like(values[name], stand_in)}
                total += sign * design.matrix(moved, len(total))
    return total


def _as_numbers(value: Any) -> np.ndarray:
    """A factor's value as one array. Splines come as a dict of columns."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack(list(value.values())).astype(float)
    return np.asarray(value, float)


def _shaped_like(value: Any, numbers: np.ndarray) -> Any:
    plain = getattr(value, "__wrapped__", value)
    shaped = dict(zip(plain, numbers.T)) if isinstance(plain, dict) else numbers
    if plain is value:
        return shaped
    return type(value)(shaped, metadata=value.__formulaic_metadata__)


def _slope(factor: BoundFactor, design: Design, column: Any, value: Any) -> np.ndarray:
    moving = [use for use in factor.uses.values() if use.column == column]
    fixed = {
        use: series.array if use.kind == "ranks" else series.to_numpy()
        for use, series in design.inputs.items()
    }
    functions = FUNCTIONS | {name: _piecewise(FUNCTIONS[name]) for name in _POLYNOMIALS}
    failure: Exception | None = None
    # The user's own functions are written with NumPy as a rule, and sometimes with JAX.
    for wrapped in (_Moving, lambda x: x):

        def evaluate(x: Any, wrapped: Any = wrapped) -> Any:
            inputs = fixed | dict.fromkeys(moving, wrapped(x))
            return 1.0 * _unwrapped(factor.evaluate(inputs, functions))

        try:
            point = jnp.asarray(fixed[moving[0]], float)
            found, slope = map(np.asarray, jax.jvp(evaluate, (point,), (jnp.ones_like(point),)))
            wanted = _as_numbers(value)
            is_number = all(use.kind == "number" for use in moving)
            if is_number and np.allclose(found, wanted, 1e-7, 1e-9 * np.abs(wanted).max()):
                return slope
        except (InputError, TypeError, ValueError) as error:
            failure = error
    raise InputError(
        f"The term {factor.factor.expr} cannot be differentiated in {column!r}. Write it with "
        "arithmetic and NumPy's functions of numbers, as in I(prices**2)."
    ) from failure


def _unwrapped(value: Any) -> Any:
    return value.array if isinstance(value, _Moving) else value


class _Moving(np.lib.mixins.NDArrayOperatorsMixin):
    """A JAX array on which NumPy's functions call their namesakes in `jax.numpy`."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        return self.__array_function__(ufunc, (), inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        inputs, options = jax.tree.map(_unwrapped, (inputs, options))
        return _Moving(getattr(jnp, function.__name__)(*inputs, **options))

    def clip(self, lower: Any = None, upper: Any = None) -> "_Moving":
        return np.clip(self, lower, upper)  # type: ignore[call-overload]

    def astype(self, dtype: Any) -> "_Moving":
        return _Moving(self.array.astype(dtype))


def _piecewise(transform: Callable[..., Any]) -> Callable[..., Any]:
    """The stateful transform, for an argument that JAX is differentiating."""

    def differentiable(x: Any, *arguments: Any, **options: Any) -> Any:
        moving = _unwrapped(x)
        if not isinstance(moving, jax.core.Tracer):
            return transform(x, *arguments, **options)

        def at(points: np.ndarray) -> np.ndarray:
            return _as_numbers(transform(points, *arguments, **options))

        points = np.asarray(concrete(moving))
        value = at(points)
        slope = _polynomial_slope(at, points, value, options["_state"].get("knots", ()))
        change = (moving - jax.lax.stop_gradient(moving)).reshape(-1, *[1] * (value.ndim - 1))
        result = value + slope * change
        return _Moving(result) if isinstance(x, _Moving) else result

    differentiable.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return differentiable


def _polynomial_slope(
    at: Callable[[np.ndarray], np.ndarray], points: np.ndarray, value: np.ndarray, knots: Any
) -> np.ndarray:
    """Interpolating a polynomial at more nodes than its degree recovers it exactly."""
    low, high = points.min(), points.max()
    if low == high:
        low, high = low - 1e-3 * (abs(low) or 1), high + 1e-3 * (abs(high) or 1)
    breaks = np.unique(np.clip([low, high, *knots], low, high))
    degree = max(value[0].size, 3)
    nodes, slope = chebyshev.chebpts1(degree + 1), np.zeros_like(value)
    for start, end in itertools.pairwise(breaks):
        middle, half = (start + end) / 2, (end - start) / 2
        derivative = chebyshev.chebder(chebyshev.chebfit(nodes, at(middle + half * nodes), degree))
        inside = (points >= start) & (points <= end)
        slope[inside] = chebyshev.chebval((points[inside] - middle) / half, derivative).T / half
    return slope

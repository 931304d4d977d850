"""The exact derivative of a formula's matrix in one column, by running its factors in JAX."""

import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from eqsolve.runtime.arrays import concrete
from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas.design import Design
from eqsolve.tables.formulas.factors import BoundFactor, Use
from eqsolve.tables.formulas.syntax import FUNCTIONS

# Once fitted, each of these is a polynomial of its argument between its knots.
_POLYNOMIALS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")


def slopes(design: Design, column: Any, order: int = 1) -> np.ndarray:
    """The first or second derivative of each row of the matrix in its own value of `column`."""
    if order == 2 and is_linear(design, column):
        return np.zeros_like(design.values)
    design.refuse_aggregates({column})
    values = {factor.factor.expr: factor.evaluate(design.inputs) for factor in design.factors}
    moving = {
        factor.factor.expr: _derivatives(factor, design, column, order)
        for factor in design.factors
        if column in factor.columns
    }

    def product(changes: dict[str, np.ndarray]) -> np.ndarray:
        """The terms that have all these factors, with the changes in their place."""
        total = np.zeros_like(design.values)
        for kept in itertools.product((1, 0), repeat=len(changes)):
            stand_ins = {
                name: _shaped_like(values[name], keep * change)
                for keep, (name, change) in zip(kept, changes.items())
            }
            total += (-1) ** kept.count(0) * design.matrix(values | stand_ins, len(total))
        return total

    # A term is linear in each of its factors, which gives the product rule exactly.
    parts = [product({name: own[-1]}) for name, own in moving.items() if own[-1].any()]
    for pair in itertools.combinations(moving, 2) if order == 2 else ():
        parts.append(2 * product({name: moving[name][0] for name in pair}))
    return sum(parts, np.zeros_like(design.values))


def is_linear(design: Design, column: Any) -> bool:
    """Whether the column is known to enter only as itself."""
    return all(f.source in f.uses for f in design.factors if column in f.columns)


def is_flat(factor: BoundFactor, design: Design, column: Any) -> bool:
    """Whether the factor is a category, or has a slope of zero in the column in every row."""
    if factor.source.startswith("C("):
        return True
    if factor.source in factor.uses:
        return False
    return not _derivatives(factor, design, column, 1)[0].any()


class MovingTerms(NamedTuple):
    """A formula's matrix as a JAX function of some columns, for a change that is not small.

    Each term is `rest` times those of the `factors` that it has.
    """

    factors: list[BoundFactor]  # those that read the columns
    has_factor: list[np.ndarray]  # for each of them, a mask of the terms
    inputs: dict[Use, np.ndarray]  # all that they read, by row
    rest: np.ndarray  # the matrix with ones in their place

    @classmethod
    def of(cls, design: Design, columns: Collection[Any]) -> "MovingTerms":
        design.refuse_aggregates(set(columns))
        factors = [own for own in design.factors if own.columns & set(columns)]
        values = {own.factor.expr: own.evaluate(design.inputs) for own in design.factors}
        inputs = {use: design.inputs[use].to_numpy() for f in factors for use in f.uses.values()}
        for own in factors:
            _refuse_unless_traceable(own, inputs, values[own.factor.expr], columns)
        ones, names = np.ones(len(design.values)), [own.factor.expr for own in factors]

        def matrix(doubled: str | None) -> np.ndarray:
            stand_ins = {n: _shaped_like(values[n], ones + (n == doubled)) for n in names}
            return design.matrix(values | stand_ins, len(ones))

        rest = matrix(None)
        return cls(factors, [(matrix(name) != rest).any(0) for name in names], inputs, rest)

    def matrix(self, inputs: Mapping[Use, Any], rest: Any) -> Any:
        """The terms, along a last axis, for inputs of any one shape."""
        product = rest
        for factor, has in zip(self.factors, self.has_factor):
            product *= jnp.where(has, _in_jax(factor, inputs)[..., None], 1)
        return jnp.where(rest != 0, product, 0)


def _in_jax(factor: BoundFactor, inputs: Mapping[Use, Any]) -> Any:
    functions = FUNCTIONS | {name: _affine(FUNCTIONS[name]) for name in _POLYNOMIALS[:3]}
    try:
        moving = {use: _Moving(own) for use, own in inputs.items()}
        return _unwrapped(factor.evaluate(moving, functions))
    except InputError:  # a function of the user's may be written with JAX
        return factor.evaluate(inputs, functions)


def _refuse_unless_traceable(
    factor: BoundFactor, inputs: Mapping[Use, np.ndarray], value: Any, columns: Collection[Any]
) -> None:
    uses, failure = factor.uses.values(), None
    if all(use.kind == "number" for use in uses):
        try:
            example = [jax.ShapeDtypeStruct((2, 3), float)] * len(uses)
            found = jax.eval_shape(lambda *x: _in_jax(factor, dict(zip(uses, x))), *example)
            if found.shape == (2, 3) and found.dtype.kind == "f":
                again = _in_jax(factor, {use: jnp.asarray(inputs[use]) for use in uses})
                wanted = _as_numbers(value)
                if np.allclose(again, wanted, 1e-7, 1e-9 * np.abs(wanted).max()):
                    return
        except (InputError, TypeError, ValueError, AttributeError) as error:
            failure = error
    names = " and ".join(sorted(map(repr, factor.columns & set(columns))))
    raise InputError(
        f"The term {factor.factor.expr} cannot be followed through a large change in {names}. "
        "Write it with arithmetic and NumPy's functions of numbers, as in log(income - prices). "
        "If it only describes tastes, make it a column of its own."
    ) from failure


def _affine(transform: Callable[..., Any]) -> Callable[..., Any]:
    """A fitted `center` or `scale`, for an argument that JAX is tracing."""

    def traceable(x: Any, *arguments: Any, **options: Any) -> Any:
        at_zero, at_one = _as_numbers(transform(np.array([0.0, 1.0]), *arguments, **options))
        return x * (at_one - at_zero) + at_zero

    traceable.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return traceable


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


def _derivatives(factor: BoundFactor, design: Design, column: Any, order: int) -> list[np.ndarray]:
    value = factor.evaluate(design.inputs)
    moving = [use for use in factor.uses.values() if use.column == column]
    if factor.source in factor.uses and moving[0].kind == "number":
        return [np.ones(len(value)), np.zeros(len(value))][:order]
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

        def with_slope(x: Any, evaluate: Any = evaluate) -> Any:
            return jax.jvp(evaluate, (x,), (jnp.ones_like(x),))

        try:
            point = jnp.asarray(fixed[moving[0]], float)
            found, *derivatives = with_slope(point)
            if order == 2:
                derivatives.append(jax.jvp(with_slope, (point,), (jnp.ones_like(point),))[1][1])
            wanted = _as_numbers(value)
            is_number = all(use.kind == "number" for use in moving)
            if is_number and np.allclose(found, wanted, 1e-7, 1e-9 * np.abs(wanted).max()):
                return list(map(np.asarray, derivatives))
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
        slope, bend = _polynomial_slopes(at, points, value, options["_state"].get("knots", ()))
        change = (moving - jax.lax.stop_gradient(moving)).reshape(-1, *[1] * (value.ndim - 1))
        result = value + (slope + bend / 2 * change) * change
        return _Moving(result) if isinstance(x, _Moving) else result

    differentiable.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return differentiable


def _polynomial_slopes(
    at: Callable[[np.ndarray], np.ndarray], points: np.ndarray, value: np.ndarray, knots: Any
) -> np.ndarray:
    """Interpolating a polynomial at more nodes than its degree recovers it exactly."""
    low, high = points.min(), points.max()
    if low == high:
        low, high = low - 1e-3 * (abs(low) or 1), high + 1e-3 * (abs(high) or 1)
    breaks = np.unique(np.clip([low, high, *knots], low, high))
    degree = max(value[0].size, 3)
    nodes, slope = chebyshev.chebpts1(degree + 1), np.zeros((2, *value.shape))
    for start, end in itertools.pairwise(breaks):
        middle, half = (start + end) / 2, (end - start) / 2
        series = chebyshev.chebfit(nodes, at(middle + half * nodes), degree)
        inside = (points >= start) & (points <= end)
        for own in slope:
            series = chebyshev.chebder(series) / half
            own[inside] = chebyshev.chebval((points[inside] - middle) / half, series).T
    return slope

"""Matching functions: the mass of each kind of couple, given the fixed effects of its types."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.runtime.arrays import as_array, concrete, is_abstract, working_dtype
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.exponential import log_mean_exp
from eqsolve.runtime.tracing import Traced, as_pytree, trace_array

Cells = Float[Array, "X Y"]
Pairs = Bool[Array, "X Y"]
Shape = tuple[int, int]


class AbstractMatchingFunction(eqx.Module):
    """A subclass gives `log_mass`. Its array fields broadcast to X × Y and can be estimated."""

    # The fields in which -inf makes a pair impossible.
    utilities: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def log_mass(self, a: Cells, b: Cells) -> Cells:
        """log M(a, b), cell by cell."""

    def transfers(self, a: Cells, b: Cells) -> Cells | None:
        return None

    @property
    def name(self) -> str:
        return "TU" if self.exponent == 0.5 else type(self).__name__

    @property
    def exponent(self) -> float | None:
        """The c for which log M = c·(a + b) + a constant, if there is one."""
        return None

    @property
    def invariant(self) -> bool:
        """Whether M(a − t, b + t) = M(a, b) is known to hold."""
        return self.exponent is not None

    def horizon(self) -> Float[Array, ""] | None:
        """If M is bounded in each argument, a gap |a − b| at which it has reached its bound."""
        return None

    def in_range(self) -> Pairs | bool:
        """Where the fields other than utilities have values that make sense."""
        return True

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        """Rough utilities of the two sides, from which the solver takes its start."""
        zero = jnp.zeros(shape, working_dtype())
        return (self.log_mass(zero, zero),) * 2

    def possible(self, shape: Shape) -> Pairs:
        possible = jnp.ones(shape, bool)
        for name in self.utilities:
            possible &= getattr(self, name) != -jnp.inf
        return possible

    def restricted(self, pairs: Pairs) -> Self:
        """With harmless numbers outside `pairs`, so that no NaN reaches a gradient from there."""
        fields = self.cell_fields()
        if not fields:
            return self
        return eqx.tree_at(
            lambda function: [getattr(function, name) for name in fields],
            self,
            [
                jnp.where(pairs, value, 0.5) if value.ndim or name in self.utilities else value
                for name, value in fields.items()
            ],
        )

    def cell_fields(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if eqx.is_array(value)}

    def checked(self, shape: Shape) -> Self:
        """This function, ready for a market of X × Y types."""
        for name, value in self.cell_fields().items():
            _check_shape(f"{type(self).__name__}'s {name.strip('_')}", value.shape, shape)
        return self

    def faults(self, pairs: np.ndarray) -> list[str]:
        """What is wrong with the concrete values in these cells."""
        return [
            f"{name.strip('_')} is NaN or infinite in cells {listing(map(tuple, bad.tolist()))}. "
            "Give finite values; mark an impossible pair by a utility of -inf, or with allowed=."
            for name, value in self.cell_fields().items()
            if (bad := np.argwhere(pairs & ~np.isfinite(value))).size
        ]


def _check_shape(name: str, found: tuple[int, ...], shape: Shape) -> None:
    if found == () or (len(found) == 2 and all(f in (1, s) for f, s in zip(found, shape))):
        return
    hint = "It looks transposed: rows go with n and columns with m."
    if found != shape[::-1]:
        hint = "Pass a number or a matrix; write v[:, None] or v[None, :] for one value per type."
    raise InputError(f"{name} has shape {found}, but n and m call for {shape}. {hint}")


class _LogLinear(AbstractMatchingFunction):
    phi: Cells = eqx.field(converter=as_array)
    utilities: ClassVar[tuple[str, ...]] = ("phi",)

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return self.exponent * (self.phi + a + b)  # type: ignore[operator]


class TU(_LogLinear):
    """Transferable utility with joint surplus `phi`: `M = exp((phi + a + b) / 2)`.

    Transfers are reported as if each side had half of `phi` before them. To keep the two sides'
    utilities apart, use `LTU(alpha, gamma, 0.5)`.
    """

    @property
    def exponent(self) -> float:
        return 0.5

    def transfers(self, a: Cells, b: Cells) -> Cells:
        return b - a


class NTU(_LogLinear):
    """Dagsvik and Menzel's non-transferable utility: `M = exp(phi + a + b)`."""

    @property
    def exponent(self) -> float:
        return 1.0

    def transfers(self, a: Cells, b: Cells) -> Cells:
        return jnp.zeros_like(a)


class Frontier(AbstractMatchingFunction):
    """Imperfectly transferable utility: `M = exp(-d(-a - alpha, -b - gamma))`."""

    if TYPE_CHECKING:
        # Subclasses have these as fields, or as properties.
        @property
        def alpha(self) -> Cells: ...
        @property
        def gamma(self) -> Cells: ...

    utilities: ClassVar[tuple[str, ...]] = ("alpha", "gamma")

    @abc.abstractmethod
    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        """The paper's d, which satisfies d(u + t, v + t) = d(u, v) + t."""

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return -self.distance_to_frontier(-a - self.alpha, -b - self.gamma)

    def transfers(self, a: Cells, b: Cells) -> Cells:
        return b + self.gamma - a - self.alpha

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        return jnp.broadcast_to(self.alpha, shape), jnp.broadcast_to(self.gamma, shape)


class ETU(Frontier):
    """Exponentially transferable utility: `d(u, v) = tau·log((exp(u/tau) + exp(v/tau)) / 2)`.

    With `tau = 1` the mass is a harmonic mean, and as `tau` grows it tends to `TU(alpha + gamma)`.
    `tau` is positive: one number, or one per pair.
    """

    alpha: Cells
    gamma: Cells
    _tau: Cells | None

    def __init__(self, alpha: ArrayLike, gamma: ArrayLike, tau: ArrayLike = 1.0) -> None:
        self.alpha, self.gamma = as_array(alpha, "alpha"), as_array(gamma, "gamma")
        # Left out of the leaves when fixed, so that no gradient step can move it unnoticed.
        self._tau = None if isinstance(tau, int | float) and tau == 1 else as_array(tau, "tau")

    @property
    def harmonic(self) -> bool:
        """With tau fixed at 1, the solver needs no power in its loop."""
        return self._tau is None

    @property
    def tau(self) -> Cells | float:
        return 1.0 if self._tau is None else self._tau

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        if self.harmonic:
            return log_mean_exp(u, v)
        return (u + v) / 2 + self.tau * _log_cosh((u - v) / (2 * self.tau))

    def horizon(self) -> Float[Array, ""]:
        return jnp.max(jnp.abs(self.alpha - self.gamma) + 40 * self.tau)

    def in_range(self) -> Pairs | bool:
        return self.tau > 0

    def faults(self, pairs: np.ndarray) -> list[str]:
        wrong = np.any(pairs & ~np.asarray(self.in_range()))
        return super().faults(pairs) + ["tau must be positive; estimate log(tau)."] * int(wrong)


def _log_cosh(x: Cells) -> Cells:
    """Accurate for the small x that a large tau gives, and smooth at zero."""
    small = jnp.abs(x) < 1
    near = jnp.log1p(2 * jnp.sinh(jnp.where(small, x, 0) / 2) ** 2)
    return jnp.where(small, near, jnp.logaddexp(x, -x) - float(np.log(2)))


class LTU(Frontier):
    """Linearly transferable utility: `d(u, v) = weight·u + (1 − weight)·v`.

    `weight` is strictly between 0 and 1: one number, or one per pair. It covers linear taxes and
    heteroskedastic Choo–Siow, and 0.5 is TU.
    """

    alpha: Cells
    gamma: Cells
    _weight: Cells | None  # None if fixed at one half, where all that is known of TU applies

    def __init__(self, alpha: ArrayLike, gamma: ArrayLike, weight: ArrayLike) -> None:
        self.alpha, self.gamma = as_array(alpha, "alpha"), as_array(gamma, "gamma")
        even = isinstance(weight, float) and weight == 0.5
        self._weight = None if even else as_array(weight, "weight")

    @property
    def weight(self) -> Cells | float:
        return 0.5 if self._weight is None else self._weight

    @property
    def exponent(self) -> float | None:
        return 0.5 if self._weight is None else None

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        return self.weight * u + (1 - self.weight) * v

    def in_range(self) -> Pairs | bool:
        return (self.weight > 0) & (self.weight < 1)

    def faults(self, pairs: np.ndarray) -> list[str]:
        wrong = np.any(pairs & ~np.asarray(self.in_range()))
        remedy = "weight must be strictly between 0 and 1; estimate it through jax.nn.sigmoid."
        return super().faults(pairs) + [remedy] * int(wrong)


class ITU(Frontier):
    """Any frontier, by its distance function: `M = exp(-distance(-a - alpha, -b - gamma))`.

    `distance(u, v)` works cell by cell on X × Y arrays, and may close over parameters. It never
    falls when `u` or `v` rises, and `distance(u + t, v + t) = distance(u, v) + t`.
    """

    distance: Callable[[Cells, Cells], Cells] = eqx.field(converter=as_pytree)
    alpha: Cells = eqx.field(converter=as_array)
    gamma: Cells = eqx.field(converter=as_array)

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        return self.distance(u, v)

    def checked(self, shape: Shape) -> Self:
        distance = _cellwise(self.distance, shape, "ITU's distance")
        _probe(distance, shape, "ITU's distance", translates=True)
        return eqx.tree_at(lambda function: function.distance, super().checked(shape), distance)


class MatchingFunction(AbstractMatchingFunction):
    """Any matching function, by its logarithm: `M = exp(log_mass(a, b))`.

    `log_mass(a, b)` works cell by cell on X × Y arrays (`a` is constant along rows, `b` along
    columns), rises in both, and may close over parameters. It implies no transfers.
    """

    function: Callable[[Cells, Cells], Cells]

    def __init__(self, log_mass: Callable[[Cells, Cells], Cells]) -> None:
        self.function = as_pytree(log_mass)

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return self.function(a, b)

    def possible(self, shape: Shape) -> Pairs:
        return self.guess(shape)[0] != -jnp.inf

    def checked(self, shape: Shape) -> Self:
        function = _cellwise(self.function, shape, "log_mass")
        _probe(function, shape, "log_mass", translates=False)
        return eqx.tree_at(lambda wrapper: wrapper.function, self, function)


def _cellwise(function: Callable[[Cells, Cells], Cells], shape: Shape, name: str) -> Traced:
    """Trace a function of two X × Y arrays; one written for a single cell is vectorised."""
    cells = jax.ShapeDtypeStruct(shape, working_dtype())
    try:
        return trace_array(function, cells, cells, shape=shape, name=name)
    except InputError as error:
        try:
            return trace_array(jax.vmap(jax.vmap(function)), cells, cells, shape=shape, name=name)
        except InputError:
            raise error from error.__cause__


def _probe(function: Traced, shape: Shape, name: str, translates: bool) -> None:
    """Refuse a function that breaks its contract at a few points, if its values are concrete."""
    if is_abstract(function):
        return
    with jax.core.eval_context():
        falls, drifts = np.asarray(_probe_values(jax.tree.map(concrete, function), shape))
    if falls:
        raise InputError(
            f"{name} is decreasing in one of its arguments, but it must be increasing in both. "
            "Check its signs."
        )
    if drifts and translates:
        raise InputError(
            f"{name} must satisfy distance(u + t, v + t) = distance(u, v) + t, and it does not. "
            "Scale it so that it does, or pass the matching function to eq.MatchingFunction."
        )


@compiled("a check of the matching function", hasty=True)
def _probe_values(function: Traced, shape: Shape) -> Bool[Array, "2"]:
    def at(point: Array) -> Cells:
        return function(*(jnp.full(shape, value) for value in point))

    points = jnp.array([[0.3, -0.4], [1.3, -0.4], [0.3, 0.6], [1.3, 0.6]], working_dtype())
    base, first, second, both = jax.lax.map(at, points)
    slack = jnp.sqrt(jnp.finfo(base.dtype).eps) * (1 + jnp.abs(base))
    falls = jnp.any(jnp.minimum(first, second) < base - slack)
    return jnp.stack([falls, jnp.any(jnp.abs(both - base - 1) > slack)])

"""The equation ψ(p) = K, which picks one point on the curve of solutions of Q(p) = q."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqsolve.core.jacobians import Vector
from eqsolve.core.system import System
from eqsolve.runtime.arrays import as_array, concrete, working_dtype
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import Module, as_pytree, trace_array

Scalar = Float[Array, ""]


def _as_value(value: Any) -> Any:
    return as_array(value, "A normalization's value")


def _mean(prices: Vector, members: Bool[Array, "n"]) -> Scalar:
    return jnp.sum(jnp.where(members, prices, 0)) / jnp.maximum(jnp.sum(members), 1)


def _show(value: Any) -> str:
    known = concrete(value)
    return f"{known:g}" if known is not None and known.ndim == 0 else "..."


class AbstractNormalization(Module):
    """A normalization ψ(p) = K. A subclass gives ψ as `level`, and K as the field `value`."""

    if TYPE_CHECKING:
        # Every subclass has K as a field.
        @property
        def value(self) -> Scalar: ...

    # ψ(p + t) is linear in t, so that one shift meets the normalization.
    shifts_linearly: ClassVar[bool] = True
    # ψ runs off to infinity with any one price, so that it is solvable when Q saturates.
    unbounded: ClassVar[bool] = False

    @property
    def is_own(self) -> bool:
        """Whether the user wrote the function."""
        return isinstance(self, Normalization) or not type(self).__module__.startswith("eqsolve.")

    @abc.abstractmethod
    def level(self, prices: Vector, system: System) -> Scalar:
        """ψ, over the system's active goods."""

    def checked(self, size: int) -> Self:
        """This normalization, ready for a system of `size` goods."""
        if np.ndim(self.value):
            raise InputError(
                f"A normalization's value must be one number, not shape {np.shape(self.value)}."
            )
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({_show(self.value)})"


class Pin(AbstractNormalization):
    """Fix one price: `p[index] = value`. In matching, `p` is `(-a, b)`."""

    index: Int[Array, ""]
    value: Scalar

    def __init__(self, index: int | Int[Array, ""] = 0, value: ArrayLike = 0.0) -> None:
        position: Any = index if isinstance(index, jax.Array) else np.asarray(index)
        if position.dtype.kind not in "iu":
            raise InputError(f"Pin's index is an integer position, not {index!r}.")
        self.index = position
        self.value = _as_value(value)

    def level(self, prices: Vector, system: System) -> Scalar:
        return jnp.sum(jnp.where(self.mask(len(prices)), prices, 0))

    def mask(self, size: int) -> Bool[Array, "n"]:
        """The pinned good, among `size` goods."""
        return jnp.arange(size) == jnp.where(self.index < 0, self.index + size, self.index)

    def checked(self, size: int) -> Self:
        index = concrete(self.index)
        if np.ndim(self.index) or (index is not None and not -size <= index < size):
            raise InputError(
                f"Pin's index is {index}, but it must be one position from 0 to {size - 1}."
            )
        return super().checked(size)

    def __repr__(self) -> str:
        return f"Pin({_show(self.index)}, {_show(self.value)})"


class Mean(AbstractNormalization):
    """Fix the mean price: `mean(p) = value`."""

    value: Scalar = eqx.field(default=0.0, converter=_as_value)
    unbounded: ClassVar[bool] = True

    def level(self, prices: Vector, system: System) -> Scalar:
        return _mean(prices, system.active)


class Sum(AbstractNormalization):
    """Fix the sum of the prices: `sum(p) = value`."""

    value: Scalar = eqx.field(default=0.0, converter=_as_value)
    unbounded: ClassVar[bool] = True

    def level(self, prices: Vector, system: System) -> Scalar:
        return jnp.sum(jnp.where(system.active, prices, 0))


class Max(AbstractNormalization):
    """Fix the highest price: `max(p) = value`. At a tie, derivatives average the tied goods."""

    value: Scalar = eqx.field(default=0.0, converter=_as_value)

    def level(self, prices: Vector, system: System) -> Scalar:
        return jnp.max(jnp.where(system.active, prices, -jnp.inf))


class Min(AbstractNormalization):
    """Fix the lowest price: `min(p) = value`. At a tie, derivatives average the tied goods."""

    value: Scalar = eqx.field(default=0.0, converter=_as_value)

    def level(self, prices: Vector, system: System) -> Scalar:
        return jnp.min(jnp.where(system.active, prices, jnp.inf))


class Balanced(AbstractNormalization):
    """Weigh the two sides of a market equally: `(mean(b) - mean(a)) / 2 = value`.

    It does not depend on the unit of mass. In `solve`, the goods with negative targets are one
    side and the rest are the other. With one side only, it is `Mean`.
    """

    value: Scalar = eqx.field(default=0.0, converter=_as_value)
    unbounded: ClassVar[bool] = True

    def level(self, prices: Vector, system: System) -> Scalar:
        first, second = system.active & system.first_side, system.active & ~system.first_side
        sides = jnp.where(first.any() & second.any(), 2, 1)
        return (_mean(prices, first) + _mean(prices, second)) / sides


class Normalization(AbstractNormalization):
    """Your own normalization: `psi(p) = value`.

    `psi` is a JAX function from the vector of prices to one number. It must be continuous, never
    fall when a price rises, and rise when they all do. It sees 0 for an empty type or an
    unavailable good.
    """

    psi: Callable[[Vector], Scalar] = eqx.field(converter=as_pytree)
    value: Scalar = eqx.field(default=0.0, converter=_as_value)
    shifts_linearly: ClassVar[bool] = False

    def level(self, prices: Vector, system: System) -> Scalar:
        return self.psi(jnp.where(system.active, prices, 0))

    def checked(self, size: int) -> Self:
        example = jax.ShapeDtypeStruct((size,), working_dtype())
        psi = trace_array(self.psi, example, shape=(), name="The normalization's psi")
        return eqx.tree_at(lambda rule: rule.psi, super().checked(size), psi)

    def __repr__(self) -> str:
        return f"Normalization(psi, {_show(self.value)})"


def checked_normalization(normalization: object, size: int) -> AbstractNormalization:
    if not isinstance(normalization, AbstractNormalization):
        raise InputError(
            f"normalization={normalization!r:.60} is not a normalization. Pass one such as "
            "eq.Pin(0, 0.0) or eq.Mean(0.0), or eq.Normalization(psi, value) for your own."
        )
    return normalization.checked(size)

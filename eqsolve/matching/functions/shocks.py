"""A matching function with other shocks: of each type's own scale, or attached to people."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eqsolve.core.normalizations import AbstractNormalization, Scalar
from eqsolve.core.roots import Separable, bracketed_roots
from eqsolve.core.system import System
from eqsolve.matching.functions.base import (
    AbstractMatchingFunction,
    Cells,
    Frontier,
    Pairs,
    Payments,
    Shape,
    before_rationing,
    check_shape,
)
from eqsolve.matching.functions.linear import LTU
from eqsolve.matching.functions.log_linear import TU
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.labels import labels_of, with_axes


class _Wrapper(AbstractMatchingFunction):
    """A function that is built on another, and shares its pairs and its checks."""

    base: AbstractMatchingFunction

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def has_transfers(self) -> bool:
        return self.base.has_transfers

    @property
    def has_bargain(self) -> bool:
        return self.base.has_bargain

    @abc.abstractmethod
    def _for_base(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        """Effects at which `base` has its couples at the same point of the frontier."""

    def bargain(self, a: Cells, b: Cells) -> Cells | None:
        return self.base.bargain(*self._for_base(a, b)) if self.has_bargain else None

    def pareto_weight(self, a: Cells, b: Cells) -> Cells | None:
        return self.base.pareto_weight(*self._for_base(a, b))

    def possible(self, shape: Shape) -> Pairs:
        return self.base.possible(shape)

    def in_range(self) -> Pairs | bool:
        return self.base.in_range()

    def restricted(self, pairs: Pairs) -> Self:
        return dataclasses.replace(self, base=self.base.restricted(pairs))

    def checked(self, shape: Shape) -> Self:
        return dataclasses.replace(self, base=self.base.checked(shape))

    def faults(self, pairs: np.ndarray) -> list[str]:
        return self.base.faults(pairs)


class _OnFrontier(Separable):
    """The log masses at which both sides' utilities lie on the frontier."""

    function: "Scaled"
    a: Cells
    b: Cells

    def equations(self, x: Cells) -> Cells:
        base, (scale_x, scale_y) = self.function.base, self.function.scales
        u, v = scale_x * (x - self.a), scale_y * (x - self.b)
        return base.distance_to_frontier(u - base.alpha, v - base.gamma)


class Scaled(_Wrapper):
    """Utilities in money: U = σx·(log M − a) and V = σy·(log M − b) lie on the frontier.

    Under TU this is the model of Dupuy and Galichon (2022), whose a and b are −σx·a and −σy·b.
    The scales may vary by type, as in Chiappori, Salanié and Weiss (2017). Under TU,

        log M = (phi + σx·a + σy·b) / (σx + σy).

    The `level` c is an intercept in the utilities before transfers, which become alpha − c and
    gamma + c. Under TU it adds c to every transfer and changes nothing else. On any other frontier
    it moves couples along the frontier, into another tax bracket for instance, so it moves the
    masses too.
    """

    base: Frontier
    scales: tuple[Array, Array]  # each is one number, or broadcasts to X × Y
    level: Scalar | None
    level_moves_masses: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        function: AbstractMatchingFunction,
        scales: Any,
        level: Scalar | None,
        level_is_outside: bool = False,
    ) -> "Scaled":
        """`level_is_outside` leaves the level out of the frontier, as old saved fits did."""
        if isinstance(function, TU):
            half = with_axes(function.phi / 2, *getattr(function.phi, "axes", ()))
            function = LTU(half, half, 0.5)
        if isinstance(function, Scaled):
            raise InputError("The shocks' scales are given twice. Keep one way of giving them.")
        if not isinstance(function, Frontier):
            name = getattr(function, "name", type(function).__name__)
            raise InputError(f"A model with scales= needs TU, ETU, LTU or ITU, and not {name}.")
        moves_masses = level is not None and function.exponent is None and not level_is_outside
        return cls(function, (scales[0], scales[1]), level, moves_masses)

    @property
    def is_by_type(self) -> bool:
        return any(own.ndim for own in self.scales)

    @property
    def name(self) -> str:
        return self.base.name + " (scales by type)" * self.is_by_type

    def utility_fields(self) -> list[Cells]:
        return self.base.utility_fields()

    def shock_scales(self) -> tuple[Array, Array]:
        x, y = self.scales
        return x[:, 0] if x.ndim else x, y[0] if y.ndim else y

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        if self.level is not None and self.level_moves_masses:
            # U − (alpha − c) = σx·(log M − (a − c / σx)) − alpha, and likewise for V.
            a, b = a - self.level / self.scales[0], b + self.level / self.scales[1]
        if (closed_form := self.base.scaled(*self.scales)) is not None:
            return closed_form.log_mass(a, b)
        # The distance rises with the log mass at a rate between the two scales.
        equations, guess = _OnFrontier(self, a, b), (a + b) / 2
        gap = equations.equations(guess)
        ends = guess - gap / self.scales[0], guess - gap / self.scales[1]
        low, high = jnp.minimum(*ends) - 1, jnp.maximum(*ends) + 1
        return bracketed_roots(equations, low, high, guess - 2 * gap / sum(self.scales))

    def after_transfers(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        u, v = super().after_transfers(a, b)
        return self.scales[0] * u, self.scales[1] * v

    def _for_base(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        u, v = self.after_transfers(a, b)
        level = self.level if self.level is not None and self.level_moves_masses else 0.0
        return -u - level, level - v

    def payments(self, a: Cells, b: Cells) -> Payments:
        burnt = self.base.burnt(*self._for_base(a, b)) if self.base.has_corners else None
        u, v = before_rationing(self.after_transfers(a, b), burnt)
        level = 0.0 if self.level is None else self.level
        return Payments(self.base.gamma - v + level, u - self.base.alpha + level)

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        if self.level_moves_masses:  # a tax on a high level can take much of alpha + gamma
            return super().guess(shape)
        alpha, gamma = self.base.guess(shape)
        return ((alpha + gamma) / sum(self.scales),) * 2

    def _has_valid_scales(self) -> Pairs:
        x, y = map(jnp.atleast_2d, self.scales)
        is_by_type = (jnp.abs(x / x[:, :1] - 1) < 1e-6) & (jnp.abs(y / y[:1] - 1) < 1e-6)
        return (x > 0) & (y > 0) & is_by_type

    def in_range(self) -> Pairs | bool:
        return super().in_range() & self._has_valid_scales()

    def faults(self, pairs: np.ndarray) -> list[str]:
        wrong = np.any(pairs & ~np.asarray(self._has_valid_scales()))
        remedy = (
            "The scales of shocks must be positive and finite, and each side's may vary with its "
            "own types only."
        )
        return super().faults(pairs) + [remedy] * int(wrong)

    def restricted(self, pairs: Pairs) -> Self:
        x, y = (jnp.where(pairs, own, 1) if own.ndim else own for own in self.scales)
        return dataclasses.replace(super().restricted(pairs), scales=(x, y))

    def checked(self, shape: Shape) -> Self:
        for side, own in zip("xy", self.scales):
            check_shape(f"The {side} side's scale", own.shape, shape)
        return super().checked(shape)


def with_scales(
    function: AbstractMatchingFunction, x: ArrayLike = 1.0, y: ArrayLike = 1.0
) -> AbstractMatchingFunction:
    """`TU` or a frontier, where each type's shocks have a scale of their own.

    The utilities `U = x·(log M − a)` and `V = y·(log M − b)` lie on the frontier, and expected
    utilities are in their units. Under TU, `log M = (phi + x·a + y·b) / (x + y)`.

    Args:
        function: `TU`, `ETU`, `LTU`, `ITU`, or a union or an intersection of frontiers.
        x: The x side's scales, which are positive: one number, one for each type, or an X × Y
            array that does not vary with y, as from a column in `build`.
        y: Likewise for the y side.
    """
    scales = [as_array(x, "x"), as_array(y, "y")]
    if scales[0].ndim == 1:
        scales[0] = with_axes(scales[0][:, None], labels_of(scales[0]), None)
    if scales[1].ndim == 1:
        scales[1] = with_axes(scales[1][None], None, labels_of(scales[1]))
    return Scaled.of(function, scales, None)


class PerPerson(_Wrapper):
    """Each person has a shock for every partner, and not one for each type of partner.

    Identical people then have one effect, a − log n, and a cell holds n·m of their pairs.
    """

    log_n: Float[Array, "X 1"]
    log_m: Float[Array, "1 Y"]

    @property
    def exponent(self) -> float | None:
        return self.base.exponent

    def shock_scales(self) -> tuple[Array | float, Array | float]:
        return self.base.shock_scales()

    def _for_base(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        return a - self.log_n, b - self.log_m

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return self.log_n + self.log_m + self.base.log_mass(a - self.log_n, b - self.log_m)

    def after_transfers(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        return self.base.after_transfers(a - self.log_n, b - self.log_m)

    def payments(self, a: Cells, b: Cells) -> Payments | None:
        return self.base.payments(a - self.log_n, b - self.log_m)

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        alpha, gamma = self.base.guess(shape)
        return alpha + self.log_m, gamma + self.log_n


class BalancedOverPeople(AbstractNormalization):
    """`Balanced` for people's own effects, a − log n and b − log m, with each person counted once.

    Merging identical people into one type leaves it unchanged.
    """

    value: Scalar
    masses: Float[Array, "n"]
    unbounded = True

    def level(self, prices: Float[Array, "n"], system: System) -> Scalar:
        signs = jnp.where(system.first_side, -1, 1)
        own = prices - signs * jnp.log(jnp.where(system.active, self.masses, 1))
        return self.masses @ own / self.masses.sum()

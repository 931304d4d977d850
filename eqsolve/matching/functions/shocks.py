"""A matching function with other shocks: of each side's own scale, or attached to people."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
)
from eqsolve.matching.functions.linear import LTU
from eqsolve.matching.functions.log_linear import TU
from eqsolve.runtime.errors import InputError


class _Wrapper(AbstractMatchingFunction):
    """A function that is built on another, and shares its pairs and its checks."""

    base: AbstractMatchingFunction

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def has_transfers(self) -> bool:
        return self.base.has_transfers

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

    The `level` c is an intercept in the utilities before transfers, which become alpha − c and
    gamma + c. Under TU it adds c to every transfer and changes nothing else. On any other frontier
    it moves couples along the frontier, into another tax bracket for instance, so it moves the
    masses too.
    """

    base: Frontier
    scales: Float[Array, "2"]
    level: Scalar | None
    level_moves_masses: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        function: AbstractMatchingFunction,
        scales: Array,
        level: Scalar | None,
        level_is_outside: bool = False,
    ) -> "Scaled":
        """`level_is_outside` leaves the level out of the frontier, as old saved fits did."""
        if isinstance(function, TU):
            function = LTU(function.phi / 2, function.phi / 2, 0.5)
        if not isinstance(function, Frontier):
            raise InputError(f"scales= needs TU, ETU, LTU or ITU, and not {function.name}.")
        moves_masses = level is not None and function.exponent is None and not level_is_outside
        return cls(function, scales, level, moves_masses)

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
        return bracketed_roots(equations, low, high, guess - gap / self.scales.mean())

    def after_transfers(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        u, v = super().after_transfers(a, b)
        return self.scales[0] * u, self.scales[1] * v

    def payments(self, a: Cells, b: Cells) -> Payments:
        u, v = self.after_transfers(a, b)
        level = 0.0 if self.level is None else self.level
        return Payments(self.base.gamma - v + level, u - self.base.alpha + level)

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        if self.level_moves_masses:  # a tax on a high level can take much of alpha + gamma
            return super().guess(shape)
        alpha, gamma = self.base.guess(shape)
        return ((alpha + gamma) / self.scales.sum(),) * 2

    def in_range(self) -> Pairs | bool:
        return super().in_range() & jnp.all(self.scales > 0)


class PerPerson(_Wrapper):
    """Each person has a shock for every partner, and not one for each type of partner.

    Identical people then have one effect, a − log n, and a cell holds n·m of their pairs.
    """

    log_n: Float[Array, "X 1"]
    log_m: Float[Array, "1 Y"]

    @property
    def exponent(self) -> float | None:
        return self.base.exponent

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

"""Matching functions: the mass of each kind of couple, given the fixed effects of its types."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.runtime.arrays import working_dtype
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.special.rewriting import with_series
from eqsolve.runtime.tracing import Module

Cells = Float[Array, "X Y"]
Pairs = Bool[Array, "X Y"]
Shape = tuple[int, int]


class Payments(NamedTuple):
    """What one partner gives up and what the other gains. A tax or a friction makes them differ."""

    paid: Cells  # by y: gamma − V, the gross wage
    received: Cells  # by x: U − alpha, the net wage

    @property
    def wedge(self) -> Cells:
        """Their sum, the paper's w."""
        return self.paid + self.received


def before_rationing(
    utilities: tuple[Cells, Cells], burnt: tuple[Cells, Cells] | None
) -> tuple[Cells, Cells]:
    """U and V as the bargain gives them. What is burnt, as in a queue, is paid to nobody."""
    return utilities if burnt is None else (utilities[0] + burnt[0], utilities[1] + burnt[1])


class AbstractMatchingFunction(Module):
    """A subclass gives `log_mass`. Its array fields broadcast to X × Y and can be estimated."""

    # The fields in which -inf makes a pair impossible.
    utilities: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def log_mass(self, a: Cells, b: Cells) -> Cells:
        """log M(a, b), cell by cell."""

    def after_transfers(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        """The two sides' systematic utilities, U and V."""
        log_mass = self.log_mass(a, b)
        return log_mass - a, log_mass - b

    def payments(self, a: Cells, b: Cells) -> Payments | None:
        """The payments at these effects, or None if the function implies none."""
        return None

    def transfers(self, a: Cells, b: Cells) -> Cells | None:
        """The paper's transfer from y to x at these effects; None if the function implies none."""
        payments = self.payments(a, b)
        return None if payments is None else payments.wedge

    def bargain(self, a: Cells, b: Cells) -> Cells | None:
        """The t of `ITU.from_utilities` at these effects; None for any other function."""
        return None

    def pareto_weight(self, a: Cells, b: Cells) -> Cells | None:
        """The weight on U at these effects, ∂d/∂u; None if the function has no frontier."""
        return jnp.full_like(a, 0.5) if self.has_transfers else None

    def shock_scales(self) -> tuple[Array | float, Array | float]:
        """The scales of each side's shocks, in the units of the utilities: one, or one a type."""
        return 1.0, 1.0

    @property
    def has_bargain(self) -> bool:
        return False

    @property
    def is_cellwise(self) -> bool:
        """Whether a cell's mass depends on the effects of its own two types alone."""
        return True

    @property
    def is_built_in(self) -> bool:
        """Whether it is a closed form of the library's, whose derivatives need no check."""
        return False

    @property
    def name(self) -> str:
        return "TU" if self.exponent == 0.5 else type(self).__name__

    @property
    def exponent(self) -> float | None:
        """The c for which log M = c·(a + b) + a constant, if there is one."""
        return None

    @property
    def harmonic(self) -> bool:
        """Whether M is the harmonic mean of exp(a + alpha) and exp(b + gamma)."""
        return False

    @property
    def has_transfers(self) -> bool:
        """Whether `payments` depend on the equilibrium."""
        return self.exponent == 0.5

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
        """The pairs in which no utility is −inf."""
        possible = jnp.ones(shape, bool)
        for name in self.utilities:
            possible &= getattr(self, name) != -jnp.inf
        return possible

    def restricted(self, pairs: Pairs) -> Self:
        """This function with harmless numbers in its fields outside `pairs`.

        An infinite or NaN value there would otherwise make the gradients NaN, although it is
        masked.
        """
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

    def utility_fields(self) -> list[Cells]:
        return [getattr(self, name) for name in self.utilities]

    def utility_levels(self) -> list[Cells]:
        """The utilities that `softened` multiplies."""
        return self.utility_fields()

    def softened(self, factor: Float[Array, ""]) -> Self:
        """This function with its utilities multiplied by `factor`, as if the shocks were larger."""
        scaled = [factor * value for value in self.utility_fields()]
        return eqx.tree_at(lambda function: function.utility_fields(), self, scaled)

    def cell_fields(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if eqx.is_array(value)}

    def checked(self, shape: Shape) -> Self:
        """This function, ready for a market of X × Y types."""
        for name, value in self.cell_fields().items():
            check_shape(f"{type(self).__name__}'s {name.strip('_')}", value.shape, shape)
        return self

    def faults(self, pairs: np.ndarray) -> list[str]:
        """A message for each field whose concrete values are invalid in these pairs."""
        return [
            f"{name.strip('_')} is NaN or infinite in cells {listing(map(tuple, bad.tolist()))}. "
            "Give finite values; mark an impossible pair by a utility of -inf, or with allowed=."
            for name, value in self.cell_fields().items()
            if (bad := np.argwhere(pairs & ~np.isfinite(value))).size
        ]


def check_shape(name: str, found: tuple[int, ...], shape: Shape) -> None:
    if found == () or (len(found) == 2 and all(f in (1, s) for f, s in zip(found, shape))):
        return
    hint = "It looks transposed: rows go with n and columns with m."
    if found != shape[::-1]:
        hint = "Pass a number or a matrix; write v[:, None] or v[None, :] for one value per type."
    raise InputError(f"{name} has shape {found}, but n and m call for {shape}. {hint}")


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

    @property
    def has_transfers(self) -> bool:
        return True

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return -self.distance_to_frontier(-a - self.alpha, -b - self.gamma)

    def with_weight(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        """log M and its derivative in `a`, to the accuracy that a solver's step needs.

        That derivative is the weight on the x side's utility, and the derivative in `b` is one
        minus it.
        """
        log_mass = with_series(lambda moved: self.log_mass(moved, b))
        return jax.jvp(log_mass, (a,), (jnp.ones_like(a),))

    def pareto_weight(self, a: Cells, b: Cells) -> Cells:
        return jax.jvp(lambda moved: self.log_mass(moved, b), (a,), (jnp.ones_like(a),))[1]

    @property
    def has_corners(self) -> bool:
        """Whether it knows where it has corners, and so what is `burnt` there."""
        return False

    def burnt(self, a: Cells, b: Cells) -> tuple[Cells, Cells] | None:
        """The utility that each side loses to rationing at a corner; None unless `has_corners`."""
        return None

    def payments(self, a: Cells, b: Cells) -> Payments:
        u, v = before_rationing(self.after_transfers(a, b), self.burnt(a, b))
        return Payments(self.gamma - v, u - self.alpha)

    def transfers(self, a: Cells, b: Cells) -> Cells:
        wedge, burnt = b + self.gamma - a - self.alpha, self.burnt(a, b)
        return wedge if burnt is None else wedge + burnt[0] - burnt[1]

    def scaled(self, x: Array, y: Array) -> "Frontier | None":
        """The frontier of the sides' utilities over `x` and `y`, if it has a closed form."""
        return None

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        return jnp.broadcast_to(self.alpha, shape), jnp.broadcast_to(self.gamma, shape)

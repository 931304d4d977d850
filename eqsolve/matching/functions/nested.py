"""Nested-logit matching with transferable utility (Galichon and Salanié 2022, section 3)."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from eqsolve.core.implicit import Implicit, attach
from eqsolve.core.problem import largest
from eqsolve.matching.functions.base import AbstractMatchingFunction, Cells, Pairs, Payments, Shape
from eqsolve.runtime.arrays import as_array, limits
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.labels import labels_of, refuse_unsorted_nests, with_axes

_MOST_PASSES = 2000  # enough to reach rounding for parameters down to 0.005


class NestedTU(AbstractMatchingFunction):
    """TU with nested-logit shocks. It needs `singles=True`; staying single is a nest of its own.

    Each x chooses among nests of y types, so `U = rho_y·log(mu/single_x) + (1 − rho_y)·log(nest's
    mu/single_x)`. V is alike, with nests of x types, and `U + V = phi`. A parameter of 1 is the
    logit, and a smaller one makes the types of a nest closer substitutes.

    Args:
        phi: The joint surplus.
        nests_x: One label for each x type.
        nests_y: One label for each y type.
        rho_x: The parameters of the nests of x types: one number, or one per nest in sorted order.
            An X × Y array, as a formula gives, must not vary within a pair of nests.
        rho_y: Likewise for the nests of y types.
    """

    phi: Cells
    nests_x: Int[Array, "X 1"]
    nests_y: Int[Array, "1 Y"]
    rho_x: Cells
    rho_y: Cells
    utilities: ClassVar[tuple[str, ...]] = ("phi",)

    def __init__(
        self,
        phi: ArrayLike,
        nests_x: ArrayLike,
        nests_y: ArrayLike,
        rho_x: ArrayLike = 1.0,
        rho_y: ArrayLike = 1.0,
    ) -> None:
        self.phi = as_array(phi, "phi")
        self.nests_x, self.rho_x = _by_type(nests_x, rho_x, "x", (-1, 1))
        self.nests_y, self.rho_y = _by_type(nests_y, rho_y, "y", (1, -1))

    @property
    def is_cellwise(self) -> bool:
        return False

    @property
    def has_transfers(self) -> bool:
        return True

    def restricted(self, pairs: Pairs) -> Self:
        # The impossible pairs must stay out of the nests' totals.
        fields = [jnp.where(pairs, self.phi, -jnp.inf)]
        fields += [jnp.where(pairs, rho, 1) for rho in (self.rho_x, self.rho_y)]
        return eqx.tree_at(lambda own: [own.phi, own.rho_x, own.rho_y], self, fields)

    def _solved(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        """The log masses, and the log of each cell's total over its nest of y."""
        equations = _Totals(self, a, b)
        fixed = jax.lax.stop_gradient(equations)
        totals = attach(equations, _fixed_point(fixed.improved, jax.lax.stop_gradient(b)))
        over_y = equations.over_y(totals)
        return equations.log_mass(over_y, totals), over_y

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        return self._solved(a, b)[0]

    def after_transfers(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        log_mass, over_y = self._solved(a, b)
        u = self.rho_y * log_mass + (1 - self.rho_y) * over_y - a
        return u, jnp.where(self.phi == -jnp.inf, 0, self.phi) - u

    def payments(self, a: Cells, b: Cells) -> Payments:
        u, v = self.after_transfers(a, b)
        return Payments((u - v) / 2, (u - v) / 2)

    def guess(self, shape: Shape) -> tuple[Cells, Cells]:
        return (jnp.broadcast_to(self.phi / 2, shape),) * 2

    def in_range(self) -> Pairs | bool:
        valid = jnp.array(True)
        for rho in self.rho_x, self.rho_y:
            rho = jnp.broadcast_to(rho, (len(self.nests_x), self.nests_y.size))
            # Each cell is compared with the first of its pair of nests.
            rows, columns = (_same(own).argmax(1) for own in (self.nests_x, self.nests_y))
            valid &= (rho > 0) & (jnp.abs(rho - rho[rows][:, columns]) < 1e-6)
        return valid

    def faults(self, pairs: np.ndarray) -> list[str]:
        wrong = np.any(pairs & ~np.asarray(self.in_range()))
        remedy = "rho_x and rho_y must be positive, and constant within each pair of nests."
        return super().faults(pairs) + [remedy] * int(wrong)


def _by_type(nests: Any, rho: Any, side: str, shape: tuple[int, int]) -> tuple[Any, Any]:
    if isinstance(nests, jax.core.Tracer) or np.ndim(nests) != 1:
        raise InputError(f"nests_{side} must be a list with one label for each {side} type.")
    names, codes = np.unique(np.asarray(nests), return_inverse=True)
    rho = as_array(rho, f"rho_{side}")
    if rho.ndim == 1 and len(rho) != len(names):
        raise InputError(
            f"rho_{side} has {len(rho)} entries for {len(names)} nests. Give one each."
        )
    refuse_unsorted_nests(f"rho_{side}", rho, names)
    axes = (labels_of(nests), None) if side == "x" else (None, labels_of(nests))
    by_type = rho[codes].reshape(shape) if rho.ndim == 1 else rho
    return with_axes(codes.reshape(shape), *axes), by_type


def _same(nests: Array) -> Bool[Array, "n n"]:
    return nests.reshape(-1, 1) == nests.reshape(1, -1)


def _log_totals(values: Cells, possible: Pairs, nests: Array) -> Cells:
    """For each cell, log Σ exp(values) over its nest, along the rows."""
    values, codes = jnp.where(possible, values, -jnp.inf).T, jnp.ravel(nests)
    top = jax.ops.segment_max(jax.lax.stop_gradient(values), codes, len(codes))[codes]
    top = jnp.where(jnp.isfinite(top), top, 0)
    total = jax.ops.segment_sum(jnp.exp(values - top), codes, len(codes))[codes]
    return jnp.where(possible, (top + jnp.log(jnp.where(possible.T, total, 1))).T, 0)


class _Totals(Implicit):
    """The equations for the nests' totals, given the singles.

    For each cell, let `over_y` be the log of the total mass in its row and its nest of y types. Let
    `over_x` be the same for its column and its nest of x types. Then

        (rho_x + rho_y)·log M = phi + a + b − (1 − rho_y)·over_y − (1 − rho_x)·over_x.

    Given either total, summing this over a nest gives the other in closed form. The two steps
    together are a contraction in `over_x`, with the modulus (1 − rho_x)(1 − rho_y) / ((1 + rho_x)(1
    + rho_y)).
    """

    function: NestedTU
    a: Cells
    b: Cells

    @property
    def _possible(self) -> Pairs:
        return jnp.broadcast_to(self.function.phi != -jnp.inf, self.a.shape)

    def log_mass(self, over_y: Cells | float, over_x: Cells | float) -> Cells:
        own = self.function
        surplus = jnp.where(self._possible, own.phi, 0) + self.a + self.b
        crowding = (1 - own.rho_y) * over_y + (1 - own.rho_x) * over_x
        return (surplus - crowding) / (own.rho_x + own.rho_y)

    def over_y(self, over_x: Cells) -> Cells:
        own = self.function
        totals = _log_totals(self.log_mass(0.0, over_x), self._possible, own.nests_y)
        return totals * (own.rho_x + own.rho_y) / (1 + own.rho_x)

    def improved(self, over_x: Cells) -> Cells:
        own = self.function
        totals = _log_totals(
            self.log_mass(self.over_y(over_x), 0.0).T, self._possible.T, own.nests_x
        )
        return totals.T * (own.rho_x + own.rho_y) / (1 + own.rho_y)

    def equations(self, p: Cells) -> Cells:
        return p - self.improved(p)

    def solve_linearized(self, p: Cells, rhs: Cells) -> Cells:
        def solve(multiply: Callable[[Cells], Cells], rhs: Cells) -> Cells:
            return _fixed_point(lambda x: x + rhs - multiply(x), rhs)

        return jax.lax.custom_linear_solve(jax.linearize(self.equations, p)[1], rhs, solve, solve)


def _fixed_point(contraction: Callable[[Cells], Cells], start: Cells) -> Cells:
    """The fixed point of a contraction, by iteration from `start`. NaN if it does not settle."""

    def moving(carry: tuple[Cells, Cells, Any]) -> Bool[Array, ""]:
        new, old, _ = carry
        return (
            largest((new - old).ravel()) > 64 * limits().eps * largest(new.ravel()) + limits().tiny
        )

    def going(carry: tuple[Cells, Cells, Any]) -> Bool[Array, ""]:
        return moving(carry) & (carry[2] < _MOST_PASSES)

    first = contraction(start), start, 0
    new, old, _ = jax.lax.while_loop(going, lambda c: (contraction(c[0]), c[0], c[2] + 1), first)
    settled = largest((new - old).ravel()) <= limits().eps ** 0.75 * (1 + largest(new.ravel()))
    return jnp.where(settled, new, jnp.nan)

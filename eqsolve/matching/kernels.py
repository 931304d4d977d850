"""A market's equations in terms of its cell masses, and their fast forms near a point."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.arrays import log_range, safe_log
from eqsolve.core.jacobians import Bipartite, Vector
from eqsolve.core.problem import largest
from eqsolve.core.system import Equations, Sweep
from eqsolve.matching.functions import Cells

Rows = Float[Array, "X"]
Columns = Float[Array, "Y"]


def capped_exp(x: Array) -> Array:
    """`exp(x)`, held low enough that sums and rescalings of it stay finite."""
    cap = 0.55 * log_range()
    return jnp.exp(jnp.where(x > cap, cap, x))


def row_sums(cells: Cells) -> Rows:
    # On CPU a matrix product is several times faster than a reduction.
    return cells @ jnp.ones(cells.shape[1], cells.dtype)


def column_sums(cells: Cells) -> Columns:
    return jnp.ones(len(cells), cells.dtype) @ cells


class Margins(eqx.Module):
    """The masses of the types, x side first, and how totals are compared with them."""

    masses: Vector
    rows: int = eqx.field(static=True)
    singles: bool = eqx.field(static=True)

    @property
    def active(self) -> Bool[Array, "n"]:
        return self.masses > 0

    @property
    def safe(self) -> Vector:
        return jnp.where(self.active, self.masses, 1)

    @property
    def signs(self) -> Vector:
        """`signs * p` is `(a, b)`."""
        return jnp.where(jnp.arange(len(self.masses)) < self.rows, -1, 1).astype(self.masses.dtype)

    def split(self, values: Vector) -> tuple[Rows, Columns]:
        return values[: self.rows], values[self.rows :]

    def unmatched(self, p: Vector) -> Vector:
        return jnp.where(self.active, capped_exp(self.signs * p), 0) if self.singles else p * 0

    def residual(self, p: Vector, rows: Rows, columns: Columns) -> Vector:
        totals = jnp.concatenate([rows, columns]) + self.unmatched(p)
        return self.signs * safe_log(jnp.where(self.active, totals / self.safe, 1))


class Slopes(NamedTuple):
    """The cell masses, and their derivatives in `a` and in `b`."""

    mass: Cells
    by_a: Cells
    by_b: Cells


def linearized(margins: Margins, p: Vector, cells: Slopes) -> tuple[Vector, Bipartite]:
    residual = margins.residual(p, row_sums(cells.mass), column_sums(cells.mass))
    own = jnp.concatenate([row_sums(cells.by_a), column_sums(cells.by_b)]) + margins.unmatched(p)
    totals = margins.safe * jnp.exp(margins.signs * residual)
    return residual, Bipartite(own, totals, upper=cells.by_b, lower=cells.by_a)


class _Kernel(Equations):
    margins: Margins
    anchor: Vector

    @abc.abstractmethod
    def slopes(self, p: Vector) -> Slopes: ...

    def linearize(self, p: Vector) -> tuple[Vector, Bipartite]:
        return linearized(self.margins, p, self.slopes(p))

    def _factors(self, p: Vector, power: float) -> tuple[Rows, Columns]:
        """exp(power·a) and exp(power·b), relative to the anchor."""
        return self.margins.split(jnp.exp(power * self.margins.signs * (p - self.anchor)))


class ScalingKernel(_Kernel):
    """TU and NTU: the masses at the anchor, with their rows and columns rescaled."""

    mass: Cells
    exponent: float = eqx.field(static=True)

    def residual(self, p: Vector) -> Vector:
        u, v = self._factors(p, self.exponent)
        return self.margins.residual(p, u * (self.mass @ v), v * (u @ self.mass))

    def slopes(self, p: Vector) -> Slopes:
        u, v = self._factors(p, self.exponent)
        mass = u[:, None] * self.mass * v
        return Slopes(mass, *(self.exponent * mass,) * 2)

    def sweep(self) -> Sweep:
        margins = self.margins
        sides = zip(
            *map(margins.split, (margins.safe, margins.unmatched(self.anchor), margins.active))
        )
        x_side, y_side = sides

        def clear(partners: Array, side: tuple[Array, ...]) -> Array:
            """The factor at which each type of one side has exactly its mass."""
            mass, single, active = side
            if margins.singles and self.exponent == 0.5:
                partners = (partners + jnp.hypot(partners, 2 * jnp.sqrt(single * mass))) / 2
            elif margins.singles:
                partners = partners + single
            return jnp.where(active, mass / partners, 1)

        def sweep(p: Vector) -> tuple[Vector, Array]:
            _, before = self._factors(p, self.exponent)
            u = clear(self.mass @ before, x_side)
            v = clear(u @ self.mass, y_side)
            moved = margins.signs * jnp.log(jnp.concatenate([u, v])) / self.exponent
            change = jnp.where(y_side[2], v / before - 1, 0)
            return self.anchor + moved, largest(change) * (1 + margins.singles)

        return sweep


class HarmonicKernel(_Kernel):
    """ETU with tau = 1: `1 / mass = left·exp(-a) + right·exp(-b)`, relative to the anchor."""

    left: Cells
    right: Cells
    possible: Bool[Array, "X Y"]

    def _slopes(self, u: Rows, v: Columns) -> Slopes:
        left, right = self.left * u[:, None], self.right * v
        mass = jnp.where(self.possible, 1 / (left + right), 0)
        return Slopes(mass, mass * (mass * left), mass * (mass * right))

    def slopes(self, p: Vector) -> Slopes:
        return self._slopes(*self._factors(p, -1.0))

    def residual(self, p: Vector) -> Vector:
        mass = self.slopes(p).mass
        return self.margins.residual(p, row_sums(mass), column_sums(mass))

    def sweep(self) -> Sweep:
        margins = self.margins
        sides = zip(
            *map(margins.split, (margins.safe, margins.unmatched(self.anchor), margins.active))
        )
        x_side, y_side = sides

        def clear(factor: Array, total: Array, slope: Array, side: tuple[Array, ...]) -> Array:
            """One Newton step on 1 / total, which is nearly linear in the factor."""
            mass, single, active = side
            total, slope = total + single / factor, slope + single / factor
            excess = jnp.where(active, total / mass - 1, 0)
            change = jnp.where(active, excess * total / slope, 0)
            return factor * jnp.clip(1 + change, 0.1, 10), excess

        def sweep(p: Vector) -> tuple[Vector, Array]:
            u, v = self._factors(p, -1.0)
            cells = self._slopes(u, v)
            u, row_excess = clear(u, row_sums(cells.mass), row_sums(cells.by_a), x_side)
            cells = self._slopes(u, v)
            v, column_excess = clear(v, column_sums(cells.mass), column_sums(cells.by_b), y_side)
            moved = -margins.signs * jnp.log(jnp.concatenate([u, v]))
            return self.anchor + moved, largest(jnp.concatenate([row_excess, column_excess]))

        return sweep

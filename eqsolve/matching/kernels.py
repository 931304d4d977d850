"""A market's equations in terms of its cell masses, and their fast forms near a point."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.arrays import log_range, safe_log
from eqsolve.core.jacobians import Bipartite, Vector
from eqsolve.core.problem import largest
from eqsolve.core.sweeps import passes_per_sweep
from eqsolve.core.system import Equations, Sweep
from eqsolve.matching.functions import Cells

Rows = Float[Array, "X"]
Columns = Float[Array, "Y"]


def capped_exp(x: Array) -> Array:
    """`exp(x)`, held low enough that sums and rescalings of it stay finite."""
    cap = 0.55 * log_range()
    return jnp.exp(jnp.where(x > cap, cap, x))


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
    residual = margins.residual(p, cells.mass.sum(1), cells.mass.sum(0))
    own = jnp.concatenate([cells.by_a.sum(1), cells.by_b.sum(0)]) + margins.unmatched(p)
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
            v = self._factors(p, self.exponent)[1]
            for _ in range(passes_per_sweep(len(p))):
                u = clear(self.mass @ v, x_side)
                before, v = v, clear(u @ self.mass, y_side)
            moved = margins.signs * jnp.log(jnp.concatenate([u, v])) / self.exponent
            change = jnp.where(y_side[2], v / before - 1, 0)
            return self.anchor + moved, largest(change) * (1 + margins.singles)

        return sweep


class HarmonicKernel(_Kernel):
    """ETU with tau = 1: `1 / mass = left·exp(-a) + right·exp(-b)`, relative to the anchor.

    A pair that cannot match is marked by negative entries, which saves reading a mask.
    """

    left: Cells
    right: Cells

    def _slopes(self, u: Rows, v: Columns) -> Slopes:
        left, right = self.left * u[:, None], self.right * v
        mass = 1 / (left + right)
        mass = jnp.where(self.left < 0, 0, mass)
        return Slopes(mass, mass * (mass * left), mass * (mass * right))

    def slopes(self, p: Vector) -> Slopes:
        return self._slopes(*self._factors(p, -1.0))

    def residual(self, p: Vector) -> Vector:
        mass = self.slopes(p).mass
        return self.margins.residual(p, mass.sum(1), mass.sum(0))

    def sweep(self) -> Sweep:
        margins = self.margins
        sides = zip(
            *map(margins.split, (margins.safe, margins.unmatched(self.anchor), margins.active))
        )
        x_side, y_side = sides

        def clear(
            factor: Array, total: Array, slope: Array, side: tuple[Array, ...]
        ) -> tuple[Array, Array]:
            """One Newton step on 1 / total, which is nearly linear in the factor; and the error."""
            mass, single, active = side
            if margins.singles:
                total, slope = total + single / factor, slope + single / factor
            excess = jnp.where(active, total / mass - 1, 0)
            return jnp.clip(jnp.where(active, excess * total / slope, 0), -0.9, 9), excess

        def sweep(p: Vector) -> tuple[Vector, Array]:
            u, v = self._factors(p, -1.0)
            cells = self._slopes(u, v)
            by_row, row_excess = clear(u, cells.mass.sum(1), cells.by_a.sum(1), x_side)
            cells = self._slopes(u * (1 + by_row), v)
            by_column, column_excess = clear(v, cells.mass.sum(0), cells.by_b.sum(0), y_side)
            change = jnp.concatenate([by_row, by_column])
            # Padé's form of log(1 + change): as good for a step, and much cheaper.
            moved = p - margins.signs * change / (1 + change / 2)
            return moved, jnp.maximum(largest(row_excess), largest(column_excess))

        return sweep

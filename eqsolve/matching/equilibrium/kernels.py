"""A market's Jacobian, and forms of its equations that need no exponential for each cell.

For TU, NTU and ETU with tau = 1, the masses at any effects follow from those at one point, the
anchor, by multiplying and dividing. Only the X + Y changes in the effects are exponentiated.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from eqsolve.core.jacobians import Vector
from eqsolve.core.linear.bipartite import Bipartite
from eqsolve.core.problem import largest
from eqsolve.core.solvers.sweeps import extrapolated_passes
from eqsolve.core.system import Equations, Sweep
from eqsolve.matching.equilibrium.margins import Columns, Margins, Rows
from eqsolve.matching.equilibrium.passes import newton_by_passes
from eqsolve.matching.functions.base import Cells
from eqsolve.runtime.special.exponential import SHORTEST, bulk_exp, bulk_log

NEWTON_GRACE = 14  # sweeps; far from the solution, Newton's steps do not yet shrink


class CellMasses(NamedTuple):
    """The cell masses, and their derivatives in `a` and in `b`."""

    mass: Cells
    by_a: Cells
    by_b: Cells


def linearized(margins: Margins, p: Vector, cells: CellMasses) -> tuple[Vector, Bipartite]:
    """The residuals and their Jacobian in p.

    Let T be each type's total mass. An x type's row has `∂T/∂a / T` on the diagonal, and `−∂M/∂b /
    T` for each y. A y type's row is the same with a and b exchanged.
    """
    residual = margins.residual(p, *margins.totals(cells.mass))
    own = jnp.concatenate([cells.by_a.sum(1), cells.by_b.sum(0)]) + margins.unmatched(p)
    totals = margins.safe * jnp.exp(margins.signs * residual)
    return residual, Bipartite(own, totals, upper=cells.by_b, lower=cells.by_a)


class _Kernel(Equations):
    """A market's equations near `p = anchor`."""

    margins: Margins
    anchor: Vector

    @abc.abstractmethod
    def slopes(self, p: Vector) -> CellMasses:
        """The masses at `p`, and their derivatives."""

    def linearize(self, p: Vector) -> tuple[Vector, Bipartite]:
        return linearized(self.margins, p, self.slopes(p))

    def _factors(self, p: Vector, power: float) -> tuple[Rows, Columns]:
        """exp(power·Δa) and exp(power·Δb), where Δ is the change from the anchor."""
        moved = self.margins.signs * (p - self.anchor)
        return self.margins.split(bulk_exp(power * moved, SHORTEST))


class ScalingKernel(_Kernel):
    """TU and NTU, where log M is linear in a + b with the slope c = `exponent`.

    So `M = u[x]·mass[x, y]·v[y]`, with u = exp(c·Δa) and v = exp(c·Δb) for changes Δ from the
    anchor.
    """

    mass: Cells
    exponent: float = eqx.field(static=True)

    def residual(self, p: Vector) -> Vector:
        u, v = self._factors(p, self.exponent)
        return self.margins.residual(p, u * (self.mass @ v), v * (u @ self.mass))

    def slopes(self, p: Vector) -> CellMasses:
        u, v = self._factors(p, self.exponent)
        mass = u[:, None] * self.mass * v
        return CellMasses(mass, *(self.exponent * mass,) * 2)

    def sweep(self) -> Sweep:
        """Sinkhorn's iteration, or iterative proportional fitting: each side clears in turn.

        Given v, an x type's factor solves `u·(mass @ v) + single·u^(1/c) = n`, where `single` is
        its mass of singles at the anchor. That is linear in u under full assignment or NTU, and
        quadratic under TU with singles.
        """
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

        def both(v: Columns) -> tuple[Rows, Columns]:
            u = clear(self.mass @ v, x_side)
            return u, clear(u @ self.mass, y_side)

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            start = self._factors(p, self.exponent)[1]
            before = extrapolated_passes(lambda v: both(v)[1], start, len(p), passes=9)
            u, v = both(before)
            moved = margins.signs * bulk_log(jnp.concatenate([u, v])) / self.exponent
            change = jnp.where(y_side[2], v / before - 1, 0)
            return self.anchor + moved, largest(change) * (1 + margins.singles)

        return Sweep(sweep, unread=margins.rows)


class HarmonicKernel(_Kernel):
    """ETU with tau = 1, where `1 / M = left·exp(−Δa) + right·exp(−Δb)`.

    Δ is the change from the anchor. A pair that cannot match has negative entries in `left` and
    `right`, which saves reading a mask.
    """

    left: Cells
    right: Cells

    def _slopes(self, u: Rows, v: Columns) -> CellMasses:
        left, right = self.left * u[:, None], self.right * v
        mass = 1 / (left + right)
        mass = jnp.where(mass < 0, 0, mass)
        return CellMasses(mass, mass * (mass * left), mass * (mass * right))

    def slopes(self, p: Vector) -> CellMasses:
        return self._slopes(*self._factors(p, -1.0))

    def residual(self, p: Vector) -> Vector:
        return self.margins.residual(p, *self.margins.totals(self.slopes(p).mass))

    def sweep(self) -> Sweep:
        """A Newton step by `newton_by_passes`. The error that it leaves is about its square."""
        margins = self.margins
        unmatched = margins.unmatched(self.anchor)

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            u, v = self._factors(p, -1.0)
            singles = unmatched / jnp.concatenate([u, v]) if margins.singles else 0 * p
            step = newton_by_passes(margins, self._slopes(u, v)[1:], singles, level)
            return p - margins.signs * step.decrease, step.size**2 + step.remaining

        return Sweep(sweep, NEWTON_GRACE)

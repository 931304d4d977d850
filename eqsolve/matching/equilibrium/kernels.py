"""A market's equations in terms of its cell masses, and their fast forms near a point."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Bipartite, Vector
from eqsolve.core.problem import largest
from eqsolve.core.solvers.sweeps import head_start
from eqsolve.core.system import Equations, Sweep
from eqsolve.matching.functions.base import Cells
from eqsolve.runtime.arrays import log_range, safe_log
from eqsolve.runtime.exponential import bulk_exp

Rows = Float[Array, "X"]
Columns = Float[Array, "Y"]

_LONGEST_STEP = 3.0


def capped_exp(x: Array) -> Array:
    """`exp(x)`, held low enough that sums and rescalings of it stay finite."""
    cap = 0.55 * log_range()
    return bulk_exp(jnp.where(x > cap, cap, x))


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

        def both(v: Columns) -> tuple[Rows, Columns]:
            u = clear(self.mass @ v, x_side)
            return u, clear(u @ self.mass, y_side)

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            start = self._factors(p, self.exponent)[1]
            before = head_start(lambda v: both(v)[1], start, len(p), passes=9)
            u, v = both(before)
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
        mass = jnp.where(mass < 0, 0, mass)
        return Slopes(mass, mass * (mass * left), mass * (mass * right))

    def slopes(self, p: Vector) -> Slopes:
        return self._slopes(*self._factors(p, -1.0))

    def residual(self, p: Vector) -> Vector:
        u, v = self._factors(p, -1.0)
        mass = self._slopes(u, v).mass
        return self.margins.residual(p, mass @ _ones(v), _ones(u) @ mass)

    def sweep(self) -> Sweep:
        """A Newton step, its linear system solved roughly by passes that divide nothing."""
        margins = self.margins
        unmatched = margins.unmatched(self.anchor)

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            u, v = self._factors(p, -1.0)
            _, by_a, by_b = self._slopes(u, v)
            singles = unmatched / jnp.concatenate([u, v]) if margins.singles else 0 * p
            own = jnp.concatenate([by_a @ _ones(v), _ones(u) @ by_b]) + singles
            totals = own + jnp.concatenate([by_b @ _ones(v), _ones(u) @ by_a])
            excess = safe_log(jnp.where(margins.active, totals / margins.safe, 1))
            x_need, y_need = margins.split(excess * totals)
            x_ease, y_ease = margins.split(jnp.where(margins.active, 1 / own, 0))

            # Passes barely move the level of p, so each one sets it: by the normalization, or
            # by the difference between the two sides' singles.
            gap: Array | float = 0.0
            if margins.singles:
                level = singles / singles.sum()
                gap = jnp.clip(margins.signs @ (singles - margins.masses) / singles.sum(), -1, 1)
            x_level, y_level = margins.split(level)

            # Lowering every effect by one amount is an exact step, and so needs no bound.
            common = excess @ margins.masses / margins.masses.sum()
            bounds = common - _LONGEST_STEP, common + _LONGEST_STEP
            b_fall = before = jnp.full_like(v, common)
            for last in (False, False, True):
                a_fall = jnp.clip((x_need - by_b @ b_fall) * x_ease, *bounds)
                before, b_fall = b_fall, jnp.clip((y_need - a_fall @ by_a) * y_ease, *bounds)
                if not last:
                    b_fall += a_fall @ x_level - b_fall @ y_level + gap
            fall = jnp.where(margins.active, jnp.concatenate([a_fall, b_fall]), 0)
            unsettled = jnp.where(margins.split(margins.active)[1], b_fall - before, 0)
            # What the linearisation leaves out, and about what further passes would change.
            return p - margins.signs * fall, largest(fall) ** 2 + largest(unsettled) / 3

        return sweep


def _ones(factors: Array) -> Array:
    """Ones to sum with. On a CPU a product is faster than `sum`, unless XLA sees a constant."""
    return jnp.sign(factors)

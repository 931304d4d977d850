"""A matching market as a supply system, with p = (-a, b) and q = (-n, m)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.arrays import rounding_gap, safe_log
from eqsolve.core.jacobians import Bipartite, Vector
from eqsolve.core.status import INVALID_INPUT, NO_EQUILIBRIUM, NOT_UNIQUE, UNSOLVED
from eqsolve.core.system import Equations, System
from eqsolve.matching.functions import ETU, AbstractMatchingFunction, Cells, Pairs, Shape
from eqsolve.matching.kernels import (
    Columns,
    HarmonicKernel,
    Margins,
    Rows,
    ScalingKernel,
    Slopes,
    capped_exp,
    column_sums,
    linearized,
    row_sums,
)
from eqsolve.matching.support import is_connected, overloaded


class Market(System):
    function: AbstractMatchingFunction
    n: Rows
    m: Columns
    allowed: Pairs | None
    singles: bool = eqx.field(static=True)

    @property
    def shape(self) -> Shape:
        return len(self.n), len(self.m)

    @property
    def margins(self) -> Margins:
        n, m = self.n, self.m
        if not self.singles:
            # Totals that differ by rounding meet halfway; `screen` refuses any larger gap.
            ratio = jnp.sqrt(m.sum() / n.sum())
            n, m = n * ratio, m / ratio
        return Margins(jnp.concatenate([n, m]), len(n), self.singles)

    @property
    def pairs(self) -> Pairs:
        """The pairs of types that can match."""
        pairs = self.function.possible(self.shape) & (self.n > 0)[:, None] & (self.m > 0)
        return pairs if self.allowed is None else pairs & self.allowed

    @property
    def active(self) -> Bool[Array, "n"]:
        return jnp.concatenate([self.n, self.m]) > 0

    @property
    def invariant(self) -> bool:
        return self.function.invariant and not self.singles

    @property
    def cost(self) -> int:
        return 30 * len(self.n) * len(self.m)

    @property
    def first_side(self) -> Bool[Array, "n"]:
        return jnp.arange(sum(self.shape)) < len(self.n)

    def effects(self, p: Vector) -> tuple[Cells, Cells]:
        """`a` and `b`, each spread over the cells."""
        rows = len(self.n)
        return jnp.broadcast_to(-p[:rows, None], self.shape), jnp.broadcast_to(p[rows:], self.shape)

    def log_mass(self, p: Vector) -> Cells:
        """Finite, and meaningless, outside `pairs`."""
        pairs = self.pairs
        return jnp.where(pairs, self.function.restricted(pairs).log_mass(*self.effects(p)), 0)

    def mass(self, p: Vector) -> Cells:
        return jnp.where(self.pairs, capped_exp(self.log_mass(p)), 0)

    def residual(self, p: Vector) -> Vector:
        mass = self.mass(p)
        return self.margins.residual(p, row_sums(mass), column_sums(mass))

    def linearize(self, p: Vector) -> tuple[Vector, Bipartite]:
        if (exponent := self.function.exponent) is not None:
            mass = self.mass(p)
            return linearized(self.margins, p, Slopes(mass, *(exponent * mass,) * 2))
        # A cell depends on one a and one b, so two products give every derivative.
        mass, product = jax.linearize(self.mass, p)
        first = self.first_side.astype(p.dtype)
        return linearized(self.margins, p, Slopes(mass, product(-first), product(1 - first)))

    def near(self, p: Vector) -> Equations:
        if (exponent := self.function.exponent) is not None:
            return ScalingKernel(self.margins, p, self.mass(p), exponent)
        if isinstance(self.function, ETU) and self.function.harmonic:
            a, b = self.effects(p)
            function = self.function.restricted(self.pairs)
            left, right = (capped_exp(-u) / 2 for u in (a + function.alpha, b + function.gamma))
            return HarmonicKernel(self.margins, p, left, right, self.pairs)
        return self

    def start(self) -> Vector:
        """Effects at which no cell exceeds its margins by much, and no margin underflows."""
        margins, pairs = self.margins, self.pairs
        function = self.function.restricted(pairs)
        log_n, log_m = margins.split(jnp.log(margins.safe))

        def best(values: Cells, axis: int) -> Array:
            top = jnp.max(jnp.where(pairs, values, -jnp.inf), axis)
            return jnp.where(top == -jnp.inf, 0, top)

        if (exponent := function.exponent) is not None:
            base = function.log_mass(*self.effects(jnp.zeros_like(margins.masses)))
            if self.singles:
                base += exponent * log_m
            a = log_n - best(base, 1)
            b = log_m - best(base + a[:, None], 0)
            a, b = a / exponent, b / exponent + self.singles * log_m
        else:
            alpha, gamma = function.guess(self.shape)
            a, b = log_n - best(alpha, 1), log_m - best(gamma, 0)
        if self.singles:
            a, b = jnp.minimum(a, log_n), jnp.minimum(b, log_m)
        return jnp.concatenate([-a, b])

    def own_residual(self, p: Vector, own: Vector) -> Vector:
        first = self.first_side
        rows = row_sums(self.mass(jnp.where(first, own, p)))
        return self.margins.residual(own, rows, column_sums(self.mass(jnp.where(first, p, own))))

    def groups(self) -> tuple[Int[Array, "n"], int]:
        return jnp.where(self.first_side, 0, 1), 2

    def screen(self) -> Int[Array, ""]:
        masses = jnp.concatenate([self.n, self.m])
        valid = jnp.all(jnp.isfinite(masses) & (masses >= 0))
        if (in_range := self.function.in_range()) is not True:
            valid &= jnp.all(in_range | ~self.pairs)
        status = jnp.array(UNSOLVED)
        if not self.singles:
            valid &= jnp.abs(safe_log(self.n.sum() / self.m.sum())) <= rounding_gap()
            if not self.invariant:
                status = jnp.where(is_connected(self.pairs, self.active), status, NOT_UNIQUE)
        return jnp.where(valid, status, INVALID_INPUT)

    def refute(self, p: Vector) -> Int[Array, ""]:
        if self.singles:
            return jnp.array(UNSOLVED)
        # The effects of types that cannot be placed run off to infinity, ahead of the others.
        (n, m), (minus_a, b) = self.margins.split(self.margins.masses), self.margins.split(p)
        stuck = overloaded(self.pairs, n, m, -minus_a) | overloaded(self.pairs.T, m, n, b)
        return jnp.where(stuck, NO_EQUILIBRIUM, UNSOLVED)

    def horizon(self) -> Float[Array, ""] | None:
        gap = self.function.restricted(self.pairs).horizon()
        if gap is None or self.singles:
            return None
        return 2 * (gap + jnp.max(jnp.abs(self.start())))

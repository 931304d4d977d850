"""A matching market as a supply system, with p = (−a, b) and q = (−n, m).

The fixed effects a and b must make each type's couples, and any singles, add up to its mass:

    Σ_y M(a[x], b[y]) + single[x] = n[x],    Σ_x M(a[x], b[y]) + single[y] = m[y].

The singles are exp(a) and exp(b), or zero under full assignment. M rises in both effects. Changing
the sign of a and of the x side's equations therefore makes the goods substitutes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import Jacobian, Vector
from eqsolve.core.status import INVALID_INPUT, NO_EQUILIBRIUM, NOT_UNIQUE, UNSOLVED
from eqsolve.core.system import Equations, Sweep, SweepKind, System
from eqsolve.matching.equilibrium.kernels import (
    NEWTON_GRACE,
    CellMasses,
    HarmonicKernel,
    ScalingKernel,
    linearized,
)
from eqsolve.matching.equilibrium.margins import Columns, Margins, Rows, capped_exp
from eqsolve.matching.equilibrium.passes import newton_by_passes
from eqsolve.matching.equilibrium.support import is_connected, overloaded
from eqsolve.matching.functions.base import (
    AbstractMatchingFunction,
    Cells,
    Frontier,
    Pairs,
    Payments,
    Shape,
)
from eqsolve.runtime.arrays import log_range, rounding_gap, safe_log
from eqsolve.runtime.control import when
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.special.columns import quick_max
from eqsolve.runtime.special.exponential import bulk_exp


class Market(System):
    function: AbstractMatchingFunction
    n: Rows
    m: Columns
    allowed: Pairs | None
    singles: bool = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not (self.singles or self.function.is_cellwise):
            raise InputError(f"{self.function.name} is a model with singles. Pass singles=True.")

    @property
    def shape(self) -> Shape:
        return len(self.n), len(self.m)

    @property
    def margins(self) -> Margins:
        n, m = self.n, self.m
        if not self.singles:
            # Totals that differ by rounding meet halfway. A larger gap is an invalid input.
            ratio = jnp.sqrt(m.sum() / n.sum())
            n, m = n * ratio, m / ratio
        return Margins(jnp.concatenate([n, m]), len(n), self.singles)

    @property
    def pairs(self) -> Pairs:
        """The pairs of types that can match."""
        return self.function.possible(self.shape) & self._permitted

    @property
    def _permitted(self) -> Pairs:
        """The pairs that are allowed, and in which neither type is empty.

        Invalid masses do not count as empty, or a failed market's derivatives would be 0, not NaN.
        """
        rows, columns = ((own != 0) | jnp.all(own == 0) for own in (self.n, self.m))
        pairs = rows[:, None] & columns
        return pairs if self.allowed is None else pairs & self.allowed

    @property
    def size(self) -> int:
        return sum(self.shape)

    @property
    def sweep_kind(self) -> SweepKind | None:
        has_sweeps = self.function.exponent is not None or isinstance(self.function, Frontier)
        return "iterative" if has_sweeps else None

    @property
    def active(self) -> Bool[Array, "n"]:
        return jnp.concatenate([self.n, self.m]) > 0

    @property
    def invariant(self) -> bool:
        return self.function.invariant and not self.singles

    @property
    def cells(self) -> int:
        return len(self.n) * len(self.m)

    @property
    def own_residual_cost(self) -> int:
        return 30 * self.cells

    @property
    def first_side(self) -> Bool[Array, "n"]:
        return jnp.arange(sum(self.shape)) < len(self.n)

    def effects(self, p: Vector) -> tuple[Cells, Cells]:
        """`a` and `b`, each spread over the cells."""
        rows = len(self.n)
        return jnp.broadcast_to(-p[:rows, None], self.shape), jnp.broadcast_to(p[rows:], self.shape)

    def log_mass(self, p: Vector) -> Cells:
        """log M for each pair. Outside `pairs` it is zero, which stands for nothing."""
        pairs = self.pairs
        return jnp.where(pairs, self.function.restricted(pairs).log_mass(*self.effects(p)), 0)

    def _extended_log_mass(self, p: Vector) -> Cells:
        """log M, with −inf outside `pairs`. A linear log M needs no guard against NaN gradients."""
        if self.function.exponent is None:
            return jnp.where(self.pairs, self.log_mass(p), -jnp.inf)
        return jnp.where(self._permitted, self.function.log_mass(*self.effects(p)), -jnp.inf)

    def mass(self, p: Vector) -> Cells:
        """M for each pair, and zero outside `pairs`."""
        if not self.function.harmonic:
            return capped_exp(self._extended_log_mass(p))
        left, right = self._harmonic_parts(p)
        return jnp.where(self.pairs, 1 / (left + right), 0)

    def _harmonic_parts(self, p: Vector) -> tuple[Cells, Cells]:
        """The two terms of ETU's `1 / M = exp(−a − alpha) / 2 + exp(−b − gamma) / 2`."""
        function, (a, b) = self.function.restricted(self.pairs), self.effects(p)
        assert isinstance(function, Frontier)
        low, high = -0.45 * log_range(), 0.8 * log_range()  # with room to be rescaled

        def part(x: Cells) -> Cells:
            # The derivative of `clip` would cost a division in every cell.
            return bulk_exp(jnp.where(x < low, low, jnp.where(x > high, high, x))) / 2

        return part(-a - function.alpha), part(-b - function.gamma)

    def payments(self, p: Vector) -> Payments | None:
        return self.function.restricted(self.pairs).payments(*self.effects(p))

    def after_transfers(self, p: Vector) -> tuple[Cells, Cells]:
        return self.function.restricted(self.pairs).after_transfers(*self.effects(p))

    def bargain(self, p: Vector) -> Cells | None:
        return self.function.restricted(self.pairs).bargain(*self.effects(p))

    def pareto_weight(self, p: Vector) -> Cells | None:
        return self.function.restricted(self.pairs).pareto_weight(*self.effects(p))

    def shock_scales(self) -> Vector:
        """The scale σ of each type's shocks, x side first. Its welfare is σ·(log n − a)."""
        sides = zip(self.function.shock_scales(), self.shape)
        scales = jnp.concatenate([jnp.broadcast_to(own, size) for own, size in sides])
        return jnp.where(self.active, scales, 1)

    def residual(self, p: Vector) -> Vector:
        return self.margins.residual(p, *self.margins.totals(self.mass(p)))

    def linearize(self, p: Vector) -> tuple[Vector, Jacobian]:
        if not self.function.is_cellwise:
            return super().linearize(p)
        if (exponent := self.function.exponent) is not None:
            mass = self.mass(p)
            return linearized(self.margins, p, CellMasses(mass, *(exponent * mass,) * 2))
        if self.function.harmonic:
            left, right = self._harmonic_parts(p)
            mass = jnp.where(self.pairs, 1 / (left + right), 0)
            return linearized(
                self.margins, p, CellMasses(mass, mass * (mass * left), mass * (mass * right))
            )
        # A cell depends on one a and one b, so two products give every derivative.
        mass, product = jax.linearize(self.mass, p)
        first = self.first_side.astype(p.dtype)
        return linearized(self.margins, p, CellMasses(mass, product(-first), product(1 - first)))

    def near(self, p: Vector) -> Equations:
        if (exponent := self.function.exponent) is not None:
            return ScalingKernel(self.margins, p, self.mass(p), exponent)
        if self.function.harmonic:
            parts = (jnp.where(self.pairs, part, -1) for part in self._harmonic_parts(p))
            return HarmonicKernel(self.margins, p, *parts)
        return self

    def sweep(self) -> Sweep | None:
        """For a frontier, a Newton step by `newton_by_passes`. TU, NTU and ETU use `near`."""
        margins, pairs = self.margins, self.pairs
        if not isinstance(function := self.function.restricted(pairs), Frontier):
            return None

        def sweep(p: Vector, level: Vector) -> tuple[Vector, Array]:
            log_mass, weight = function.with_weight(*self.effects(p))
            mass = capped_exp(jnp.where(pairs, log_mass, -jnp.inf))
            by_a = jnp.where(pairs, mass * weight, 0)
            step = newton_by_passes(margins, (by_a, mass - by_a), margins.unmatched(p), level)
            # A step across a kink leaves an error in proportion to its length.
            return p - margins.signs * step.decrease, step.size * (
                step.size + 1e-3
            ) + step.remaining

        return Sweep(sweep, NEWTON_GRACE)

    def start(self) -> Vector:
        if self.function.exponent is None or self.singles or min(self.shape) < 256:
            return self._scaled_start()
        # If a sample of the cells shows a mild surplus, two passes over all of them are saved.
        steps = [size // 32 for size in self.shape]

        def sampled(field: Array) -> Array:
            return field[:: steps[0], :: steps[1]] if field.ndim else field

        sample = jax.tree.map(sampled, self.function).log_mass(jnp.zeros(()), jnp.zeros(()))
        log_n, log_m = self.margins.split(jnp.log(self.margins.safe))
        rough = jnp.append(sample.max() - log_n, log_m - jnp.log(self.m.sum()))
        wild = ~(jnp.ptp(sample) < log_range() / 20)
        return when(wild, lambda _: self._scaled_start(), rough / self.function.exponent)

    def _scaled_start(self) -> Vector:
        """Effects at which no cell exceeds its margins by much, and no margin underflows."""
        margins, pairs = self.margins, self.pairs
        function = self.function.restricted(pairs)
        log_n, log_m = margins.split(jnp.log(margins.safe))

        def best(values: Cells, axis: int) -> Array:
            top = quick_max(values, axis)
            return jnp.where(top == -jnp.inf, 0, top)

        if (exponent := function.exponent) is not None:
            b = self.singles * log_m
            a = (log_n - best(self._extended_log_mass(jnp.append(0 * log_n, b)), 1)) / exponent
            b += (log_m - best(self._extended_log_mass(jnp.append(-a, b)), 0)) / exponent
        else:
            alpha, gamma = (jnp.where(pairs, u, -jnp.inf) for u in function.guess(self.shape))
            a, b = log_n - best(alpha, 1), log_m - best(gamma, 0)
        if self.singles:
            a, b = jnp.minimum(a, log_n), jnp.minimum(b, log_m)
        return jnp.concatenate([-a, b])

    def own_residual(self, p: Vector, own: Vector) -> Vector:
        if not self.function.is_cellwise:
            return super().own_residual(p, own)
        first = self.first_side
        rows = self.mass(jnp.where(first, own, p)).sum(1)
        return self.margins.residual(own, rows, self.mass(jnp.where(first, p, own)).sum(0))

    def groups(self) -> tuple[Int[Array, "n"], int]:
        return (
            (jnp.where(self.first_side, 0, 1), 2) if self.function.is_cellwise else super().groups()
        )

    def status_of_inputs(self) -> Int[Array, ""]:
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

    def status_of_failure(self, p: Vector) -> Int[Array, ""]:
        """`NO_EQUILIBRIUM` if some types outweigh all their possible partners (Hall's condition).

        The effects of such types run off to infinity ahead of the others, so `p` shows which to
        try.
        """
        if self.singles:
            return jnp.array(UNSOLVED)
        (n, m), (minus_a, b) = self.margins.split(self.margins.masses), self.margins.split(p)
        stuck = overloaded(self.pairs, n, m, -minus_a) | overloaded(self.pairs.T, m, n, b)
        return jnp.where(stuck, NO_EQUILIBRIUM, UNSOLVED)

    @property
    def is_smooth(self) -> bool:
        # A kink, as in a tax schedule, still leaves every cell a positive mass.
        return True

    def sharpness(self) -> Float[Array, ""] | None:
        fields = self.function.utility_levels()
        if not fields:
            return None
        sizes = [jnp.max(jnp.where(self.pairs, jnp.abs(value), 0)) for value in fields]
        return jnp.stack(sizes).max()

    def softened(self, factor: Float[Array, ""]) -> "Market":
        return eqx.tree_at(lambda market: market.function, self, self.function.softened(factor))

    def horizon(self) -> Float[Array, ""] | None:
        gap = self.function.restricted(self.pairs).horizon()
        if gap is None or self.singles:
            return None
        return 2 * (gap + jnp.max(jnp.abs(self.start())))

"""Jacobians of the residuals, and the bordered linear systems that they enter.

Balance makes one equation of Q(p) = q redundant. Newton's step and the implicit derivative both
border the Jacobian with the normalization's row and a slack column, which makes it regular.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from eqsolve.runtime.arrays import limits
from eqsolve.runtime.control import when
from eqsolve.runtime.tracing import Module

Vector = Float[Array, "n"]
Bordered = Float[Array, "n+1"]
Linear = Callable[[Bordered], Bordered]
# inverse(rhs, transposed) solves the bordered system, or its transpose.
Inverse = Callable[[Bordered, bool], Bordered]
CheckedInverse = Callable[[Bordered, bool], tuple[Bordered, Array | bool]]  # and if that is sound

_DIRECT_AT_MOST = 8000  # unknowns; a larger dense matrix is not worth its memory
_MOST_REFINEMENTS = 50
STEP_ACCURACY = 1e-4


def dense_limit() -> int:
    """The size of factorization beyond which Krylov steps are tried first."""
    return 300 if jax.default_backend() == "cpu" else 2000


def ridge() -> float:
    """Added to the Jacobian's diagonal, for blocks of goods whose links have underflowed."""
    return 1e-13 if limits().bits == 64 else 1e-6


def is_negligible(miss: Bordered, rhs: Bordered) -> Array:
    """Whether a solution that leaves this much of `rhs` can be trusted. False for a NaN."""
    return jnp.all(jnp.abs(miss) <= limits().eps ** 0.35 * jnp.abs(rhs).max())


def transpose_of(linear: Linear) -> Linear:
    return lambda v: jax.linear_transpose(linear, v)(v)[0]


class Border(NamedTuple):
    """The matrix `[[J + diag(shift), column], [row, corner]]`, less its J."""

    shift: Vector
    column: Vector
    row: Vector
    corner: float


class Jacobian(Module):
    """A square matrix with a nonnegative diagonal and no positive entry elsewhere."""

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The size of the dense matrix that a direct solve factorizes."""

    @abc.abstractmethod
    def apply(self, v: Vector) -> Vector: ...

    @abc.abstractmethod
    def factor(self, border: Border) -> Inverse:
        """The direct solver of the bordered system."""

    def diagonal(self) -> Vector | float:
        """The diagonal, or an estimate of it, to precondition Krylov steps."""
        return 1.0

    def apply_bordered(self, border: Border, v: Bordered) -> Bordered:
        step, slack = v[:-1], v[-1]
        top = self.apply(step) + border.shift * step + border.column * slack
        return jnp.append(top, jnp.sum(border.row * step) + border.corner * slack)

    def multiplier(self, border: Border, transposed: bool) -> Linear:
        def forward(v: Bordered) -> Bordered:
            return self.apply_bordered(border, v)

        return transpose_of(forward) if transposed else forward

    def step(self, border: Border, rhs: Bordered, sure: bool = True) -> Vector:
        """The solution for the prices, as well as a step of Newton's needs it.

        Unless it must be `sure`, an iteration's best effort will do, and no fallback is compiled.
        """
        return self.inverse(border, STEP_ACCURACY)(rhs, False)[:-1]

    def inverse(self, border: Border, accuracy: float) -> Inverse:
        """The cheapest solver for this size. What it cannot solve comes back as NaN."""
        if self.order <= dense_limit():
            return self.factor(border)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            solution, solved = self._krylov(border, rhs, transposed, accuracy)
            if self.order > _DIRECT_AT_MOST:
                return jnp.where(solved, solution, jnp.nan)
            return when(~solved, lambda _: self.factor(border)(rhs, transposed), solution)

        return solve

    def checked_inverse(self, border: Border) -> CheckedInverse:
        """To full accuracy, for derivatives."""
        inverse = self.inverse(border, limits().eps ** 0.75)

        def solve(rhs: Bordered, transposed: bool) -> tuple[Bordered, Array]:
            solution = inverse(rhs, transposed)
            multiply = self.multiplier(border, transposed)
            return solution, is_negligible(rhs - multiply(solution), rhs)

        return solve

    def _krylov(
        self, border: Border, rhs: Bordered, transposed: bool, accuracy: float
    ) -> tuple[Bordered, Array]:
        multiply = self.multiplier(border, transposed)
        # Scaling the border to unit norm keeps it from dominating the spectrum.
        slack = jax.lax.rsqrt(jnp.maximum(jnp.sum(border.column**2), 1))
        level = jax.lax.rsqrt(jnp.sum(border.row**2) + border.corner**2)
        inner = jnp.append(1 / jnp.maximum(self.diagonal() + border.shift, 1e-3), slack)
        outer = jnp.append(jnp.ones_like(border.row), level)
        if transposed:
            inner, outer = outer, inner
        size = jnp.maximum(jnp.max(jnp.abs(outer * rhs)), limits().tiny)
        target = outer * rhs / size

        def scaled(v: Bordered) -> Bordered:
            return outer * multiply(inner * v)

        restarts = 2 if self.order <= _DIRECT_AT_MOST else 50
        found, _ = gmres(
            scaled, target, tol=accuracy, restart=60, maxiter=restarts, solve_method="incremental"
        )
        miss = jnp.linalg.norm(scaled(found) - target)
        return inner * found * size, miss <= 10 * accuracy * jnp.linalg.norm(target)


def _lu_solver(matrix: Float[Array, "n n"]) -> Inverse:
    size = len(matrix)
    if size > 128 or jax.default_backend() != "cpu":
        factors = linalg.lu_factor(matrix)
        return lambda rhs, transposed: linalg.lu_solve(factors, rhs, trans=int(transposed))

    # On CPU, JAX turns LAPACK's pivots into a permutation by a loop that costs as much as a small
    # factorization. A column of row numbers carried through the elimination reveals it instead.
    rows = jnp.arange(size, dtype=matrix.dtype)
    lu, carried = jnp.split(jax.lax.linalg.lu(jnp.column_stack([matrix, rows]))[0], [size], 1)
    order = jnp.round(carried[:, 0] + carried[:, 0] @ jnp.triu(lu.T, 1)).astype(jnp.int32)

    def solve(rhs: Vector, transposed: bool) -> Vector:
        if not transposed:
            rhs = rhs.at[order].get(mode="clip", wrap_negative_indices=False)
        for lower in (not transposed, transposed):
            rhs = jax.lax.linalg.triangular_solve(
                lu,
                rhs[:, None],
                left_side=True,
                lower=lower,
                unit_diagonal=lower,
                transpose_a=transposed,
            )[:, 0]
        return jnp.where(order[:, None] == rows, rhs[:, None], 0).sum(0) if transposed else rhs

    return solve


def _factor_dense(matrix: Float[Array, "n n"], border: Border) -> Inverse:
    top = jnp.column_stack([matrix + jnp.diag(border.shift), border.column])
    return _lu_solver(jnp.vstack([top, jnp.append(border.row, border.corner)]))


class Dense(Jacobian):
    matrix: Float[Array, "n n"]

    @property
    def order(self) -> int:
        return len(self.matrix)

    def apply(self, v: Vector) -> Vector:
        return self.matrix @ v

    def diagonal(self) -> Vector:
        return jnp.diag(self.matrix)

    def factor(self, border: Border) -> Inverse:
        return _factor_dense(self.matrix, border)


class MatrixFree(Jacobian):
    """A Jacobian known by its products alone: the linear function that `jax.linearize` gives."""

    product: Callable[[Vector], Vector]
    size: int = eqx.field(static=True)

    @property
    def order(self) -> int:
        return self.size

    def apply(self, v: Vector) -> Vector:
        return self.product(v)

    def factor(self, border: Border) -> Inverse:
        def column(index: Array) -> Vector:
            return self.product(jax.nn.one_hot(index, self.size, dtype=border.row.dtype))

        return _factor_dense(jax.lax.map(column, jnp.arange(self.size), batch_size=16).T, border)


class Refined(Jacobian):
    """Exact products, solved by iterative refinement from a matrix that is nearly the same.

    Its solutions are checked on the way, and are NaN if they fail.
    """

    product: Callable[[Vector], Vector]
    rough: Dense

    @property
    def order(self) -> int:
        return self.rough.order

    def apply(self, v: Vector) -> Vector:
        return self.product(v)

    def inverse(self, border: Border, accuracy: float) -> Inverse:
        return self.factor(border)

    def checked_inverse(self, border: Border) -> CheckedInverse:
        inverse = self.factor(border)

        def solve(rhs: Bordered, transposed: bool) -> tuple[Bordered, Array]:
            solution = inverse(rhs, transposed)
            return solution, jnp.isfinite(solution).all()

        return solve

    def factor(self, border: Border) -> Inverse:
        inverse = self.rough.factor(border)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                solution, _, count = carry
                miss = rhs - self.multiplier(border, transposed)(solution)
                change = inverse(miss, transposed)
                # The error left is about the square of this relative change.
                settled = jnp.abs(change).max() <= limits().eps ** 0.4 * jnp.abs(solution).max()
                return solution + change, settled & is_negligible(miss, rhs), count + 1

            def going(carry: tuple[Array, ...]) -> Array:
                return ~carry[1] & (carry[2] < _MOST_REFINEMENTS) & ~jnp.isnan(carry[0]).any()

            start: tuple[Array, ...] = inverse(rhs, transposed), jnp.array(False), jnp.array(0)
            solution, settled, _ = jax.lax.while_loop(going, refine, start)
            return jnp.where(settled, solution, jnp.nan)

        return solve


class Bipartite(Jacobian):
    """`diag(1 / scale) @ [[diag(own_x), -upper], [-lower.T, diag(own_y)]]`.

    Each good interacts with the other side only, so the larger side is eliminated in closed form.
    """

    own: Vector
    scale: Vector
    upper: Float[Array, "X Y"]
    lower: Float[Array, "X Y"]

    @property
    def order(self) -> int:
        return min(self.upper.shape)

    def apply(self, v: Vector) -> Vector:
        x, y = jnp.split(v, [len(self.upper)])
        return (self.own * v - jnp.concatenate([self.upper @ y, x @ self.lower])) / self.scale

    def diagonal(self) -> Vector:
        return self.own / self.scale

    def checked_inverse(self, border: Border) -> CheckedInverse:
        # It is singular only where links between blocks have vanished. A ridge then picks one
        # solution, which gives the right derivatives of the masses.
        ridged = border._replace(shift=border.shift + ridge())
        # One factorization serves every tangent of a Hessian, so it pays for longer than in a step.
        direct = self.order <= 5 * dense_limit()
        inverse = self.factor(ridged) if direct else self.inverse(ridged, limits().eps ** 0.75)

        def solve(rhs: Bordered, transposed: bool) -> tuple[Bordered, bool]:
            solution = inverse(rhs, transposed)
            if direct:  # refinement takes the ridge's bias out
                solution += inverse(rhs - self.multiplier(border, transposed)(solution), transposed)
            return solution, True

        return solve

    def factor(self, border: Border) -> Inverse:
        rows, columns = self.upper.shape
        x, y = slice(0, rows), slice(rows, rows + columns)
        gone, kept = (x, y) if rows >= columns else (y, x)
        to_kept, from_gone = (self.upper, self.lower.T)
        if rows < columns:
            to_kept, from_gone = from_gone, to_kept
        diagonal = self.diagonal() + border.shift
        pivots = diagonal[gone]
        right = jnp.column_stack([-to_kept / self.scale[gone, None], border.column[gone]])
        below = jnp.vstack([-from_gone / self.scale[kept, None], border.row[gone]])
        right = right / pivots[:, None]
        corner = jnp.vstack(
            [
                jnp.column_stack([jnp.diag(diagonal[kept]), border.column[kept]]),
                jnp.append(border.row[kept], border.corner),
            ]
        )
        reduced = _lu_solver(corner - below @ right)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            first, rest = rhs[gone], jnp.append(rhs[kept], rhs[-1])
            if transposed:
                rest = reduced(rest - first @ right, True)
                first = (first - rest @ below) / pivots
            else:
                rest = reduced(rest - below @ (first / pivots), False)
                first = first / pivots - right @ rest
            return jnp.concatenate([first, rest] if gone is x else [rest[:-1], first, rest[-1:]])

        return solve

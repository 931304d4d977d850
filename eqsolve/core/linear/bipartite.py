"""The Jacobian of a two-sided market, in which each good interacts with the other side only."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.core.jacobians import (
    Border,
    Bordered,
    CheckedInverse,
    Inverse,
    Jacobian,
    Vector,
    ridge,
)
from eqsolve.core.linear.dense import bordered
from eqsolve.runtime.arrays import limits
from eqsolve.runtime.special.elimination import lu_solver


class Bipartite(Jacobian):
    """`J = diag(1 / scale) @ [[diag(own_x), -upper], [-lower.T, diag(own_y)]]`.

    Order the bordered system as `[[D, R], [B, C]]`, where D is the diagonal block of the larger
    side, and C holds the smaller side and the border. Only the Schur complement `C − B D⁻¹ R` is
    factorized. For X ≥ Y that takes about X·Y² operations, where the whole would take (X + Y)³.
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
        # The system is singular only if the links between groups of types have vanished. A ridge
        # then picks one solution, which gives the right derivatives of the masses.
        ridged = border._replace(shift=border.shift + ridge())
        # One factorization serves every column of a Hessian, so it pays at larger sizes here.
        direct = self.order <= 5 * self.factors_at_most
        inverse = self.factor(ridged) if direct else self.inverse(ridged, limits().eps ** 0.75)

        def solve(rhs: Bordered, transposed: bool) -> tuple[Bordered, bool]:
            solution = inverse(rhs, transposed)
            if direct:  # one step of iterative refinement removes the ridge's bias
                solution += inverse(rhs - self.multiplier(border, transposed)(solution), transposed)
            return solution, True

        return solve

    def factor(self, border: Border) -> Inverse:
        rows, columns = self.upper.shape
        x, y = slice(0, rows), slice(rows, rows + columns)
        large, small = (x, y) if rows >= columns else (y, x)
        across, back = (self.upper, self.lower.T) if large is x else (self.lower.T, self.upper)
        diagonal = self.diagonal() + border.shift
        pivots = diagonal[large]
        right = jnp.column_stack([-across / self.scale[large, None], border.column[large]])
        below = jnp.vstack([-back / self.scale[small, None], border.row[large]])
        right = right / pivots[:, None]
        kept = Border(diagonal[small], border.column[small], border.row[small], border.corner)
        complement = lu_solver(bordered(0, kept) - below @ right)

        def solve(rhs: Bordered, transposed: bool) -> Bordered:
            first, rest = rhs[large], jnp.append(rhs[small], rhs[-1])
            if transposed:
                rest = complement(rest - first @ right, True)
                first = (first - rest @ below) / pivots
            else:
                rest = complement(rest - below @ (first / pivots), False)
                first = first / pivots - right @ rest
            return jnp.concatenate([first, rest] if large is x else [rest[:-1], first, rest[-1:]])

        return solve

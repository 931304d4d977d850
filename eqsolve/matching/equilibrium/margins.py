"""The masses of the types, and how the totals of the cells are compared with them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Vector
from eqsolve.runtime.arrays import log_range, safe_log
from eqsolve.runtime.special.columns import ones_like
from eqsolve.runtime.special.exponential import bulk_exp, prefers_series
from eqsolve.runtime.tracing import Module

Rows = Float[Array, "X"]
Columns = Float[Array, "Y"]


def capped_exp(x: Array) -> Array:
    """`exp(x)`, held low enough that sums and rescalings of it stay finite."""
    cap = 0.55 * log_range()
    return bulk_exp(jnp.where(x > cap, cap, x))


class Margins(Module):
    """The masses n and m in one vector, whose first `rows` entries are the x side."""

    masses: Vector
    rows: int = eqx.field(static=True)
    singles: bool = eqx.field(static=True)

    @property
    def active(self) -> Bool[Array, "n"]:
        return self.masses > 0

    @property
    def safe(self) -> Vector:
        """The masses, with 1 for an empty type so that they can divide."""
        return jnp.where(self.active, self.masses, 1)

    @property
    def signs(self) -> Vector:
        """`signs * p` is `(a, b)`."""
        return jnp.where(jnp.arange(len(self.masses)) < self.rows, -1, 1).astype(self.masses.dtype)

    def split(self, values: Vector) -> tuple[Rows, Columns]:
        return values[: self.rows], values[self.rows :]

    def unmatched(self, p: Vector) -> Vector:
        """The masses of singles, exp(a) and exp(b); zeros under full assignment."""
        return jnp.where(self.active, capped_exp(self.signs * p), 0) if self.singles else p * 0

    def totals(self, cells: Float[Array, "X Y"]) -> tuple[Rows, Columns]:
        """The sums of the rows, and of the columns."""
        if not prefers_series(cells):
            return cells.sum(1), cells.sum(0)
        # XLA would compute the cells again inside each sum, and one at a time.
        rows, columns = self.split(ones_like(jax.lax.stop_gradient(self.safe)))
        return cells @ columns, rows @ cells

    def residual(self, p: Vector, rows: Rows, columns: Columns) -> Vector:
        """log(total / mass) for each type, given its couples. The x side's sign is reversed."""
        totals = jnp.concatenate([rows, columns]) + self.unmatched(p)
        return self.signs * safe_log(jnp.where(self.active, totals / self.safe, 1))

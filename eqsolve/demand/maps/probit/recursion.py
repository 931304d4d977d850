"""The GHK recursion for one good's probit share at each node, and its derivatives.

A good is chosen if, for each of its R rivals r, the rival's shock less its own is below
δ_good − δ_r. Write those differences of shocks as L e, with L lower triangular and e standard
normal. Divide row r by L_rr, to get the *leads* m_r = (δ_good − δ_r) / L_rr and the matrix
B_rk = L_rk / L_rr for k < r. Given uniform draws u, the recursion is

    z_r = m_r − Σ_{k<r} B_rk e_k,        e_r = Φ⁻¹(u_r Φ(z_r)),

and the share is the mean over the draws of Π_r Φ(z_r). See Train (2009, chapter 5).

For the derivatives, let h_r = φ(z_r) / Φ(z_r) and ρ_r = ∂e_r / ∂z_r = u_r φ(z_r) / φ(e_r). The
gradient g of the log of the product in m then follows from one recursion backwards,

    g_r = h_r − ρ_r Σ_{k>r} B_kr g_k.

Every further derivative is a solve with the triangular matrix I + B diag(ρ) or its transpose. So no
loop is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqsolve.demand.maps.base import Available, Consumers, Goods
from eqsolve.runtime.arrays import full_precision, item, limits, with_item
from eqsolve.runtime.control import small_map, small_scan
from eqsolve.runtime.special.exponential import bulk_exp
from eqsolve.runtime.special.normal import normal, normal_quantile
from eqsolve.runtime.special.rules import LastingRule

Covariance = Float[Array, "J J"]
Square = Float[Array, "R R"]
ByRival = Float[Array, "R I"]
Tiles = Float[Array, "T R I"] | np.ndarray  # the uniform draws, in T tiles of I nodes
TileWeights = Float[Array, "T I"] | np.ndarray
Scan = Callable[..., Any]  # `jax.lax.scan`, or `small_scan` where no `small_map` is around it
TILE = 128  # nodes that go through the recursion together
_CERTAIN = 40.0  # a score at which the normal tail and density are zero
_BLOCK = 10  # at most this many rivals' draws are added up in one pass


def _blocks(rivals: int) -> int:
    """The number of blocks in which the sum over the rivals is taken."""
    return -(-rivals // _BLOCK)


def padding(rivals: int) -> int:
    """How many idle rivals to add, so that all blocks have the same size."""
    return -rivals % _blocks(rivals)


def _substitute(
    matrix: Square, solve: Callable[..., Any], rows: Any, carried: Any, reverse: bool, scan: Scan
) -> tuple[tuple[ByRival, Any], Any]:
    """Forward substitution, x_r = f_r(Σ_{k<r} matrix_rk x_k), or backward if `reverse`.

    `solve(sum, row, carried)` is f_r, with `row` the entry r of `rows`. It returns x_r, a value to
    carry to the next row, and any other output. The result is ((x, the last carried value), the
    other outputs by row).
    """
    blocks = _blocks(len(matrix))
    size, empty = len(matrix) // blocks, jnp.zeros_like(rows[0])

    def one(carry: tuple[ByRival, Any], row: tuple[Any, ...]) -> tuple[Any, Any]:
        (unknowns, carried), (index, coefficients, row) = carry, row

        def added(first: Array, known: Array) -> Array:
            own = (first + k for k in range(size))
            return sum((item(coefficients, k) * item(unknowns, k) for k in own), known)

        def block(number: Array, known: Array) -> Array:
            first = number * size
            is_known = first + size > index + 1 if reverse else first < index
            return jax.lax.cond(is_known, added, lambda _, known: known, first, known)

        if blocks == 1:
            known = coefficients @ unknowns
        else:
            known = jax.lax.fori_loop(0, blocks, block, empty[0])
        unknown, carried, more = solve(known, row, carried)
        return (with_item(unknowns, index, unknown), carried), more

    numbered = jnp.arange(len(matrix)), matrix.astype(empty.dtype), rows
    return scan(one, (empty, carried), numbered, reverse=reverse)


class Recursion(NamedTuple):
    """All that the recursion gives at each node, in the notation above."""

    probability: Consumers  # w Π_r Φ(z_r), each node's part of the share
    gradient: ByRival  # g_r, the derivative of the log of that in m_r
    shocks: ByRival  # e_r
    hazards: ByRival  # h_r
    ratios: ByRival  # ρ_r


class Comparison(NamedTuple):
    """One good against its rivals, in the notation above."""

    leads: Float[Array, "R"]  # m
    cholesky: Square  # B, below the diagonal
    scales: Float[Array, "R"]  # 1 / L_rr
    rivals: Float[Array, "R"]  # 0 for padding, and for a good that is not available

    @classmethod
    def of(cls, cov: Covariance, delta: Goods, available: Available, good: Int[Array, ""]) -> Self:
        """The comparison for `good`, given the covariance of all the goods' shocks."""
        size = len(cov)
        extra = padding(size - 1)

        def others(rows: Array) -> Array:
            return jnp.where(jnp.arange(size - 1) < good, rows[..., :-1], rows[..., 1:])

        def differences(rows: Array) -> Array:
            own = jnp.where(jnp.arange(size) == good, rows, 0).sum(-1, keepdims=True)
            return others(rows) - own

        cov = jnp.where(available[:, None] & available, cov, jnp.eye(size))
        cholesky = jnp.pad(jnp.linalg.cholesky(differences(differences(cov).T)), (0, extra))
        scales = 1 / (jnp.diag(cholesky) + (jnp.arange(len(cholesky)) >= size - 1))
        leads, rivals = (jnp.pad(v, (0, extra)) for v in (-differences(delta), others(available)))
        return cls(scales * leads, scales[:, None] * cholesky, scales, rivals.astype(delta.dtype))

    def forward(self, draws: ByRival, weights: Consumers, dtype: Any = None) -> Any:
        """The forward recursion, as ((e, each node's part of the share), (h, ρ)).

        h and ρ are computed in `dtype`. With no `dtype`, None takes the place of the pair.
        """

        def beat(known: Array, row: tuple[Array, ...], probability: Array) -> tuple[Any, ...]:
            draw, lead, rival = row
            score = jnp.where(rival > 0, lead - known, _CERTAIN)
            step, _, density = normal(score)
            step = jnp.maximum(step, limits().tiny ** 0.3)
            level = jnp.minimum(jnp.maximum(draw * step, limits().tiny ** 0.3), 1 - limits().eps)
            shock = normal_quantile(level)
            if dtype is None:
                return shock, probability * step, None
            # Neither h nor ρ can be large, so single precision has the range for them.
            ratio = bulk_exp(((shock * shock - score * score) / 2).astype(dtype), TILE)
            slopes = (density / step).astype(dtype), draw.astype(dtype) * ratio
            return shock, probability * step, slopes

        rows = draws, self.leads, self.rivals
        return _substitute(self.cholesky, beat, rows, weights, False, jax.lax.scan)

    def forward_and_back(self, draws: ByRival, weights: Consumers, dtype: Any = None) -> Recursion:
        """Both recursions. The backward one runs in `dtype`, by default that of the draws."""
        (shocks, probability), slopes = self.forward(draws, weights, dtype or draws.dtype)
        gradient = _backward(self.cholesky, slopes[1], slopes[0], jax.lax.scan)
        return Recursion(probability, gradient, shocks, *slopes)


@LastingRule
def recursion(comparison: Comparison, draws: Tiles, weights: TileWeights) -> tuple[Array, ...]:
    """The `probability`, `gradient` and `shocks` of each tile's `Recursion`."""
    return small_map(lambda *tile: comparison.forward_and_back(*tile)[:3], draws, weights)


@recursion.defjvp
def _recursion_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return jax.jvp(lambda *at: _full_recursion(*at)[:3], primals, tangents)


@LastingRule
def _full_recursion(comparison: Comparison, draws: Tiles, weights: TileWeights) -> Recursion:
    """Each tile's whole `Recursion`. Only the derivatives of `recursion` need h and ρ."""
    return small_map(comparison.forward_and_back, draws, weights)


@_full_recursion.defjvp
@jax.jit  # so that it is traced once
def _full_recursion_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    at = _full_recursion(*primals)
    return at, jax.vmap(_tangent, (None, None, 0))(primals[0], tangents[0], at)


def _tangent(comparison: Comparison, change: Comparison, at: Recursion) -> Recursion:
    """The change in one tile's `Recursion`, for a change dm in the leads and dB in the matrix.

    The scores change by the dz that solves (I + B diag(ρ)) dz = dm − dB e, and then

        de = ρ dz,        dh = −h (z + h) dz,        dρ = ρ (e ρ − z) dz.

    The change in g solves the transposed system.
    """
    below, moved_below = jnp.tril(comparison.cholesky, -1), jnp.tril(change.cholesky, -1)
    with full_precision():
        scores = comparison.leads[:, None] - below @ at.shocks
        direct = change.leads[:, None] - moved_below @ at.shocks
        d_scores = _solve_linearized(below, at.ratios, direct, False)
        hazards = -at.hazards * (scores + at.hazards) * d_scores
        ratios = at.ratios * (at.shocks * at.ratios - scores) * d_scores
        left = hazards - ratios * (below.T @ at.gradient)
        left -= at.ratios * (moved_below.T @ at.gradient)
        gradient = _solve_linearized(below, at.ratios, left, True)
    probability = at.probability * (at.gradient * direct).sum(0)
    return Recursion(probability, gradient, at.ratios * d_scores, hazards, ratios)


def _forward(below: Square, ratios: ByRival, rhs: ByRival, scan: Scan) -> ByRival:
    """At each node, the x with (I + below @ diag(ratios)) x = rhs."""

    def step(known: Array, row: tuple[Array, Array], _: None) -> tuple[Array, None, Array]:
        return (row[0] - known) * row[1], None, row[0] - known

    return _substitute(below, step, (rhs, ratios), None, False, scan)[1]


def _backward(below: Square, ratios: ByRival, rhs: ByRival, scan: Scan) -> ByRival:
    """At each node, the x with (I + diag(ratios) @ below.T) x = rhs."""

    def step(later: Array, row: tuple[Array, Array], _: None) -> tuple[Array, None, None]:
        return row[0] - later * row[1], None, None

    return _substitute(below.T, step, (rhs, ratios), None, True, scan)[0][0]


def _solve_linearized(below: Square, ratios: ByRival, rhs: ByRival, transposed: bool) -> ByRival:
    """`_forward`, or `_backward` if `transposed`, with the derivatives of a linear solve."""

    def multiply(x: ByRival) -> ByRival:
        return x + (ratios * (below.T @ x) if transposed else below @ (ratios * x))

    ways = (_backward, _forward) if transposed else (_forward, _backward)
    solvers = (lambda _, rhs, way=way: way(below, ratios, rhs, small_scan) for way in ways)
    return jax.lax.custom_linear_solve(multiply, rhs, *solvers)

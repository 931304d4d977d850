"""A quantile of the ratio r = −g / m under normal tastes, by exact integration along lines.

With h = g + q m, the event r ≤ q is h m ≥ 0. Write the tastes as ν = z + t u, where u is the
direction in which h rises fastest and z is orthogonal to it. Given z, the event is a union of
intervals of t between the roots of h and of m, and so its probability is a sum of normal ones.
Their mean F(q) over some Sobol points z is smooth in q and in the parameters, unlike a count of
draws (conditional Monte Carlo, as in Fu, Hong and Hu 2009). If r depends on one direction alone,
there is one line for each kind of consumer, and F is exact.

The quantile solves F(q) = τ, and its slopes follow from the implicit function theorem. With w for
a line's weight and φ for the normal density,

    dF = Σ_{h = 0} w φ(t) sign(m) dh / |∂h/∂t| + Σ_{m = 0} w φ(t) sign(h) dm / |∂m/∂t| + Σ F dw.

The second sum counts the people whose ratio passes through infinity.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from eqsolve.demand.outputs.money.ratios.kinds import Kinds, Numbers, Points, Summary
from eqsolve.demand.outputs.money.ratios.valuations import Tastes

_GRID_POINTS = 2**16  # on all the lines together, but at least 17 on each


class Lines(NamedTuple):
    """The tastes `origins + t * directions`, for some kinds of consumer."""

    kinds: Int[np.ndarray, "L"]
    origins: Tastes
    directions: Tastes

    def at(self, lines: np.ndarray, t: Numbers) -> tuple[np.ndarray, Tastes]:
        return self.kinds[lines], self.origins[lines] + t[:, None] * self.directions[lines]

    def tabulated(self, kinds: Kinds, grid: Numbers) -> Float[np.ndarray, "2 L grid"]:
        """g and m."""
        lines = np.arange(len(self.kinds))
        found = kinds.values(*self.at(lines.repeat(len(grid)), np.tile(grid, len(lines))))
        return found.reshape(2, len(lines), len(grid))

    def roots(
        self, kinds: Kinds, factors: Numbers, lines: np.ndarray, low: Numbers, high: Numbers
    ) -> Numbers:
        """The t between `low` and `high` at which `factors @ (g, m)` changes its sign."""
        from scipy.optimize import elementwise

        def function(t: Numbers, own: np.ndarray) -> Numbers:
            return factors @ kinds.values(*self.at(own.astype(int), t))

        if not len(lines):
            return low
        found = elementwise.find_root(
            function, (low, high), args=(lines,), tolerances={"xatol": 1e-12, "xrtol": 1e-13}
        )
        # Rounding can take the change of sign away from a root that lies at an end.
        nearer = np.where(np.abs(found.f_bracket[0]) < np.abs(found.f_bracket[1]), low, high)
        return np.where(np.isfinite(found.x), found.x, nearer)


class _Crossings(NamedTuple):
    """Where h or m changes its sign, by line and interval of the grid."""

    is_positive: Bool[np.ndarray, "L intervals"]  # at the start of the interval
    has_root: Bool[np.ndarray, "L intervals"]
    t: Float[np.ndarray, "L intervals"]  # the root; or if there is none, the interval's end
    below: Float[np.ndarray, "L intervals"]  # Φ(t)


def lines_through(kinds: Kinds, points: Points, basis: np.ndarray, guess: float) -> Lines:
    """A line for each point, in the direction in which its kind's h rises at ν = 0.

    The points' tastes lie in the span of the orthonormal rows of `basis`. Their last coordinate in
    it is dropped, and a Householder reflection makes the others orthogonal to the line.
    """
    own, index = np.unique(points.kinds, return_inverse=True)
    gains, money = kinds.gradients(own, kinds.everyone.tastes[own])
    rises = np.nan_to_num((gains + guess * money) @ basis.T, posinf=0, neginf=0)
    rises = np.where(rises.any(1, keepdims=True), rises, 1)
    u = (rises / np.linalg.norm(rises, axis=1, keepdims=True))[index]
    z, mirror = points.tastes @ basis.T, u.copy()
    z[:, -1], mirror[:, -1] = 0, u[:, -1] + np.where(u[:, -1] < 0, -1, 1)
    z -= 2 * mirror * ((z * mirror).sum(1) / (mirror**2).sum(1))[:, None]
    return Lines(points.kinds, z @ basis, u @ basis)


def quantile(
    kinds: Kinds, lines: Lines, weights: Numbers, level: float, start: tuple[float, float]
) -> tuple[Summary, Numbers] | None:
    """The quantile, and on each line the probability of a lower ratio.

    The search starts from the two values in `start`. It gives None if F does not pass smoothly
    through the level, or if the utility is undefined for more than a millionth of the people.
    """
    # The shift keeps the grid off round numbers, at which a root or a kink is likely.
    grid = np.linspace(-8, 8, int(np.clip(_GRID_POINTS // len(weights), 17, 2049))) + 1e-3 * np.pi
    table, edges = lines.tabulated(kinds, grid), scipy.special.ndtr(grid)
    is_finite = np.isfinite(table).all(0)
    is_known, table = is_finite[:, 1:] & is_finite[:, :-1], np.where(is_finite, table, 0)
    if weights @ ~is_known @ np.diff(edges) > 1e-6:
        return None

    def crossings(*factors: float) -> _Crossings:
        is_positive = np.tensordot(factors, table, 1) > 0
        has_root = is_known & (is_positive[:, 1:] != is_positive[:, :-1])
        t, below = (np.tile(own[1:], (len(weights), 1)) for own in (grid, edges))
        line, k = np.nonzero(has_root)
        t[line, k] = lines.roots(kinds, np.array(factors), line, grid[k], grid[k + 1])
        below[line, k] = scipy.special.ndtr(t[line, k])
        return _Crossings(is_positive[:, :-1], has_root, t, below)

    def by_line(zeros: _Crossings) -> Numbers:
        between = np.abs(zeros.below - poles.below)
        agree = zeros.is_positive == poles.is_positive
        return np.where(agree, np.diff(edges) - between, between).sum(1, where=is_known)

    excesses: dict[float, float] = {}

    def excess(q: float) -> float:
        if q not in excesses:
            excesses[q] = weights @ by_line(crossings(1, q)) - level
        return excesses[q]

    poles, (low, high) = crossings(0, 1), start
    for _ in range(60):
        if excess(low) > 0:
            low, high = low - 2 * (high - low), low
        elif excess(high) < 0:
            low, high = high, high + 2 * (high - low)
        else:
            break
    else:
        return None
    q = scipy.optimize.brentq(excess, low, high, xtol=1e-11 * (high - low), disp=False)
    if abs(excess(q)) > 1e-6 * min(level, 1 - level):
        return None

    # Where g and m vanish together, the ratio is continuous and the two roots cancel.
    zeros, slopes, density = crossings(1, q), np.zeros(kinds.shape), 0.0
    cancel = zeros.has_root & poles.has_root & (np.abs(zeros.t - poles.t) < 1e-9)
    for own, factors, other in (zeros, (1, q), poles), (poles, (0, 1), zeros):
        line, k = np.nonzero(own.has_root & ~cancel)
        t = own.t[line, k]
        at = lines.at(line, t)
        values = kinds.values(*at)
        rises = (np.tensordot(factors, kinds.gradients(*at), 1) * lines.directions[line]).sum(1)
        signs = np.where(other.is_positive[line, k] != (other.t[line, k] < t), 1, -1)
        # At a jump across zero, nobody is on the margin.
        is_smooth = np.abs(factors @ values) < 1e-7 * np.abs(rises)
        margins = weights[line] * scipy.stats.norm.pdf(t) * signs * is_smooth
        margins /= np.where(is_smooth, np.abs(rises), 1)
        slopes += kinds.slopes(*at, factors[0] * margins, factors[1] * margins, 0 * margins)
        density += factors[0] * margins @ values[1]
    if not density > 0:
        return None
    below, origin = by_line(zeros), kinds.everyone
    on_weights = np.bincount(lines.kinds, weights * (below - level), len(origin.kinds))
    slopes += kinds.slopes(origin.kinds, origin.tastes, 0 * on_weights, 0 * on_weights, on_weights)
    return Summary(q, -slopes / density), below

"""A quantile of the ratio r = −g / m under normal tastes, by exact integration along lines.

With h = g + q m, the event r ≤ q is h m ≥ 0. Write the tastes as ν = z + t u, where u is a
direction in which h rises steeply and z is orthogonal to it. Given z, the event is a union of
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
        self,
        kinds: Kinds,
        factors: Numbers,
        lines: np.ndarray,
        ends: np.ndarray,
        values: np.ndarray,
    ) -> Numbers:
        """The t at which `factors @ (g, m)` is zero, between two `ends` where it has `values`."""
        from scipy.optimize import elementwise

        def function(t: Numbers, own: np.ndarray) -> Numbers:
            return factors @ kinds.values(*self.at(own.astype(int), t))

        # With normal coefficients the function is linear, and interpolation finds the root.
        rise = values[1] - values[0]
        t = ends[0] - values[0] / rise * (ends[1] - ends[0])
        is_open = ~(np.abs(function(t, lines)) <= 1e-12 * np.abs(rise))
        if is_open.any():
            tolerances = {"xatol": 1e-12, "xrtol": 1e-13}
            found = elementwise.find_root(
                function, tuple(ends[:, is_open]), args=(lines[is_open],), tolerances=tolerances
            )
            # Rounding can take the change of sign away from a root that lies at an end.
            t[is_open] = np.where(np.isfinite(found.x), found.x, t[is_open])
        return t


class _Crossings(NamedTuple):
    """Where h or m changes its sign, by line and interval of the grid."""

    is_positive: Bool[np.ndarray, "L intervals"]  # at the start of the interval
    has_root: Bool[np.ndarray, "L intervals"]
    t: Float[np.ndarray, "L intervals"]  # the root; or if there is none, the interval's end
    below: Float[np.ndarray, "L intervals"]  # Φ(t)


def _units(rows: np.ndarray) -> np.ndarray:
    """Each row at length one, or zero if it has no direction."""
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def lines_through(kinds: Kinds, points: Points, basis: np.ndarray, guess: float) -> Lines:
    """A line for each point, in the direction in which its kind's h rises at ν = 0.

    If m takes both signs, the line is turned halfway to the gradient of m.

    The points' tastes lie in the span of the orthonormal rows of `basis`. Their last coordinate in
    it is dropped, and a Householder reflection makes the others orthogonal to the line.
    """
    own, index = np.unique(points.kinds, return_inverse=True)
    gains, money = kinds.gradients(own, kinds.everyone.tastes[own])
    u = _units((gains + guess * money) @ basis.T)
    if np.ptp(np.sign(kinds.values(points.kinds, points.tastes)[1])) == 2:
        # The probability would jump between lines that run parallel to the surface m = 0.
        across = _units(money @ basis.T)
        u += np.where((u * across).sum(1, keepdims=True) < 0, -across, across)
    u = _units(np.where(u.any(1, keepdims=True), u, 1))[index]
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
        values = np.tensordot(factors, table, 1)
        is_positive = values > 0
        has_root = is_known & (is_positive[:, 1:] != is_positive[:, :-1])
        t, below = (np.tile(own[1:], (len(weights), 1)) for own in (grid, edges))
        line, k = np.nonzero(has_root)
        ends = np.array([k, k + 1])
        t[line, k] = lines.roots(kinds, np.array(factors), line, grid[ends], values[line, ends])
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

"""The values of one parameter that a test does not reject, as a union of intervals.

In a linear model with one endogenous term, every end is an eigenvalue, so the set is exact.
Otherwise the test is made at values that lead away from the estimate in growing steps, as far as
a bound or as the markets can be solved. Each change of verdict is then found by Brent's method.
A piece ends only at a value that is truly rejected. If the search gives out inside a piece, as when
the other parameters run off to where no market can be solved, the piece reaches to the bound.
"""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy

from eqsolve.demand.instruments.s_test import Profiled, STest
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.runtime.errors import SolveError

_MOST_FAILURES = 6  # in one direction; each halves the step
_DOUBTFUL = 4.0  # a rejection by less than this factor is checked from a second start
# A rejection by less than this factor is also checked from these multiples of the other estimates.
_CLOSE, _OTHER_SCALES = 1.3, (0.7, 0.35, 1.5, 3.0)
_FAR = 16.0  # standard errors; nearer, a failure of the markets is an edge of the model


class Inversion:
    """The search for one confidence set. `centre` is the estimate, and `scale` its rough error."""

    def __init__(self, test: STest, centre: float, scale: float) -> None:
        self.test, self.critical, self.centre, self.scale = test, test.critical, centre, scale
        self.found: dict[float, Profiled] = {}

    def excess(self, value: float, near: Evaluation | None = None) -> float:
        """S less its critical value, or NaN if the markets cannot be solved at `value`."""
        if value not in self.found:
            test, estimate = self.test, self.test.estimate
            if near is None:
                near = estimate.point
                if self.found and not test.is_linear:
                    near = self.found[min(self.found, key=lambda own: abs(own - value))].point
            best = test.at(value, near)
            # A search can rest at a local minimum, as at a sigma of zero, and reject wrongly.
            is_doubtful = self.critical < best.statistic < _DOUBTFUL * self.critical
            if test.moving.any() and (is_doubtful or np.isnan(best.statistic)):
                other = test.at(value, estimate.point, estimate.route.start)
                best = other if other.statistic < best.statistic or not is_doubtful else best
            for factor in _OTHER_SCALES * bool(test.moving.any()):
                if self.critical < best.statistic < _CLOSE * self.critical:
                    theta = estimate.point.theta[0] * np.where(test.moving, factor, 1)
                    other = test.at(value, best.point, theta)
                    best = other if other.statistic < best.statistic else best
            if np.isnan(best.statistic):
                return np.nan
            self.found[value] = best
        return self.found[value].statistic - self.critical

    def _grid(self, sign: int, bound: float) -> list[float]:
        """The values to test on one side of the estimate, in order."""
        if self.test.is_linear:
            steps = np.append(np.geomspace(0.25, 1e3, 48), [1e4, 1e6, 1e9])
        else:
            steps = np.append(np.geomspace(0.5, 32, 13), [64, 128, 256, 1e3, 1e4, 1e6])
        # A scale, such as a sigma, may fit as well with the other sign.
        values = [*(self.centre + sign * self.scale * steps), 0.0, -self.centre]
        if np.isfinite(bound):
            values += np.linspace(self.centre, bound, 9).tolist()
        inside = {float(v) for v in values if sign * self.centre < sign * v <= sign * bound}
        return sorted(inside, reverse=sign < 0)

    def _walk(self, sign: int, bound: float) -> bool:
        """Test the values on one side. Returns whether those beyond the last belong to the set."""
        reached, left, failures = [self.centre], self._grid(sign, bound), 0
        while left and failures < _MOST_FAILURES:
            excess = self.excess(left[0], self.found[reached[-1]].point)
            if excess > 0 >= self.excess(reached[-1]) and self.found[left[0]].is_cut_short:
                del self.found[left[0]]  # a longer search might not have rejected it
                excess, failures = np.nan, failures + 1
            if np.isnan(excess):
                left.insert(0, (reached[-1] + left[0]) / 2)
                failures += 1
            else:
                reached.append(left.pop(0))
        if (last := self.excess(reached[-1])) <= 0 or reached[-1] == bound:
            return last <= 0
        # Far away, S tends to its limit like 1 / distance. What cannot be ruled out is kept.
        far, *nearer = np.abs(np.array(reached[::-1]) - self.centre)
        if left and far < _FAR * self.scale:
            return False  # as where a cost reaches zero; the values up to there were rejected
        if not (earlier := [k for k, own in enumerate(nearer) if 0 < own < 0.9 * far]):
            return True
        distance, before = nearer[earlier[0]], self.excess(reached[-2 - earlier[0]])
        return bool(last + (last - before) * distance / (far - distance) <= 0)

    def _look_between(self) -> None:
        """Search around each turning point of S, where a narrow piece or gap could hide."""
        values = sorted(self.found)
        for three in zip(values, values[1:], values[2:]):
            left, middle, right = map(self.excess, three)
            sign = np.sign(middle)
            if sign < 0 and self.test.moving.any():
                continue  # such a gap is costly to look for, and to miss it is conservative
            # A parabola through three such points passes the middle one by far less than this.
            reach = 2 * max(sign * (left - middle), sign * (right - middle))
            if sign * middle <= min(sign * left, sign * right) and sign * middle < reach:
                scipy.optimize.minimize_scalar(
                    lambda value, sign=sign: np.nan_to_num(sign * self.excess(value), nan=1e300),
                    bounds=three[::2],
                    options={"xatol": (1e-6 if self.test.is_linear else 1e-2) * np.ptp(three)},
                )

    def _end(self, left: float, right: float) -> float:
        """Where the verdict changes. A value at which the markets fail is not rejected."""
        accuracy = 1e-12 if self.test.is_linear else 1e-6
        return scipy.optimize.brentq(
            lambda value: np.nan_to_num(self.excess(value), nan=-1.0),
            left,
            right,
            xtol=accuracy * self.scale,
            rtol=accuracy,
            disp=False,
        )

    def pieces(self) -> list[tuple[float, float]]:
        if np.isnan(self.excess(self.centre)):
            raise SolveError(
                "The markets cannot be solved at the estimate. Fit from another start."
            )
        lower, upper = self.test.bounds
        if (roots := self.test.crossings(self.centre, self.scale)) is not None:
            roots = np.unique(np.append(roots, self.centre))
            margin = self.scale + np.abs(roots - self.centre).max()
            outer = roots[0] - margin, roots[-1] + margin
            values: Iterable[float] = [*outer, *(roots[1:] + roots[:-1]) / 2]
            for value in values:
                self.excess(value)
            is_open = [self.excess(value) <= 0 for value in outer]
        else:
            is_open = [self._walk(-1, lower), self._walk(1, upper)]
            self._look_between()
        values = sorted(self.found)
        is_in = [self.excess(value) <= 0 for value in values]
        pairs = zip(itertools.pairwise(values), itertools.pairwise(is_in))
        ends = [self._end(*pair) for pair, (one, other) in pairs if one != other]
        if is_open[0]:
            ends = [lower, *([] if is_in[0] else values[:1]), *ends]
        if is_open[1]:
            ends = [*ends, *([] if is_in[-1] else values[-1:]), upper]
        return list(zip(ends[::2], ends[1::2]))

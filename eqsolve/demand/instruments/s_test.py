"""Stock and Wright's (2000) test that one parameter has a given value.

The statistic is S = gᵀV⁻¹g, for the total moments g = Σ_c s_c and V = Σ_c s_c s_cᵀ, where s_c sums
zᵢξᵢ over a sampled unit. Both are taken at the tested value, so nothing in S is estimated from a
first stage, and its distribution does not depend on the instruments' strength. In a linear model
it is the test of Anderson and Rubin (1949), for heteroskedastic or clustered errors.

The other exogenous terms are projected out of ξ and of the instruments. S is minimised over all
the other parameters. If those are weakly identified too, the test is conservative in the linear
model with errors of one variance (Guggenberger, Kleibergen, Mavroeidis and Chen 2012).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.instruments.sides import Side, split_like
from eqsolve.demand.instruments.tables import engine_of
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.parameters import limits_of
from eqsolve.runtime.errors import InputError

_ANGLES = 12  # starts for the other endogenous terms' coefficients
_MOST_EVALUATIONS = 60  # in one minimisation
_MOST_FAILURES = 4  # likewise, of values of θ at which some market cannot be solved
_SLOW = 3e-3  # two steps that each gain this part of the way to the critical value end a search


class Profiled(NamedTuple):
    """The least S at one tested value, and the equilibria where it was found."""

    statistic: float  # NaN if the markets could not be solved
    point: Evaluation
    # Whether the search was stopped by unsolvable markets or by its length, and not by a minimum.
    is_cut_short: bool = False


class _Finished(Exception):
    """Ends SciPy's search from inside."""


class _Equation:
    """One side, net of its exogenous terms.

    Its error is Y a, where Y holds the outcome and the endogenous terms that are neither tested nor
    part of θ. S does not depend on the scale of a, so a coefficient can pass through infinity.
    """

    def __init__(self, side: Side, theta: list[str], tested: str) -> None:
        self.side, part = side, side.regression.parts[0]
        self.hosts, labels = part.hosts, np.array(side.labels, object)
        searched = np.array([label in theta for label in labels], bool)
        is_tested = (labels == tested) & ~searched
        exogenous = ~side.endogenous & ~searched & ~is_tested
        axes = np.linalg.qr(part.loadings[:, exogenous], mode="complete")[0]
        self.exogenous, self.basis = np.split(part.basis @ axes, [exogenous.sum()], axis=1)
        x = self._projected(part.x)
        self.tested = x @ is_tested
        self.searched = x @ (labels[:, None] == np.array(theta, object))
        self.others = x[:, side.endogenous & ~searched & ~is_tested]

    def _projected(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.exogenous @ self.hosts.sum(self.exogenous.T @ columns)

    def net(self, by_flat_row: np.ndarray) -> np.ndarray:
        return self._projected(self.side.net(0, by_flat_row))

    def starts(self, columns: np.ndarray) -> np.ndarray:
        """Candidates for a, in rows: a circle through LIML's and the next best direction."""
        fitted = self.hosts.sum(self.basis.T @ columns)
        gram = self.hosts.sum(columns.T @ columns)
        ridge = 1e-14 * np.diag(np.diag(gram)) + 1e-300
        vectors = scipy.linalg.eigh(fitted.T @ fitted, gram + ridge)[1]
        angles = np.pi * np.arange(_ANGLES) / _ANGLES
        return np.column_stack([np.cos(angles), np.sin(angles)]) @ vectors[:, :2].T


class STest:
    """The test of the parameter `label` of a fit, at any value. It rejects if S > `critical`."""

    def __init__(self, estimate: Estimate, study: DemandGMM, label: str, level: float) -> None:
        self.estimate, self.study, self.sampling = estimate, study, study.sampling(0)
        theta, start = estimate.point.theta[0], estimate.route.start
        limits = limits_of(estimate.method, study.labels, start, study.bounds)
        self.limits = limits.within(study.domain, study.labels)
        self.is_tested = np.array([own == label for own in study.labels], bool)
        self.moving = (self.limits.lower < self.limits.upper) & ~self.is_tested
        self.equations = [_Equation(side, study.labels, label) for side in study.sides]
        self.bases = [own.basis for own in self.equations]
        # A survey's covariance describes its respondents, so it is not updated with θ.
        surveys = [np.linalg.cholesky(own) for own in study.survey_covariances(estimate.point)]
        self.survey_root = np.linalg.inv(scipy.linalg.block_diag(np.zeros((0, 0)), *surveys))
        self.instruments = sum(own.shape[1] for own in self.bases)
        others = self.moving.sum() + sum(own.others.shape[1] for own in self.equations)
        self.df = int(self.instruments + len(self.survey_root) - others)
        self.critical = self._critical_value(level)
        se = np.ones(len(theta))
        if estimate.cov is not None:
            se = np.sqrt(np.abs(np.diag(estimate.cov[0])[study.positions]))
        self.sizes = np.maximum(np.abs(start), np.where(se > 0, np.fmin(se, 1), 1))

    @functools.cached_property
    def engine(self) -> Engine:
        return engine_of(self.estimate)

    @property
    def is_linear(self) -> bool:
        """Whether θ stays where it is, so that no market need be solved."""
        return not (self.moving | self.is_tested).any()

    @property
    def bounds(self) -> tuple[float, float]:
        lower, upper = (end[self.is_tested] for end in self.limits)
        return float(lower.max(initial=-np.inf)), float(upper.min(initial=np.inf))

    def _critical_value(self, level: float) -> float:
        """The quantile of S, which tends to that of χ²(df) in large samples.

        With n sampled units S is at most n, and for normal errors S / n is Beta(df / 2, (m − df) /
        2). For clusters m = n. For rows, m is n less the number of effects and terms projected out.
        """
        clusters, units = self.sampling.clusters, self.sampling.rows
        spare = units - max(own.side.absorbed(0) + own.exogenous.shape[1] for own in self.equations)
        if clusters is not None:
            spare = units = clusters.count
        if spare <= self.instruments:
            kind = "rows" if clusters is None else "clusters"
            raise InputError(
                f"robust_set needs more {kind} ({spare:.0f}) than excluded instruments "
                f"({self.instruments}). Fit with fewer instruments."
            )
        if len(self.survey_root):
            return float(scipy.special.chdtri(self.df, 1 - level) * units / spare)
        return float(units * scipy.special.betaincinv(self.df / 2, (spare - self.df) / 2, level))

    def _scores(self, errors: list[np.ndarray]) -> Float[np.ndarray, "units instruments"]:
        return self.sampling.totals(np.hstack([z * e[:, None] for z, e in zip(self.bases, errors)]))

    def _total(self, scores: np.ndarray) -> np.ndarray:
        return self.sampling.products(scores, np.ones(len(scores)))

    def _whitened(self, errors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """R g, for a root R with RᵀR = V⁻¹; that root; and the units' scores."""
        scores = self._scores(errors)
        squares = self.sampling.products(scores, scores)
        scale = np.sqrt(np.where(np.diag(squares) > 0, np.diag(squares), 1))
        sizes, axes = np.linalg.eigh(squares / scale / scale[:, None])
        # g lies in the span of V, so a direction with no variance adds nothing to S.
        root = (axes / np.sqrt(np.where(sizes > 1e-13, sizes, np.inf))).T / scale
        return root @ self._total(scores), root, scores

    def _columns(self, point: Evaluation, value: float) -> list[np.ndarray] | None:
        """By side, Y at the tested value. None if some market has no solution or no finite cost."""
        if not (point.solved[0] and np.isfinite(point.totals).all()):
            return None
        found = []
        for own, outcome in zip(self.equations, self.study.outcomes(point.outputs)):
            error = own.net(outcome) - own.searched @ point.theta[0] - value * own.tested
            found.append(np.column_stack([error, own.others]))
        return found

    def _gaps(self, point: Evaluation) -> np.ndarray:
        """The surveys' moments, in units of their sampling errors."""
        values = self.study.moment_values(point)[0] if len(self.survey_root) else np.zeros(0)
        return self.survey_root @ values[len(values) - len(self.survey_root) :]

    def _solved(self, theta: np.ndarray, near: Evaluation) -> Evaluation:
        if np.array_equal(theta, near.theta[0]):
            return near
        return self.engine.solve(theta[None], near.p)

    def _linear_start(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        """By side, the best of the candidates for a."""
        found = [
            np.ones((1, 1)) if y.shape[1] == 1 else own.starts(y)
            for own, y in zip(self.equations, columns)
        ]
        best = [own[0] for own in found]

        def statistic(k: int, candidate: np.ndarray) -> float:
            weights = [*best[:k], candidate, *best[k + 1 :]]
            return float(np.sum(self._whitened([y @ a for y, a in zip(columns, weights)])[0] ** 2))

        for k, own in enumerate(found):
            best[k] = min(own, key=functools.partial(statistic, k)) if len(own) > 1 else own[0]
        return best

    def at(self, value: float, near: Evaluation, theta: np.ndarray | None = None) -> Profiled:
        """The least S at `value`. The search starts from `theta`, or else from that of `near`."""
        theta = np.where(self.is_tested, value, near.theta[0] if theta is None else theta)
        if not (point := self._solved(self.limits.clip(theta), near)).solved[0]:
            point = self.engine.solve(point.theta, None)
        if (columns := self._columns(point, value)) is None:
            return Profiled(np.nan, near)
        weights = self._linear_start(columns)
        if self.moving.any() or any(len(a) > 1 for a in weights):
            return self._minimised(value, point, columns, weights)
        whitened = np.append(self._whitened([y[:, 0] for y in columns])[0], self._gaps(point))
        return Profiled(float(whitened @ whitened), point)

    def _minimised(
        self, value: float, first: Evaluation, columns: list[np.ndarray], weights: list[np.ndarray]
    ) -> Profiled:
        """Gauss–Newton steps in θ and a, within a trust region.

        The gradient of S is 2 DᵀV⁻¹g, where D = Σ_c (1 − s_cᵀV⁻¹g) ∂s_c allows for the change in V
        (Kleibergen 2005). So R D serves as the Jacobian of R g.
        """
        hosts, count = self.sampling.hosts, len(self.is_tested)
        start = np.concatenate([first.theta[0], *weights])
        sizes, free = [np.maximum(self.sizes, np.abs(first.theta[0]))], [self.moving]
        for y, a in zip(columns, weights):  # the largest part of each error keeps its weight
            lengths = np.sqrt(hosts.sum((y**2).sum(0))) + 1e-300
            sizes.append(np.abs(a * lengths).max() / lengths)
            free.append(np.arange(len(a)) != np.abs(a * lengths).argmax())
        is_free, ends = np.concatenate(free), np.cumsum([count, *map(len, weights)])[:-1]
        scale = np.concatenate(sizes)[is_free]
        best, latest = Profiled(np.inf, first), dict[str, Any]()
        failed, gains = list[bool](), [np.inf]

        # The search is over u, which starts at one, so that the first region has each one's size.
        def residuals(u: np.ndarray) -> np.ndarray:
            nonlocal best
            whole = start.copy()
            whole[is_free] += scale * (u - 1)
            theta, *a = np.split(whole, ends)
            point = self._solved(self.limits.clip(theta), best.point)
            y = columns if point is first else self._columns(point, value)
            failed.append(y is None)
            if y is None:
                if sum(failed) == _MOST_FAILURES:
                    raise _Finished
                return np.full(self.instruments + len(self.survey_root), np.inf)
            whitened, root, scores = self._whitened([one @ other for one, other in zip(y, a)])
            latest.update(point=point, y=y, a=a, root=root, kept=1 - scores @ (root.T @ whitened))
            found = np.append(whitened, self._gaps(point))
            if found @ found < best.statistic:
                gains.append(best.statistic - found @ found)
                best = Profiled(float(found @ found), point)
                if self.moving.any() and max(gains[-2:]) < _SLOW * abs(best[0] - self.critical):
                    raise _Finished
            return found

        def jacobian(_: np.ndarray) -> np.ndarray:
            """At the point of the latest residuals, which is where SciPy asks for it."""
            point, kept = latest["point"], self.sampling.by_row(latest["kept"])[:, None]
            found = np.zeros((self.instruments + len(self.survey_root), len(start)))
            moments, surveys = np.split(found, [self.instruments])
            slopes = self.study.outcome_slopes(self.engine, point) if self.moving.any() else None
            for k, (own, rows) in enumerate(zip(self.equations, split_like(self.bases, moments))):
                y, weighted = latest["y"][k], (own.basis * kept).T
                rows[:, ends[k] : ends[k] + y.shape[1]] = hosts.sum(weighted @ y)
                if slopes is not None:
                    moves = own.net(slopes[k]) - own.searched
                    rows[:, :count] = latest["a"][k][0] * hosts.sum(weighted @ moves)
            moments[:] = latest["root"] @ moments
            if slopes is not None and len(surveys):
                whole = self.study.whole_jacobian(self.engine, point)[0]
                surveys[:, :count] = self.survey_root @ whole[-len(surveys) :, self.study.positions]
            return np.nan_to_num(found[:, is_free], posinf=0, neginf=0) * scale

        rest = np.full(len(start) - count, np.inf)
        lower, upper = np.append(self.limits.lower, -rest), np.append(self.limits.upper, rest)
        bounds = [1 + (end - start)[is_free] / scale for end in (lower, upper)]
        try:
            scipy.optimize.least_squares(
                residuals,
                np.ones(len(scale)),
                jacobian,
                bounds,
                ftol=1e-12 if self.is_linear else 1e-6,
                max_nfev=_MOST_EVALUATIONS,
            )
        except _Finished:
            pass
        except ValueError:  # SciPy moves a start off its bound, to where a market may just fail
            if latest:
                raise
        is_cut_short = any(failed[-5:]) or (len(failed) >= _MOST_EVALUATIONS and not self.is_linear)
        return best._replace(is_cut_short=is_cut_short) if latest else Profiled(np.nan, first)

    def crossings(self, centre: float, scale: float) -> np.ndarray | None:
        """Values among which are all those where S = `critical`, if nothing is minimised over.

        At the value centre + scale · t, the scores are s⁰ − t s¹. So S = c exactly where the matrix
        c V − g gᵀ, which is quadratic in t, is singular. Those t are the eigenvalues of a pencil.
        """
        (own, *more), columns = self.equations, self._columns(self.estimate.point, centre)
        if (
            not self.is_linear
            or more
            or len(self.survey_root)
            or own.others.shape[1]
            or not columns
        ):
            return None
        level, slope = self._scores([columns[0][:, 0]]), self._scores([-scale * own.tested])

        def form(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            totals = np.outer(self._total(left), self._total(right))
            return self.critical * self.sampling.products(left, right) - totals

        constant, cross, square = form(level, level), form(level, slope), form(slope, slope)
        unit, zero = np.abs(constant).max() * np.eye(len(cross)), 0 * cross
        roots = scipy.linalg.eigvals(
            np.block([[zero, unit], [-constant, -cross - cross.T]]),
            np.block([[unit, zero], [zero, square]]),
        )
        return centre + scale * np.unique(roots[np.isfinite(roots)].real)

"""The joint sampling error of θ, the counts and any absorbed effects.

Every output is a smooth function of the vector u = (θ, n, c), where n holds the counts in the rows
of `predict` and c the absorbed effects. An output with the gradient g has the variance gᵀ Cov(u) g.

Each sampled unit, be it a household, a cell or a cluster, moves the counts by a vector r and θ by a
vector s. The s are those of `estimators/covariance.py`. So

    Cov(n) = Σ r rᵀ,    Cov(n, θ) = Σ r sᵀ,

with the signs and the factor of clustering in several ways. Cov(θ) is the fit's own, and c is a
function of θ and n. The r of one household is 1 in its cell. That of a cell or a cluster holds its
residuals. Where households are sampled, each market's number of them is taken as given, as in the
bootstrap. The count δnᵢ is then replaced by δnᵢ − shareᵢ Σ δn, with the sum over its market.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array
from scipy import sparse

from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Theta
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.scores import unpadded
from eqsolve.matching.estimators.absorbed import AbsorbingLikelihood
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.equations import Expected, MatchingEquations, Observed
from eqsolve.matching.outputs.absorbed import AbsorbedEffects
from eqsolve.matching.outputs.scenario import Scenario
from eqsolve.runtime.batching import jacobian_columns
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.table import joint_codes

Sparse: TypeAlias = sparse.csr_array


def picking(columns: np.ndarray, width: int, values: Any = 1.0) -> Sparse:
    """The matrix whose row i has `values[i]` in the one or more `columns[i]`. -1 is none."""
    values = np.broadcast_to(values, columns.shape)
    if columns.ndim == 1:
        columns, values = columns[:, None], values[:, None]
    used = (columns >= 0) & (values != 0)
    starts = np.append(0, np.cumsum(used.sum(1)))
    return Sparse((values[used].astype(float), columns[used], starts), (len(columns), width))


@dataclasses.dataclass(frozen=True)
class _InfluenceAtFit(Kernel):
    """At the sample that the model expects, the gradient's derivatives in θ and in each count."""

    work: int

    def __call__(self, model: MatchingEquations, market: Observed, theta: Theta, *at: Any) -> Any:
        p, weights, sample = at

        def loss(theta: Theta, counts: Array) -> Array:
            moved = market._replace(sample=sample._replace(counts=counts))
            solution = attach(Equilibrium(model.problem(theta, moved)), p)
            return weights @ model.outputs(theta, solution, moved).statistics

        _, linear = jax.linearize(lambda own: jax.grad(loss, (0, 1))(own, sample.counts), theta)
        return jacobian_columns(linear, len(theta), self.work)


class _Draws(NamedTuple):
    """The observations, which are households or cells. Each is a unit, or belongs to clusters."""

    cells: np.ndarray  # the row of `predict` that each one moves
    sizes: np.ndarray  # by how much it moves that count, in the population's units
    ways: list[tuple[float, np.ndarray]]  # each sum's weight, and each observation's unit in it


class Errors:
    """Cov(u), as an operator. Gradients and covariances have one entry for each entry of u."""

    def __init__(self, estimate: Estimate, fitted: Scenario) -> None:
        study = estimate.study
        assert isinstance(study, MatchingStudy)
        self._estimate, self._study, self.fitted = estimate, study, fitted
        self._kind, size = study.estimator.se, len(fitted.theta)
        cov = np.full((size, size), np.nan) if estimate.cov is None else estimate.cov[0]
        self.cov = cov[:size, :size]
        self.is_known = estimate.optimum is not None and bool(np.isfinite(self.cov).all())
        if not self.is_known:
            warn(
                "Some parameters have no standard errors, so the intervals are NaN. See "
                "fit.message, and drop or fix any term that is not identified."
            )
        self.counts, self._masses = fitted.by_cell("observed"), fitted.by_cell("masses")
        self.market = fitted.market_of_type[fitted.types_of_cell.max(1)]
        self._inflation = study.data.inflation_of(self.market)
        self.absorbed = None
        if isinstance(study, AbsorbingLikelihood):
            self.absorbed = AbsorbedEffects(study, self._masses / self._inflation)
        self.sizes = size, len(self.counts), self.absorbed.size if self.absorbed else 0

    @functools.cached_property
    def _rows(self) -> list[np.ndarray]:
        """By block, each observation's row of the table, or -1."""
        if self._study.pool.hosts.several:
            raise InputError(
                'The error of the margins needs all markets in one process. Pass margins="known".'
            )
        return [self._study.sampling.rows_in(block) for block in self._study.blocks]

    @functools.cached_property
    def _draws(self) -> _Draws:
        study, rows = self._study, unpadded(self._rows, self._rows)
        if self._kind == "model":
            cells = np.arange(len(self.counts))
            sizes = np.sqrt(study.design_effect * self._masses * self._inflation)
            return _Draws(cells, sizes, [(1.0, cells)])
        slots = zip(self.fitted.cell_slots, study.blocks)
        by_block = [np.take_along_axis(own, block.layout.units, 1) for own, block in slots]
        cells = unpadded(by_block, self._rows)
        if study.data.by_couple:
            sizes = study.data.counts[rows]
        elif study.is_of_flows:
            sizes = (self.counts - self._masses)[cells]
        else:
            sizes = np.sqrt(self.counts * self._inflation)[cells]
        if self._kind != "cluster":
            return _Draws(cells, sizes, [(1.0, np.arange(len(cells)))])
        codes = [way.codes[rows] for way in study.data.clusters]
        fewest = min(len(np.unique(own)) for own in codes)
        ways = [
            (-((-1) ** count) * fewest / max(fewest - 1, 1), joint_codes(*some))
            for count in range(1, len(codes) + 1)
            for some in itertools.combinations(codes, count)
        ]
        return _Draws(cells, sizes, ways)

    def _root(self, units: np.ndarray) -> Sparse:
        """The r of each unit, as counts × units."""
        cells, sizes, _ = self._draws
        return Sparse((sizes, (cells, units)), (len(self.counts), units.max() + 1))

    @functools.cached_property
    def _roots(self) -> list[tuple[float, Sparse]]:
        return [(weight, self._root(units)) for weight, units in self._draws.ways]

    @functools.cached_property
    def _roots_by_market(self) -> list[tuple[float, Sparse]]:
        """With each cluster cut at the markets' borders, which keeps each market's block."""
        if self._kind != "cluster":
            return self._roots
        market = self.market[self._draws.cells]
        return [(weight, self._root(joint_codes(market, own))) for weight, own in self._draws.ways]

    @functools.cached_property
    def _totals(self) -> tuple[Sparse, Sparse]:
        """The shares (counts × markets) and the sums (markets × counts) that hold the totals."""
        masses = self._masses if self._kind == "model" else self.counts
        totals, is_held = np.bincount(self.market, masses), not self._study.is_of_flows
        shares = picking(self.market, len(totals), is_held * masses / totals[self.market])
        return shares, picking(self.market, len(totals), 1.0 * is_held).T.tocsr()

    def _influences(self) -> tuple[np.ndarray, Any]:
        """ψ and τ of `estimators/covariance.py`, by observation."""
        study, optimum, (size, _, _) = self._study, self._estimate.optimum, self.sizes
        assert optimum is not None
        point, cells = optimum.point, self._draws.cells
        require_memory(
            4.0 * len(cells) * size, "The error of these margins", 'Pass margins="known".'
        )
        if self.absorbed is not None:
            net = self.absorbed.net_design()[cells]
            return net @ optimum.bread[0] / study.observations[0], 0
        plan = Plan(curvature=study.curvature, slopes=study.slopes, uses_slopes=study.uses_slopes)
        engine = study.engine(plan._replace(influence=study.uses_influence))
        if self._kind != "model":
            of_count, of_transfer = zip(*study.influence(engine, optimum))
            psi = unpadded(of_count, self._rows)[:, :size]
            return psi, 0 if of_transfer[0] is None else unpadded(of_transfer, self._rows)[:, :size]
        slope, found = study.criterion.slope(point.totals), []
        for runner, groups, p in zip(engine.runners, engine.groups, point.p):
            at = point.theta[groups], p
            kernel = _InfluenceAtFit(runner.block.work)
            found.append(runner(kernel, *at, slope[groups], runner(Expected(), *at)))
        hessians, scores = map(list, zip(*found))
        return self.fitted.in_cells(scores) @ -optimum.inverse(engine.pooled(hessians))[0], 0

    @functools.cached_property
    def _with_theta(self) -> np.ndarray:
        """Cov(n, θ), before the markets' totals are held."""
        (cells, sizes, ways), study = self._draws, self._study
        if not self.sizes[0]:
            return np.zeros((len(self.counts), 0))
        psi, tau = self._influences()
        # Where a cell's households are sampled one by one, its transfer is a draw of its own.
        is_one_draw = study.is_of_flows or study.data.by_couple
        scores = (sizes / self._inflation[cells])[:, None] * psi + is_one_draw * tau
        cov = np.zeros((len(self.counts), self.sizes[0]))
        for (weight, root), (_, units) in zip(self._roots, ways):
            cov += weight * (root @ (picking(units, root.shape[1]).T @ scores))
        return cov

    def with_theta(self) -> np.ndarray:
        """Cov(n, θ)."""
        shares, sums = self._totals
        return self._with_theta - shares @ (sums @ self._with_theta)

    def times(self, gradients: np.ndarray) -> np.ndarray:
        """Cov(u) g for each column g, which is the covariance of u with that output."""
        theta, counts, effects = np.split(gradients, np.cumsum(self.sizes)[:2])
        shares, sums = self._totals
        if counts.any():
            counts = counts - sums.T @ (shares.T @ counts)
        if self.absorbed is not None and effects.any():
            by_theta, by_counts = self.absorbed.pulled(effects)
            theta, counts = theta + by_theta, counts + by_counts / self._inflation[:, None]
        of_theta = self.cov @ theta + self._with_theta.T @ counts
        of_counts = self._with_theta @ theta
        for weight, root in self._roots:
            of_counts += root @ (weight * (root.T @ counts))
        if self.absorbed is not None:
            effects = self.absorbed.moved(of_theta, of_counts / self._inflation[:, None])
        return np.vstack([of_theta, of_counts - shares @ (sums @ of_counts), effects])

    def within_markets(self, mix: Sparse, sums: Sparse) -> Sparse:
        """The covariance of `mix @ sums @ n`, where each row reads the counts of one market only.

        Entries between different markets are left out. The product is never formed, since a
        market's total would make it dense.
        """
        shares, totals = self._totals
        mix = sparse.hstack([mix, -mix @ (sums @ shares)], format="csr")
        used = np.unique(mix.indices)
        mix, sums = mix[:, used], sparse.vstack([sums, totals], format="csr")[used]
        moves = [(weight, sums @ root) for weight, root in self._roots_by_market]
        return mix @ sum(weight * (own @ own.T) for weight, own in moves) @ mix.T

    def variances(self, gradients: np.ndarray) -> np.ndarray:
        """gᵀ Cov(u) g for each column g."""
        size = self.sizes[0]
        if not self.is_known:
            return np.full(gradients.shape[1], np.nan)
        if not gradients[size:].any():
            return (gradients[:size] * (self.cov @ gradients[:size])).sum(0)
        terms = gradients * self.times(gradients)
        return self.checked(terms.sum(0), np.abs(terms).sum(0))

    def checked(self, variances: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """With zero for a variance that is rounding beside `scale`, and NaN for a negative one."""
        is_negative = variances < -1e-6 * scale - 1e-18
        if is_negative.any() and len(self._draws.ways) > 1:
            warn(
                f"Clustering in several ways gives {is_negative.sum()} of these outputs a negative "
                "variance, as can happen with few clusters. They have no interval. Cluster in one "
                "way."
            )
            variances = np.where(is_negative, np.nan, variances)
        return np.where(variances < 1e-14 * scale, 0, variances)

    def _warn_of_hidden_effects(self) -> None:
        """The residuals of an absorbed level add up to zero too, so one cell shows no error."""
        study, table = self._study, self._study.data.table
        for name in study.specification.absorb if study.is_of_flows else ():
            codes, levels = table.labels(name)
            cells, totals = (np.bincount(codes, own) for own in (None, study.data.counts))
            if len(lone := levels[(cells == 1) & (totals > 0)]):
                warn(
                    f"The absorbed levels {listing(lone, 3)} of {name!r} have a single cell each, "
                    "which is fitted exactly. The data cannot show their error, so the intervals "
                    "of those cells are too narrow, or have no width."
                )

    def warn_of_hidden_margins(self) -> None:
        """Residuals add up to zero in each type, so a cluster of whole types shows no error."""
        study = self._study
        self._warn_of_hidden_effects()
        if self._kind != "cluster" or study.data.by_couple:
            return
        for name, (codes, _) in zip(study.data.roles.cluster, study.data.clusters):
            for side in (study.data.x, study.data.y):
                here = side.of_row >= 0
                if np.array_equal(codes[here], codes[side.row][side.of_row[here]]):
                    return warn(
                        f"Each cluster of {name!r} holds whole types, whose residuals add up to "
                        "zero. So the data cannot show the error of those types' margins, and the "
                        'intervals leave it out. Use finer clusters, or pass margins="known".'
                    )

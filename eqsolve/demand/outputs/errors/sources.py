"""What a demand fit estimates beside its parameters, and each sampled unit's influence on it.

There are three sources of error, each at given parameters:

- "utility": the absorbed effects on utility. For dummies D their error is (DᵀD)⁻Dᵀξ, so a product
  moves the effects of its own levels by its residual.
- "costs": likewise the absorbed effects on costs, with the residual ω.
- "shares": each product's mean utility, when it is fitted to the choices of sampled people.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.estimators.choices import ChoiceLikelihood
from eqsolve.demand.estimators.gmm import DemandGMM
from eqsolve.demand.estimators.joint.study import JointGMM
from eqsolve.demand.estimators.shares import ShareLikelihood
from eqsolve.demand.outputs.errors.levels import Levels, placed
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.influence import Covariances, inverse_gram
from eqsolve.estimation.inference.scores import Scores, Units
from eqsolve.runtime.errors import listing, warn


class _Products(NamedTuple):
    """The sampling of the products: independent units, each of which holds some flat rows."""

    on_params: np.ndarray  # units × parameters
    units: np.ndarray  # by flat row
    residuals: dict[str, np.ndarray]  # by source and flat row
    counts: np.ndarray | None = None  # by unit, a factor on its squares


class Sources:
    """The further estimates of one fit, stacked in the order of `sizes`."""

    def __init__(self, study: DemandStudy, estimate: Estimate) -> None:
        self._study, self._estimate, table = study, estimate, study.data.products.table
        self.levels = {"utility": Levels(study.regression, table)}
        if isinstance(study, JointGMM) and study.costs is not None:
            self.levels["costs"] = Levels(study.costs.regression, table)
        self.sizes = {name: own.dummies.shape[1] for name, own in self.levels.items()}
        self.sizes["shares"] = len(table) * isinstance(study, ChoiceLikelihood)

    def on_all(self, source: str, weights: sparse.csr_array) -> sparse.csr_array:
        """Weights on the estimates of one source, as weights on those of all."""
        blank = {name: sparse.csr_array((weights.shape[0], n)) for name, n in self.sizes.items()}
        return sparse.hstack(list((blank | {source: weights}).values()), "csr")

    @functools.cached_property
    def covariances(self) -> Covariances:
        study, optimum = self._study, self._estimate.optimum
        rows, total = study.regression.rows, sum(self.sizes.values())
        if optimum is None:  # the parameters have no errors either
            return Covariances(
                np.zeros((total, len(study.reported))), sparse.eye_array(total).tocsr()
            )
        dummies = {name: own.dummies[rows] for name, own in self.levels.items() if self.sizes[name]}
        products, people = self._samples
        # The effects are first left as totals Dᵀξ, whose covariance is sparse.
        on_totals = sparse.csr_array((len(products.on_params), total))
        for name, own in dummies.items():
            entries = products.residuals[name], (products.units, np.arange(len(rows)))
            by_unit = sparse.csr_array(entries, (len(products.on_params), len(rows)))
            on_totals += self.on_all(name, by_unit @ own)
        found = Covariances.of(products.on_params, on_totals, products.counts)
        if people is not None:
            by_row = placed(sparse.eye_array(len(rows)).tocsr(), rows, self.sizes["shares"])
            reach = self.on_all("shares", by_row.T.tocsr())
            reach += self.on_all("utility", self.levels["utility"].dummies[rows])
            found = found.plus(people.through(reach.T.tocsr()))
        if not dummies:
            return found
        inverses = [inverse_gram(own, study.pool.hosts) for own in dummies.values()]
        inverses += [sparse.eye_array(self.sizes["shares"])] * (people is not None)
        return found.through(sparse.block_diag(inverses, "csr"))

    @functools.cached_property
    def _samples(self) -> tuple[_Products, Covariances | None]:
        """The products' influences; and the covariances that sampled people give the index."""
        study, point, optimum = self._study, self._estimate.point, self._estimate.optimum
        assert optimum is not None
        engine, rows = Engine(study.blocks, study.pool), study.regression.rows
        each, xi = np.arange(len(rows)), study.xi(point)
        if isinstance(study, ChoiceLikelihood):
            _, people, variances = study.errors(engine, optimum)
            on_params = np.pad(study.on_beta, ((0, 0), (0, len(study.labels))))
            return _Products(on_params, each, {"utility": np.ones(len(rows))}, variances), people
        if isinstance(study, ShareLikelihood) and study.estimator.se == "model":
            # Under the model, the totals Dᵀξ are uncorrelated with the parameters' scores.
            deviations = np.full(len(rows), study.params(point)[0, -1])
            on_params = np.zeros((len(rows), len(study.reported)))
            return _Products(on_params, each, {"utility": deviations}), None
        residuals = {"utility": xi}
        if isinstance(study, ShareLikelihood):
            bread, totals = study.bread_and_scores(engine, optimum)
            assert totals is not None
            matrix, codes = -bread[0], study.units.codes[study.data.products.markets.codes]
        else:
            assert isinstance(study, DemandGMM)
            hosts, moments = study.pool.hosts, study.moments_by_row(point)
            units = Units.local(np.arange(len(study.data.products.table)), hosts)
            units = units if study.clusters is None else Units.named(study.clusters, hosts)
            scores = Scores(moments, rows, study.regression.groups, study.pool)
            totals, codes = scores.demeaned().by_unit(units), units.codes
            # Any surveys come last among the moments, and are independent of the products.
            matrix = study.influence(engine, optimum)[0][:, : moments.shape[1]]
            if isinstance(study, JointGMM) and study.costs is not None:
                residuals["costs"] = study.omega(point)
        owners = np.searchsorted(totals.rows, codes[rows])
        return _Products(totals.values @ matrix.T, owners, residuals), None

    def warn_if_unseen(self, source: str, weights: sparse.csr_array) -> None:
        """An estimate that is fitted within one sampled unit leaves that unit no residual."""
        study, used = self._study, np.unique(weights.indices[np.abs(weights.data) > 0.5])
        if self._estimate.optimum is None or not used.size:
            return
        if source == "shares":
            assert isinstance(study, ChoiceLikelihood)
            markets = study.data.products.markets
            lone = _has_one_unit(study.choices.occasions.market, study.units.codes)
            if (at := np.unique(markets.codes[used][lone[markets.codes[used]]])).size:
                warn(
                    f"In markets {listing(markets.names[at])} all the people are in one cluster, "
                    "so the intervals cannot count the sampling error of those markets' shares, "
                    "and are too narrow. Use smaller clusters, or give the markets' shares."
                )
        elif not (isinstance(study, ShareLikelihood) and study.estimator.se == "model"):
            rows, levels = self.levels[source].dummies[study.regression.rows].nonzero()
            if (at := used[_has_one_unit(levels, self._samples[0].units[rows])[used]]).size:
                names = listing(map(self.levels[source].label, at[:4].tolist()), 3)
                warn(
                    f"The new products rely on the absorbed effects on {source} of {names}. Each "
                    "is fitted within one sampled unit (a row, a market or a cluster), so its own "
                    "error cannot be estimated, and the intervals are too narrow. Absorb coarser "
                    "levels, or use errors whose units are smaller."
                )


def _has_one_unit(owners: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each owner, such as a level or a market, whether all its rows are in one unit."""
    pairs = np.unique(owners.astype(np.int64) * (units.max() + 1) + units)
    return np.bincount(pairs // (units.max() + 1)) == 1

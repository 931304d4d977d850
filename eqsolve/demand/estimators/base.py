"""A demand model bound to its data: what the estimation engine optimises."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eqsolve.core.problem import Problem
from eqsolve.demand import covariance
from eqsolve.demand.data import DemandData, naming_goods
from eqsolve.demand.design import stocks_of
from eqsolve.demand.estimators.linear import Columns, Effects, Linear, check_moments, scaled_pinv
from eqsolve.demand.invert import explain
from eqsolve.demand.result import DemandFit
from eqsolve.estimation.criteria import MeanLoss, ProfiledNormal, WeightedMoments
from eqsolve.estimation.engine import Engine
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.options import GMM, MLE
from eqsolve.estimation.study import (
    Optimum,
    Point,
    Setting,
    Study,
)
from eqsolve.runtime.errors import InputError, check_choice, raise_problems
from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.markets import by_market
from eqsolve.tables.table import Labels

if TYPE_CHECKING:
    from eqsolve.demand.model import DemandModel

_FEWEST_TO_RESAMPLE = 10


class DemandStudy(Study):
    """Rows that have a xi are kept in one flat order: by block, then market, then good."""

    def __init__(self, model: "DemandModel", data: DemandData, setting: Setting) -> None:
        super().__init__(data._markets.names, setting)
        self.model, self.data = model, data
        self.estimator = setting.estimator or (GMM() if data._choices is None else MLE())
        self.loss = (
            "moments"
            if isinstance(self.estimator, GMM)
            else "choices"
            if data._choices
            else "shares"
        )
        check_choice(
            "se", self.estimator.se, ("robust", "cluster", "model")[: 3 - (self.loss == "moments")]
        )
        self.binding = model._bind(data)
        self.parameters, self.bounds = self.binding.parameters, self.binding.bounds
        self.mean = self.binding.designs["mean"].design
        self.reported = [f"beta:{name}" for name in self.mean.names] + self.labels
        self.reported += ["xi:sd"] * (self.loss == "shares")
        self.stocks = stocks_of(self.binding, data, self.chosen, self.loss)
        self.blocks = [stock.block for stock in self.stocks]
        self.rows = self.flat([stock.shelf.rows for stock in self.stocks])
        self.row_market = self.flat(
            [np.broadcast_to(b.ids[:, None], b.markets.used.shape) for b in self.blocks]
        )
        self.row_group = self.groups[self.row_market]
        order = np.argsort(self.row_group, kind="stable")
        self.members = np.split(
            order, np.cumsum(np.bincount(self.row_group, minlength=self.count))[:-1]
        )
        self._set_up_linear()
        self._set_up_criterion()

    def flat(self, by_block: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([values[b.markets.used] for b, values in zip(self.blocks, by_block)])

    def spread(self, values: np.ndarray) -> list[np.ndarray]:
        """The inverse of `flat`, with zeros elsewhere."""
        masks = [block.markets.used for block in self.blocks]
        arrays = [np.zeros((*mask.shape, *values.shape[1:])) for mask in masks]
        for array, mask, part in zip(
            arrays, masks, np.split(values, np.cumsum([m.sum() for m in masks]))
        ):
            array[mask] = part
        return arrays

    @property
    def levelless(self) -> bool:
        """Whether the shares say nothing of a market's level of delta, which must be absorbed."""
        return not self.data._outside and self.stocks[0].demand.invariant and not self.model.link

    @property
    def absorbed(self) -> list[str]:
        return list(dict.fromkeys(self.model.absorb + ["market_ids"] * self.levelless))

    def _instruments(self, offset: np.ndarray) -> Columns:
        table, model = self.data._products, self.model
        for name in set(model.endogenous) - {"prices"}:
            table.has(name)
        exogenous = [
            k for k, used in enumerate(self.mean.variables) if not used & set(model.endogenous)
        ]
        excluded = sorted(n for n in table.frame.columns if str(n).startswith("demand_instruments"))
        named = {name: table.numbers(name) for name in excluded}
        named |= {self.mean.names[k]: self.mean.values[:, k] for k in exogenous}
        if model.offset is not None and model.offset not in model.endogenous:
            named[model.offset] = offset
        return Columns(np.reshape(list(named.values()), (len(named), len(table))).T, list(named))

    def _set_up_linear(self) -> None:
        table, model = self.data._products, self.model
        offset = np.zeros(len(table)) if model.offset is None else table.numbers(model.offset)
        z = None if self.loss == "shares" else self._instruments(offset)
        effects = [table.labels(name) for name in self.absorbed]
        clustered = self.estimator.se == "cluster" and self.loss != "choices"
        self.clusters = table.labels("clustering_ids") if clustered else None
        table.finish()
        x = Columns(self.mean.values, self.mean.names)
        if z is not None:
            check_moments(len(z.names), len(x.names), 0)
        self.linear = []
        for members in self.members:
            rows = self.rows[members]
            own = Effects([Labels(codes[rows], names) for codes, names in effects], self.hosts)
            self.linear.append(Linear(x.take(rows), z and z.take(rows), own, self.hosts))
        if self.count == 1:
            raise_problems(self.linear[0].problems)
        self.unusable = {
            g: " ".join(part.problems) for g, part in enumerate(self.linear) if part.problems
        }

        width = max(part.basis.shape[1] for part in self.linear)
        self.statistics = 2 + width
        self.basis = np.zeros((len(self.rows), width))
        self.loadings = np.zeros((self.count, width, len(x.names)))
        for group, (members, part) in enumerate(zip(self.members, self.linear)):
            self.basis[members, : part.basis.shape[1]] = part.basis
            self.loadings[group, : part.basis.shape[1]] = part.loadings
        self.blocks = [
            block._replace(markets=block.markets._replace(offset=own, basis=basis))
            for block, own, basis in zip(
                self.blocks, self.spread(offset[self.rows]), self.spread(self.basis)
            )
        ]

    def _by_group(self, groups: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return self.hosts.sum(np.bincount(groups, weights, self.count).astype(float))

    def _set_up_criterion(self) -> None:
        rows = self._by_group(self.row_group)
        self.observations, self.step = rows, 1
        self.root = np.broadcast_to(
            np.eye(self.basis.shape[1]), (self.count, *[self.basis.shape[1]] * 2)
        )
        if self.loss == "moments":
            self._weigh(self.root)
        elif self.loss == "choices":
            assert self.data._choices is not None
            self.observations = self._by_group(
                self.groups, self.data._choices.people.sizes[self.chosen]
            )
            self.criterion = MeanLoss(self.observations)
        else:
            pinned = bool(np.any(self.blocks[0].markets.available & ~self.blocks[0].markets.used))
            if not pinned and not self.levelless:
                raise InputError(
                    "With no outside good, this likelihood needs eq.Pin. Or use eq.GMM()."
                )
            # With no good whose delta is given, each market has one free share fewer than goods.
            self.lost_per_market = int(not pinned)
            self.observations = rows - self.lost_per_market * self._by_group(self.groups)
            self.criterion = ProfiledNormal(self.observations, self.observations)

    def check_free(self, free: int) -> None:
        if self.loss == "moments":
            check_moments(self.basis.shape[1], len(self.mean.names), free)

    def _weigh(self, root: np.ndarray) -> None:
        """Use the weighting matrix `root.T @ root`, with beta concentrated out."""
        self.root = root
        explained = root @ self.loadings @ self.projection
        self.criterion = WeightedMoments(
            root - explained, self.observations, np.full(self.count, self.step == 1)
        )

    @property
    def projection(self) -> np.ndarray:
        """By group, the matrix that takes the moments of the index to beta."""
        return scaled_pinv(self.root @ self.loadings) @ self.root

    def beta(self, point: Point) -> np.ndarray:
        return np.einsum("bkm,bm->bk", self.projection, point.totals[:, 2:])

    def xi(self, point: Point) -> np.ndarray:
        index = self.flat([outputs.rows for outputs in point.outputs])
        xi = np.empty_like(index)
        for members, part, beta in zip(self.members, self.linear, self.beta(point)):
            xi[members] = part.residuals(index[members], beta)
        return xi

    def moment_covariance(self, point: Point) -> np.ndarray:
        moments = self.basis * self.xi(point)[:, None]
        totals = self.hosts.sum(sum_by(self.row_group, moments, self.count))
        moments = moments - (totals / self._by_group(self.row_group)[:, None])[self.row_group]
        if self.clusters is None:
            return self.hosts.sum(
                [moments[members].T @ moments[members] for members in self.members]
            )
        clusters = self.clusters.codes[self.rows], self.clusters.names
        squares, count = self.hosts.clustered(moments, clusters, self.row_group, self.count)
        if self.count == 1 and count[0] < 2:
            raise InputError('se="cluster" needs at least two clusters.')
        return squares

    def next_step(self, point: Point) -> bool:
        if not isinstance(self.estimator, GMM) or self.estimator.steps == 1:
            return False
        with np.errstate(all="ignore"):
            eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(self.moment_covariance(point)))
        singular = (
            eigenvalues[:, 0] <= 1e-13 * eigenvalues[:, -1]
            if eigenvalues.size
            else np.zeros(self.count, bool)
        )
        fault = (
            "The moments' covariance is singular, so it cannot weight a second step. Use more "
            "clusters or rows than instruments, or eq.GMM(steps=1)."
        )
        if self.count == 1 and singular[0]:
            raise InputError(fault)
        self.unusable = (
            dict.fromkeys(np.flatnonzero(singular & point.solved).tolist(), fault) | self.unusable
        )
        self.step = 2
        self._weigh(vectors.mT / np.sqrt(np.where(singular[:, None], 1, eigenvalues))[..., None])
        return True

    def params(self, point: Point) -> np.ndarray:
        columns = [self.beta(point), point.theta]
        if isinstance(self.criterion, ProfiledNormal):
            columns.append(
                np.sqrt(self.criterion.squares(point.totals) / self.observations)[:, None]
            )
        return np.hstack(columns)

    def covariance(self, engine: Engine, optimum: Optimum) -> np.ndarray:
        return getattr(covariance, f"of_{self.loss}")(self, engine, optimum)

    @property
    def has_exact_information(self) -> bool:
        return self.estimator.se != "cluster"

    def facts(self, point: Point) -> dict[str, object]:
        demand = self.stocks[0].demand
        shocks = f" with {type(demand.shocks).__name__} shocks" if hasattr(demand, "shocks") else ""
        estimator = {
            "moments": f"{self.step}-step GMM, with {self.basis.shape[1]} moments",
            "shares": "likelihood of market shares, with normal xi",
            "choices": "likelihood of individual choices",
        }
        return {
            "Model": demand._name + shocks,
            "Estimator": estimator[self.loss],
            "Normalization": self.binding.normalization,
            **({"Absorbed": ", ".join(map(str, self.absorbed))} if self.absorbed else {}),
            "Markets": f"{len(self.markets)}" + " (in this process)" * self.hosts.several,
            "Observations": f"{self.observations[0]:,.0f}",
        }

    def explain(self, problem: Problem, market: int) -> None:
        with naming_goods(self.data, self.chosen[market]):
            explain(problem)

    def result(self, estimate: Estimate) -> DemandFit:
        return DemandFit(estimate)

    def market_clusters(self) -> Labels:
        """The cluster of each of the data's markets; without clusters, each is its own."""
        if self.clusters is None:
            return Labels(
                np.arange(len(self.data._markets.names)),
                pd.RangeIndex(len(self.data._markets.names)),
            )
        return by_market(self.data._products, self.data._markets, "clustering_ids")

    def resampled(self, estimate: Any, rng: np.random.Generator, replicates: int) -> Study:
        """Draw markets, or clusters of them; or, for individual choices, people."""
        if self.loss == "choices":
            return self._resampled_people(rng, replicates)
        codes, names = self.market_clusters()
        if len(names) < _FEWEST_TO_RESAMPLE:
            raise InputError(
                f"The bootstrap draws whole markets or clusters, and {len(names)} are too few. "
                "Use the analytic errors."
            )
        times = rng.multinomial(len(names), np.full(len(names), 1 / len(names)), replicates)[
            :, codes
        ]
        groups, chosen = (index.ravel().repeat(times.ravel()) for index in np.indices(times.shape))
        return DemandStudy(self.model, self.data, Setting(self.estimator, True, groups, chosen))

    def _resampled_people(self, rng: np.random.Generator, replicates: int) -> Study:
        groups, chosen = np.divmod(np.arange(replicates * len(self.markets)), len(self.markets))
        study = DemandStudy(self.model, self.data, Setting(self.estimator, True, groups, chosen))
        codes, names = covariance.person_clusters(self)
        times = rng.multinomial(len(names), np.full(len(names), 1 / len(names)), replicates)
        study.blocks = [
            block._replace(
                markets=block.markets._replace(
                    sample=block.markets.sample
                    * times[groups[block.ids, None], codes[stock.shelf.people], None]
                )
            )
            for block, stock in zip(study.blocks, study.stocks)
        ]
        return study

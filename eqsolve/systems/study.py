"""What the two estimators of a system share.

The sampled unit is a good in a market, which is one row of the table, or else a cluster of rows.
The goods of a market are tied by their prices, but the errors are conditional on every column that
`build` reads. They assume that, given those, the units' moments or scores are uncorrelated.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Bool

from eqsolve.core.equilibrium import Options
from eqsolve.core.jacobians import Vector
from eqsolve.core.probes.level import has_needless_normalization, lacks_normalization
from eqsolve.core.probes.slopes import refuse_bad_slopes
from eqsolve.core.problem import Problem
from eqsolve.core.solve import LEVEL_IS_FREE, solved, supply_subject
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.status import CONVERGED
from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import MarketModel, Pool, Theta
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.inference.covariance import clustered_in_ways
from eqsolve.estimation.inference.resampling import positive_weights
from eqsolve.estimation.inference.scores import Scores, Units
from eqsolve.estimation.options import Estimator
from eqsolve.estimation.study import Study
from eqsolve.runtime.arrays import working_dtype
from eqsolve.runtime.errors import InputError, Unsaid, listing
from eqsolve.systems.blocks import NO_NORMALIZATION, Specification, SystemBlock
from eqsolve.systems.data import Goods
from eqsolve.systems.equations import FittedSystem

_LEVEL_IS_SET = (
    "The equations Q(p) = q determine the level of the prices themselves, as with an outside "
    "option, so a normalization is one equation too many. Pass normalization=None to eq.System."
)


class WrongLevel(Kernel):
    """Whether, at an equilibrium, the normalization is missing or is one equation too many."""

    runs_once: ClassVar[bool] = True

    def __call__(self, model: MarketModel, market: Any, theta: Theta, p: Vector) -> Bool[Array, ""]:
        problem = model.problem(theta, market)
        test = lacks_normalization if problem.normalization is None else has_needless_normalization
        return test(problem, p)


def wrong_levels(blocks: Sequence[SystemBlock], pool: Pool, point: Evaluation) -> dict[int, str]:
    """The groups in which some solved market fails `WrongLevel`, each with the remedy."""
    found = {}
    for block, p, status in zip(blocks, point.p, point.status):
        groups = pool.groups[block.ids]
        wrong = Runner(block)(WrongLevel(), point.theta[groups], p) & (status == CONVERGED)
        remedy = LEVEL_IS_FREE if block.normalization == NO_NORMALIZATION else _LEVEL_IS_SET
        for group in np.unique(groups[wrong]):
            names = pool.names[block.ids[wrong & (groups == group)]]
            found[int(group)] = f"In market {listing(names, 3)}: {remedy}"
    return {group: why for own in pool.hosts.each(found) for group, why in own.items()}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SystemStudy(Study):
    family: ClassVar[str] = "system"
    kinds_of_errors: ClassVar[tuple[str, ...]]

    blocks: Sequence[SystemBlock]
    specification: Specification
    data: Goods
    rows: np.ndarray  # their number, by group
    units: Units  # that were sampled
    dtype: np.dtype  # in which the user's functions were traced
    is_replicate: bool = False

    @classmethod
    def of(cls, model: Specification, data: Goods, estimator: Estimator, pool: Pool) -> Self:
        if estimator.se not in cls.kinds_of_errors:
            raise InputError(
                f"Under {estimator.name}, a SystemModel has no se={estimator.se!r}. Choose from "
                f"{listing(map(repr, cls.kinds_of_errors))}."
            )
        if estimator.se == "cluster" and data.clusters is None:
            raise InputError(
                'se="cluster" needs clusters. Name their column, as in eq.SystemData(table, '
                'cluster="market").'
            )
        blocks = model.blocks(data, pool, model.parameters.start)
        return cls._of_blocks((model, data), estimator, pool, blocks)

    @classmethod
    def _of_blocks(
        cls,
        given: tuple[Specification, Goods],
        estimator: Estimator,
        pool: Pool,
        blocks: list[SystemBlock],
    ) -> Self:
        model, data = given
        if estimator.se == "cluster" and data.clusters is not None:
            units = Units.named(data.clusters, pool.hosts)
        else:
            units = Units.local(np.arange(len(data.table)), pool.hosts)
        return cls(
            estimator=estimator,
            pool=pool,
            parameters=model.parameters,
            blocks=blocks,
            specification=model,
            data=data,
            rows=pool.total(blocks, [np.full(len(b.ids), float(b.goods)) for b in blocks]),
            units=units,
            dtype=working_dtype(),
        )

    @property
    def observations(self) -> np.ndarray:
        return self.rows

    @property
    def has_own_functions(self) -> bool:
        return True

    def scores(self, by_block: Sequence[np.ndarray]) -> Scores:
        """From arrays of markets × goods × K."""
        groups = [self.pool.groups[block.ids] for block in self.blocks]
        return Scores.of_blocks(by_block, [block.rows for block in self.blocks], groups, self.pool)

    def variance_of_total(self, scores: Scores) -> np.ndarray:
        """By group, Σ_c S_c S_cᵀ over the sampled units c. Clusters get the factor G / (G − 1)."""
        if self.estimator.se == "cluster":
            return clustered_in_ways(scores, [self.units], [self.data.cluster])
        return scores.squares()

    def weighted_at(self, start: Callable[[], Evaluation]) -> Self:
        if self.is_replicate:
            return self
        if self.dtype == working_dtype():
            return self.started_at(start())
        # `eq.objective` may be traced in float32, while its start is solved in float64.
        exact = self.of(self.specification, self.data, self.estimator, self.pool)
        point = exact.engine(Plan()).solve(self.parameters.start[None], None, thorough=True)
        return dataclasses.replace(exact.started_at(point), blocks=self.blocks, dtype=self.dtype)

    def started_at(self, point: Evaluation) -> Self:
        """This study, once the equilibria at the start have been examined."""
        return self.without(wrong_levels(self.blocks, self.pool, point))

    def without(self, faults: dict[int, str]) -> Self:
        """This study with some groups given up, each for a reason. It raises if none is left."""
        if len(faults) == self.pool.size:
            raise InputError(faults[0])
        messages = {group: why.rstrip(".") for group, why in faults.items()}
        return dataclasses.replace(self, unusable={**messages, **self.unusable})

    def refuse_start(self, point: Evaluation) -> None:
        if not point.solved[0]:
            return
        is_bad = np.zeros(len(self.data.table), bool)
        for block, values in zip(self.blocks, self.terms(point)):
            is_bad[block.rows] = ~np.isfinite(values).all(2)
        where = f" in {self.data.table.rows(is_bad)}" if is_bad.any() else ""
        raise InputError(
            f"At the starting values, {self.specification.name} gives NaN or infinity{where}. "
            "Look there for the log of zero or of a negative number, or try other starting values."
        )

    def terms(self, point: Evaluation) -> list[np.ndarray]:
        """By block, the user's function at the equilibria: markets × goods × its columns."""
        shapes = [(*block.rows.shape, max(block.statistics - 2, 1)) for block in self.blocks]
        return [
            own.rows[:, : goods * width].reshape(markets, goods, width)
            for own, (markets, goods, width) in zip(point.outputs, shapes)
        ]

    def resampled(self, theta: np.ndarray, rng: np.random.Generator, replicates: int) -> Self:
        """Each sampled unit's terms get a positive weight. Every market keeps all its goods."""
        weights, count = positive_weights(self.units, replicates, rng), len(self.pool.names)
        blocks = []
        for block in self.blocks:
            replicate, slots = np.divmod(np.arange(replicates * len(block.ids)), len(block.ids))
            copies = block.of_markets(slots, replicate * count + block.ids[slots])
            blocks.append(copies.with_data(weights=weights.at(replicate, copies.rows)))
        return dataclasses.replace(
            self,
            pool=self.pool.repeated(replicates),
            blocks=blocks,
            rows=self.rows.repeat(replicates),
            is_replicate=True,
        )

    def part(self, is_kept: np.ndarray) -> tuple[Self, Goods]:
        """A text keeps the position that it has in the whole table."""
        whole = self.data
        is_own = is_kept[whole.markets.codes]
        table = whole.table.take(np.flatnonzero(is_own))
        data = Goods.of(table, whole.good, whole.market, whole.cluster)
        new_market, new_row = np.cumsum(is_kept) - 1, np.cumsum(is_own) - 1
        blocks = []
        for block in self.blocks:
            if len(slots := np.flatnonzero(is_kept[block.ids])):
                own = block.of_markets(slots, new_market[block.ids[slots]])
                blocks.append(dataclasses.replace(own, rows=new_row[own.rows]))
        pool = Pool.of(data.markets.names)
        return self._of_blocks((self.specification, data), self.estimator, pool, blocks), data

    def explain(self, problem: Problem, market: int) -> None:
        """`solve` is given the market, for the sake of its errors."""
        system = problem.system
        assert isinstance(system, FittedSystem)
        plain = system.with_sizes(system.sizes)
        found = solved(Problem(plain, problem.normalization), None, Options(Auto()))
        refuse_bad_slopes(supply_subject(plain), [np.asarray(plain.coordinates(found.p))])

    def facts(self) -> dict[str, object]:
        kinds = self.pool.hosts.each({block.normalization for block in self.blocks})
        markets = int(self.pool.hosts.sum(len(self.pool.names)))
        return {
            "Model": "System",
            "Normalization": "; ".join(sorted(set().union(*kinds))),
            "Markets": markets,
            "Observations": f"{self.rows.sum():,.0f}",
        }

    def cautions(self, errors: bool = True) -> list[str]:
        found = [
            f"The table has a column {name!r}, which the model does not read. If it holds sampling "
            f"weights, multiply by it in {self.specification.name}; if not, drop it."
            for name in self.data.table.matching("^(sampl(e|ing)_?)?weights?$")
            if name not in self.blocks[0].names
        ]
        if errors and self.data.clusters and isinstance(self.estimator.se, Unsaid):
            found.append(
                "The data have clusters, but the standard errors do not use them. Pass "
                f'estimator=eq.{self.estimator.name}(se="cluster"), or se="robust" to go without.'
            )
        return found

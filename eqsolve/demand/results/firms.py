"""The methods of a demand fit that concern firms and their prices."""

from typing import Any

import jax
import pandas as pd

from eqsolve.demand.estimators.joint.study import JointGMM
from eqsolve.demand.outputs import mergers
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.results.base import FittedMarkets, Statistic


class FirmsFit(FittedMarkets):
    """The part of `DemandFit` that needs owners."""

    def costs(self, *, interval: float | None = None, statistic: Statistic = None) -> pd.DataFrame:
        """By product row, marginal `costs` under Bertrand pricing, and `markups`, (p − c) / p.

        Owners are in `firm_ids`, or in the rows of a matrix, `ownership0`, ... With `interval`,
        each column gets three more, such as `costs_se`, `costs_lower` and `costs_upper`.
        """
        with jax.enable_x64(True):
            return mergers.costs_table(self._fitted, Asked(interval, statistic))

    def equilibrium(
        self,
        new_products: Any = None,
        costs: Any = None,
        interval: float | None = None,
        *,
        statistic: Statistic = None,
    ) -> pd.DataFrame:
        """Bertrand `prices`, `shares`, `profits` per consumer and `costs`, by new product row.

        Each row also has its market's `hhi`, `hhi_change` and `surplus_change`, which is in the
        money of the fitted data. Where `consumer_surplus` is not defined, that column is left out,
        and the table's `attrs["why_no_surplus_change"]` gives the reason. A market with no
        equilibrium raises a `SolveError` that names it.

        Args:
            new_products: With other owners, traits or rows. Its prices are only a start.
            costs: By default those of `fit.costs()`, which follow the traits if the model has a
                `supply`; a new or changed column `costs` takes their place. Or a JAX function of
                the implied costs; a frame with ids and `costs`; or a column's name, an array or a
                Series. NaN keeps a cost. Numbers that you give are taken as certain. If the
                `supply` reads `shares`, numbers must be given, and a function is refused.
            interval: As for `costs`. It includes the error in the implied costs.
            statistic: A function of the result's columns, such as the mean of `prices`.
        """
        side = self._study.costs if isinstance(self._study, JointGMM) else None
        with jax.enable_x64(True):
            return mergers.equilibrium_table(
                self._fitted, side, (new_products, costs), Asked(interval, statistic)
            )

"""The methods of a demand fit that concern firms and their prices."""

from typing import Any

import jax
import pandas as pd

from eqsolve.demand.estimators.joint.study import JointGMM
from eqsolve.demand.outputs import mergers
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.variation.tables import Question
from eqsolve.demand.results.base import FittedMarkets, Statistic


class FirmsFit(FittedMarkets):
    """The part of `DemandFit` that needs owners."""

    def costs(
        self, products: Any = None, *, interval: float | None = None, statistic: Statistic = None
    ) -> pd.DataFrame:
        """By product row, marginal `costs` under Bertrand pricing, and `markups`, (p − c) / p.

        Owners are in `firm_ids`, or in the rows of a matrix, `ownership0`, ... If the prices
        include taxes, those are in `unit_tax` and `ad_valorem_tax`, as for `equilibrium`. Costs are
        then net of the taxes, and the p of a markup is the price that the firm gets.

        Args:
            products: The table whose prices are taken to be an equilibrium; by default the fitted
                one. Pass it to give owners or taxes that the fitted table lacked, or other ones.
                To go on from these costs, pass the same table to `equilibrium` as `before`.
            interval: A level such as 0.95. Each column then gets three more, such as `costs_se`,
                `costs_lower` and `costs_upper`.
            statistic: A function of the result's columns, such as the mean of `markups`.
        """
        with jax.enable_x64(True):
            return mergers.costs_table(self._fitted, products, Asked(interval, statistic))

    def equilibrium(
        self,
        new_products: Any = None,
        costs: Any = None,
        interval: float | None = None,
        *,
        hold: Any = None,
        before: Any = None,
        income: str | None = "income",
        by: Any = None,
        quantiles: int | None = None,
        statistic: Statistic = None,
    ) -> pd.DataFrame:
        """Bertrand `prices`, `shares`, `profits` per consumer and `costs`, by new product row.

        Each row also has its market's `hhi`, `hhi_change` and `surplus_change`, which is in the
        money of the fitted data. Where `consumer_surplus` is not defined, that column is left out,
        and the table's `attrs["why_no_surplus_change"]` gives the reason. A market with no
        equilibrium raises a `SolveError` that names it.

        The column `compensating_variation` values the change under income effects too. Where it is
        not defined, it is left out, and `attrs["why_no_compensating_variation"]` gives the reason.
        If you passed `income` or `by`, that reason is raised as an `InputError` instead.

        Taxes are the columns `unit_tax` and `ad_valorem_tax`, and a subsidy is negative. `prices`
        are what consumers pay, and firms get `prices / (1 + ad_valorem_tax) - unit_tax`. With
        either column, the result has those `producer_prices`, and `tax_revenue` per consumer.

        Args:
            new_products: With other owners, taxes, traits or rows. Its prices are only a start,
                except in the rows that are held.
            costs: By default those of `fit.costs()`, which follow the traits if the model has a
                `supply`; a new or changed column `costs` takes their place. Or a JAX function of
                the implied costs; a frame with ids and `costs`; or a column's name, an array or a
                Series. NaN keeps a cost. Numbers that you give are taken as certain. If the
                `supply` reads `shares`, numbers must be given, and a function is refused.
            interval: As for `costs`. It includes the error in the implied costs.
            hold: The rows that keep the prices in `new_products`, as a mask: an array, a Series
                or a column's name. Their firms count their profit when they set the other prices.
            before: The fitted products with the owners and taxes that were in force, if the fitted
                table lacked them or had others. Costs are then those of `fit.costs(before)`, with
                their error, and the changes are measured from it. It needs a fit with no `supply`.
            income: What money is, as for `compensating_variation`.
            by: Groups of consumers, as for `compensating_variation`. Each group's mean is in a
                column named for it, such as `compensating_variation:1`.
            quantiles: A number of groups of equal weight, in the order of `by`.
            statistic: A function of the result's columns, such as the mean of `prices`.
        """
        side = self._study.costs if isinstance(self._study, JointGMM) else None
        change = mergers.Change(new_products, costs, hold, before, Question(income, by, quantiles))
        with jax.enable_x64(True):
            return mergers.equilibrium_table(self._fitted, side, change, Asked(interval, statistic))

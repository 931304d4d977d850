"""The methods of a demand fit that value a change in money."""

from typing import Any

import jax
import pandas as pd

from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.money import surplus
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.outputs.variation import tables
from eqsolve.demand.results.base import FittedMarkets, Statistic


class WelfareFit(FittedMarkets):
    """The part of `DemandFit` that measures consumers' welfare."""

    def consumer_surplus(
        self,
        new_data: Any = None,
        *,
        name: str = "prices",
        interval: float | None = None,
        statistic: Statistic = None,
    ) -> pd.Series | pd.DataFrame:
        """Each market's expected surplus per consumer, in the units of the column `name`.

        Only its changes are meaningful. It needs a closed form for expected utility (a logit
        error, or normal shocks), and each consumer's utility must be linear in `name`, with one
        slope for all the goods. Otherwise it raises an `InputError` that says what fails.

        New data may change a consumer's marginal utility of money, as a tax or a trait that is
        interacted with prices does. In a market of the fit, her utility is still divided by the
        fitted one, so that `consumer_surplus(new) - consumer_surplus()` is in one unit of money.
        A new market, or other consumers, can only be valued in their own.

        A `statistic` gets the columns `market_ids` and `surplus`.
        """
        with jax.enable_x64(True):
            scenario = self._fitted if new_data is None else Scenario(self._known, new_data)
            return surplus.consumer_surplus(
                self._fitted, scenario, name, Asked(interval, statistic)
            )

    def compensating_variation(
        self,
        new_data: Any,
        income: str | None = "income",
        interval: float | None = None,
        *,
        statistic: Statistic = None,
        by: Any = None,
        quantiles: int | None = None,
    ) -> pd.Series | pd.DataFrame:
        """What a change is worth to each market's mean consumer, in money. A gain is positive.

        A consumer's variation is the sum that, taken from her under `new_data`, leaves her as well
        off as under the fitted data, with the same tastes and errors. Its mean is an exact integral
        (Dagsvik and Karlström 2005), with no simulated shocks. Where utility is linear in prices
        and income is not money in the model, it is the change in `consumer_surplus`. Where no sum
        compensates, or the sums have no mean, an `InputError` says so.

        Args:
            new_data: With other prices, traits or choice sets, for markets and people of the fit.
                Its prices are taken as certain. For prices that firms reset, use `equilibrium`.
            income: The column of the agents, choices or products that holds the consumers' money.
                Every good's utility must rise with it, and the result is in its units. With None,
                a sum of money is the same fall in every price, the outside good's too, and the
                result is in the units of `prices`.
            interval: A level such as 0.95, which adds the columns `se`, `lower` and `upper`.
            statistic: A function of the columns `market_ids` and `compensating_variation`. With
                `by`, it also gets `weight`, and the groups under the name of their level.
            by: A trait that divides the consumers: a column of the agents or of the choices, a node
                of the rule such as "nodes0", the "shock" of `Shared` or of `PureCharacteristics`,
                or a latent "class". The result then has a row for each market and group, with the
                group's mean variation and its `weight` in the market.
            quantiles: A number of groups of equal weight in each market, in place of one for each
                value of `by`. They are numbered from 1, for the lowest, in a level `quantile`.
        """
        with jax.enable_x64(True):
            scenario = Scenario(self._known, new_data)
            question = tables.Question(income, by, quantiles)
            return tables.compensating_variation(
                self._fitted, scenario, question, Asked(interval, statistic)
            )

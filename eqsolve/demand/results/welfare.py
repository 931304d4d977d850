"""The methods of a demand fit that value a change in money."""

from typing import Any

import jax
import pandas as pd

from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.money import surplus
from eqsolve.demand.outputs.scenario import Scenario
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

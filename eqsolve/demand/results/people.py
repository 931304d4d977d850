"""The methods of a demand fit that concern people's choices and tastes."""

from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd

from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.outputs import people
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.money import willingness
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.results.base import FittedMarkets, Statistic


class PeopleFit(FittedMarkets):
    """The part of `DemandFit` that describes people."""

    def probabilities(
        self, new_data: Any = None, *, interval: float | None = None, statistic: Statistic = None
    ) -> pd.DataFrame:
        """The `probability` of each available row of the choices, in the order of the input.

        It does not condition on the person's other choices. New choices need no `chosen`.
        """
        with jax.enable_x64(True):
            return people.probabilities(Scenario(self._known, new_data), Asked(interval, statistic))

    def posterior_tastes(self) -> pd.DataFrame:
        """By person, the mean of each taste given her choices, and its deviation, "sd:...".

        The tastes are a NARUM's nodes, or the whole coefficients on the random terms. Those include
        what the mean, `individual=` and absorbed effects put on the same direction, however it is
        coded, and interactions with the person's own traits. A warning names any coefficient whose
        fixed part cannot be separated. With latent classes it also gives the chance of each.
        """
        has_xi = isinstance(self._study, DemandStudy)
        qualities = (self.delta.to_numpy(), self.xi.to_numpy()) if has_xi else None
        with jax.enable_x64(True):
            return people.posterior_tastes(self._known, self._study.reported, qualities)

    def willingness_to_pay(
        self,
        names: str | Sequence[str] | None = None,
        *,
        price: str = "prices",
        interval: float | None = 0.95,
        statistic: Statistic = None,
    ) -> pd.DataFrame:
        """What a change in each column of `names` is worth in units of `price`: a ratio of means.

        It is the change's mean utility over minus the mean marginal utility of `price`. In a
        linear model that is a ratio of mean coefficients. If people value money differently, it
        is not the mean of their own ratios.

        A quantity is valued by the unit, and a column of zeros and ones from 0 to 1. A category
        has a row for each level against its base, such as "fuel[gas vs coal]", and a step such as
        `I(x > 2)` has a row of that name. The means are over the consumers, and over the goods
        that have the trait: for a term `cost:gas`, those that burn gas.

        By default it values every column of the model but ids and categories of over 12 levels.
        A `statistic` gets the column `estimate`.
        """
        with jax.enable_x64(True):
            return willingness.willingness_to_pay(
                self._fitted, names, price, Asked(interval, statistic)
            )

"""The methods of a demand fit that concern people's choices and tastes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.money import willingness
from eqsolve.demand.outputs.money.ratios.table import own_ratios
from eqsolve.demand.outputs.people import histories, tastes
from eqsolve.demand.outputs.people.probabilities import probabilities
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.results.base import FittedMarkets, Statistic
from eqsolve.runtime.errors import InputError


class PeopleFit(FittedMarkets):
    """The part of `DemandFit` that describes people."""

    def probabilities(
        self,
        new_data: Any = None,
        *,
        conditional: bool = False,
        interval: float | None = None,
        statistic: Statistic = None,
    ) -> pd.DataFrame:
        """The `probability` of each available row of the choices, in the order of the input.

        New choices need no `chosen`. By default everyone has the population's tastes.

        With `conditional=True`, a person's tastes have their posterior distribution given all her
        choices in the fit. She is known by her `agent_ids`, and by her market if each market
        numbers its own people. The column `past_choices` counts the choices that were used. Someone
        who was not in the fit has none, and gets the population's tastes, with a warning.
        """
        if not isinstance(conditional, bool | np.bool_):
            raise InputError(f"conditional must be True or False, not {conditional!r:.60}.")
        with jax.enable_x64(True):
            scenario, asked = Scenario(self._known, new_data), Asked(interval, statistic)
            if conditional:
                return histories.conditional_probabilities(scenario, asked)
            return probabilities(scenario, asked)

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
            return tastes.posterior_tastes(self._known, self._study.reported, qualities)

    def willingness_to_pay(
        self,
        names: str | Sequence[str] | None = None,
        *,
        price: str = "prices",
        quantiles: float | Sequence[float] | None = None,
        interval: float | None = 0.95,
        statistic: Statistic = None,
    ) -> pd.DataFrame:
        """What a change in each column of `names` is worth in units of `price`.

        By default it is a ratio of means: the change's mean utility over minus the mean marginal
        utility of `price`. In a linear model that is a ratio of mean coefficients.

        With `quantiles`, such as `[0.1, 0.5, 0.9]` or `[]`, it is the distribution of people's own
        ratios. Each name then has the rows "mean", "10%", ..., and one for each latent class. They
        are those of the model's normal tastes, and not of the fit's nodes. A mean that does not
        exist, as with a normal coefficient on the price, is NaN and comes with a warning.

        A quantity is valued by the unit, and a column of zeros and ones from 0 to 1. A category
        has a row for each level against its base, such as "fuel[gas vs coal]", and a step such as
        `I(x > 2)` has a row of that name. The means are over the goods that have the trait:
        for a term `cost:gas`, those that burn gas. With individual choices, the ratio of means
        counts each row, and own ratios count each person once.

        By default it values every column of the model but ids and categories of over 12 levels.
        A `statistic` gets the column `estimate`; and with `quantiles`, `name` and `summary` too.
        """
        asked = Asked(interval, statistic)
        with jax.enable_x64(True):
            if quantiles is None:
                return willingness.willingness_to_pay(self._fitted, names, price, asked)
            return own_ratios(self._fitted, names, price, quantiles, asked)

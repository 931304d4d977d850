"""`MatchingFit`: fitted tables and counterfactuals."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.estimation.inference.tests import Test
from eqsolve.estimation.inference.tests import interval as interval_columns
from eqsolve.estimation.results.fit import Fit
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.outputs.scenario import Changes, Scenario, units_of
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.plots import axes
from eqsolve.tables.layout import gather


class Counterfactual(NamedTuple):
    """What `counterfactual` returns. Each table has `before`, `after` and `change`.

    Attributes:
        welfare: By market, side and type, the expected utility; in money if scales are estimated.
            Without singles, the normalization decides how a common change is split between sides.
        matches: By the rows of `predict`, the mass.
        paid: Likewise, what y pays.
        received: Likewise, what x receives.
    """

    welfare: pd.DataFrame
    matches: pd.DataFrame
    paid: pd.DataFrame
    received: pd.DataFrame


class MatchingFit(Fit[MatchingStudy]):
    """A fitted matching model. Beside all that a `Fit` has:"""

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood of the matches that the observed frequencies would add."""
        return self._statistic("deviance")

    @property
    def r_squared(self) -> float:
        """The share of the observed transfers' variance that the predicted ones explain."""
        return self._statistic("r_squared")

    def _facts(self) -> dict[str, object]:
        facts = super()._facts()
        if "Transfers" in facts:
            facts["Transfers"] = f"{facts['Transfers']}; R² {self.r_squared:.4f}"
        return facts

    def j_test(self) -> Test:
        """The test of the specification, for a fit by `MinimumDistance`."""
        return Test(*self._statistic("j_test"))

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """`a` and `b` at the estimate, in a column `effect`, by market, `side` and `type`."""
        with jax.enable_x64(True):
            scenario = Scenario(self._estimate, Changes())
        return scenario.types().assign(effect=scenario.by_type("effects"))

    @property
    def separated(self) -> pd.DataFrame:
        """The empty cells that only a mass of zero fits, by their markets and types.

        They are those of types with no matches at all, and under TU and NTU those that the fixed
        effects or the terms predict perfectly. They say nothing of the other parameters.
        """
        data, tables = self._study.data, []
        for block in self._study.blocks:
            margins: Any = block.couples.any(2), block.couples.any(1)
            shut = ~(margins[0][:, :, None] & margins[1][:, None] | data.singles)
            shut |= False if block.separated is None else block.separated
            table, market, unit = units_of(block.layout)
            shut = np.pad(shut.reshape(len(shut), -1), ((0, 0), (0, block.goods)))
            tables.append(table[shut[market, unit]])
        table = pd.concat(tables).sort_index(kind="stable")
        if data.by_couple:
            return table.reset_index(drop=True)
        return table.set_axis(data.table.index[table.index])

    def predict(
        self,
        new_data: Any = None,
        *,
        n: Any = None,
        m: Any = None,
        normalization: AbstractNormalization | None = None,
        interval: float | None = None,
    ) -> pd.DataFrame:
        """The equilibrium at the estimate, in the data or in a counterfactual.

        The table has the columns of markets and types, then `observed` and `predicted`, and what
        is `paid` and `received`, whose sum is `transfer`. For a table of cells its rows are those
        of the input, in order; for couples there is one for each pair of types.

        Args:
            new_data: A `MatchingData`, or a frame like the fitted one, with new covariates. Its
                counts give the margins.
            n: New masses of x types, as a dict or a Series by type, or by (market, type). Types
                left out keep theirs. With one market, an array in sorted order also serves.
            m: Likewise for y types.
            normalization: Replaces the model's, to change `K`.
            interval: A level such as 0.95, to add `se`, `lower` and `upper` for `predicted`. They
                reflect the error in θ, with the margins taken as known.
        """
        changes, errors = (
            Changes(new_data, n, m, normalization),
            ("masses",) * (interval is not None),
        )
        with jax.enable_x64(True):
            scenario = Scenario(self._estimate, changes, errors)
        observed, masses, paid, received = map(
            scenario.by_cell, ("observed", "masses", "paid", "received")
        )
        values = {"observed": observed, "predicted": masses, "transfer": paid + received}
        if interval is not None:
            se = np.linalg.norm(scenario.by_cell("masses", errors=True), axis=1)
            values |= interval_columns(masses, se, interval)
        return scenario.cells().assign(**values, paid=paid, received=received)

    def counterfactual(
        self,
        new_data: Any = None,
        *,
        n: Any = None,
        m: Any = None,
        normalization: AbstractNormalization | None = None,
        interval: float | None = None,
    ) -> Counterfactual:
        """How welfare, matches and transfers change from the fitted equilibrium.

        The arguments are those of `predict`, and `interval` is for each `change`. Rows are those of
        the counterfactual, and `before` is NaN for one that is new.
        """
        names = ("welfare", "masses", "paid", "received")
        with jax.enable_x64(True):
            before, after = (
                Scenario(self._estimate, changes, names * (interval is not None))
                for changes in (Changes(), Changes(new_data, n, m, normalization))
            )
        return Counterfactual._make(_compared(before, after, name, interval) for name in names)

    def plot_matching(self, ax: Any = None) -> Any:
        """Observed against fitted counts, one point a cell. Returns the matplotlib axes."""
        table, ax = self.predict(), axes(ax, (4.8, 4.6))
        counts = table[["predicted", "observed"]].to_numpy()
        smallest, top = counts[counts[:, 1] > 0, 1].min(), 1.5 * counts.max()
        ax.plot([0, top], [0, top], color="0.6", linewidth=0.8)
        ax.scatter(*counts.T, s=12, alpha=0.6, linewidths=0)
        # Linear near zero, so that empty cells show too.
        for scale in (ax.set_xscale, ax.set_yscale):
            scale("symlog", linthresh=10 ** np.ceil(np.log10(smallest)))
        low = 0.5 * counts.min() if counts.min() > 0 else -0.1 * smallest
        ax.set(xlabel="fitted", ylabel="observed", xlim=(low, top), ylim=(low, top))
        return ax


def _compared(before: Scenario, after: Scenario, name: str, level: float | None) -> pd.DataFrame:
    keys, values = (
        (Scenario.types, Scenario.by_type)
        if name == "welfare"
        else (Scenario.cells, Scenario.by_cell)
    )
    table, fitted = keys(after), keys(before)
    if list(table.columns) != list(fitted.columns):
        raise InputError("new_data must name its markets and types as the fitted data do.")
    rows = pd.MultiIndex.from_frame(fitted).get_indexer(pd.MultiIndex.from_frame(table))
    old, new = gather(values(before, name), rows, np.nan), values(after, name)
    table = table.assign(before=old, after=new, change=new - old)
    if level is None:
        return table
    errors = values(after, name, True) - gather(values(before, name, True), rows, np.nan)
    se = np.where(np.isnan(new - old), np.nan, np.linalg.norm(errors, axis=1))
    return table.assign(**interval_columns(new - old, se, level))

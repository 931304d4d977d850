"""`MatchingFit`: fitted tables and counterfactuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.estimation.inference.tests import Test
from eqsolve.estimation.results.fit import Fit
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.functions.shocks import Scaled
from eqsolve.matching.outputs.scenario import Changes, Scenario, arbitrary_parameters, units_of
from eqsolve.matching.outputs.tables import Wanted, comparison, prediction
from eqsolve.matching.outputs.trade import Assumptions, general_equilibrium
from eqsolve.runtime.errors import listing, warn
from eqsolve.runtime.plots import axes

# The unit of welfare: for the corner of its table, and in full.
_IN_MONEY = "in units of transfers", "expected utility, in the units of the observed transfers"
_IN_SURPLUS = "in units of the surplus", "expected utility, in the units of the surplus"
_IN_SHOCKS = (
    "in units of own shocks",
    "expected utility, in units of the scale of each type's own shocks; not money or real income",
)


class Counterfactual(NamedTuple):
    """What `counterfactual` returns. Each table has `before`, `after` and `change`.

    Attributes:
        welfare: By market, side and type, the expected utility. With `scales=` it is in the
            transfers' units, and with scales by type it is in the units of the surplus.
            Otherwise its unit is the scale of that type's own shocks, so types
            whose scales differ, as in a heteroskedastic `LTU`, cannot be compared or added up; and
            for trade it is not real income. The table's header and `attrs["unit"]` name the unit.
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
        """`a` and `b` at the estimate, in a column `effect`, by market, `side` and `type`.

        With `absorb=`, a row follows for each absorbed level, with the column's name for `side`,
        the level for `type` and a blank market. Its effect is added to `phi`. Of all the absorbed
        effects that fit alike, these have the least sum of squares, so `a` and `b` hold all that
        they can; the model's normalization then settles `a` and `b` in each market.
        """
        estimate = self._estimate
        with jax.enable_x64(True):
            scenario = Scenario(estimate, Changes())
        if arbitrary := arbitrary_parameters(estimate):
            warn(
                f"There is no estimate of {listing(arbitrary)}, so any fixed effect that moves "
                "with them is arbitrary. See fit.message, and drop or fix those terms."
            )
        _warn_of_split_markets("the fixed effects", scenario)
        table = scenario.types().assign(effect=scenario.by_type("effects"))
        return _with_absorbed(table, self._study.absorbed_effects(estimate.point))

    @property
    def separated(self) -> pd.DataFrame:
        """The empty cells that only a mass of zero fits, by their markets and types.

        They are those of types with no mass at all, and under TU and NTU those that the fixed
        effects or the terms predict perfectly. They say nothing of the other parameters.
        """
        data, tables = self._study.data, []
        for block in self._study.blocks:
            table, market, unit = units_of(block.layout)
            tables.append(table[block.fitted_as_empty[market, unit]])
        table = pd.concat(tables).sort_index(kind="stable")
        if data.by_couple:
            return table.reset_index(drop=True)
        return table.set_axis(data.table.index[table.index])

    def _under(self, margins: str) -> Any:
        """The estimate. A bootstrap replicate has its own margins, unless they are known."""
        return self._estimate._replace(redrawn=None) if margins == "known" else self._estimate

    def predict(
        self,
        new_data: Any = None,
        *,
        n: Any = None,
        m: Any = None,
        normalization: AbstractNormalization | None = None,
        interval: float | None = None,
        margins: str = "sampled",
        statistic: Callable[[Any], Any] | None = None,
    ) -> pd.DataFrame:
        """The equilibrium at the estimate, in the data or in a counterfactual.

        The table has the columns of markets and types, then `observed` and `predicted`, and what
        is `paid` and `received`, whose sum is `transfer`. For a table of cells its rows are those
        of the input, in order; for couples there is one for each pair of types. A frontier from
        utilities adds each pair's `bargain` and `pareto_weight`.

        Args:
            new_data: A `MatchingData`, or a frame like the fitted one, with new covariates. Its
                counts give the margins, and sampling weights keep the scale of the fitted ones.
            n: New masses of x types, as a dict or a Series by type, or by (market, type). Types
                left out keep theirs. With one market, an array in sorted order also serves.
            m: Likewise for y types.
            normalization: Replaces the model's, to change `K`.
            interval: A level such as 0.95, to add `se`, `lower` and `upper` for `predicted`.
            margins: "sampled" if the intervals should include the sampling error of the margins,
                or "known". Masses in `n` and `m` are always known, and so are counts in `new_data`
                that differ from the fitted ones.
            statistic: A JAX function of the table, which maps each column's name to an array, as
                in `lambda table: table["predicted"][stayers].sum()`. The result is then a table of
                its `estimate`, and with `interval` also its `se`, `lower` and `upper`.
        """
        wanted = Wanted(interval, margins, statistic).checked()
        with jax.enable_x64(True):
            return prediction(self._under(margins), Changes(new_data, n, m, normalization), wanted)

    def counterfactual(
        self,
        new_data: Any = None,
        *,
        n: Any = None,
        m: Any = None,
        normalization: AbstractNormalization | None = None,
        interval: float | None = None,
        margins: str = "sampled",
        statistic: Callable[[Any], Any] | None = None,
    ) -> Any:
        """How welfare, matches and transfers change from the fitted equilibrium.

        The arguments are those of `predict`, and `interval` is for each `change`. Rows are those of
        the counterfactual, and `before` is NaN for one that is new. The result is a
        `Counterfactual`, unless there is a `statistic`. That gets the four tables, as in
        `lambda after: after.welfare["change"].mean()`.
        """
        wanted = Wanted(interval, margins, statistic).checked()
        with jax.enable_x64(True):
            before, after = (
                Scenario(self._under(margins), changes)
                for changes in (Changes(), Changes(new_data, n, m, normalization))
            )
            _warn_of_split_markets("welfare and transfers", before, after)
            found = comparison(self._estimate, before, after, wanted)
        if statistic is not None:
            return found
        welfare, *others = found.values()
        # A column of text would break the sums and means that programs take of the whole table.
        header, unit = _IN_MONEY if self._study.specification.has_scales else _IN_SHOCKS
        if isinstance(self._study.function, Scaled):
            header, unit = _IN_SURPLUS if self._study.data.roles.transfer is None else _IN_MONEY
        welfare = welfare.rename_axis(columns=header)
        welfare.attrs["unit"] = unit
        return Counterfactual(welfare, *others)

    def general_equilibrium(
        self,
        new: Any,
        elasticity: float = 6.0,
        deficits: str = "proportional",
        baseline: str = "observed",
        interval: float | None = None,
        statistic: Callable[[Any], Any] | None = None,
    ) -> Any:
        """Wages, price indices, welfare and flows after a change in the costs of trade.

        The x side exports and the y side imports, and the table must have domestic flows. Each
        market is solved on its own, with its output as the numeraire. The result has the tables
        `countries` and `flows`.

        Args:
            new: The fitted table with changed covariates, for all of its markets or for some. It
                needs no column of flows.
            elasticity: The trade elasticity, which is taken as known.
            deficits: "proportional" if each country's spending moves with its wage, or "fixed" if
                its deficit stays as it is in the numeraire.
            baseline: The flows that the change starts from. The "observed" ones are taken as
                known. The "fitted" ones have the errors of θ, the margins and absorbed effects.
            interval: A level such as 0.95, for intervals of each result.
            statistic: As for `predict`, of the two tables, as in
                `lambda after: after.countries["welfare"].mean()`.
        """
        wanted = Wanted(interval, "sampled", statistic).checked()
        assumptions = Assumptions(elasticity, deficits, baseline)
        with jax.enable_x64(True):
            return general_equilibrium(self._estimate, new, assumptions, wanted)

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


def _with_absorbed(table: pd.DataFrame, absorbed: dict[Any, pd.Series]) -> pd.DataFrame:
    if not absorbed:
        return table
    levels = [
        pd.DataFrame(
            {
                "side": f"absorbed {name}" if name in ("x", "y") else name,
                "type": own.index,
                "effect": own.to_numpy(),
            }
        )
        for name, own in absorbed.items()
    ]
    # Markets that are whole numbers must not turn into floats to make room for the blanks.
    whole = {name: "Int64" for name in table.columns[:-3] if table[name].dtype.kind in "iu"}
    return pd.concat([table.astype(whole), *levels], ignore_index=True)


def _warn_of_split_markets(what: str, *scenarios: Scenario) -> None:
    if split := dict.fromkeys(name for own in scenarios for name in own.split_markets()):
        warn(
            f"In markets {listing(split)}, the types fall into groups with no match between them. "
            f"One normalization cannot settle every group's effects, so {what} there are arbitrary "
            "up to a shift between the two sides of each group. Make each group its own market."
        )

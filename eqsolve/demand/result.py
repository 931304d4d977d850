"""`DemandFit`: mean utilities, substitution, surplus and counterfactual shares."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.data import DemandData
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.joint.study import JointGMM
from eqsolve.demand.estimators.responses import is_read_directly, values_of
from eqsolve.demand.outputs import absorbed, instruments, readouts
from eqsolve.demand.outputs.errors.statistics import Asked, Gradients
from eqsolve.demand.outputs.known import by_row
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.results.base import Statistic
from eqsolve.demand.results.firms import FirmsFit
from eqsolve.demand.results.people import PeopleFit
from eqsolve.demand.results.welfare import WelfareFit
from eqsolve.estimation.inference.tests import Test
from eqsolve.estimation.inference.tests import interval as interval_columns
from eqsolve.runtime.errors import InputError, warn
from eqsolve.runtime.memory import require_memory
from eqsolve.runtime.plots import axes, plain
from eqsolve.tables.formulas.syntax import Formula, Scope


class DemandFit(PeopleFit, WelfareFit, FirmsFit):
    """A fitted demand model. Beside all that a `Fit` has:

    In the methods, `new_data` is a frame of products or of choices, or a `DemandData`, in which
    prices, traits or choice sets may differ from the fitted ones. Products are paired with the
    fitted ones by `market_ids` and `product_ids`, or else by index labels, which the other columns
    must bear out. Each keeps its `xi`, unless a column `xi` gives another, and has the absorbed
    effects of its levels. A new product needs that column, and gets the mean effect for a new
    level. Numbers that you give are taken as certain. `interval` is a level such as 0.95, which
    adds delta-method columns `se`, `lower` and `upper`. They count the errors of the parameters, of
    absorbed effects and of a sample's shares. Market shares that are given as data are known.

    `statistic` is a JAX function of the result's columns, such as
    `lambda after: after["shares"].sum()`. It gets each column by name, as an array in the order of
    the result's rows, and may return a number, an array or a dict of them. The method then returns
    a row for each of those numbers: its `estimate`, and with `interval` its own error and bounds.
    """

    def j_test(self) -> Test:
        """Hansen's test of the overidentifying restrictions."""
        return Test(*self._statistic("j_test"))

    def predict(
        self, new_data: Any = None, *, interval: float | None = None, statistic: Statistic = None
    ) -> pd.DataFrame:
        """Shares and mean utilities, one row for each product row, in the order of the input."""
        asked = Asked(interval, statistic)
        with jax.enable_x64(True):
            scenario = Scenario(self._known, new_data)
            found = scenario.run(readouts.Shares(), then=_then(asked.by_row))
        products = scenario.products.table
        shares, delta, *variance = (by_row(scenario.blocks, part) for part in zip(*found))
        remedy = "Look for tied goods, or values outside the domain of the utility."
        products.flag(np.isnan(shares), "The model gives no share", remedy)
        products.finish()
        table = products.frame[[key for key in products.keys if key in products]].assign(
            delta=delta, shares=shares
        )

        def variances(gradients: Gradients) -> np.ndarray:
            weights = (scenario.laid_out(gradients[name].T) for name in ("shares", "delta"))
            with jax.enable_x64(True):
                return scenario.variances_of_sums(readouts.Shares(), list(zip(*weights)))

        if statistic is not None:
            return asked.table(table, ["delta", "shares"], variances)
        if interval is not None:
            table = table.assign(**interval_columns(shares, np.sqrt(variance[0]), interval))
        return table.set_axis(products.index)

    def elasticities(
        self,
        name: str = "prices",
        *,
        market: Any = None,
        new_data: Any = None,
        interval: float | None = None,
        statistic: Statistic = None,
    ) -> pd.DataFrame:
        """The elasticity of each product's share in each product's value of the column `name`.

        For one `market` it is a square table, with shares in rows. For all the markets, or with
        `interval`, it has one row per pair: `market_ids`, `product`, `other`, `elasticity`.
        A `statistic` always gets those columns.
        Products are named by `product_ids`, or else by the index of their rows. A column of the
        individual choices changes in the same proportion for everyone. It is a derivative, so it
        leaves out the jump at a step such as `I(x > 2)`; for that, compare the shares of `predict`.
        """
        return self._pairs("elasticity", name, (market, new_data), Asked(interval, statistic))

    def diversion_ratios(
        self,
        name: str = "prices",
        *,
        market: Any = None,
        new_data: Any = None,
        interval: float | None = None,
        statistic: Statistic = None,
    ) -> pd.DataFrame:
        """The part of each product's lost sales that goes to each other, when its `name` changes.

        The diagonal holds the diversion to the outside good. The forms are as for `elasticities`,
        but here a column of the individual choices changes by the same amount for everyone.
        """
        return self._pairs("diversion", name, (market, new_data), Asked(interval, statistic))

    def _pairs(self, kind: str, name: str, where: tuple[Any, Any], asked: Asked) -> pd.DataFrame:
        (market, new_data), level = where, asked.by_row
        with jax.enable_x64(True):
            scenario = Scenario(self._known, new_data, market)
            pairs = sum(len(block.ids) * float(block.goods) ** 2 for block in scenario.blocks)
            require_memory(12 * pairs, "A table of every pair of products", "Pass market=.")
            if level is not None:
                slopes = (
                    max(block.goods for block in scenario.blocks) ** 2.0 * scenario.errors.width
                )
                require_memory(3 * slopes, "An interval for every pair", "Pass statistic=.")
            in_logs = kind == "elasticity"
            readout = readouts.Elasticities if in_logs else readouts.Diversions
            responses = scenario.responses(name, "log" if in_logs else "level")
            found = scenario.run(readout(), responses, then=_then(level))
        parts = [_long(block, own, kind, level) for block, own in zip(scenario.blocks, found)]
        long = pd.concat(parts)
        order = np.argsort(long.index.to_numpy())
        long = long.iloc[order].reset_index(drop=True)
        _warn_of_unclear_derivatives(scenario, name, long[kind].to_numpy(), in_logs)

        def variances(gradients: Gradients) -> np.ndarray:
            unsorted, weights = gradients[kind].T[np.argsort(order)], []
            ends = np.cumsum([len(part) for part in parts])[:-1]
            for block, own in zip(scenario.blocks, np.split(unsorted, ends)):
                are_pairs = _are_pairs(block)
                weights.append((np.zeros((*are_pairs.shape, own.shape[1])),))
                weights[-1][0][are_pairs] = own
            with jax.enable_x64(True):
                return scenario.variances_of_sums(readout(), weights, responses)

        if asked.statistic is not None:
            return asked.table(long, [kind], variances)
        if market is None or level is not None:
            return long
        names = pd.Index(long["product"][:: round(len(long) ** 0.5)], name=None)
        return pd.DataFrame(long[kind].to_numpy().reshape(len(names), -1), names, names)

    def survey_moments(self) -> pd.DataFrame:
        """Each moment of the surveys: `observed`, `predicted`, and the `se` of its sampling."""
        study, point = self._study, self._estimate.point
        if not (isinstance(study, JointGMM) and study.surveys):
            raise InputError("This fit has no surveys. Pass surveys= to DemandData.")
        observed = pd.concat([pd.Series(own.survey.observed) for own in study.surveys])
        with jax.enable_x64(True):
            gaps = study.moment_values(point)[0, -len(observed) :]
            se = np.sqrt(np.concatenate([np.diag(own) for own in study.survey_covariances(point)]))
        return observed.to_frame("observed").assign(predicted=observed.to_numpy() + gaps, se=se)

    def optimal_instruments(self) -> DemandData:
        """The data with approximate optimal instruments in place of their own, to fit again.

        They are the errors' derivatives in θ where the errors are zero. Prices there are those of
        an equilibrium if the model has a `supply`, and otherwise their fit on the instruments.
        """
        with jax.enable_x64(True):
            return instruments.optimal_instruments(self._estimate)

    def absorbed_coefficients(
        self, formula: str, *, interval: float | None = 0.95, statistic: Statistic = None
    ) -> pd.DataFrame:
        """Coefficients on traits that the absorbed effects hide, by minimum distance.

        It is the regression of the effects on `formula`, weighted by their inverse covariance. As
        in Nevo (2000), the errors count the effects' sampling only, and not omitted traits.
        A `statistic` gets the column `estimate`.
        """
        parsed = Formula.parse(formula, Scope.of_caller(formula))
        with jax.enable_x64(True):
            return absorbed.absorbed_coefficients(
                self._estimate, parsed, Asked(interval, statistic)
            )

    def integration_error(self) -> pd.Series:
        """For each product row, the relative change in its share under rules twice as fine.

        Nodes that `build` makes for itself are taken as given. The summary gives the rule's effect
        on the estimates, which in a panel can be large when that on the shares is not.
        """
        rules, known = self._study.rules, self._known
        if rules.uses_agents:
            raise InputError(
                "The nodes come from your agents, so they cannot be refined. Fit again with "
                "more of them, or pass agents=eq.Sobol(n) or eq.GaussHermite(n)."
            )
        refined = {count: rule.refined() for count, rule in rules.by_dimension.items()}
        integration = known.specification.integration.with_rules(refined, refines_maps=True)
        specification = known.specification.integrated_by(integration)
        with jax.enable_x64(True):
            scenario = Scenario(dataclasses.replace(known, specification=specification))
            finer = scenario.by_row([own[0] for own in scenario.run(readouts.Shares())])
        return (finer / self.predict()["shares"] - 1).abs().rename("integration_error")

    def plot_elasticities(self, market: Any = None, ax: Any = None, *, name: str = "prices") -> Any:
        """One market's elasticities as a heat map; by default the first's. Returns the axes."""
        market = self._study.data.products.markets.names[0] if market is None else market
        table, ax = self.elasticities(name, market=market), axes(ax, (6.4, 5.4))
        from matplotlib.colors import SymLogNorm

        # Cross elasticities are far smaller than own ones, so the scale is logarithmic.
        sizes = np.abs(table.to_numpy())
        top = 10 ** np.ceil(np.log10(sizes.max()))
        norm = SymLogNorm(
            10 ** np.floor(np.log10(np.median(sizes[sizes > 0]))), vmin=-top, vmax=top
        )
        ax.figure.colorbar(ax.imshow(table, cmap="RdBu_r", norm=norm), ax=ax, label="elasticity")
        ticks = np.arange(0, len(table), max(len(table) // 25, 1))
        labels = [plain(label) for label in table.index[ticks]]
        ax.set_xticks(ticks, labels, rotation=90, fontsize="small")
        ax.set_yticks(ticks, labels, fontsize="small")
        ax.set(xlabel=f"{plain(name)} of", ylabel="share of", title=f"market {plain(market)}")
        return ax


def _then(level: float | None) -> str | None:
    return None if level is None else "variance"


def _warn_of_unclear_derivatives(
    scenario: Scenario, name: str, found: np.ndarray, in_logs: bool
) -> None:
    is_personal = scenario.products.outside and scenario.specification.is_personal(name)
    if is_personal and is_read_directly(scenario.blocks[0], name):
        warn(
            f"Column {name!r} is a trait of the person, but these derivatives move it for one "
            "good at a time, and never for the outside good. So they do not add up to the effect "
            "of a change in her trait. For that, compare the shares of fit.predict(new_choices)."
        )
    if absorbed.warn_if_absorbed(scenario.known.specification, name) or np.nan_to_num(found).any():
        return
    values, rows = values_of(scenario.specification, name)
    is_shown = np.isin(rows, np.concatenate([own.layout.rows.ravel() for own in scenario.blocks]))
    if values[is_shown].any() if in_logs else np.isnan(found).all():
        warn(
            f"No share has a slope in {name!r} here, as when it enters only by a step or a dummy. "
            "For the effect of a jump in it, compare the shares of fit.predict(new_data)."
        )


def _are_pairs(block: DemandBlock) -> np.ndarray:
    """Markets × goods × goods: where both goods are product rows."""
    is_row = block.layout.rows >= 0
    return is_row[:, :, None] & is_row[:, None]


def _long(
    block: DemandBlock, found: tuple[np.ndarray, ...], kind: str, level: float | None
) -> pd.DataFrame:
    """One block's pairs, indexed so that sorting follows the input rows."""
    products, rows = block.layout.data.products, block.layout.rows
    where = market, first, second = np.nonzero(_are_pairs(block))
    own, other = rows[market, first], rows[market, second]
    names, markets = products.names, products.markets
    columns = {"market_ids": markets.names[markets.codes[own]], "product": names[own]}
    columns |= {"other": names[other], kind: found[0][where]}
    if level is not None:
        columns |= interval_columns(columns[kind], np.sqrt(found[1][where]), level)
    return pd.DataFrame(columns).set_axis(own * len(names) + other)

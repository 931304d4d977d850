"""`DemandFit`: mean utilities, substitution, surplus and counterfactual shares."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from eqsolve.demand.data import DemandData
from eqsolve.demand.estimators.base import DemandStudy, SpecifiedStudy
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.joint.study import JointGMM
from eqsolve.demand.outputs import absorbed, instruments, mergers, people, readouts
from eqsolve.demand.outputs.known import Known, by_row, known_from
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.inference.tests import Test
from eqsolve.estimation.inference.tests import interval as interval_columns
from eqsolve.estimation.results.fit import Fit
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.runtime.memory import require_memory
from eqsolve.runtime.plots import axes, plain
from eqsolve.tables.formulas.syntax import Formula, Scope


class DemandFit(Fit[SpecifiedStudy]):
    """A fitted demand model. Beside all that a `Fit` has:

    In the methods, `new_data` is a frame of products or of choices, or a `DemandData`, in which
    prices, traits or choice sets may differ from the fitted ones. Each product keeps its `xi` and
    absorbed effects. A new one takes its residual from a column `xi`, and gets the absorbed effects
    of its own levels, or their mean for a new level. `interval` is a level such as 0.95, which adds
    delta-method columns `se`, `lower` and `upper`.
    """

    @property
    def _known(self) -> Known:
        return known_from(self._estimate)

    @functools.cached_property
    def _fitted(self) -> Scenario:
        return Scenario(self._known)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_fitted"}

    @property
    def _inverting(self) -> DemandStudy:
        if not isinstance(self._study, DemandStudy):
            raise InputError("This fit has xi=False, so it has no xi and no moments.")
        return self._study

    @property
    def delta(self) -> pd.Series:
        """Each product row's mean utility, in the order of the input."""
        if not isinstance(self._study, DemandStudy):
            return self.predict()["delta"]
        values = by_row(self._study.blocks, self._estimate.point.p)
        return pd.Series(values, self._study.data.products.table.index, name="delta")

    @property
    def xi(self) -> pd.Series:
        """Each product row's unobserved quality, net of absorbed effects."""
        study = self._inverting
        values = np.full(len(study.data.products.table), np.nan)
        with jax.enable_x64(True):
            values[study.regression.rows] = study.xi(self._estimate.point)
        return pd.Series(values, study.data.products.table.index, name="xi")

    def j_test(self) -> Test:
        """Hansen's test of the overidentifying restrictions."""
        return Test(*self._statistic("j_test"))

    def predict(self, new_data: Any = None, *, interval: float | None = None) -> pd.DataFrame:
        """Shares and mean utilities, one row for each product row, in the order of the input."""
        with jax.enable_x64(True):
            scenario = Scenario(self._known, new_data)
            found = scenario.run(readouts.Shares(), then=_then(interval))
        products = scenario.products.table
        shares, delta, *variance = (by_row(scenario.blocks, part) for part in zip(*found))
        remedy = "Look for tied goods, or values outside the domain of the utility."
        products.flag(np.isnan(shares), "The model gives no share", remedy)
        products.finish()
        table = products.frame[[key for key in products.keys if key in products]].assign(
            delta=delta, shares=shares
        )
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
    ) -> pd.DataFrame:
        """The elasticity of each product's share in each product's value of the column `name`.

        For one `market` it is a square table, with shares in rows. For all the markets, or with
        `interval`, it has one row per pair: `market_ids`, `product`, `other`, `elasticity`.
        Products are named by `product_ids`, or else by the index of their rows. A column of the
        individual choices changes in the same proportion for everyone.
        """
        return self._pairs("elasticity", name, (market, new_data), interval)

    def diversion_ratios(
        self,
        name: str = "prices",
        *,
        market: Any = None,
        new_data: Any = None,
        interval: float | None = None,
    ) -> pd.DataFrame:
        """The part of each product's lost sales that goes to each other, when its `name` changes.

        The diagonal holds the diversion to the outside good. The forms are as for `elasticities`.
        """
        return self._pairs("diversion", name, (market, new_data), interval)

    def _pairs(
        self, kind: str, name: str, where: tuple[Any, Any], level: float | None
    ) -> pd.DataFrame:
        market, new_data = where
        with jax.enable_x64(True):
            scenario = Scenario(self._known, new_data, market)
            pairs = sum(len(block.ids) * float(block.goods) ** 2 for block in scenario.blocks)
            require_memory(12 * pairs, "A table of every pair of products", "Pass market=.")
            in_logs = kind == "elasticity"
            readout = readouts.Elasticities if in_logs else readouts.Diversions
            responses = scenario.responses(name, "log" if in_logs else "level")
            found = scenario.run(readout(), responses, then=_then(level))
        parts = [_long(block, own, kind, level) for block, own in zip(scenario.blocks, found)]
        long = pd.concat(parts).sort_index().reset_index(drop=True)
        if market is None or level is not None:
            return long
        names = pd.Index(long["product"][:: round(len(long) ** 0.5)], name=None)
        return pd.DataFrame(long[kind].to_numpy().reshape(len(names), -1), names, names)

    def consumer_surplus(
        self, new_data: Any = None, *, name: str = "prices", interval: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """Each market's expected surplus per consumer, in the units of the column `name`.

        It is defined where expected utility has a closed form (a logit error, or normal shocks)
        and each consumer's utility is linear in prices. Only its changes are meaningful.
        """
        with jax.enable_x64(True):
            scenario = Scenario(self._known, new_data)
            found = scenario.run(readouts.Surplus(), scenario.responses(name), then=_then(interval))
        surplus, defined, perverse, *variance = map(scenario.by_market, zip(*found))
        markets = scenario.products.markets.names.rename("market_ids")
        if not defined.all():
            raise InputError(
                f"Surplus is not defined in markets {listing(markets[~defined])}: the marginal "
                f"utility of {name!r} is not a constant for each consumer. Compare shares instead."
            )
        if perverse.any():
            warn(
                f"Utility rises with {name!r} for {100 * perverse.mean():.3g}% of consumers (up to "
                f"{100 * perverse.max():.3g}% in one market), in {np.count_nonzero(perverse)} of "
                f"{len(markets)} markets. Their surplus has the wrong sign, and one with a "
                "coefficient near zero can swamp the rest. Use a coefficient of one sign, such as "
                "a lognormal."
            )
        if interval is None:
            return pd.Series(surplus, markets, name="surplus")
        return pd.DataFrame(
            {"surplus": surplus} | interval_columns(surplus, np.sqrt(variance[0]), interval),
            markets,
        )

    def probabilities(self, new_data: Any = None, *, interval: float | None = None) -> pd.DataFrame:
        """The `probability` of each available row of the choices, in the order of the input.

        It does not condition on the person's other choices. New choices need no `chosen`.
        """
        with jax.enable_x64(True):
            return people.probabilities(Scenario(self._known, new_data), interval)

    def posterior_tastes(self) -> pd.DataFrame:
        """By person, the mean of each taste given her choices, and its deviation, "sd:...".

        The tastes are the whole random coefficients, or a NARUM's nodes. With latent classes it
        also gives the chance that she is in each.
        """
        with jax.enable_x64(True):
            return people.posterior_tastes(self._known, self._study.reported)

    def willingness_to_pay(
        self,
        names: str | Sequence[str] | None = None,
        *,
        price: str = "prices",
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """For one more unit of each column in `names`; by default, of every numeric one.

        It is the column's mean marginal utility over minus that of `price`, both averaged over the
        consumers and their goods. In a linear model that is a ratio of mean coefficients.
        """
        with jax.enable_x64(True):
            return people.willingness_to_pay(self._known, names, price, interval)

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

    def costs(self, *, interval: float | None = None) -> pd.DataFrame:
        """By product row, marginal `costs` under Bertrand pricing, and `markups`, (p − c) / p.

        Owners are in `firm_ids`, or in the rows of a matrix, `ownership0`, ... With `interval`,
        each column gets three more, such as `costs_se`, `costs_lower` and `costs_upper`.
        """
        with jax.enable_x64(True):
            return mergers.costs_table(self._fitted, interval)

    def equilibrium(
        self, new_products: Any = None, costs: Any = None, interval: float | None = None
    ) -> pd.DataFrame:
        """Bertrand `prices`, `shares`, `profits` per consumer and `costs`, by new product row.

        Each row also has its market's `hhi`, `hhi_change` and, where `consumer_surplus` is defined,
        `surplus_change`. A market with no equilibrium raises a `SolveError` that names it.

        Args:
            new_products: With other owners, traits or rows. Its prices are only a start.
            costs: By default those of `fit.costs()`, which follow the traits if the model has a
                `supply`. Or a JAX function of those; or the name of a column, an array or a
                Series, with NaN to keep a cost. Numbers that you give are taken as certain.
            interval: As for `costs`. It includes the error in the implied costs.
        """
        side = self._study.costs if isinstance(self._study, JointGMM) else None
        with jax.enable_x64(True):
            return mergers.equilibrium_table(self._fitted, side, (new_products, costs), interval)

    def optimal_instruments(self) -> DemandData:
        """The data with approximate optimal instruments in place of their own, to fit again.

        They are the errors' derivatives in θ where the errors are zero. Prices there are those of
        an equilibrium if the model has a `supply`, and otherwise their fit on the instruments.
        """
        with jax.enable_x64(True):
            return instruments.optimal_instruments(self._estimate)

    def absorbed_coefficients(self, formula: str, *, interval: float = 0.95) -> pd.DataFrame:
        """Coefficients on traits that the absorbed effects hide, by minimum distance.

        It is the regression of the effects on `formula`, weighted by their inverse covariance. As
        in Nevo (2000), the errors count the effects' sampling only, and not omitted traits.
        """
        parsed = Formula.parse(formula, Scope.of_caller(formula))
        with jax.enable_x64(True):
            return absorbed.absorbed_coefficients(self._estimate, parsed, interval)

    def integration_error(self) -> pd.Series:
        """For each product row, the relative change in its share under rules twice as fine.

        Nodes that `build` makes for itself are taken as given.
        """
        with jax.enable_x64(True):
            scenario = Scenario(self._known, finer=True)
            sources = {source for source, _ in scenario.blocks[0].keys}
            if self._study.data.agents is not None and sources & {"agents", "nodes"}:
                raise InputError(
                    "The nodes come from your agents, so they cannot be refined. Fit again with "
                    "more of them, or pass agents=eq.Sobol(n) or eq.GaussHermite(n)."
                )
            finer = by_row(scenario.blocks, scenario.run(readouts.FinerShares()))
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


def _long(
    block: DemandBlock, found: tuple[np.ndarray, ...], kind: str, level: float | None
) -> pd.DataFrame:
    """One block's pairs, indexed so that sorting follows the input rows."""
    products, rows = block.layout.data.products, block.layout.rows
    where = market, first, second = np.nonzero((rows >= 0)[:, :, None] & (rows >= 0)[:, None])
    own, other = rows[market, first], rows[market, second]
    names, markets = products.names, products.markets
    columns = {"market_ids": markets.names[markets.codes[own]], "product": names[own]}
    columns |= {"other": names[other], kind: found[0][where]}
    if level is not None:
        columns |= interval_columns(columns[kind], np.sqrt(found[1][where]), level)
    return pd.DataFrame(columns).set_axis(own * len(names) + other)

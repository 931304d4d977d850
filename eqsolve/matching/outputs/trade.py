"""A fitted gravity model in general equilibrium. `equilibrium/trade.py` has the equations.

The fit gives log B, the change in each flow's log mass at fixed effects of zero. It may give the
baseline X too. The errors of the results follow from those of log B and log X.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import sparse

from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.statistic import Columns, columns_of
from eqsolve.matching.data import MatchingData
from eqsolve.matching.equilibrium.support import blocks
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.equilibrium.trade import Trade, hats_at, log_hat_slopes, log_wages
from eqsolve.matching.estimators.equations import MatchingEquations, Observed
from eqsolve.matching.inputs.matches import Matches
from eqsolve.matching.outputs.errors import Errors, Sparse, picking
from eqsolve.matching.outputs.intervals import (
    absorbed_features,
    combined_variances,
    statistic_table,
)
from eqsolve.matching.outputs.new_data import same_counts, same_rows
from eqsolve.matching.outputs.scenario import Changes, Scenario
from eqsolve.matching.outputs.slopes import Slopes
from eqsolve.matching.outputs.tables import Wanted, with_interval
from eqsolve.runtime.batching import jacobian_columns
from eqsolve.runtime.errors import (
    InputError,
    NoEquilibriumError,
    SolveError,
    check_choice,
    listing,
    warn,
)
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import gather
from eqsolve.tables.table import Table

_BY_COUNTRY = ("wage", "price_index", "welfare")
# Effects (a, b) at which a function is tried, to see that its log is linear in them.
_PROBES = np.array([[1.0, 0.0], [0.0, 1.0], [-3.0, 2.0], [4.0, -5.0]])


class GeneralEquilibrium(NamedTuple):
    """What `general_equilibrium` returns.

    Attributes:
        countries: `wage`, `price_index` and `welfare`, each as new over old. Welfare is spending
            over the price index. The index is the country, in sorted order, after the market if
            the data name one. An interval adds `wage_se`, `wage_lower`, `wage_upper` and so on.
        flows: By the rows of the new table, the flow `before` and `after`, and its `change`. An
            interval adds `se`, `lower` and `upper` for the change. The fitted pairs that the new
            table drops from its markets come last, with an `after` of zero.
    """

    countries: pd.DataFrame
    flows: pd.DataFrame


class Assumptions(NamedTuple):
    elasticity: float
    deficits: str
    baseline: str

    def check(self) -> None:
        check_choice("deficits", self.deficits, ("proportional", "fixed"))
        check_choice("baseline", self.baseline, ("observed", "fitted"))
        value = self.elasticity
        if not (
            np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu" and 0 < value < np.inf
        ):
            raise InputError(
                f"elasticity is the trade elasticity, one positive number such as 6.0, not "
                f"{value!r}. With an elasticity of substitution sigma, it is sigma - 1."
            )


class _CostTerms(Kernel):
    """By cell, the log mass at effects of zero, its Jacobian in θ, and its rise at the probes."""

    def __call__(self, model: MatchingEquations, market: Observed, *at: Array) -> Any:
        theta, margins, _ = at

        def log_mass(theta: Array, effects: Any = (0.0, 0.0)) -> Array:
            system = model.problem(theta, market, margins).system
            assert isinstance(system, Market)
            at = jnp.where(system.first_side, -effects[0], effects[1])
            return jnp.where(system.pairs, system.log_mass(at), -jnp.inf).ravel()

        index, linear = jax.linearize(log_mass, theta)
        slopes = jnp.zeros((len(index), 0))
        if len(theta):
            slopes = jacobian_columns(linear, len(theta), len(index))
        rises = jax.vmap(lambda effects: log_mass(theta, effects) - index, out_axes=1)(_PROBES)
        return index, slopes, rises


class _World(NamedTuple):
    """One market. Its cells are countries × countries, with -1 for a pair that has no row."""

    countries: pd.Index
    row: int  # of the new table, in this market
    old: np.ndarray  # each cell's row in the fitted table
    new: np.ndarray
    system: Trade
    p: Any
    hats: np.ndarray


def _closed(worlds: list[_World]) -> np.ndarray:
    """The fitted rows of the pairs that the new table drops, as under an embargo."""
    return np.sort(np.concatenate([own.old[(own.old >= 0) & (own.new < 0)] for own in worlds]))


def _cells_by_market(scenario: Scenario) -> dict[int, tuple[pd.Index, np.ndarray]]:
    """By market, its countries and each cell's row, with importers in the order of exporters."""
    data, found = scenario.data, {}
    for block in scenario.blocks:
        layout = block.layout
        for market, x, y, cells in zip(layout.markets, layout.x, layout.y, layout.cells):
            exporters, importers = data.x.labels[x[x >= 0]], data.y.labels[y[y >= 0]]
            exporters, importers = pd.Index(list(exporters)), pd.Index(list(importers))
            if odd := [
                *exporters.difference(importers, sort=False),
                *importers.difference(exporters, sort=False),
            ]:
                raise InputError(
                    "General equilibrium needs the same countries as exporters and as importers, "
                    f"since each spends what it earns. But {listing(map(repr, odd))} are on one "
                    f"side only{_where(data, market)}. Add their flows, or drop them."
                )
            found[market] = exporters, cells[: len(exporters), importers.get_indexer(exporters)]
    return dict(sorted(found.items()))


def _where(data: Any, market: int) -> str:
    return f" in market {data.markets.names[market]}" * bool(data.roles.market)


def _check_baseline(countries: pd.Index, cells: np.ndarray, flows: np.ndarray, where: str) -> None:
    lacking = countries[np.diag(cells) < 0] if np.diag(flows).any() else countries
    if len(lacking):
        raise InputError(
            f"The table has no domestic flows for {listing(lacking)}{where}. General equilibrium "
            "needs them, since a country's output and spending are mostly its sales to itself. "
            "Add a row from each country to itself, such as its gross output less its exports, "
            "and fit again."
        )
    if len(idle := countries[(flows.sum(1) == 0) | (flows.sum(0) == 0)]):
        raise InputError(f"{listing(idle)} sell nothing or buy nothing{where}. Drop them.")


def _check_links(countries: pd.Index, is_open: np.ndarray, where: str) -> None:
    if len(idle := countries[~(is_open.any(0) & is_open.any(1))]):
        raise InputError(f"In new, {listing(idle)} can sell nothing or buy nothing{where}.")
    if len(groups := blocks(is_open | np.eye(len(countries), dtype=bool))) > 1:
        smallest = min((rows for rows, _ in groups), key=len)
        raise InputError(
            f"{listing(countries[smallest])} would not trade with the other countries{where}, so "
            "nothing settles their relative wages. Leave some flow open, or drop them."
        )


@dataclasses.dataclass(frozen=True)
class _Counterfactual:
    """The two tables' cost terms, and the equilibria of the new one's markets."""

    before: Scenario
    after: Scenario
    assumptions: Assumptions
    rows: np.ndarray  # for each new row, the fitted one
    baseline: np.ndarray  # by fitted row
    log_change: np.ndarray  # by new row
    by_theta: np.ndarray  # its Jacobian

    @classmethod
    def of(cls, before: Scenario, after: Scenario, assumptions: Assumptions) -> "_Counterfactual":
        old, new = before.cells(), after.cells()
        if list(old.columns) != list(new.columns):
            raise InputError("new must name its markets and countries as the fitted data do.")
        if (rows := same_rows(old, new)).min() < 0:
            example = ", ".join(f"{key}={own.iloc[0]}" for key, own in new[rows < 0].items())
            raise InputError(
                f"new has rows that the fitted data lack, such as ({example}). "
                "General equilibrium starts from each flow's baseline, so it cannot add a market, "
                "a country or a pair."
            )
        if not same_counts(before.by_cell("observed")[rows], after.by_cell("observed")).all():
            warn(
                "The flows in new are not used: the baseline is always that of the fitted data. "
                "Change only the covariates, or fit the model to the flows that you want to use."
            )
        (first, first_slopes, first_rises), (last, last_slopes, last_rises) = (
            [own.in_cells(list(part)) for part in zip(*own.each(_CostTerms()))]
            for own in (before, after)
        )
        rises = np.vstack([first_rises[np.isfinite(first)], last_rises[np.isfinite(last)]])
        if not np.allclose(rises, _PROBES @ rises[0, :2], rtol=0, atol=1e-8):
            raise InputError(
                "General equilibrium needs a gravity equation, in which a flow's log is linear in "
                "its two effects. In this model it is not. Fit eq.NTU or eq.TU."
            )
        baseline = before.by_cell("observed" if assumptions.baseline == "observed" else "masses")
        is_open = (baseline[rows] > 0) & np.isfinite(last)
        log_change = np.where(is_open, last - np.where(is_open, first[rows], 0), -np.inf)
        by_theta = np.where(is_open[:, None], last_slopes - first_slopes[rows], 0)
        return cls(before, after, assumptions, rows, baseline, log_change, by_theta)

    def worlds(self) -> list[_World]:
        fitted, observed, found = _cells_by_market(self.before), self.before.by_cell("observed"), []
        for market, (countries, new) in _cells_by_market(self.after).items():
            where, row = _where(self.after.data, market), new.max()
            known, old = fitted[self.before.data.markets.codes[self.rows[row]]]
            if len(known) != len(countries):
                raise InputError(
                    f"new lacks {listing(known.difference(countries))}{where}. Each market must "
                    "keep all its countries."
                )
            old = old[np.ix_(*[known.get_indexer(countries)] * 2)]
            flows, log_change = gather(self.baseline, old), gather(self.log_change, new, -np.inf)
            _check_baseline(countries, old, gather(observed, old), where)
            _check_links(countries, np.isfinite(log_change), where)
            with np.errstate(divide="ignore"):
                log_flows = np.log(flows / flows.sum())
            elasticity, deficits, _ = self.assumptions
            arrays: Any = log_flows, log_change, np.array(elasticity, float)
            system = Trade(*arrays, deficits == "fixed")  # type: ignore[call-arg]
            try:
                p = log_wages(system)
            except SolveError as error:
                raise SolveError(
                    f"No wages were found that clear the markets for goods{where}. The countries "
                    "may trade too little to pay for their deficits. Try a smaller change."
                ) from error
            hats = np.asarray(hats_at(system, p))
            if (is_broke := hats[2] <= 0).any():
                raise NoEquilibriumError(
                    f"With fixed deficits, {listing(countries[is_broke])} would have negative "
                    f"spending{where}: their surplus exceeds their new income. Pass "
                    'deficits="proportional".'
                )
            found.append(_World(countries, row, old, new, system, p, hats))
        return found

    def values(self, worlds: list[_World]) -> dict[str, np.ndarray]:
        """The columns of both tables, but for the change in flows."""
        wage, price, spent = np.hstack([world.hats for world in worlds])
        x, y = self._ends(worlds).T
        before, elasticity = self.baseline[self.rows], self.assumptions.elasticity
        after = (
            before * np.exp(self.log_change + elasticity * np.log(price[y] / wage[x])) * spent[y]
        )
        lost = self.baseline[_closed(worlds)]
        flows = {"before": np.append(before, lost), "after": np.append(after, 0 * lost)}
        return dict(zip(_BY_COUNTRY, (wage, price, spent / price))) | flows

    def _ends(self, worlds: list[_World]) -> np.ndarray:
        """For each new row, the positions of its exporter and importer among all the countries."""
        ends, first = np.zeros((len(self.rows), 2), int), 0
        for world in worlds:
            ends[world.new[world.new >= 0]] = first + np.argwhere(world.new >= 0)
            first += len(world.countries)
        return ends

    def derivatives(
        self, worlds: list[_World], values: dict[str, np.ndarray], errors: Errors
    ) -> tuple[dict[str, tuple[np.ndarray, Sparse]], Sparse]:
        """By column, its slopes in θ and its loadings on some features; and the features.

        Those are, in order, each country's log ŵ, log P̂ and log Ê, the baseline's effects p, and
        the absorbed effects.
        """
        (size, cells, levels), is_fitted = errors.sizes, self.assumptions.baseline == "fitted"
        (old,) = Wanted(None, "sampled" if is_fitted else "known", None).slopes(errors, self.before)
        exponent = errors.absorbed.exponent if errors.absorbed else 0.0
        by_level = exponent * (Slopes(self.after, errors, False).levels - old.levels[self.rows])
        change = sparse.hstack(
            [Sparse(self.by_theta), Sparse((len(self.rows), cells)), by_level], "csr"
        )
        # δ log X = theta δθ + by_p δp + absorbed δc, with δp = moves @ pushes @ δu.
        theta, by_p, absorbed = (
            np.zeros((cells, size)),
            Sparse((cells, old.types)),
            Sparse((cells, levels)),
        )
        moves, pushes = Sparse((old.types,) * 2), Sparse((old.types, size + cells + levels))
        if is_fitted:
            numbers = sum(20.0 * len(world.countries) ** 3 for world in worlds)
            require_memory(numbers, "An interval from a fitted baseline", "Give new fewer markets.")
            (masses,), by_block = old.rows(("masses",))
            in_logs = picking(
                np.arange(cells), cells, 1 / np.where(self.baseline > 0, self.baseline, np.inf)
            )
            theta, by_p, _, absorbed = (in_logs @ own for own in masses)
            moves, pushes, _ = old.features(by_block)
        direct = sparse.hstack([Sparse(theta), Sparse((cells, cells)), absorbed], "csr")
        features = []
        for world in worlds:
            by_flow, by_change = (
                np.asarray(own).reshape(len(own), -1)
                for own in log_hat_slopes(world.system, world.p)
            )
            count = len(world.countries)
            # Each country's three features go side by side, so that a market's stay together.
            order = np.arange(3 * count).reshape(3, count).T.ravel()
            own = _times(by_change[order], picking(world.new.ravel(), len(self.rows)) @ change)
            if is_fitted:
                here = picking(world.old.ravel(), cells)
                own += _times(by_flow[order], here @ direct)
                own += _times(by_flow[order], here @ by_p) @ moves @ pushes
            features.append(own)
        (x, y), countries = 3 * self._ends(worlds).T, 3 * np.arange(len(values["wage"]))
        width, elasticity = 3 * len(countries), self.assumptions.elasticity

        def of_countries(
            columns: list[np.ndarray], weights: list[float]
        ) -> tuple[np.ndarray, Sparse]:
            loadings = picking(np.column_stack(columns), width + old.types + levels, weights)
            return np.zeros((len(columns[0]), size)), loadings

        def of_baseline(rows: np.ndarray) -> tuple[np.ndarray, Sparse]:
            loadings = [Sparse((len(rows), width)), by_p[rows], absorbed[rows]]
            return theta[rows], sparse.hstack(loadings, "csr")

        none, before = Sparse((len(self.rows), width)), of_baseline(self.rows)
        shock = sparse.hstack([none, Sparse((len(self.rows), old.types)), by_level], "csr")
        _, prices = of_countries([x, y + 1, y + 2], [-elasticity, elasticity, 1])
        logs = {
            "wage": of_countries([countries], [1]),
            "price_index": of_countries([countries + 1], [1]),
            "welfare": of_countries([countries + 1, countries + 2], [-1, 1]),
            "before": before,
            "after": (before[0] + self.by_theta, before[1] + shock + prices),
        }
        # A closed flow's `after` is zero, and so are its slopes once they are multiplied by it.
        closed = of_baseline(_closed(worlds))
        for name in "before", "after":
            slopes, loadings = zip(logs[name], closed)
            logs[name] = np.vstack(slopes), sparse.vstack(loadings, "csr")
        found = {
            name: (values[name][:, None] * slopes, Sparse(loadings.multiply(values[name][:, None])))
            for name, (slopes, loadings) in logs.items()
        }
        return found, sparse.vstack([*features, moves @ pushes, absorbed_features(errors)], "csr")


def _times(dense: np.ndarray, matrix: Sparse) -> Sparse:
    """`dense @ matrix`, computed only in the columns in which `matrix` has any entry."""
    used = np.unique(matrix.indices)
    return Sparse(dense @ matrix[:, used]) @ picking(used, matrix.shape[1])


def _with_flows(fitted: Matches, new: Any) -> Any:
    """The new table, with the fitted flows if it has none. They are read, but change nothing."""
    if new is None or isinstance(new, MatchingData):
        return new
    table, keys, name = Table(new, "new"), fitted.table.keys, fitted.roles.count
    if name in table or not all(key in table for key in keys):
        return new
    rows = same_rows(fitted.table.frame[keys], table.frame[[*map(table.resolved, keys)]])
    flows = gather(fitted.table.numbers(name), rows, 1.0)  # a row that is new is refused later
    return table.with_columns({name: flows}).frame.set_axis(table.index)


def general_equilibrium(
    estimate: Estimate, new: Any, assumptions: Assumptions, wanted: Wanted
) -> Any:
    """A `GeneralEquilibrium`, or the table of the statistic."""
    assumptions.check()
    before = Scenario(estimate, Changes())
    if before.data.singles or before.data.by_couple:
        raise InputError("General equilibrium needs a table of flows, with no singles or couples.")
    after = Scenario(estimate, Changes(_with_flows(before.data, new)))
    counterfactual = _Counterfactual.of(before, after, assumptions)
    worlds = counterfactual.worlds()
    values, flows = counterfactual.values(worlds), after.cells()
    if len(closed := _closed(worlds)):
        flows = pd.concat([flows, before.cells().iloc[closed]])
    rows = np.concatenate([np.full(len(world.countries), world.row) for world in worlds])
    markets = after.data.roles.market
    keys = flows[markets].iloc[rows].rename(columns={"country": "market_country"})
    keys = keys.assign(country=[name for world in worlds for name in world.countries])

    def by_country(own: Any) -> dict[str, Any]:
        return {name: own[name] for name in _BY_COUNTRY}

    def by_flow(own: Any) -> dict[str, Any]:
        return {
            "before": own["before"],
            "after": own["after"],
            "change": own["after"] - own["before"],
        }

    def shown(own: Any) -> Columns:
        tables = columns_of(keys, by_country(own)), columns_of(flows, by_flow(own))
        return Columns(dict(zip(GeneralEquilibrium._fields, tables)))

    def gradient(weights: Any) -> tuple[Errors, np.ndarray]:
        found, features = counterfactual.derivatives(
            worlds, values, errors := Errors(estimate, before)
        )
        gradients = features.T @ sum(own[1].T @ weights[name].T for name, own in found.items())
        gradients[: errors.sizes[0]] += sum(
            own[0].T @ weights[name].T for name, own in found.items()
        )
        return errors, gradients

    if wanted.statistic is not None:
        return statistic_table(wanted.statistic, (values, shown), wanted.level, gradient)
    countries, changes = by_country(values), by_flow(values)
    if (level := wanted.level) is not None:
        found, features = counterfactual.derivatives(
            worlds, values, errors := Errors(estimate, before)
        )
        change = [new - old for new, old in zip(found["after"], found["before"])]
        theta, loadings = zip(*(found[name] for name in _BY_COUNTRY), change)
        variances = combined_variances(
            errors, np.vstack(theta), sparse.vstack(loadings, "csr"), features
        )
        *parts, last = np.split(variances, len(keys) * np.arange(1, 4))
        for name, own in zip(_BY_COUNTRY, parts):
            countries |= {
                f"{name}_{k}": v for k, v in with_interval(values[name], own, level).items()
            }
        changes |= with_interval(changes["change"], last, level)
    return GeneralEquilibrium(
        keys.assign(**countries).set_index(list(keys)), flows.assign(**changes)
    )

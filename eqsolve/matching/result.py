"""`MatchingFit`: fitted tables and counterfactuals."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array

from eqsolve.core.equilibrium import Options, equilibrium
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.status import STALLED, UNSOLVED
from eqsolve.estimation.engine.kernels import Kernel, WithVariance
from eqsolve.estimation.engine.markets import Pool, Theta
from eqsolve.estimation.engine.runner import Runner
from eqsolve.estimation.family import checked
from eqsolve.estimation.inference.tests import interval as interval_columns
from eqsolve.estimation.inference.tests import root_of
from eqsolve.estimation.results.fit import Fit
from eqsolve.estimation.study import failure
from eqsolve.matching.data import MatchingData
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.estimators.base import MatchingStudy
from eqsolve.matching.estimators.equations import MatchingBlock, MatchingEquations, Observed
from eqsolve.matching.inputs.layout import Layout
from eqsolve.matching.inputs.matches import Matches, Side
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.runtime.plots import axes
from eqsolve.tables.layout import gather


@dataclasses.dataclass(frozen=True)
class _Predict(Kernel):
    solver: Solver

    def __call__(
        self, model: MatchingEquations, market: Observed, theta: Theta, margins: Vector
    ) -> tuple[Array, ...]:
        problem = model.problem(theta, market, margins)
        p, report = equilibrium(problem, None, Options(self.solver))
        system = problem.system
        assert isinstance(system, Market)
        masses = jnp.append(system.mass(p), system.margins.unmatched(p))
        found = system.function.restricted(system.pairs).transfers(*system.effects(p))
        paid = jnp.where(system.pairs, jnp.nan if found is None else found, jnp.nan)
        return masses, jnp.append(paid, p * jnp.nan), report.status


class MatchingFit(Fit[MatchingStudy]):
    """A fitted matching model. Beside all that a `Fit` has:"""

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood of the matches that the observed frequencies would add."""
        self.log_likelihood  # noqa: B018 - raises unless this is a likelihood fit

        def by_market(sample: Any) -> np.ndarray:
            counts = sample.counts
            return scipy.special.xlogy(counts, counts / counts.sum(1, keepdims=True)).sum(1)

        with jax.enable_x64(True):
            saturated = self._study.by_group(by_market)[0]
        return 2 * float(saturated + self._estimate.point.totals[0, 0])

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
            table, market, unit = _units(block.layout)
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

        The table has the columns of markets and types, then `observed`, `predicted` and
        `transfer`. For a table of cells its rows are those of the input, in order; for couples
        there is one for each pair of types.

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
        fitted, specification = self._study, self._study.specification
        if new_data is not None:
            specification = specification.on(_like(fitted.data, new_data))
        if normalization is not None:
            specification = dataclasses.replace(specification, normalization=normalization)
        data = specification.data
        masses = _margins(data, data.x, n, "n"), _margins(data, data.y, m, "m")
        is_counterfactual = any(given is not None for given in (new_data, n, m))
        arbitrary = self.params.index[self.params.isna()]
        if is_counterfactual and len(arbitrary):
            warn(
                f"There is no estimate of {listing(arbitrary)}, so any prediction that depends on "
                "them is arbitrary. Separated cells stay empty."
            )
        with jax.enable_x64(True):
            study = fitted.on(specification, Pool.of(data.markets.names))
            blocks = study.blocks
            if len(arbitrary) or not is_counterfactual:
                blocks = [block.shut(_separated_in(block, fitted)) for block in blocks]
            margins = [
                np.hstack([gather(masses[0], block.layout.x), gather(masses[1], block.layout.y)])
                for block in blocks
            ]
            found = [self._solve(Runner(b), own, interval) for b, own in zip(blocks, margins)]
            if any(values[2].any() for values in found):
                theta = jnp.asarray(self._estimate.point.theta[0])

                def problem(index: int, slot: int) -> Any:
                    block, own = blocks[index], jnp.asarray(margins[index][slot])
                    return block.model.problem(theta, cast(block.market(slot)), own)

                raise failure(study, [values[2] for values in found], problem, "in this prediction")
        tables = [_table(block, own, interval) for block, own in zip(blocks, found)]
        table = pd.concat(tables).sort_index(kind="stable")
        return table.reset_index(drop=True) if data.by_couple else table.set_axis(data.table.index)

    def _solve(self, runner: Runner, margins: np.ndarray, interval: float | None) -> Any:
        theta = self._estimate.point.theta[0]
        shared = [theta]
        if interval is not None:
            shared.append(root_of(self.cov.to_numpy()[: len(theta), : len(theta)]))
        arrays = [np.broadcast_to(value, (len(margins), *value.shape)) for value in shared]
        for solver in (Auto().first_stage(), Auto()):
            kernel = (
                _Predict(solver)
                if interval is None
                else WithVariance(_Predict(solver), runner.block.work)
            )
            found = runner(kernel, *arrays, margins)
            if not np.isin(found[2], (UNSOLVED, STALLED)).any():
                break
        return found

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


def _like(fitted: Matches, new_data: Any) -> Matches:
    data = checked(new_data) if isinstance(new_data, MatchingData) else fitted.reread(new_data)
    if (data.singles, data.by_couple) != (fitted.singles, fitted.by_couple):
        raise InputError("new_data must be of the same kind as the fitted data, singles or not.")
    return data


def _types(data: Matches, side: Side) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([data.markets.names[side.types.market], side.labels])


def _separated_in(block: MatchingBlock, fitted: MatchingStudy) -> np.ndarray:
    """The cells of a block that have the market and types of one that the fit keeps shut."""
    data, layout = block.layout.data, block.layout
    shut = np.zeros(block.couples.shape, bool)
    for own in fitted.blocks:
        if own.separated is None:
            continue
        market, row, column = np.nonzero(own.separated)
        x = _types(data, data.x).get_indexer(
            _types(fitted.data, fitted.data.x)[own.layout.x[market, row]]
        )
        y = _types(data, data.y).get_indexer(
            _types(fitted.data, fitted.data.y)[own.layout.y[market, column]]
        )
        slot = pd.Index(layout.markets).get_indexer(data.x.types.market[x])
        here = (x >= 0) & (y >= 0) & (slot >= 0)
        shut[slot[here], data.x.types.position[x[here]], data.y.types.position[y[here]]] = True
    return shut


def _margins(data: Matches, side: Side, given: Any, name: str) -> np.ndarray:
    present = side.of_row >= 0
    masses = np.bincount(side.of_row[present], data.counts[present], len(side.row))
    if given is None:
        return masses
    if not hasattr(given, "items"):
        if np.shape(given) != masses.shape or len(data.markets.names) > 1:
            raise InputError(f"{name} must give masses by type, as a dict or a Series.")
        return np.asarray(given, float)
    new, used = dict(given.items()), set()
    for index, (market, label) in enumerate(
        zip(data.markets.names[side.types.market], side.labels)
    ):
        for key in (label, (market, label)):
            if key in new:
                masses[index] = new[key]
                used.add(key)
    if unknown := [key for key in new if key not in used]:
        raise InputError(f"{name} names types that the data lack: {listing(map(repr, unknown))}.")
    return masses


def _units(layout: Layout) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The keys of a block's rows of results, indexed so that sorting gives the final order.

    Each row's market and unit in the block come back too.
    """
    data, roles = layout.data, layout.data.roles
    if not data.by_couple:
        market, slot = np.nonzero(layout.rows >= 0)
        table = data.table.frame.loc[layout.rows[market, slot], data.table.keys]
        return table, market, layout.units[market, slot]
    market, x, y = np.nonzero(layout.allowed)
    rows = np.arange(len(data.table))
    x_rows, y_rows = layout.of_types(0, rows)[market, x], layout.of_types(1, rows)[market, y]
    with_x = roles.x if roles.market is None else [roles.market, *roles.x]
    columns = {name: data.table[name].array[x_rows] for name in with_x}
    columns |= {name: data.table[name].array[y_rows] for name in roles.y}
    return pd.DataFrame(columns, layout.markets[market]), market, x * layout.shape[1] + y


def _table(block: MatchingBlock, found: Any, level: float | None) -> pd.DataFrame:
    (masses, paid, _, *variance), counts = found, block.markets.sample.counts
    table, market, unit = _units(block.layout)
    values = {
        "observed": counts[market, unit],
        "predicted": masses[market, unit],
        "transfer": paid[market, unit],
    }
    if level is not None:
        values |= interval_columns(values["predicted"], np.sqrt(variance[0][market, unit]), level)
    return table.assign(**values)

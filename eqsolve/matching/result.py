"""`MatchingFit`: fitted tables and counterfactuals."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.core.equilibrium import Options, equilibrium
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.core.status import STALLED, UNSOLVED
from eqsolve.estimation.engine import failure
from eqsolve.estimation.inference.tests import interval as interval_columns
from eqsolve.estimation.inference.tests import root_of
from eqsolve.estimation.kernels import WithVariance
from eqsolve.estimation.options import MLE
from eqsolve.estimation.results.fit import Fit
from eqsolve.estimation.runner import Runner
from eqsolve.estimation.study import Setting, Theta
from eqsolve.matching.data import MatchingData, Side
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.estimators.equations import MatchingProgram, Observed
from eqsolve.matching.inputs.layout import Grid
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.plots import axes
from eqsolve.tables.layout import gather

if TYPE_CHECKING:
    from eqsolve.matching.estimators.base import MatchingStudy


@dataclasses.dataclass(frozen=True)
class _Predict:
    solver: Solver

    def __call__(
        self, program: MatchingProgram, market: Observed, theta: Theta, margins: Vector
    ) -> tuple[Array, ...]:
        problem = program.problem(theta, market, margins)
        p, report = equilibrium(problem, None, Options(self.solver))
        system = problem.system
        assert isinstance(system, Market)
        masses = jnp.append(system.mass(p), system.margins.unmatched(p))
        found = system.function.restricted(system.pairs).transfers(*system.effects(p))
        paid = jnp.where(system.pairs, jnp.nan if found is None else found, jnp.nan)
        return masses, jnp.append(paid, p * jnp.nan), report.status


class MatchingFit(Fit):
    """A fitted matching model. Beside all that a `Fit` has:"""

    _study: "MatchingStudy"

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood of the matches that the observed frequencies would add."""
        self.log_likelihood  # noqa: B018 - raises unless this is a likelihood fit
        with jax.enable_x64(True):
            saturated = self._study.saturated_log_likelihood()
        return 2 * (saturated + float(self._estimate.point.totals[0, 0]))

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
        fitted = self._study
        data = fitted.data if new_data is None else fitted.data._like(new_data)
        if data._singles != fitted.data._singles or (data._traits is None) != (
            fitted.data._traits is None
        ):
            raise InputError(
                "new_data must be of the same kind as the fitted data, singles or not."
            )
        changes = {} if normalization is None else {"normalization": normalization}
        masses = _margins(data, data._x, n, "n"), _margins(data, data._y, m, "m")
        with jax.enable_x64(True):
            study = fitted.on(data, Setting(MLE(), local=True), **changes)
            margins = [
                np.hstack([gather(masses[0], g.x), gather(masses[1], g.y)]) for g in study.grids
            ]
            found = [
                self._solve(Runner(block), own, interval)
                for block, own in zip(study.blocks, margins)
            ]
            if any(values[2].any() for values in found):
                theta = jnp.asarray(self._estimate.point.theta[0])

                def problem(index: int, slot: int) -> Any:
                    block = study.blocks[index]
                    return block.program.problem(
                        theta, cast(block.market(slot)), margins[index][slot]
                    )  # type: ignore[call-arg]

                raise failure(study, [values[2] for values in found], problem, "in this prediction")
        tables = [
            _table(grid, b.markets.sample.counts, v, interval)
            for grid, b, v in zip(study.grids, study.blocks, found)
        ]
        table = pd.concat(tables).sort_index(kind="stable")
        return (
            table.set_axis(data._table.index)
            if data._traits is None
            else table.reset_index(drop=True)
        )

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


def _margins(data: MatchingData, side: Side, given: Any, name: str) -> np.ndarray:
    present = side.of_row >= 0
    masses = np.bincount(side.of_row[present], data._counts[present], len(side.row))
    if given is None:
        return masses
    if not hasattr(given, "items"):
        if np.shape(given) != masses.shape or len(data._markets.names) > 1:
            raise InputError(f"{name} must give masses by type, as a dict or a Series.")
        return np.asarray(given, float)
    new, used = dict(given.items()), set()
    for index, (market, label) in enumerate(
        zip(data._markets.names[side.types.market], side.labels)
    ):
        for key in (label, (market, label)):
            if key in new:
                masses[index] = new[key]
                used.add(key)
    if unknown := [key for key in new if key not in used]:
        raise InputError(f"{name} names types that the data lack: {listing(map(repr, unknown))}.")
    return masses


def _table(grid: Grid, counts: np.ndarray, found: Any, level: float | None) -> pd.DataFrame:
    """One block's predictions, indexed so that sorting gives the final order."""
    data, (masses, paid, _, *variance) = grid.data, found
    options = data._options
    if data._traits is None:
        market, slot = np.nonzero(grid.rows >= 0)
        order, unit = grid.rows[market, slot], grid.units[market, slot]
        table = data._table.frame.loc[order, data._table.keys]
    else:
        market, x, y = np.nonzero(grid.allowed)
        order, unit = grid.markets[market], x * grid.shape[1] + y
        frame, rows = data._table.frame, np.arange(len(data._table))
        x_rows, y_rows = grid.of_types(0, rows)[market, x], grid.of_types(1, rows)[market, y]
        names = [*([] if options["market"] is None else [options["market"]]), *data._traits[0]]
        columns = {name: frame[name].array[x_rows] for name in names}
        table = pd.DataFrame(
            columns | {name: frame[name].array[y_rows] for name in data._traits[1]}, order
        )
    values = {
        "observed": counts[market, unit],
        "predicted": masses[market, unit],
        "transfer": paid[market, unit],
    }
    if level is not None:
        values |= interval_columns(values["predicted"], np.sqrt(variance[0][market, unit]), level)
    return table.assign(**values)

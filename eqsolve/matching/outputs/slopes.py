"""The exact derivatives of a scenario's outcomes in θ, the counts and the absorbed effects.

An outcome reads the margins M only through the effects p and the margins of its own two types:

    δy = J δθ + A δp + B δM + O δc,    δp = Z (δM − δT).

J includes the response of p to θ. A and B have two entries a row, except under nests. O δc is the
direct effect of the absorbed effects, and δT is what that adds to each type's total. Z is one dense
matrix for each market, which the implicit function theorem gives. A statistic needs no Z, since
one adjoint solve gives its gradient.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from eqsolve.core.implicit import Equilibrium, attach
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.matching.estimators.equations import MatchingEquations, Observed
from eqsolve.matching.outputs.errors import Errors, Sparse, picking
from eqsolve.matching.outputs.new_data import are_the_sample, given_types, same_rows
from eqsolve.matching.outputs.scenario import Outcomes, Scenario, outcomes_at
from eqsolve.runtime.batching import jacobian_columns, map_chunks
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import gather

REMEDY = "Pass statistic= for the numbers that you need."


def _attached(model: MatchingEquations, market: Observed, *at: Array) -> Outcomes:
    theta, margins, p = at
    p = attach(Equilibrium(model.problem(theta, market, margins)), p)
    return outcomes_at(model, market, theta, margins, p)


@dataclasses.dataclass(frozen=True)
class _ByTheta(Kernel):
    """J for each of the `wanted` outcomes."""

    wanted: tuple[str, ...]

    def __call__(self, model: MatchingEquations, market: Observed, *at: Array) -> Any:
        theta, margins, p = at

        def wanted(moved: Array) -> dict[str, Array]:
            found = _attached(model, market, moved, margins, p)
            return {name: getattr(found, name) for name in self.wanted}

        values, linear = jax.linearize(wanted, theta)
        if not len(theta):
            return jax.tree.map(lambda own: jnp.zeros((len(own), 0)), values)
        return jacobian_columns(linear, len(theta), model.shape[0] * model.shape[1])


@dataclasses.dataclass(frozen=True)
class _ByType(Kernel):
    """A and B side by side, and the normalization's gradients in p and in the margins.

    A cell reads one type of each side, so moving a whole side at once gives every cell's slope.
    """

    wanted: tuple[str, ...]
    is_cellwise: bool

    def __call__(self, model: MatchingEquations, market: Observed, *at: Array) -> Any:
        theta, margins, p = at

        def wanted(p: Array, margins: Array) -> dict[str, Array]:
            found = outcomes_at(model, market, theta, margins, p)
            return {name: getattr(found, name) for name in ("masses", *self.wanted)}

        sides = np.repeat(np.eye(2), model.shape, axis=1)
        in_p = sides if self.is_cellwise else np.eye(len(p))
        directions = np.vstack([in_p, 0 * sides]), np.vstack([0 * in_p, sides])
        _, linear = jax.linearize(wanted, p, margins)
        slopes = jax.vmap(linear, out_axes=-1)(*directions)
        if "welfare" in slopes:
            # Welfare reads only its own type's margin, but needs both sides' totals to stay equal.
            own = linear(0 * p, margins)["welfare"] / jnp.where(margins > 0, margins, 1)
            slopes["welfare"] = slopes["welfare"].at[:, -2:].set(own[:, None] * sides.T)
        gap = jax.grad(lambda p, own: model.problem(theta, market, own).gap(p), (0, 1))
        return slopes, gap(p, margins)


class _Adjoint(Kernel):
    """For each set of weights on the outcomes, the gradients in θ, the margins and the offset."""

    def __call__(self, model: MatchingEquations, market: Observed, *at: Any) -> Any:
        theta, margins, p, weights = at

        def weighed(theta: Array, margins: Array, offset: Any) -> dict[str, Array]:
            found = _attached(model, market._replace(offset=offset), theta, margins, p)
            return {name: getattr(found, name) for name in weights}

        _, pull = jax.vjp(weighed, theta, margins, market.offset)
        by_case = jax.tree.map(jnp.transpose, weights)
        found = map_chunks(pull, by_case, 1)
        return jax.tree.map(lambda own: jnp.moveaxis(own, 0, -1), found)


class Rows(NamedTuple):
    """J, A, B and O for some rows of outcomes."""

    theta: np.ndarray
    p: Sparse
    margins: Sparse
    absorbed: Sparse

    def taken(self, rows: np.ndarray) -> "Rows":
        """Some of the rows, with zeros for -1."""
        chosen = picking(rows, len(self.theta))
        return Rows._make(chosen @ own for own in self)


class Slopes:
    """The derivatives of one scenario. Its margins are known unless `is_sampled`."""

    def __init__(self, scenario: Scenario, errors: Errors, is_sampled: bool) -> None:
        self.scenario, self.errors, self._is_sampled = scenario, errors, is_sampled
        self.types = len(scenario.market_of_type)
        self._members = picking(scenario.types_of_cell, self.types).T.tocsr()
        absorbed, rows = errors.absorbed, self._members.shape[1]
        self.levels = absorbed.levels_of(scenario.data) if absorbed else Sparse((rows, 0))
        self._is_cellwise = scenario.blocks[0].function.is_cellwise

    @functools.cached_property
    def counts(self) -> Sparse:
        """The derivative of the scenario's counts in the fitted ones.

        A count is sampled if it equals the fitted count of the same cell, and is otherwise known.
        """
        scenario, fitted, counts = self.scenario, self.errors.fitted, self.errors.counts
        rows = np.arange(self._members.shape[1])
        if self._is_sampled and scenario.changes.new_data is not None:
            old, new = fitted.cells(), scenario.cells()
            rows = same_rows(old, new) if old.shape[1] == new.shape[1] else 0 * rows - 1
            given = scenario.by_cell("observed")
            market = scenario.market_of_type[scenario.types_of_cell.max(1)]
            rows = np.where(are_the_sample(gather(counts, rows, np.nan), given, market), rows, -1)
        return picking(rows, len(counts), 1.0 * self._is_sampled)

    @functools.cached_property
    def margins(self) -> tuple[Sparse, Sparse]:
        """Two matrices whose product is the margins' derivative in the fitted counts.

        Under full assignment both sides must keep one total. So in a market with any given mass,
        the total is known, and each side's other types share the rest in their sampled proportions.
        """
        scenario, data, changes = self.scenario, self.scenario.data, self.scenario.changes
        given = np.append(given_types(data, "x", changes.n), given_types(data, "y", changes.m))
        sums = picking(np.arange(self.types), self.types, ~given) @ self._members @ self.counts
        mix, market = sparse.eye_array(self.types, format="csr"), scenario.market_of_type
        if data.singles or not given.any():
            return mix, sums
        side = 2 * market + (np.arange(self.types) >= len(data.x.row))
        is_free = ~given & (np.bincount(market, given) > 0)[market]
        masses = is_free * scenario.in_types(scenario.margins)
        totals = np.bincount(side, masses)
        shares = picking(side, len(totals), masses / np.where(totals > 0, totals, 1)[side])
        by_side = picking(side, len(totals), is_free).T @ sums
        return sparse.hstack([mix, -shares], "csr"), sparse.vstack([sums, by_side], "csr")

    def gradient(self, weights: dict[str, np.ndarray]) -> np.ndarray:
        """The gradient in u of Σ weight · outcome. Weights are rows × cases, by outcome."""
        scenario, cases = self.scenario, next(iter(weights.values())).shape[1]
        gradient = np.zeros((sum(self.errors.sizes), cases))
        theta, counts, absorbed = np.split(gradient, np.cumsum(self.errors.sizes)[:2])
        if "observed" in weights:
            counts += self.counts.T @ weights["observed"]
        weights = {name: own for name, own in weights.items() if name != "observed" and own.any()}
        if not weights:
            return gradient
        by_block = [
            {
                name: gather(own, types if name == "welfare" else cells)
                for name, own in weights.items()
            }
            for cells, types in zip(scenario.cell_slots, scenario.type_slots)
        ]
        by_theta, by_margin, by_offset = zip(*scenario.each(_Adjoint(), by_block))
        theta += sum(own.sum(0) for own in by_theta)
        mix, sums = self.margins
        counts += sums.T @ (mix.T @ scenario.in_types(list(by_margin)))
        if len(absorbed):
            by_cell = scenario.in_cells([own.reshape(len(own), -1, cases) for own in by_offset])
            absorbed += self.levels.T @ by_cell
        return gradient

    @property
    def is_by_theta_alone(self) -> bool:
        return not (self.margins[1].nnz or self.levels.nnz)

    def rows(self, names: tuple[str, ...]) -> tuple[list[Rows], list[np.ndarray] | None]:
        """The derivatives of each named outcome; and by block, Z, unless only θ has an error."""
        scenario, size, found = self.scenario, self.errors.sizes[0], []
        markets, width, cells = np.array(
            [(len(b.ids), b.goods, b.work) for b in scenario.blocks], float
        ).T
        numbers = 5 * len(names) * markets @ (cells * (size + (6 if self._is_cellwise else width)))
        numbers += 0 if self.is_by_theta_alone else 8 * markets @ width**2 + 60 * width.max() ** 2
        require_memory(numbers, "An interval for every row", REMEDY)
        by_theta, slopes, moves = scenario.each(_ByTheta(names)), None, None
        if not self.is_by_theta_alone:
            slopes, gaps = zip(*scenario.each(_ByType(names, self._is_cellwise)))
            moves = list(map(self._moves, range(len(slopes)), slopes, gaps))
        for name in names:
            arranged = scenario.in_types if name == "welfare" else scenario.in_cells
            theta = arranged([own[name] for own in by_theta])
            p = margins = Sparse((len(theta), self.types))
            if slopes is not None:
                by_p, types = [own[name][..., :-2] for own in slopes], self._types_of(name)
                if self._is_cellwise:
                    p = picking(types, self.types, arranged(by_p))
                else:
                    p = self._dense(arranged, by_p)
                margins = picking(
                    types, self.types, arranged([own[name][..., -2:] for own in slopes])
                )
            absorbed = (
                self._direct if name == "masses" else Sparse((len(theta), self.levels.shape[1]))
            )
            found.append(Rows(theta, p, margins, absorbed))
        return found, moves

    def _types_of(self, name: str) -> np.ndarray:
        """The x type and the y type of each row of an outcome, or -1."""
        if name != "welfare":
            return self.scenario.types_of_cell
        own, first = np.arange(self.types), len(self.scenario.data.x.row)
        return np.column_stack([np.where(own < first, own, -1), np.where(own < first, -1, own)])

    def _dense(self, arranged: Any, slopes: list[np.ndarray]) -> Sparse:
        """A, where a cell reads every effect of its market."""
        scenario = self.scenario
        width = max(own.shape[1] for own in scenario.type_slots)
        values, columns = [], []
        for own, slots in zip(slopes, scenario.type_slots):
            values.append(np.pad(own, ((0, 0), (0, 0), (0, width - slots.shape[1]))))
            slots = np.pad(slots, ((0, 0), (0, width - slots.shape[1])), constant_values=-1)
            columns.append(np.broadcast_to(slots[:, None], values[-1].shape))
        return picking(arranged(columns).astype(int), self.types, arranged(values))

    @functools.cached_property
    def _direct(self) -> Sparse:
        """O for the masses. Transfers and welfare read the absorbed effects only through p."""
        exponent = self.errors.absorbed.exponent if self.errors.absorbed else 0
        return self.levels.multiply(exponent * self.scenario.by_cell("masses")[:, None]).tocsr()

    def _moves(self, index: int, slopes: dict[str, np.ndarray], gap: Any) -> np.ndarray:
        """Z for one block: the δp at which each type's total follows δM, and ψ stays at K."""
        margins, by_unit = self.scenario.margins[index], slopes["masses"]
        (rows, columns), (markets, width) = self.scenario.blocks[index].layout.shape, margins.shape
        cells = by_unit[:, : rows * columns].reshape(markets, rows, columns, -1)
        totals = np.hstack([cells.sum(2), cells.sum(1)]) + by_unit[:, rows * columns :]
        own, is_x = np.arange(width), np.arange(width) < rows

        def across(x: int, y: int) -> np.ndarray:
            """The totals' Jacobian, from each cell's slopes in its x and in its y."""
            matrix = np.zeros((markets, width, width))
            matrix[:, own, own] = np.where(is_x, totals[..., x], totals[..., y])
            matrix[:, :rows, rows:], matrix[:, rows:, :rows] = cells[..., y], cells[..., x].mT
            return matrix

        active, signs = margins > 0, np.where(is_x, -1.0, 1.0)
        scale = (active / np.where(active, margins, 1))[..., None]
        system = np.zeros((markets, width + 1, width + 1))
        system[:, :-1, :-1] = scale * (across(0, 1) if self._is_cellwise else totals[..., :-2])
        system[:, own, own] += ~active
        # Without singles one equation is redundant, and a multiplier makes the system square.
        has_singles = self.scenario.data.singles
        system[:, :-1, -1], system[:, -1, :-1] = signs * active * (not has_singles), gap[0]
        system[:, -1, -1] = has_singles
        inverse = np.linalg.inv(system + np.diag(1e-14 * np.append(signs, 0)))
        # Groups of types with no match between them leave some effects free, which move no mass.
        if (is_split := np.abs(inverse).max((1, 2)) > 1e10).any():
            inverse[is_split] = np.linalg.pinv(system[is_split], rtol=1e-11)
        pushes = scale * (np.eye(width) - across(-2, -1))
        return inverse[:, :-1] @ np.hstack([pushes, -gap[1][:, None]])

    def features(self, moves: list[np.ndarray] | None) -> tuple[Sparse, Sparse, Sparse]:
        """Z over all types; and the gradients in u of δM − δT and of δM, one in each row."""
        (size, _, effects), (mix, sums) = self.errors.sizes, self.margins
        matrix = Sparse((self.types, self.types))
        for slots, own in zip(self.scenario.type_slots, moves or []):
            rows, columns = np.broadcast_arrays(slots[:, :, None], slots[:, None])
            real = (rows >= 0) & (columns >= 0)
            matrix += Sparse((own[real], (rows[real], columns[real])), matrix.shape)
        head = [Sparse((self.types, size)), mix @ sums]
        tails = -self._members @ self._direct, Sparse((self.types, effects))
        return matrix, *(sparse.hstack([*head, tail], "csr") for tail in tails)  # type: ignore[return-value]

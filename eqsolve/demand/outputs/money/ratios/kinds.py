"""The population as a weighted list of *kinds* of consumer, each of which may have normal tastes.

A kind is a class of an agent, who faces one good on one occasion. Those whose marginal utilities
are the same function of the tastes and the parameters are merged, so a linear model has one kind.
Each person counts by her sampling weight, or each market equally, shared evenly among her goods.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.outputs.money.ratios.nodes import Nodes
from eqsolve.demand.outputs.money.ratios.valuations import Tastes, Valuations
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import sum_by
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import gather
from eqsolve.tables.table import first_rows

_PIECE = 2**14  # consumers whose results for every good, or whose derivatives, are held at once
COPIES = 4  # independent scramblings of the Sobol points, whose spread measures the error
Numbers = Float[np.ndarray, "n"]
Slopes = Float[np.ndarray, "markets W"]


class Points(NamedTuple):
    """Some consumers, with weights that sum to one."""

    kinds: Int[np.ndarray, "n"]
    tastes: Tastes
    weights: Numbers


class Summary(NamedTuple):
    """A mean or a quantile. Its slopes are by market, as `Errors.variances_of_sums` takes them."""

    value: float
    slopes: Slopes
    error: float = 0.0  # of integration, in the share of people who are below a quantile
    # For a quantile that is one group's ratio, the shares of people up to its two sides.
    edges: Sequence["Summary"] = ()


def drawn(points: Points, basis: np.ndarray, count: int) -> Points:
    """`COPIES` samples of at least `count` consumers, with normal tastes in the span of `basis`.

    Each kind gets a run of Sobol points whose length is a power of two, and suits its weight.
    """
    counts = 2 ** np.ceil(np.log2(np.maximum(count * points.weights, 1)) - 1e-9).astype(int)
    order = np.argsort(-counts, kind="stable")  # so that each run starts where it is balanced
    rows, size = order.repeat(counts[order]), int(counts.sum() - 1).bit_length()
    cubes = [
        scipy.stats.qmc.Sobol(len(basis), rng=count + seed).random_base2(size)[: len(rows)]
        for seed in range(COPIES)
    ]
    tastes = scipy.special.ndtri(np.clip(np.vstack(cubes), 1e-12, 1 - 1e-12)) @ basis
    rows = np.tile(rows, COPIES)
    return Points(points.kinds[rows], tastes, (points.weights / counts / COPIES)[rows])


def ratios_of(gains: np.ndarray, money: np.ndarray) -> np.ndarray:
    """−g / m. Someone who ignores the price would pay without limit for what she likes."""
    with np.errstate(all="ignore"):
        return gains / np.where(money == 0, 0.0, -money)


class Kinds:
    """The kinds of consumer in all the blocks.

    Attributes:
        everyone: One point for each kind, at ν = 0.
        classes: Each kind's place among the consumers that the map lists for one agent.
    """

    def __init__(
        self,
        scenario: Scenario,
        nodes: Nodes,
        blocks: Sequence[Valuations],
        cells: Sequence[Bool[np.ndarray, "T P J"]],
        is_uncertain: bool,
    ) -> None:
        self.nodes, self._blocks, self._is_uncertain = nodes, blocks, is_uncertain
        self.shape = len(scenario.products.markets.names), blocks[0].estimate.shape[1]
        self._scenario, rows, weights = scenario, [], []
        for b, (own, shares) in enumerate(zip(blocks, _shares_of_cells(scenario, cells))):
            if shares.any():
                found, weight = self._in_block(own, shares)
                rows.append(np.column_stack([np.full(len(found), b), found]))
                weights.append(weight)
        self._rows, weight = np.concatenate(rows), np.concatenate(weights)
        self.classes, origin = self._rows[:, 4], np.zeros((len(weight), nodes.dimensions))
        self.everyone = Points(np.arange(len(weight)), origin, weight / weight.sum())

    def _in_block(self, own: Valuations, shares: np.ndarray) -> tuple[np.ndarray, Numbers]:
        """Each kind's market, occasion, agent, class and good; and its weight.

        Kinds are told apart by their values at some random tastes, and at random parameters near
        the estimate. The local columns mean something else in each market, and so move apart.
        """
        layout, rng = own.block.layout, np.random.default_rng(0)
        agents = layout.agents if self.nodes.by_agent else np.zeros((len(shares), 1))
        is_agent = (agents if agents.ndim == 3 else agents[:, None]) >= 0
        if is_custom(self._scenario.specification):
            own.refuse_interdependence(int(is_agent[0, 0].sum()))
        places = np.argwhere(np.asarray(shares.any(2))[:, :, None] & is_agent)
        numbers = 16.0 * len(places) * own.classes * layout.goods
        require_memory(numbers, "The ratio of every agent for every good", "Use fewer agents.")
        shifts = (1e-3 * np.abs(own.estimate[0]) + 1e-6) * rng.uniform(0.5, 1, self.shape[1])
        is_local = np.arange(self.shape[1]) >= len(self._scenario.known.params)
        shifts = np.where(is_local, 1e-3 * rng.normal(size=own.estimate.shape), shifts)
        probes = []
        for spread, moved in (0.5, None), (2, None), (1, shifts), (1, shifts):
            taste = spread * rng.normal(size=self.nodes.dimensions)
            probes.append(own.values(places, np.tile(taste, (len(places), 1)), moved))
        masses = probes[0][2]
        if not (
            np.allclose(probes[1][2], masses, 1e-9, 0)
            and np.allclose(probes[2][2].sum(1), masses.sum(1), 1e-9, 0)
            and (masses >= 0).all()
        ):
            raise InputError(
                "The weights that build gives its consumers are negative, or depend on the nodes, "
                "or have a sum that depends on the parameters. People's own ratios need the "
                "weights of market.nodes as they are, or split among classes."
            )
        occasion = places[:, 0] * shares.shape[1] + places[:, 1]
        fractions = masses / np.bincount(occasion, masses.sum(1))[occasion, None]
        weights = fractions[:, :, None] * shares[*places.T[:2]][:, None]
        kept = place, group, good = np.nonzero((weights > 0) & (probes[0][1] != -np.inf))
        marks = group.astype(np.uint64)
        for gains, money, mass in probes:
            for values in gains[kept], money[kept], mass[place, group] / mass.sum(1)[place]:
                marks = pd.util.hash_array(marks) ^ pd.util.hash_array(_rounded(values))
        kinds = pd.factorize(marks)[0]
        first = first_rows(kinds)
        rows = np.column_stack([places[place[first]], group[first], good[first]])
        return rows, np.bincount(kinds, weights[kept])

    def _pieces(self, kinds: np.ndarray) -> Iterator[tuple[Valuations, np.ndarray, np.ndarray]]:
        """A block, the positions of some of the `kinds` that are in it, and their rows."""
        owners = self._rows[kinds, 0]
        for b, own in enumerate(self._blocks):
            at = np.flatnonzero(owners == b)
            for start in range(0, len(at), _PIECE):
                yield own, (piece := at[start : start + _PIECE]), self._rows[kinds[piece], 1:]

    def values(self, kinds: np.ndarray, tastes: Tastes) -> Float[np.ndarray, "2 n"]:
        """The marginal utilities g and m."""
        found = np.zeros((2, len(kinds)))
        for own, at, rows in self._pieces(kinds):
            whole = own.values(rows[:, :3], tastes[at])[:2]
            found[:, at] = [part[np.arange(len(at)), *rows.T[3:]] for part in whole]
        return found

    def ratios(self, points: Points) -> Numbers:
        return ratios_of(*self.values(points.kinds, points.tastes))

    def gradients(self, kinds: np.ndarray, tastes: Tastes) -> Float[np.ndarray, "2 n D"]:
        """Those of g and m in the tastes."""
        found = np.zeros((len(kinds), 2, self.nodes.dimensions))
        for own, at, rows in self._pieces(kinds):
            found[at] = own.derivatives(rows[:, :3], tastes[at], rows[:, 3:])[
                :, :2, self.shape[1] :
            ]
        return found.swapaxes(0, 1)

    def slopes(self, kinds: np.ndarray, tastes: Tastes, *factors: Numbers) -> Slopes:
        """Σ (a dg + b dm + c d log weight) over some consumers, for the three `factors` a, b, c."""
        found, on_each = np.zeros(self.shape), np.column_stack(factors)
        used = np.flatnonzero(on_each.any(1) & self._is_uncertain)
        for own, at, rows in self._pieces(kinds[used]):
            each = own.derivatives(rows[:, :3], tastes[used[at]], rows[:, 3:])[..., : self.shape[1]]
            total = np.einsum("nk,nkw->nw", on_each[used[at]], each)
            found += sum_by(own.block.layout.markets[rows[:, 0]], total, len(found))
        return found

    def slopes_through_ratios(
        self, points: Points, on_ratios: Numbers, on_log_weights: Numbers
    ) -> Slopes:
        """Σ (a dr + c d log weight), where dr = −(dg + r dm) / m."""
        gains, money = self.values(points.kinds, points.tastes)
        with np.errstate(all="ignore"):
            factors = np.where(on_ratios != 0, on_ratios * [-1 / money, gains / money**2], 0)
        return self.slopes(points.kinds, points.tastes, *factors, on_log_weights)


def _rounded(values: np.ndarray) -> np.ndarray:
    """Whole numbers that keep about ten digits of a typical value."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 1e-12 * sizes.max(initial=0)]
    return np.round(values / (1.1e-10 * np.median(sizes) if sizes.size else 1)) + 0.0


def _shares_of_cells(scenario: Scenario, cells: Sequence[np.ndarray]) -> list[np.ndarray]:
    """By block, the weight of each market, occasion and good."""
    choices = scenario.specification.data.choices
    if choices is None:
        return [own / np.maximum(own.sum(2, keepdims=True), 1) for own in cells]
    slots, counts = [block.layout.occasions for block in scenario.blocks], np.zeros(choices.people)
    for own, occasions in zip(cells, slots):
        np.add.at(counts, choices.person[occasions], own.sum(2))
    weights = 1 if choices.weights is None else choices.weights
    by_occasion = weights / np.maximum(counts, 1)[choices.person]
    return [own * gather(by_occasion, occasions)[..., None] for own, occasions in zip(cells, slots)]

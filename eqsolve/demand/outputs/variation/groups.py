"""The groups of consumers that `by=` and `quantiles=` name."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.inputs.choices import Choices, matching_occasions, named_occasions
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.outputs.variation.kernels import Change, Membership
from eqsolve.demand.outputs.variation.preferences import Kind, kind_of
from eqsolve.runtime.errors import InputError, check_count, suggestion
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import gather
from eqsolve.tables.table import Table

Run = tuple[Change, Membership, float]  # with the part of the consumers whom it covers
_WHOLE = np.array([0.0, 1.0])


@dataclasses.dataclass(frozen=True)
class Groups:
    """As it stands, one group of everyone."""

    names: pd.Index

    def runs(self, block: DemandBlock, slots: np.ndarray, change: Change) -> Iterator[Run]:
        """What to compute for some markets of a block. The runs' groups follow one another."""
        yield change, _membership(self._parts(block, slots), _WHOLE), 1.0

    def _parts(self, block: DemandBlock, slots: np.ndarray) -> np.ndarray:
        return np.ones((len(slots), 1, 1, 1))


def _membership(parts: np.ndarray, band: Any) -> Membership:
    return Membership(parts, np.tile(band, (len(parts), 1)))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class _Classes(Groups):
    def _parts(self, block: DemandBlock, slots: np.ndarray) -> np.ndarray:
        return np.tile(np.eye(len(self.names)), (len(slots), 1, 1, 1))


@dataclasses.dataclass(frozen=True)
class ByColumn(Groups):
    """By a trait of the agents, or of the people who choose."""

    values: np.ndarray  # by agent or by occasion: a group's number, or the trait itself
    of_agents: bool
    in_quantiles: bool

    def _parts(self, block: DemandBlock, slots: np.ndarray) -> np.ndarray:
        layout, count = block.layout, len(self.names)
        weights = np.ones((len(slots), 1, 1))
        if layout.data.choices is not None:
            weights = layout.occasion_weights[slots, :, None]
        if self.of_agents:
            assert layout.data.agents is not None
            members = layout.agents[slots]
            members = members if members.ndim == 3 else members[:, None]
            weights = weights if members.shape[1] > 1 else weights.sum(1, keepdims=True)
            weights = weights * gather(layout.data.agents.weights, members)
        else:
            members = layout.occasions[slots, :, None]
        require_memory(2.0 * members.size * count, "So many groups", "Pass quantiles=.")
        values = gather(self.values, members, None)
        if not self.in_quantiles:
            return 1.0 * (values[..., None] == np.arange(count))
        return np.array([_in_quantiles(*own, count) for own in zip(values, weights)])


def _in_quantiles(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Each one's part in groups of equal weight. Those who straddle a cut are split across it."""
    ranks = np.unique(values.ravel(), return_inverse=True)[1]
    masses = np.bincount(ranks, weights.ravel()) / weights.sum()
    high, cuts = np.cumsum(masses)[:, None], np.linspace(0, 1, count + 1)
    low = high - masses[:, None]
    overlaps = np.clip(high, cuts[:-1], cuts[1:]) - np.clip(low, cuts[:-1], cuts[1:])
    parts = overlaps / np.where(masses != 0, masses, 1)[:, None]
    return parts[ranks].reshape(*values.shape, count)


@dataclasses.dataclass(frozen=True)
class _Bands(Groups):
    """By quantiles of a normal node of the rule, or of a map's scalar shock.

    A rule is accurate only for smooth functions, so its nodes are not sorted into the groups. Each
    group gets all the nodes, moved into its band of quantiles by x → Φ⁻¹(a + (b − a) Φ(x)).
    """

    dimension: int | None  # None for the shock

    def runs(self, block: DemandBlock, slots: np.ndarray, change: Change) -> Iterator[Run]:
        everyone = self._parts(block, slots)
        for low, high in itertools.pairwise(np.linspace(0, 1, len(self.names) + 1)):
            if self.dimension is None:
                yield change, _membership(everyone, (low, high)), high - low
                continue
            moved: dict[int, Any] = {}
            for k in _node_columns(block, self.dimension):
                moved[k] = np.array(change.new.columns[k])
                nodes = moved[k][..., self.dimension]
                below = low + (high - low) * special.ndtr(nodes)
                above = 1 - high + (high - low) * special.ndtr(-nodes)
                nodes[:] = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
            old, new = (own._replace(columns=own.columns | moved) for own in change[:2])
            yield change._replace(old=old, new=new), _membership(everyone, _WHOLE), high - low


def _node_columns(block: DemandBlock, dimension: int) -> list[int]:
    return [k for k, key in enumerate(block.keys) if key[0] == "nodes" and key[1] > dimension]


def groups_of(fitted: Scenario, scenario: Scenario, by: Any, quantiles: int | None) -> Groups:
    if quantiles is not None:
        check_count("quantiles", quantiles, least=1)
    if by is None:
        if quantiles is not None:
            raise InputError(
                'quantiles= divides the consumers by a trait. Name it, as by="income".'
            )
        return Groups(pd.Index([0]))
    if not isinstance(by, str):
        raise InputError(f"by= takes the name of one trait, and not {by!r:.60}. Make it a column.")
    data, block = scenario.specification.data, scenario.blocks[0]
    numbers = pd.RangeIndex(1, (quantiles or 0) + 1)
    if (column := _of_occasions(fitted, scenario, by)) is not None:
        return ByColumn(*_traits(column, numbers), False, quantiles is not None)
    if (column := _of_agents(fitted, scenario, by)) is not None:
        return ByColumn(*_traits(column, numbers), True, quantiles is not None)
    classes = scenario.specification.tastes.classes
    if by == "class" and classes and quantiles is None:
        return _Classes(pd.Index(classes))
    bands: dict[str, int | None] = {}
    if kind_of(block.demand) is Kind.SCALAR:
        bands["shock"] = None
    dimensions = max([key[1] for key in block.keys if key[0] == "nodes"], default=0)
    bands |= {f"nodes{k}": k for k in range(dimensions * (data.agents is None))}
    if by in bands:
        if quantiles is None:
            raise InputError(f"{by!r} is continuous. Pass quantiles=, such as 2 for its halves.")
        return _Bands(numbers, bands[by])
    if re.fullmatch(r"nodes\d+", str(by)) and any(key[0] == "shifts" for key in block.keys):
        raise InputError(
            "Each person has her own draws, which cannot be divided into quantiles. Fit with a "
            "rule that all share, such as agents=eq.Sobol(1024)."
        )
    known = [*bands, *["class"] * bool(classes)]
    known += [] if data.choices is None else list(data.choices.own)
    known += [] if data.agents is None else list(data.agents.table.frame)
    raise InputError(
        f"by={by!r} is no trait of the consumers. It can be a column of the agents or of the "
        'choices, a node of the rule such as "nodes0", the "shock" of a map with no other error, '
        f'or a latent "class". {suggestion(by, known)}'
    )


def _traits(column: pd.Series, quantiles: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The groups; and by row, the numbers to divide into quantiles, or else each label's code."""
    table = Table(column.reset_index(drop=True).to_frame(), "the consumers")
    if len(quantiles):
        values, names = table.numbers(column.name), quantiles
    else:
        values, names = table.labels(column.name)
    table.finish()
    return names, values


def _as_before(old: pd.Series | None, new: pd.Series | None, earlier: np.ndarray) -> pd.Series:
    """A consumer belongs to the group that she was in before the change, wherever that is known.

    `earlier` is each new consumer's place in `old`, or -1.
    """
    if old is None or new is None:
        return new if old is None else old.iloc[earlier]
    return pd.concat([old, new]).iloc[
        np.where(earlier < 0, len(old) + np.arange(len(new)), earlier)
    ]


def _of_agents(fitted: Scenario, scenario: Scenario, by: str) -> pd.Series | None:
    """Each new agent's trait, or None if it is no column of the agents."""
    old, new = (own.specification.data.agents for own in (fitted, scenario))
    if new is None:
        return None
    before, after = (
        own.table[by].rename(by) if own and own.table.resolved(by) in own.table else None
        for own in (old, new)
    )
    if before is None:
        return after
    assert old is not None
    return _as_before(before, after, new.rows_among(old))


def _of_occasions(fitted: Scenario, scenario: Scenario, by: str) -> pd.Series | None:
    """The trait of whoever chooses on each new occasion, or None if it is no column of theirs."""
    old, new = (own.specification.data.choices for own in (fitted, scenario))
    if new is None:
        return None
    before, after = (_by_occasion(own, by) for own in (old, new))
    if before is None and after is None:
        return None
    earlier, is_added = np.full(len(new.who), -1), np.zeros(len(new.who), bool)
    if old is not None and before is not None:
        earlier = matching_occasions(old.who, new.who)
        is_added = earlier < 0  # which the comparison refuses
        earlier[before.isna().to_numpy()[earlier]] = -1
    is_blank = True if after is None else after.isna().to_numpy()
    if (is_unknown := (earlier < 0) & ~is_added & is_blank).any():
        raise InputError(
            f"No good is available on {named_occasions(new.who[is_unknown])} whose {by!r} is not "
            "known. Fill it in, in the rows that are not available; or leave out by=."
        )
    return _as_before(before, after, earlier)


def _by_occasion(choices: Choices | None, by: str) -> pd.Series | None:
    if choices is None or choices.table.resolved(by) not in choices.own:
        return None
    table = choices.table
    varies = choices.varies_within_occasions(table.labels(by).codes)
    remedy = "Group people by a trait of their own, which is the same in all their rows."
    table.flag(varies, f"Column {by!r} differs between a person's goods", remedy)
    table.finish()
    return choices.traits(by)

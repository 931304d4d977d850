"""The markets of new data beside the same markets in the fit, with goods and people paired."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.inputs.choices import matching_occasions, named_occasions
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.outputs.variation.idle import with_own_traits
from eqsolve.demand.outputs.variation.kernels import Change, Models
from eqsolve.demand.outputs.variation.transfers import Transfer
from eqsolve.estimation.engine.markets import Block
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.layout import gather


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """The scenario before a change, which has only fitted products, and the one after it."""

    fitted: Scenario
    scenario: Scenario

    @functools.cached_property
    def markets(self) -> np.ndarray:
        """For each new market, its place among the fitted ones."""
        old, new = (own.products.markets.names for own in (self.fitted, self.scenario))
        if (is_new := ~new.isin(old)).any():
            raise InputError(
                f"Markets {listing(new[is_new])} are not in the fit, so there is nothing to "
                "compare them with. Leave them out."
            )
        return old.get_indexer(new)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """For each new product row, its row before the change, or -1."""
        fitted = self.fitted.known.specification.data.products
        old, new = (
            own.specification.data.products.paired_with(fitted).rows
            for own in (self.fitted, self.scenario)
        )
        rows = np.full(len(fitted.table) + 1, -1)
        rows[old] = np.arange(len(old))
        return rows[new]

    @functools.cached_property
    def occasions(self) -> np.ndarray | None:
        """For each new occasion of choice, its place among those of its market in the fit."""
        old, new = (own.specification.data.choices for own in (self.fitted, self.scenario))
        if old is None or new is None:
            return None
        found = matching_occasions(old.who, new.who)
        if (found < 0).any():
            raise InputError(
                f"The new choices add {named_occasions(new.who[found < 0])}, for which the fit has "
                "nothing to compare with. Keep to the fitted people and occasions."
            )
        is_gone = np.isin(old.occasions.market, self.markets)
        is_gone[found] = False
        if is_gone.any():
            warn(
                f"The new choices lack {named_occasions(old.who[is_gone])}, which are left out of "
                "the mean. To take goods away from someone, keep her rows and give them "
                "availability 0. For a part of the people, use by=."
            )
        return old.occasions.position[found]

    def has_changed(self, source: str, name: Any) -> bool:
        """Whether some product, agent or person has another value of a column than before."""
        old, new = self.fitted.specification.data, self.scenario.specification.data
        if source in ("agents", "pairs"):
            return bool(old.agents and new.agents and new.agents.has_changed(name, old.agents))
        if old.choices is not None and new.choices is not None:
            return new.choices.has_changed(name, old.choices)
        return bool(new.products.paired_with(old.products).changed(name).any())

    @property
    def has_same_consumers(self) -> bool:
        """If so, the mean of their gains is the difference of two means."""
        old, new = self.fitted.specification.data, self.scenario.specification.data
        if old.choices is not None and new.choices is not None and new.choices is not old.choices:
            counts = old.choices.occasions.sizes[self.markets], new.choices.occasions.sizes
            if self.occasions is None or not np.array_equal(*counts):
                return False
            if new.choices.is_reweighted(old.choices):
                return False
        if old.agents is None or new.agents is None or new.agents.are_fitted:
            return True
        read = [name for source, name in self.scenario.columns_read if source == "agents"]
        names = "weights", *new.agents.node_columns, *read
        return not any(self.has_changed("agents", name) for name in names)

    def blocks(
        self, income: Any, is_linear: bool, price_slopes: np.ndarray | None, width: int | None
    ) -> Iterator[tuple[DemandBlock, np.ndarray, Block]]:
        """Each new block, its slots whose old markets share a block, and those as `Change`s.

        `width` is the number of columns of the slopes, or None if none are wanted.
        """
        fitted, scenario, uncertain = self.fitted, self.scenario, width is not None
        old_positions = fitted.placed(uncertain)
        new_positions = scenario.placed(uncertain, width or 0)
        for k, new in enumerate(scenario.blocks):
            transfer, terms, slopes = None, None, None
            if not is_linear:
                stepped = price_slopes is not None
                transfer, terms = Transfer.of(scenario, new, income, stepped)
            if price_slopes is not None:
                slopes = gather(price_slopes, new.layout.rows)
            earlier = self.markets[new.layout.markets]
            for j, old in enumerate(fitted.blocks):
                if not (slots := np.flatnonzero(np.isin(earlier, old.layout.markets))).size:
                    continue
                order = np.argsort(old.layout.markets)
                old_slots = order[np.searchsorted(old.layout.markets[order], earlier[slots])]
                responses = None
                if is_linear:
                    responses = (
                        _rows(fitted.responses("prices")[j], old_slots),
                        _rows(scenario.responses("prices")[k], slots),
                    )
                occasions: Any = np.zeros((len(slots), 1), int)
                if self.occasions is not None:
                    occasions = gather(self.occasions, new.layout.occasions[slots], None)
                if is_linear:
                    sides = old.market(old_slots), new.market(slots)
                else:
                    sides = (
                        with_own_traits(fitted.specification, old, old_slots),
                        with_own_traits(scenario.specification, new, slots, terms),
                    )
                change = Change(
                    *sides,
                    _rows(old_positions[j], old_slots),
                    _rows(new_positions[k], slots),
                    *self._places(old, old_slots, new, slots),
                    earlier=occasions,
                    terms=_rows(terms, slots),
                    responses=responses,
                    price_slopes=_rows(slopes, slots),
                )
                self._check_agents(old, new, slots, change)
                work = new.work * (1 if is_linear else 8 * new.goods)
                block = Block(
                    model=Models(old.model, new.model, transfer),  # type: ignore[arg-type]
                    markets=change,
                    ids=new.layout.markets[slots],
                    padding=new.padding[slots],
                    goods=new.goods,
                    work=work,
                    statistics=0,
                    is_long=new.is_long,
                )
                yield new, slots, block

    def _places(
        self, old: DemandBlock, old_slots: np.ndarray, new: DemandBlock, slots: np.ndarray
    ) -> tuple[Any, Any]:
        """For each market's old goods and then its entrants, their places on either side, or -1."""
        offset, rows = new.layout.offset, new.layout.rows[slots]
        counts = old.layout.available[old_slots].sum(1)
        is_entrant = (rows >= 0) & (self.rows[rows] < 0)
        position = self.fitted.specification.data.products.goods.position
        joint = np.where(rows >= 0, position[self.rows[rows]] + offset, 0)
        joint = np.where(is_entrant, counts[:, None] + np.cumsum(is_entrant, 1) - 1, joint)
        goods = np.arange((counts + is_entrant.sum(1)).max())
        new_places = np.full((len(slots), len(goods)), -1)
        market, good = np.nonzero(new.layout.available[slots])
        new_places[market, joint[market, good]] = good
        return np.where(goods < counts[:, None], goods, -1), new_places

    def _check_agents(
        self, old: DemandBlock, new: DemandBlock, slots: np.ndarray, change: Change
    ) -> None:
        """Agents are paired by ids or by order. Their traits may change, but not their nodes."""
        specification, names = self.scenario.specification, self.scenario.products.markets.names
        fitted, agents = old.layout.data.agents, new.layout.data.agents
        has_ids = fitted is not None and agents is not None and agents.shares_ids_with(fitted)
        is_other, is_reranked, is_confirmed = np.zeros((3, len(slots)), bool)
        if has_ids:
            assert fitted is not None and agents is not None
            is_unknown = gather(agents.rows_among(fitted) < 0, new.layout.agents[slots])
            is_other |= is_unknown.reshape(len(slots), -1).any(1)
        for k, key in enumerate(new.keys):
            source = specification.source(key)
            if source not in ("nodes", "shifts", "agents") or key not in old.keys:
                continue
            before = np.asarray(change.old.columns[old.keys.index(key)])
            after = np.asarray(change.new.columns[k])
            if k in new.model.personal:  # type: ignore[attr-defined]
                before = before[np.arange(len(slots))[:, None], change.earlier]
            # The two blocks may be padded to different sizes.
            shared = tuple(slice(min(sizes)) for sizes in zip(before.shape, after.shape))
            before, after = (np.atleast_3d(own[shared]) for own in (before, after))
            shape = len(slots), np.prod(after.shape[1:-1]), after.shape[-1]
            before, after = before.reshape(shape), after.reshape(shape)
            differs = ~np.isclose(before, after, 1e-9, 0).all((1, 2))
            if source != "agents":
                is_other |= differs
                is_confirmed |= (after != after[:, :1]).any((1, 2))
            elif not has_ids:
                for market in np.flatnonzero(differs):
                    first, second = before[market], after[market]
                    is_other[market] |= np.array_equal(np.unique(first), np.unique(second))
                    is_reranked[market] |= any(map(_changes_ranks, first.T, second.T))
        markets = names[new.layout.markets[slots]]
        if is_other.any():
            raise InputError(
                f"In markets {listing(markets[is_other])} the new agents cannot be paired with "
                "the fitted ones. Each consumer is compared with herself, so keep the fitted "
                "agents, with their rule or nodes. Keep their order too, or give both tables the "
                "same agent_ids."
            )
        if (is_doubtful := is_reranked & ~is_confirmed).any():
            warn(
                f"The new agents of markets {listing(markets[is_doubtful])} are paired with the "
                "fitted ones by their order, although they rank differently in a trait. If their "
                "rows were moved, restore the order, or give both tables agent_ids."
            )


def _changes_ranks(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether someone who was below another is now above her."""
    return bool((np.diff(after[np.lexsort((after, before))]) < 0).any())


def _rows(tree: Any, slots: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[slots], tree)

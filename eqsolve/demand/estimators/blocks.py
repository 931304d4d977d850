"""The markets of a demand model, in blocks of one shape."""

import dataclasses

import numpy as np

from eqsolve.core.normalizations import (
    AbstractNormalization,
    Normalization,
    Pin,
    checked_normalization,
)
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.building import built, is_custom
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.inputs.layout import Key, Layout
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.population import AT_A_TIME
from eqsolve.estimation.engine.markets import Block, padded_safely
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import buckets


@dataclasses.dataclass(frozen=True, kw_only=True)
class DemandBlock(Block):
    layout: Layout
    keys: list[Key]  # of the columns that the model reads
    demand: DemandMap  # in structure only


def blocks_of(
    specification: Specification,
    chosen: np.ndarray,
    equations: type[DemandEquations] = DemandEquations,
) -> list[DemandBlock]:
    """The chosen markets, padded to a few shapes."""
    data = specification.data
    axes = [data.products.goods.sizes + 1]
    axes += [data.agents.members.sizes] if data.agents and data.agents.owners is None else []
    axes += [data.choices.occasions.sizes] if data.choices else []
    sizes = np.column_stack(axes)[chosen]
    # A user's psi is a function of all the deltas, and so must never see padding.
    own_psi = isinstance(specification.definition.normalization, Normalization)

    def make(ids: np.ndarray | None, exact: bool) -> list[DemandBlock]:
        ids = np.arange(len(chosen)) if ids is None else ids
        parts = [ids[bucket] for bucket in buckets(sizes[ids], exact or own_psi)]
        return [_block(specification, Layout(data, chosen[own]), own, equations) for own in parts]

    if is_custom(specification):
        return padded_safely(make, specification.tastes.parameters.start)
    return make(None, False)


def _block(
    specification: Specification, layout: Layout, ids: np.ndarray, equations: type[DemandEquations]
) -> DemandBlock:
    """The block of these markets, as yet with an empty basis and no offset."""
    model, keys, columns, demand = built(specification, layout, equations)
    definition, by_people = specification.definition, layout.data.choices is not None
    used = layout.rows >= 0
    if definition.xi:
        invariant = demand.invariant and definition.link is None
        used = _goods_with_xi(layout, definition.normalization, invariant)
    sample = (layout.choices(), layout.open_to) if by_people else (None, None)
    zeros, no_basis = np.zeros(used.shape), np.zeros((*used.shape, 0))
    markets = Observed._make(
        [columns, layout.available, layout.shares(), used, zeros, no_basis, *sample, None]
    )
    each = layout.goods * demand.nodes_per_good
    work = each * (layout.occasions.shape[1] if by_people else 1)
    layout.require(12 * min(work, max(each, AT_A_TIME)))
    return DemandBlock(
        model=model,
        markets=markets,
        ids=ids,
        padding=layout.padding,
        goods=layout.goods,
        work=work,
        statistics=2,
        is_long=demand.is_long,
        layout=layout,
        keys=keys,
        demand=demand,
    )


def _goods_with_xi(layout: Layout, rule: AbstractNormalization, invariant: bool) -> np.ndarray:
    used = layout.rows >= 0
    if isinstance(rule, Pin):
        checked_normalization(rule, int(layout.available.sum(1).min()))
        if rule.index < 0 or (layout.offset and rule.index):
            raise InputError(
                f"In a model, {rule} must pin the outside good, or with none a position >= 0."
            )
        # Where the level of delta matters, a pinned good's is given, like an outside good's.
        if not invariant:
            used = used & (np.arange(layout.goods) != rule.index)
    elif layout.offset:
        raise InputError(
            f"With an outside good, its delta is the reference. Use eq.Pin(0, value), not {rule}."
        )
    return used

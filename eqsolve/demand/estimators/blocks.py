"""The markets of a demand model, in blocks of one shape."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.normalizations import (
    AbstractNormalization,
    Normalization,
    Pin,
    checked_normalization,
)
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.inputs.layout import Key, Layout, MarketView, varies_by_person
from eqsolve.demand.invert import checked_map
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.population import Population
from eqsolve.estimation.engine.columns import columns_read, remembered
from eqsolve.estimation.engine.markets import Block, padded_safely
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import evaluated, trace, trace_array
from eqsolve.tables.layout import buckets


@dataclasses.dataclass(frozen=True, kw_only=True)
class DemandBlock(Block):
    layout: Layout
    keys: list[Key]  # of the columns that the model reads
    demand: DemandMap  # in structure only


def _is_custom(specification: Specification) -> bool:
    return specification.tastes.signature is None or specification.definition.link is not None


def blocks_of(
    specification: Specification,
    chosen: np.ndarray,
    equations: type[DemandEquations] = DemandEquations,
    finer: bool = False,
) -> list[DemandBlock]:
    """Of the chosen markets; with `finer`, their nodes come from a rule twice as fine."""
    data = specification.data
    axes = [data.products.goods.sizes + 1]
    axes += [data.agents.members.sizes] if data.agents else []
    axes += [data.choices.people.sizes] if data.choices else []
    sizes = np.column_stack(axes)[chosen]
    # A user's psi is a function of all the deltas, and so must never see padding.
    own_psi = isinstance(specification.definition.normalization, Normalization)

    def make(ids: np.ndarray | None, exact: bool) -> list[DemandBlock]:
        ids = np.arange(len(chosen)) if ids is None else ids
        parts = [ids[bucket] for bucket in buckets(sizes[ids], exact or own_psi)]
        return [
            _block(specification, Layout(data, chosen[own], finer), own, equations) for own in parts
        ]

    if _is_custom(specification):
        return padded_safely(make, specification.tastes.parameters.start)
    return make(None, False)


def _block(
    specification: Specification, layout: Layout, ids: np.ndarray, equations: type[DemandEquations]
) -> DemandBlock:
    """The block of these markets, as yet with an empty basis and no offset."""
    definition, tastes = specification.definition, specification.tastes
    parameters, by_people = tastes.parameters, layout.data.choices is not None

    @functools.cache
    def column(key: Key) -> np.ndarray:
        if key[0] != "design":
            return layout.column(key, specification.ids)
        source = specification.parts[key[1]].source
        return layout.laid_out(specification.designs[key[1]].values, source)

    def reads(theta: Any, read: Callable[[Key], Any]) -> None:
        view = MarketView(lambda key: read(key)[0] if varies_by_person(key) else read(key), layout)
        # Checking traces the user's utility, which may read columns of its own.
        checked_map(tastes.build(parameters.tree(theta), view), layout.goods)
        if definition.link is not None:
            definition.link(
                jnp.ones(layout.goods), parameters.tree(theta), MarketView(read, layout)
            )

    signature = (
        None
        if _is_custom(specification)
        else (tastes.signature, parameters.signature, layout.goods)
    )
    keys = remembered(signature, (), lambda: list(columns_read(reads, parameters.start, column)))
    columns = dict(enumerate(map(column, keys)))

    def view(own: dict[int, Any]) -> MarketView:
        return MarketView(lambda key: own[keys.index(key)], layout)

    def build(theta: Any, own: dict[int, Any]) -> Any:
        def one(own: dict[int, Any]) -> Any:
            demand = checked_map(tastes.build(parameters.tree(theta), view(own)), layout.goods)
            return jax.tree.map(jnp.asarray, cast(demand))

        if not by_people:
            return one(own)
        axes = {k: 0 if varies_by_person(key) else None for k, key in enumerate(keys)}
        return jax.vmap(one, (axes,), axis_size=people)(own)

    example = cast((parameters.start, jax.tree.map(lambda leaf: leaf[0], columns)))
    people = layout.people.shape[1] if by_people else None
    traced, demand = remembered(
        signature and (signature, people), example, lambda: trace(build, *example, name="build")
    )
    if signature is None and not by_people:
        with layout.data.naming_goods(layout.markets[0]):
            evaluated(traced, *example).refuse_broken_functions(layout.available[0])
    link = None
    if (function := definition.link) is not None:
        link = trace_array(
            lambda index, theta, own: function(index, parameters.tree(theta), view(own)),
            cast(np.ones(layout.goods)),
            *example,
            shape=(layout.goods,),
            name="link",
        )
    rule = definition.normalization
    used = _goods_with_xi(layout, rule, demand.invariant and link is None)
    model = equations(traced, link, checked_normalization(rule, layout.goods))
    sample = (layout.choices(), layout.open_to) if by_people else (None, None)
    zeros = np.zeros(used.shape)
    no_basis = np.zeros((*used.shape, 0))
    markets = Observed._make(
        [columns, layout.available, layout.shares(), used, zeros, no_basis, *sample]
    )
    whole = Population(demand, layout.open_to[0], layout.people[0]) if by_people else demand
    work = layout.goods * whole.nodes_per_good
    layout.require(12 * work)
    return DemandBlock(
        model=model,
        markets=markets,
        ids=ids,
        padding=layout.padding,
        goods=layout.goods,
        work=work,
        statistics=2,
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

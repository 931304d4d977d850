"""A model's `build` and `link`, traced for markets of one shape, and the columns that they read."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.normalizations import checked_normalization
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.equations import DemandEquations
from eqsolve.demand.inputs.layout import Key, Layout
from eqsolve.demand.inputs.view import MarketView
from eqsolve.demand.invert import checked_map
from eqsolve.demand.maps.base import DemandMap
from eqsolve.estimation.engine.columns import columns_read, remembered
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.tracing import evaluated, trace, trace_array


class Built(NamedTuple):
    model: DemandEquations
    keys: list[Key]
    columns: dict[int, np.ndarray]  # numbered as the keys are, with a leading market axis
    demand: DemandMap  # in structure only; with choices, that of one occasion


def is_custom(specification: Specification) -> bool:
    return specification.tastes.signature is None or specification.definition.link is not None


def column_of(specification: Specification, layout: Layout, key: Key) -> np.ndarray:
    if key[0] != "design":
        return layout.column(key, specification.ids)
    return layout.laid_out(specification.designs[key[1]].values, specification.source(key))


def built(
    specification: Specification, layout: Layout, equations: type[DemandEquations] = DemandEquations
) -> Built:
    definition, tastes = specification.definition, specification.tastes
    parameters, is_personal = tastes.parameters, specification.varies_by_occasion
    column = functools.cache(functools.partial(column_of, specification, layout))

    def reads(theta: Any, read: Callable[[Key], Any]) -> None:
        view = MarketView(lambda key: read(key)[0] if is_personal(key) else read(key), layout)
        # Checking traces the user's utility, which may read columns of its own.
        checked_map(tastes.build(parameters.tree(theta), view), layout.goods)
        if definition.link is not None:
            definition.link(
                jnp.ones(layout.goods), parameters.tree(theta), MarketView(read, layout)
            )

    signature = None
    if not is_custom(specification):
        signature = tastes.signature, parameters.signature, layout.goods
    keys = remembered(signature, (), lambda: list(columns_read(reads, parameters.start, column)))
    columns = dict(enumerate(map(column, keys)))
    personal = tuple(k for k, key in enumerate(keys) if is_personal(key))

    def view(own: dict[int, Any]) -> MarketView:
        return MarketView(lambda key: own[keys.index(key)], layout)

    def build(theta: Any, own: dict[int, Any]) -> Any:
        demand = checked_map(tastes.build(parameters.tree(theta), view(own)), layout.goods)
        return jax.tree.map(jnp.asarray, cast(demand))

    theta, market = cast((parameters.start, {k: own[0] for k, own in columns.items()}))
    example = theta, market | {k: market[k][0] for k in personal}
    traced, demand = remembered(
        signature and (signature, "build"), example, lambda: trace(build, *example, name="build")
    )
    if signature is None:
        with layout.data.naming_goods(layout.markets[0]):
            offered = layout.available[0] if layout.data.choices is None else layout.open_to[0, 0]
            evaluated(traced, *example).refuse_broken_functions(offered)
    link = None
    if (function := definition.link) is not None:
        link = trace_array(
            lambda index, theta, own: function(index, parameters.tree(theta), view(own)),
            cast(np.ones(layout.goods)),
            theta,
            market,
            shape=(layout.goods,),
            name="link",
        )
    rule = checked_normalization(definition.normalization, layout.goods)
    return Built(equations(traced, link, rule, personal), keys, columns, demand)

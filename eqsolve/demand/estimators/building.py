"""A model's `build` and `link`, traced for markets of one shape, and the columns that they read."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.core.normalizations import checked_normalization
from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.equations import DemandEquations
from eqsolve.demand.inputs.layout import Key, Layout
from eqsolve.demand.inputs.positions import mistaken_ids
from eqsolve.demand.inputs.view import MarketView
from eqsolve.demand.integration import digital_shifts, equal_weights, personal_nodes
from eqsolve.demand.invert import checked_map
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.narum.base import refuse_broken_utility
from eqsolve.demand.maps.quadrature import Sobol
from eqsolve.estimation.engine.columns import columns_read, remembered
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import warn
from eqsolve.runtime.tracing import evaluated, trace, trace_array
from eqsolve.tables.layout import gather

_LIKE_A_PRICE = r"price|cost|(^|_)(fare|fee|toll)s?($|_)"


class Built(NamedTuple):
    """A model that has been traced for one shape of market, with the columns that it reads."""

    model: DemandEquations
    keys: list[Key]
    columns: dict[int, np.ndarray]  # numbered as the keys are, with a leading market axis
    demand: DemandMap  # shapes without values; with choices, the map of one occasion


def is_custom(specification: Specification) -> bool:
    """Whether the user wrote the model's `build`, or gave it a `link`."""
    return specification.tastes.signature is None or specification.definition.link is not None


def column_of(specification: Specification, layout: Layout, key: Key) -> np.ndarray:
    """The column that `key` names, with a leading axis of the layout's markets.

    It comes from a formula, from a table, or from the rule of integration.
    """
    (source, name), data = key, layout.data
    if source == "design":
        return layout.laid_out(specification.designs[name].values, specification.source(key))
    if source in ("products", "choices"):
        first, is_personal = specification.first_position(key), specification.is_personal(name)
        return layout.column(key, specification.ids, first, is_personal)
    if data.agents is not None or source not in ("nodes", "weights", "shifts"):
        return layout.column(key, specification.ids)
    rule = specification.integration.rule(name)
    if source == "shifts":
        assert isinstance(rule, Sobol) and data.choices is not None
        return gather(digital_shifts(data.choices, rule, name), layout.occasions, None)
    values = rule.nodes(name)[source == "weights"]
    layout.require(len(layout.markets) * values.size)
    return np.broadcast_to(values, (len(layout.markets), *values.shape))


def _view(
    specification: Specification,
    layout: Layout,
    read: Callable[[Key], Any],
    is_for_link: bool = False,
) -> MarketView:
    """The market as `build` sees it, with columns that come from `read`.

    A person's own Sobol nodes are not stored. They are made from her shift when `build` asks.
    """

    def read_or_draw(key: Key) -> Any:
        source, count = key
        if source in ("nodes", "weights") and count and layout.data.agents is None:
            rule = specification.integration.rule(count)
            if isinstance(rule, Sobol) and rule.by_person:
                if source == "weights":
                    return equal_weights(rule)
                return personal_nodes(rule, read(("shifts", count)))
        return read(key)

    return MarketView(read_or_draw, layout, is_for_link)


def _unclear_traits(specification: Specification, keys: list[Key]) -> Iterator[str]:
    """Where the table may mislead about what the outside good's value of a column should be."""
    if (choices := specification.fitted_choices) is None or not specification.data.products.outside:
        return
    has_one_good = np.bincount(choices.occasion).max() == 1
    for source, name in keys:
        if source != "choices" or name in specification.ids or name not in choices.own:
            continue
        if specification.is_personal(name):
            is_unclear = has_one_good or re.search(_LIKE_A_PRICE, str(name), re.I)
            if is_unclear and "income" not in str(name).lower():
                yield (
                    f"Column {name!r} is taken as a trait of the person, since it never differs "
                    "between her goods. So the outside good has her value too. If it is a trait "
                    f"of the goods, read it in build as market[{name!r}].at[0].set(0)."
                )
        elif "income" in str(name).lower():
            yield (
                f"Column {name!r} differs between some person's goods, so it is taken as a trait "
                "of the goods, and is 0 for everyone's outside good. If it is her own trait, give "
                "it one value in all her rows."
            )


def built(
    specification: Specification, layout: Layout, equations: type[DemandEquations] = DemandEquations
) -> Built:
    """Find which columns `build` and `link` read, and trace both as functions of θ and those.

    A user's own functions are also checked for mistakes.
    """
    definition, tastes = specification.definition, specification.tastes
    integration = None if layout.data.agents else specification.integration
    parameters, is_personal = tastes.parameters, specification.varies_by_occasion
    column = functools.cache(functools.partial(column_of, specification, layout))

    def reads(theta: Any, read: Callable[[Key], Any]) -> None:
        view = _view(specification, layout, lambda k: read(k)[0] if is_personal(k) else read(k))
        # Checking traces the user's utility, which may read columns of its own.
        checked_map(tastes.build(parameters.tree(theta), view), layout.goods)
        if definition.link is not None:
            whole = _view(specification, layout, read, True)
            definition.link(jnp.ones(layout.goods), parameters.tree(theta), whole)

    signature = None
    if not is_custom(specification):
        signature = tastes.signature, parameters.signature, layout.goods, integration
    keys = remembered(signature, (), lambda: list(columns_read(reads, parameters.start, column)))
    columns = dict(enumerate(map(column, keys)))
    personal = tuple(k for k, key in enumerate(keys) if is_personal(key))

    def view(own: dict[int, Any], is_for_link: bool = False) -> MarketView:
        return _view(specification, layout, lambda key: own[keys.index(key)], is_for_link)

    def build(theta: Any, own: dict[int, Any]) -> Any:
        demand = checked_map(tastes.build(parameters.tree(theta), view(own)), layout.goods)
        demand = demand.refined() if specification.integration.refines_maps else demand
        return jax.tree.map(jnp.asarray, cast(demand))

    theta, market = cast((parameters.start, {k: own[0] for k, own in columns.items()}))
    example = theta, market | {k: market[k][0] for k in personal}
    traced, demand = remembered(
        signature and (signature, "build"), example, lambda: trace(build, *example, name="build")
    )
    if signature is None:
        with layout.data.naming_goods(layout.markets[0]):
            offered = layout.available[0] if layout.data.choices is None else layout.open_to[0, 0]
            refuse_broken_utility(evaluated(traced, *example), offered)
    link = None
    if (function := definition.link) is not None:
        link = trace_array(
            lambda index, theta, own: function(index, parameters.tree(theta), view(own, True)),
            cast(np.ones(layout.goods)),
            theta,
            market,
            shape=(layout.goods,),
            name="link",
        )
    if is_custom(specification):
        functions = [(traced, theta), *([] if link is None else [(link, (0.0, theta))])]
        firsts = [specification.first_position(key) for key in keys]
        cautions = mistaken_ids(functions, keys, specification.ids, firsts)
        for caution in [*cautions, *_unclear_traits(specification, keys)]:
            if caution not in specification.warned:
                warn(caution)
                specification.warned.add(caution)
    rule = checked_normalization(definition.normalization, layout.goods)
    return Built(equations(traced, link, rule, personal), keys, columns, demand)

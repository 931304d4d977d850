"""People, with all their occasions, in bundles of one shape.

With no ξ nothing is solved by market, and a person may choose in several markets. So the engine is
given *bundles* in the place of markets. A bundle holds some people of one group who share their
nodes of integration. With counts, each market plays the part of a person with one occasion.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.building import Built, built, column_of, is_custom
from eqsolve.demand.estimators.plain.likelihood import Bundle, CountsModel, Occasion, PeopleModel
from eqsolve.demand.estimators.plain.linear import MOST_TERMS, LinearUtilityModel
from eqsolve.demand.inputs.layout import Key, Layout, Shape
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.factored import FactoredLogit
from eqsolve.estimation.engine.markets import Block, Pool
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import Members, buckets, gather
from eqsolve.tables.table import first_rows, joint_codes

_NUMBERS_IN_A_BUNDLE = 2**16  # entries of its largest array
_MOST_PEOPLE = 1024


@dataclasses.dataclass(frozen=True, kw_only=True)
class PeopleBlock(Block):
    """Bundles that are padded to one shape."""

    model: PeopleModel
    occasions: np.ndarray  # bundles × people × occasions; -1 in padding
    groups: np.ndarray  # by bundle
    keys: list[Key]
    demand: DemandMap  # in structure only


class _People(NamedTuple):
    """The people of a pool. One who chooses in several groups of markets counts once in each."""

    occasions: Members
    first: np.ndarray  # her first occasion; this and the later fields are by person
    group: np.ndarray
    owner: np.ndarray  # the market or person whose nodes of integration she uses
    weights: np.ndarray
    sizes: np.ndarray  # occasions, inside goods, agents


def _markets(specification: Specification) -> np.ndarray:
    """The market of each occasion. With counts, a market is one occasion."""
    data = specification.data
    if data.choices is None:
        return np.arange(len(data.products.markets.names))
    return data.choices.occasions.market


def _layout(
    specification: Specification, occasions: np.ndarray, shape: Shape | None = None
) -> Layout:
    """A layout in which each of these occasions is a market of its own."""
    markets = _markets(specification)[occasions]
    return Layout(specification.data, markets, occasions=occasions[:, None], shape=shape)


def _people(specification: Specification, pool: Pool) -> _People:
    data, markets = specification.data, _markets(specification)
    group, choices, agents = pool.groups[markets], data.choices, data.agents
    person = joint_codes(group, markets if choices is None else choices.person)
    first, occasions = first_rows(person), Members.of(person, person.max() + 1)
    goods = np.zeros(len(first), int)
    np.maximum.at(goods, person, data.products.goods.sizes[markets])
    owner, nodes = np.zeros_like(first), np.ones_like(first)
    if agents is not None:
        owner = (markets if agents.owners is None else agents.owners)[first]
        nodes = agents.members.sizes[owner]
    weights = np.ones(len(first))
    if choices is not None and choices.weights is not None:
        weights = choices.weights[first]
    elif choices is None and data.products.has_counts:
        weights = data.products.market_sizes()[first]
    sizes = np.column_stack([occasions.sizes, goods, nodes])
    return _People(occasions, first, group[first], owner, weights, sizes)


def people_blocks(specification: Specification, pool: Pool) -> list[PeopleBlock]:
    """The people in blocks of bundles, for a pool that has each of the data's markets once."""
    people, blocks = _people(specification, pool), list[PeopleBlock]()
    sample = _layout(specification, people.first[people.sizes[:, 1].argmax(), None])
    example = built(specification, sample)
    _refuse_other_nodes(specification, example.keys, people)
    if any(source == "shifts" for source, _ in example.keys):
        people = people._replace(owner=np.arange(len(people.first)))
    parts = [np.arange(len(people.first))]
    if _sees_padding(specification, people):
        parts = buckets(people.sizes[:, 1:2], exact=True)
    depth = 1 if specification.data.agents else example.demand.nodes_per_good
    for part in parts:
        for bucket in buckets(people.sizes[part] * [1, 1, depth]):
            start = sum(len(block.ids) for block in blocks)
            blocks.append(_block(specification, people, part[bucket], start))
    return blocks


def _is_about_nodes(specification: Specification, key: Key) -> bool:
    """Whether a column varies over the nodes of integration, as the agents' columns do."""
    return specification.source(key) not in ("products", "choices")


def _block(
    specification: Specification, people: _People, own: np.ndarray, start: int
) -> PeopleBlock:
    """The block of the people `own`, whose bundles are numbered from `start`."""
    times, *widths = people.sizes[own].max(0).tolist()
    shape = Shape(*widths)
    found = built(specification, _layout(specification, people.first[own[:1]], shape))
    goods = shape.goods + specification.data.products.outside
    work = times * goods * found.demand.nodes_per_good
    most = (
        1 if found.demand.is_long else int(np.clip(_NUMBERS_IN_A_BUNDLE // work, 1, _MOST_PEOPLE))
    )
    who = _bundled(joint_codes(people.group[own], people.owner[own]), most)
    filled = gather(own, who, None)
    slots = people.occasions.slots(filled.ravel(), times)
    layout = _layout(specification, gather(np.arange(slots.max() + 1), slots, None).ravel(), shape)
    layout.require(12 * work)
    occasions = _occasions(specification, layout, found.keys, slots.ravel() >= 0)
    _, firsts, owner = np.unique(people.owner[filled[:, 0]], return_index=True, return_inverse=True)
    owners = _layout(specification, people.first[filled[firsts, 0]], shape)
    tables: dict[int, Any] = {
        k: column_of(specification, owners, key)
        for k, key in enumerate(found.keys)
        if _is_about_nodes(specification, key)
    }
    bundles = [
        jax.tree.map(lambda leaf: leaf.reshape(*who.shape, times, *leaf.shape[1:]), occasions),
        gather(people.weights[own], who),
        owner,
    ]
    return PeopleBlock(
        model=_model_class(specification, found)(found.model, tables, is_long=found.demand.is_long),
        markets=Bundle._make(bundles),
        ids=start + np.arange(len(who)),
        padding=np.zeros((len(who), 0)),
        goods=goods,
        work=who.shape[1] * work,
        statistics=1,
        is_long=found.demand.is_long,
        occasions=np.where(who[..., None] >= 0, slots.reshape(*who.shape, times), -1),
        groups=people.group[filled[:, 0]],
        keys=found.keys,
        demand=found.demand,
    )


def _bundled(cells: np.ndarray, most: int) -> np.ndarray:
    """The people in each bundle, as bundles × people with -1 in padding.

    A bundle has at most `most` people, and they all have the same code in `cells`.
    """
    members = Members.of(cells, cells.max() + 1)
    typical = int(np.median(members.sizes))
    size = -(-typical // -(-typical // most))
    bundle = joint_codes(cells, members.position // size)
    return Members.of(bundle, bundle.max() + 1).slots(np.arange(bundle.max() + 1), size)


def _occasions(
    specification: Specification, layout: Layout, keys: list[Key], real: np.ndarray
) -> Occasion:
    """The data of the layout's occasions. `real` is false for those that are padding."""
    table, name = layout.data.products.table, specification.definition.offset
    offset = np.zeros(len(table)) if name is None else table.numbers(name)
    table.finish()
    columns = {
        k: column_of(specification, layout, key)
        for k, key in enumerate(keys)
        if not _is_about_nodes(specification, key)
    }
    open_to, chosen = layout.available, layout.shares()
    if layout.data.choices is not None:
        open_to, chosen = layout.open_to[:, 0], layout.chosen()[:, 0] * real[:, None]
    mean, offset = (gather(own, layout.rows) for own in (specification.mean.values, offset))
    return Occasion._make([columns, mean, offset, layout.rows >= 0, open_to, chosen])


def _model_class(specification: Specification, found: Built) -> type[PeopleModel]:
    """The model of counts, of utilities that are linear in the coefficients, or of any map."""
    data, demand = specification.data, found.demand
    if data.choices is None:
        return CountsModel
    if is_custom(specification) or not isinstance(demand, FactoredLogit):
        return PeopleModel
    terms = demand.factors.traits.shape[1] + len(specification.mean.names)
    agents = data.agents
    masses = 1 if agents is None else np.bincount(agents.members.market, agents.weights)
    has_closed_form = terms <= MOST_TERMS and np.allclose(masses, 1, 0, 1e-9)
    return LinearUtilityModel if has_closed_form else PeopleModel


def _refuse_other_nodes(specification: Specification, keys: list[Key], people: _People) -> None:
    """Raise if a person chooses in markets whose agents differ, since she keeps her tastes."""
    data, markets = specification.data, _markets(specification)
    if data.agents is None or data.agents.owners is not None:
        return
    if np.array_equal(home := people.owner[people.occasions.market], markets):
        return
    layout = Layout(data, np.arange(markets.max() + 1))
    for key in (key for key in keys if _is_about_nodes(specification, key)):
        values = column_of(specification, layout, key).reshape(len(layout.markets), -1)
        kind = np.unique(values, axis=0, return_inverse=True)[1].ravel()
        if np.any(kind[home] != kind[markets]):
            raise InputError(
                "Some people choose in several markets whose agents differ, so they cannot keep "
                "their tastes. Give each person her own agents, by agent_ids, or pass a rule."
            )


def _sees_padding(specification: Specification, people: _People) -> bool:
    """Whether padding changes the user's `build`, as when it takes a mean over the goods."""
    sizes = specification.data.products.goods.sizes[_markets(specification)]
    if not is_custom(specification) or sizes.min() == sizes.max():
        return False
    start, smallest = specification.tastes.parameters.start, sizes.argmin(keepdims=True)
    theta = start + 0.05 * (1 + np.abs(start)) * np.cos(np.arange(len(start))) ** 2
    shares = []
    for goods in (sizes.min(), sizes.max()):
        layout = _layout(specification, smallest, Shape(goods, people.sizes[:, 2].max()))
        found, offered = built(specification, layout), layout.available[0]
        columns = {
            k: own[0, 0] if k in found.model.personal else own[0]
            for k, own in found.columns.items()
        }
        shares.append(
            np.asarray(_probe(*cast((found.model.build, theta, columns)), offered))[offered]
        )
    if np.allclose(shares[0], shares[1], rtol=1e4 * np.finfo(shares[0].dtype).eps, atol=0):
        return False
    if np.any(people.sizes[people.occasions.market, 1] != sizes):
        raise InputError(
            "build depends on the number of goods, as through a mean over them, and some people "
            "choose in markets of different sizes. Compute that value as a column instead."
        )
    return True


@compiled("a check of the padding", runs_once=True)
def _probe(build: Any, theta: Any, columns: Any, available: Any) -> Any:
    return build(theta, columns).market_shares(jnp.sin(jnp.arange(len(available))) / 3, available)

"""One consumer's marginal utilities of a trait and of the price, at any value of her tastes.

The fit evaluates the model at a rule's nodes, which are too few to give a quantile. Here the model
is built again for a single consumer, whose standard normal tastes ν are an argument. Her
willingness to pay is r = −g / m, where g is the utility that a good gains from the trait, and m is
the slope of that good's utility in its price.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.estimators.responses import Derivatives, Response
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.inputs.view import MarketView
from eqsolve.demand.invert import checked_map
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Choices, Consumers, DemandMap, Goods
from eqsolve.demand.maps.logit import NestedLogit
from eqsolve.demand.maps.mistakes.mixture import WithMistakes
from eqsolve.demand.outputs.money.ratios.nodes import Nodes, is_of_agents
from eqsolve.demand.outputs.readouts import Position, demand_of
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import Traced, evaluated, trace

_AT_A_TIME = 2**19  # numbers held by the consumers that are evaluated together
_NOT_ONE_BY_ONE = (
    "People's own ratios are found by calling build for one consumer at a time, and this build "
    "then describes other consumers than it does for several. A consumer's utility must depend on "
    "her own row of the nodes and agents alone, and the weights must be passed on as they are."
)

Places = Int[np.ndarray, "n 3"]  # a market of the block, an occasion in it, and an agent
Tastes = Float[np.ndarray, "n D"]


class _Tables(NamedTuple):
    """The arrays of a block, each with a leading axis of markets."""

    columns: dict[int, Any]
    available: Any
    used: Any
    position: Position
    responses: tuple[Response, Response | None, Response]  # to the trait, its base and the price


def _utilities(demand: DemandMap, delta: Goods) -> tuple[Choices, Consumers] | None:
    """Each listed consumer's utilities, apart from the logit error, and her weight."""
    if isinstance(demand, WithMistakes):
        return _utilities(demand.inner, delta)
    demand = optional.without_mistakes(demand)
    if isinstance(demand, NestedLogit):
        return delta + demand.mu, demand.weights
    return optional.logit_utilities(demand, delta)


def refuse_unlisted_consumers(block: DemandBlock) -> None:
    """Other maps integrate over their shocks, and do not tell which of those are tastes."""
    if jax.eval_shape(lambda own: _utilities(own, jnp.ones(block.goods)), block.demand) is None:
        raise InputError(
            "People's own ratios need a map that lists its consumers: one of the logit family, or "
            f"a NARUM with eq.Draws. A {block.demand.name} does not tell its tastes from its other "
            "shocks. Write the tastes with eq.Draws(*market.nodes(d)), or the quantile that you "
            "want as a function of the parameters, with fit.delta_method."
        )


def _marginal_utilities(
    specification: Specification,
    block: DemandBlock,
    nodes: Nodes,
    tables: _Tables,
    shift: Float[Array, "W"],
    places: Int[Array, "n 3"],
    tastes: Float[Array, "n D"],
) -> tuple[Choices, Choices, Consumers]:
    """The gains g, the slopes m and the weights of some consumers on one occasion.

    The parameters are `shift` away from the estimate. Where a good is closed to a consumer, her m
    is −∞.
    """
    (market, occasion, _), agents, keys = places[0], places[:, 2], block.keys
    definition, parameters = specification.definition, specification.tastes.parameters
    is_personal = specification.varies_by_occasion

    def own_part(k: int, column: Array) -> Array:
        column = column[market, occasion] if is_personal(keys[k]) else column[market]
        return column[agents] if is_of_agents(specification, keys[k]) else column

    def on_occasion(own: Derivatives) -> Derivatives:
        return Derivatives(own.first[market, occasion] if own.axis else own.first[market])

    def view(columns: dict[int, Array]) -> MarketView:
        def read(key: Key) -> Array:
            if key[0] == "nodes":
                listed = 0 if nodes.are_normal else columns[keys.index(key)]
                return listed + tastes[:, : key[1]]
            if not nodes.by_agent and (key[0] == "weights" or key == ("agents", "weights")):
                return jnp.full(len(agents), 1 / len(agents))
            return columns[keys.index(key)]

        return MarketView(read, block.layout)

    def build(theta: Array, columns: dict[int, Array]) -> DemandMap:
        demand = specification.tastes.build(parameters.tree(theta), view(columns))
        return jax.tree.map(jnp.asarray, cast(checked_map(demand, block.goods)))

    def link(index: Goods, theta: Array, columns: dict[int, Array]) -> Goods:
        assert definition.link is not None
        return definition.link(index, parameters.tree(theta), view(columns))

    functions: tuple[Any, Any] = build, None if definition.link is None else link
    model = DemandEquations(*functions, definition.normalization, ())
    columns = {k: own_part(k, column) for k, column in tables.columns.items()}
    observed = Observed._make(
        [columns, tables.available[market], None, tables.used[market], *[None] * 5]
    )
    position = jax.tree.map(lambda leaf: leaf[market], tables.position)

    def utilities(whole: Response, step: Array) -> Any:
        moving = {k: on_occasion(own) for k, own in whole.columns.items()}
        inside = whole.inside[market]
        response = Response(on_occasion(whole.mean), whole.offset[market], moving, inside)
        demand = demand_of(model, observed, position.estimate + shift, position, response)
        return _utilities(*demand.at(step * inside))

    def with_slopes(response: Response) -> tuple[Choices, Choices, Consumers]:
        return jax.jvp(functools.partial(utilities, response), (0.0,), (1.0,), has_aux=True)

    change, base, rise = tables.responses
    levels, money, weights = with_slopes(rise)
    if base is None:
        gains = with_slopes(change)[1]
    else:
        gains = utilities(change, jnp.ones(()))[0] - utilities(base, jnp.ones(()))[0]
    return gains, jnp.where(levels == -jnp.inf, -jnp.inf, money), weights


@compiled("people's willingness to pay")
def _values(function: Traced, tables: _Tables, shifts: Array, places: Array, tastes: Array) -> Any:
    def one(place: Array, taste: Array) -> Any:
        return function(tables, shifts[place[0]], place[None], taste[None])

    return jax.vmap(one)(places, tastes)


@compiled("the errors of people's willingness to pay")
def _derivatives(function: Traced, tables: _Tables, places: Array, tastes: Array, at: Array) -> Any:
    width = tables.position.estimate.shape[1]

    def one(place: Array, taste: Array, at: Array) -> Array:
        def picked(move: Array) -> Array:
            found = function(tables, move[:width], place[None], (taste + move[width:])[None])
            fraction = found[2][at[0]] / found[2].sum()
            return jnp.stack([found[0][*at], found[1][*at], jnp.log(fraction)])

        # In reverse mode, a slope that is NaN for another good would spoil this good's.
        return jax.jacfwd(picked)(jnp.zeros(width + len(taste)))

    return jax.vmap(one)(places, tastes, at)


class Valuations:
    """The marginal utilities of the consumers in one block of markets.

    For one agent the map may list several *classes* of consumer, as latent classes do.
    """

    def __init__(
        self,
        specification: Specification,
        block: DemandBlock,
        nodes: Nodes,
        position: Position,
        responses: tuple[Response, Response | None, Response],
    ) -> None:
        self.block, self.estimate, self._nodes = block, position.estimate, nodes
        market = block.markets
        read = {
            k: market.columns[k]
            for k, key in enumerate(block.keys)
            if specification.data.agents is not None or key[0] not in ("nodes", "weights", "shifts")
        }
        tables = _Tables(read, market.available, market.used, position, responses)
        self._tables = jax.tree.map(jnp.asarray, cast(tables))
        self._function = functools.partial(_marginal_utilities, specification, block, nodes)
        self._single, shapes = self._traced(1)
        self.classes = shapes[2].size
        work = block.goods * (self.classes + self.estimate.shape[1])
        self._chunk = int(np.clip(_AT_A_TIME // work, 16, 2048))

    def _traced(self, count: int) -> tuple[Traced, Any]:
        places, tastes = np.zeros((count, 3), int), np.zeros((count, self._nodes.dimensions))
        example = self._tables, self.estimate[0], places, tastes
        try:
            return trace(self._function, *example, name="build")
        except InputError as error:
            raise InputError(f"{_NOT_ONE_BY_ONE} {error}") from None

    def refuse_interdependence(self, agents: int) -> None:
        """A user's `build` must describe some consumers together as it does one by one."""
        places = np.column_stack([np.zeros((3, 2), int), np.arange(3) % agents])
        tastes = np.random.default_rng(0).normal(size=(3, self._nodes.dimensions))
        together = evaluated(self._traced(3)[0], self._tables, 0 * self.estimate[0], places, tastes)
        apart = [np.concatenate(own) for own in self.values(places, tastes)]

        def moments(found: Sequence[Any]) -> np.ndarray:
            values = np.nan_to_num(np.hstack(found[:2]), posinf=0, neginf=0)
            return np.asarray(found[2] / found[2].sum()) @ np.hstack([values, values**2])

        wanted = moments(together)
        if not np.allclose(moments(apart), wanted, 1e-7, 1e-10 * np.abs(wanted).max()):
            raise InputError(_NOT_ONE_BY_ONE)

    def values(self, places: Places, tastes: Tastes, shifts: np.ndarray | None = None) -> Any:
        """By place, g and m as classes × goods, and the classes' weights.

        `shifts` moves each market's parameters away from the estimate.
        """
        moved = jnp.asarray(0 * self.estimate if shifts is None else shifts)
        function = functools.partial(_values, self._single, self._tables, moved)
        return self._in_chunks(function, places, tastes)

    def derivatives(
        self, places: Places, tastes: Tastes, at: Int[np.ndarray, "n 2"]
    ) -> Float[np.ndarray, "n 3 W+D"]:
        """Those of g, m and the log of the class's share, in the parameters and then in ν.

        `at` gives the class and the good.
        """
        function = functools.partial(_derivatives, self._single, self._tables)
        return self._in_chunks(function, places, tastes, at)

    def _in_chunks(self, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        """All chunks have one size, so that one program serves any number of consumers."""
        count, parts = len(arrays[0]), []
        for start in range(0, count, self._chunk):
            rows = np.minimum(start + np.arange(self._chunk), count - 1)
            parts.append(jax.tree.map(np.asarray, function(*(own[rows] for own in arrays))))
        return jax.tree.map(lambda *own: np.concatenate(own)[:count], *parts)

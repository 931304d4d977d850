"""A market after a sum of money is taken from its consumers.

Taking a sum lowers their income by that much. Where income is not in the model, it raises every
price instead, the outside good's too. The formulas that read the column are evaluated afresh, and
not by their slopes, since the sum need not be small.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.estimators.responses import is_offset
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.engine.markets import Theta
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import Module, Traced, trace
from eqsolve.tables.formulas.derivatives import MovingTerms
from eqsolve.tables.table import first_rows

_MEAN = -1  # stands for the mean's formula among the numbers of a market's columns
_OF_AGENTS = ("agents", "pairs")
Terms = dict[int, tuple[list[Any], Any]]  # by column: the `inputs` and `rest` of `MovingTerms`


class Rates(NamedTuple):
    """How much a column rises for each unit of money taken, and of a step in the prices."""

    by_money: float
    by_step: float


def sources_of(specification: Specification, block: DemandBlock, name: Any) -> set[str]:
    """The tables from which the model reads a column."""
    read = {key for key in block.keys if key[0] != "design"}
    for part, design in specification.designs.items():
        read |= {(specification.parts[part].source, column) for column in design.columns}
    found = {source for source, column in read if column == name}
    return found | {"products"} if is_offset(specification, name) else found


def is_of_agents(sources: set[str]) -> bool:
    return not sources.isdisjoint(_OF_AGENTS)


class Transfer(Module):
    """How the columns of one block's markets respond to a sum of money and to a step in prices."""

    formulas: dict[int, Traced]  # each gives the change in its matrix
    direct: tuple[tuple[int, Rates], ...] = eqx.field(static=True)  # the columns read as they are
    offset: Rates = eqx.field(static=True)
    of_agents: tuple[int, ...] = eqx.field(static=True)  # the columns with a row for each agent
    # The number of agents if the money is their own column, so that each can give up another sum.
    agents: int | None = eqx.field(static=True)
    moves_outside: bool = eqx.field(static=True)  # whether the outside good's index can change

    @classmethod
    def of(
        cls, scenario: Scenario, block: DemandBlock, income: Any, stepped: bool
    ) -> tuple["Transfer", Terms]:
        """`income` is None to move the prices. If `stepped`, prices can also take a step."""
        specification = scenario.specification
        layout, money = block.layout, "prices" if income is None else income
        rates = {"prices": Rates(0.0, 1.0)} if stepped else {}
        rates[money] = Rates(1.0, 1.0 * stepped) if income is None else Rates(-1.0, 0.0)
        moves_outside = income is None and bool(layout.offset)
        keys: dict[int, Key] = {_MEAN: ("design", "mean")} | dict(enumerate(block.keys))
        formulas, terms = {}, {}
        for k, key in keys.items():
            if key[0] != "design" or not specification.designs[key[1]].columns & set(rates):
                continue
            moving = MovingTerms.of(specification.designs[key[1]], rates)
            source = specification.source(key)
            inputs = [layout.laid_out(own, source) for own in moving.inputs.values()]
            rest = layout.laid_out(moving.rest, source)
            if moves_outside:
                axis = 1 + (source == "choices")
                *are_shared, is_shared = _shared(scenario.known.specification, key, rates)
                rest = _with_outside_row(rest, axis, is_shared)
                inputs = [
                    own if use.column == money else _with_outside_row(own, axis, shared)
                    for use, own, shared in zip(moving.inputs, inputs, are_shared)
                ]
            terms[k], first = (inputs, rest), (0, 0) if specification.varies_by_occasion(key) else 0
            formulas[k] = _traced_change(moving, rates, [own[first] for own in inputs], rest[first])
        direct = tuple(
            (k, rates[key[1]])
            for k, key in enumerate(block.keys)
            if key[0] in ("products", "choices", "agents") and key[1] in rates
        )
        offsets = [own for name, own in rates.items() if is_offset(specification, name)]
        of_agents = tuple(k for k, key in keys.items() if specification.source(key) in _OF_AGENTS)
        is_own = is_of_agents(sources_of(specification, block, money))
        found = cls(
            formulas,
            direct,
            offsets[0] if offsets else Rates(0.0, 0.0),
            of_agents,
            layout.agents.shape[-1] if is_own else None,
            moves_outside and specification.definition.link is None,
        )
        return found, terms


def _shared(fitted: Specification, key: Key, rates: dict[Any, Rates]) -> list[np.ndarray]:
    """For each input of a formula, and then by term for the rest, whether it is not the goods'.

    It is then the same for all the goods of each fitted market or occasion, as a person's trait is.
    """
    moving, choices = MovingTerms.of(fitted.designs[key[1]], rates), fitted.data.choices
    is_by_occasion = choices is not None and fitted.source(key) == "choices"
    unit = choices.occasion if choices and is_by_occasion else fitted.data.products.markets.codes
    first = first_rows(unit)[unit]
    return [(own == own[first]).all(0) for own in (*moving.inputs.values(), moving.rest)]


def _with_outside_row(values: np.ndarray, axis: int, is_shared: np.ndarray) -> np.ndarray:
    """The outside good has the values that all goods share, and otherwise zeros."""
    values = np.moveaxis(values.copy(), axis, 0)
    if (is_shared & (values[1:] != values[1])).any():
        raise InputError(
            "A column that multiplies or divides the price was the same for all of a consumer's "
            "goods in the fit, and so holds for the outside good too. It differs between them in "
            "the new data. Give it one value for all of them."
        )
    values[0] = np.where(is_shared, values[1], 0)
    return np.moveaxis(values, 0, axis)


def _traced_change(
    moving: MovingTerms, rates: dict[Any, Rates], inputs: list[np.ndarray], rest: np.ndarray
) -> Traced:
    def change(inputs: list[Array], rest: Array, taken: Array, step: Array) -> Array:
        before = dict(zip(moving.inputs, inputs))
        after = {
            use: own + rates[use.column].by_money * taken + rates[use.column].by_step * step
            for use, own in before.items()
            if use.column in rates
        }
        return moving.matrix(before | after, rest) - moving.matrix(before, rest)

    return trace(change, *cast((inputs, rest, inputs[0], inputs[0])), name="A formula")[0]


class Situation(Module):
    """One market, or one occasion of choice in it, at given parameters."""

    model: DemandEquations
    market: Observed
    columns: dict[int, Array]  # those of the occasion
    available: Available
    theta: Theta
    beta: Float[Array, "B"]
    index: Goods
    others: Goods  # the deltas of goods with no xi
    transfer: Transfer | None = None
    terms: Terms | None = None
    step: Goods | None = None  # in the prices

    def on_occasion(self, occasion: Array) -> "Situation":
        if self.market.open_to is None:
            return self

        def own(by_column: dict[int, Any]) -> dict[int, Any]:
            return by_column | {
                k: jax.tree.map(lambda leaf: leaf[occasion], by_column[k])
                for k in self.model.personal
                if k in by_column
            }

        place = own(self.columns), self.available & self.market.open_to[occasion]
        moving: tuple[Any, ...] = self.transfer, self.terms and own(self.terms), self.step
        return Situation(
            self.model, self.market, *place, self.theta, self.beta, self.index, self.others, *moving
        )

    def at(self, taken: Array | None = None) -> tuple[DemandMap, Goods]:
        """The demand map and the deltas once a sum is `taken`: one for all, or one by agent."""
        columns, index, others = self.columns, self.index, self.others
        if taken is not None:
            changes, rise = self._changes(taken)
            columns = columns | {k: columns[k] + change for k, change in changes.items()}
            index += rise
            if self.transfer is not None and self.transfer.moves_outside:
                others += jnp.where(jnp.arange(len(index)) == 0, rise, 0)
        common = {k: own for k, own in columns.items() if k not in self.model.personal}
        market = self.market._replace(columns=self.market.columns | common)
        delta = self.model.delta(self.theta, index, market, others)
        # A utility is computed for all the goods, and may not be defined at an arbitrary delta.
        usable = self.available & jnp.isfinite(delta)
        stand_in = jax.lax.stop_gradient(delta).max(where=usable, initial=-jnp.inf)
        return self.model.map_at(self.theta, columns), jnp.where(self.available, delta, stand_in)

    def _changes(self, taken: Array) -> tuple[dict[int, Array], Goods]:
        """The changes in the columns and in the index."""
        transfer, terms = self.transfer, self.terms or {}
        assert transfer is not None
        step = jnp.zeros_like(self.index) if self.step is None else self.step

        def moves(k: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
            if k in transfer.of_agents:
                money = taken.reshape(-1, *[1] * (len(shape) - 1))
                return jnp.broadcast_to(money, shape), jnp.zeros(shape)
            return jnp.broadcast_to(taken if transfer.agents is None else 0.0, shape), step

        def rise(k: int, rates: Rates, shape: tuple[int, ...]) -> Array:
            money, prices = moves(k, shape)
            return rates.by_money * money + rates.by_step * prices

        changes = {k: rise(k, rates, self.columns[k].shape) for k, rates in transfer.direct}
        for k, (inputs, rest) in terms.items():
            changes[k] = transfer.formulas[k](inputs, rest, *moves(k, inputs[0].shape))
        index = rise(_MEAN, transfer.offset, self.index.shape)
        return changes, index + changes.pop(_MEAN) @ self.beta if _MEAN in changes else index

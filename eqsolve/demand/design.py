"""A demand model given one data set, and the blocks that it makes of the markets."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve.core.normalizations import (
    AbstractNormalization,
    Normalization,
    Pin,
    checked_normalization,
)
from eqsolve.demand.data import DemandData, naming_goods
from eqsolve.demand.estimators.equations import DemandProgram, Observed
from eqsolve.demand.inputs.choices import Population
from eqsolve.demand.inputs.layout import Key, MarketView, Shelf, varies_by_person
from eqsolve.demand.invert import checked_map
from eqsolve.demand.maps.base import DemandMap
from eqsolve.estimation.columns import columns_read, remembered
from eqsolve.estimation.parameters import Bounds, Parameters
from eqsolve.estimation.study import Block, padded_safely
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.tracing import evaluated, trace, trace_array
from eqsolve.tables.formulas import Design, Formula
from eqsolve.tables.layout import buckets
from eqsolve.tables.table import Table


class Evaluated(NamedTuple):
    formula: Formula
    design: Design
    source: str  # "products", "agents" or "choices"


def table_of(data: DemandData, source: str) -> Table:
    table = {"products": data._products, "agents": data._agents}.get(source)
    if source == "choices" and data._choices is not None:
        table = data._choices.table
    if table is None:
        raise InputError(f"The model needs a table of {source}. Pass {source}= to DemandData.")
    return table


def evaluate(
    formulas: Mapping[str, tuple[str, str]], data: DemandData, earlier: Mapping[str, Evaluated]
) -> dict[str, Evaluated]:
    """Evaluate `{name: (formula, source)}`, reporting the faults of all of them at once."""
    parsed = {name: Formula.parse(text) for name, (text, _) in formulas.items()}
    tables = {name: table_of(data, source) for name, (_, source) in formulas.items()}
    columns = {name: formula.checked_columns(tables[name]) for name, formula in parsed.items()}
    for table in tables.values():
        table.finish()
    return {
        name: Evaluated(
            formula,
            formula.evaluate(
                tables[name], earlier[name].design.spec if earlier else None, columns[name]
            ),
            formulas[name][1],
        )
        for name, formula in parsed.items()
    }


@dataclasses.dataclass(frozen=True)
class Binding:
    parameters: Parameters
    build: Callable[[Any, MarketView], Any]
    designs: dict[str, Evaluated]  # "mean", and any that `build` reads
    link: Callable[[Any, Any, MarketView], Any] | None
    normalization: AbstractNormalization
    bounds: Bounds
    signature: Hashable | None  # of `build`; None if the user wrote it or a link
    # The names behind the positions in each column of ids, which new data must keep.
    ids: dict[str, pd.Index]


def laid_out(shelf: Shelf, values: np.ndarray, source: str) -> np.ndarray:
    return {"products": shelf.by_good, "agents": shelf.by_agent, "choices": shelf.by_option}[
        source
    ](values)


class Stock(NamedTuple):
    """A block, with what is needed to find its rows and columns again."""

    block: Block
    shelf: Shelf
    keys: list[Key]
    demand: DemandMap  # in structure only


def stock_of(binding: Binding, shelf: Shelf, ids: np.ndarray, loss: str) -> Stock:
    """The block of these markets, as yet with an empty basis and no offset."""
    parameters, by_people = binding.parameters, shelf.data._choices is not None

    @functools.cache
    def column(key: Key) -> np.ndarray:
        if key[0] != "design":
            return shelf.column(key, binding.ids)
        _, design, source = binding.designs[key[1]]
        return laid_out(shelf, design.values, source)

    def reads(theta: Any, read: Callable[[Key], Any]) -> None:
        view = MarketView(lambda key: read(key)[0] if varies_by_person(key) else read(key), shelf)
        # Checking traces the user's utility, which may read columns of its own.
        checked_map(binding.build(parameters.tree(theta), view), shelf.goods)
        if binding.link is not None:
            binding.link(jnp.ones(shelf.goods), parameters.tree(theta), MarketView(read, shelf))

    signature = binding.signature and (binding.signature, parameters.signature, shelf.goods)
    keys = remembered(signature, (), lambda: list(columns_read(reads, parameters.start, column)))
    columns = dict(enumerate(map(column, keys)))

    def view(own: dict[int, Any]) -> MarketView:
        return MarketView(lambda key: own[keys.index(key)], shelf)

    def build(theta: Any, own: dict[int, Any]) -> Any:
        def one(own: dict[int, Any]) -> Any:
            demand = checked_map(binding.build(parameters.tree(theta), view(own)), shelf.goods)
            return jax.tree.map(jnp.asarray, cast(demand))

        if not by_people:
            return one(own)
        axes = {k: 0 if varies_by_person(key) else None for k, key in enumerate(keys)}
        return jax.vmap(one, (axes,), axis_size=people)(own)

    example = cast((parameters.start, jax.tree.map(lambda leaf: leaf[0], columns)))
    people = shelf.people.shape[1] if by_people else None
    traced, demand = remembered(
        signature and (signature, people), example, lambda: trace(build, *example, name="build")
    )
    if binding.signature is None and not by_people:
        with naming_goods(shelf.data, shelf.markets[0]):
            evaluated(traced, *example).refuse_broken_functions(shelf.available[0])
    link = None
    if (function := binding.link) is not None:
        link = trace_array(
            lambda index, theta, own: function(index, parameters.tree(theta), view(own)),
            cast(np.ones(shelf.goods)),
            *example,
            shape=(shelf.goods,),
            name="link",
        )
    rule, used = binding.normalization, shelf.rows >= 0
    if isinstance(rule, Pin):
        checked_normalization(rule, int(shelf.available.sum(1).min()))
        if rule.index < 0 or (shelf.offset and rule.index):
            raise InputError(
                f"In a model, {rule} must pin the outside good, or with none a position >= 0."
            )
        # Where the level of delta matters, a pinned good's is given, like an outside good's.
        if not demand.invariant or link is not None:
            used = used & (np.arange(shelf.goods) != rule.index)
    elif shelf.offset:
        raise InputError(
            f"With an outside good, its delta is the reference. Use eq.Pin(0, value), not {rule}."
        )
    program = DemandProgram(traced, link, checked_normalization(rule, shelf.goods), loss)
    sample = (shelf.choices(), shelf.open_to) if by_people else (None, None)
    zeros = np.zeros(used.shape)
    no_basis = np.zeros((*used.shape, 0))
    markets = Observed._make(
        [columns, shelf.available, shelf.shares(), used, zeros, no_basis, *sample]
    )
    whole = Population(demand, shelf.open_to[0], shelf.people[0]) if by_people else demand
    work = shelf.goods * whole.nodes_per_good
    shelf.require(12 * work)
    return Stock(
        Block(program, markets, ids, shelf.padding, shelf.goods, work),
        shelf,
        keys,
        demand,
    )


def stocks_of(
    binding: Binding, data: DemandData, chosen: np.ndarray, loss: str, finer: bool = False
) -> list[Stock]:
    """The chosen markets in blocks."""
    sizes = [data._goods.sizes + 1]
    sizes += [data._people.sizes] if data._agents else []
    sizes += [data._choices.people.sizes] if data._choices else []
    made: dict[int, Stock] = {}

    def make(ids: np.ndarray | None, exact: bool) -> list[Block]:
        ids = np.arange(len(chosen)) if ids is None else ids
        # A user's psi is a function of all the deltas, and so must never see padding.
        exact |= isinstance(binding.normalization, Normalization)
        parts = [ids[bucket] for bucket in buckets(np.column_stack(sizes)[chosen[ids]], exact)]
        stocks = [stock_of(binding, Shelf(data, chosen[part], finer), part, loss) for part in parts]
        made.update({id(stock.block): stock for stock in stocks})
        return [stock.block for stock in stocks]

    blocks = (
        padded_safely(make, binding.parameters.start)
        if binding.signature is None
        else make(None, False)
    )
    return [made[id(block)] for block in blocks]

"""Some markets of the purchases, laid out as padded arrays."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.runtime.errors import InputError, suggestion
from eqsolve.runtime.memory import require_memory
from eqsolve.tables.layout import gather
from eqsolve.tables.markets import numbering, positions_in
from eqsolve.tables.table import first_rows

# What a model reads of a market: (source, name). Sources are "products", "agents", "choices",
# "pairs" (of an agent and a product), "nodes", "weights" and the "shifts" that give a person her
# own nodes (all named by their dimension), and "design" for a formula's matrix.
Key = tuple[str, Any]


class Shape(NamedTuple):
    goods: int  # inside
    agents: int


def chosen_rows(choices: Choices) -> np.ndarray:
    """For each occasion, the row that was chosen; or its first, if the outside good was."""
    rows, taken = choices.first_row.copy(), np.flatnonzero(choices.chosen)
    rows[choices.occasion[taken]] = taken
    return rows


class Layout:
    """Index arrays with a leading market axis. -1 marks padding, and the outside good.

    By default a market has all its occasions of choice, and is padded to the largest here.
    """

    def __init__(
        self,
        data: Purchases,
        markets: np.ndarray,
        occasions: np.ndarray | None = None,
        shape: Shape | None = None,
    ) -> None:
        self.data, self.markets = data, markets
        self.offset, goods = int(data.products.outside), data.products.goods
        self.inside = goods.slots(markets, shape.goods if shape else goods.sizes[markets].max())
        self.rows = np.pad(self.inside, ((0, 0), (self.offset, 0)), constant_values=-1)
        self.goods = self.rows.shape[1]
        self.available = (self.rows >= 0) | (np.arange(self.goods) < self.offset)
        if (choices := data.choices) is not None:
            if occasions is None:
                occasions = choices.occasions.slots(markets, choices.occasions.sizes[markets].max())
            self.occasions = occasions
            self.require(10 * occasions.size * self.goods + len(choices.person) * goods.sizes.max())
            options = np.full((len(choices.person), goods.sizes.max()), -1)
            options[choices.occasion, goods.position[choices.product]] = np.arange(
                len(choices.occasion)
            )
            # The choices' row for each occasion and inside good. Padding copies a real occasion.
            self.options = gather(options[:, : self.inside.shape[1]], occasions, None)
        self._shape = shape

    @functools.cached_property
    def agents(self) -> np.ndarray:
        """By market; and by occasion too, if each person has her own."""
        agents, owners = self.data.agents, self.markets
        assert agents is not None
        if agents.owners is not None:
            owners = gather(agents.owners, self.occasions, None)
        width = self._shape.agents if self._shape else agents.members.sizes[owners].max()
        self.require(owners.size * width * (2.0 + len(agents.node_columns)))
        return agents.members.slots(owners.ravel(), width).reshape(*owners.shape, width)

    @property
    def padding(self) -> np.ndarray:
        axes = [self.inside, self.agents] if self.data.agents else [self.inside]
        return np.column_stack([(slots < 0).reshape(len(slots), -1).sum(1) for slots in axes])

    def require(self, numbers: float) -> None:
        what = f"Fitting {len(self.markets):,} markets of {self.goods:,} goods"
        require_memory(numbers, what, "Use fewer nodes or terms, or spread the markets over hosts.")

    def _with_outside(self, values: np.ndarray, axis: int) -> np.ndarray:
        return np.insert(values, 0, 0, axis) if self.offset else values

    def by_good(self, values: np.ndarray) -> np.ndarray:
        """Values by product row, with zero for the outside good. Padding copies a real good."""
        return self._with_outside(gather(values, self.inside, None), 1)

    def by_option(self, values: np.ndarray) -> np.ndarray:
        """Likewise for values by row of the choices: markets × occasions × goods."""
        flat = self.options.reshape(-1, self.options.shape[-1])
        return self._with_outside(
            gather(values, flat, None).reshape(*self.options.shape, *values.shape[1:]), 2
        )

    def by_agent(self, values: np.ndarray) -> np.ndarray:
        return gather(values, self.agents, None)

    def by_pair(self, values: np.ndarray) -> np.ndarray:
        """Likewise for values by agent and product: markets × agents × goods."""
        assert self.data.agents is not None
        goods = self.data.products.goods
        counts = goods.sizes[self.data.agents.members.market]
        first = self.by_agent(np.cumsum(counts) - counts)
        rows = first[:, :, None] + gather(goods.position, self.inside, None)[:, None]
        return self._with_outside(values[rows], 2)

    def laid_out(self, values: np.ndarray, source: str) -> np.ndarray:
        """Values by row of one of the tables."""
        by_source = {"products": self.by_good, "agents": self.by_agent, "pairs": self.by_pair}
        return (by_source | {"choices": self.by_option})[source](values)

    @property
    def open_to(self) -> np.ndarray:
        mask = self.options >= 0
        return np.insert(mask, 0, True, 2) if self.offset else mask

    def chosen(self) -> np.ndarray:
        """Markets × occasions × goods, with 1 at each choice."""
        assert self.data.choices is not None
        chosen = self._with_outside(gather(self.data.choices.chosen, self.options), 2)
        chosen[..., 0] += 1 - chosen.sum(2)
        return chosen

    def choices(self) -> np.ndarray:
        """Likewise with the occasions' weights."""
        return self.chosen() * self.occasion_weights[..., None]

    @property
    def occasion_weights(self) -> np.ndarray:
        """Markets × occasions, with zero in padding."""
        assert self.data.choices is not None
        weights = self.data.choices.weights
        return 1.0 * (self.occasions >= 0) if weights is None else gather(weights, self.occasions)

    def shares(self) -> np.ndarray | None:
        if self.data.products.shares is None:
            return None
        shares = gather(self.data.products.shares, self.rows)
        if self.offset:
            shares[:, 0] = 1 - shares.sum(1)
        return shares

    @property
    def _tables(self) -> dict[str, Any]:
        data = self.data
        sources = {"products": data.products, "choices": data.choices, "agents": data.agents}
        return {name: source.table for name, source in sources.items() if source is not None}

    def key(self, name: Any) -> Key:
        """Which table a column comes from."""
        data, tables = self.data, self._tables
        # The choices hold copies of the products' columns, but their own come first.
        own = data.choices is not None and data.choices.table.resolved(name) in data.choices.own
        own &= data.products.table.resolved(name) not in ("market_ids", "product_ids")
        for source, table in tables.items():
            if name in table and own == (source == "choices"):
                return source, table.resolved(name)
        if data.agents is not None and data.agents.is_by_product(name):
            return "pairs", name
        known = [column for table in tables.values() for column in table.frame.columns]
        hint = " For nodes and weights, call market.nodes(dimensions)." * (data.agents is None)
        raise InputError(f"The data have no column {name!r}. {suggestion(name, known)}{hint}")

    def column(
        self, key: Key, ids: dict[str, pd.Index], first: int = 1, is_personal: bool = False
    ) -> np.ndarray:
        """A column for `build`. `ids` remembers how each column of ids was first numbered.

        After an outside good, the goods' ids are numbered from `first`. A person's own trait, such
        as her income, is the same when she takes the outside good.
        """
        (source, name), data = key, self.data
        if source in ("nodes", "weights"):
            return self._nodes(name)[source == "weights"]
        if data.agents is not None and key == ("agents", "weights"):
            return gather(data.agents.weights, self.agents)
        if data.agents is not None and source == "pairs":
            values = self.by_pair(data.agents.pairs(data.products, [name]).numbers(name))
            if name == "availability":
                if values.min() < 0:
                    raise InputError("The agents' availability is negative. It is zero or more.")
                values[..., : self.offset] = 1
            return values
        table = self._tables[source]
        if isinstance(name, str) and name.endswith("_ids"):
            names = numbering(ids, table, name)
            values = positions_in(names, table, name, "the fitted data")
            values += self.offset * first * (source != "agents")
        else:
            values = table.numbers(name)
        table.finish()
        spread = self.laid_out(values, source)
        if is_personal and self.offset:
            if source == "choices":
                assert data.choices is not None
                varies = data.choices.varies_within_occasions(values)
            else:
                markets = data.products.markets.codes
                varies = values != values[first_rows(markets)][markets]
            fault = f"Column {name!r} differs between a person's goods"
            remedy = (
                "In the fit it was her own trait, which the outside good has too. Give it one "
                "value in all her rows."
            )
            table.flag(varies, fault, remedy)
            table.finish()
            spread[..., 0] = spread[..., -1]
        return spread

    def _nodes(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """The agents' nodes and weights."""
        data = self.data
        assert data.agents is not None
        names = data.agents.node_columns
        if len(names) < dimensions:
            raise InputError(
                f"The model needs {dimensions} columns of nodes (nodes0, nodes1, ...), but the "
                f"agents have {len(names)}. Add them, or fix some of sigma's columns at zero."
            )
        values = np.zeros((len(data.agents.table), dimensions))
        for position, name in enumerate(names[:dimensions]):
            values[:, position] = data.agents.table.numbers(name)
        data.agents.table.finish()
        return self.by_agent(values), gather(data.agents.weights, self.agents)

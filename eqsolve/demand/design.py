"""A demand model given one data set: its parameters, and the matrices of its formulas."""

import abc
import dataclasses
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.inputs.pairing import KEYS
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.inputs.view import MarketView
from eqsolve.demand.integration import Integration
from eqsolve.demand.supply.costs import Supply
from eqsolve.estimation.parameters import Bounds, Parameters
from eqsolve.runtime.errors import InputError, listing
from eqsolve.tables.formulas.design import Design, check_columns, design_of
from eqsolve.tables.formulas.syntax import Formula, Scope
from eqsolve.tables.table import Table

_OF_GOODS = ("prices", "nesting_ids", "firm_ids")  # even if all of a person's goods share a value


class Part(NamedTuple):
    """One of a model's formulas."""

    formula: Formula
    source: str  # "products", "agents", "choices", or "pairs" of an agent and a product
    absorbs_intercept: bool = False

    def table(self, data: Purchases) -> Table:
        tables = {"products": data.products, "choices": data.choices}
        if (owner := tables.get(self.source, data.agents)) is None:
            source = self.source if self.source in tables else "agents"
            raise InputError(f"The model needs a table of {source}. Pass {source}= to DemandData.")
        if data.agents is None or self.source != "pairs":
            return owner.table  # type: ignore[attr-defined]
        names = [n for n in self.words if n in data.agents.table or data.agents.is_by_product(n)]
        return data.agents.pairs(data.products, names)

    @property
    def words(self) -> list[str]:
        """Whatever in the formula could be the name of a column."""
        found = re.findall(r"`([^`]*)`|([^\W\d]\w*)", self.formula.text)
        return list(dict.fromkeys(quoted or word for quoted, word in found))


class Loading(NamedTuple):
    """A parameter adds its multiple of one of the consumers' columns to one random coefficient."""

    term: int
    key: Key
    column: int


class Tastes(NamedTuple):
    """The nonlinear part of a model, given the data."""

    parameters: Parameters
    build: Callable[[Any, MarketView], Any]
    bounds: Bounds
    domain: Bounds
    signature: Hashable | None  # of all that `build` closes over; None if the user wrote it
    cautions: Sequence[str] = ()
    classes: Sequence[str] = ()  # the consumers' names, if they are latent classes
    loadings: Mapping[str, Loading] | None = None  # by label, if the coefficients are linear in θ


class Family(abc.ABC):
    """A way to make demand maps of θ."""

    @property
    def texts(self) -> list[str]:
        """Its formulas."""
        return []

    def parts(self, data: Purchases, scope: Scope, xi: bool) -> dict[str, Part]:
        return {}

    @abc.abstractmethod
    def tastes(
        self, designs: Mapping[str, Design], data: Purchases, ids: dict[str, pd.Index]
    ) -> Tastes: ...


@dataclasses.dataclass(frozen=True)
class OwnFamily(Family):
    build: Callable[[Any, MarketView], Any]
    init: Any

    def tastes(
        self, designs: Mapping[str, Design], data: Purchases, ids: dict[str, pd.Index]
    ) -> Tastes:
        return Tastes(Parameters(self.init), self.build, {}, {}, None)


class Definition(NamedTuple):
    """The arguments of a `DemandModel`."""

    mean: Formula
    family: Family
    absorb: list[str]
    endogenous: list[str]
    link: Callable[[Any, Any, MarketView], Any] | None
    offset: str | None
    normalization: AbstractNormalization
    xi: bool
    supply: Supply | None


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    definition: Definition
    data: Purchases
    parts: Mapping[str, Part]  # "mean", and any that `build` reads
    designs: Mapping[str, Design]
    tastes: Tastes
    # The names behind the positions in each column of ids, which new data must keep.
    ids: dict[str, pd.Index]
    integration: Integration
    # The warnings about `build` that have been given. Copies share the set, so each is given once.
    warned: set[str] = dataclasses.field(default_factory=set)
    # They settle which columns are the people's own traits, for all other data too.
    fitted_choices: Choices | None = None
    misreads_outside: bool = False  # as some saved fits did; see `misread_columns`

    @classmethod
    def of(cls, definition: Definition, data: Purchases) -> "Specification":
        """The faults of all the formulas are reported at once."""
        mean = Part(definition.mean, "products", bool(definition.absorb))
        parts = {"mean": mean} | definition.family.parts(data, definition.mean.scope, definition.xi)
        _refuse_personal_terms(mean, data)
        tables = {name: part.table(data) for name, part in parts.items()}
        try:
            designs = {
                name: design_of(part.formula, tables[name], part.absorbs_intercept)
                for name, part in parts.items()
            }
        except InputError:
            for name, part in parts.items():
                check_columns(part.formula, tables[name])
            for table in tables.values():
                table.finish()
            raise
        ids: dict[str, pd.Index] = {}
        tastes = definition.family.tastes(designs, data, ids)
        integration = Integration.of(data)
        return cls(definition, data, parts, designs, tastes, ids, integration, set(), data.choices)

    def on(self, data: Purchases) -> "Specification":
        """The same model, with the same meaning for each parameter, on other data."""
        designs = {name: own.on(self.parts[name].table(data)) for name, own in self.designs.items()}
        tastes = self.definition.family.tastes(designs, data, self.ids)
        on_data = dataclasses.replace(self, data=data, designs=designs, tastes=tastes)
        return on_data.integrated_by(self.integration.on(data))

    def integrated_by(self, integration: Integration) -> "Specification":
        return dataclasses.replace(self, integration=integration)

    def without_intercept(self) -> "Specification":
        """For markets whose levels are absorbed."""
        if self.parts["mean"].absorbs_intercept:
            return self
        mean = design_of(self.definition.mean, self.data.products.table, absorbs_intercept=True)
        return dataclasses.replace(self, designs={**self.designs, "mean": mean})

    @property
    def mean(self) -> Design:
        return self.designs["mean"]

    def source(self, key: Key) -> str:
        return self.parts[key[1]].source if key[0] == "design" else key[0]

    def is_personal(self, name: Any) -> bool:
        """Whether a column describes the people who choose, and not their goods."""
        choices = self.fitted_choices
        if choices is None or (name := choices.table.resolved(name)) not in choices.own:
            return False
        if name in KEYS or (name in _OF_GOODS and not self.misreads_outside):
            return False
        return not choices.varies_within_occasions(pd.factorize(choices.own[name])[0]).any()

    def first_position(self, key: Key) -> int:
        """Of a column of ids. Position 0 is kept for any outside good, if they are the goods'."""
        source, name = key
        if source == "agents" or (source == "choices" and self.misreads_outside):
            return 0
        return int(self.data.products.outside and not self.is_personal(name))

    def misread_columns(self, keys: Sequence[Key]) -> list[str]:
        """Those of the choices in which some saved fits gave the outside good another's value.

        They numbered the goods' ids from 0, and took a price for a trait of the person's if all her
        goods had the same one.
        """
        old = dataclasses.replace(self, misreads_outside=True)
        return [
            name
            for source, name in keys
            if source == "choices" and self.data.products.outside and not self.is_personal(name)
            if old.is_personal(name) or name in self.ids
        ]

    def varies_by_occasion(self, key: Key) -> bool:
        is_personal = self.data.agents is not None and self.data.agents.owners is not None
        return self.source(key) in ("choices", "shifts") or (
            is_personal and self.source(key) != "products"
        )


def _refuse_personal_terms(mean: Part, data: Purchases) -> None:
    if data.choices is None:
        return
    if own := [w for w in mean.words if w in data.choices.own and w not in data.products.table]:
        raise InputError(
            f"The mean's formula is about the products, but {listing(map(repr, own))} varies "
            'between people. Put it in individual=, or read it in build. The mean can be "0".'
        )

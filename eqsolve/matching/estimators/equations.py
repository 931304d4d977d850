"""What one matching market computes in a fit, and the blocks that hold the markets."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import (
    AbstractNormalization,
    Balanced,
    Normalization,
    Pin,
    checked_normalization,
)
from eqsolve.core.problem import Problem
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Block, MarketModel, Pool, Theta, padded_safely
from eqsolve.matching.design import Specification
from eqsolve.matching.equilibrium.likelihood import Households, log_likelihood
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import AbstractMatchingFunction, Cells, Shape
from eqsolve.matching.functions.shocks import BalancedOverPeople, PerPerson, Scaled
from eqsolve.matching.inputs.layout import Layout
from eqsolve.matching.match import refuse_normalization_with_singles
from eqsolve.matching.outcomes import LogDensity
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import buckets


class Sample(NamedTuple):
    """The observed numbers. Standard errors come from derivatives with respect to them."""

    counts: Float[Array, "units"]  # cells, then any singles
    transfer_weights: Float[Array, "N"] | None  # of each row's transfer, or of its outcomes
    transfers: Float[Array, "N"] | None


class Observed(NamedTuple):
    """The data of one market."""

    columns: Any  # what the model's `build` reads
    allowed: Bool[Array, "X Y"] | None  # the pairs of types that can match; None for all
    units: Int[Array, "N"]  # each observation's position in `sample.counts`
    pin: Int[Array, ""]  # the position of a pinned type, after padding
    sample: Sample
    offset: Cells | None  # a known part of the surplus
    outcomes: tuple[Any, ...] = ()  # for each of the model's `densities`, its `Rows`


class MatchingEquations(MarketModel):
    """A market's equilibrium at θ, given its observed margins. An estimator adds its `outputs`."""

    build: Callable[[Theta, Any], AbstractMatchingFunction]
    normalization: AbstractNormalization | None
    entries: Int[Array, ""] | None  # the length of θ before any padding
    shape: Shape = eqx.field(static=True)
    units: int = eqx.field(static=True)  # how many of θ's last entries are scales or a level
    by_person: bool = eqx.field(static=True)  # whether shocks are attached to people
    transfer_is: str = eqx.field(static=True)
    level_is_outside: bool = eqx.field(static=True)  # as in `Specification`
    densities: tuple[LogDensity, ...] = ()  # of further outcomes of the couples
    people_per_couple: ClassVar[int] = 1  # the weight of a couple in the loss

    def households(self, counts: Float[Array, "units"]) -> Households:
        """The counts as a matrix of couples and a vector of singles."""
        cells = self.shape[0] * self.shape[1]
        return Households(counts[:cells].reshape(self.shape), counts[cells:])

    def margins(self, market: Observed) -> Vector:
        """The observed number of people of each type, with the x side first."""
        couples, singles = self.households(market.sample.counts)
        matched = jnp.concatenate([couples.sum(1), couples.sum(0)])
        return matched + singles if len(singles) else matched

    def problem(self, theta: Theta, market: Observed, margins: Vector | None = None) -> Problem:
        """The equilibrium conditions at θ, for the observed margins unless others are given."""
        n, m = jnp.split(self.margins(market) if margins is None else margins, self.shape[:1])
        function, rule = self.build(theta, market.columns), self.normalization
        if market.offset is not None:
            # TU written with `alpha` and `gamma` gives half of the offset to each side.
            share = market.offset / len(function.utility_fields())
            function = eqx.tree_at(
                lambda own: own.utility_fields(), function, replace_fn=lambda own: own + share
            )
        if self.units:
            function = Scaled.of(
                function, self.scales(theta), self.level(theta), self.level_is_outside
            )
        rule = Pin(market.pin, rule.value) if isinstance(rule, Pin) else rule
        if self.by_person and rule is not None:
            log_n, log_m = (jnp.log(jnp.where(own > 0, own, 1)) for own in (n, m))
            function = PerPerson(function, log_n[:, None], log_m[None])
            rule = BalancedOverPeople(rule.value, jnp.concatenate([n, m]))
        return Problem(Market(function, n, m, market.allowed, rule is None), rule)

    def scales(self, theta: Theta) -> Float[Array, "2"]:
        """The scales of the two sides' shocks, that `scales=` estimates, and otherwise 1.

        Scales by type belong to the matching function. `Market.shock_scales` gives both kinds.
        """
        return theta[-self.units :][:2] if self.units else jnp.ones(2)

    def level(self, theta: Theta) -> Float[Array, ""] | None:
        """The level of `Scaled`, if it is estimated. A wedge counts it once for each side."""
        if self.units < 3:
            return None
        return theta[-1] / (2 if self.transfer_is == "wedge" else 1)

    def match_loss(self, system: Market, p: Vector, market: Observed) -> Float[Array, ""]:
        """−Σ count · log(mass / households), minus the log-likelihood of the pairs of types.

        With `by_person` it is that of the pairs of people, which adds Σ n log n over the margins n.
        """
        loss = -log_likelihood(system, p, self.households(market.sample.counts))
        margins = jnp.concatenate([system.n, system.m])
        return loss + margins @ jnp.log(jnp.where(margins > 0, margins, 1)) * self.by_person

    def system(self, theta: Theta, market: Observed) -> Market:
        system = self.problem(theta, market).system
        assert isinstance(system, Market)
        return system

    def entries_in_use(self) -> Int[Array, ""] | None:
        return self.entries

    def utilities(self, theta: Theta, p: Vector, market: Observed) -> tuple[Cells, Cells]:
        """Each cell's log mass, and its count plus its mass as a weight."""
        system, seen = self.system(theta, market), self.households(market.sample.counts)
        return system.log_mass(p), jnp.abs(seen.couples) + system.mass(p)

    def misfit(self, theta: Theta, p: Vector, market: Observed) -> Float[Array, ""]:
        """The largest log(count / mass) among the cells, and at least 0."""
        counts = self.households(market.sample.counts).couples
        gaps = jnp.log(jnp.where(counts > 0, counts, 1)) - self.system(theta, market).log_mass(p)
        return jnp.max(gaps, where=counts > 0, initial=0)

    def observed_transfers(self, theta: Theta, p: Vector, market: Observed) -> Float[Array, "N"]:
        """The model's value of each observed transfer, in the sense that `transfer_is` names."""
        by_cell = getattr(self.system(theta, market).payments(p), self.transfer_is)
        return by_cell.ravel().at[market.units].get(mode="fill", fill_value=0)

    def by_observation(self, market: Observed, by_sample: Sample) -> tuple[Array, Array | None]:
        """Derivatives in the sample, as those in each observation's count and transfer weight."""
        return by_sample.counts[market.units], by_sample.transfer_weights


class Expected(Kernel):
    """The sample that the model expects, which has the observed margins."""

    runs_once: ClassVar[bool] = True

    def __call__(self, model: MatchingEquations, market: Observed, theta: Theta, p: Vector) -> Any:
        system, sample = model.system(theta, market), market.sample
        masses = jnp.append(system.mass(p), system.margins.unmatched(p))[: len(sample.counts)]
        sample = sample._replace(counts=masses)
        if sample.transfers is None:
            return sample
        return sample._replace(transfers=model.observed_transfers(theta, p, market))


def sample_of(layout: Layout, weights: np.ndarray) -> Sample:
    """The sample in which each row of the table has the given count, or sampling weight."""
    data = layout.data
    if data.transfers is None:
        return Sample(layout.totals(weights), None, None)  # type: ignore[arg-type]
    values = layout.by_observation(data.transfers, np.nan)
    seen = np.isfinite(values) * (weights if data.by_couple else 1.0)
    return Sample(layout.totals(weights), seen, np.nan_to_num(values))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, kw_only=True)
class MatchingBlock(Block):
    """Matching markets that are padded to one shape."""

    model: MatchingEquations
    layout: Layout
    function: AbstractMatchingFunction  # in structure only
    # Empty cells that the likelihood can only fit with no mass at all, and that are kept shut.
    separated: Bool[np.ndarray, "T X Y"] | None = None

    @property
    def couples(self) -> Float[np.ndarray, "T X Y"]:
        shape = self.layout.shape
        return self.markets.sample.counts[:, : shape[0] * shape[1]].reshape(-1, *shape)

    @property
    def fitted_as_empty(self) -> Bool[np.ndarray, "T units"]:
        """A mask of the separated cells, and of the cells and singles of types with no people."""
        (rows, columns), couples = self.layout.shape, self.couples
        masses = np.hstack([couples.sum(2), couples.sum(1)])
        if self.layout.data.singles:
            masses = masses + self.markets.sample.counts[:, rows * columns :]
        types: Any = masses == 0
        cells = types[:, :rows, None] | types[:, None, rows:]
        cells |= False if self.separated is None else self.separated
        return np.hstack([cells.reshape(len(cells), -1), types])

    def shut(self, separated: np.ndarray) -> "MatchingBlock":
        """This block with the `separated` cells kept empty, as well as any that already are."""
        if not separated.any():
            return self
        separated = separated if self.separated is None else separated | self.separated
        narrowed = self.with_data(allowed=self.layout.allowed & ~separated)
        return dataclasses.replace(narrowed, separated=separated)


def blocks_of(
    specification: Specification, pool: Pool, equations: type[MatchingEquations]
) -> list[MatchingBlock]:
    """The pool's markets, padded to a few shapes."""
    data = specification.data
    sizes = np.column_stack([data.x.types.sizes, data.y.types.sizes])[pool.chosen]
    # A user's psi is a function of all the effects, and so must never see padding.
    own_psi = isinstance(specification.normalization, Normalization)

    def make(ids: np.ndarray | None, exact: bool) -> list[MatchingBlock]:
        ids = np.arange(len(sizes)) if ids is None else ids
        parts = [ids[bucket] for bucket in buckets(sizes[ids], exact or own_psi)]
        return [
            _block(specification, Layout.of(data, pool.chosen[own]), own, equations)
            for own in parts
        ]

    if specification.may_see_padding:
        return padded_safely(make, specification.parameters.start)
    return make(None, False)


def _block(
    specification: Specification,
    layout: Layout,
    ids: np.ndarray,
    equations: type[MatchingEquations],
) -> MatchingBlock:
    data, shape, built = layout.data, layout.shape, specification.built(layout)
    rows = data.x.types.sizes[layout.markets]
    total = rows + data.y.types.sizes[layout.markets]
    rule: Any = specification.normalization
    pin = np.zeros(len(ids), int)
    if data.singles:
        refuse_normalization_with_singles(rule)
    elif isinstance(rule, Pin):
        index = int(rule.checked(int(total.min())).index) % total
        pin = np.where(index < rows, index, index - rows + shape[0])
    rule = None if data.singles else checked_normalization(rule, sum(shape))
    allowed: Any = layout.allowed
    allowed = None if allowed.all() and not layout.is_rounded else allowed
    sample = sample_of(layout, layout.by_observation(data.counts))
    entries: Any = None if built.spare is None else np.array(len(specification.parameters.labels))
    offsets = specification.offsets()
    offset = None if offsets is None else layout.by_cell(offsets)
    by_person, observed = data.roles.shocks == "person", data.roles.transfer_is or "wedge"
    if by_person and not isinstance(rule, Balanced):
        raise InputError(f'With shocks="person" the normalization is eq.Balanced, and not {rule}.')
    outcomes = specification.outcomes
    densities, rows_read = ((), ()) if outcomes is None else outcomes.built(layout)
    return MatchingBlock(
        model=equations(
            built.build,
            rule,
            entries,
            shape,
            specification.units,
            by_person,
            observed,
            specification.level_is_outside,
            densities,
        ),
        markets=Observed._make(
            [built.columns, allowed, layout.units, pin, sample, offset, rows_read]
        ),
        ids=ids,
        padding=layout.padding,
        goods=sum(shape),
        work=shape[0] * shape[1],
        statistics=1 + (data.transfers is not None),
        spare=built.spare or 0,
        layout=layout,
        function=built.function,
    )

"""What one matching market computes in a fit, and the blocks that hold the markets."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization, Pin, checked_normalization
from eqsolve.core.problem import Problem
from eqsolve.estimation.columns import remembered
from eqsolve.estimation.parameters import Parameters
from eqsolve.estimation.study import Block, Outputs, Program, Theta
from eqsolve.matching.equilibrium.likelihood import Households, log_likelihood, poisson_loss
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import (
    ETU,
    LTU,
    NTU,
    TU,
    AbstractMatchingFunction,
    Cells,
    Shape,
)
from eqsolve.matching.inputs.layout import Grid
from eqsolve.matching.match import checked_function, refuse_normalization_with_singles, transfers
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.tracing import Traced, evaluated, trace
from eqsolve.tables.layout import gather


class Binding(NamedTuple):
    """A model, given one data set."""

    parameters: Parameters
    columns: Callable[[Grid], Any]
    build: Callable[[Any, Any, Shape], Any]  # of θ and one market's columns
    normalization: AbstractNormalization
    custom: bool  # whether the user wrote `build`
    # What new data must be read by: the formulas' state, or the numbering of the text columns.
    specs: dict[Any, Any]
    signature: Hashable | None = None  # of `build`, if it is known to depend on nothing else


class Sample(NamedTuple):
    """The observed numbers. Standard errors come from derivatives with respect to them."""

    counts: Float[Array, "units"]  # cells, then any singles
    transfer_weights: Float[Array, "N"] | None
    transfers: Float[Array, "N"] | None


class Observed(NamedTuple):
    """One market."""

    columns: Any
    allowed: Bool[Array, "X Y"] | None
    units: Int[Array, "N"]
    pin: Int[Array, ""]  # the position of a pinned type, after padding
    sample: Sample


class MatchingProgram(Program):
    build: Traced
    normalization: AbstractNormalization | None
    shape: Shape = eqx.field(static=True)
    matches_moments: bool = eqx.field(static=True)

    def households(self, counts: Float[Array, "units"]) -> Households:
        cells = self.shape[0] * self.shape[1]
        return Households(counts[:cells].reshape(self.shape), counts[cells:])

    def margins(self, market: Observed) -> Vector:
        couples, singles = self.households(market.sample.counts)
        matched = jnp.concatenate([couples.sum(1), couples.sum(0)])
        return matched + singles if len(singles) else matched

    def problem(self, theta: Theta, market: Observed, margins: Vector | None = None) -> Problem:
        n, m = jnp.split(self.margins(market) if margins is None else margins, self.shape[:1])
        rule = self.normalization
        system = Market(self.build(theta, market.columns), n, m, market.allowed, rule is None)
        return Problem(system, Pin(market.pin, rule.value) if isinstance(rule, Pin) else rule)

    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        system, sample = self.problem(theta, market).system, market.sample
        assert isinstance(system, Market)
        seen = self.households(sample.counts)
        statistics = [
            poisson_loss(system, p, seen)
            if self.matches_moments
            else -log_likelihood(system, p, seen)
        ]
        if sample.transfers is not None and sample.transfer_weights is not None:
            errors = sample.transfers - self.observed_transfers(transfers(system, p), market)
            statistics.append(sample.transfer_weights @ errors**2)
        return Outputs(jnp.stack(statistics), p[:0])

    def observed_transfers(self, by_cell: Cells, market: Observed) -> Float[Array, "N"]:
        return by_cell.ravel().at[market.units].get(mode="fill", fill_value=0)

    def by_observation(self, market: Observed, by_sample: Sample) -> tuple[Array, Array | None]:
        return by_sample.counts[market.units], by_sample.transfer_weights


def fitted(program: MatchingProgram, market: Observed, theta: Theta, p: Vector) -> Sample:
    """The sample that the model expects, which has the observed margins."""
    system, sample = program.problem(theta, market).system, market.sample
    assert isinstance(system, Market)
    masses = jnp.append(system.mass(p), system.margins.unmatched(p))[: len(sample.counts)]
    sample = sample._replace(counts=masses)
    if sample.transfers is None:
        return sample
    return sample._replace(transfers=program.observed_transfers(transfers(system, p), market))


def sample_of(grid: Grid, weights: np.ndarray) -> Sample:
    """The sample in which the observations have these weights."""
    data = grid.data
    if data._transfers is None:
        return Sample(grid.totals(weights), None, None)  # type: ignore[arg-type]
    values = gather(data._transfers, grid.rows, np.nan)
    seen = np.isfinite(values) * (1.0 if data._traits is None else weights)
    return Sample(grid.totals(weights), seen, np.nan_to_num(values))  # type: ignore[arg-type]


def block_of(
    binding: Binding, grid: Grid, ids: np.ndarray, matches_moments: bool
) -> tuple[Block, AbstractMatchingFunction]:
    """The block, and the structure of its matching function."""
    data, shape = grid.data, grid.shape
    columns = binding.columns(grid)

    def build(theta: Theta, own: Any) -> AbstractMatchingFunction:
        return cast(
            checked_function(binding.build(binding.parameters.tree(theta), own, shape), shape)
        )

    example = cast((binding.parameters.start, jax.tree.map(lambda leaf: leaf[0], columns)))
    signature = binding.signature and (binding.signature, binding.parameters.signature, shape)
    traced, function = remembered(signature, example, lambda: trace(build, *example, name="build"))
    if binding.signature is None and not isinstance(function, TU | NTU | ETU | LTU):
        evaluated(traced, *example).checked(shape)  # with values, a user's function is probed
    rows, total = (data._x.types.sizes + k * data._y.types.sizes for k in (0, 1))
    rows, total, rule = rows[grid.markets], total[grid.markets], binding.normalization
    pin = np.zeros(len(ids), int)
    if data._singles:
        refuse_normalization_with_singles(rule)
    elif isinstance(rule, Pin):
        index = int(checked_normalization(rule, int(total.min())).index) % total  # type: ignore[attr-defined]
        pin = np.where(index < rows, index, index - rows + shape[0])
    rule = None if data._singles else checked_normalization(rule, sum(shape))  # type: ignore[assignment]
    allowed = grid.allowed
    sample = sample_of(grid, gather(data._counts, grid.rows))
    markets = Observed(columns, None if allowed.all() else allowed, grid.units, pin, sample)  # type: ignore[arg-type]
    program = MatchingProgram(traced, rule, shape, matches_moments)
    padding = np.column_stack([(slots < 0).sum(1) for slots in (grid.x, grid.y)])
    return Block(program, markets, ids, padding, sum(shape), shape[0] * shape[1]), function

"""What a family of models hands to the engine: blocks of markets, and how they are pooled.

Each market maps θ to a vector of statistics, through its equilibrium. Statistics add up over the
markets of a group, and a criterion turns the totals into that group's objective. `fit` has one
group; `fit_each` and the bootstrap have many.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from eqsolve.core.jacobians import Bordered, Vector
from eqsolve.core.problem import Problem
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.hosts import Hosts, sum_by
from eqsolve.runtime.tracing import Module

Theta = Float[Array, "K"]


class Outputs(NamedTuple):
    statistics: Float[Array, "S"]  # the first is the market's own loss
    rows: Float[Array, "R"]  # whatever else the family needs at the estimate


class MarketModel(Module):
    """The JAX side of a model: what one market computes."""

    has_equilibrium: ClassVar[bool] = True

    @abc.abstractmethod
    def problem(self, theta: Theta, market: Any) -> Problem: ...

    @abc.abstractmethod
    def outputs(self, theta: Theta, p: Vector, market: Any) -> Outputs: ...

    def with_equations(self, theta: Theta, p: Vector, market: Any) -> tuple[Outputs, Bordered]:
        """Both at once, for a model in which they share most of their work."""
        return self.outputs(theta, p, market), self.problem(theta, market).equations(p)

    def by_observation(self, market: Any, by_sample: Any) -> Any:
        """A derivative in `market.sample`, the observed counts, gathered for each observation."""
        return by_sample

    def utilities(self, theta: Theta, p: Vector, market: Any) -> tuple[Array, Array] | None:
        """Some utilities, and their weights. A parameter's effect on them gives it a scale."""
        return None

    def misfit(self, theta: Theta, p: Vector, market: Any) -> Float[Array, ""]:
        """The log of the largest factor by which an observed count is underpredicted."""
        return jnp.zeros((), p.dtype)

    def entries_in_use(self) -> Int[Array, ""] | None:
        """If θ may be padded with entries that mean nothing, how many come before them."""
        return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Block:
    """Markets padded to one shape. Every leaf of `markets` has a leading market axis."""

    model: MarketModel
    markets: Any
    ids: np.ndarray  # positions among the pool's markets
    padding: np.ndarray  # markets × axes: how much of each axis is padding
    goods: int  # the length of p
    work: int  # numbers in one market's largest array
    statistics: int  # how many each market has
    spare: int = 0  # entries added to θ, so that models of several sizes share their programs
    is_long: bool = False  # whether its programs are so long that optimising them repays little

    def market(self, slot: int | np.ndarray) -> Any:
        return jax.tree.map(lambda leaf: leaf[slot], self.markets)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """With zeros for the spare entries of θ, along the last axis."""
        if not self.spare:
            return values
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.spare))], -1)

    def with_data(self, **changes: Any) -> Self:
        return dataclasses.replace(self, markets=self.markets._replace(**changes))


class Pool(NamedTuple):
    """The markets of a fit, and the group whose objective each one enters."""

    names: pd.Index
    chosen: np.ndarray  # their positions in the data, perhaps with repeats
    groups: np.ndarray
    size: int  # the number of groups
    hosts: Hosts

    @classmethod
    def of(
        cls, names: pd.Index, groups: Any = None, chosen: Any = None, local: bool = True
    ) -> "Pool":
        """By default one group of all the markets; `local` leaves out those of other processes."""
        chosen = np.arange(len(names)) if chosen is None else chosen
        groups = np.zeros(len(chosen), int) if groups is None else groups
        return cls(names[chosen], chosen, groups, int(groups.max()) + 1, Hosts(pooled=not local))

    def repeated(self, times: int) -> "Pool":
        """One group for each of some copies of all the markets."""
        groups, chosen = np.divmod(np.arange(times * len(self.names)), len(self.names))
        return Pool.of(self.names, groups, chosen)._replace(hosts=self.hosts)

    def total(self, blocks: Sequence[Block], by_block: Sequence[np.ndarray]) -> np.ndarray:
        """The sum over each group's markets."""
        sums = [sum_by(self.groups[b.ids], own, self.size) for b, own in zip(blocks, by_block)]
        return self.hosts.sum(sum(sums))


AnyBlock = TypeVar("AnyBlock", bound=Block)


def padded_safely(
    make: Callable[[np.ndarray | None, bool], list[AnyBlock]], theta: np.ndarray
) -> list[AnyBlock]:
    """Padded blocks, unless padding changes what the user's `build` computes.

    `make(markets, exact)` gives blocks for some markets. A `build` that takes a mean over the
    cells, say, would see the padding, and then each shape gets a block of its own.
    """
    blocks = make(None, False)
    probe = cast(theta + 0.05 * (1 + np.abs(theta)) * np.cos(np.arange(len(theta))) ** 2)

    def residuals(block: Block, slot: int) -> np.ndarray:
        residual, active = _probe(block.model, probe, cast(block.market(slot)))
        return np.asarray(residual)[np.asarray(active)]

    for block in blocks:
        for slot in {int(axis.argmax()) for axis in block.padding.T if axis.any()}:
            (alone,) = make(block.ids[slot : slot + 1], True)
            padded, plain = residuals(block, slot), residuals(alone, 0)
            if not np.allclose(padded, plain, rtol=0, atol=1e4 * np.finfo(padded.dtype).eps):
                return make(None, True)
    return blocks


@compiled("a check of the padding", runs_once=True)
def _probe(model: MarketModel, theta: Theta, market: Any) -> tuple[Vector, Array]:
    system = model.problem(theta, market).system
    uneven = jnp.where(system.active, jnp.sin(jnp.cumsum(system.active)) / 3, 0)
    return system.residual(uneven.astype(theta.dtype)), system.active

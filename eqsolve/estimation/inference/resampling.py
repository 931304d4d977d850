"""The random draws of the bootstrap.

A replicate gives each sampled unit a random weight, and the estimator multiplies that unit's
observations by it. The weights are positive, so no replicate loses a type, a level or a market. All
processes draw the weights of all units from the same generator, so a unit that spans processes has
one weight.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Real

from eqsolve.estimation.engine.markets import AnyBlock
from eqsolve.estimation.inference.scores import Units

_LEAST = 1e-3  # of a weight; smaller ones would change no estimate, and only cost accuracy


class Weights(NamedTuple):
    """A weight for each bootstrap replicate and each sampled unit."""

    values: Real[np.ndarray, "replicates units"]
    units: Units

    def at(
        self, replicates: Int[np.ndarray, "T"], rows: Int[np.ndarray, "T N"]
    ) -> Real[np.ndarray, "T N"]:
        """The weights of a block's `rows`, given each market's replicate. Padding (-1) gets 0."""
        return self.values[replicates[:, None], self.units.codes[rows]] * (rows >= 0)

    def averaging_one(self, sizes: Real[np.ndarray, "units"]) -> "Weights":
        """Scaled so that every replicate keeps the total of the units' `sizes`."""
        return self._replace(values=self.values * (sizes.sum() / (self.values @ sizes))[:, None])


def positive(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Independent exponential weights, whose mean and variance are 1 (Rubin 1981)."""
    return np.maximum(rng.exponential(size=shape), _LEAST)


def positive_weights(units: Units, replicates: int, rng: np.random.Generator) -> Weights:
    return Weights(positive((replicates, units.count), rng), units)


def weighted_counts(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gamma(n) for each count n: the total of n exponential weights (Rubin 1981).

    Its mean and its variance are n, and it is zero only if n is. Each process draws for its own
    markets alone, so `rng` must come from `Hosts.own`.
    """
    return np.maximum(rng.gamma(counts), _LEAST * counts)


def mammen_weights(units: Units, replicates: int, rng: np.random.Generator) -> Weights:
    """1 − φ with chance φ / √5, and otherwise φ, where φ is the golden ratio (Mammen 1993).

    These weights w have mean 0 and variance 1, and keep 1 + w positive.
    """
    golden = (1 + 5**0.5) / 2
    is_low = rng.random((replicates, units.count)) < golden / 5**0.5
    return Weights(np.where(is_low, 1 - golden, golden), units)


def copies_of(block: AnyBlock, replicates: int, markets: int) -> tuple[AnyBlock, np.ndarray]:
    """The block for `Pool.repeated`, of a pool of so many `markets`; and the slot of each copy."""
    replicate, slots = np.divmod(np.arange(replicates * len(block.ids)), len(block.ids))
    ids, padding = replicate * markets + block.ids[slots], block.padding[slots]
    return dataclasses.replace(block, markets=block.market(slots), ids=ids, padding=padding), slots

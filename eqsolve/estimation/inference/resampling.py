"""The random draws of the bootstrap.

A replicate gives each sampled unit a random weight, and the estimator multiplies that unit's
observations by it. Each scheme is one function that returns `Weights`. All processes draw the
weights of all units from the same generator, so a unit that spans processes has one weight.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from eqsolve.estimation.inference.scores import Units


class Weights(NamedTuple):
    """A weight for each bootstrap replicate and each sampled unit."""

    values: Real[np.ndarray, "replicates units"]
    units: Units

    def at(
        self, replicates: Int[np.ndarray, "T"], rows: Int[np.ndarray, "T N"]
    ) -> Real[np.ndarray, "T N"]:
        """The weights of a block's `rows`, given each market's replicate. Padding (-1) gets 0."""
        return self.values[replicates[:, None], self.units.codes[rows]] * (rows >= 0)


def times_drawn(units: Units, replicates: int, rng: np.random.Generator) -> Weights:
    """How often each of the G units comes up in G draws with replacement (Efron 1979)."""
    chances = np.full(units.count, 1 / units.count)
    return Weights(rng.multinomial(units.count, chances, replicates), units)


def random_signs(units: Units, replicates: int, rng: np.random.Generator) -> Weights:
    """−1 or 1 with equal chances. The wild bootstrap multiplies residuals by them."""
    return Weights(rng.choice([-1.0, 1.0], (replicates, units.count)), units)


def mammen_weights(units: Units, replicates: int, rng: np.random.Generator) -> Weights:
    """1 − φ with chance φ / √5, and otherwise φ, where φ is the golden ratio (Mammen 1993).

    Like random signs, these weights w have mean 0 and variance 1. They also keep 1 + w positive.
    """
    golden = (1 + 5**0.5) / 2
    is_low = rng.random((replicates, units.count)) < golden / 5**0.5
    return Weights(np.where(is_low, 1 - golden, golden), units)


def redrawn_shares(
    shares: Float[np.ndarray, "... J"], sizes: Float[np.ndarray, "..."], rng: np.random.Generator
) -> Float[np.ndarray, "... J"]:
    """The shares in new multinomial samples, whose `sizes` are rounded and at least 1.

    This resamples the individuals behind a table of counts. Each process draws for its own markets
    alone, so `rng` must come from `Hosts.own`.
    """
    whole = np.maximum(sizes.round(), 1).astype(int)
    return rng.multinomial(whole, shares) / whole[..., None]

"""Linearly transferable utility (Galichon, Kominers and Weber 2019)."""

import numpy as np
from jaxtyping import Array, ArrayLike

from eqsolve.matching.functions.base import Cells, Frontier, Pairs
from eqsolve.runtime.arrays import as_array


class LTU(Frontier):
    """Linearly transferable utility: `d(u, v) = weight·u + (1 − weight)·v`.

    `weight` is strictly between 0 and 1: one number, or one per pair. It covers linear taxes and
    heteroskedastic Choo–Siow, and 0.5 is TU.
    """

    alpha: Cells
    gamma: Cells
    _weight: Cells | None  # None if fixed at one half, where all that is known of TU applies

    def __init__(self, alpha: ArrayLike, gamma: ArrayLike, weight: ArrayLike) -> None:
        self.alpha, self.gamma = as_array(alpha, "alpha"), as_array(gamma, "gamma")
        even = isinstance(weight, float) and weight == 0.5
        self._weight = None if even else as_array(weight, "weight")

    @property
    def weight(self) -> Cells | float:
        return 0.5 if self._weight is None else self._weight

    @property
    def exponent(self) -> float | None:
        return 0.5 if self._weight is None else None

    @property
    def is_built_in(self) -> bool:
        return True

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        return self.weight * u + (1 - self.weight) * v

    def scaled(self, x: Array, y: Array) -> "LTU":
        weight = self.weight * x / (self.weight * x + (1 - self.weight) * y)
        return LTU(self.alpha / x, self.gamma / y, weight)

    def in_range(self) -> Pairs | bool:
        return (self.weight > 0) & (self.weight < 1)

    def faults(self, pairs: np.ndarray) -> list[str]:
        wrong = np.any(pairs & ~np.asarray(self.in_range()))
        remedy = "weight must be strictly between 0 and 1; estimate it through jax.nn.sigmoid."
        return super().faults(pairs) + [remedy] * int(wrong)

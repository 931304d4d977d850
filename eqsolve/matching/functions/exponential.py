"""Exponentially transferable utility (Galichon, Kominers and Weber 2019)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eqsolve.matching.functions.base import Cells, Frontier, Pairs
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.special.exponential import log_mean_exp, logistic_pair, polynomial


class ETU(Frontier):
    """Exponentially transferable utility: `d(u, v) = tau·log((exp(u/tau) + exp(v/tau)) / 2)`.

    With `tau = 1` the mass is a harmonic mean, and as `tau` grows it tends to `TU(alpha + gamma)`.
    `tau` is positive: one number, or one per pair.
    """

    alpha: Cells
    gamma: Cells
    _tau: Cells | None

    def __init__(self, alpha: ArrayLike, gamma: ArrayLike, tau: ArrayLike = 1.0) -> None:
        self.alpha, self.gamma = as_array(alpha, "alpha"), as_array(gamma, "gamma")
        # Left out of the leaves when fixed, so that no gradient step can move it unnoticed.
        self._tau = None if isinstance(tau, int | float) and tau == 1 else as_array(tau, "tau")

    @property
    def harmonic(self) -> bool:
        """Whether tau is fixed at 1. The solver then needs no power in its loop."""
        return self._tau is None

    @property
    def tau(self) -> Cells | float:
        return 1.0 if self._tau is None else self._tau

    @property
    def is_built_in(self) -> bool:
        return True

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        if self.harmonic:
            return log_mean_exp(u, v)
        return (u + v) / 2 + self.tau * _log_cosh((u - v) * (0.5 / self.tau))

    def with_weight(self, a: Cells, b: Cells) -> tuple[Cells, Cells]:
        u, v = (-a - self.alpha) * (1 / self.tau), (-b - self.gamma) * (1 / self.tau)
        return -self.tau * log_mean_exp(u, v), logistic_pair(u - v)[0]

    def horizon(self) -> Float[Array, ""]:
        return jnp.max(jnp.abs(self.alpha - self.gamma) + 40 * self.tau)

    def in_range(self) -> Pairs | bool:
        return self.tau > 0

    def faults(self, pairs: np.ndarray) -> list[str]:
        wrong = np.any(pairs & ~np.asarray(self.in_range()))
        return super().faults(pairs) + ["tau must be positive; estimate log(tau)."] * int(wrong)


def _log_cosh(x: Cells) -> Cells:
    """log cosh x, which is smooth at zero and accurate for the small x that a large tau gives."""
    small = jnp.abs(x) < 0.05
    square = jnp.where(small, x, 0) ** 2
    near = square * polynomial(square, [1 / 2, -1 / 12, 1 / 45, -17 / 2520, 31 / 14175])
    return jnp.where(small, near, log_mean_exp(x, -x))

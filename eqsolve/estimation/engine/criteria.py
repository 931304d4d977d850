"""Objectives, as functions of the statistics that a group's markets add up to."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Criterion(abc.ABC):
    """The objective as a function of a group's totals. Arrays have a leading group axis.

    `value` runs in NumPy and in JAX alike.
    """

    @abc.abstractmethod
    def value(self, totals: Any) -> Any: ...

    @abc.abstractmethod
    def slope(self, totals: np.ndarray) -> np.ndarray: ...

    def at(self, totals: np.ndarray) -> np.ndarray:
        """`value` where some totals may be NaN or out of its domain."""
        with np.errstate(all="ignore"):
            return self.value(totals)

    def bend(self, totals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """`jacobian.T @ (second derivative of the value) @ jacobian`."""
        raise NotImplementedError

    def unit(self, totals: np.ndarray) -> np.ndarray:
        """The size against which a change in the objective is small."""
        return np.abs(self.value(totals)) + 1

    def row_weight(self, totals: np.ndarray) -> np.ndarray:
        """Roughly the curvature that unit changes in all equilibrium prices would give."""
        return np.ones(len(totals))

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def is_least_squares(self) -> bool:
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MeanLoss(Criterion):
    observations: np.ndarray

    def value(self, totals: Any) -> Any:
        return totals[:, 0] / self.observations

    def slope(self, totals: np.ndarray) -> np.ndarray:
        return np.eye(1, totals.shape[1]) / self.observations[:, None]

    @property
    def is_linear(self) -> bool:
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProfiledNormal(Criterion):
    """Per observation, a loss plus the likelihood of normal errors, their variance profiled out.

    The statistics are the loss, a sum of squares, and any projections that explain part of it.
    """

    observations: np.ndarray
    errors: np.ndarray  # how many there are
    constant: np.ndarray | float = 0.0  # a part of the loss that the statistics leave out

    def squares(self, totals: Any) -> Any:
        return totals[:, 1] - (totals[:, 2:] ** 2).sum(1)

    def value(self, totals: Any) -> Any:
        log = np.log if isinstance(totals, np.ndarray) else jnp.log
        normal = self.errors / 2 * (1 + log(2 * np.pi * self.squares(totals) / self.errors))
        return (totals[:, 0] + self.constant + normal) / self.observations

    def _squares_slope(self, totals: np.ndarray) -> np.ndarray:
        return np.hstack([np.tile([0.0, 1.0], (len(totals), 1)), -2 * totals[:, 2:]])

    def slope(self, totals: np.ndarray) -> np.ndarray:
        precision = (self.errors / self.squares(totals))[:, None]
        loss = np.eye(1, totals.shape[1])
        return (loss + precision / 2 * self._squares_slope(totals)) / self.observations[:, None]

    def bend(self, totals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        squares = self.squares(totals)[:, None, None]
        change = self._squares_slope(totals)[:, None] @ jacobian
        bend = -jacobian[:, 2:].mT @ jacobian[:, 2:] - change.mT @ change / (2 * squares)
        return bend * (self.errors / self.observations)[:, None, None] / squares


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedMoments(Criterion):
    """`‖root @ moments‖²`. The statistics are an unused loss, a sum of squares, and the moments."""

    root: np.ndarray
    rows: np.ndarray
    # Whether the objective is in the squared units of the rows, as before efficient weighting.
    in_row_units: np.ndarray

    def _weighted(self, totals: Any) -> Any:
        return (self.root * totals[:, None, 2:]).sum(2)

    def value(self, totals: Any) -> Any:
        return (self._weighted(totals) ** 2).sum(1)

    def slope(self, totals: np.ndarray) -> np.ndarray:
        by_moment = 2 * np.einsum("bm,bmn->bn", self._weighted(totals), self.root)
        return np.concatenate([np.zeros((len(totals), 2)), by_moment], 1)

    def bend(self, totals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        weighted = self.root @ jacobian[:, 2:]
        return 2 * weighted.mT @ weighted

    def unit(self, totals: np.ndarray) -> np.ndarray:
        return self.value(totals) + np.where(self.in_row_units, 0.01 * totals[:, 1] / self.rows, 1)

    def row_weight(self, totals: np.ndarray) -> np.ndarray:
        # Instruments pick up only a small part of a change in the rows.
        return 1e-3 * self.rows * (self.root**2).sum((1, 2)) / self.root.shape[2]

    @property
    def is_least_squares(self) -> bool:
        return True

"""Rules for integrating over independent standard normal tastes."""

import abc
import dataclasses
import functools
import itertools

import numpy as np
import scipy  # its parts load when first used, which most scripts never do

from eqsolve.runtime.errors import InputError, check_count
from eqsolve.runtime.memory import require_memory

_MOST_NODES = 2_000_000


@dataclasses.dataclass(frozen=True)
class Rule(abc.ABC):
    size: int

    def __post_init__(self) -> None:
        check_count("size", self.size)

    def nodes(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (count × dimensions) and their weights, which sum to one."""
        check_count("dimensions", dimensions, least=0)
        nodes, weights = _cached(self, dimensions) if dimensions else (np.zeros((1, 0)), np.ones(1))
        return nodes.copy(), weights.copy()

    def refined(self) -> "Rule":
        """A finer rule of the same kind, against which this one's error can be seen."""
        return dataclasses.replace(self, size=2 * self.size)

    @abc.abstractmethod
    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]: ...


@functools.lru_cache(maxsize=32)
def _cached(rule: Rule, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    return rule._build(dimensions)


@dataclasses.dataclass(frozen=True)
class GaussHermite(Rule):
    """The Gauss–Hermite product rule, with `size` nodes in each dimension."""

    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        if self.size**dimensions > _MOST_NODES:
            raise InputError(
                f"GaussHermite({self.size}) has {self.size**dimensions:,} nodes in {dimensions} "
                "dimensions. Use eq.Sobol(1024) instead."
            )
        points, weights = scipy.special.roots_hermitenorm(self.size)
        index = np.array(list(itertools.product(range(self.size), repeat=dimensions)))
        return points[index], (weights / weights.sum())[index].prod(axis=1)


@dataclasses.dataclass(frozen=True)
class Sobol(Rule):
    """`size` scrambled Sobol points, equally weighted. `size` is a power of two."""

    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size & (self.size - 1):
            raise InputError(
                f"Sobol points are balanced only in powers of two, so use "
                f"{1 << int(self.size).bit_length()} instead of {self.size}."
            )

    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        what = f"Sobol({self.size:,}) in {dimensions} dimensions"
        require_memory(4.0 * self.size * (dimensions + 1), what, "Use fewer nodes.")
        points = scipy.stats.qmc.Sobol(dimensions, rng=self.seed).random(self.size)
        return scipy.special.ndtri(np.clip(points, 1e-12, 1 - 1e-12)), np.full(
            self.size, 1 / self.size
        )


@dataclasses.dataclass(frozen=True)
class Trapezoid(Rule):
    """Equally spaced nodes in one dimension: the best choice for an integrand with kinks."""

    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        assert dimensions == 1
        # Spacing grows in the tails, where there is little mass to get wrong.
        even = np.linspace(-1, 1, self.size) * np.arcsinh(8.0)
        weights = np.exp(-(np.sinh(even) ** 2) / 2) * np.cosh(even)
        return np.sinh(even)[:, None], weights / weights.sum()


@dataclasses.dataclass(frozen=True)
class Lattice(Rule):
    """A Korobov lattice, spread wider than the tastes and weighted back.

    It reaches the tails where tiny shares are won, and its weights fade there, which makes the
    integrand periodic, as a lattice needs (Sloan and Joe 1994).
    """

    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        what = f"{self.size:,} nodes in {dimensions} dimensions"
        require_memory(4.0 * self.size * (dimensions + 1), what, "Use fewer nodes.")
        steps = np.arange(self.size)[:, None]

        def points(multiplier: int) -> np.ndarray:
            powers = [pow(multiplier, k, self.size) for k in range(dimensions)]
            return (steps * powers % self.size + 0.5) / self.size

        def worst_error(multiplier: int) -> float:
            bernoulli = (points(multiplier) - 0.5) ** 2 - 1 / 12
            return np.prod(1 + 2 * np.pi**2 * bernoulli, 1).sum()

        tried = np.unique(np.linspace(1, self.size // 2, 128).astype(int) | 1)
        scores = scipy.special.ndtri(points(min(map(int, tried), key=worst_error)))
        width = 1 + 2 / dimensions  # in many dimensions, few of the wider nodes would count
        weights = np.exp((1 - width**2) * (scores**2).sum(1) / 2)
        return width * scores, weights / weights.sum()


def default_rule(dimensions: int) -> Rule:
    """For a smooth integrand: a product rule while it is affordable."""
    return GaussHermite((31, 31, 15, 9)[dimensions]) if dimensions <= 3 else Sobol(1024)

"""Quadrature rules for independent standard normal tastes ν.

A rule gives nodes ν_i and weights w_i that sum to one, with E[f(ν)] ≈ Σ_i w_i f(ν_i).
"""

import abc
import dataclasses
import functools
import itertools
import math

import numpy as np
import scipy  # its parts load when first used, which most scripts never do

from eqsolve.runtime.errors import InputError, check_count
from eqsolve.runtime.memory import require_memory

_MOST_NODES = 2_000_000
_MOST_TO_SUGGEST = 20_000  # nodes of a product rule; beyond, Sobol points do more for less


@dataclasses.dataclass(frozen=True)
class Rule(abc.ABC):
    """A quadrature rule for standard normal tastes, in any number of dimensions."""

    size: int

    def __post_init__(self) -> None:
        check_count("size", self.size)

    def nodes(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes for that many standard normal tastes, one in each row, and their weights."""
        check_count("dimensions", dimensions, least=0)
        nodes, weights = _cached(self, dimensions) if dimensions else (np.zeros((1, 0)), np.ones(1))
        return nodes.copy(), weights.copy()

    @property
    def is_personal(self) -> bool:
        """Whether each person in a table of choices has her own nodes."""
        return False

    def count(self, dimensions: int) -> int:
        """The number of nodes."""
        return self.size

    def in_words(self, dimensions: int) -> str:
        """The rule's name and its number of nodes, for a summary."""
        whose = " for each person" * self.is_personal
        return f"{type(self).__name__}, {self.count(dimensions):,} nodes{whose}"

    def multiplied(self, factor: int, dimensions: int) -> "Rule":
        """The same kind of rule, with about `factor` times the nodes in all."""
        return dataclasses.replace(self, size=factor * self.size)

    def suggested(self, dimensions: int, by_person: bool) -> str:
        """The call by which a user would ask for a rule that is clearly finer."""
        size = max(1 << (4 * self.count(dimensions) - 1).bit_length(), 1024)
        return f"Sobol({size}{', by_person=True' * by_person})"

    def refined(self) -> "Rule":
        """A finer rule of the same kind, against which this one's error can be seen."""
        return dataclasses.replace(self, size=2 * self.size)

    @abc.abstractmethod
    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and the weights, in one dimension or more."""


@functools.lru_cache(maxsize=32)
def _cached(rule: Rule, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    return rule._build(dimensions)


@dataclasses.dataclass(frozen=True)
class _Product(Rule):
    """A product rule: a rule of one dimension, with `size` nodes, applied along every axis."""

    def count(self, dimensions: int) -> int:
        return self.size**dimensions

    def multiplied(self, factor: int, dimensions: int) -> Rule:
        return dataclasses.replace(self, size=math.ceil(self.size * factor ** (1 / dimensions)))

    @abc.abstractmethod
    def _axis(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes in one dimension, and their weights up to a common factor."""

    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        if self.count(dimensions) > _MOST_NODES:
            raise InputError(
                f"{type(self).__name__}({self.size}) has {self.count(dimensions):,} nodes in "
                f"{dimensions} dimensions. Use eq.Sobol(1024) instead."
            )
        points, weights = self._axis()
        index = np.array(list(itertools.product(range(self.size), repeat=dimensions)))
        return points[index], (weights / weights.sum())[index].prod(axis=1)


@dataclasses.dataclass(frozen=True)
class GaussHermite(_Product):
    """The Gauss–Hermite product rule, with `size` nodes for each taste.

    For d tastes it has `size**d` nodes. It is exact for polynomials of degree up to `2 * size - 1`
    in each taste.
    """

    def _axis(self) -> tuple[np.ndarray, np.ndarray]:
        return scipy.special.roots_hermitenorm(self.size)

    def suggested(self, dimensions: int, by_person: bool) -> str:
        size = 3 * self.size
        if size**dimensions > _MOST_TO_SUGGEST:
            return super().suggested(dimensions, by_person)
        return f"GaussHermite({size})"


@dataclasses.dataclass(frozen=True)
class Sobol(Rule):
    """Quasi-Monte Carlo integration on scrambled Sobol points, which have equal weights.

    Args:
        size: The number of points, whatever the number of tastes. It must be a power of two.
        seed: The seed of the scrambling.
        by_person: If true, each person in a table of choices has her own points, which makes the
            error of a simulated likelihood far smaller. By default all consumers share the points.
    """

    seed: int = 0
    by_person: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size & (self.size - 1):
            raise InputError(
                f"Sobol points are balanced only in powers of two, so use "
                f"{1 << int(self.size).bit_length()} instead of {self.size}."
            )

    @property
    def is_personal(self) -> bool:
        return bool(self.by_person)

    def points(self, dimensions: int) -> np.ndarray:
        """The points in the unit cube, of which the nodes are the normal quantiles."""
        what = f"Sobol({self.size:,}) in {dimensions} dimensions"
        require_memory(4.0 * self.size * (dimensions + 1), what, "Use fewer nodes.")
        return scipy.stats.qmc.Sobol(dimensions, rng=self.seed).random(self.size)

    def _build(self, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
        nodes = scipy.special.ndtri(np.clip(self.points(dimensions), 1e-12, 1 - 1e-12))
        return nodes, np.full(self.size, 1 / self.size)


@dataclasses.dataclass(frozen=True)
class Trapezoid(_Product):
    """The trapezoid rule in t for ν = sinh(t), with `size` nodes in each dimension.

    The nodes run from −8 to 8, and their weights are proportional to φ(sinh t) cosh t, for φ the
    normal density. They lie closer together near zero than Gauss–Hermite nodes do, which suits an
    integrand with kinks or narrow peaks.
    """

    def _axis(self) -> tuple[np.ndarray, np.ndarray]:
        # Spacing grows in the tails, where there is little mass to get wrong.
        even = np.linspace(-1, 1, self.size) * np.arcsinh(8.0)
        return np.sinh(even), np.exp(-(np.sinh(even) ** 2) / 2) * np.cosh(even)


@dataclasses.dataclass(frozen=True)
class Lattice(Rule):
    """Korobov's lattice rule, with importance weights for a wider normal distribution.

    In d dimensions, the n points of the unit cube are

        u_i = ((i · (1, a, …, a^(d−1)) mod n) + 1/2) / n.

    Of up to 128 odd multipliers a, the rule takes the one with the least Σ_i Π_k (1 + 2π²
    B₂(u_ik)), for B₂ the second Bernoulli polynomial (Sloan and Joe 1994). With z_i = Φ⁻¹(u_i) and
    c = 1 + 2/d, the nodes are c z_i, and their weights are proportional to exp((1 − c²)
    |z_i|² / 2).

    The wider nodes reach the tails, where tiny shares are won. The weights fade towards the faces
    of the cube, which makes the integrand periodic, as a lattice rule needs.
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


def shared_rule(rule: Rule | None, default: Rule) -> Rule:
    """The `rule` that a user gave to a map, checked, or else the `default`."""
    if rule is not None and not isinstance(rule, Rule):
        raise InputError(f"rule must be eq.Sobol(n) or eq.GaussHermite(n), not {rule!r:.60}.")
    if rule is not None and rule.is_personal:
        raise InputError("A demand map's own rule is shared by all. Leave out by_person=True.")
    return rule or default

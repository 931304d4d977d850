"""Unions and intersections of frontiers."""

import functools
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqsolve.matching.functions.base import AbstractMatchingFunction, Cells, Frontier, Pairs, Shape
from eqsolve.runtime.errors import InputError


class _Combination(Frontier):
    """The transfer is measured from the first part's `alpha` and `gamma`."""

    parts: tuple[Frontier, ...]
    is_union: bool = eqx.field(static=True)

    @property
    def alpha(self) -> Cells:
        return self.parts[0].alpha

    @property
    def gamma(self) -> Cells:
        return self.parts[0].gamma

    @property
    def name(self) -> str:
        kind = "union" if self.is_union else "intersection"
        return f"{kind}({', '.join(part.name for part in self.parts)})"

    @property
    def is_built_in(self) -> bool:
        return all(part.is_built_in for part in self.parts)

    def distance_to_frontier(self, u: Cells, v: Cells) -> Cells:
        return -self.log_mass(-u - self.alpha, -v - self.gamma)

    def log_mass(self, a: Cells, b: Cells) -> Cells:
        # The distance to a union is the least of the distances, so its mass is the greatest.
        masses = [part.log_mass(a, b) for part in self.parts]
        return functools.reduce(jnp.maximum if self.is_union else jnp.minimum, masses)

    @property
    def has_bargain(self) -> bool:
        return all(part.has_bargain for part in self.parts)

    def bargain(self, a: Cells, b: Cells) -> Cells | None:
        """That of the part on which each couple is."""
        if not self.has_bargain:
            return None
        return self._chosen([part.bargain(a, b) for part in self.parts], a, b)

    def _chosen(self, by_part: list[Any], a: Cells, b: Cells) -> Cells:
        masses = jnp.stack([part.log_mass(a, b) for part in self.parts])
        chosen = masses.argmax(0) if self.is_union else masses.argmin(0)
        values = jnp.stack([jnp.broadcast_to(own, chosen.shape) for own in by_part])
        return jnp.take_along_axis(values, chosen[None], 0)[0]

    @property
    def has_corners(self) -> bool:
        return any(part.has_corners for part in self.parts)

    def burnt(self, a: Cells, b: Cells) -> tuple[Cells, Cells] | None:
        """That of the part on which each couple is.

        In an intersection, another part may cut that part's corner off. The amount is then not
        known, and is NaN.
        """
        if not self.has_corners:
            return None
        by_part = [part.burnt(a, b) or (0.0, 0.0) for part in self.parts]
        x, y = (self._chosen(list(own), a, b) for own in zip(*by_part))
        if self.is_union:
            return x, y
        return jnp.where(x == 0, 0, jnp.nan), jnp.where(y == 0, 0, jnp.nan)

    def horizon(self) -> Cells | None:
        gaps = [gap for part in self.parts if (gap := part.horizon()) is not None]
        saturates = len(gaps) == len(self.parts) if self.is_union else bool(gaps)
        return jnp.stack(gaps).max() if saturates else None

    def possible(self, shape: Shape) -> Pairs:
        return functools.reduce(jnp.logical_and, (part.possible(shape) for part in self.parts))

    def in_range(self) -> Pairs | bool:
        return functools.reduce(jnp.logical_and, (part.in_range() for part in self.parts))

    def utility_fields(self) -> list[Cells]:
        return [field for part in self.parts for field in part.utility_fields()]

    def scaled(self, x: Array, y: Array) -> Self | None:
        parts = tuple(own for part in self.parts if (own := part.scaled(x, y)) is not None)
        return type(self)(parts, self.is_union) if len(parts) == len(self.parts) else None

    def restricted(self, pairs: Pairs) -> Self:
        return type(self)(tuple(part.restricted(pairs) for part in self.parts), self.is_union)

    def checked(self, shape: Shape) -> Self:
        return type(self)(tuple(part.checked(shape) for part in self.parts), self.is_union)

    def faults(self, pairs: np.ndarray) -> list[str]:
        return [fault for part in self.parts for fault in part.faults(pairs)]


def _combined(parts: tuple[Frontier, ...], is_union: bool) -> AbstractMatchingFunction:
    if len(parts) < 2 or not all(isinstance(part, Frontier) for part in parts):
        raise InputError(
            "Pass two or more frontiers: ETU, LTU, ITU, or their unions and intersections. For a "
            "TU frontier, write eq.LTU(alpha, gamma, 0.5)."
        )
    return _Combination(parts, is_union)


def union(*frontiers: Frontier) -> AbstractMatchingFunction:
    """The matching function of couples who may pick any of the frontiers, such as public goods.

    Transfers are measured from the first frontier's `alpha` and `gamma`. A pair that any of the
    frontiers makes impossible is impossible.
    """
    return _combined(frontiers, is_union=True)


def intersection(*frontiers: Frontier) -> AbstractMatchingFunction:
    """The matching function of couples bound by all the frontiers, such as a tax's brackets.

    Transfers are measured from the first frontier's `alpha` and `gamma`.
    """
    return _combined(frontiers, is_union=False)

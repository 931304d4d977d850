"""Demand maps that compute their own slopes, the Jacobian S[j, k] = ∂s_j / ∂δ_k of the shares."""

import abc
from typing import ClassVar, Protocol, TypeGuard

from jaxtyping import Array, Float

from eqsolve.core.jacobians import Jacobian
from eqsolve.demand.maps.base import Available, DemandMap, Goods

SlopeMatrix = Float[Array, "J J"]

_MOST_GOODS = 4000  # beyond, Newton steps that form no matrix take less time


class StructuredSlopes(Protocol):
    """Slopes in a form that is quicker to solve with than their matrix."""

    def over(self, scale: Goods) -> Jacobian:
        """The Jacobian `diag(1 / scale) @ S`."""


AnySlopes = SlopeMatrix | StructuredSlopes


class MapWithSlopes(DemandMap):
    """A map that gets its slopes from the same pass as its shares. It must give `with_slopes`.

    Automatic differentiation would take one more pass for each good.
    """

    # Whether the slopes are an integral of their own, and so differ from the derivatives of the
    # computed shares by an integration error. Derivatives of a solution then correct for it.
    has_rough_slopes: ClassVar[bool] = False

    @abc.abstractmethod
    def with_slopes(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        """The choice probabilities and their slopes. Both can be differentiated again."""

    def with_slopes_for_step(self, delta: Goods, available: Available) -> tuple[Goods, AnySlopes]:
        """The choice probabilities, and slopes for a Newton step, which needs only a few digits."""
        return self.with_slopes(delta, available)

    def with_slopes_at_solution(
        self, delta: Goods, available: Available
    ) -> tuple[Goods, AnySlopes]:
        """The choice probabilities, and accurate slopes that will not be differentiated."""
        return self.with_slopes(delta, available)

    def prefers_slopes(self, size: int) -> bool:
        """Whether a market of `size` goods should be solved with these slopes."""
        return size <= _MOST_GOODS

    def numbers_held(self, size: int, solving: bool) -> float:
        matrices = 8.0 * (solving and self.prefers_slopes(size))
        return super().numbers_held(size, solving) + matrices * size**2


def gives_slopes(demand: DemandMap, size: int) -> TypeGuard[MapWithSlopes]:
    """Whether the map has slopes of its own, and prefers them in a market of `size` goods."""
    return isinstance(demand, MapWithSlopes) and demand.prefers_slopes(size)


def has_rough_slopes(demand: DemandMap) -> bool:
    """Whether the map has slopes of its own that carry their own integration error."""
    return isinstance(demand, MapWithSlopes) and demand.has_rough_slopes


def normalized(shares: Goods, slopes: SlopeMatrix) -> tuple[Goods, SlopeMatrix]:
    """The shares divided by their sum, and the slopes of that quotient."""
    total = shares.sum()
    return shares / total, (slopes - shares[:, None] * slopes.sum(0) / total) / total

"""The Jacobian under one scalar shock, where consumers pass only between neighbours in a row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from eqsolve.core.jacobians import Border, Bordered, Inverse, Jacobian, Vector, transpose_of
from eqsolve.demand.maps.base import Goods


class Flows(NamedTuple):
    """How each good's gain from the one before it moves with its `own` delta, and the `rival`'s."""

    order: Int[Array, "J"]  # in which the goods win; those that are not available come last
    own: Goods
    rival: Goods

    def over(self, scale: Goods) -> Jacobian:
        return _InARow(self, scale)


class _InARow(Jacobian):
    flows: Flows
    scale: Goods

    @property
    def order(self) -> int:
        return len(self.scale)

    def _by_good(self, in_order: Vector) -> Goods:
        return jnp.zeros_like(in_order).at[self.flows.order].set(in_order, unique_indices=True)

    def apply(self, v: Vector) -> Vector:
        own, rival, v = (part[self.flows.order] for part in (*self.flows[1:], v))
        gains = own * v - rival * jnp.roll(v, 1)
        return self._by_good(gains - jnp.roll(gains, -1)) / self.scale

    def factor(self, border: Border) -> Inverse:
        """For derivatives, in which only the goods that are not available have a shift."""
        order = self.flows.order
        own, rival, active, row = (part[order] for part in (*self.flows[1:], *border[1:3]))
        mass, follows = active * self.scale[order], own != 0
        # The moves that change no share.
        level = active * jnp.cumprod(jnp.where(follows, rival / own, 1))
        ease = jnp.where(follows, 1 / (own * level), 0)
        is_early = jnp.cumsum(mass) - mass < mass.sum() / 2

        def solve(rhs: Bordered) -> Bordered:
            wanted = rhs[order]
            slack = mass @ wanted / mass.sum()
            gains = mass * (wanted - slack)
            # Each flow is summed from the nearer end, so that tiny shares keep their digits.
            earlier = jnp.pad(jnp.cumsum(gains[:-1]), (1, 0))
            flows = jnp.where(is_early, -earlier, jax.lax.cumsum(gains, reverse=True))
            moves = level * jnp.cumsum(ease * flows) + (1 - active) * wanted
            moves += level * ((rhs[-1] - row @ moves) / (row @ level))
            return jnp.append(self._by_good(moves), slack)

        return lambda rhs, transposed: (transpose_of(solve) if transposed else solve)(rhs)

    def inverse(self, border: Border, accuracy: float) -> Inverse:
        return self.factor(border)

"""The Jacobian under one scalar shock, which is tridiagonal in the order in which the goods win.

Consumers pass only between neighbours in that order. For a change v in delta, the flow to good r
from good r − 1 is

    g_r = own_r v_r − rival_r v_{r−1},

and the share of good r changes by ds_r = g_r − g_{r+1}. A solve takes two cumulative sums. The
first gives the flows, g_r = Σ_{k≥r} ds_k. The second gives v_r = n_r Σ_{k≤r} g_k / (own_k n_k),
where n_r = Π_{k≤r} rival_k / own_k. Any multiple of n may be added to v, and the normalization
fixes it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from eqsolve.core.jacobians import Border, Bordered, Inverse, Jacobian, Vector, transpose_of
from eqsolve.demand.maps.base import Goods


class Flows(NamedTuple):
    """The rates `own` and `rival` of each good's flow, listed by good."""

    order: Int[Array, "J"]  # in which the goods win; those that are not available come last
    own: Goods
    rival: Goods

    def over(self, scale: Goods) -> Jacobian:
        """The Jacobian, with each row divided by its `scale`."""
        return _Tridiagonal(self, scale)


class _Tridiagonal(Jacobian):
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
        """The solve by cumulative sums. It assumes that no available good has a `border.shift`.

        That holds for the derivatives of a solution, and not for a damped step.
        """
        order = self.flows.order
        own, rival, active, row = (part[order] for part in (*self.flows[1:], *border[1:3]))
        mass, follows = active * self.scale[order], own != 0
        # The change in delta that moves no cutoff, and so changes no share.
        neutral = active * jnp.cumprod(jnp.where(follows, rival / own, 1))
        inverse_rates = jnp.where(follows, 1 / (own * neutral), 0)
        is_early = jnp.cumsum(mass) - mass < mass.sum() / 2

        def solve(rhs: Bordered) -> Bordered:
            wanted = rhs[order]
            slack = mass @ wanted / mass.sum()
            gains = mass * (wanted - slack)
            # Each flow is summed from the nearer end, so that tiny shares keep their digits.
            earlier = jnp.pad(jnp.cumsum(gains[:-1]), (1, 0))
            flows = jnp.where(is_early, -earlier, jax.lax.cumsum(gains, reverse=True))
            moves = neutral * jnp.cumsum(inverse_rates * flows) + (1 - active) * wanted
            moves += neutral * ((rhs[-1] - row @ moves) / (row @ neutral))
            return jnp.append(self._by_good(moves), slack)

        return lambda rhs, transposed: (transpose_of(solve) if transposed else solve)(rhs)

    def inverse(self, border: Border, accuracy: float) -> Inverse:
        return self.factor(border)

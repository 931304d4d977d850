"""What one demand market computes in a fit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.core.problem import Problem
from eqsolve.core.roots import Separable, unbracketed_roots
from eqsolve.demand.inputs.choices import Population
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.demand.system import Inversion
from eqsolve.estimation.study import Outputs, Program, Theta
from eqsolve.runtime.arrays import safe_log
from eqsolve.runtime.tracing import Traced


class Observed(NamedTuple):
    """One market."""

    columns: dict[int, Array]  # what the model reads, numbered as its keys are
    available: Available
    shares: Goods | None  # None to use those of the sample
    used: Available  # the goods that have a xi
    offset: Goods
    basis: Float[Array, "J M"]  # the statistics include `basis.T @ index`
    sample: Float[Array, "P J"] | None  # individual choices
    open_to: Bool[Array, "P J"] | None


class _Linked(Separable):
    """The indices at which the link gives these deltas."""

    link: Traced
    theta: Theta
    columns: Any
    delta: Goods
    sign: Goods

    def equations(self, x: Goods) -> Goods:
        return self.sign * (self.link(x, self.theta, self.columns) - self.delta)


class DemandProgram(Program):
    build: Traced
    link: Traced | None
    normalization: AbstractNormalization
    # "moments", or the likelihood of "shares" or of "choices".
    loss: str = eqx.field(static=True)

    def demand(self, theta: Theta, market: Observed) -> DemandMap:
        demand = self.build(theta, market.columns)
        if market.sample is None or market.open_to is None:
            return demand
        return Population(demand, market.open_to, market.sample.sum(1))

    def problem(self, theta: Theta, market: Observed) -> Problem:
        shares = market.shares
        if shares is None:
            assert market.sample is not None
            shares = market.sample.sum(0) / market.sample.sum()
        system = Inversion(self.demand(theta, market), shares, market.available)
        return Problem(system, self.normalization)

    def index(self, theta: Theta, delta: Goods, market: Observed) -> Goods:
        """The linear index behind each good's delta."""
        if self.link is None:
            return delta
        guess = jnp.ones_like(delta)
        linked = _Linked(self.link, theta, market.columns, delta, guess)
        slope = jax.lax.stop_gradient(linked.with_slope(guess)[1])
        sign = jnp.where(market.used, jnp.where(slope < 0, -1.0, 1.0), 0)
        return unbracketed_roots(eqx.tree_at(lambda e: e.sign, linked, sign), guess)

    def delta(self, theta: Theta, index: Goods, market: Observed, others: Goods) -> Goods:
        """The inverse of `index`. Goods with no xi keep their delta in `others`."""
        if self.link is not None:
            index = self.link(jnp.where(market.used, index, 1), theta, market.columns)
        return jnp.where(market.used, index, others)

    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        index = self.index(theta, p, market)
        rows = jnp.where(market.used, index - market.offset, 0)
        loss = jnp.zeros((), p.dtype)
        if self.loss == "shares":
            loss = self._log_jacobian(theta, p, index, market)
        elif self.loss == "choices":
            assert market.sample is not None
            loss = -jnp.sum(market.sample * safe_log(by_person(self, market, theta, p)))
        return Outputs(
            jnp.concatenate([loss[None], (rows @ rows)[None], rows @ market.basis]), rows
        )

    def _log_jacobian(self, theta: Theta, p: Vector, index: Goods, market: Observed) -> Array:
        """log |det ∂shares/∂xi|, over all the goods but one, since the shares sum to one."""
        system = self.problem(theta, market).system
        assert isinstance(system, Inversion)
        identity = jnp.eye(len(p), dtype=p.dtype)
        slopes = jax.vmap(system.linearize(p)[1].apply, out_axes=1)(identity)
        free = market.used & (jnp.any(market.available & ~market.used) | (jnp.arange(len(p)) > 0))
        total = jnp.linalg.slogdet(jnp.where(free & free[:, None], slopes, identity))[1]
        factors = system.observed
        if self.link is not None:
            factors *= _Linked(self.link, theta, market.columns, p, jnp.ones_like(p)).with_slope(
                index
            )[1]
        return total + jnp.log(jnp.abs(jnp.where(free, factors, 1))).sum()


def by_person(
    program: DemandProgram, market: Observed, theta: Theta, p: Vector
) -> Float[Array, "P J"]:
    """Each person's choice probabilities."""
    population = program.demand(theta, market)
    assert isinstance(population, Population)
    return population.by_person(p, market.available)
